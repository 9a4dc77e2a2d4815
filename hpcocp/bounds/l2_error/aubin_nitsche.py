"""A bound on an error in a gauge's norm that is far below c_Ω M, on any domain. All collective.

Let a(e, ·) = ρ and |||e||| ≤ M. For any linear ξ in V₀, z = e − ξ has the residual ρ′ = ρ − a(ξ, ·), and

    ‖e‖_S ≤ ‖ξ‖_S + (‖z̄‖²_S + ‖z − z̄‖²_S)^½          |||z|||² ≤ M² + 2|ρ′(ξ)|

`Duality` bounds ‖z − z̄‖_S. For the mean, let φ_h be near the φ with a(φ, ·) = ∫_S w·, and M_φ its majorant. Then

    |∫_S wz| ≤ |ρ′(φ_h)| + M_φ|||z|||

No Galerkin orthogonality is assumed. ξ is asked for only if R shows that it is lacking.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import admit_linear, admit_response
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Auxiliary
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import blended
from hpcocp.bounds.l2_error.duality_constant import LEAK, Duality
from hpcocp.bounds.l2_error.weighted_norm import Gauge
from hpcocp.bounds.majorant.integrals import enclosed, size_of
from hpcocp.bounds.majorant.majorant import Estimate, majorant
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ONE, ZERO, Expr, polynomial
from hpcocp.parallel.collective import smallest
from hpcocp.problem.functional import Functional, Integrand
from hpcocp.quadrature.integrator import integrate

ACCURACY = 0.05  # of the integrals, relative to C_H M
WORTH_A_PROJECTION = 0.1  # C_R²R², relative to C_H²M²

NOT_RENEWED = 0.5  # of what is negligible: a C_H²M² below it needs no better constant

# φ_h and M_φ belong to the mesh, so all certificates on it share them.
_MEANS: WeakKeyDictionary[DiscreteProblem, dict[Gauge, tuple[Expr, Estimate]]] = WeakKeyDictionary()


class _Hats(NamedTuple):
    """ρ(φ_i) for the hat functions in V₀."""

    values: Floats
    rounding: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class _Centred:
    """z = e − ξ"""

    shift: Expr  # ξ
    residual: Functional
    energy_squared: Bound
    hats_squared: Bound  # R²


class ErrorByDuality:
    """Of one error, in any gauges."""

    def __init__(
        self, discrete: DiscreteProblem, residual: Functional, m: Estimate, auxiliary: Auxiliary | None
    ) -> None:
        self._discrete, self._residual, self._m, self._auxiliary = discrete, residual, m, auxiliary
        self._last: tuple[float, _Centred] | None = None

    def on(self, gauge: Gauge, negligible: float = 0.0) -> Estimate | None:
        """At least ‖e‖_S, whose square need not be far below `negligible`. None if there is no constant for that."""
        discrete, m = self._discrete, self._m
        constants = discrete.dualities.of(gauge, NOT_RENEWED * negligible / (m.value.upper**2 or 1))
        if constants is None or (constants.total_weight and self._auxiliary is None):
            return None
        z, allowed = self._centred(constants), ACCURACY * math.sqrt(constants.on_energy) * m.value.upper
        y = (constants.on_energy * z.energy_squared + constants.on_residual * z.hats_squared).sqrt()
        shares: Floats = (m.shares + discrete.dualities.shares.get(gauge.name, m.shares)) / 2
        if constants.total_weight:
            phi, m_phi = self._mean_response(gauge)
            root = math.sqrt(constants.total_weight) / rounding.upwards()
            (tested,) = enclosed(discrete, [discrete.form.value(z.residual, phi)], 0.0, allowed * root)
            mean = (size_of(tested) + m_phi.value * z.energy_squared.sqrt()) / root
            rest = (y + LEAK * mean) / (1 - LEAK)
            shares = blended((rest**2, shares), (mean**2, (m.shares + m_phi.shares) / 2))
            y = (mean**2 + rest**2).sqrt()
        if z.shift is ZERO:
            return Estimate(y, shares)
        (square,) = enclosed(discrete, [gauge.integrand(discrete.mesh, z.shift**2)], ACCURACY, 0.0)
        return Estimate(size_of(square).sqrt() + y, shares)

    def _centred(self, constants: Duality) -> _Centred:
        discrete, m = self._discrete, self._m.value
        negligible = m.upper * math.sqrt(constants.on_energy / constants.on_residual)  # an R that counts as M does
        if self._last and self._last[0] <= 2 * negligible:
            return self._last[1]
        hats = _on_hats(discrete, self._residual, ACCURACY * negligible)
        z = _Centred(ZERO, self._residual, m**2, _square(discrete, hats))
        if self._auxiliary and z.hats_squared.computed > WORTH_A_PROJECTION * negligible**2:
            values, shift = admit_linear(discrete, self._auxiliary.projection(hats.values.copy()))
            nothing = Functional.of_load(Integrand(), discrete.mesh.dimension)
            more = _on_hats(discrete, discrete.form.residual(nothing, shift), ACCURACY * negligible)
            square = _square(discrete, _Hats(*(a + b for a, b in zip(hats, more, strict=True))))
            lumped = (Bound.exact(values**2) * _integrals(discrete)[1]).total(discrete.comm)
            z = _Centred(
                shift, discrete.form.residual(self._residual, shift), m**2 + 2 * (square * lumped).sqrt(), square
            )
        self._last = negligible, z
        return z

    def _mean_response(self, gauge: Gauge) -> tuple[Expr, Estimate]:
        discrete, known = self._discrete, _MEANS.setdefault(self._discrete, {})
        if gauge not in known:
            assert self._auxiliary
            load = gauge.integrand(discrete.mesh, ONE)
            phi, flux = admit_response(discrete, self._auxiliary.response(load))
            residual = discrete.form.residual(Functional.of_load(load, discrete.mesh.dimension), phi)
            known[gauge] = phi, majorant(discrete, residual, flux)
        return known[gauge]


def _on_hats(discrete: DiscreteProblem, residual: Functional, allowed: float) -> _Hats:
    """`allowed` is about the error that R may have."""
    geometry, count = discrete.geometry, discrete.mesh.local_cells
    corners = np.eye(geometry.dimension + 1)
    densities = [discrete.form.value(residual, polynomial(np.tile(corner, (count, 1)), 1)) for corner in corners]
    each = allowed / len(corners)

    def tolerance(factor: float) -> list[float]:
        return [factor * each] * len(corners)

    in_cells = integrate(
        geometry.cells, [d[Measure.CELLS] for d in densities], lambda _: tolerance(1), discrete.degree, as_density=True
    )
    facets = geometry.neumann
    # An error on a facet is spread over its cell.
    thinnest = smallest(discrete.comm, facets.pick(geometry.cells.measures) / facets.measures)
    on_facets = integrate(
        facets,
        [d[Measure.NEUMANN] for d in densities],
        lambda _: tolerance(math.sqrt(thinnest)),
        discrete.degree,
        as_density=True,
    )
    parts = [a + b.per_cell(facets, count) for a, b in zip(in_cells, on_facets, strict=True)]
    values, noise, error = (np.column_stack([getattr(p, name) for p in parts]) for name in _Hats._fields)
    assemble = discrete.linear.assemble
    summing = rounding.ROUNDOFF * (assemble(np.ones_like(values)) + 1)  # the last is for adding two such residuals
    return _Hats(
        assemble(values), assemble(noise) + summing * assemble(np.abs(values) + noise + error), assemble(error)
    )


def _integrals(discrete: DiscreteProblem) -> tuple[Floats, Floats]:
    """Below and above the m_i."""
    cells, assemble, corners = discrete.geometry.cells, discrete.linear.assemble, discrete.mesh.dimension + 1
    shares = np.repeat(cells.measures[:, None] / corners, corners, axis=1)
    computed, valence = assemble(shares), assemble(np.ones_like(shares))
    error = (
        assemble(shares * rounding.measure(cells.conditioning[:, None])) + (valence + 2) * rounding.ROUNDOFF * computed
    )
    return computed - error, computed + error


def _square(discrete: DiscreteProblem, hats: _Hats) -> Bound:
    """R² = Σ ρ(φ_i)²/m_i. On a coarser mesh that sum is no larger."""
    size = np.abs(hats.values)
    bound = Bound(size, size + hats.rounding, size + hats.rounding + hats.error).widened(2 * rounding.ROUNDOFF)
    return (bound**2 / _integrals(discrete)[0]).total(discrete.comm)
