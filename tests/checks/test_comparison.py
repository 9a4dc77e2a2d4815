"""Controls and limits that keep their order, that break it, and of which neither can be shown."""

import pytest
from dolfinx import fem, mesh
from helpers import load, refusal
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.checks.comparison import SLIGHT_DOUBT, at_most
from hpcocp.expressions.parser import parse
from hpcocp.parallel.watch import Watch


def compare(comm, value, limit, shape="rectangle"):
    problem = load("lshape", comm, mesh__shape=shape, mesh__cells=2)
    geometry = problem.state.geometry(problem.mesh, Watch(comm))
    return at_most(geometry, geometry.cells, *(parse(text, geometry.dimension) for text in (value, limit)))


@pytest.mark.parametrize("shape", ["rectangle", "box"])
@pytest.mark.parametrize(
    ("value", "limit"),
    [
        ("3*sin(5*x)*sin(7*y)", "3"),
        ("0.1 + 0.2", "0.3"),
        ("clip(9*sin(5*x)*y, -1 - x, 1 + y^2)", "1 + y^2"),
        ("where(9*x*y > 3, 3, where(9*x*y < 1, 1, 9*x*y))", "3"),
        ("where(9*x*y >= 3, 3, 9*x*y)", "3"),
        ("2*(x + y > 0.7)", "3*(x + y > 0.7)"),
        ("2*(x + 1)", "2 + x + x"),
        ("x", "x + x^2"),
        ("0.999*(1 + sin(8*x)*sin(8*y))", "1 + sin(8*x)*sin(8*y)"),
        ("-abs(x - y)", "abs(x - y)"),
        ("where(x < 0.3, 0, 1)", "where(x > 0.3, 1.5, 0.5)"),
        ("0", "x*(1 - x)*sin(pi*y)*cos(pi*x/2)"),
    ],
)
def test_an_order_is_proved(comm, value, limit, shape):
    assert compare(comm, value, limit, shape).proved


@pytest.mark.parametrize("shape", ["rectangle", pytest.param("box", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("value", "excess"),
    [
        ("1e6*(sin(3000*x)*sin(3000*y) > 1 - 1e-7)", 1e6 - 1),
        ("1 + 1e-6 - (x - 0.31)^2", 1e-6),
        ("3*exp(-1e10*((x - 0.31)^2 + (y - 0.77)^2))", 2),
        ("2*(abs(x - 0.3) < 1e-3)", 1),
    ],
)
def test_an_excess_is_found_with_its_size(comm, value, excess, shape):
    found = compare(comm, value, "1", shape)
    assert found.refuted
    assert found.amount == pytest.approx(excess, rel=0.1)


@pytest.mark.parametrize("limit", ["where(x < 0.03, -1, 1e20)", "exp(200*x) - 5", "1e20*(x - 0.3)^2 - 1"])
def test_a_huge_limit_nearby_does_not_pass_an_excess_off_as_rounding(comm, limit):
    assert compare(comm, "0", limit).refuted


def test_the_place_where_two_conditions_switch_refutes_nothing(comm):
    assert not compare(comm, "exp(x) >= exp(0.3)", "0.5 + (x > 0.3)", "box").refuted


@pytest.mark.slow
def test_a_singular_point_leaves_a_slight_doubt(comm):
    found = compare(comm, "x/sqrt(x^2 + y^2)", "1")
    assert not found.refuted
    assert found.amount < SLIGHT_DOUBT


@pytest.mark.ranks
def test_a_touch_along_a_line_leaves_a_slight_doubt(comm):
    touching = compare(comm, "x*(0.6 - x)", "0.09")
    assert not touching.proved and not touching.refuted
    assert touching.amount < 1e-6 * SLIGHT_DOUBT


@given(st.floats(0.05, 0.95), st.floats(0.05, 0.95), st.floats(-7, -1), st.floats(-9, 3))
def test_no_island_above_the_limit_is_proved_absent(x, y, log_radius, log_height):
    island = f"(x - {x})^2 + (y - {y})^2 < {100**log_radius}"
    assert compare(
        MPI.COMM_SELF, f"min(4*x*y, 1) + where({island}, 1 + {10**log_height} - min(4*x*y, 1), 0)", "1"
    ).refuted


def square(comm, **control):
    case = {"mesh": {"shape": "rectangle", "cells": 4}, "control": control, "cost": {"target": 0, "alpha": 1}}
    return hpcocp.build_problem(case, comm=comm)


# Nowhere positive, but intervals cannot see that.
HIDDEN_ZERO = "(sin(1e5*x*y)^2 + cos(1e5*x*y)^2 > 1.001)"


@pytest.mark.slow
def test_a_large_doubt_is_refused_and_a_slight_one_is_named(comm):
    problem = square(comm, upper=0.09)
    assert "cannot be shown to be admissible" in refusal(hpcocp.certify, problem, HIDDEN_ZERO)
    assert "cannot be shown to stay below" in refusal(square, comm, lower=HIDDEN_ZERO, upper=0.09)
    assert "nowhere above control.upper" in hpcocp.certify(problem, "x*(0.6 - x)").summary["assumptions"][-1]
    assert hpcocp.certify(problem, "min(x*(0.6 - x), 0.09)").summary["proved"]
    (assumption,) = square(comm, lower="x*(0.6 - x)", upper=0.09).assumptions
    assert "control.lower nowhere exceeds" in assumption


@pytest.mark.ranks
def test_a_field_that_rests_on_a_sloping_limit_is_proved(comm):
    function = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + 0.3 * x[0] - x[1] * (x[0] > 0.6))
    assert hpcocp.certify(square(comm, upper="1 + 0.3*x"), function).summary["proved"]


def test_a_callable_is_never_proved(comm):
    assumptions = hpcocp.certify(square(comm, upper=2), lambda x: x[0]).summary["assumptions"]
    assert "Python function" in assumptions[0]


def test_a_named_set_that_cannot_be_seen_to_follow_the_mesh_is_refused(comm):
    assert "may cut" in refusal(load, "lshape", comm, mesh__cells=2, regions__part=f"x < 0 or {HIDDEN_ZERO}")
