"""N_j ≥ ‖C_j e‖ and N* ≥ ‖e*‖_ω: by c_Ω and c_Γ or, where that is worth its time, by duality. All collective."""

import math
from functools import cached_property

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.cell_shares import Estimate, scaled, sharpest
from hpcocp.bounds.certificate import Auxiliary
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.aubin_nitsche import AubinNitsche
from hpcocp.bounds.l2_error.h2_regularity import error_by_regularity, is_regular
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm, norm_of_control, norm_of_term
from hpcocp.bounds.majorant.majorant import Majorant, representer_norm
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import SolverError
from hpcocp.linalg.krylov import LibraryError
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.data import Subset
from hpcocp.problem.linear_functional import Functional


class ErrorNorms:
    """Bounds on the norms of the e with a(e, z) = ρ(z), where ρ has the majorant `m`."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        residual: Functional,
        m: Majorant,
        auxiliary: Auxiliary | None,
        flux: Flux | None = None,
        error_means: Floats | None = None,
    ) -> None:
        """Take e by its residual. The `flux` of `m` sharpens the bounds. On a box, so do e's facet means."""
        self._discrete, self._residual, self._m, self._flux, self._means = discrete, residual, m, flux, error_means
        self._by_duality = AubinNitsche(discrete, residual, m, auxiliary, flux)

    @property
    def energy(self) -> Bound:
        return self._m.value

    def in_the_terms(self, negligible: float = math.inf) -> list[Estimate]:
        """Return the N_j. One whose square is `negligible` is not sharpened."""
        return [self._in_term(term, negligible) for term in self._discrete.problem.cost]

    def _in_term(self, term: Term, negligible: float) -> Estimate:
        if term.norm is Norm.ENERGY:
            return scaled(math.sqrt(term.weight.maximum), self._m)
        return self.in_l2(norm_of_term(self._discrete.problem, term), negligible)

    def in_l2(self, norm: WeightedNorm, negligible: float) -> Estimate:
        """Bound e in a weighted norm. A bound whose square is `negligible` is not sharpened."""
        discrete, m, root = self._discrete, self._m, math.sqrt(norm.maximum)
        measure, simplices = norm.measure, discrete.geometry.simplices[norm.measure]
        plain = Estimate(root * representer_norm(discrete, m, m.value, measure, simplices), m.shares)
        if not plain.value.upper**2 > negligible:
            return plain
        if measure is Measure.CELLS and (on_a_box := self._by_regularity):
            return sharpest(plain, scaled(root, on_a_box))
        return self._sharpened(plain, norm, negligible)

    def on_the_control(self, support: Subset, plain: Estimate, negligible: float) -> Estimate:
        """Return N* in one of the control's places, from a `plain` bound on it."""
        return self._sharpened(plain, norm_of_control(self._discrete.problem, support), negligible)

    def _sharpened(self, plain: Estimate, norm: WeightedNorm, negligible: float) -> Estimate:
        try:
            return sharpest(plain, self._by_duality.on(norm, negligible) or plain)
        except LibraryError:
            raise
        except SolverError as error:
            self._discrete.watch.warn(f"the sharp L² bound failed on some mesh, so the bounds are wider there: {error}")
            return plain

    @cached_property
    def _by_regularity(self) -> Estimate | None:
        """The bound on a box, which is about as sharp as the general one, and needs no factorisation."""
        if self._flux is None or not is_regular(self._discrete):
            return None
        return error_by_regularity(self._discrete, self._residual, self._flux, self._means)
