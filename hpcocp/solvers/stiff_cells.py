"""A better control for the upper bound where α is below h². All collective.

There v̂ magnifies the state's error by 1/α. The control v = clip(offset − f − div τ) follows the flux
instead, so that the residual f + v + div τ vanishes wherever the box allows.
"""

import math

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import Expr, cellwise, greater, where
from hpcocp.parallel.collective import anywhere, reduced
from hpcocp.problem.problem import L2Tracking
from hpcocp.quadrature.integrator import integrate
from hpcocp.solvers.control_points import ControlPoints


class StiffCells:
    def __init__(self, points: ControlPoints, control: Floats) -> None:
        """`control` is Newton's, at the points."""
        self._level = level = points.level
        support, problem = level.support, level.problem
        self._stiff = np.zeros(level.mesh.local_cells, dtype=bool)
        self._alpha = np.ones(level.mesh.local_cells)
        # With L² tracking the adjoint is smooth, and a ball leaves the control no freedom to follow.
        if not (support.on_boundary or support.radius is not None or isinstance(problem.tracking, L2Tracking)):
            self._alpha = np.array([alpha.value for alpha in problem.control.alpha.values])[level.mesh.regions.labels]
            self._stiff = support.mask & (level.geometry.diameters_squared > math.pi**2 * self._alpha)
        self.present = anywhere(level.comm, self._stiff)
        self._at_lower = self._at_upper = self._stiff
        if self.present:
            self._at_lower, self._at_upper = (points.whole_cells(control == bound) for bound in (points.lower, points.upper))
        self.following: Mask = self._stiff & ~self._at_lower & ~self._at_upper

    @property
    def compliance(self) -> Floats | float:
        """Without a box the flux solve can choose the control too: it is then the reaction-diffusion solve."""
        return 0.0 if self._level.problem.control.has_box else self.following / self._alpha

    def control(self, elsewhere: Expr, following: Expr) -> Expr:
        """In stiff cells, one of the bounds or `following`."""
        if not self.present:
            return elsewhere
        support = self._level.support
        if self._level.problem.control.has_box:
            pinned = where(cellwise(self._at_lower), support.lower, support.upper)
            following = where(cellwise(self.following), following, pinned)
        return where(cellwise(self._stiff), following, elsewhere)

    def follow(self, source: Expr, flux: Flux, tolerance: float) -> Expr:
        """The offsets restore the cell means that clipping changes, since c_Ω‖r̄‖ is not small in h.

        `tolerance` is for ‖r̄‖, relative to the control's norm.
        """
        level, wanted = self._level, -(source + flux.divergence)
        if not level.problem.control.has_box:
            return wanted
        offsets = np.zeros(level.mesh.local_cells)
        low, high = np.full((2, len(offsets)), [[-np.inf], [np.inf]])
        open_cells, allowed = np.flatnonzero(self.following), None
        for _ in range(25):
            cells, shifted = level.geometry.cells.subset(open_cells), wanted + cellwise(offsets)
            control = level.support.clipped(shifted)
            free = where(greater(shifted, level.support.lower), greater(level.support.upper, shifted), 0)
            if allowed is None:
                (size,) = integrate(cells, [control**2], lambda _: [np.inf], level.degree)
                allowed = tolerance * math.sqrt(reduced(level.comm, size.values.sum()))
            limits = [0.3 * allowed, np.inf]
            lost, slope = integrate(cells, [wanted - control, free], lambda _, t=limits: t, level.degree, as_density=True)  # type: ignore[misc]
            defects = lost.values**2 / cells.measures
            if reduced(level.comm, defects.sum()) <= allowed**2:
                break
            keep = (defects > 0.1 * allowed**2 / cells.global_count) & ((slope.values > 0) | (offsets[open_cells] == 0) | np.isfinite(low - high)[open_cells])
            open_cells, lost_mean, free_share = open_cells[keep], (lost.values / cells.measures)[keep], (slope.values / cells.measures)[keep]
            now = offsets[open_cells]
            low[open_cells] = np.where(lost_mean > 0, now, low[open_cells])
            high[open_cells] = np.where(lost_mean < 0, now, high[open_cells])
            step = now + lost_mean / np.maximum(free_share, 1e-4)
            inside = (step > low[open_cells]) & (step < high[open_cells])
            with np.errstate(invalid="ignore"):
                offsets[open_cells] = np.where(inside, step, (low + high)[open_cells] / 2)
        return level.support.clipped(wanted + cellwise(np.nan_to_num(offsets, nan=0.0, posinf=0.0, neginf=0.0)))
