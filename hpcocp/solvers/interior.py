"""Newton's method along the central path, for a box with a very small α. All collective.

There v̂ jumps from one bound to the other under tiny changes of the adjoint, and the line search of the
semismooth method crawls. Mehrotra's predictor and corrector keep a control w strictly inside the box instead:

    α(w − u^d) + p + Σ μ_j G_j′(w)/2 − z₋ + z₊ = 0,    (w − ψ₋) z₋ = (ψ₊ − w) z₊ = ν → 0

Eliminating w and z leaves the semismooth method's Jacobian, with another slope.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import largest
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.systems.system import System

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
    def __init__(self, system: System, jacobian: Jacobian, x: Floats, multipliers: Floats, gap: float | None) -> None:
        """Start at x, on the part of the path where the duality gap is about `gap`; None for a poor x."""
        self._system, self._points, self._jacobian = system, system.points, jacobian
        points = system.points
        self.x, self.adjoint, self.steps = x, system.adjoint_at_points(x), 0
        weight = points.alpha + multipliers @ points.curvatures
        wanted = points.parabola_minimum(points.alpha * points.target - self.adjoint, points.alpha, multipliers)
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
        # Each constraint is one more pair: its μ, and the room that is left of its limit.
        usages = np.array([points.usage(index, self.control) for index in range(len(multipliers))])
        self._rooms = np.maximum(points.limits - usages, 0.1 * np.maximum(np.abs(points.limits), np.abs(usages)))
        self.multipliers = np.maximum(multipliers, nu * self._measure / self._rooms)

    def follow(self, data: Floats, goal: float) -> None:
        """Until the duality gap is below `goal`."""
        infeasible = 1.0
        while self.steps < MAX_STEPS:
            self._system.level.watch.poll()
            gap = self._gap([(side.slack, side.multiplier) for side in self._sides], self._rooms, self.multipliers)
            if gap <= goal and infeasible < 1e-2:
                return
            infeasible *= 1 - self._step(data, gap)
            self.steps += 1

    def _gap(self, pairs: list[tuple[Floats, Floats]], rooms: Floats, multipliers: Floats) -> float:
        return 2 * self._points.integral(sum(slack * z for slack, z in pairs)) + float(rooms @ multipliers)

    def _step(self, data: Floats, gap: float) -> float:
        points, sides = self._points, self._sides
        slope, normals = self._slope(), points.normals(self.control)
        give = points.gram(slope, normals) + np.diag(self._rooms / (2 * self.multipliers))
        self._jacobian.update(slope, points.corrections(slope, normals, give))
        targets: list[Floats] = [np.zeros(1)] * 2
        room_targets: Floats = np.zeros(len(normals))
        for predicting in (True, False):
            dx, dp, dw, dmu = self._direction(data, slope, normals, give, targets, room_targets)
            changes = [side.changes(target, dw) for side, target in zip(sides, targets, strict=True)]
            droom = (room_targets - self._rooms * dmu) / self.multipliers - self._rooms
            rates = [*(-droom / self._rooms), *(-dmu / self.multipliers)]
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
                reached = self._gap(moved, self._rooms + length * droom, self.multipliers + length * dmu)
                nu = (reached / gap) ** 3 * gap / (4 * self._measure)
                targets = [side.present * (nu - length * a * z) for side, (a, z) in zip(sides, changes, strict=True)]
                room_targets = nu * self._measure - length * droom * dmu
        for side, pair in zip(sides, moved, strict=True):
            side.slack, side.multiplier = pair
        self.x, self.adjoint, self.control = (
            self.x + length * dx,
            self.adjoint + length * dp,
            self.control + length * dw,
        )
        self.multipliers, self._rooms = self.multipliers + length * dmu, self._rooms + length * droom
        return length

    def _slope(self) -> Floats:
        barriers = sum(side.multiplier / side.slack for side in self._sides)
        return 1 / (self._points.alpha + self.multipliers @ self._points.curvatures + barriers)

    def _direction(
        self,
        data: Floats,
        slope: Floats,
        normals: list[Floats],
        give: Floats,
        targets: list[Floats],
        room_targets: Floats,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """`give` says how far each usage, halved, gives way per unit of each μ."""
        points, system, w = self._points, self._system, self.control

        def push(multipliers: Floats) -> Floats | int:
            return sum(mu * normal for mu, normal in zip(multipliers, normals, strict=True))

        def along_normals(change: Floats) -> Floats:
            return np.array([points.integral(normal, change) for normal in normals])

        force = points.alpha * (points.target - w) - push(self.multipliers) - self.adjoint
        barriers = sum(side.sign * target / side.slack for side, target in zip(self._sides, targets, strict=True))
        dw = slope * (force + barriers)
        usages = np.array([points.usage(index, w) for index in range(len(normals))])
        overshoot = usages + 2 * along_normals(dw) - points.limits + room_targets / self.multipliers
        dmu = np.linalg.solve(give, overshoot / 2)
        residual = system.residual(self.x, data + points.tested(w + dw - slope * push(dmu)))
        dx = self._jacobian.solve(residual, 0.1 * self._jacobian.loosest)
        dp = system.adjoint_change(dx)
        dmu -= np.linalg.solve(give, along_normals(slope * dp))
        return dx, dp, dw - slope * (dp + push(dmu)), dmu

    def settle(self, data: Floats) -> None:
        """Put w on the bounds that it has all but reached, and make it meet the state equation for `data`."""
        points, system = self._points, self._system
        slope = self._slope()
        for side, bound in zip(self._sides, (points.lower, points.upper), strict=True):
            reached = (
                (side.present > 0) & (side.slack < 1e-3 * self.scale) & (side.multiplier > side.slack * points.alpha)
            )
            self.control, slope = np.where(reached, bound, self.control), np.where(reached, 0.0, slope)
        self._jacobian.update(slope, [])
        dx = self._jacobian.solve(system.residual(self.x, data + points.tested(self.control)), 1e-6)
        dp = system.adjoint_change(dx)
        self.x, self.adjoint, self.control = self.x + dx, self.adjoint + dp, points.clipped(self.control - slope * dp)
