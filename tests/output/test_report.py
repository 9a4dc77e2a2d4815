"""The HTML report, the tables over runs, and the paper's figures."""

import base64
import csv
import html
import itertools
import re
import tomllib

import matplotlib.image
import numpy as np
import pytest
from helpers import REFERENCES, load, refusal
from mpi4py import MPI

import hpcocp
from hpcocp import examples
from hpcocp.experiments.paper import run_experiments
from hpcocp.presentation.digits import bracketed
from hpcocp.presentation.report import write_report
from hpcocp.presentation.scenes import Scenes
from hpcocp.presentation.tables import gather_runs
from hpcocp.storage.result import solution_of

AWKWARD_CASE = r"""
format = 1
mesh = { shape = "rectangle", cells = 2 }
data = { scan = "scan 1.csv" }
regions = { 'left "é" half.1' = "x < 0.5" }
state = { conductivity = { 'left "é" half.1' = [[2, 0], [0, 1]], default = 1 }, dirichlet = {}, reaction = 1 }
control.amplitudes.a = { on = 'left "é" half.1', upper = inf, normalised = true }
cost = { tracking = "l2", target = "scan", alpha = 1e-2 }
solver.degree = 1
"""


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("case", ["neumann", pytest.param("cube-neumann", marks=pytest.mark.slow)])
def test_the_report_needs_no_other_file(comm, folder, case):
    values = tomllib.loads(examples.path(case).read_text(encoding="utf-8"))
    values["mesh"]["cells"] = 2
    values.setdefault("solver", {})["tolerance"] = 0.02 if case == "cube-neumann" else 1e-4  # for several levels
    values.setdefault("regions", {})["<script>alert(1)</script> $\\x$ 熱"] = "x > -1"
    problem = hpcocp.build_problem(values, comm=comm)
    result = hpcocp.solve(problem, out=folder)
    page = write_report(comm, folder).read_text()
    sources = re.findall(r'(?:src|href)="(?:data:image/png;base64,)?([^"]*)"', page)
    names = ["control", "misfit", "state", "mesh", "walls", "bounds", "gap"]
    names += ["phases"] if (folder / "phases.png").exists() else []  # on a slow machine
    assert [*map(base64.b64decode, sources)] == [(folder / f"{name}.png").read_bytes() for name in names]
    assert all(matplotlib.image.imread(folder / f"{name}.png").std() > 0.05 for name in names)
    assert page.index(bracketed(result.summary["optimal_cost"])) < page.index("RMS misfit") < page.index("<img")
    assert "<script>" not in page
    assert "Mesh and regions: &lt;script&gt;" in page


@pytest.mark.ranks
def test_sections_pass_through_sets_that_the_middle_of_the_part_misses(comm, folder):
    """Each pixel that shows the misfit must have the value at its own place."""
    regions = {"heater": "x < 0.25 and z < 0.25", "probe": "abs(x - 0.5) > 0.25 and y > 0.75 and z > 0.75"}
    cost = {"tracking": "l2", "on": "probe", "target": "x + 2*y + 3*z", "alpha": 1e-3}
    case = {"mesh": {"shape": "box", "cells": 4}, "regions": regions, "control": {"on": "heater"}, "cost": cost}
    result = hpcocp.solve(hpcocp.build_problem(case | {"solver": {"degree": 1}}, comm=comm))
    control, misfit = itertools.islice(Scenes(comm, solution_of(result, "state")).all(), 2)
    for scene in (control, misfit):
        assert [panel.axes for panel in scene.rows[-1]] == ["yz", "xz", "xy"]
        assert all(np.isfinite(panel.values).mean() > 0.03 for panel in scene.rows[-1])
    for axis, panel in enumerate(misfit.rows[-1]):
        pixels = np.argwhere(np.isfinite(panel.values))[::500]
        places = panel.view.low + (pixels + 0.5)[:, ::-1] / panel.view.shape[::-1] * (panel.view.high - panel.view.low)
        points = np.insert(places, axis, float(panel.title.partition("=")[2]), axis=1)
        assert panel.values[*pixels.T] == pytest.approx(result.state(points) - points @ [1, 2, 3], abs=3e-3)


@pytest.mark.slow
def test_the_case_of_a_report_runs_elsewhere_and_resuming_removes_the_report(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "scan 1.csv").write_text("x,y,T\n0,0,1\n1,0,2\n0,1,3\n1,1,5\n")
    (tmp_path / "case" / "case.toml").write_text(AWKWARD_CASE, encoding="utf-8")
    run = tmp_path / "run"
    first = hpcocp.solve(tmp_path / "case" / "case.toml", out=run)
    (printed,) = re.findall("<pre>(.*)</pre>", write_report(MPI.COMM_WORLD, run).read_text(), re.DOTALL)
    (tmp_path / "pasted.toml").write_text(html.unescape(printed), encoding="utf-8")
    assert hpcocp.solve(tmp_path / "pasted.toml").optimal_cost == first.optimal_cost
    hpcocp.solve(load(tmp_path / "pasted.toml", solver__tolerance=1e-3), out=run, resume=True)
    assert not [*run.glob("*.png"), *run.glob("*.html")]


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


@pytest.mark.slow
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
