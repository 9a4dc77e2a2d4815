"""A bound on an error in a weighted L² norm that is far below c_Ω M, on any domain. All collective.

Let a(e, ·) = ρ and |||e||| ≤ M. For any linear ξ in V₀, z = e − ξ has the residual ρ′ = ρ − a(ξ, ·), and

    ‖e‖_S ≤ ‖ξ‖_S + (‖z̄‖²_S + ‖z − z̄‖²_S)^½          |||z|||² ≤ M² + 2|ρ′(ξ)|

The constants C_H and C_R bound ‖z − z̄‖_S. The mean z̄ is a linear output of z.
No Galerkin orthogonality is assumed. ξ is asked for only if R shows that it is lacking.
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import admit_linear
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.cell_shares import Estimate, summed
from hpcocp.bounds.certificate import Auxiliary
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed, size_of
from hpcocp.bounds.l2_error.duality_constant import LEAK, DualityConstants
from hpcocp.bounds.l2_error.far_errors import seen_share
from hpcocp.bounds.l2_error.hats import hat_integrals, on_hats
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm
from hpcocp.bounds.linear_output import DualSolution, dual_solution, output_error
from hpcocp.bounds.majorant.majorant import Majorant
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import ONE, ZERO, Expr
from hpcocp.problem.linear_functional import Functional

ACCURACY, ROUGH = 0.02, 0.3  # of the integrals, relative to C_H M
WORTH_A_PROJECTION = 0.1  # C_R²R², relative to C_H²M²

NOT_RENEWED = 0.5  # of what is negligible: a C_H²M² below it needs no better constant

# φ_h and M_φ belong to the mesh, so all certificates on it share them.
_MEANS: WeakKeyDictionary[DiscreteProblem, dict[WeightedNorm, DualSolution]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Centred:
    """The error z = e − ξ."""

    shift: Expr  # ξ
    residual: Functional
    energy_squared: Bound
    hats_squared: Bound  # R²
    distance: Bound  # Δ


class AubinNitsche:
    """The bounds on one error, in any weighted norms."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        residual: Functional,
        m: Majorant,
        auxiliary: Auxiliary | None,
        flux: Flux | None = None,
    ) -> None:
        """`flux` is that of `m`. Without it the bounds are quicker and rougher, which suits a minor term."""
        self._discrete, self._residual, self._m, self._auxiliary, self._flux = discrete, residual, m, auxiliary, flux
        self._accuracy = ACCURACY if flux else ROUGH
        self._last: tuple[Floats, _Centred] | None = None

    def on(self, norm: WeightedNorm, negligible: float = 0.0) -> Estimate | None:
        """Bound ‖e‖_S, whose square need not be far below `negligible`. Return None if there are no constants."""
        discrete, m = self._discrete, self._m
        constants = discrete.dualities.of(norm, NOT_RENEWED * negligible / (m.value.upper**2 or 1))
        if constants is None or (constants.total_weight and self._auxiliary is None):
            return None
        # The error that ρ − ρ̃ causes has no mean on a floating domain, since that functional sees only the gradient.
        plain = Bound.exact(norm.maximum).sqrt() * discrete.mean_constants[norm.measure]
        of_distance = plain + Bound.exact(constants.on_energy).sqrt()
        z = self._centred(constants, of_distance.upper)
        seen = z.energy_squared
        if self._flux and z.shift is ZERO:
            seen *= seen_share(discrete, constants, self._residual, self._flux, m)
        y = (constants.on_energy * seen + constants.on_residual * z.hats_squared).sqrt() + of_distance * z.distance
        shares = m.shares
        if constants.total_weight:
            root = math.sqrt(constants.total_weight) / rounding.upwards()
            allowed = self._accuracy * math.sqrt(constants.on_energy) * m.value.upper * root
            energy = Estimate(z.energy_squared.sqrt(), m.shares)
            output = output_error(discrete, self._dual_of_the_mean(norm), z.residual, energy, allowed)
            mean = output.size / root
            rest = (y + LEAK * mean) / (1 - LEAK)
            square = summed(Estimate(rest**2, shares), Estimate(mean**2, output.radius.shares))
            y, shares = square.value.sqrt(), square.shares
        if z.shift is ZERO:
            return Estimate(y, shares)
        (of_shift,) = enclosed(discrete, [norm.integrand(discrete.mesh, z.shift**2)], self._accuracy)
        return Estimate(size_of(of_shift).sqrt() + y, shares)

    def _centred(self, constants: DualityConstants, of_distance: float) -> _Centred:
        discrete, m = self._discrete, self._m.value
        # An R and a Δ that count as M does.
        negligible = (
            m.upper * math.sqrt(constants.on_energy) / np.array([math.sqrt(constants.on_residual), of_distance])
        )
        if self._last and np.all(self._last[0] <= 2 * negligible):
            return self._last[1]
        allowed = (self._accuracy * negligible).tolist()
        hats = on_hats(discrete, self._residual, *allowed)
        z = _Centred(ZERO, self._residual, m**2, hats.square(discrete), hats.distance)
        if self._auxiliary and z.hats_squared.computed > WORTH_A_PROJECTION * negligible[0] ** 2:
            values, shift = admit_linear(discrete, self._auxiliary.projection(hats.values.copy()))
            nothing = Functional.zero(discrete.mesh.dimension)
            hats += on_hats(discrete, discrete.form.residual(nothing, shift), *allowed)
            square, distance = hats.square(discrete), hats.distance
            lumped = (Bound.exact(values**2) * hat_integrals(discrete)[1]).total(discrete.comm)
            energy = distance + ((m + distance) ** 2 + 2 * (square * lumped).sqrt()).sqrt()
            z = _Centred(shift, discrete.form.residual(self._residual, shift), energy**2, square, distance)
        self._last = negligible, z
        return z

    def _dual_of_the_mean(self, norm: WeightedNorm) -> DualSolution:
        discrete, known = self._discrete, _MEANS.setdefault(self._discrete, {})
        if norm not in known:
            assert self._auxiliary
            output = Functional.of_load(norm.integrand(discrete.mesh, ONE), discrete.mesh.dimension)
            known[norm] = dual_solution(discrete, discrete.form, output, self._auxiliary.response(output.load))
        return known[norm]
