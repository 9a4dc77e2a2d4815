"""Semismooth Newton with a line search on the concave dual function. `phases.py` has its states. All collective."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import SolverError
from hpcocp.parallel.collective import anywhere, total
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_quadrature import is_free
from hpcocp.solvers.optimisation.interior_point import CentralPath
from hpcocp.solvers.optimisation.line_search import step_length
from hpcocp.solvers.optimisation.phases import Event, Phase

MAX_STEPS, MAX_POLISHING_STEPS = 100, 30
SHORT_STEP, PATIENCE = 0.3, 7  # a shorter step, or more steps than these, are a crawl
NEARLY_SOLVED = 1e-6  # below this error nothing counts as a crawl
SETTLED_MULTIPLIERS = 1e-3  # their relative change in a step that still counts as linear
STALLS = ((2, 1e-8), (6, 1e-6))  # an error below the floor that so many steps do not halve is rounding
NEAR_ROUNDING = 1e-10  # a step that ends below this error is the last, since more would mostly stall
SAFETY, TIGHTEST_SOLVE = 0.3, 1e-12  # a linear solve aims at this share of the accuracy, but at no smaller tolerance


class Iterate(NamedTuple):
    """The system's unknown, with the adjoint and the control at the control points."""

    x: Floats
    adjoint: Floats
    control: Floats
    branches: Integers
    multipliers: Floats


class Newton:
    """Newton's method on one mesh. It keeps its phase and its preconditioner from one `solve` to the next."""

    _path: CentralPath  # in the phase INTERIOR

    def __init__(self, system: OptimalitySystem, stiff: bool) -> None:
        """`stiff` says that α is too small for v̂ on some simplex, so that any crawl is chatter."""
        self._system, self._points, self.stiff = system, system.points, stiff
        self.phase = Phase.SEMISMOOTH
        self.steps = 0
        self._jacobian = system.jacobian()
        self._jacobian_is_stale = True  # if so, it cannot even measure a residual
        self._limits = system.points.limits  # of the constraints, for the fixed rule
        self._last_multipliers: Floats | None = None

    def close(self) -> None:
        self._jacobian.close()

    def renew_model(self, x: Floats) -> Jacobian:
        """Replace a cost that is not quadratic by its quadratic model about x, and return the Jacobian."""
        if not self._system.is_quadratic:
            self._jacobian.close()
            self._system.linearise(x)
            self._jacobian = self._system.jacobian()
            self._jacobian_is_stale = True
        return self._jacobian

    def at(self, x: Floats, adjoint: Floats | None = None, insist: bool = False) -> Iterate:
        """Return the iterate whose control is v̂ for the adjoint of x.

        With outputs, a search for the multipliers that falls short is an error only if we `insist`: the judge decides.
        """
        insist |= self._points is self._points.plain
        adjoint = self._system.adjoint_at_points(x) if adjoint is None else adjoint
        points = self._points
        control, branches, multipliers = points.projected(
            points.parabola(adjoint), self._limits, self._last_multipliers, insist
        )
        self._last_multipliers = multipliers
        return Iterate(x, adjoint, control, branches, multipliers)

    def widen_ramps(self, now: Iterate) -> tuple[Iterate, bool]:
        """Fit the ramps to this adjoint. Return the new iterate, and whether they have changed much."""
        points, first = self._points, len(self._points.plain.limits)
        of_outputs = points.pull(np.where(np.arange(len(points.limits)) < first, 0.0, now.multipliers))
        if (
            self.stiff
            or self.phase is Phase.INTERIOR
            or (unsettled := points.widen_ramps(now.adjoint + of_outputs)) is None
        ):
            return now, False
        self.phase = self.phase.after(Event.NEW_RAMPS)
        self._jacobian_is_stale = True
        return self.at(now.x, now.adjoint), unsettled

    def change_limits(self, now: Iterate, limits: Floats) -> Iterate:
        """Go on with other limits, unless they leave no room, as happens near the most that the box allows."""
        earlier, self._limits = self._limits, limits
        try:
            return self.at(now.x, now.adjoint, insist=True)
        except SolverError:
            self._limits = earlier
            return now

    def solve(
        self, now: Iterate, data: Floats, accuracy: float, on_crawl: Event, is_checked_later: bool = False
    ) -> tuple[Iterate, float]:
        """Return the solution for the load vector `data`, and the relative error of the start.

        `on_crawl` says what a crawl is taken for: CRAWL or CHATTER. If the solution `is_checked_later`, by another
        solve from it, a step that is expected to suffice is the last.
        """
        errors: list[float] = []
        if self.phase is Phase.SEMISMOOTH:
            now, event = self._iterate(now, data, accuracy, errors, MAX_STEPS, is_checked_later)
            if event is Event.CRAWL:
                now = self.follow_central_path(now, data, Event.CHATTER if self.stiff else on_crawl)
            elif event:
                self.phase = self.phase.after(event)
        if self.phase is Phase.POLISHING:
            polished, event = self._iterate(now, data, accuracy, errors, MAX_POLISHING_STEPS)
            if event:  # the start is nearly optimal, and steps that crawl on from it may leave it far behind
                self.phase = self.phase.after(event)
            else:
                now = polished
        if self.phase is Phase.INTERIOR:
            path = self._path
            path.settle(data)
            self.steps += 1
            branches = self._points.branches(path.control, self._points.kink)
            now = Iterate(path.x, path.adjoint, path.control, branches, path.multipliers)
        return now, errors[0] if errors else 0.0

    def follow_central_path(self, now: Iterate, data: Floats, event: Event) -> Iterate:
        """Answer a CRAWL or CHATTER by the interior-point method, and return the iterate at the path's end."""
        self.phase = self.phase.after(event)
        if self.phase is Phase.INTERIOR:
            self._points.restore_ramps()
            self._limits = self._points.limits
        self._path = path = CentralPath(self._system, self.renew_model, now.x, now.multipliers)
        path.follow(data, for_polishing=self.phase is Phase.POLISHING)
        self.steps += path.steps
        self._jacobian_is_stale = True
        return self.at(path.x, path.adjoint)

    def _iterate(
        self,
        now: Iterate,
        data: Floats,
        accuracy: float,
        errors: list[float],
        most_steps: int,
        may_foresee: bool = False,
    ) -> tuple[Iterate, Event | None]:
        """Take semismooth steps until they converge or an event ends them. Append each step's error to `errors`."""
        system, points = self._system, self._points
        for _ in range(most_steps):
            system.assembly.watch.poll()
            residual = system.residual(now.x, data + points.load_vector(now.control))
            if was_stale := self._jacobian_is_stale:
                self._linearise(now)
            error = self._jacobian.relative_error(residual, now.x, system.energy(now.x))
            if not math.isfinite(error):
                raise SolverError("Newton's method broke down; the data's scales may be too far apart")
            stalled = _has_stalled(errors, error)
            errors.append(error)
            if error <= accuracy or stalled:
                return now, None
            if not was_stale:
                self._linearise(now)
            tolerance = max(SAFETY * accuracy / error, TIGHTEST_SOLVE)
            if points.kinked or len(self._limits):  # a nonlinear step can at best square the error
                tolerance = max(tolerance, error)
            tolerance = min(tolerance, self._jacobian.loosest)
            step = self._jacobian.solve(residual, tolerance)
            now, length = self._search_line(now, step, residual)
            self.steps += 1
            if may_foresee and length == 1 and _next_error(errors, tolerance) <= accuracy:
                return now, None
            slow = length < SHORT_STEP or len(errors) > PATIENCE
            if self.phase is Phase.SEMISMOOTH and points.kinked and slow and error > NEARLY_SOLVED:
                return now, Event.CRAWL
        return now, Event.OUT_OF_STEPS

    def _linearise(self, now: Iterate) -> None:
        points = self._points
        slope = is_free(now.branches) / (points.alpha + now.multipliers @ points.curvatures)
        is_active = (now.multipliers > 0) | points.rows.is_free
        active = list(itertools.compress(points.normals(now.control), is_active))
        gram = points.gram(slope, active) + points.rows.compliances[np.ix_(is_active, is_active)] / 2
        self._jacobian.update(slope, points.rank_one_terms(slope, active, gram))
        self._jacobian_is_stale = False

    def _is_linear_between(self, first: Iterate, second: Iterate) -> bool:
        if anywhere(self._system.assembly.comm, not np.array_equal(first.branches, second.branches)):
            return False
        return np.allclose(first.multipliers, second.multipliers, rtol=SETTLED_MULTIPLIERS, atol=0)

    def _search_line(self, now: Iterate, step: Floats, residual: Floats) -> tuple[Iterate, float]:
        """Return the iterate near the dual function's maximum along the step, and the step's length."""
        system, comm = self._system, self._system.assembly.comm
        change, direction = system.adjoint_change(step), system.adjoint_part(step)
        initial = total(comm, system.state_part(residual) @ direction)
        curvature = total(comm, direction @ system.assembly.stiffness_times(system.state_part(step)))

        @lru_cache(maxsize=1)
        def trial(t: float) -> Iterate:
            return self.at(now.x + t * step, now.adjoint + (change if t == 1 else t * change))

        def slope(t: float) -> float:
            products = trial(t).control - now.control
            products *= change
            return initial - t * curvature + self._points.integral(products)

        # On a linear piece only rounding could make the search shorten the step.
        length = 1.0 if self._is_linear_between(now, trial(1.0)) else step_length(slope, initial)
        return trial(length), length


def _next_error(errors: list[float], tolerance: float) -> float:
    """Predict what a full step leaves, from its linear solve and from quadratic convergence at the rate so far."""
    return errors[-1] * max(tolerance, (errors[-1] / errors[-2]) ** 2) if len(errors) > 1 else math.inf


def _has_stalled(earlier: list[float], error: float) -> bool:
    if earlier and error < NEAR_ROUNDING:
        return True
    return any(len(earlier) >= steps and 0.5 * earlier[-steps] < error < floor for steps, floor in STALLS)
