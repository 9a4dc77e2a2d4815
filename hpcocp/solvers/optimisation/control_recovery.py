"""A better control for the upper bound where α is small beside the mesh size. All collective.

On such stiff cells or facets v̂ magnifies the state's error by 1/α. There the control follows the flux
instead: v ≈ cq − f − div τ, or τ·n − g − h(y_a − q), so that the residual vanishes as far as the box allows.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr, greater, maximum, minimum, polynomial, where
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.functional import Integrand
from hpcocp.quadrature.integrator import Purpose, integrate
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.semismooth_newton import Iterate
from hpcocp.solvers.pde.assembly import Assembly

NET_SHARE, MOST_SHIFTS = 0.02, 6  # of the discretisation's error that an imbalance of the whole domain may add


def stiff_simplices(system: System, curvature: float) -> Mask:
    """Where the majorant weighs a residual's oscillation more than the bracket weighs v − v̂."""
    assembly, simplices = system.assembly, system.points.simplices
    weight = simplices.pick(assembly.form.metric.diameters_squared) / math.pi**2
    if assembly.controls.on_boundary:
        weight = weight * simplices.measure_ratios(assembly.geometry.cells)
    if assembly.form.operator.absorbs:
        weight = np.minimum(weight, assembly.discrete.local_weights(simplices))
    return system.gain * weight > system.points.alphas + curvature


class Following:
    """Masks are over the simplices of the control's support."""

    def __init__(self, system: System, newton: Iterate) -> None:
        points = system.points
        self._assembly = assembly = system.assembly
        self._simplices, self._kinked, self._response = points.simplices, points.kinked, system.gain / points.alphas
        self._stiff = stiff_simplices(system, newton.multipliers @ points.curvatures) | newton.interior
        self.present = anywhere(assembly.comm, self._stiff)
        self._at_lower = self._at_upper = self._at_zero = np.zeros_like(self._stiff)
        self._signs: tuple[Expr, Expr] | None = None  # where it may be positive, and where negative
        self._norm = math.sqrt(points.integral(newton.control**2)) if self.present else 0.0
        if (
            self.present and not assembly.controls.constraints
        ):  # a constraint must be able to move the control everywhere
            self._at_lower, self._at_upper = (
                np.all(newton.control == bound, axis=1) for bound in (points.lower, points.upper)
            )
        if self.present and points.sparse:  # the wrong sign would cost β|v|, so a simplex keeps Newton's
            positive, negative = (np.any(sign * newton.control > 0, axis=1) for sign in (1, -1))
            self._at_zero = ~positive & ~negative
            self._signs = self._constants(positive), self._constants(negative)
        self.follows: Mask = self._stiff & ~self._at_lower & ~self._at_upper & ~self._at_zero

    def _constants(self, values: Any) -> Expr:
        return self._simplices.constants(values, self._assembly.mesh)

    @property
    def compliance(self) -> Floats | float:
        """Without constraints the flux solve can choose the control too: it is then a reaction-diffusion solve."""
        support = self._assembly.controls
        if not self.present or self._kinked or support.constraints or support.on_boundary:
            return 0.0
        return self._simplices.per_cell(self.follows * self._response, self._assembly.mesh.local_cells)

    def control(self, elsewhere: Expr, following: Expr) -> Expr:
        """Where it is stiff, the control is one of its bounds, zero, or `following`."""
        if not self.present:
            return elsewhere
        if self._kinked:
            support = self._assembly.controls
            pinned = where(self._constants(self._at_lower), support.lower, support.upper)
            if self._signs:
                following = self._with_its_sign(following)
                pinned = where(self._constants(self._at_zero), 0, pinned) if support.control.has_box else ZERO
            following = where(self._constants(self.follows), following, pinned)
        return where(self._constants(self._stiff), following, elsewhere)

    def _with_its_sign(self, control: Expr) -> Expr:
        if self._signs is None:
            return control
        positive, negative = self._signs
        return where(positive, where(negative, control, maximum(control, 0)), minimum(control, 0))

    def with_zeros(self, control: Expr) -> Expr:
        """Zero again on the simplices where the L¹ term holds it there, whatever was added to it."""
        return control if self._signs is None else where(self._zeros, 0, control)

    @cached_property
    def _zeros(self) -> Expr:
        return self._constants(self._at_zero)

    def wanted(self, flux: Flux, load: Integrand) -> Callable[[Flux], Expr]:
        """The unclipped control, as a function of the judge's copy of this flux. `load` is the residual's at v = 0."""
        assembly, controls = self._assembly, self._assembly.controls
        data = load[controls.measure]
        if self._kinked and not controls.on_boundary:  # a polynomial for f, whose kinks would cross the clipping's
            products = bernstein.mass(assembly.dimension, assembly.moment_degree, assembly.moment_degree)
            (moments,) = assembly.moments(assembly.geometry.cells, [data], assembly.moment_degree)
            means = moments / assembly.geometry.cells.measures[:, None]
            data = polynomial(means @ np.linalg.inv(products), assembly.moment_degree)

        def balancing(flux: Flux) -> Expr:
            return -(data + assembly.form.balance(flux)[controls.measure])

        if not self._kinked:
            return balancing
        offsets = self._constants(self._offsets(balancing(flux)))
        return lambda flux: balancing(flux) + offsets

    def _offsets(self, wanted: Expr) -> Floats:
        """Constants that restore the means which clipping changes, since c_Ω‖r̄‖ has no factor h.

        Newton's method inside a bracket, on the simplices that still need it.
        """
        assembly, support = self._assembly, self._assembly.controls
        allowed = 1e-2 * assembly.resolution * self._norm / assembly.friedrichs_ratio
        offsets = np.zeros(len(self._simplices))
        low, high = offsets - np.inf, offsets + np.inf
        unsettled = np.flatnonzero(self.follows)
        for _ in range(20):
            simplices, shifted = self._simplices.subset(unsettled), wanted + self._constants(offsets)
            free = where(greater(shifted, support.lower), greater(support.upper, shifted), 0)
            if self._signs:
                free = where(where(greater(shifted, 0), *self._signs), free, 0)
            integrands = [wanted - support.clipped(self._with_its_sign(shifted)), free]
            found = integrate(
                simplices,
                integrands,
                lambda _: [allowed, np.inf],
                assembly.degree,
                as_density=True,
                purpose=Purpose.SOLVER,
                effort=0.02,
            )
            lost, share = (integral.values / simplices.measures for integral in found)
            defects = lost**2 * simplices.measures
            if total(assembly.comm, defects) <= allowed**2:
                break
            now = offsets[unsettled]
            low[unsettled], high[unsettled] = (
                np.where(lost > 0, now, low[unsettled]),
                np.where(lost < 0, now, high[unsettled]),
            )
            bracketed = np.isfinite(low)[unsettled] & np.isfinite(high)[unsettled]
            step = now + lost / np.maximum(share, 1e-4)
            wild = bracketed & ((step <= low[unsettled]) | (step >= high[unsettled]))
            step[wild] = (low[unsettled][wild] + high[unsettled][wild]) / 2
            # With nothing free and no bracket, the mean lies outside the box and no offset helps.
            going = (defects > 0.1 * allowed**2 / simplices.global_count) & (bracketed | (share > 0))
            unsettled = unsettled[going]
            offsets[unsettled] = step[going]
        return offsets


def balancing_shift(assembly: Assembly, load: Integrand, control: Callable[[float], Expr], energy: float) -> float:
    """The constant that makes ρ(1) vanish, where ρ has `load` plus the clipped `control(constant)`.

    Clipping changes the control's integral. On a floating domain that moves the whole state, by far more than the
    discretisation's error. `energy` is the state's.
    """
    if not assembly.discrete.floating:
        return 0.0
    geometry, controls = assembly.geometry, assembly.controls
    allowed = NET_SHARE * assembly.resolution * math.sqrt(abs(energy) * assembly.discrete.floating.anchor)

    def integral(simplices: Simplices, integrand: Expr) -> float:
        return total(
            assembly.comm,
            integrate(simplices, [integrand], lambda _: [allowed], assembly.degree, purpose=Purpose.SOLVER, effort=0.2)[
                0
            ].values,
        )

    rest = integral(geometry.cells, load[Measure.CELLS]) + integral(geometry.neumann, load[Measure.NEUMANN])
    shift, slope, nets = 0.0, total(assembly.comm, controls.simplices.measures), dict[float, float]()
    for _ in range(MOST_SHIFTS):  # the secant method
        net = rest + integral(controls.simplices, controls.clipped(control(shift)))
        if nets:
            last = next(reversed(nets))
            slope = (net - nets[last]) / (shift - last)
        nets[shift] = net
        if abs(net) <= allowed or not slope > 0 or (shift := shift - net / slope) in nets:
            break
    return min(nets, key=lambda each: abs(nets[each]))
