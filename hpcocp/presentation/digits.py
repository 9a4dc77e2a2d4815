"""Numbers as text: bounds are rounded outwards, and computed values to the digits that mean something."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

Ends = Mapping[str, float | None]  # an interval of a summary; an end that is None is infinite

LEAST_DIGITS, MOST_DIGITS = 3, 17  # of an interval's ends
DIGITS_OF_A_LONE_END = 5  # if the other is infinite
ONLY_ROUNDING, DIGITS_OF_AN_EXACT_END = 1e-14, 9  # a relative width, and the digits that such an interval needs
DIGITS_OF_A_VALUE = 7  # the most that a computed value gets
DIGITS_OF_AN_UNCERTAINTY = 2
_PLAIN_EXPONENTS = range(-4, DIGITS_OF_A_VALUE)  # computed values of other sizes are written with an exponent


def ends(interval: Ends) -> tuple[float, float]:
    lower, upper = interval["lower"], interval["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def width(interval: Ends) -> float:
    lower, upper = ends(interval)
    return upper - lower


def relative_width(interval: Ends) -> float:
    """Return the width over the larger size of the two ends."""
    if width(interval) in (0, math.inf):
        return width(interval)
    return width(interval) / max(map(abs, ends(interval)))


def rounded(value: float, digits: int, up: bool) -> str:
    """Write `value` with `digits` significant digits, rounded up or down."""
    if math.isinf(value):
        return str(value)
    number = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR).create_decimal(Decimal(value + 0.0))
    if not number or -4 <= number.adjusted() < digits:
        return f"{number:f}"
    return f"{number:e}".partition("e")[0] + f"e{number.adjusted():+03}"


def at_most(bound: float) -> str:
    return rounded(bound, DIGITS_OF_AN_UNCERTAINTY, up=True)


def outwards(lower: float | None, upper: float | None) -> tuple[str, str]:
    """Write an interval's ends rounded outwards, to two or three digits past where they part."""
    lower, upper = ends({"lower": lower, "upper": upper})
    digits = MOST_DIGITS
    if upper - lower == math.inf:
        digits = DIGITS_OF_A_LONE_END
    elif upper > lower:
        size = max(abs(lower), abs(upper))
        shared = int(math.log10(size / (upper - lower)) + 0.5)
        digits = min(LEAST_DIGITS + shared, MOST_DIGITS)
        if 1 <= size < 10**DIGITS_OF_A_VALUE:  # 5000 reads better than 5.00e+03
            digits = max(digits, _exponent(size) + 1)
    return rounded(lower, digits, up=False), rounded(upper, digits, up=True)


def bracketed(interval: Ends) -> str:
    """Write an interval as [lower, upper], rounded outwards."""
    return "[{}, {}]".format(*outwards(interval["lower"], interval["upper"]))


def bracketed_briefly(interval: Ends) -> str:
    """Write it likewise, but with few digits if it is exact but for rounding, as a sum of prices is."""
    if relative_width(interval) > ONLY_ROUNDING:
        return bracketed(interval)
    lower, upper = ends(interval)
    return f"[{rounded(lower, DIGITS_OF_AN_EXACT_END, up=False)}, {rounded(upper, DIGITS_OF_AN_EXACT_END, up=True)}]"


def number_or_interval(interval: Ends) -> str:
    """Write an interval as one number if its ends agree to seven digits."""
    lower, upper = (f"{end:.{DIGITS_OF_A_VALUE}g}" for end in ends(interval))
    return lower if lower == upper else bracketed(interval)


def as_given(value: float) -> str:
    """Write a number of the user's with all its digits."""
    return repr(float(value)).removesuffix(".0")


def _exponent(value: float) -> int:
    return Decimal(value).adjusted()


def place_of(value: float, digits: int) -> int:
    """Return the power of ten at which `value` has the last of that many significant digits."""
    return _exponent(value) - digits + 1


def to_place(value: float, place: int) -> str:
    """Write a computed value, rounded to the nearest multiple of 10^place, or to seven digits if that is coarser."""
    if value:
        place = max(place, place_of(value, DIGITS_OF_A_VALUE))
    number = round(value, -place) + 0.0
    if not number:
        return "0"
    if _exponent(number) in _PLAIN_EXPONENTS:
        return f"{number:.{max(-place, 0)}f}"
    return f"{number:.{max(_exponent(number) - place, 0)}e}"


def with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}" if unit else text
