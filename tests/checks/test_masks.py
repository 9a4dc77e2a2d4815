"""Data written with masks: their signs are proved, near misses are refuted, and rewriting them keeps their values."""

from functools import cache

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.checks.case_splitting import split_into_cases
from hpcocp.checks.comparison import at_most
from hpcocp.expressions.branches import by_branches
from hpcocp.expressions.expression import ZERO
from hpcocp.expressions.parser import parse
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Formula

SHORT = {"r2": "(x - 0.5)^2 + (y - 0.5)^2", "r": "sqrt(r2)", "t": "(x - a)/(b - a)"}
OFF_THE_LINES, ON_THE_LINES = {"a": 0.37, "b": 0.81}, {"a": 0.4, "b": 0.6}


def problem_of(comm=MPI.COMM_SELF, **keys):
    case = {
        "mesh": {"shape": "rectangle", "cells": 5},
        "define": OFF_THE_LINES | SHORT,
        "cost": {"tracking": "l2", "target": "sin(pi*x)*sin(pi*y)", "alpha": 1e-2},
        "solver": {"tolerance": 0.5},
    }
    for key, value in keys.items():
        section, name = key.split("__")
        case.setdefault(section, {})[name] = value
    return hpcocp.build_problem(case, comm=comm)


@cache
def square():
    problem = problem_of()
    return problem.state.geometry(problem.mesh, Watch(MPI.COMM_SELF))


def read(text, switches=OFF_THE_LINES):
    names = {}
    for name, value in (switches | SHORT).items():
        names[name] = parse(str(value), 2, names)
    return parse(text, 2, names)


@pytest.mark.parametrize("switches", [OFF_THE_LINES, ON_THE_LINES])
@pytest.mark.parametrize(
    "text",
    [
        "(x - a)*(x > a)",
        "(x/a - 1)*(x >= a)*y",
        "(x > a)*(x < b)*3*(x - a)*(b - x)",
        "(x - a)*(b - x)*(abs(x - (a + b)/2) < (b - a)/2)",
        "(1 - (x > a))*(a - x)",
        "1 - (x < a) - (x > a)",
        "(x < a) + (x > a) - 1",
        "1 - (t*(a < x < b) + (x >= b))",
        "(3*t^2 - 2*t^3)*(0 < t < 1) + (t >= 1)",
        "(t - t^2)*(0 < t < 1)",
        "(1 - abs(x - a)/0.2)^3*(abs(x - a) < 0.2)*y",
        "(x - a)*(x > a) - 2*(x - (a + b)/2)*(x > (a + b)/2) + (x - b)*(x > b)",
        "(a^2 - r2)*(r2 < a^2)",
        "(a^2 - (x - 0.5)^2 - (y - 0.5)^2)*(r < a)",
        "(1 - ((x - 0.5)/a)^2 - ((y - 0.5)/0.2)^2)*((x - 0.5)^2/a^2 + (y - 0.5)^2/0.04 < 1)",
        "cos(pi*r/(2*a))*(r < a)",
        "sin(pi*t)*(x > a)*(x < b)*y",
        "(y - 0.3*x)*(x < y/0.3)",
        "a - x + (x - a)*(x > a)",
        "where(x > a and y < b, (x^2 - a^2)*(b - y), 0)",
        "where(x < a or x > b, 0, (x - a)*(b - x))",
    ],
)
def test_a_sign_is_proved_in_cells_and_on_walls(text, switches):
    for simplices in (square().cells, square().dirichlet):
        assert at_most(square(), simplices, ZERO, read(text, switches)).proved


def test_a_sum_of_more_masks_than_cases_is_proved_term_by_term():
    discs = [f"((x - {i / 13})^2 + (y - {i * 5 % 13 / 13})^2)" for i in range(13)]
    text = " + ".join(f"(0.01 - {disc})*({disc} < 0.01)" for disc in discs)
    assert at_most(square(), square().cells, ZERO, read(text)).proved


@pytest.mark.parametrize(
    ("text", "excess"),
    [
        ("(x - a)*(x < a)", 0.37),
        ("(x - a)*(x > a - 1e-6)", 1e-6),
        ("(x - a - 1e-9)*(x > a)", 1e-9),
        ("(x < a) + (x > a + 1e-9) - 1", 1),
        ("(x - a)*(b - x)*(abs(x - 0.59) < 0.2201)", 0.44e-4),
        ("(a^2 - (x - 0.5)^2 - y^2)*(sqrt((x - 0.5)^2 + y^2) < 1.0001*a)", 2e-4 * 0.37**2),
        ("(max(x, a) < a) + (max(x, a) > a) - 1", 1),
        ("(x < 1) + (x > 1) - 1", 1),  # on the right wall
    ],
)
def test_a_near_miss_is_refuted(text, excess):
    found = at_most(square(), square().dirichlet, ZERO, read(text))
    assert found.refuted
    assert found.amount == pytest.approx(excess, rel=0.1)


def test_flat_switches_whose_expansions_agree_stay_apart():
    assert at_most(square(), square().cells, read("((r2^2)^2 < 1e-19)"), read("((r2^2)^2 < 1e-27)")).refuted


# Few distinct switches, so that they coincide. The last two vanish on whole cells.
switches = st.sampled_from(
    [
        "(x - a)",
        "(1 - x/a)",
        "(x - b)",
        "(x - y)",
        "(r - a)",
        "(a^2 - r2)",
        "(abs(x - a) - 0.2)",
        "max(x - a, 0)",
        "min(y - b, x - a, 0)",
    ]
)
masks = st.builds("({} {} 0)".format, switches, st.sampled_from(["<", ">", "<=", ">="]))
masked = st.recursive(
    masks | switches | st.builds("{}*{}".format, switches, masks),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("where({}, {}, {})".format, masks, inner, inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=100)
@given(masked)
def test_rewriting_keeps_the_values(text):
    points = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    written, rewritten = square().cells.sample([read(text), split_into_cases(square().cells, read(text))], points)
    assert np.allclose(written, rewritten, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("key", "masks", "plain"),
    [
        ("cost__alpha", "1e-3*(x < a) + 1e-2*(x >= a)", "where(x < a, 1e-3, 1e-2)"),
        ("cost__alpha", "1e-3*(r < 0.3) + 1e-2*(r2 > 0.09)", "where(r < 0.3, 1e-3, 1e-2)"),
        (
            "state__conductivity",
            "(x < 0.6) + 5*(x > 0.6)*(x < 0.8) + 2*(x > 0.8)",
            "where(x < 0.6, 1, 2 + 3*(x < 0.8))",
        ),
    ],
)
def test_a_sum_of_masks_has_the_cost_of_its_plain_form(key, masks, plain):
    first, second = (hpcocp.solve(problem_of(**{key: text})) for text in (masks, plain))
    assert first.summary["proved"]
    assert first.optimal_cost.lower == pytest.approx(second.optimal_cost.lower, rel=1e-4)
    assert first.optimal_cost.upper == pytest.approx(second.optimal_cost.upper, rel=1e-4)


def test_every_datum_with_a_sign_may_have_masks(comm):
    ramp, layers = "(x - a)*(x > a)", "2*(x < a) + 3*(x > a)"
    problem = problem_of(
        comm,
        state__conductivity=f"1e-9 + {ramp}",
        state__reaction=ramp,
        state__robin={"coefficient": ramp},
        control__lower=f"-{ramp}",
        control__upper="(a^2 - r2)*(r2 < a^2)",
        cost__alpha=layers,
        cost__sparsity=ramp,
        cost__weight=layers,
    )
    assert problem.assumptions == ()
    assert problem.control.smallest_alpha == pytest.approx(2)
    assert problem.cost[0].weight.minimum == pytest.approx(2)
    assert problem.state.operator.conductivity.floor == pytest.approx(1e-9, rel=0.05)
    assert problem.control.alpha.digest()[0] == [Formula(read(layers)).digest()]


@pytest.mark.parametrize("key", ["cost__alpha", "state__conductivity"])
@pytest.mark.parametrize("text", ["(x < a) + 2*(x > a + 1e-9)", "(max(x, a) < a) + 2*(max(x, a) > a)"])
def test_masks_that_leave_a_gap_are_not_positive(key, text):
    assert "positive" in refusal(problem_of, **{key: text})


def test_a_wall_that_lies_between_two_masks_has_no_alpha():
    on_walls = {"state__dirichlet": {"left": 0}, "control__on": ["top", "right"]}
    assert problem_of(cost__alpha="(x < a) + 2*(x > a)", **on_walls).control.smallest_alpha == pytest.approx(1)
    assert "positive" in refusal(problem_of, cost__alpha="(x < 1) + 2*(x > 1)", **on_walls)


def test_a_switch_with_an_inner_condition_may_vanish_on_part_of_a_wall():
    """For y > 0.9 both masks are 0 on the wall x = 0."""
    masks = "(x > where(y < 0.9, 0.2, 0)) + (x < where(y < 0.9, 0.2, 0))"
    wall = {"mesh__cells": 2, "control__on": "left", "state__dirichlet": {"right": 0}, "cost__target": 1}
    masked, plain = (
        hpcocp.solve(problem_of(cost__alpha=alpha, solver__tolerance=0.05, **wall)).optimal_cost
        for alpha in (f"{masks} + 0.01*(y > 0.8)", "where(y < 0.8, 1, where(y < 0.9, 1.01, 0.01))")
    )
    assert masked.intersection(plain)
    robin = {"left": {"coefficient": f"{masks} - 0.5"}}
    assert "must not be negative" in refusal(problem_of, state__robin=robin, **wall)


@pytest.mark.parametrize("switch", ["sqrt(x - 0.5) - 0.3", "log(x - 0.5) + 2"])
def test_a_mask_stays_within_the_branch_that_defines_it(switch):
    cells, written = square().cells, read(f"where(x > 0.5, ({switch} < 0) + 2*({switch} >= 0), 3)")
    forms = [written, split_into_cases(cells, written), by_branches(written)]
    before, *after = cells.sample(forms, np.array([[0.21, 0.33, 0.46]]))
    assert set(before.ravel()) == {1, 2, 3}
    assert np.array_equal([before, before], after)
