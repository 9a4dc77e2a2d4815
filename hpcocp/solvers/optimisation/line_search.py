"""Searches along a line. If the function is collective and has one value on all ranks, all take the same steps."""

import math
from collections.abc import Callable

FLAT_ENOUGH = 0.1  # a line search ends once the slope is this share of its first
EXTENSION = 4.0  # the most by which a trial that was too short grows
MARGIN = 0.1  # of a bracket, kept clear at each end, since the secant alone creeps where the function drops suddenly


def find_root(
    function: Callable[[float], float],
    at_zero: float,
    tolerance: float,
    *,
    longest: float = math.inf,
    resolution: float = 0.0,
    trials: int = 50,
) -> float:
    """Return a t > 0 at which a falling function is within `tolerance` of zero, by a safeguarded secant method.

    The first trial is t = 1, and it is the answer unless `at_zero` is positive. The result is `longest` if the function
    is still positive there. If the trials run out, or the bracket is as narrow as the `resolution`, it is the bracket's
    far end, which is infinite until the sign has changed.
    """
    low, at_low = 0.0, at_zero
    high, at_high = math.inf, 0.0
    t = 1.0
    for _ in range(trials):
        value = function(t)
        if at_zero <= 0 or abs(value) < tolerance or (value > 0 and t >= longest):
            return t
        if value > 0:
            secant = t + (t - low) * value / (at_low - value) if value < at_low else math.inf
            low, at_low = t, value
        else:
            high, at_high = t, value
        if high == math.inf:
            t = min(secant, EXTENSION * t, longest)
        elif high - low <= resolution:
            break
        else:
            t = low + (high - low) * min(max(at_low / (at_low - at_high), MARGIN), 1 - MARGIN)
    return high


def step_length(slope: Callable[[float], float], initial: float) -> float:
    """Return a step in (0, 1] near the maximum of a concave function, whose slope at 0 is `initial`."""
    return find_root(slope, initial, FLAT_ENOUGH * initial, longest=1.0)


def golden_section(function: Callable[[float], float], longest: float, steps: int) -> float:
    """Return the minimiser of a unimodal function on [0, longest], to within 0.618^steps of that length."""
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
