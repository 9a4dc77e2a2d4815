import numpy as np
import pytest

from hpcocp import InputError
from hpcocp.expressions import tape
from hpcocp.expressions.calculus import gradient
from hpcocp.expressions.parser import parse

POINTS = np.random.default_rng(1).uniform(-0.9, 0.9, (200, 2))
FORMULAS = {
    "-x^2 + 2**-y^2": lambda x, y: -(x**2) + 2 ** -(y**2),
    "2^3^2 / 4 / x": lambda x, y: 128 / x,
    "sin(x)*cos(y) + tan(x)": lambda x, y: np.sin(x) * np.cos(y) + np.tan(x),
    "asin(x) - acos(y) + atan(3*x)": lambda x, y: np.arcsin(x) - np.arccos(y) + np.arctan(3 * x),
    "atan2(y, x)": lambda x, y: np.arctan2(y, x),
    "sinh(x) + cosh(y) * tanh(x)": lambda x, y: np.sinh(x) + np.cosh(y) * np.tanh(x),
    "exp(x) * log(2 + y) / sqrt(1 + x)": lambda x, y: np.exp(x) * np.log(2 + y) / np.sqrt(1 + x),
    "(1 + x)^y + x^5 + (2 + y)^-1.5": lambda x, y: (1 + x) ** y + x**5 + (2 + y) ** -1.5,
    "abs(x) * sign(y) + min(x, y, 0.2) - max(x, y)": lambda x, y: (
        abs(x) * np.sign(y) + np.minimum(np.minimum(x, y), 0.2) - np.maximum(x, y)
    ),
    "clip(3*x, -1, y) + clip(y, -0.5, 0.5)": lambda x, y: np.clip(3 * x, -1, y) + np.clip(y, -0.5, 0.5),
    "where(x < 0 or not y >= 0.2 and x != 1, x, y^2)": lambda x, y: np.where((x < 0) | (y < 0.2), x, y**2),
    "x * (-0.5 < x <= 0.5)": lambda x, y: x * (abs(x) < 0.5),
    "where(x > 0, sqrt(x), 0)": lambda x, y: np.sqrt(np.maximum(x, 0)),
}


def values(expressions, points):
    segments = np.ascontiguousarray(np.stack([points, points], axis=1))
    return tape.sample(tape.bind(expressions, segments, None), len(expressions), np.arange(len(points)), np.eye(2)[:1])[
        ..., 0
    ]


@pytest.mark.parametrize("text", FORMULAS)
def test_values_and_gradients_agree_with_numpy(text):
    expression, formula = parse(text, 2), FORMULAS[text]
    value, *slopes = values([expression, *gradient(expression, 2)], POINTS)
    np.testing.assert_allclose(value, formula(*POINTS.T), rtol=1e-12, atol=1e-14)
    for slope, step in zip(slopes, 1e-7 * np.eye(2), strict=True):
        np.testing.assert_allclose(
            slope, (formula(*(POINTS + step).T) - formula(*(POINTS - step).T)) / 2e-7, rtol=1e-5, atol=1e-6
        )


@pytest.mark.parametrize("text", FORMULAS)
def test_a_listing_rebuilds_the_same_expression(text):
    expression = parse(text, 2)
    listing, (place,), data = tape.flatten([expression])
    assert tape.rebuild(listing, data)[place] is expression


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sin(x", "expected '\\)'"),
        ("2 x", "expected an operator"),
        ("sine(x)", "did you mean 'sin"),
        ("z", "planar"),
        ("x.real", "expected an operator"),
        ("open('f')", "unknown function"),
        ("clip(x, 1)", "takes 3"),
        ("where(x, 1, 2)", "condition"),
        ("9^9^9^9", "overflows"),
        ("1/0", "overflows"),
        ("(" * 60 + "x" + ")" * 60, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x+" * 20_000 + "x", "longer"),
        ("", "expected a number"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, 2)


def test_definitions_that_double_do_not_expand():
    names = {"a": parse("x", 2)}
    for _ in range(200):
        names = {"a": parse("(a + a) / 2", 2, names)}
    np.testing.assert_allclose(values([names["a"]], POINTS)[0], POINTS[:, 0])
