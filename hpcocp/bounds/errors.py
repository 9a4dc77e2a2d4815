"""N_j ≥ ‖C_j e‖ and N* ≥ ‖e*‖_ω, by the plain constants or, where that is worth its time, by duality. All collective."""

import math, os

from hpcocp.bounds import gauges
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Auxiliary
from hpcocp.bounds.duality import ErrorByDuality
from hpcocp.bounds.majorant import Estimate, Majorant, representer_norm, sharpest
from hpcocp.bounds.regular import error_by_regularity, is_regular
from hpcocp.bounds.spaces import Spaces
from hpcocp.arrays import Floats
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.problem.functional import Functional
from hpcocp.problem.terms.term import Norm, Term


class Error:
    """The e with a(e, z) = ρ(z), where ρ has the majorant `m`."""

    def __init__(
        self, spaces: Spaces, residual: Functional, m: Majorant, auxiliary: Auxiliary | None, local: tuple[Flux, Floats | None] | None = None
    ) -> None:
        """`local` holds the flux of `m`, and a guess at the means of e on the facets. They serve on a box."""
        self._spaces, self._residual, self._m, self._local = spaces, residual, m, local
        self._by_duality = ErrorByDuality(spaces, residual, m, auxiliary)
        self._by_regularity: Estimate | None = None

    def in_the_terms(self, negligible: float = math.inf) -> list[Estimate]:
        """The N_j. One whose square is `negligible` is not sharpened."""
        return [self._in_term(term, negligible) for term in self._spaces.problem.cost]

    def _in_term(self, term: Term, negligible: float) -> Estimate:
        spaces, m, root = self._spaces, self._m, math.sqrt(term.weight.heaviest)
        if term.norm is Norm.ENERGY:
            return Estimate(root * m.value, m.shares)
        simplices = spaces.geometry.cells if term.norm is Norm.L2 else spaces.geometry.neumann  # on Γ_D, e is zero
        plain = Estimate(root * representer_norm(spaces, m, m.value, simplices), m.shares)
        return self._sharpened(plain, gauges.of_term(spaces.problem, term), negligible)

    def on_the_control(self, plain: Bound, negligible: float) -> Estimate:
        """N*, from a `plain` bound on it."""
        return self._sharpened(Estimate(plain, self._m.shares), gauges.of_control(self._spaces.problem), negligible)

    def _sharpened(self, plain: Estimate, gauge: gauges.Gauge, negligible: float) -> Estimate:
        spaces = self._spaces
        if not plain.value.upper**2 > negligible:
            return plain
        if not os.environ.get("NOBOX") and self._local and not gauge.subset.on_facets and is_regular(spaces):
            self._by_regularity = self._by_regularity or error_by_regularity(spaces, self._residual, *self._local)
            return sharpest(plain, Estimate(math.sqrt(gauge.heaviest) * self._by_regularity.value, self._by_regularity.shares))
        return sharpest(plain, self._by_duality.on(gauge) or plain)
