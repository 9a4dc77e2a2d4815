"""Semismooth Newton with a line search on the concave dual function. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import SolverError
from hpcocp.parallel.collective import anywhere, total
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.interior_point import CentralPath
from hpcocp.solvers.optimisation.line_search import step_length

MAX_STEPS, MAX_STEPS_AFTER_PATH = 100, 30
CRAWLING, PATIENCE = 0.3, 7  # a step this short, or more steps than these, hand over to the central path
SETTLED_MULTIPLIERS = 1e-3  # their relative change in a step that still counts as linear
STALLS = ((2, 1e-8), (6, 1e-6))  # an error below the floor that so many steps do not halve is rounding

NEAR_ROUNDING = 1e-11  # a step that ends below this error is the last, since more would mostly stall


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Floats
    adjoint: Floats  # this and the next two: at the control points
    control: Floats
    unclipped: Floats
    multipliers: Floats
    interior: bool = False  # whether the control comes from the central path, and is not v̂


class Newton:
    """Keeps its preconditioner from one `solve` to the next."""

    def __init__(self, system: System, stays_interior: bool) -> None:
        """`stays_interior` says that the control will follow the flux, so that v̂ need not fit the state."""
        self._system, self._points, self.stays_interior = system, system.points, stays_interior
        self._jacobian = system.jacobian()
        self._linearised = False
        self._path: CentralPath | None = None
        self.limits = system.points.limits  # of the constraints, for the fixed rule
        self._multipliers: Floats | None = None  # the last ones found
        self.steps, self.gave_up = 0, False
        self.suspects_chatter = False  # if so, a need for the central path counts as chatter

    @property
    def took_the_path(self) -> bool:
        return self._path is not None

    def close(self) -> None:
        self._jacobian.close()

    def linearise_cost(self, x: Floats) -> Jacobian:
        """Go on with the system's model about x."""
        self._jacobian.close()
        self._system.linearise(x)
        self._jacobian, self._linearised = self._system.jacobian(), False
        return self._jacobian

    def at(self, x: Floats, adjoint: Floats | None = None) -> Iterate:
        points = self._points
        adjoint = self._system.adjoint_at_points(x) if adjoint is None else adjoint
        control, unclipped, self._multipliers = points.projected(
            points.parabola(adjoint), self.limits, self._multipliers
        )
        return Iterate(x, adjoint, control, unclipped, self._multipliers)

    def widened(self, now: Iterate) -> tuple[Iterate, bool]:
        """Go on with ramps that suit this adjoint. Also says whether they have changed much."""
        if (
            self.stays_interior
            or not self._points.boxed
            or (unsettled := self._points.widen_ramps(now.adjoint)) is None
        ):
            return now, False
        self._path, self._linearised = None, False
        return self.at(now.x, now.adjoint), unsettled

    def with_limits(self, now: Iterate, limits: Floats) -> Iterate:
        """Go on with other limits, unless they leave no room, as happens near the most that the box allows."""
        earlier, self.limits = self.limits, limits
        try:
            return self.at(now.x, now.adjoint)
        except SolverError:
            self.limits = earlier
            return now

    def solve(self, now: Iterate, data: Floats, accuracy: float) -> tuple[Iterate, float]:
        """The solution for the load vector `data`, and the relative error of the start."""
        system, watch = self._system, self._system.assembly.watch
        errors: list[float] = []
        # Past the central path the start is nearly optimal, and steps that crawl on from it may leave it far behind.
        settled, left = (now, MAX_STEPS_AFTER_PATH) if self._path else (None, MAX_STEPS)
        while (left := left - 1) >= 0:
            watch.poll()
            if self._path and self.stays_interior:
                return self._settled(self._path, data), errors[0] if errors else 0.0
            residual = system.residual(now.x, data + self._points.tested(now.control))
            if fresh := not self._linearised:
                self._linearise(now)
            error = self._jacobian.relative_error(residual, now.x, system.energy(now.x))
            stalled = any(len(errors) >= n and 0.5 * errors[-n] < error < floor for n, floor in STALLS)
            stalled |= bool(errors) and error < NEAR_ROUNDING
            errors.append(error)
            if error <= accuracy or stalled:
                break
            if not fresh:
                self._linearise(now)
            needed = 0.3 * accuracy / error
            linear = not self._points.kinked and not len(self.limits)
            tolerance = min(self._jacobian.loosest, needed if linear else max(needed, error))
            now, length = self._advance(now, self._jacobian.solve(residual, max(tolerance, 1e-12)), residual)
            self.steps += 1
            slow = length < CRAWLING or len(errors) > PATIENCE
            if self._points.kinked and not self._path and slow and error > 1e-6:
                if self.suspects_chatter:
                    self._stay_interior()
                now = self._by_central_path(now, data)
                settled, left = now, MAX_STEPS_AFTER_PATH
        else:
            now, self.gave_up = settled or now, True
        return now, errors[0]

    def _stay_interior(self) -> None:
        """Where α is too small for the mesh and the target can be reached, v̂ chatters between its bounds within cells.

        Then the central path's control is both easier to find and better.
        """
        self._points.restore_ramps()
        self.stays_interior, self.gave_up, self.limits = True, False, self._points.limits

    def restart_interior(self, now: Iterate, data: Floats) -> Iterate:
        self._stay_interior()
        return self._by_central_path(now, data)

    def _model_at(self, x: Floats) -> Jacobian:
        return self._jacobian if self._system.is_quadratic else self.linearise_cost(x)

    def _by_central_path(self, now: Iterate, data: Floats) -> Iterate:
        assembly, points = self._system.assembly, self._points
        previous = assembly.previous_gap
        self._path = path = CentralPath(
            self._system, self._model_at, now.x, now.multipliers, previous and 10 * previous
        )
        if previous is None:  # go part of the way to learn the scale of the gap
            path.follow(data, np.inf)
        cost = points.integral(points.alpha, path.control**2) + abs(points.integral(path.adjoint, path.control))
        goal = 1e-2 * previous if previous else 0.1 * assembly.resolution**2 * cost
        path.follow(data, max(goal * (1 if self.stays_interior else 1e-3), 1e-13 * cost))
        self.steps += path.steps
        self._linearised = False
        return self.at(path.x, path.adjoint)

    def _settled(self, path: CentralPath, data: Floats) -> Iterate:
        path.settle(data)
        self.steps += 1
        return Iterate(path.x, path.adjoint, path.control, path.control, path.multipliers, interior=True)

    def _linearise(self, now: Iterate) -> None:
        points = self._points
        slope = points.moves(now.unclipped, points.kink) / (points.alpha + now.multipliers @ points.curvatures)
        active = [normal for normal, mu in zip(points.normals(now.control), now.multipliers, strict=True) if mu > 0]
        self._jacobian.update(slope, points.corrections(slope, active, points.gram(slope, active)))
        self._linearised = True

    def _is_linear_between(self, first: Iterate, second: Iterate) -> bool:
        clipped_alike = not self._points.boxed or all(
            np.array_equal(beyond(first.unclipped, first.control), beyond(second.unclipped, second.control))
            for beyond in (np.less, np.greater)
        )
        shrunk_alike = not self._points.sparse or np.array_equal(np.sign(first.unclipped), np.sign(second.unclipped))
        return not anywhere(self._system.assembly.comm, not (clipped_alike and shrunk_alike)) and np.allclose(
            first.multipliers, second.multipliers, rtol=SETTLED_MULTIPLIERS, atol=0
        )

    def _advance(self, now: Iterate, step: Floats, residual: Floats) -> tuple[Iterate, float]:
        system, comm = self._system, self._system.assembly.comm
        change, direction = system.adjoint_change(step), system.adjoint_part(step)
        initial = total(comm, system.state_part(residual) @ direction)
        curvature = total(comm, direction @ system.assembly.stiffness_times(system.state_part(step)))
        tried = {1.0: self.at(now.x + step, now.adjoint + change)}
        if self._is_linear_between(now, tried[1.0]):  # then only rounding could make the search shorten the step
            return tried[1.0], 1.0

        def slope(t: float) -> float:
            if t not in tried:
                tried.clear()
                tried[t] = self.at(now.x + t * step, now.adjoint + t * change)
            return initial - t * curvature + self._points.integral(tried[t].control - now.control, change)

        length = step_length(slope, initial)
        return tried.get(length) or self.at(now.x + length * step, now.adjoint + length * change), length
