"""The kernel's ranges and integrals are held to Arb's balls, and its constants to exact arithmetic."""

import itertools
import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from enclosures import try_seed
from flint import arb, ctx
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcocp import kernels
from hpcocp.expressions import bernstein, tape
from hpcocp.expressions.expression import Op, apply, constant, polynomial
from hpcocp.expressions.parser import parse
from hpcocp.quadrature.rules import rule

PRECISION = 2300  # bits: a sum or a product of any two doubles is exact
NOTABLE = [
    0,
    5e-324,
    1e-310,
    1e-160,
    1e-17,
    0.1,
    0.5,
    1 - 2**-53,
    1,
    math.pi / 2,
    math.pi,
    19.1,
    709.7,
    745.2,
    1e6,
    1e22,
]
numbers = st.one_of(
    st.floats(-4, 4),
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from([sign * x for x in (*NOTABLE, 1e154, sys.float_info.max) for sign in (-1.0, 1.0)]),
)
ranges = st.one_of(
    st.tuples(numbers, numbers),
    st.builds(lambda x, share: (x, x * (1 - share)), numbers, st.sampled_from([0, 2e-16, 1e-9, 1e-3, 0.5])),
).filter(lambda ends: math.isfinite(ends[0] - ends[1]))
OPERATIONS = {
    "x + y": lambda x, y: x + y,
    "x - y": lambda x, y: x - y,
    "x*y": lambda x, y: x * y,
    "1/x": lambda x, _: 1 / x,
    "abs(x)": lambda x, _: abs(x),
    "max(x, y)": arb.max,
    "min(x, y)": arb.min,
    "where(x > y, x, 2)": lambda x, y: x if x > y else arb(2) if x < y else arb.nan(),  # ties lie on a null set
    **{f"x^{n}": lambda x, _, n=n: x**n for n in (2, 3, 8, 31, -2, -3)},
    **{f"x^{n}": lambda x, _, n=n: x ** arb(n) for n in (0.5, 0.1, 2.5, -0.75)},
    **{
        f"{name}(x)": lambda x, _, name=name: getattr(x, name)()
        for name in ("exp", "log", "sin", "cos", "sinh", "tanh", "asin", "atan")
    },
}


def enclosure(expression, vertices, corners=None):
    found, corners = np.empty((3, 1, 1)), np.eye(vertices.shape[1]) if corners is None else corners
    kernels.enclose(tape.bind([expression], vertices, lambda field: field), np.zeros(1, int), corners[None], found)
    return found.ravel().tolist()


@pytest.mark.parametrize("text", OPERATIONS)
@settings(max_examples=150)
@given(ranges, ranges, st.floats(0, 1))
def test_each_operation_holds_its_exact_and_its_computed_values(text, xs, ys, share):
    def inside(ends):
        return [*ends, *(np.clip(x, min(ends), max(ends)) for x in (0.0, ends[0] + share * (ends[1] - ends[0])))]

    expression = parse(text, 2)
    lower, upper, noise = enclosure(expression, np.array([xs, ys]).T[None].copy())
    points = np.array(list(itertools.product(inside(xs), inside(ys) if "y" in text else [ys[0]])))
    bound = tape.bind([expression], np.repeat(points[:, None], 2, axis=1), None)
    with ctx.workprec(PRECISION):
        for point, computed in zip(
            points.tolist(), tape.sample(bound, 1, np.arange(len(points)), np.eye(2)[:1]).ravel(), strict=True
        ):
            exact = OPERATIONS[text](*map(arb, point))
            if exact.is_finite():  # else it is undefined, or beyond Arb too
                assert not exact < lower and not exact > upper
                assert lower <= computed <= upper
                assert not abs(exact - computed) > max(noise, (upper - lower) * (1 + 1e-15))


@pytest.mark.parametrize("text", OPERATIONS)
@given(st.floats(0.01, 0.99), st.floats(-3, 3))
def test_at_a_point_each_operation_is_as_narrow_as_its_rounding(text, x, y):
    lower, upper, _ = enclosure(parse(text, 2), np.array([[[x, y], [x, y]]]))
    assert upper - lower <= 50 * 2.0**-53 * max(-lower, upper) + 1e-280


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 6), st.sampled_from([0, 1, 1e9]))
def test_a_polynomial_lies_in_its_range_on_any_piece(seed, dimension, degree, offset):
    random, indices = np.random.default_rng(seed), bernstein.lattice(dimension, degree).tolist()
    coefficients = offset + random.normal(size=(1, len(indices)))
    corners = random.multinomial(64, random.dirichlet(np.ones(dimension + 1)), dimension + 1) / 64
    lower, upper, _ = enclosure(polynomial(coefficients, degree), np.zeros((1, dimension + 1, 3)), corners)
    for point in [*corners.tolist(), ((corners[0] + corners[1]) / 2).tolist()]:
        assert (
            lower
            <= sum(Fraction(c) * exact_basis(i, point) for c, i in zip(coefficients[0], indices, strict=True))
            <= upper
        )


def exact_basis(index, point):
    powers = (Fraction(x) ** k / math.factorial(k) for x, k in zip(point, index, strict=True))
    return math.factorial(sum(index)) * math.prod(powers)


@given(
    st.sampled_from([Op.ADD, Op.SUBTRACT, Op.MULTIPLY]),
    st.sampled_from(["exp", "sin", "atan"]),
    *[st.floats(-9, 9)] * 3,
)
def test_constants_that_the_judge_combines_keep_their_rounding_errors(op, name, a, b, c):
    found = apply(Op[name.upper()], apply(op, a, 0.1) * b + 1e9 - 1e9) - c
    with ctx.workprec(PRECISION):
        first = {Op.ADD: arb(a) + 0.1, Op.SUBTRACT: arb(a) - 0.1, Op.MULTIPLY: arb(a) * 0.1}[op]
        assert abs(getattr(first * b, name)() - c - found.value) <= found.radius < 1e-5 * (abs(found.value) + 10)
    assert parse(f"{name}({a}*0.1) - 1/3", 2).radius == 0 < (constant(1) / 3).radius


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(100, 600, 100))])
def test_integrals_of_random_expressions_hold_arbs(first):
    rows = [try_seed(seed) for seed in range(first, first + 100)]
    assert [row for row in rows if row["misses"]] == []
    assert sum(row["decided"] for row in rows) >= 90


UNIT = 2**130  # rules are refined in whole multiples of its reciprocal


def in_units(values):
    return np.vectorize(int, [object])(np.rint(values * float(UNIT)))


def defects(points, weights, indices):
    """Return the rule's errors on the Bernstein polynomials, without rounding."""
    degree = sum(indices[0])
    powers, whole = [points**k for k in range(degree + 1)], UNIT ** (degree + 1)
    factors = [math.factorial(degree) // math.prod(map(math.factorial, index)) for index in indices]
    moments = [weights @ math.prod(powers[k][:, i] for i, k in enumerate(index)) for index in indices]
    return np.array(
        [(f * m * len(indices) - whole) / (whole * len(indices)) for f, m in zip(factors, moments, strict=True)]
    )


@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_each_stored_rule_is_a_rounded_exact_one(dimension):
    """Newton's method finds that one."""
    for degree in range(1, kernels.HIGHEST_RULE_DEGREE + 1):
        stored_points, stored_weights = rule(dimension, degree)
        indices = np.array(
            [each for each in itertools.product(range(degree + 1), repeat=dimension + 1) if sum(each) == degree]
        )
        factors = [math.factorial(degree) / math.prod(map(math.factorial, index)) for index in indices]
        terms = stored_weights[:, None] * factors * np.prod(stored_points[:, None] ** indices, axis=2)
        rates = indices / stored_points[:, None]
        slopes = np.concatenate([terms, *(terms * (rates[..., i] - rates[..., 0]) for i in range(1, dimension + 1))])
        inverse = np.linalg.pinv(slopes.T, rcond=1e-10)

        points, weights = in_units(stored_points), in_units(stored_weights)
        for _ in range(4):
            points[:, 0] = UNIT - points[:, 1:].sum(axis=1)
            if np.abs(errors := defects(points, weights, indices.tolist())).sum() <= kernels.RULE_DEFECT:
                break
            relative, *moves = (inverse @ errors).reshape(dimension + 1, -1)
            weights, points[:, 1:] = (
                weights - in_units(relative * stored_weights),
                points[:, 1:] - in_units(np.array(moves).T),
            )
        assert np.abs(errors).sum() <= kernels.RULE_DEFECT and points.min() > 0
        assert max(abs(points - in_units(stored_points)).sum(axis=1)) <= kernels.POINT_ERRORS[dimension] * UNIT
        assert max(abs(weights - in_units(stored_weights)) / weights) <= kernels.WEIGHT_ERRORS[dimension]


@pytest.mark.parametrize("degree", range(2, 7))
def test_the_lebesgue_constants_hold(degree):
    """On a piece, Σ|L_i| is at most its largest Bernstein coefficient. Other simplices are faces of this one."""
    functions, limit = bernstein.from_nodal(3, degree), kernels.LEBESGUE_CONSTANTS[degree]
    # By symmetry, one simplex of the barycentric subdivision serves.
    open_pieces, seen = [np.tril(np.ones((4, 4))) / np.arange(1, 5)[:, None]], 0
    while open_pieces:
        corners = open_pieces.pop()
        values = bernstein.lagrange(degree, bernstein.nodes(3, degree) @ corners)
        seen = max(seen, np.abs(values).sum(axis=1).max())
        assert seen < limit
        if np.abs(values.T @ functions).sum(axis=0).max() > limit * (1 - 1e-9):
            i, j = max(itertools.combinations(range(4), 2), key=lambda edge: math.dist(*corners[list(edge)]))
            open_pieces += [
                np.where(np.arange(4)[:, None] == end, (corners[i] + corners[j]) / 2, corners) for end in (i, j)
            ]
    assert seen > 0.85 * limit
