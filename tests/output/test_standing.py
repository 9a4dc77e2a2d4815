"""What a run says of its proof, its assumptions and its warnings, and what a resumed run takes over."""

import csv
import html
import shutil
import warnings
from pathlib import Path

import pytest
from helpers import contents, load, run, summary_of
from mpi4py import MPI

import hpcocp
from hpcocp.adaptivity import level_solve
from hpcocp.presentation.report import write_report
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import verdict
from hpcocp.storage.archive import read_archive, write_archive

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")


def resumed(folder, **overrides):
    return hpcocp.solve(load(folder / "case.toml", **overrides), out=folder, resume=True)


def change_document(folder, change):
    document, arrays = read_archive(MPI.COMM_SELF, folder / "result.h5")
    change(document)
    write_archive(MPI.COMM_SELF, folder / "result.h5", document, arrays)


@pytest.mark.parametrize(("name", "doubt"), [("format-1-shape", "estimated"), ("format-1-report", "duality constants")])
def test_a_stored_run_is_proved_only_by_a_level_of_its_own(tmp_path, name, doubt):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    stored = summary_of(folder)
    for _ in range(2):
        result = resumed(folder)
        (assumption,) = result.summary["assumptions"]
        assert doubt in assumption
        assert (result.summary["proved"], result.summary["optimal_cost"]) == (False, stored["optimal_cost"])

    def falsify(document):
        document["summary"]["optimal_cost"] = {"lower": 0.0, "upper": 1e-30}

    change_document(folder, falsify)  # a level that built on this would contradict it
    tighter = {"solver__absolute_tolerance": 0.9 * result.optimal_cost.width, "solver__tolerance": None}
    for _ in range(2):
        result = resumed(folder, **tighter)
        assert result.proved and result.summary["proved"]
        assert result.summary["unproved_levels"] == len(stored["levels"]) < len(result.summary["levels"])
        assert "have no proof" in verdict(result.summary)[-2]


def test_a_first_release_run_that_was_saved_again_as_proved_is_not(tmp_path):
    def relabel(document):
        document["summary"] |= {"proved": True, "assumptions": [], "terms": None}
        document["constants_have_margin"] = True

    folder = shutil.copytree(STORED / "format-1-shape", tmp_path / "run")
    change_document(folder, relabel)
    (folder / "summary.json").unlink()
    assert not hpcocp.load_result(folder).proved
    assert not resumed(folder).summary["proved"]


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


def test_an_older_run_whose_case_is_rewritten_is_solved_again(tmp_path):
    folder = shutil.copytree(STORED / "format-1-report", tmp_path / "run")
    stored, result = summary_of(folder), resumed(folder, cost__target="1.000000000000001 + x")
    assert result.proved and result.summary["unproved_levels"] == len(stored["levels"])
    assert result.summary["levels"][len(stored["levels"])]["cells"] == stored["cells"]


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
    table = gather_runs([folder, STORED / "format-1-shape", STORED / "format-1-report"], tmp_path, False)
    for text in (done.stdout, page, table):
        assert text.count("Warning: a solver <gave up>.") == text.count("assume that all is well.") == 1
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["proved"] for row in rows] == ["false", "false", "true"]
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
    assert f"The cost tracks in {norm}." in verdict(summary, with_design=False)
