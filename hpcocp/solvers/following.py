"""A better control for the upper bound where α is small beside the mesh size. All collective.

On such stiff cells or facets v̂ magnifies the state's error by 1/α. There the control follows the flux
instead: v ≈ −f − div τ, or τ·n − g, so that the residual vanishes as far as the box allows.
"""

import math
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.discretisation.lifting import Lifting
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields import bernstein
from hpcocp.fields.expression import Expr, dot, greater, polynomial, where
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.problem import L2Tracking
from hpcocp.quadrature.integrator import integrate
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.newton import Iterate


def stiff_simplices(points: ControlPoints, multiplier: float) -> Mask:
    """Where the majorant weighs a residual's oscillation more than the bracket weighs v − v̂."""
    level, simplices = points.level, points.simplices
    weight = simplices.pick(level.geometry.diameters_squared) / math.pi**2
    if level.support.on_boundary:
        weight = weight * simplices.measures / simplices.pick(level.geometry.cells.measures)
    smooth_adjoint = isinstance(level.problem.tracking, L2Tracking)
    return (weight > points.alphas + multiplier) & (not smooth_adjoint)


class Following:
    """Masks are over the simplices of the control's support."""

    def __init__(self, points: ControlPoints, newton: Iterate) -> None:
        self._level = level = points.level
        self._simplices, self._boxed, self._alpha = points.simplices, points.boxed, points.alphas
        self._stiff = stiff_simplices(points, newton.multiplier) | newton.interior
        self.present = anywhere(level.comm, self._stiff)
        self._at_lower = self._at_upper = np.zeros_like(self._stiff)
        self._norm = math.sqrt(points.integral(newton.control**2)) if self.present else 0.0
        if self.present and level.support.radius is None:  # a ball must be able to shrink the control everywhere
            self._at_lower, self._at_upper = (
                np.all(newton.control == bound, axis=1) for bound in (points.lower, points.upper)
            )
        self.follows: Mask = self._stiff & ~self._at_lower & ~self._at_upper

    def _constants(self, values: Any) -> Expr:
        return self._simplices.constants(values, self._level.mesh)

    @property
    def compliance(self) -> Floats | float:
        """Without constraints the flux solve can choose the control too: it is then a reaction-diffusion solve."""
        support = self._level.support
        if not self.present or self._boxed or support.radius is not None or support.on_boundary:
            return 0.0
        return self._simplices.per_cell(self.follows / self._alpha, self._level.mesh.local_cells)

    def control(self, elsewhere: Expr, following: Expr) -> Expr:
        """Where it is stiff, the control is one of its bounds or `following`."""
        if not self.present:
            return elsewhere
        if self._boxed:
            support = self._level.support
            pinned = where(self._constants(self._at_lower), support.lower, support.upper)
            following = where(self._constants(self.follows), following, pinned)
        return where(self._constants(self._stiff), following, elsewhere)

    def wanted(self, lifting: Lifting, flux: Flux) -> Expr:
        """The control to be clipped."""
        level = self._level
        if level.support.on_boundary:
            wanted = dot(flux.field, level.geometry.normal) - lifting.neumann
        elif self._boxed:  # a polynomial in place of f, whose kinks would cross those of the clipping
            products = bernstein.mass(level.dimension, level.moment_degree, level.moment_degree)
            source = level.load(lifting.source).cells / level.geometry.cells.measures[:, None] @ np.linalg.inv(products)
            wanted = -(polynomial(source, level.moment_degree) + flux.divergence)
        else:
            wanted = -(lifting.source + flux.divergence)
        return wanted + self._constants(self._offsets(wanted)) if self._boxed else wanted

    def _offsets(self, wanted: Expr) -> Floats:
        """Constants that restore the means which clipping changes, since c_Ω‖r̄‖ has no factor h.

        Newton's method inside a bracket, on the simplices that still need it.
        """
        level, support = self._level, self._level.support
        allowed = 1e-2 * level.resolution * self._norm
        offsets = np.zeros(len(self._simplices))
        low, high = offsets - np.inf, offsets + np.inf
        unsettled = np.flatnonzero(self.follows)
        for _ in range(20):
            simplices, shifted = self._simplices.subset(unsettled), wanted + self._constants(offsets)
            free = where(greater(shifted, support.lower), greater(support.upper, shifted), 0)
            integrands = [wanted - support.clipped(shifted), free]
            found = integrate(
                simplices, integrands, lambda _: [allowed, np.inf], level.degree, as_density=True, effort=0.02
            )
            lost, share = (integral.values / simplices.measures for integral in found)
            defects = lost**2 * simplices.measures
            if total(level.comm, defects) <= allowed**2:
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
