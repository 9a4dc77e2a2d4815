"""Problems on which a plain Newton method, or a plain preconditioner, crawls. These count steps, and time nothing."""

import pytest
from helpers import ROOT, assert_encloses, solve

import hpcocp

CASES = ROOT / "tools" / "cases"
BOX = {"mesh": {"shape": "lshape", "cells": 8}, "control": {"lower": -30, "upper": 30}}


def solved(comm, case):
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm))


@pytest.mark.slow
def test_a_bang_bang_control_takes_few_steps_on_each_level(comm):
    summary = solve(CASES / "lshape-box.toml", comm, solver__tolerance=5e-3, solver__degree=2).summary
    assert_encloses(summary, 0.32595, 9e-5)
    assert (summary["status"], summary["warnings"]) == ("done", [])
    for level in summary["levels"][1:]:
        assert level["newton_iterations"] <= 12 and level["iterations"]["coupled"] <= 60


def test_a_reachable_target_with_a_tiny_alpha_does_not_chatter(comm):
    """With v̂ as the control, the second level's gap would be 0.1."""
    cost = {"tracking": "l2", "target": "sin(pi*x)*sin(pi*y)*(1.5 + x)", "alpha": 1e-9}
    summary = solved(comm, BOX | {"cost": cost, "solver": {"degree": 2, "absolute_tolerance": 5e-3}}).summary
    assert (summary["status"], summary["warnings"]) == ("done", [])
    assert len(summary["levels"]) == 2


def test_a_soft_limit_with_a_box_and_a_tiny_alpha_converges(comm):
    cost = {"tracking": "l2", "target": 1, "alpha": 1e-7, "terms": {"cap": {"upper": "0.6 + 0.2*x", "weight": 100}}}
    summary = solved(comm, BOX | {"cost": cost}).summary
    assert summary["warnings"] == []
    assert summary["levels"][0]["newton_iterations"] < 80


def test_a_heavy_soft_limit_converges_where_full_steps_between_its_models_do_not(comm):
    cost = {"tracking": "l2", "target": 1, "alpha": 1e-6, "terms": {"cap": {"upper": "0.6 + 0.2*x", "weight": 1e4}}}
    assert solved(comm, {"mesh": BOX["mesh"], "cost": cost}).summary["warnings"] == []


def small_window(comm, alpha):
    sets = {"window": "x > 0.75 and y > 0.75", "west": "x < 0"}
    cost = {"tracking": "l2", "on": "window", "target": "1 + x", "alpha": alpha}
    case = BOX | {"mesh": {"shape": "lshape", "cells": 32}, "regions": sets, "cost": cost, "control": {"on": "west"}}
    return solved(comm, case | {"solver": {"degree": 3}})


@pytest.mark.parametrize("alpha", [1e-2, 1e-10])
def test_the_iterations_hardly_depend_on_alpha_for_a_small_observed_region(comm, alpha):
    assert small_window(comm, alpha).summary["levels"][0]["iterations"]["coupled"] < 40


def test_the_two_level_cycle_converges_where_the_mass_matrices_outweigh_the_stiffness(comm):
    result = solve("l2-mother", comm, cost__alpha=1e-10, solver__degree=4)
    assert result.summary["levels"][0]["iterations"]["coupled"] < 80


def test_the_tutorials_plate_is_sharp_on_its_first_mesh(comm):
    result = solve(ROOT / "docs" / "tutorial" / "plate.toml", comm, solver__tolerance=None, solver__degree=3)
    assert_encloses(result.summary, 0.003678237, 2e-11)
    assert result.optimal_cost.width < 1e-4 * result.optimal_cost.upper


@pytest.mark.slow
def test_the_hot_plate_is_enclosed_on_its_first_mesh(comm):
    """The reference is NGSolve's, on the same curved cells. c_Γ²M_y² alone would be thousands of times it."""
    summary = solve(ROOT / "docs" / "tutorial" / "hot-plate.toml", comm).summary
    assert_encloses(summary, 1.63885e-4, 5e-9)
    assert summary["optimal_cost"]["upper"] < 20 * 1.63885e-4
