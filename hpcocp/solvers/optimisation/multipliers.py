"""The multipliers at which a control keeps its constraints. They maximise a concave dual function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import SolverError
from hpcocp.problem.constraints import Ball, Constraint
from hpcocp.solvers.optimisation.quadratic_program import NOISE, Program, minimise

MOST_SECANT_STEPS, MOST_NEWTON_STEPS, MOST_TRIALS = 200, 60, 50
PATIENCE = 12  # Newton steps, after which each further one doubles the bands, since the usages must be noisy
FLAT_ENOUGH = 0.1  # a line search ends once the dual function's slope is this share of its first
EXTENSION = 4.0  # of a step that was too short
STIFFENING = 1e-10  # the share of the response without a box that keeps the Newton matrix regular


@dataclass(frozen=True, eq=False)
class Search:
    """For μ ≥ 0 at which each usage keeps its limit, and either has μ = 0 or is within a band below that limit."""

    constraints: Sequence[Constraint]
    limits: Floats
    measure: Callable[[Floats], tuple[Floats, Floats]]  # the usages at some μ, and their sizes
    response: Callable[[Floats], tuple[Floats, Floats]]  # about −∂G_i/∂μ_j, and its diagonal if nothing were clipped
    accuracy: float  # the bands' width, relative to the sizes
    scale: float  # a typical value of what a ball's μ is added to in the control's denominator

    def run(self, guess: Floats | None = None) -> Floats:
        multipliers = np.zeros(len(self.constraints)) if guess is None else guess.copy()
        match self.constraints:
            case ():
                return multipliers
            case (Ball(),):
                return np.array([self._of_a_ball(float(multipliers[0]))])
        return self._by_newton(multipliers)

    def _of_a_ball(self, guess: float) -> float:
        """The secant method inside a bracket, on 1/‖v‖. Without a box that is linear in μ."""
        (limit,), scale = self.limits, self.scale
        band = self.accuracy * limit
        aim = (limit - band / 2) ** -0.5
        outside, inside, mu, previous = -1.0, math.inf, guess, None
        for _ in range(MOST_SECANT_STEPS):
            value = float(self.measure(np.array([mu]))[0][0])
            if value <= limit:
                inside = mu
                if mu == 0 or value >= limit - band:
                    return mu
            else:
                outside = mu
            if inside - outside <= 1e-15 * (scale + outside):
                return inside
            defect = max(value, 1e-300) ** -0.5 - aim
            slope = (defect - previous[1]) / (mu - previous[0]) if previous else (defect + aim) / (mu + scale)
            previous = (mu, defect)
            mu = max(mu - defect / slope, 0.0) if slope > 0 else math.nan
            if not outside < mu < inside:
                mu = 4 * (outside + scale) if inside == math.inf else (outside + inside) / 2 if outside >= 0 else 0.0
        if inside == math.inf:
            raise SolverError(f"no multiplier makes the control keep {Ball.key}")
        return inside

    def _by_newton(self, multipliers: Floats) -> Floats:
        usages, sizes = self.measure(multipliers)
        breadths, count = np.array([constraint.breadth for constraint in self.constraints]), len(multipliers)
        noise = np.zeros(count)  # what rounding the multipliers does to the usages
        for step in range(MOST_NEWTON_STEPS):
            wanted = np.maximum(self.accuracy * np.maximum(sizes, np.abs(self.limits)), noise)
            bands = np.minimum(2.0 ** max(step - PATIENCE, 0) * wanted, breadths / 2)
            if self._is_met(multipliers, usages, bands):
                return multipliers
            matrix, unclipped = self.response(multipliers)
            noise = NOISE * np.abs(matrix) @ multipliers
            # Where everything is clipped the dual function is linear, and the line search must find its end.
            matrix = matrix + np.diag(np.where(np.diag(matrix) > 0, STIFFENING, 1.0) * unclipped)
            slopes = usages - (self.limits - bands / 2)
            program = Program(
                matrix, -slopes, np.zeros(count), np.full(count, np.inf), np.zeros((0, count)), np.zeros(0)
            )
            found = self._along(multipliers, minimise(program, multipliers)[0] - multipliers, slopes, bands)
            if found is None:
                break
            multipliers, usages, sizes = found
        broken = [
            each.key for each, usage, limit in zip(self.constraints, usages, self.limits, strict=True) if usage > limit
        ]
        if broken:
            raise SolverError(f"no multipliers make the control keep {' and '.join(broken)}")
        return multipliers

    def _is_met(self, multipliers: Floats, usages: Floats, bands: Floats) -> bool:
        return bool(np.all((usages <= self.limits) & ((multipliers == 0) | (usages >= self.limits - bands))))

    def _along(
        self, start: Floats, direction: Floats, slopes: Floats, bands: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """Near the dual function's maximum on a ray: μ, the usages and their sizes. None if it rises without end."""
        initial, falling = float(slopes @ direction), direction < 0
        longest = float(np.min(-start[falling] / direction[falling], initial=np.inf))
        low, at_low, high, at_high, length = 0.0, initial, math.inf, 0.0, 1.0
        for _ in range(MOST_TRIALS):
            multipliers = np.where(falling & (start <= -length * direction), 0.0, start + length * direction)
            usages, sizes = self.measure(multipliers)
            slope = float((usages - (self.limits - bands / 2)) @ direction)
            resolved = max(FLAT_ENOUGH * initial, float(bands @ np.abs(direction)) / 2)
            if (
                initial <= 0
                or abs(slope) <= resolved
                or (slope > 0 and length >= longest)
                or self._is_met(multipliers, usages, bands)
            ):
                return multipliers, usages, sizes
            low, at_low, high, at_high = (length, slope, high, at_high) if slope > 0 else (low, at_low, length, slope)
            if high == math.inf:
                secant = length * initial / (initial - slope) if slope < initial else math.inf
                length = min(secant, EXTENSION * length, longest)
            elif np.all((high - low) * np.abs(direction) <= NOISE * multipliers):
                break
            else:  # the secant alone creeps when the slope drops suddenly, so it may not hug an end
                length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.1), 0.9)
        return None if high == math.inf else (multipliers, usages, sizes)
