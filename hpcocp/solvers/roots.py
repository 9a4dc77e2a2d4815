"""Searches in one variable at a time."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import SolverError
from hpcocp.problem.constraints import Constraint

MOST_SWEEPS, MOST_STEPS = 200, 200


def find_multipliers(
    constraints: Sequence[Constraint],
    usage: Callable[[int, Floats], float],
    scale: float,
    accuracy: float,
    limits: Floats | None = None,
    guess: Floats | None = None,
) -> Floats:
    """μ ≥ 0 at which each usage(index, μ) keeps its limit, and either is within `accuracy` of it or has μ = 0.

    `scale` is a typical value of what μ is added to in the control's denominator.
    """
    multipliers = np.zeros(len(constraints)) if guess is None else guess.copy()
    for _ in range(MOST_SWEEPS):
        before = multipliers.copy()
        for index, constraint in enumerate(constraints):

            def usage_at(mu: float, index: int = index) -> float:
                return usage(index, np.where(np.arange(len(constraints)) == index, mu, multipliers))

            limit = constraint.limit.lower if limits is None else float(limits[index])
            multipliers[index] = _multiplier(constraint, usage_at, limit, float(multipliers[index]), scale, accuracy)
        if len(constraints) == 1 or np.array_equal(multipliers, before):
            break
    return multipliers


def _multiplier(
    constraint: Constraint, usage: Callable[[float], float], limit: float, guess: float, scale: float, accuracy: float
) -> float:
    """The secant method inside a bracket, for a usage that falls as μ rises."""
    band = accuracy * abs(limit)
    aim = constraint.straightened(limit - band / 2)
    outside, inside, mu, previous = -1.0, math.inf, guess, None
    for _ in range(MOST_STEPS):
        value = usage(mu)
        if value <= limit:
            inside = mu
            if mu == 0 or value >= limit - band:
                return mu
        else:
            outside = mu
        if inside - outside <= 1e-15 * (scale + outside):
            return inside
        defect = constraint.straightened(value) - aim
        slope = (defect - previous[1]) / (mu - previous[0]) if previous else (defect + aim) / (mu + scale)
        previous = (mu, defect)
        mu = max(mu - defect / slope, 0.0) if slope > 0 else math.nan
        if not outside < mu < inside:
            mu = 4 * (outside + scale) if inside == math.inf else (outside + inside) / 2 if outside >= 0 else 0.0
    if inside == math.inf:
        raise SolverError(f"no multiplier makes the control keep {constraint.key}")
    return inside


def step_length(slope: Callable[[float], float], initial: float) -> float:
    """A step in (0, 1] near the maximum of a concave function, whose slope at 0 is `initial`."""
    low, high, at_low, at_high = 0.0, 1.0, initial, slope(1.0)
    if initial <= 0 or at_high >= -0.1 * initial:
        return 1.0
    for _ in range(30):
        # The secant alone creeps when the slope drops suddenly, so it may not hug an end.
        step = low + (high - low) * min(max(at_low / (at_low - at_high), 0.1), 0.9)
        value = slope(step)
        if abs(value) <= 0.1 * initial:
            return step
        low, at_low, high, at_high = (step, value, high, at_high) if value > 0 else (low, at_low, step, value)
    return low or high


def golden_section(function: Callable[[float], float], longest: float, steps: int) -> float:
    """The minimiser of a unimodal function on [0, longest], to within 0.618^steps of that length."""
    ratio = (math.sqrt(5) - 1) / 2
    low, high = 0.0, longest
    left, right = high - ratio * longest, ratio * longest
    at_left, at_right = function(left), function(right)
    for _ in range(steps):
        if at_left <= at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = function(right)
    return left if at_left <= at_right else right
