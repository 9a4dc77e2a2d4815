"""Problems that lead Newton's method through each of its phases."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import assembly_of, assert_reference, best_proposal, load, solve

from hpcocp.solvers.optimisation import semismooth_newton
from hpcocp.solvers.optimisation.phases import Phase

STIFF_BOX = {"state__source": 0, "cost__alpha": 1e-6, "control__lower": -20, "control__upper": 20, "mesh__cells": 8}


@pytest.fixture
def transitions(monkeypatch):
    """The list of the transitions that change the phase, as text."""
    found, after = [], Phase.after

    def recorded(phase, event):
        if after(phase, event) is not phase:
            found.append(f"{event.name} -> {after(phase, event).name}")
        return after(phase, event)

    monkeypatch.setattr(Phase, "after", recorded)
    return found


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("case", "changes", "expected"),
    [
        ("moving-box", {}, []),
        ("paper", STIFF_BOX, ["CHATTER -> INTERIOR"]),
        ("l2-box", {"cost__alpha": 1e-8}, ["CRAWL -> POLISHING", "NEW_RAMPS -> SEMISMOOTH"]),
    ],
)
def test_a_small_alpha_leads_to_the_central_path(comm, transitions, case, changes, expected):
    assert solve(case, comm, **changes).summary["warnings"] == []
    assert transitions == expected


def test_a_method_that_runs_out_of_steps_warns_and_keeps_its_bounds(comm, transitions, monkeypatch):
    monkeypatch.setattr(semismooth_newton, "MAX_STEPS", 1)
    summary = solve("moving-box", comm).summary
    assert_reference(summary, "moving-box")
    assert "Newton's method did not converge" in summary["warnings"][0]
    assert transitions == ["OUT_OF_STEPS -> FAILED"]


@pytest.mark.slow
def test_the_central_path_takes_over_from_a_failure_if_the_control_may_chatter(comm, transitions, monkeypatch):
    usual = solve("l2-box", comm, cost__alpha=1e-8).optimal_cost
    transitions.clear()
    monkeypatch.setattr(semismooth_newton, "MAX_STEPS", 0)
    result = solve("l2-box", comm, cost__alpha=1e-8)
    assert ("OUT_OF_STEPS -> FAILED", "CHATTER -> INTERIOR") in pairwise(transitions)
    assert result.summary["warnings"] == []
    assert max(result.optimal_cost.lower, usual.lower) <= min(result.optimal_cost.upper, usual.upper)


def test_a_control_that_is_pinned_on_one_part_and_free_on_another_meets_no_invalid_number(comm):
    pinned = {"control__lower": {"west": 5}, "control__upper": {"west": 5}}
    with assembly_of(load("cooled-plate", comm, **pinned)) as assembly, np.errstate(invalid="raise"):
        assert best_proposal(assembly).phase is Phase.SEMISMOOTH
