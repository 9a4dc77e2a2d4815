"""An interval as text, whose ends are rounded outwards so that what is printed is still true."""

import math
import re
from decimal import MAX_PREC, ROUND_CEILING, ROUND_FLOOR, Context, Decimal

USUAL_DIGITS = 6  # as for a float
MOST_DIGITS = 17  # which tell any two floats apart
WIDTH_DIGITS = 2  # so many digits of the width show, unless a precision is given
LEAST_PLAIN_EXPONENT = -4  # "g" writes a smaller number with its exponent, as for a float
_SPECIFICATION = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[+ ]?)(?P<width>[1-9]\d*)?(?P<commas>,?)(\.(?P<precision>\d+))?(?P<kind>[eEfFgG%]?)"
)


def interval_text(lower: float, upper: float, specification: str) -> str:
    """Return "[lower, upper]" in the format of a float. A width and an alignment apply to the whole."""
    found = _SPECIFICATION.fullmatch(specification)
    if found is None:
        raise ValueError(f"an Interval takes a format such as '.3f', '.3e' or '>24.4g', not {specification!r}")
    kind = found["kind"] or "g"
    if found["precision"]:
        precision = int(found["precision"])
    else:
        precision = USUAL_DIGITS if found["kind"] else _telling_digits(lower, upper)
    style = found["sign"] + found["commas"]
    first = _end(lower, ROUND_FLOOR, kind.lower(), precision, style)
    last = _end(upper, ROUND_CEILING, kind.lower(), precision, style)
    text = f"[{first}, {last}]"
    return format(text.upper() if kind.isupper() else text, (found["align"] or ">") + (found["width"] or ""))


def _telling_digits(lower: float, upper: float) -> int:
    """Return enough significant digits for the ends to show the width."""
    width = upper - lower
    if not math.isfinite(width):
        return USUAL_DIGITS
    if width <= 0:
        return MOST_DIGITS
    shared = math.ceil(math.log10(max(abs(lower), abs(upper)) / width))
    return min(max(shared + WIDTH_DIGITS, USUAL_DIGITS), MOST_DIGITS)


def _end(value: float, rounding: str, kind: str, precision: int, style: str) -> str:
    """Write one end. `style` is the sign and the grouping of a format."""
    if not math.isfinite(value):
        return format(value, style)
    exact, context = Decimal(float(value)), Context(MAX_PREC, rounding)

    def with_places(number: Decimal, places: int) -> str:
        rounded = context.quantize(number, context.scaleb(1, -places))
        return format(rounded or rounded.copy_abs(), f"{style}f")  # a zero has no sign

    if kind == "f":
        return with_places(exact, precision)
    if kind == "%":
        return with_places(context.scaleb(exact, 2), precision) + "%"
    digits = precision + 1 if kind == "e" else max(precision, 1)
    short = Context(digits, rounding).create_decimal(exact)
    exponent = short.adjusted()
    if kind == "g" and LEAST_PLAIN_EXPONENT <= exponent < digits:
        text, power = with_places(short, digits - 1 - exponent), ""
    else:
        text, power = with_places(context.scaleb(short, -exponent), digits - 1), f"e{exponent:+03d}"
    if kind == "g" and "." in text:
        text = text.rstrip("0").removesuffix(".")
    return text + power
