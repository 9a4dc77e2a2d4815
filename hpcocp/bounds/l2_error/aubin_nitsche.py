"""A bound on an error in a weighted L² norm that is far below c_Ω M, on any domain. All collective.

Let a(e, ·) = ρ and |||e||| ≤ M. For any linear ξ in V₀, z = e − ξ has the residual ρ′ = ρ − a(ξ, ·), and

    ‖e‖_S ≤ ‖ξ‖_S + (‖z̄‖²_S + ‖z − z̄‖²_S)^½          |||z|||² ≤ M² + 2|ρ′(ξ)|

The constants C_H and C_R bound ‖z − z̄‖_S. The mean z̄ is a linear output of z.
No Galerkin orthogonality is assumed. ξ is asked for only if R shows that it is lacking.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple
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
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm
from hpcocp.bounds.linear_output import DualSolution, dual_solution, output_error
from hpcocp.discretisation.geometry import LOADED, Measure
from hpcocp.expressions.expression import ONE, ZERO, Expr, polynomial
from hpcocp.parallel.collective import smallest
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.integrator import Integral, integrate

ACCURACY = 0.05  # of the integrals, relative to C_H M
WORTH_A_PROJECTION = 0.1  # C_R²R², relative to C_H²M²

NOT_RENEWED = 0.5  # of what is negligible: a C_H²M² below it needs no better constant

# φ_h and M_φ belong to the mesh, so all certificates on it share them.
_MEANS: WeakKeyDictionary[DiscreteProblem, dict[WeightedNorm, DualSolution]] = WeakKeyDictionary()


class _Hats(NamedTuple):
    """The values ρ(φ_i) for the hat functions in V₀."""

    values: Floats
    rounding: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class _Centred:
    """The error z = e − ξ."""

    shift: Expr  # ξ
    residual: Functional
    energy_squared: Bound
    hats_squared: Bound  # R²


class AubinNitsche:
    """The bounds on one error, in any weighted norms."""

    def __init__(
        self, discrete: DiscreteProblem, residual: Functional, m: Estimate, auxiliary: Auxiliary | None
    ) -> None:
        self._discrete, self._residual, self._m, self._auxiliary = discrete, residual, m, auxiliary
        self._last: tuple[float, _Centred] | None = None

    def on(self, norm: WeightedNorm, negligible: float = 0.0) -> Estimate | None:
        """Bound ‖e‖_S, whose square need not be far below `negligible`. Return None if there are no constants."""
        discrete, m = self._discrete, self._m
        constants = discrete.dualities.of(norm, NOT_RENEWED * negligible / (m.value.upper**2 or 1))
        if constants is None or (constants.total_weight and self._auxiliary is None):
            return None
        z = self._centred(constants)
        y = (constants.on_energy * z.energy_squared + constants.on_residual * z.hats_squared).sqrt()
        shares: Floats = (m.shares + discrete.dualities.shares.get(norm.name, m.shares)) / 2
        if constants.total_weight:
            root = math.sqrt(constants.total_weight) / rounding.upwards()
            allowed = ACCURACY * math.sqrt(constants.on_energy) * m.value.upper * root
            energy = Estimate(z.energy_squared.sqrt(), m.shares)
            output = output_error(discrete, self._dual_of_the_mean(norm), z.residual, energy, allowed)
            mean = output.size / root
            rest = (y + LEAK * mean) / (1 - LEAK)
            square = summed(Estimate(rest**2, shares), Estimate(mean**2, output.radius.shares))
            y, shares = square.value.sqrt(), square.shares
        if z.shift is ZERO:
            return Estimate(y, shares)
        (of_shift,) = enclosed(discrete, [norm.integrand(discrete.mesh, z.shift**2)], ACCURACY)
        return Estimate(size_of(of_shift).sqrt() + y, shares)

    def _centred(self, constants: DualityConstants) -> _Centred:
        discrete, m = self._discrete, self._m.value
        negligible = m.upper * math.sqrt(constants.on_energy / constants.on_residual)  # an R that counts as M does
        if self._last and self._last[0] <= 2 * negligible:
            return self._last[1]
        hats = _on_hats(discrete, self._residual, ACCURACY * negligible)
        z = _Centred(ZERO, self._residual, m**2, _square(discrete, hats))
        if self._auxiliary and z.hats_squared.computed > WORTH_A_PROJECTION * negligible**2:
            values, shift = admit_linear(discrete, self._auxiliary.projection(hats.values.copy()))
            nothing = Functional.zero(discrete.mesh.dimension)
            more = _on_hats(discrete, discrete.form.residual(nothing, shift), ACCURACY * negligible)
            square = _square(discrete, _Hats(*(a + b for a, b in zip(hats, more, strict=True))))
            lumped = (Bound.exact(values**2) * _integrals(discrete)[1]).total(discrete.comm)
            z = _Centred(
                shift, discrete.form.residual(self._residual, shift), m**2 + 2 * (square * lumped).sqrt(), square
            )
        self._last = negligible, z
        return z

    def _dual_of_the_mean(self, norm: WeightedNorm) -> DualSolution:
        discrete, known = self._discrete, _MEANS.setdefault(self._discrete, {})
        if norm not in known:
            assert self._auxiliary
            output = Functional.of_load(norm.integrand(discrete.mesh, ONE), discrete.mesh.dimension)
            known[norm] = dual_solution(discrete, discrete.form, output, self._auxiliary.response(output.load))
        return known[norm]


def _on_hats(discrete: DiscreteProblem, residual: Functional, allowed: float) -> _Hats:
    """Test the residual with the hat functions. `allowed` is about the error that R may have."""
    geometry, count = discrete.geometry, discrete.mesh.local_cells
    corners = np.eye(geometry.dimension + 1)
    tested = [discrete.form.value(residual, polynomial(np.tile(corner, (count, 1)), 1)) for corner in corners]

    def on_cells(measure: Measure) -> list[Integral]:
        simplices = geometry.simplices[measure]
        # An error on a facet is spread over its cell.
        thinnest = smallest(discrete.comm, simplices.pick(geometry.cells.measures) / simplices.measures)
        tolerances = [math.sqrt(thinnest) * allowed / len(corners)] * len(corners)
        expressions = [each[measure] for each in tested]
        found = integrate(
            simplices, expressions, lambda _: tolerances, discrete.degree, as_density=True, effort=discrete.effort
        )
        return found if measure is Measure.CELLS else [each.per_cell(simplices, count) for each in found]

    parts = [sum(others, first) for first, *others in zip(*map(on_cells, LOADED), strict=True)]
    values, noise, error = (np.column_stack([getattr(p, name) for p in parts]) for name in _Hats._fields)
    assemble = discrete.linear.assemble
    summing = rounding.ROUNDOFF * (assemble(np.ones_like(values)) + 1)  # the last is for adding two such residuals
    return _Hats(
        assemble(values), assemble(noise) + summing * assemble(np.abs(values) + noise + error), assemble(error)
    )


def _integrals(discrete: DiscreteProblem) -> tuple[Floats, Floats]:
    """Enclose the integrals m_i of the hat functions."""
    cells, assemble, corners = discrete.geometry.cells, discrete.linear.assemble, discrete.mesh.dimension + 1
    shares = np.repeat(cells.measures[:, None] / corners, corners, axis=1)
    computed, valence = assemble(shares), assemble(np.ones_like(shares))
    error = (
        assemble(shares * rounding.measure(cells.conditioning[:, None])) + (valence + 2) * rounding.ROUNDOFF * computed
    )
    return computed - error, computed + error


def _square(discrete: DiscreteProblem, hats: _Hats) -> Bound:
    """Bound R² = Σ ρ(φ_i)²/m_i. On a coarser mesh that sum is no larger."""
    size = np.abs(hats.values)
    bound = Bound(size, size + hats.rounding, size + hats.rounding + hats.error).widened(2 * rounding.ROUNDOFF)
    return (bound**2 / _integrals(discrete)[0]).total(discrete.comm)
