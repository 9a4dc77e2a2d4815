"""A better control for the upper bound where α is small beside the mesh size. All collective.

On such stiff cells or facets v̂ magnifies the state's error by 1/α. There the control is recovered from the flux
instead: v ≈ cq − f − div τ, or τ·n − g − h(y_a − q), so that the residual vanishes as far as the box allows.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.discretisation.geometry import LOADED
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr, greater, maximum, minimum, polynomial, where
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.integrator import Purpose, integrate
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.line_search import find_root
from hpcocp.solvers.optimisation.phases import Phase
from hpcocp.solvers.optimisation.semismooth_newton import Iterate
from hpcocp.solvers.pde.assembly import Assembly

MEAN_SHARE, MOST_OFFSET_STEPS = 1e-2, 20  # of the discretisation's error that the simplices' wrong means may add
NET_SHARE, MOST_SHIFTS = 0.02, 8  # of the discretisation's error that an imbalance of the whole domain may add
LEAST_FREE_SHARE = 1e-4  # of a simplex, as the slope of an offset's Newton step


def stiff_simplices(system: OptimalitySystem, curvature: float) -> Mask:
    """Return where the majorant weighs a residual's oscillation more than the bracket weighs v − v̂."""
    assembly, simplices = system.assembly, system.points.simplices
    weight = simplices.pick(assembly.form.metric.diameters_squared) / math.pi**2
    if assembly.controls.on_boundary:
        weight = weight * simplices.measure_ratios(assembly.geometry.cells)
    if assembly.form.operator.absorbs:
        weight = np.minimum(weight, assembly.discrete.local_weights(simplices))
    return system.gain * weight > system.points.alphas + curvature


def control_recovery(system: OptimalitySystem, iterate: Iterate, phase: Phase) -> "ControlRecovery | None":
    """Return None if v̂ serves everywhere. The central path's control is not v̂, so it is recovered everywhere."""
    stiff = stiff_simplices(system, iterate.multipliers @ system.points.curvatures) | (phase is Phase.INTERIOR)
    return ControlRecovery(system, iterate.control, stiff) if anywhere(system.assembly.comm, stiff) else None


class ControlRecovery:
    """The control on the stiff simplices. Masks are over the simplices of the control's support."""

    def __init__(self, system: OptimalitySystem, control: Floats, stiff: Mask) -> None:
        """`control` is Newton's, at the control points."""
        self._system, self._assembly, self._points = system, system.assembly, system.points
        self._stiff, points = stiff, system.points
        self._norm = math.sqrt(points.integral(control**2))
        self._at_lower = at_upper = at_zero = np.zeros_like(stiff)
        if not points.controls.constraints:  # a constraint must be able to move the control everywhere
            self._at_lower, at_upper = (np.all(control == bound, axis=1) for bound in (points.lower, points.upper))
        if points.sparse:  # the wrong sign would cost β|v|, so a simplex keeps Newton's
            positive, negative = np.any(control > 0, axis=1), np.any(control < 0, axis=1)
            at_zero = ~positive & ~negative
            self._positive, self._negative, self._zero = map(self._constants, (positive, negative, at_zero))
        self.from_flux: Mask = stiff & ~self._at_lower & ~at_upper & ~at_zero

    def _constants(self, values: Any) -> Expr:
        return self._points.simplices.constants(values, self._assembly.mesh)

    @property
    def compliance(self) -> Floats | float:
        """The reaction [cell] with which the flux solve chooses an unconstrained control too."""
        points = self._points
        if points.kinked or points.controls.constraints or points.controls.on_boundary:
            return 0.0
        response = self._system.gain / points.alphas
        return points.simplices.per_cell(self.from_flux * response, self._assembly.mesh.local_cells)

    def control(self, elsewhere: Expr, recovered: Expr) -> Expr:
        """Return the control that is one of its bounds, zero or `recovered` on each stiff simplex."""
        if self._points.kinked:
            controls = self._points.controls
            bound = where(self._constants(self._at_lower), controls.lower, controls.upper)
            pinned = self.with_zeros(bound) if self._points.boxed else ZERO
            recovered = where(self._constants(self.from_flux), self._with_signs(recovered), pinned)
        return where(self._constants(self._stiff), recovered, elsewhere)

    def _with_signs(self, control: Expr) -> Expr:
        if not self._points.sparse:
            return control
        return where(self._positive, where(self._negative, control, maximum(control, 0)), minimum(control, 0))

    def with_zeros(self, control: Expr) -> Expr:
        """Set the control to zero on the simplices where the L¹ term holds Newton's there."""
        return where(self._zero, 0, control) if self._points.sparse else control

    def balancing_control(self, flux: Flux, load: Integrand) -> Callable[[Flux], Expr]:
        """Return the unclipped control, as a map from the judge's copy of `flux`. `load` is the residual's at v = 0."""
        assembly, controls = self._assembly, self._assembly.controls
        data = load[controls.measure]
        if self._points.kinked and not controls.on_boundary:  # a polynomial for f, whose kinks would cross the box's
            cells, degree = assembly.geometry.cells, assembly.moment_degree
            means = assembly.moments(cells, [data], degree)[0] / cells.measures[:, None]
            data = polynomial(means @ np.linalg.inv(bernstein.mass(assembly.dimension, degree, degree)), degree)
            data /= cells.jacobian

        def balancing(flux: Flux) -> Expr:
            return -(data + assembly.form.balance(flux)[controls.measure])

        if not self._points.kinked:
            return balancing
        offsets = self._constants(self._offsets(balancing(flux)))
        return lambda flux: balancing(flux) + offsets

    def _offsets(self, wanted: Expr) -> Floats:
        """Return constants [simplex] that restore the means which clipping changes, since c_Ω‖r̄‖ has no factor h.

        Each simplex has its own Newton method inside a bracket, and one integration serves all that still need it.
        """
        assembly, support = self._assembly, self._points.simplices
        allowed = MEAN_SHARE * assembly.resolution * self._norm / assembly.friedrichs_ratio
        offsets, pending = np.zeros(len(support)), np.flatnonzero(self.from_flux)
        low, high = np.full(len(pending), -np.inf), np.full(len(pending), np.inf)
        for _ in range(MOST_OFFSET_STEPS):
            simplices = support.subset(pending)
            lost, free = self._clipping(simplices, wanted, offsets, allowed)
            defects = lost**2 * simplices.measures
            if total(assembly.comm, defects) <= allowed**2:
                break
            now = offsets[pending]
            low, high = np.where(lost > 0, now, low), np.where(lost < 0, now, high)
            bracketed = np.isfinite(low) & np.isfinite(high)
            step = now + lost / np.maximum(free, LEAST_FREE_SHARE)
            wild = bracketed & ((step <= low) | (step >= high))
            step[wild] = (low[wild] + high[wild]) / 2
            # With nothing free and no bracket, the mean lies outside the box and no offset helps.
            going = (defects > 0.1 * allowed**2 / simplices.global_count) & (bracketed | (free > 0))
            pending, low, high = pending[going], low[going], high[going]
            offsets[pending] = step[going]
        return offsets

    def _clipping(self, simplices: Simplices, wanted: Expr, offsets: Floats, accuracy: float) -> list[Floats]:
        """Return, for each simplex, what the clipped control lacks of the mean of `wanted`, and its unclipped share."""
        controls, shifted = self._assembly.controls, wanted + self._constants(offsets)
        free = where(greater(shifted, controls.lower), greater(controls.upper, shifted), 0)
        if self._points.sparse:
            free = where(where(greater(shifted, 0), self._positive, self._negative), free, 0)
        integrands = [wanted - controls.clipped(self._with_signs(shifted)), free]
        tolerances, degree = [accuracy, np.inf], self._assembly.degree
        found = integrate(
            simplices, integrands, lambda _: tolerances, degree, as_density=True, purpose=Purpose.SOLVER, effort=0.02
        )
        return [integral.values / simplices.measures for integral in found]


def balancing_shift(assembly: Assembly, load: Integrand, control: Callable[[float], Expr], energy: float) -> float:
    """Return the constant that makes ρ(1) vanish, where ρ has `load` plus the clipped `control(constant)`.

    Clipping changes the control's integral. On a floating domain that moves the whole state, by far more than the
    discretisation's error. `energy` is the state's.
    """
    if not assembly.discrete.floating:
        return 0.0
    controls, degree = assembly.controls, assembly.degree
    allowed = NET_SHARE * assembly.resolution * math.sqrt(abs(energy) * assembly.discrete.floating.anchor)

    def integral(simplices: Simplices, integrand: Expr) -> float:
        (found,) = integrate(simplices, [integrand], lambda _: [allowed], degree, purpose=Purpose.SOLVER, effort=0.2)
        return total(assembly.comm, found.values)

    rest = sum(integral(assembly.geometry.simplices[measure], load[measure]) for measure in LOADED)

    def net(shift: float) -> float:
        return rest + integral(controls.simplices, controls.clipped(control(shift)))

    first = net(0.0)
    if abs(first) <= allowed:
        return 0.0
    step = -first / total(assembly.comm, controls.simplices.measures)  # it would do if nothing were clipped
    length = find_root(lambda t: net(t * step) / first, 1.0, allowed / abs(first), trials=MOST_SHIFTS)
    return step * length if length < math.inf else 0.0
