"""The choice of the degree, intervals that never widen, and what a run says when it falls short."""

import itertools
from dataclasses import replace

import pytest
from helpers import assert_reference, load, refusal, solve

import hpcocp
from hpcocp.adaptivity import level_solve
from hpcocp.presentation.wording import verdict
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.archive import read_archive


def degrees(result):
    return [level["degree"] for level in result.summary["levels"]]


@pytest.mark.slow
def test_the_degree_rises_only_with_a_tolerance_and_no_degree(comm):
    chosen = solve("lshape", comm, solver__tolerance=1e-9)
    assert_reference(chosen.summary, "lshape")
    assert degrees(chosen) == sorted(degrees(chosen)) and set(degrees(chosen)) == {3, 4}
    assert (chosen.status, chosen.summary["degree"]) == ("done", 4)
    assert degrees(solve("lshape", comm)) == [2]
    for fixed in ({"solver__degree": 2}, {"solver__flux_degree": 3}, {"solver__bound": "paper"}):
        assert set(degrees(solve("lshape", comm, solver__tolerance=1e-2, solver__max_dofs=2000, **fixed))) == {2}


def test_in_3d_it_is_raised_but_kinks_keep_it_at_3(comm):
    result = solve("cube-neumann", comm, solver__tolerance=2e-5)
    assert_reference(result.summary, "cube-neumann")
    assert degrees(result)[:2] == [2, 3] and degrees(result)[-1] == 3


def test_a_higher_degree_keeps_within_max_dofs(comm):
    result = solve("lshape", comm, solver__tolerance=1e-9, solver__max_dofs=400)
    assert set(degrees(result)) == {2} and result.summary["dofs"] <= 400


def test_a_resumed_run_goes_on_choosing_but_is_not_lowered(comm, folder):
    hpcocp.solve(load("lshape", comm), out=folder)
    result = hpcocp.solve(load("lshape", comm, solver__tolerance=1e-5), out=folder, resume=True)
    assert degrees(result)[:2] == [2, 3]
    fixed = load("lshape", comm, solver__tolerance=1e-6, solver__degree=2)
    assert "chose degree 3" in refusal(hpcocp.solve, fixed, out=folder, resume=True)


def test_a_resumed_run_keeps_its_duality_constants(comm, folder, monkeypatch):
    monkeypatch.setattr("hpcocp.bounds.l2_error.constant_cache.GROWTH", {2: 10})
    monkeypatch.setattr("hpcocp.bounds.l2_error.constant_cache.SMALLER", 0.1)

    def problem(**more):
        return load("lshape", comm, cost__tracking="l2", cost__alpha=1e-6, solver__tolerance=1e-4, **more)

    def constants(run):
        return read_archive(comm, folder / run / "result.h5")[0]["dualities"]["cost"]

    # Resuming deals the cells out anew, so the two runs' later meshes may differ. Their first ones do not.
    whole = []
    hpcocp.solve(problem(), out=folder / "whole", on_level=lambda _: whole.append(constants("whole")))
    assert whole[1] == whole[0]  # inherited, and so not what a fresh search on the second mesh would find
    for expected in whole[:3]:
        hpcocp.solve(problem(solver__max_seconds=0), out=folder / "resumed", resume=True)
        assert constants("resumed")["cells"] == expected["cells"]
        found = constants("resumed")["found"]
        assert found.pop("box") == expected["found"].pop("box")
        assert found == pytest.approx(expected["found"], rel=1e-9)


def test_a_worse_level_widens_nothing_and_does_not_meet_the_tolerance(comm, monkeypatch):
    """The first level's upper bound and the second's lower one would meet it together, but no one control would."""
    optimise, numbers = level_solve.optimise, itertools.count()

    def spoiled(level, start):
        outcome = optimise(level, start)
        cost, below, above = outcome.optimum.optimal_cost, *{0: (0.5, 1), 1: (1, 2)}.get(next(numbers), (1, 1))
        wider = Interval(below * cost.lower, above * cost.upper)
        return replace(outcome, optimum=replace(outcome.optimum, optimal_cost=wider, control_cost=wider))

    monkeypatch.setattr(level_solve, "optimise", spoiled)
    first, second, third = solve("lshape", comm, solver__tolerance=0.05, solver__degree=2).summary["levels"]
    assert second["upper"] == first["upper"] < second["control_upper"]
    assert second["upper"] - second["lower"] < 0.05 * second["upper"]
    assert third["control_upper"] - third["lower"] < 0.05 * third["control_upper"]


@pytest.mark.parametrize(
    "limits", [{"tolerance": 3e-6}, *({"tolerance": 1e-12, "max_dofs": n} for n in (1500, 2600, 4100))]
)
def test_the_last_level_adds_more_than_a_few_percent(comm, limits):
    settings = {f"solver__{key}": value for key, value in limits.items()}
    *_, before, last = solve("lshape", comm, solver__degree=2, **settings).summary["levels"]
    assert last["dofs"] > 1.2 * before["dofs"]


def test_a_tolerance_out_of_reach_is_explained_and_forecast(comm):
    def run(most):
        return solve("lshape", comm, solver__degree=2, solver__tolerance=1e-6, solver__max_dofs=most).summary

    short, full = run(5000), run(10**6)
    text = " ".join(verdict(short))
    assert "dominates the gap is the square of the computed state's error" in text and "raise solver.max_dofs" in text
    assert 0.4 < short["needed_dofs"] / full["dofs"] < 2.5
    assert sum(short["gap_parts"].values()) == pytest.approx(
        short["optimal_cost"]["upper"] - short["optimal_cost"]["lower"], rel=0.05
    )
    assert "dominates" not in " ".join(verdict(full))


def test_a_large_square_says_how_alpha_acts(comm):
    case = {"mesh": {"shape": "rectangle", "size": [1000, 1000], "cells": 24}, "state": {"source": 1}}
    case |= {"control": {"lower": -1, "upper": 1}, "cost": {"tracking": "l2", "target": 1, "alpha": 1e-2}}
    summary = hpcocp.solve(hpcocp.build_problem(case, comm=comm)).summary
    assert summary["scales"]["relative_alpha"] == pytest.approx(1e-14)
    assert "α acts as α/L⁴, where L = 1000" in " ".join(verdict(summary))
    assert summary["levels"][0]["newton_iterations"] < 70 and summary["warnings"] == []
