"""Semismooth Newton with a line search on the concave dual function. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import total
from hpcocp.solvers.roots import step_length
from hpcocp.solvers.systems import System

MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Floats
    adjoint: Floats  # this and the next two: at the control points
    control: Floats
    unclipped: Floats
    multiplier: float


class Newton:
    """Keeps its preconditioner from one `solve` to the next."""

    def __init__(self, system: System) -> None:
        self._system, self._points = system, system.points
        self._jacobian = system.jacobian()
        self._linearised = False
        self.radius = system.level.support.radius
        self.steps = 0

    def close(self) -> None:
        self._jacobian.close()

    def at(self, x: Floats, adjoint: Floats | None = None) -> Iterate:
        points = self._points
        adjoint = self._system.adjoint_at_points(x) if adjoint is None else adjoint
        return Iterate(x, adjoint, *points.projected(points.alpha * points.target - adjoint, points.alpha, self.radius))

    def solve(self, now: Iterate, data: Floats, accuracy: float) -> tuple[Iterate, float]:
        """The solution for the load vector `data`, and the relative error of the start."""
        system, watch = self._system, self._system.level.watch
        errors: list[float] = []
        for _ in range(MAX_STEPS):
            watch.poll()
            residual = system.residual(now.x, data + self._points.tested(now.control))
            fresh = not self._linearised
            if fresh:
                self._linearise(now)
            error = self._jacobian.relative_error(residual, now.x, system.energy(now.x))
            stalled = len(errors) > 1 and error < 1e-6 and error > 0.5 * errors[-2]
            errors.append(error)
            if error <= accuracy or stalled:
                break
            if not fresh:
                self._linearise(now)
            needed = 0.3 * accuracy / error
            linear = not self._points.boxed and self.radius is None
            tolerance = min(self._jacobian.loosest, needed if linear else max(needed, error))
            now = self._advance(now, self._jacobian.solve(residual, max(tolerance, 1e-12)), residual)
            self.steps += 1
            import os
            if os.environ.get("DBG") and watch.comm.rank == 0: print("   newton", self.steps, f"{error:.1e} t={self.t:.2g}", watch.iterations)
        else:
            watch.warn(f"Newton's method did not converge in {MAX_STEPS} steps; the bounds hold, but are wider")
        return now, errors[0]

    def _linearise(self, now: Iterate) -> None:
        points = self._points
        slope = (now.control == now.unclipped) / (points.alpha + now.multiplier)
        ball = None
        if now.multiplier > 0 and (size := points.integral(slope, now.control**2)) > 0:
            ball = points.tested(slope * now.control) / np.sqrt(size)
        self._jacobian.update(slope, ball)
        self._linearised = True

    def _advance(self, now: Iterate, step: Floats, residual: Floats) -> Iterate:
        system, comm = self._system, self._system.level.comm
        change, direction = system.adjoint_change(step), system.adjoint_part(step)
        initial = total(comm, system.state_part(residual) @ direction)
        curvature = total(comm, direction @ system.stiffness_times(system.state_part(step)))
        tried: dict[float, Iterate] = {}

        def slope(t: float) -> float:
            tried.clear()
            tried[t] = self.at(now.x + t * step, now.adjoint + t * change)
            return initial - t * curvature + self._points.integral(tried[t].control - now.control, change)

        length = step_length(slope, initial)
        self.t = length
        return tried.get(length) or self.at(now.x + length * step, now.adjoint + length * change)
