"""The solvers of Newton's systems: each preconditioner, the fallbacks between them, and a user's options."""

import math

import pytest
from helpers import assert_reference, solve

import hpcocp
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import default_options
from hpcocp.solvers.kkt import coupled_jacobian, coupled_system, preconditioners


def small_window(comm):
    case = {
        "mesh": {"shape": "lshape", "cells": 12},
        "regions": {"window": "x > 0.5 and y > 0.5", "west": "x < 0"},
        "cost": {"tracking": "l2", "on": "window", "target": "1 + x", "alpha": 1e-5},
        "control": {"on": "west"},
        "solver": {"degree": 3},
    }
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("limits", "patience", "left"),
    [
        pytest.param({}, 40, 2, id="direct"),
        pytest.param({"AFFORDABLE": 0}, 40, 1, id="PRESB"),
        pytest.param({"SMALL": 0}, 40, 3, id="two levels"),
        pytest.param({"SMALL": 0, "CHEAP": 0}, 3, 2, id="from PRESB on"),
        pytest.param({"SMALL": 0}, 1, 2, id="from two levels to direct"),
    ],
)
def test_every_preconditioner_gives_the_same_interval(comm, monkeypatch, limits, patience, left):
    usual, factories = small_window(comm).optimal_cost, []
    for name, limit in limits.items():
        monkeypatch.setattr(preconditioners, name, {2: limit})
    monkeypatch.setattr(coupled_jacobian, "PATIENCE", patience)

    def watched(assembly):
        factories[:] = preconditioners.preconditioners_for(assembly)
        return factories

    monkeypatch.setattr(coupled_system, "preconditioners_for", watched)
    assert small_window(comm).optimal_cost.upper == pytest.approx(usual.upper, abs=0.05 * usual.width)
    assert len(factories) == left


def test_multigrid_takes_over_from_a_factorisation_that_fails(comm, monkeypatch):
    class Failing(Factorisation):
        def factorise(self, matrix):
            return False

    usual = solve("l2-box", comm)
    monkeypatch.setattr(preconditioners, "Factorisation", Failing)
    result = solve("l2-box", comm)
    assert_reference(result.summary, "l2-box")
    assert result.optimal_cost.width == pytest.approx(usual.optimal_cost.width, rel=0.05)
    tries, usual_tries = (each.summary["levels"][0]["iterations"]["factorisations"] for each in (result, usual))
    assert tries < usual_tries


@pytest.mark.parametrize("prefix", ["newton_", "flux_", "coupled_", "coupled_control_"])
def test_other_krylov_methods_work_or_fail_with_one_error(comm, monkeypatch, prefix):
    if prefix == "coupled_control_":  # multigrid serves only meshes that are too large to factorise
        monkeypatch.setattr(preconditioners, "AFFORDABLE", {2: 0})
    case = "l2-box" if "coupled" in prefix else "box-and-ball"
    for method in ("gmres", "bcgs"):
        with default_options(prefix, {"ksp_type": method}):
            assert_reference(solve(case, comm).summary, case)
    with default_options(prefix, {"ksp_type": "nonsense"}), pytest.raises(hpcocp.SolverError, match="nonsense"):
        solve(case, comm)


@pytest.mark.parametrize("limit", [None, "SMALL", "AFFORDABLE"], ids=["direct", "two levels", "PRESB"])
@pytest.mark.parametrize("weight", [1, 3])
def test_a_huge_mean_that_the_cost_does_not_see(comm, monkeypatch, limit, weight):
    """The state is about 1e6 + a cos πx, whose control is (π² + c)a cos πx. The source's constant costs nothing."""
    if limit:
        monkeypatch.setattr(preconditioners, limit, {2: 0})
    reaction, alpha = 1e-6, 1e-2
    case = {
        "mesh": {"shape": "rectangle", "cells": 16},
        "state": {"source": 1, "reaction": reaction, "dirichlet": {}},
        "cost": {"tracking": "flux", "target": ["-pi*sin(pi*x)", 0], "alpha": alpha, "weight": weight},
    }
    result = hpcocp.solve(hpcocp.build_problem(case, comm=comm))
    exact = 0.5 / (1 / (weight * math.pi**2) + 1 / (alpha * (math.pi**2 + reaction) ** 2))
    assert exact in result.optimal_cost
    assert result.optimal_cost.width < 1e-3 * exact
    assert result.summary["levels"][0]["newton_iterations"] <= 5
