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
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import largest
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.system import OptimalitySystem

MAX_STEPS = 60
TO_THE_BOUNDARY = 0.99  # the most of the way there that a step goes
FEASIBLE = 1e-2  # the share of the start's infeasibility that may be left
START_GAP, END_GAP = 10, 1e-2  # duality gaps, relative to the previous level's gap
FIRST_END_GAP, LEAST_GAP = 0.1, 1e-13  # on the first level, relative to the squared resolution; and to the cost
POLISHING_GAP = 1e-3  # how much smaller the last gap is if semismooth steps are to follow
NEAR, SETTLING_TOLERANCE = 1e-3, 1e-6  # a slack that `settle` closes, relative to the control; and its linear solve


@dataclass(eq=False)
class _Barrier:
    """One inequality at the control points. Where its bound is infinite, its multiplier stays zero."""

    sign: int  # 1 for a lower bound
    present: Floats
    slack: Floats
    multiplier: Floats

    @property
    def stiffness(self) -> Floats:
        return self.multiplier / self.slack

    def changes(self, target: Floats, dw: Floats, dt: Floats | float) -> tuple[Floats, Floats]:
        """Return the changes of slack and multiplier that go with dw and dt, if their product is to become `target`."""
        slack = (self.sign * dw + dt) * self.present
        return slack, (target - self.multiplier * slack) / self.slack - self.multiplier


class _Epigraph:
    """The L¹ term as t ≥ |w|, where t costs `kink` = β/2. So the multipliers of its two barriers sum to that."""

    def __init__(self, kink: Floats, control: Floats, nu: float) -> None:
        self._kink, present = kink, (kink > 0).astype(float)
        pull = kink * np.abs(control)
        clearance = (nu + nu**2 / (np.hypot(nu, pull) + pull)) / np.where(present, kink, 1.0)  # t − |w| on the path
        slacks = {sign: np.where(present, clearance + (np.abs(control) + sign * control), 1.0) for sign in (1, -1)}
        self.barriers = [_Barrier(sign, present, slack, present * nu / slack) for sign, slack in slacks.items()]

    @property
    def _sum(self) -> Floats:
        return np.where(self._kink > 0, self.barriers[0].stiffness + self.barriers[1].stiffness, 1.0)

    @property
    def stiffness(self) -> Floats:
        return 4 * self.barriers[0].stiffness * self.barriers[1].stiffness / self._sum

    @property
    def skew(self) -> Floats:
        return self.barriers[1].stiffness - self.barriers[0].stiffness

    def change(self, targets: list[Floats], dw: Floats | float) -> Floats:
        """Return the change of t that goes with dw."""
        wanted = sum(target / barrier.slack for barrier, target in zip(self.barriers, targets, strict=True))
        return (wanted - self._kink + self.skew * dw) / self._sum


class _PathStep(NamedTuple):
    """The changes of the path's unknowns in a full step."""

    x: Floats
    adjoint: Floats
    control: Floats
    multipliers: Floats
    rooms: Floats
    barriers: list[tuple[Floats, Floats]]  # of each one's slack and multiplier


class CentralPath:
    """A point near the central path. The box has the first two barriers, and an L¹ term two more."""

    def __init__(
        self, system: OptimalitySystem, model_at: Callable[[Floats], Jacobian], x: Floats, multipliers: Floats
    ) -> None:
        """Start at x. `model_at` renews the cost's model for each step, so a soft limit needs no outer iteration."""
        self._system, self._points, self._model_at = system, system.points, model_at
        self.x, self.adjoint = x, system.adjoint_at_points(x)
        self.steps = 0
        points, previous_gap = system.points, system.assembly.previous_gap
        weight = points.alpha + multipliers @ points.curvatures
        wanted = points.free_minimum(points.parabola(self.adjoint), multipliers)
        self._measure = points.integral(np.ones_like(wanted))
        squares = sum(np.where(np.isfinite(bound), bound, 0.0) ** 2 for bound in (points.lower, points.upper))
        self._scale = scale = math.sqrt(points.integral(squares + points.clipped(wanted) ** 2) / self._measure) or 1.0
        pressure = weight * np.abs(wanted - points.clipped(wanted))
        gap = (
            START_GAP * previous_gap
            if previous_gap
            else scale * points.integral(pressure + points.kink + weight * scale)
        )
        nu = gap / self._measure

        width = np.maximum(points.upper - points.lower, 1e-12 * scale)
        margin = np.minimum(nu / (pressure + np.sqrt(weight * nu)), 0.25 * np.minimum(width, 2 * scale))
        self.control = np.maximum(np.minimum(wanted, points.upper - margin), points.lower + margin)
        self._barriers = []
        for sign, bound in ((1, points.lower), (-1, points.upper)):
            present = np.isfinite(bound + 0 * wanted).astype(float)
            slack = np.where(present, np.maximum(sign * (self.control - bound), margin), 1.0)
            self._barriers.append(_Barrier(sign, present, slack, present * nu / slack))
        self._epigraph = _Epigraph(points.kink + 0 * wanted, self.control, nu) if points.sparse else None
        self._barriers += self._epigraph.barriers if self._epigraph else []
        # Each row but an equation is one more pair: its μ, and the room that is left of its limit.
        self._paired = ~points.rows.is_free
        usages, sizes = points.usages(self.control)[0], points.usages(np.abs(self.control) + scale)[1]
        usages -= points.rows.compliances @ multipliers
        sizes = np.where(sizes > 0, sizes, np.abs(usages) + np.abs(points.limits))  # a row may not see the control
        least_rooms = 0.1 * np.where(points.curvatures, np.maximum(points.limits, usages), sizes)
        rooms = np.maximum(points.limits - usages, least_rooms)
        self._rooms = rooms * self._paired
        self.multipliers = np.where(self._paired, np.maximum(multipliers, nu * self._measure / rooms), multipliers)

    def _per_multiplier(self, values: Floats) -> Floats:
        """Divide by the pairs' multipliers. Equations get zero."""
        return np.divide(values, self.multipliers, out=np.zeros(len(values)), where=self._paired)

    def follow(self, data: Floats, for_polishing: bool) -> None:
        """Follow the path for the load vector `data`, until the duality gap is well below the discretisation's."""
        assembly, points = self._system.assembly, self._points
        if assembly.previous_gap is None:  # go part of the way to learn the scale of the cost
            self._follow_to(data, np.inf)
        cost = points.integral(points.alpha, self.control**2) + abs(points.integral(self.adjoint, self.control))
        goal = (
            END_GAP * assembly.previous_gap if assembly.previous_gap else FIRST_END_GAP * assembly.resolution**2 * cost
        )
        self._follow_to(data, max(POLISHING_GAP * goal if for_polishing else goal, LEAST_GAP * cost))

    def _follow_to(self, data: Floats, goal: float) -> None:
        infeasibility = 1.0
        while self.steps < MAX_STEPS:
            self._system.assembly.watch.poll()
            gap = self._gap([(each.slack, each.multiplier) for each in self._barriers], self._rooms, self.multipliers)
            if gap <= goal and infeasibility < FEASIBLE:
                return
            infeasibility *= 1 - self._step(data, gap)
            self.steps += 1

    def _gap(self, pairs: list[tuple[Floats, Floats]], rooms: Floats, multipliers: Floats) -> float:
        return 2 * self._points.integral(sum(slack * z for slack, z in pairs)) + float(rooms @ multipliers)

    def _step(self, data: Floats, gap: float) -> float:
        """Take one step of Mehrotra's method, and return its length."""
        points = self._points
        slope, normals = self._slope(), points.normals(self.control)
        schur = points.gram(slope, normals) + (np.diag(self._per_multiplier(self._rooms)) + points.rows.compliances) / 2
        self._jacobian = self._model_at(self.x)
        self._jacobian.update(slope, points.rank_one_terms(slope, normals, schur))
        direction = partial(self._direction, data, slope, normals, schur)

        targets: list[Floats] = [np.zeros(1)] * len(self._barriers)
        step = direction(targets, np.zeros(len(normals)))  # the predictor
        length = self._length(step, 1.0)
        reached = self._gap(*self._moved(step, length))
        nu = (reached / gap) ** 3 * gap / (4 * self._measure)
        pairs = zip(self._barriers, step.barriers, strict=True)
        targets = [barrier.present * (nu - length * slack * z) for barrier, (slack, z) in pairs]

        step = direction(targets, nu * self._measure - length * step.rooms * step.multipliers)  # the corrector
        length = self._length(step, TO_THE_BOUNDARY)
        moved, self._rooms, self.multipliers = self._moved(step, length)
        for barrier, pair in zip(self._barriers, moved, strict=True):
            barrier.slack, barrier.multiplier = pair
        self.x = self.x + length * step.x
        self.adjoint = self.adjoint + length * step.adjoint
        self.control = self.control + length * step.control
        return length

    def _length(self, step: _PathStep, share: float) -> float:
        """Return the length, at most 1, that goes this share of the way to the first zero of a slack or multiplier."""
        rates = [*(-step.rooms[self._paired] / self._rooms[self._paired]), *self._per_multiplier(-step.multipliers)]
        for barrier, (slack, z) in zip(self._barriers, step.barriers, strict=True):
            rates.append(np.max(-slack / barrier.slack, initial=0))
            rates.append(np.max(-z / np.maximum(barrier.multiplier, 1e-300), initial=0))
        return 1 / max(largest(self._points.assembly.comm, rates) / share, 1)

    def _moved(self, step: _PathStep, length: float) -> tuple[list[tuple[Floats, Floats]], Floats, Floats]:
        """Return the barriers' slacks and multipliers, the rooms and μ, after a step."""
        pairs = zip(self._barriers, step.barriers, strict=True)
        moved = [(barrier.slack + length * slack, barrier.multiplier + length * z) for barrier, (slack, z) in pairs]
        return moved, self._rooms + length * step.rooms, self.multipliers + length * step.multipliers

    def _slope(self) -> Floats:
        barriers = sum(each.stiffness for each in self._barriers[:2]) + (
            self._epigraph.stiffness if self._epigraph else 0
        )
        return 1 / (self._points.alpha + self.multipliers @ self._points.curvatures + barriers)

    def _direction(
        self, data: Floats, slope: Floats, normals: list[Floats], schur: Floats, targets: list[Floats], aims: Floats
    ) -> _PathStep:
        """Return Newton's step to where the barriers' products are the `targets`, and the constraints' the `aims`.

        `schur` says how far each usage, halved, gives way per unit of each μ.
        """
        points, system, epigraph, w = self._points, self._system, self._epigraph, self.control

        def push(multipliers: Floats) -> Floats | int:
            return sum(mu * normal for mu, normal in zip(multipliers, normals, strict=True))

        def along_normals(change: Floats) -> Floats:
            return np.array([points.integral(normal, change) for normal in normals])

        force = points.alpha * (points.target - w) - push(self.multipliers) - self.adjoint
        repulsion = sum(each.sign * target / each.slack for each, target in zip(self._barriers, targets, strict=True))
        if epigraph:
            repulsion = repulsion + epigraph.skew * epigraph.change(targets[2:], 0.0)
        dw = slope * (force + repulsion)
        overshoot = points.usages(w)[0] + 2 * along_normals(dw) - points.limits + self._per_multiplier(aims)
        overshoot -= points.rows.compliances @ self.multipliers
        dmu = np.linalg.solve(schur, overshoot / 2)
        residual = system.residual(self.x, data + points.load_vector(w + dw - slope * push(dmu)))
        dx = self._jacobian.solve(residual, system.path_tolerance)
        dp = system.adjoint_change(dx)
        dmu -= np.linalg.solve(schur, along_normals(slope * dp))
        dw = dw - slope * (dp + push(dmu))
        dt = epigraph.change(targets[2:], dw) if epigraph else 0.0
        changes = [each.changes(targets[i], dw, 0.0 if i < 2 else dt) for i, each in enumerate(self._barriers)]
        drooms = self._per_multiplier(aims - self._rooms * dmu) - self._rooms
        return _PathStep(x=dx, adjoint=dp, control=dw, multipliers=dmu, rooms=drooms, barriers=changes)

    def settle(self, data: Floats) -> None:
        """Put w on the bounds, or at the zeros, that it has all but reached. Make it meet the state equation."""
        points, system = self._points, self._system
        slope = self._slope()
        near = [
            (each.present > 0) & (each.slack < NEAR * self._scale) & (each.multiplier > each.slack * points.alpha)
            for each in self._barriers
        ]
        zeros = [(near[2] & near[3], points.clipped(0 * slope))] if self._epigraph else []
        for reached, bound in [*zeros, (near[0], points.lower), (near[1], points.upper)]:
            self.control, slope = np.where(reached, bound, self.control), np.where(reached, 0.0, slope)
        self._jacobian = self._model_at(self.x)
        self._jacobian.update(slope, [])
        dx = self._jacobian.solve(system.residual(self.x, data + points.load_vector(self.control)), SETTLING_TOLERANCE)
        dp = system.adjoint_change(dx)
        self.x, self.adjoint = self.x + dx, self.adjoint + dp
        self.control = points.clipped(self.control - slope * dp)
