"""What a run says of its proof, its assumptions and its warnings, and what a resumed run takes over."""

import csv
import html
import warnings

import pytest
from helpers import contents, load, run
from mpi4py import MPI

import hpcocp
from hpcocp.adaptivity import level_solve
from hpcocp.presentation.report import write_report
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import tracking_lines, verdict

pytestmark = pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")


def shifted(offset, **more):
    cost = {"cost__tracking": "l2", "cost__target": f"(x + {offset}) - 999999999999", "solver__degree": 1}
    return load("lshape", **cost, **more)


def test_a_change_in_the_last_digits_inherits_no_interval(tmp_path):
    old = hpcocp.solve(shifted("1000000000000.0132", solver__tolerance=1e-2), out=tmp_path)
    changed, before = shifted("1000000000000", solver__tolerance=1e-2), contents(tmp_path)
    stopped = hpcocp.solve(changed, out=tmp_path, resume=True, should_stop=lambda: True)
    assert (stopped.optimal_cost, stopped.summary["levels"], contents(tmp_path)) == (None, [], before)
    new = hpcocp.solve(changed, out=tmp_path, resume=True)
    exact = hpcocp.solve(load("lshape", cost__tracking="l2", cost__target="x + 1", solver__tolerance=1e-4)).optimal_cost
    assert exact.upper < old.optimal_cost.lower
    assert all(level["lower"] <= exact.lower <= level["upper"] for level in new.summary["levels"])
    assert new.summary["levels"][0]["cells"] == old.summary["cells"]
    assert hpcocp.solve(changed, out=tmp_path, resume=True).summary["notes"] == new.summary["notes"] != []


def test_another_spelling_keeps_the_run(tmp_path):
    first = hpcocp.solve(shifted("1000000000000"), out=tmp_path)
    again = hpcocp.solve(shifted("1e12"), out=tmp_path, resume=True)
    assert again.proved and again.summary["levels"] == first.summary["levels"]


def troubled(comm, folder, monkeypatch):
    """A run whose levels raise a warning and an assumption."""
    optimise = level_solve.optimise

    def method(level, start):
        level.watch.warn("a solver <gave up>")
        level.watch.assume("all is well")
        return optimise(level, start)

    with monkeypatch.context() as patch:
        patch.setattr(level_solve, "optimise", method)
        return hpcocp.solve(load("lshape", comm, solver__degree=1, solver__tolerance=0.1), out=folder)


@pytest.mark.ranks
def test_python_hears_of_each_once_and_on_one_rank(comm, folder, monkeypatch):
    with warnings.catch_warnings(record=True, action="always", category=hpcocp.HpcocpWarning) as caught:
        result = troubled(comm, folder, monkeypatch)
    heard = [(str(each.message), each.filename) for each in caught if each.category is hpcocp.HpcocpWarning]
    expected = [("The intervals assume that all is well.", __file__), ("a solver <gave up>", __file__)]
    assert heard == (expected if comm.rank == 0 else [])
    assert (result.proved, result.assumptions, result.warnings) == (False, ["all is well"], ["a solver <gave up>"])
    with warnings.catch_warnings(action="error", category=hpcocp.HpcocpWarning), pytest.raises(hpcocp.HpcocpWarning):
        hpcocp.solve(load("lshape", comm, solver__degree=1), out=folder, resume=True)


def test_they_survive_resuming_and_reach_every_reader(tmp_path, monkeypatch):
    folder = troubled(MPI.COMM_SELF, tmp_path / "run", monkeypatch).folder
    done = run(
        "solve", "lshape", "--set", "solver.degree=1", "--set", "solver.tolerance=0.03", "--resume", "--out", folder
    )
    assert done.stderr == ""
    monkeypatch.setattr("hpcocp.presentation.scenes.Scenes.all", lambda _: [])
    monkeypatch.setattr("hpcocp.presentation.plots.png", lambda _: b"")
    page = html.unescape(write_report(MPI.COMM_SELF, folder).read_text())
    table = gather_runs([folder], tmp_path, False)
    for text in (done.stdout, page, table):
        assert text.count("Warning: a solver <gave up>.") == text.count("assume that all is well.") == 1
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["proved"] for row in rows] == ["false"]
    assert (rows[0]["assumptions"], rows[0]["warnings"]) == ("all is well", "a solver <gave up>")


@pytest.mark.parametrize(
    ("cost", "norm"),
    [
        ({"tracking": "energy", "target": "x*(1 - x)*y*(1 - y)"}, "the energy norm"),
        ({"tracking": "energy", "target": "x"}, "the energy norm"),  # solved by its gradient
        ({"tracking": "flux", "target": [1, 0]}, "the flux norm"),
        ({"tracking": "l2", "target": 1}, "L²"),
    ],
)
def test_the_verdict_names_the_norm(cost, norm):
    case = {"mesh": {"shape": "rectangle", "cells": 2}, "cost": cost | {"alpha": 1}, "solver": {"degree": 1}}
    summary = hpcocp.solve(hpcocp.build_problem(case)).summary
    assert f"Term cost, in {norm}: the true RMS misfit" in "\n".join(verdict(summary))
    assert f"The cost tracks in {norm}." in tracking_lines(summary)
