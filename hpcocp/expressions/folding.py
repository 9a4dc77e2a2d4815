"""Operations on constants. Each result has a radius, within which the operation's exact value lies."""

import itertools
import math
import operator
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from hpcocp import rounding

GREATEST = Fraction(sys.float_info.max) / 2


class Number(NamedTuple):
    value: float
    radius: float = 0.0


def rational(operation: Callable[..., Any], *arguments: Number) -> Number:
    """Enclose a sum, a difference, a product or a quotient. Its extremes lie at the ends of the arguments' ranges."""
    with np.errstate(all="ignore"):
        value = float(operation(*(np.float64(each.value) for each in arguments)))
    if not all(map(math.isfinite, [value, *(each.value for each in arguments)])):
        return Number(value)
    divisor = arguments[-1]
    may_be_a_pole = operation is operator.truediv and abs(divisor.value) <= divisor.radius
    if may_be_a_pole or any(math.isinf(each.radius) for each in arguments):
        return Number(value, math.inf)
    missed = max(abs(operation(*corner) - Fraction(value)) for corner in itertools.product(*map(_ends, arguments)))
    if not missed:
        return Number(value)
    return Number(value, math.inf if missed > GREATEST else math.nextafter(missed, math.inf))


def _ends(number: Number) -> list[Fraction]:
    centre = Fraction(number.value)
    return [centre + sign * Fraction(number.radius) for sign in (-1, 1)] if number.radius else [centre]


def elementary(function: Callable[[float], Any], argument: Number) -> Number:
    """Enclose a sine, a cosine, or a function that is monotone on both sides of zero."""
    centre, radius = argument
    low, high = math.nextafter(centre - radius, -math.inf), math.nextafter(centre + radius, math.inf)
    with np.errstate(all="ignore"):
        value = float(function(centre))
        if function in (np.sin, np.cos) or not radius:
            spread = radius
        else:
            spread = float(np.max(np.abs([function(x) - value for x in (low, high, min(max(0.0, low), high))])))
    if not math.isfinite(value):
        return Number(value)
    underflow = sys.float_info.min if centre or radius else 0.0
    doubt = (underflow + spread + 2 * rounding.ELEMENTARY_FUNCTION * (abs(value) + spread)) * rounding.upwards()
    return Number(value, doubt if math.isfinite(doubt) else math.inf)
