"""The search for a root on a line, and the search for multipliers."""

import math

import numpy as np
import pytest
from helpers import assembly_of, load, solve, system_of

import hpcocp
from hpcocp.expressions.parser import parse
from hpcocp.solvers.optimisation.control_quadrature import SampledParabola
from hpcocp.solvers.optimisation.line_search import find_root


@pytest.mark.parametrize("root", [1e-7, 0.3, 1, 7, 1e9])
@pytest.mark.parametrize("shape", [lambda s: 1 - s, lambda s: 1 - s**4, lambda s: min(1, 100 * (1 - s))])
def test_a_root_is_found_near_and_far(shape, root):
    assert find_root(lambda t: shape(t / root), 1.0, 1e-3) == pytest.approx(root, rel=1e-3)


def test_a_function_without_a_root_leads_to_the_end_of_the_line():
    assert find_root(lambda t: 1 + 1 / (1 + t), 2.0, 0.1, longest=30.0) == 30
    assert find_root(lambda t: 1 + 1 / (1 + t), 2.0, 0.1) == math.inf


@pytest.mark.parametrize("alpha", [1, 1e-12])
def test_the_multiplier_of_a_ball_takes_few_evaluations(comm, monkeypatch, alpha):
    """On the unit square, v = 3/(α + μ) has the norm R at μ = 3/R − α."""
    with assembly_of(load("ball", comm, control__radius=0.5, mesh__cells=2)) as assembly:
        points, calls = system_of(assembly).points, []
        usages = points.usages
        monkeypatch.setattr(points, "usages", lambda control: calls.append(1) or usages(control))
        parabola = SampledParabola(np.full((len(points.simplices), len(points.weights)), 3.0), alpha)
        assert points.projected(parabola, points.limits)[2] == pytest.approx([6 - alpha], rel=1e-12)
    assert len(calls) <= 6


@pytest.mark.parametrize("size", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("ripple", [1, 1e-2, 1e-4, 1e-6])
def test_a_ball_and_a_budget_are_kept_where_their_normals_are_nearly_parallel(comm, size, ripple):
    """A control far outside the ball ends on its sphere, with a mean at the budget's end."""
    limits = {"control__radius": 0.5, "control__budgets": {"p": {"lower": 0.09, "upper": 0.1}}}
    with assembly_of(load("ball", comm, **limits, mesh__cells=2)) as assembly:
        points = system_of(assembly).points
        numerator = size * (1 + ripple * points.sample(parse("cos(pi*x)", 2)))
        control, _, _ = points.projected(SampledParabola(numerator, 1e-7), points.limits)
        assert [points.integral(control), points.integral(control, control)] == pytest.approx([0.1, 0.25], rel=1e-3)


@pytest.mark.parametrize(("end", "tiny"), [("upper", -1e-300), ("lower", 1e-300)])
def test_a_tiny_budget_is_like_one_of_zero(comm, end, tiny):
    """The L¹ term holds the first control at zero, which misses the tiny limit."""
    zero, near = (
        solve("sparse", comm, mesh__cells=4, control__budgets={"p": {end: x}}).optimal_cost for x in (0, tiny)
    )
    assert [near.lower, near.upper] == pytest.approx([zero.lower, zero.upper], abs=0.05 * zero.width)


def test_a_budget_that_is_narrower_than_rounding_is_named(comm):
    with pytest.raises(hpcocp.SolverError, match=r"control\.budgets\.p.*too close for rounding"):
        solve("paper", comm, mesh__cells=4, control__budgets={"p": {"lower": -1e-300, "upper": 1e-300}})
