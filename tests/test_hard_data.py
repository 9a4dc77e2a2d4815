"""Whole solves whose optimal cost is known in another way."""

from math import pi, sinh, tanh

import pytest
from helpers import assert_encloses
from mpi4py import MPI
from sweep import try_seed

import hpcocp

PINNED = {"lower": 0, "upper": 0}

SEEDS = [*range(16, 56), 76, 804]
SLOW_SEEDS = {18, 27, 29, 32, 33, 39, 45, 50, 51, 53, 54}


def solve(comm, mesh=None, **sections):
    mesh = {"shape": "rectangle", "cells": 4} | (mesh or {})
    sections["cost"] = {"tracking": "energy"} | sections["cost"]
    return hpcocp.solve(hpcocp.build_problem({"mesh": mesh, **sections}, comm=comm))


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] if seed in SLOW_SEEDS else []) for seed in SEEDS]
)
def test_manufactured_problems(seed):
    row = try_seed(seed, MPI.COMM_SELF)
    assert row.get("misses") == 0, row


def test_newton_converges_where_a_weak_robin_wall_alone_holds_a_mean_that_the_cost_does_not_see():
    row = try_seed(1185, MPI.COMM_SELF)
    assert (row["tracking"], row["physics"], row["misses"], row["warnings"]) == ("flux", "robin floating", 0, [])


@pytest.mark.parametrize("seed", [76, 804])
def test_gmres_stays_orthogonal_with_a_tiny_alpha(seed):
    row = try_seed(seed, MPI.COMM_SELF, plain=True)
    assert row.get("misses") == 0, row


@pytest.mark.parametrize(
    ("source", "square_integral"),
    [
        ("3*((x - 0.4)^2 + (y - 0.5)^2 < 0.07)", 9 * 0.07 * pi),
        ("where(x + 2*y < 0.9, 2, 0)", 0.81),
        ("1e4*exp(-1e7*((x - 0.31)^2 + (y - 0.77)^2))", 5 * pi),
        pytest.param("sin(32*pi*x)*sin(32*pi*y)", 0.25, marks=pytest.mark.slow),
    ],
)
def test_data_that_sampling_misses(comm, source, square_integral):
    """The control must be −f, so the state is zero and J* = α‖f‖²."""
    result = solve(
        comm,
        define={"f": source},
        state={"source": "f"},
        control={"lower": "-f", "upper": "-f"},
        cost={"target": 0, "alpha": 0.5},
        solver={"tolerance": 1e-3, "max_dofs": 5000},
    )
    assert_encloses(result.summary, square_integral / 2)
    assert result.status == "done"


def test_an_oscillating_source_that_vanishes_at_all_nodes(comm):
    settings = {"degree": 2, "tolerance": 0.05}
    result = solve(
        comm, state={"source": "sin(8*pi*x)*sin(8*pi*y)"}, cost={"target": 0, "alpha": 1e-3}, solver=settings
    )
    assert_encloses(result.summary, 0.25 * 1e-3 / (1 + 1e-3 * 128 * pi**2))


def test_a_source_that_jumps(comm):
    """In one dimension y′ = a − x up to the jump at a, and zero beyond."""
    state = {"source": "x < 0.37", "dirichlet": {"left": 0}}
    result = solve(comm, state=state, control=PINNED, cost={"target": 0, "alpha": 1}, solver={"tolerance": 1e-6})
    assert_encloses(result.summary, 0.37**3 / 3)


def test_an_l2_target_that_jumps_on_a_part(comm):
    cost = {"tracking": "l2", "on": "seen", "target": "2*(x + y < 0.45)", "alpha": 1}
    result = solve(comm, regions={"seen": "x < 0.5"}, control=PINNED, cost=cost, solver={"tolerance": 1e-3})
    assert_encloses(result.summary, 2 * 0.45**2)


@pytest.mark.parametrize(
    ("target", "square"),
    [
        ("where(x > 0.3, sqrt(x - 0.3), 0)", 0.7**2 / 2),
        pytest.param(
            "where((x - 0.5)^2 + (y - 0.5)^2 < 0.1, sqrt(0.1 - (x - 0.5)^2 - (y - 0.5)^2), 0)",
            pi * 0.1**2 / 2,
            marks=pytest.mark.slow,
        ),
        ("1/(0.001 + abs(x - 0.3))", 2 / 0.001 - 1 / 0.301 - 1 / 0.701),
    ],
)
def test_roots_and_quotients_that_are_guarded(comm, target, square):
    result = solve(comm, control=PINNED, cost={"tracking": "l2", "target": target, "alpha": 1})
    assert_encloses(result.summary, square)
    assert result.optimal_cost.width < 0.01 * square


@pytest.mark.parametrize("size", [[1e-3, 1e-3], [1e2, 1e2], [200, 1]])
def test_si_units_and_extreme_sizes(comm, size):
    eigenvalue = 40 * pi**2 * (size[0] ** -2 + size[1] ** -2)
    state = {"source": f"1e6*sin(pi*x/{size[0]})*sin(pi*y/{size[1]})", "conductivity": 40, "dirichlet": {"all": 300}}
    cost = {"target": 300, "alpha": 1 / eigenvalue}
    result = solve(comm, {"size": size}, state=state, cost=cost, solver={"degree": 3, "tolerance": 1e-6})
    assert_encloses(result.summary, 1e12 * size[0] * size[1] / 8 / eigenvalue)
    assert result.status == "done"


def test_an_optimal_cost_of_zero(comm):
    wave = "sin(pi*x)*sin(pi*y)"
    result = solve(
        comm,
        state={"source": f"2*pi^2*{wave}"},
        cost={"target": wave, "alpha": 1},
        solver={"degree": 3, "absolute_tolerance": 1e-9},
    )
    assert result.status == "done"
    assert 0 == result.optimal_cost.lower <= result.optimal_cost.upper <= 1e-9


@pytest.mark.parametrize("degree", [1, 3])
def test_dirichlet_data_beyond_the_space_are_met_exactly(comm, degree):
    """At degree 1 the data vanish at every node. The state is sin(4πy) sinh(4π(1 − x))/sinh(4π)."""
    state = {"dirichlet": {"left": "sin(4*pi*y)", "right": 0, "bottom": 0, "top": 0}}
    result = solve(
        comm, state=state, control=PINNED, cost={"target": 0, "alpha": 1}, solver={"degree": degree, "tolerance": 0.02}
    )
    assert_encloses(result.summary, 2 * pi / tanh(4 * pi))
    assert result.state([[0, 0.1], [0.1, 0.125]]) == pytest.approx(
        [0.9510565162951535, sinh(3.6 * pi) / sinh(4 * pi)], abs=0.02
    )


def test_a_target_with_a_kink_is_in_h1(comm):
    """The state is zero, so J* is the target's energy."""
    cost = {"target": "where(x < 0.3, 7*x, 3*(1 - x))", "alpha": 1}
    result = solve(
        comm, state={"dirichlet": {"left": 0, "right": 0}}, control=PINNED, cost=cost, solver={"tolerance": 1e-3}
    )
    assert_encloses(result.summary, 49 * 0.3 + 9 * 0.7)
    assert result.summary["tracking"] == "energy"


def test_a_source_that_is_singular_along_a_wall(comm):
    state = {"source": "x^-0.3", "dirichlet": {"right": 0}}
    result = solve(comm, state=state, control=PINNED, cost={"target": 0, "alpha": 1})
    assert_encloses(result.summary, 1 / 0.7**2 / 2.4)
    assert result.summary["proved"] and not result.summary["warnings"]


def test_the_integrator_says_when_it_falls_short():
    """A million waves lie in each cell."""
    cost = {"tracking": "l2", "target": "sin(4e6*pi*x)", "alpha": 1}
    result = solve(MPI.COMM_SELF, control=PINNED, cost=cost)
    assert_encloses(result.summary, 0.5)
    assert "integrator" in result.summary["warnings"][0]
