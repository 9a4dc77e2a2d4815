import itertools
import math
from math import pi

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.integrate import quad
from scipy.stats import qmc

from hpcocp import InputError, Interval
from hpcocp.expressions import bernstein
from hpcocp.expressions.parser import parse
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.integrator import SMALL, UNKNOWN_SINGULARITY, Purpose, integrate, relative
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices


def unit_cube(comm, cells, dimension):
    mesh = Shape("rectangle" if dimension == 2 else "box", [cells] * dimension, [1] * dimension).mesh(comm)
    return Simplices.of(mesh, Watch(comm))


def enclose(text, comm, cells=3, dimension=2, accuracy=1e-8, degree=2, **options):
    simplices = unit_cube(comm, cells, dimension)
    (found,) = integrate(simplices, [parse(text, dimension)], relative(accuracy), degree, **options)
    return Interval.of_sum(comm, found.values, found.allowance), found


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("degree", range(16, 19))
def test_the_solvers_highest_rules_are_exact_to_rounding(dimension, degree):
    points, weights = rule(dimension, degree)
    # The products of barycentric coordinates of this degree span all polynomials up to it.
    powers = [index for index in itertools.product(range(degree + 1), repeat=dimension + 1) if sum(index) == degree]
    factorials = [math.prod(map(math.factorial, index)) * math.factorial(dimension) for index in powers]
    means = weights @ np.prod(points[:, None] ** np.array(powers), axis=2)
    assert weights.min() > 0
    np.testing.assert_allclose(means, np.array(factorials, float) / math.factorial(degree + dimension), rtol=2e-14)


@pytest.mark.parametrize("cells", [1, 7])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("(x - 0.4)^2 + (y - 0.5)^2 < 0.09", 0.09 * pi),
        ("max(0, 1e-4 - (x - 0.4)^2 - (y - 0.53)^2)", pi * 1e-8 / 2),
        ("exp(-1e8*((x - 0.31)^2 + (y - 0.77)^2))", pi * 1e-8),
        ("sin(56*pi*x)^2", 0.5),
        ("abs(abs(x - 0.3) - 0.1)", 0.21),
        ("x + y > 0.7 and x - y > 0.1", 0.315),
        ("x + y > 1.9999", 0.5e-8),
        ("1/sqrt(x^2 + y^2)", 2 * math.asinh(1)),
        ("atan2(y, x)", pi / 4),
        ("exp(60*x) < 2", math.log(2) / 60),
        ("(" * 20 + "(1 - ((x - 0.31)^2 + (y - 0.43)^2)/2)" + ")^2" * 20, 2 * pi / (2**20 + 1)),
        ("abs(sin(2*pi*x)*sin(2*pi*y))", 4 / pi**2),
    ],
)
def test_hard_integrands_in_the_plane(comm, text, exact, cells):
    interval, _ = enclose(text, comm, cells)
    assert exact in interval
    assert interval.width < max(1e-6 * exact, 1e-13)  # rounding in a jump's position costs its height


@pytest.mark.parametrize("dimension", [2, 3])
@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_cells_that_share_a_survey_lose_no_speck_between_their_nodes(dimension, seed):
    """The switch is written out, so that its range decides nothing, and its factor keeps it from being quadratic."""
    random = np.random.default_rng(seed)
    centre, radius = random.uniform(0.1, 0.9, dimension).tolist(), 10 ** random.uniform(-3.5, -1.5)
    square = " + ".join(f"{axis}*{axis} - {2 * c}*{axis} + {c}^2" for axis, c in zip("xyz", centre, strict=False))
    switch = f"({radius}^2 - ({square})) * exp({random.uniform(-12, 12)}*x)"
    ball = pi * radius**2 if dimension == 2 else 4 / 3 * pi * radius**3
    for sign, exact in ((">", ball), ("<", 1 - ball)):
        cells, accuracy = 33 if dimension == 2 else 7, 0.02 * ball / exact
        interval, found = enclose(f"{switch} {sign} 0", MPI.COMM_SELF, cells, dimension, accuracy)
        assert len(found.values) > SMALL
        assert exact in interval
        assert interval.width < ball


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("(x - 0.4)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.09", 0.036 * pi),
        ("0.11 < x < 0.53 and 0.2 < y < 0.93 and z < 0.7", 0.42 * 0.73 * 0.7),
        ("abs(sin(2*pi*x)*sin(pi*y)*sin(pi*z))", 8 / pi**3),
    ],
)
def test_hard_integrands_in_space(comm, text, exact):
    interval, _ = enclose(text, comm, 2, 3, 2e-5)
    assert exact in interval
    assert interval.width < 1e-4 * exact


@given(
    st.floats(0.3, 0.7),
    st.floats(0.3, 0.7),
    st.floats(-4, -0.6),
    st.floats(-9, -1),
    st.integers(1, 40),
    st.integers(1, 4),
)
def test_the_allowance_covers_the_error_at_any_accuracy(x, y, log_radius, log_accuracy, cells, degree):
    r, distance = 10**log_radius, f"((x - {x})^2 + (y - {y})^2)"
    for text, exact in (
        (f"x*({distance} < {r}^2)", x * pi * r**2),
        (f"max({r}^2 - {distance}, 0)^2", pi * r**6 / 3),
        (f"exp(-{distance}/{r / 8}^2)", pi * (r / 8) ** 2),
    ):
        assert exact in enclose(text, MPI.COMM_SELF, cells, 2, 10**log_accuracy, degree)[0]


@pytest.mark.parametrize(
    ("text", "dimension", "exact"),
    [
        pytest.param("x^-0.5", 2, 2, marks=pytest.mark.slow),
        ("(x - 0.499)^5 > 0", 2, 0.501),
        pytest.param(
            "exp(-1e6*((x - 0.31)^2 + (y - 0.77)^2 + (z - 0.4)^2))", 3, pi**1.5 * 1e-9, marks=pytest.mark.slow
        ),
    ],
)
def test_an_accuracy_out_of_reach_is_reported_and_covered(comm, text, dimension, exact):
    interval, found = enclose(text, comm, 2, dimension, 1e-10)
    assert 0.5 * exact < interval.lower < exact < interval.upper
    assert not found.converged


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/x", "converge"),
        ("1/((x - 0.3)^2 + (y - 0.4)^2)", "converge"),
        ("log(x - 0.3)", "undefined"),
        ("sin(sqrt((x - 0.31)^2 + (y - 0.27)^2 - 1e-8))", "undefined"),
    ],
)
@pytest.mark.ranks
def test_integrals_that_do_not_exist_are_refused(comm, text, cause):
    with pytest.raises(InputError, match=cause):
        enclose(text, comm, purpose=Purpose.SEARCH)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("text", "sides"), [("y < 1", -1), ("x > 0", -1), ("x != 0", -1), ("y >= 1", 1), ("x <= 0", 1), ("2*y == 2", 1)]
)
def test_a_condition_that_switches_exactly_on_a_wall(comm, dimension, text, sides):
    """It holds on that wall alone, or on all the others, whichever facets are surveyed together."""
    mesh = Shape("rectangle" if dimension == 2 else "box", [5] * dimension, [1] * dimension).mesh(comm)
    facets = Simplices.of(mesh, Watch(comm), mesh.boundaries.labels >= 0)
    many = facets.subset(np.tile(np.arange(len(facets)), 120 if dimension == 2 else 1))  # for the cheap rules
    (found,) = integrate(many, [parse(text, dimension)], relative(0.1), 1)
    share = Interval.of_sum(comm, found.values, found.allowance)
    assert sides % (2 * dimension) * many.global_count / facets.global_count in share
    assert share.width < 1e-9


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("where(x > 0.55, 1 + y, 0) > 0", 0.45),
        ("(x > 0.55) == 1", 0.45),
        ("sign(where(x > 0.55, 1 + y, 0))", 0.45),
        ("sign(x - 0.55) != 1", 0.55),
        ("(x > 0.55) + (y > 0.55) >= 1", 1 - 0.55**2),
        ("(x < 0.3) != (y < 0.3)", 0.42),
        ("clip(x, 0.2, 0.7) >= 0.7", 0.3),
    ],
)
def test_a_comparison_with_a_value_that_a_whole_branch_takes(comm, text, exact):
    interval, _ = enclose(text, comm)
    assert exact in interval
    assert interval.width < 1e-9


@pytest.mark.parametrize(("width", "accuracy"), [(1e-4, 1e-2), (1e-7, 1e-2), (1e-9, 2)])
@pytest.mark.slow
def test_a_thin_strip_along_a_curve_that_is_no_polynomial(width, accuracy):
    """Planes follow this circle to about 1e-9 before the budget is spent."""
    distance, comm = "abs(sqrt((x - 0.5)^2 + (y - 0.5)^2) - 0.3)", MPI.COMM_SELF
    strip, _ = enclose(f"{distance} < {width}", comm, 8, accuracy=1e-3)
    assert 1.2 * pi * width in strip
    assert strip.width < accuracy * width
    assert 0.6 * pi * width**2 in enclose(f"max(0, {width} - {distance})", comm, 8, accuracy=1e-3, effort=0.05)[0]


@pytest.mark.parametrize(
    ("text", "dimension", "exact", "width"),
    [
        ("(x^2 + y^2)^-0.5", 2, 2 * math.asinh(1), 1e-5),
        ("x^2/(x^2 + y^2)^1.5", 2, math.asinh(1), 1e-5),
        (
            "log((x - 0.3)^2 + (y - 0.4)^2)*((x - 0.3)^2 + (y - 0.4)^2 < 0.04)",
            2,
            0.04 * pi * (math.log(0.04) - 1),
            1e-5,
        ),
        ("max(((x - 0.3)^2 + (y - 0.4)^2)^-0.9 - 0.04^-0.9, 0)", 2, 9 * pi * 0.04**0.1, 2),
        ("max(1/((x - 0.5)^2 + (y - 0.4)^2 + (z - 0.6)^2) - 1/0.09, 0)", 3, 0.8 * pi, 0.05),
        ("log(x)", 2, -1, 0.02),
        ("abs(x + y - 1)^-0.25", 2, 2 / 0.75 / 1.75, 0.2),
        ("sin(pi*x)/x", 2, 1.851937051982466, 0.01),
        ("where(x^2 + y^2 < 0.5, (0.5 - x^2 - y^2)^-0.25, 0)", 2, pi / 3 * 0.5**0.75, 0.5),
    ],
)
def test_singularities_that_are_powers_of_a_distance_are_proved(text, dimension, exact, width):
    simplices = unit_cube(MPI.COMM_SELF, 2, dimension)
    (found,) = integrate(simplices, [parse(text, dimension)], relative(1e-6), 2, effort=0.05 if dimension == 2 else 0.5)
    interval = Interval.of_sum(MPI.COMM_SELF, found.values, found.allowance)
    assert exact in interval
    assert interval.width < width
    assert simplices.watch.assumptions == []


@pytest.mark.ranks
def test_any_other_singularity_is_estimated_and_named(comm):
    simplices = unit_cube(comm, 2, 2)
    (found,) = integrate(simplices, [parse("(x^2 + y^4)^-0.25 * y", 2)], relative(1e-3), 2, effort=0.05)
    assert quad(lambda y: y * quad(lambda x: (x**2 + y**4) ** -0.25, 0, 1)[0], 0, 1)[0] in Interval.of_sum(
        comm, found.values, found.allowance
    )
    assert simplices.watch.assumptions == [UNKNOWN_SINGULARITY]


@pytest.mark.parametrize(
    ("text", "exact"), [("exp(-1e6*x)", 1e-6), ("y*x^-0.25", 2 / 3), ("tanh(1e7*(y - 0.5))^2", 1 - 2e-7)]
)
def test_layers_along_the_mesh_are_resolved(text, exact):
    interval, _ = enclose(text, MPI.COMM_SELF, 2, accuracy=1e-6)
    assert exact in interval
    assert interval.width < 1e-5 * exact


@settings(max_examples=60)
@given(st.floats(0.05, 0.95), st.floats(-2.5, -0.4), st.integers(1, 7), st.floats(-7, -2))
def test_a_curved_jump_whose_switch_has_a_condition_of_its_own(end, log_bend, cells, log_accuracy):
    """Such a cut acts on a part of its piece, where its errors do not cancel."""
    bend = 10**log_bend
    for text, exact in (
        (f"y < where(x < {end}, 0.4 + {bend}*x^2, -1)", 0.4 * end + bend * end**3 / 3),
        (f"y < 0.4 + {bend}*max(x - {end}, 0)^2", 0.4 + bend * (1 - end) ** 3 / 3),
        (f"y < 0.4 + {bend}*max(x^2, {end}^2)", 0.4 + bend * (1 + 2 * end**3) / 3),
    ):
        assert exact in enclose(text, MPI.COMM_SELF, cells, accuracy=10**log_accuracy)[0]


@given(st.floats(0.05, 0.95), st.floats(-1, 1), st.integers(1, 3), st.floats(-8, 0))
def test_the_allowance_covers_all_moments_together(place, bend, degree, log_accuracy):
    """Below a parabola the moments are integrals of polynomials, which Gauss rules find exactly."""
    bend *= 0.2 * place
    triangle = Simplices(np.array([[[0.0, 0], [1, 0], [0, 1]]]), watch=Watch(MPI.COMM_SELF), cells=slice(None))
    integrand = parse(f"where(y < ({place} + {bend}*x)*(1 - x), 3 + x, 0)", 2)
    (found,) = integrate(triangle, [integrand], relative(10**log_accuracy), 1, moments=degree, effort=0.01)
    points, weights = rule(1, 15)
    x, share = np.meshgrid(points[:, 1], points[:, 1])
    height = (place + bend * x) * (1 - x)
    basis = bernstein.tabulate(degree, np.stack([1 - x - share * height, x, share * height], axis=2))
    exact = np.einsum("i,j,ij,ijb->b", weights, weights, (3 + x) * height, basis)
    assert np.abs(found.moments[0] - exact).sum() <= found.allowance[0]


# Few distinct numbers, so that switches coincide with each other, with walls and with branches.
levels = st.sampled_from(["0", "1", "0.5", "0.55"])
relations = st.sampled_from(["<", ">", "<=", ">=", "==", "!="])
piecewise = st.recursive(
    st.sampled_from(["x", "y", "x - 0.55", "y - 0.5", "(x - 0.5)^2 + (y - 0.4)^2 - 0.1"]).map("({})".format),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, relations, levels),
        st.builds("where({} {} {}, {}, {})".format, inner, relations, levels, inner, levels),
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, levels),
        st.builds("{}({})".format, st.sampled_from(["abs", "sign"]), inner),
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(max_examples=300)
@given(piecewise, relations, levels, st.integers(1, 4))
def test_nested_conditions_agree_with_dense_sampling(value, relation, level, cells):
    condition = parse(f"{value} {relation} {level}", 2)
    square = Simplices.of(Shape("rectangle", [cells] * 2, [1, 1]).mesh(MPI.COMM_SELF), Watch(MPI.COMM_SELF))
    points = np.diff(np.sort(qmc.Sobol(2, seed=1).random(2**13), axis=1), prepend=0, append=1)
    sampled = square.measures @ square.sample([condition], points)[0].mean(axis=1)
    (found,) = integrate(square, [condition], relative(1e-4), 2, effort=0.02)
    assert abs(found.values.sum() - sampled) < found.allowance.sum() + 3e-3  # the sampling's own error
