"""An interval's arithmetic and text, against exact fractions."""

import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcocp import Interval

FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1000, 1000)
INTERVALS = st.tuples(FLOATS, FLOATS).map(lambda ends: Interval(*sorted(ends)))
NUMBERS = FLOATS | st.integers() | st.fractions()
OPERATIONS = [operator.add, operator.sub, operator.mul, operator.truediv]
OPERATIONS += [lambda a, b: b + a, lambda a, b: b - a, lambda a, b: b * a, lambda a, _: -a]


@settings(max_examples=1000)
@given(INTERVALS, NUMBERS, st.sampled_from(OPERATIONS))
def test_arithmetic_gives_the_narrowest_true_interval(interval, number, operation):
    if operation is operator.truediv and number == 0:
        number = 3
    least, most = sorted(operation(Fraction(end), Fraction(number)) for end in interval)
    lower, upper = operation(interval, number)
    assert lower <= least < math.nextafter(lower, math.inf)
    assert math.nextafter(upper, -math.inf) < most <= upper


@settings(max_examples=1000)
@given(INTERVALS, st.integers(0, 25), st.sampled_from("feg%"))
def test_the_text_is_true_and_within_its_last_digit(interval, precision, kind):
    printed = format(interval, f".{precision}{kind}").strip("[]").split(", ")
    for text, end, outwards in zip(printed, interval, (-1, 1), strict=True):
        exact = Fraction(end) * (100 if kind == "%" else 1)
        last_digit = Fraction(1, 10**precision) * {"e": abs(exact), "g": 10 * abs(exact)}.get(kind, 1)
        assert 0 <= outwards * (Fraction(text.removesuffix("%")) - exact) <= last_digit
    lower, upper = map(Fraction, str(interval).strip("[]").split(", "))
    assert lower <= interval.lower <= interval.upper <= upper


@pytest.mark.parametrize("specification", [".3f", ".3e", ".4g", "g", "E", "+.3f", ",.3f", ".1%", ".7"])
@pytest.mark.parametrize("end", [0.0, 0.125, -1500.0, 2e7])
def test_an_end_that_needs_no_rounding_looks_like_a_float(end, specification):
    text = format(end, ".7g" if specification == ".7" else specification)
    assert format(Interval(end, end), specification) == f"[{text}, {text}]"


def test_examples_of_text():
    assert f"{Interval(0.12349, 0.12401):.3f}" == "[0.123, 0.125]"
    assert f"{Interval(-1e-9, -1e-10):.2f}" == "[-0.01, 0.00]"
    assert f"{Interval(9.9996e-6, 9.9997e-6):.4g}" == "[9.999e-06, 1e-05]"
    assert f"{Interval(-math.inf, math.inf):>13.3e}" == "  [-inf, inf]"
    assert str(Interval(0.1532005384799, 0.1532005385501)) == "[0.153200538479, 0.153200538551]"
    assert repr(Interval(1.0, 2.0)) == "Interval(lower=1.0, upper=2.0)"
    with pytest.raises(ValueError, match="takes a format such as"):
        format(Interval(1.0, 2.0), "d")


def test_infinite_ends():
    unbounded = Interval(1.0, math.inf)
    assert -2 * unbounded == unbounded / -0.5 == Interval(-math.inf, -2)
    assert 0 * unbounded == Interval(0, 0)
    assert 3 - unbounded == Interval(-math.inf, 2)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.longdouble, np.int64, np.uint8])
def test_numbers_of_numpy(kind):
    two, interval = kind(2), Interval(1.0, 3.0)
    assert two * interval == interval * two == Interval(2, 6)
    assert two - interval == interval - two == Interval(-1, 1)
    assert np.array([interval, interval]).shape == (2,)


def test_what_an_interval_cannot_be_scaled_by():
    interval = Interval(1.0, 3.0)
    for number, error in ((0, ZeroDivisionError), (math.nan, ValueError), (math.inf, ValueError), ("2", TypeError)):
        with pytest.raises(error):
            interval / number
    with pytest.raises(TypeError):
        interval * interval
