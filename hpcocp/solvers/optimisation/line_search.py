"""Searches along a line."""

import math
from collections.abc import Callable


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
