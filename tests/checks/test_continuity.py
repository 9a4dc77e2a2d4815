"""Energy targets and Dirichlet data that jump, that are continuous, and of which neither can be shown."""

from math import pi, tanh

import numpy as np
import pytest
from dolfinx import mesh
from helpers import refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.checks.check_result import PROVED
from hpcocp.expressions import tape
from hpcocp.expressions.parser import parse
from hpcocp.presentation.wording import verdict

PINNED = {"lower": 0, "upper": 0}


def problem_of(comm, target, dimension=2, origin=0.0, **sections):
    """On the unit square or cube at `origin`, with the coordinates X, Y and Z from its corner."""
    corners = [np.full(dimension, origin), np.full(dimension, origin + 1)]
    grid = mesh.create_rectangle(comm, corners, [4, 4]) if dimension == 2 else mesh.create_box(comm, corners, [2] * 3)
    define = {axis.upper(): f"{axis} - {origin}" for axis in "xyz"[:dimension]}
    define["r2"] = " + ".join(f"({axis} - 0.45)^2" for axis in define)
    define["bubble"] = "*".join(f"sin(pi*{axis})" for axis in "XYZ"[:dimension])
    case = {
        "define": define,
        "control": PINNED,
        "cost": {"tracking": "energy", "target": target, "alpha": 1},
    } | sections
    return hpcocp.build_problem(case, mesh=grid, comm=comm)


@pytest.mark.parametrize(("dimension", "origin"), [(2, 0), (2, 1000), pytest.param(3, 0, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "target",
    [
        "X > 0.5",
        "X > 0.37",
        "sin(4*pi*X)*sin(4*pi*Y) > 0",
        "(X > 0.5) + (2*X > 1) + (3*X > 1.5) > 1.5",
        "X > 0.3 and X^3 > 0.027 and exp(X) > exp(0.3)",
        "(X > 0.5) - (X^3 > 0.125) + (sqrt(X + 1) > sqrt(1.5))",
        "tanh(1e3*(X - 0.4)) > 0",
        "abs(X - 0.3) + 1e-6*(r2 < 1e-8)",
        "where(X < 0.3, X, 0.3 + 1e-6*Y)",
        "where(sqrt(r2) < 0.3, 0.31 - sqrt(r2), 0)",
        "max(0.01 - r2, 0) > 0",
        "(Y > 0.9)*sign(X - 0.5)*(Y - 0.9)",
    ],
)
def test_a_target_that_jumps_is_refused(comm, target, dimension, origin):
    assert "jumps near" in refusal(problem_of, comm, f"bubble*({target})", dimension, origin)


@pytest.mark.parametrize(("dimension", "origin"), [(2, 0), (2, 1000), pytest.param(3, 0, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "target",
    [
        "where(X < 0.3, X/0.3, (1 - X)/0.7)",
        "X*(X < 0.5) + (1 - X)*(X >= 0.5)",
        "where(X < 0.2, 5*X, where(X < 0.7, 1, exp(X - 0.7)))",
        "where(X + 2*Y > 1, sin(X + 2*Y - 1), 0)",
        "where(r2 < 0.09, (0.09 - r2)^2, 0)",
        "where(sqrt(r2) < 0.3, cos(pi*sqrt(r2)/0.6)^2, 0)",
        "where(sqrt(r2) < 0.3, 0.09 - r2, 0)",
        "0.37*(X^2 + Y^2 < 0.37) + (X^2 + Y^2)*(3*X^2 + 3*Y^2 > 1.11)",
        "where(abs(X - 0.5) < 0.2, (X - 0.3)*(0.7 - X), 0)",
        "where(0.2 < X < 0.8 and 0.1 < Y < 0.6, (X - 0.2)*(0.8 - X)*sin(2*pi*(Y - 0.1)), 0)",
        "where(abs(X - 0.5) > abs(Y - 0.5), abs(X - 0.5), abs(Y - 0.5))",
        "where(sin(7*X) > 0, sin(7*X)^2, 0)",
        "where(X > 0.3, 1/X, 1/0.3)",
        "sign(X - 0.5)*(X - 0.5)",
        "atan2(3*Y - 1.4, X + 0.5)",
        "where(X > 2, 5, X) + (Y >= 0)",
    ],
)
def test_a_continuous_target_is_proved_to_be(comm, target, dimension, origin):
    problem = problem_of(comm, f"bubble*({target})", dimension, origin)
    assert (problem.cost[0].name, problem.assumptions) == ("energy", ())


def test_a_target_of_unknown_continuity_has_its_gradient_tracked(comm):
    """The state is zero, so J* is the target's energy."""
    target = "where(exp(x) < 1.5, x, log(1.5))"
    result = hpcocp.solve(problem_of(comm, target, solver={"tolerance": 1e-3}))
    assert np.log(1.5) in result.optimal_cost
    assert "has no jump" in result.summary["assumptions"][0]


@pytest.mark.ranks
def test_a_jump_that_the_search_misses_is_not_proved_absent(comm):
    problem = problem_of(comm, "bubble*(1 + (x > 0.5)*exp(-1e9*(y - 0.4)^2))")
    assert problem.cost[0].name == "flux"
    assert "has no jump" in problem.assumptions[0]


def test_a_targets_value_on_a_wall_does_not_count(comm):
    """The state is x, with a flux of 1 through the right wall. The target is x² inside, so J* = ∫(1 − 2x)²."""
    state = {"dirichlet": {"left": 0}, "neumann": {"right": 1}}
    sections = {"boundaries": {"left": "x == 0", "right": "x == 1"}, "state": state}
    problem = problem_of(comm, "where(x < 1, x^2, 7)", **sections)
    assert problem.cost[0].name == "energy"
    assert 1 / 3 in hpcocp.solve(problem).optimal_cost
    assert problem_of(comm, "where(x > 0, x^2 + 1e-5, 0)", **sections).cost[0].name == "flux"


@pytest.mark.parametrize("origin", [0, 1e5])
@pytest.mark.parametrize("data", ["where(X < 0.01, sin(pi*Y), 0)", "where(X <= 0, sin(pi*Y), 0)", "sin(Y) + (X > 0.5)"])
@pytest.mark.ranks
def test_dirichlet_data_that_jump_at_their_wall_are_refused(comm, data, origin):
    assert "state.dirichlet" in refusal(problem_of, comm, 0, 2, origin, state={"dirichlet": {"all": data}})


@pytest.mark.parametrize(("switch", "assumed"), [("x < 0.1", False), ("exp(x) < exp(0.1)", True)])
def test_dirichlet_data_of_unknown_continuity_are_named_as_an_assumption(comm, switch, assumed):
    state = {"dirichlet": {"all": f"where({switch}, (1 - 10*x)*sin(pi*y), 0)"}}
    result = hpcocp.solve(problem_of(comm, 0, state=state, solver={"tolerance": 0.05}))
    assert pi / 2 / tanh(pi) in result.optimal_cost
    assert ("Dirichlet data is continuous" in verdict(result.summary)[-1]) == assumed
    assert result.summary["proved"] is not assumed


def test_a_finding_cannot_be_taken_for_a_yes_or_no():
    with pytest.raises(TypeError, match="three answers"):
        bool(PROVED)


# Few distinct switches, so that they coincide, and so that branches often do agree on them.
switches = st.sampled_from(["(x - 0.5)", "(1 - 2*x)", "(x - y)", "(x*x - 0.25)", "(y - 0.3)"])
piecewise = st.recursive(
    switches | st.sampled_from(["0", "1"]),
    lambda inner: st.one_of(
        st.builds("where({0} > 0, {1}, {1} + {0}*{2})".format, switches, inner, inner),
        st.builds("where({} {} 0, {}, {})".format, inner, st.sampled_from([">", "<", ">="]), inner, inner),
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("max({}, {})".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["abs", "sign", "sin"]), inner),
    ),
    max_leaves=5,
)


def largest_step(text):
    """Between neighbours on slanted lines across the square. A continuous function of these changes by little."""
    along = np.linspace(0.01, 0.99, 100_001) + 1e-6 * pi
    lines = [[[0, start], [1, end]] for start, end in ((0.11, 0.93), (0.97, 0.02), (0.45, 0.04), (0.62, 0.71))]
    bound = tape.bind([parse(text, 2)], np.array(lines, dtype=float), None)
    return np.abs(np.diff(tape.sample(bound, 1, np.arange(len(lines)), np.column_stack([1 - along, along])))).max()


@pytest.mark.slow
@settings(max_examples=150)
@given(piecewise)
def test_no_function_that_is_seen_to_jump_is_proved_continuous(text):
    try:
        proved = not problem_of(MPI.COMM_SELF, text).assumptions
    except hpcocp.InputError:
        proved = False
    assert not proved or largest_step(text) < 1e-3
