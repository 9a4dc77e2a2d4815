"""The HTML report, the tables over runs, and the paper's figures."""

import base64
import csv
import re

import matplotlib.image
import pytest
from helpers import REFERENCES, load, refusal
from mpi4py import MPI

import hpcocp
from hpcocp.experiments.paper import run_experiments
from hpcocp.presentation.report import write_report
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import bracketed
from hpcocp.storage.folder import PICTURES


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("case", ["paper", "neumann", "cube-neumann"])
def test_the_report_is_whole_in_itself(comm, folder, case):
    hostile = {"regions.<script>alert(1)</script>": "x > -1"}
    problem = hpcocp.load_problem(case, {"mesh.cells": 2, "solver.tolerance": 0.02} | hostile, comm=comm)
    result = hpcocp.solve(problem, out=folder)
    page = write_report(comm, folder).read_text()
    sources = re.findall(r'(?:src|href)="(?:data:image/png;base64,)?([^"]*)"', page)
    assert [*map(base64.b64decode, sources)] == [(folder / name).read_bytes() for name in PICTURES]
    assert all(matplotlib.image.imread(folder / name).std() > 0.05 for name in PICTURES)
    assert bracketed(result.summary["optimal_cost"]) in page
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_gather_shows_what_differs_and_what_is_missing(tmp_path):
    costs = [
        hpcocp.solve(load("lshape", cost__alpha=alpha), out=tmp_path / str(alpha)).optimal_cost for alpha in (1, 0.5)
    ]
    folders = [tmp_path / name for name in ("1", "0.5", "lost")]
    gather_runs(folders, tmp_path, False)
    rows = rows_of(tmp_path / "runs.csv")
    assert [(row["cost.alpha"], row["status"]) for row in rows] == [("1", "done"), ("0.5", "done"), ("", "missing")]
    assert [float(row["upper"]) for row in rows[:2]] == [cost.upper for cost in costs]
    assert "mesh.cells" not in rows[0]
    assert "runs.csv" in refusal(gather_runs, folders, tmp_path, False)


def test_the_papers_experiments(tmp_path):
    run_experiments(MPI.COMM_SELF, {"solver.gradient_steps": 1}, lambda: tmp_path, False, print)
    rows, exact = rows_of(tmp_path / "iterates.csv"), REFERENCES["paper"]["optimal_cost"]
    sizes = {(row["spaces"], row["control_dofs"], row["state_dofs"], row["flux_dofs"]) for row in rows}
    assert sizes == {("DG1/P1/RT1", "15000", "2601", "7600"), ("DG1/P2/RT2", "15000", "10201", "25200")}
    assert len(rows) == 2 * 2 * 2
    assert float(rows[0]["exact_optimal_cost"]) == pytest.approx(exact, rel=1e-12)
    assert all(float(row["optimal_lower"]) < exact < float(row["control_upper"]) for row in rows)
    assert all(matplotlib.image.imread(tmp_path / name).std() > 0.05 for name in ("cost.png", "error.png"))


def test_the_experiments_with_other_parameters(comm, folder):
    changes = {"define.k2": 2, "define.m1": 1, "define.beta": 0.2, "cost.alpha": 0.1, "mesh.cells": 6}
    run_experiments(comm, changes | {"solver.gradient_steps": 1, "solver.bound_steps": 2}, lambda: folder, False, print)
    for row in rows_of(folder / "iterates.csv"):
        # The optimal control 2 sin πx sin πy stays inside the box.
        assert float(row["exact_optimal_cost"]) == pytest.approx(0.04 * 9.869604401089358 / 2 + 0.1)
        assert float(row["optimal_lower"]) < float(row["exact_optimal_cost"]) < float(row["control_upper"])
