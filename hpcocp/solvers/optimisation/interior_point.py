"""Newton's method along the central path, for a box or an L¹ term with a very small α. All collective.

There v̂ jumps from one bound to the other under tiny changes of the adjoint, and the line search of the
semismooth method crawls. Mehrotra's predictor and corrector keep a control w strictly inside the box instead:

    α(w − u^d) + p + Σ μ_j G_j′(w)/2 − z₋ + z₊ = 0,    (w − ψ₋) z₋ = (ψ₊ − w) z₊ = ν → 0

An L¹ term becomes βt, with two more such pairs for t − w ≥ 0 and t + w ≥ 0.
Eliminating w, t and z leaves the semismooth method's Jacobian, with another slope.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import largest
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.system import System

MAX_STEPS = 60


@dataclass(eq=False)
class _Side:
    """One bound at the control points. Where it is infinite, its multiplier stays zero."""

    sign: int  # 1 for the lower bound
    present: Floats
    slack: Floats
    multiplier: Floats

    @property
    def stiffness(self) -> Floats:
        return self.multiplier / self.slack

    def changes(self, target: Floats, step: Floats, lift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Of slack and multiplier, when w changes by `step`, t by `lift`, and their product is to become `target`."""
        slack = (self.sign * step + lift) * self.present
        return slack, (target - self.multiplier * slack) / self.slack - self.multiplier


class _Kink:
    """t ≥ |w|, where t costs `size` = β/2. So the multipliers of its two sides sum to that."""

    def __init__(self, size: Floats, control: Floats, nu: float) -> None:
        self._size, present = size, (size > 0).astype(float)
        pull = size * np.abs(control)
        clearance = (nu + nu**2 / (np.hypot(nu, pull) + pull)) / np.where(present, size, 1.0)  # t − |w| on the path
        slacks = {sign: np.where(present, clearance + (np.abs(control) + sign * control), 1.0) for sign in (1, -1)}
        self.sides = [_Side(sign, present, slack, present * nu / slack) for sign, slack in slacks.items()]

    @property
    def _sum(self) -> Floats:
        return np.where(self._size > 0, self.sides[0].stiffness + self.sides[1].stiffness, 1.0)

    @property
    def stiffness(self) -> Floats:
        return 4 * self.sides[0].stiffness * self.sides[1].stiffness / self._sum

    @property
    def skew(self) -> Floats:
        return self.sides[1].stiffness - self.sides[0].stiffness

    def lift(self, targets: list[Floats], step: Floats | float) -> Floats:
        """The change of t that goes with a `step` of w."""
        wanted = sum(target / side.slack for side, target in zip(self.sides, targets, strict=True))
        return (wanted - self._size + self.skew * step) / self._sum


class CentralPath:
    def __init__(
        self, system: System, model_at: Callable[[Floats], Jacobian], x: Floats, multipliers: Floats, gap: float | None
    ) -> None:
        """Start at x, on the part of the path where the duality gap is about `gap`; None for a poor x.

        `model_at` renews the cost's quadratic model for each step, so that a soft limit needs no outer iteration.
        """
        self._system, self._points, self._model_at = system, system.points, model_at
        points = system.points
        self.x, self.adjoint, self.steps = x, system.adjoint_at_points(x), 0
        weight = points.alpha + multipliers @ points.curvatures
        wanted = points.free_minimum(points.parabola(self.adjoint), multipliers)
        self._measure = points.integral(np.ones_like(wanted))
        bounds = [np.where(np.isfinite(bound), bound, 0.0) + 0 * wanted for bound in (points.lower, points.upper)]
        self.scale = (
            math.sqrt(points.integral(bounds[0] ** 2 + bounds[1] ** 2 + points.clipped(wanted) ** 2) / self._measure)
            or 1.0
        )
        pressure = weight * np.abs(wanted - points.clipped(wanted))
        nu = (
            gap / self._measure
            if gap
            else self.scale * points.integral(pressure + points.kink + weight * self.scale) / self._measure
        )

        width = np.maximum(points.upper - points.lower, 1e-12 * self.scale)
        margin = np.minimum(nu / (pressure + np.sqrt(weight * nu)), 0.25 * np.minimum(width, 2 * self.scale))
        self.control = np.maximum(np.minimum(wanted, points.upper - margin), points.lower + margin)
        self._sides = []
        for sign, bound in ((1, points.lower), (-1, points.upper)):
            present = np.isfinite(bound + 0 * wanted).astype(float)
            slack = np.where(present, np.maximum(sign * (self.control - bound), margin), 1.0)
            self._sides.append(_Side(sign, present, slack, present * nu / slack))
        self._kink = _Kink(points.kink + 0 * wanted, self.control, nu) if points.sparse else None
        self._sides += self._kink.sides if self._kink else []
        # Each constraint is one more pair: its μ, and the room that is left of its limit.
        usages, sizes = points.usages(self.control)[0], points.usages(np.abs(self.control) + self.scale)[1]
        self._rooms = np.maximum(
            points.limits - usages, 0.1 * np.where(points.curvatures, np.maximum(points.limits, usages), sizes)
        )
        self.multipliers = np.maximum(multipliers, nu * self._measure / self._rooms)

    def follow(self, data: Floats, goal: float) -> None:
        """Until the duality gap is below `goal`."""
        infeasible = 1.0
        while self.steps < MAX_STEPS:
            self._system.assembly.watch.poll()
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
        self._jacobian = self._model_at(self.x)
        self._jacobian.update(slope, points.corrections(slope, normals, give))
        targets: list[Floats] = [np.zeros(1)] * len(sides)
        room_targets: Floats = np.zeros(len(normals))
        for predicting in (True, False):
            dx, dp, dw, dmu = self._direction(data, slope, normals, give, targets, room_targets)
            lifts: list[Floats | float] = [0.0, 0.0]
            lifts += [self._kink.lift(targets[2:], dw)] * 2 if self._kink else []
            changes = [side.changes(target, dw, lift) for side, target, lift in zip(sides, targets, lifts, strict=True)]
            droom = (room_targets - self._rooms * dmu) / self.multipliers - self._rooms
            rates = [*(-droom / self._rooms), *(-dmu / self.multipliers)]
            for side, (slack, z) in zip(sides, changes, strict=True):
                rates += [
                    np.max(-slack / side.slack, initial=0),
                    np.max(-z / np.maximum(side.multiplier, 1e-300), initial=0),
                ]
            length = 1 / max(largest(points.assembly.comm, rates) / (1 if predicting else 0.99), 1)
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
        barriers = sum(side.stiffness for side in self._sides[:2]) + (self._kink.stiffness if self._kink else 0)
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
        if self._kink:
            barriers = barriers + self._kink.skew * self._kink.lift(targets[2:], 0.0)
        dw, usages = slope * (force + barriers), points.usages(w)[0]
        overshoot = usages + 2 * along_normals(dw) - points.limits + room_targets / self.multipliers
        dmu = np.linalg.solve(give, overshoot / 2)
        residual = system.residual(self.x, data + points.tested(w + dw - slope * push(dmu)))
        dx = self._jacobian.solve(residual, self._system.path_tolerance)
        dp = system.adjoint_change(dx)
        dmu -= np.linalg.solve(give, along_normals(slope * dp))
        return dx, dp, dw - slope * (dp + push(dmu)), dmu

    def settle(self, data: Floats) -> None:
        """Put w on the bounds, or at the zeros, that it has all but reached. Make it meet the state equation."""
        points, system = self._points, self._system
        slope = self._slope()
        near = [
            (side.present > 0) & (side.slack < 1e-3 * self.scale) & (side.multiplier > side.slack * points.alpha)
            for side in self._sides
        ]
        rests = [(near[2] & near[3], points.clipped(0 * slope))] if self._kink else []
        for reached, bound in [*rests, (near[0], points.lower), (near[1], points.upper)]:
            self.control, slope = np.where(reached, bound, self.control), np.where(reached, 0.0, slope)
        self._jacobian = self._model_at(self.x)
        self._jacobian.update(slope, [])
        dx = self._jacobian.solve(system.residual(self.x, data + points.tested(self.control)), 1e-6)
        dp = system.adjoint_change(dx)
        self.x, self.adjoint, self.control = self.x + dx, self.adjoint + dp, points.clipped(self.control - slope * dp)
