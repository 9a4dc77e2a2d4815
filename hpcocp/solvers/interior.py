"""Newton's method along the central path, for a box with a very small α. All collective.

There v̂ jumps from one bound to the other under tiny changes of the adjoint, and the line search of the
semismooth method crawls. Mehrotra's predictor and corrector keep a control w strictly inside the box instead:

    α(w − u^d) + p + μw − z₋ + z₊ = 0,    (w − ψ₋) z₋ = (ψ₊ − w) z₊ = ν → 0

Eliminating w and z leaves the semismooth method's Jacobian, with another slope.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import largest
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.systems import System

MAX_STEPS = 60


@dataclass(eq=False)
class _Side:
    """One bound at the control points. Where it is infinite, its multiplier stays zero."""

    sign: int  # 1 for the lower bound
    present: Floats
    slack: Floats
    multiplier: Floats

    def changes(self, target: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Of slack and multiplier, when w changes by `step` and their product is to become `target`."""
        slack = self.sign * step * self.present
        return slack, (target - self.multiplier * slack) / self.slack - self.multiplier


class CentralPath:
    def __init__(self, system: System, jacobian: Jacobian, x: Floats, multiplier: float, gap: float | None) -> None:
        """Start at x, on the part of the path where the duality gap is about `gap`; None for a poor x."""
        self._system, self._points, self._jacobian = system, system.points, jacobian
        points, self._radius = system.points, system.level.support.radius
        self.x, self.adjoint, self.steps = x, system.adjoint_at_points(x), 0
        weight = points.alpha + multiplier
        wanted = (points.alpha * points.target - self.adjoint) / weight
        self._measure = points.integral(np.ones_like(wanted))
        bounds = [np.where(np.isfinite(bound), bound, 0.0) + 0 * wanted for bound in (points.lower, points.upper)]
        self.scale = (
            math.sqrt(points.integral(bounds[0] ** 2 + bounds[1] ** 2 + points.clipped(wanted) ** 2) / self._measure)
            or 1.0
        )
        pressure = weight * np.abs(wanted - points.clipped(wanted))
        nu = (
            gap / self._measure if gap else self.scale * points.integral(pressure + weight * self.scale) / self._measure
        )

        width = np.maximum(points.upper - points.lower, 1e-12 * self.scale)
        margin = np.minimum(nu / (pressure + np.sqrt(weight * nu)), 0.25 * np.minimum(width, 2 * self.scale))
        self.control = np.maximum(np.minimum(wanted, points.upper - margin), points.lower + margin)
        self._sides = []
        for sign, bound in ((1, points.lower), (-1, points.upper)):
            present = np.isfinite(bound + 0 * wanted).astype(float)
            slack = np.where(present, np.maximum(sign * (self.control - bound), margin), 1.0)
            self._sides.append(_Side(sign, present, slack, present * nu / slack))
        # The ball is one more pair: μ, and the room that is left of R².
        self.multiplier, self._room = 0.0, 1.0
        if self._radius is not None:
            self._room = max(self._radius**2 - points.integral(self.control**2), 0.1 * self._radius**2)
            self.multiplier = max(multiplier, nu * self._measure / self._room)

    def follow(self, data: Floats, goal: float) -> None:
        """Until the duality gap is below `goal`."""
        infeasible = 1.0
        while self.steps < MAX_STEPS:
            self._system.level.watch.poll()
            gap = self._gap([(side.slack, side.multiplier) for side in self._sides], self._room, self.multiplier)
            if gap <= goal and infeasible < 1e-2:
                return
            infeasible *= 1 - self._step(data, gap)
            self.steps += 1

    def _gap(self, pairs: list[tuple[Floats, Floats]], room: float, multiplier: float) -> float:
        return 2 * self._points.integral(sum(slack * z for slack, z in pairs)) + room * multiplier

    def _step(self, data: Floats, gap: float) -> float:
        points, sides = self._points, self._sides
        slope = 1 / (points.alpha + self.multiplier + sum(side.multiplier / side.slack for side in sides))
        give = self._linearise(slope)
        targets: list[Floats] = [np.zeros(1)] * 2
        ball_target = 0.0
        for predicting in (True, False):
            dx, dp, dw, dmu = self._direction(data, slope, give, targets, ball_target)
            changes = [side.changes(target, dw) for side, target in zip(sides, targets, strict=True)]
            droom = (ball_target - self._room * dmu) / self.multiplier - self._room if self._radius else 0.0
            rates = [-droom / self._room, -dmu / (self.multiplier or 1)]
            for side, (slack, z) in zip(sides, changes, strict=True):
                rates += [
                    np.max(-slack / side.slack, initial=0),
                    np.max(-z / np.maximum(side.multiplier, 1e-300), initial=0),
                ]
            length = 1 / max(largest(points.level.comm, rates) / (1 if predicting else 0.99), 1)
            moved = [
                (side.slack + length * a, side.multiplier + length * z)
                for side, (a, z) in zip(sides, changes, strict=True)
            ]
            if predicting:
                reached = self._gap(moved, self._room + length * droom, self.multiplier + length * dmu)
                nu = (reached / gap) ** 3 * gap / (4 * self._measure)
                targets = [side.present * (nu - length * a * z) for side, (a, z) in zip(sides, changes, strict=True)]
                ball_target = nu * self._measure - length * droom * dmu
        for side, pair in zip(sides, moved, strict=True):
            side.slack, side.multiplier = pair
        self.x, self.adjoint, self.control = (
            self.x + length * dx,
            self.adjoint + length * dp,
            self.control + length * dw,
        )
        self.multiplier, self._room = self.multiplier + length * dmu, self._room + length * droom
        return length

    def _linearise(self, slope: Floats) -> float:
        """Returns how much ‖w‖²/2 gives way per unit of μ."""
        if self._radius is None:
            self._jacobian.update(slope, None)
            return 0.0
        give = self._points.integral(slope, self.control**2) + self._room / (2 * self.multiplier)
        self._jacobian.update(slope, self._points.tested(slope * self.control) / math.sqrt(give))
        return give

    def _direction(
        self, data: Floats, slope: Floats, give: float, targets: list[Floats], ball_target: float
    ) -> tuple[Floats, Floats, Floats, float]:
        points, system, w = self._points, self._system, self.control
        force = points.alpha * (points.target - w) - self.multiplier * w - self.adjoint
        dw = slope * (
            force + sum(side.sign * target / side.slack for side, target in zip(self._sides, targets, strict=True))
        )
        dmu = 0.0
        if self._radius is not None:
            overshoot = points.integral(w, w + 2 * dw) - self._radius**2 + ball_target / self.multiplier
            dmu = overshoot / (2 * give)
        residual = system.residual(self.x, data + points.tested(w + dw - dmu * slope * w))
        dx = self._jacobian.solve(residual, 0.1 * self._jacobian.loosest)
        dp = system.adjoint_change(dx)
        if self._radius is not None:
            dmu -= points.integral(slope * w, dp) / give
        return dx, dp, dw - slope * (dp + dmu * w), dmu

    def settle(self, data: Floats) -> None:
        """Put w on the bounds that it has all but reached, and make it meet the state equation for `data`."""
        points, system = self._points, self._system
        slope = 1 / (points.alpha + self.multiplier + sum(side.multiplier / side.slack for side in self._sides))
        for side, bound in zip(self._sides, (points.lower, points.upper), strict=True):
            reached = (
                (side.present > 0) & (side.slack < 1e-3 * self.scale) & (side.multiplier > side.slack * points.alpha)
            )
            self.control, slope = np.where(reached, bound, self.control), np.where(reached, 0.0, slope)
        self._jacobian.update(slope, None)
        dx = self._jacobian.solve(system.residual(self.x, data + points.tested(self.control)), 1e-6)
        dp = system.adjoint_change(dx)
        self.x, self.adjoint, self.control = self.x + dx, self.adjoint + dp, points.clipped(self.control - slope * dp)
