"""What a run leaves behind, read back by other means."""

import csv
import json

import h5py
import meshio
import numpy as np
import pytest
from helpers import contents, load, refusal, summary_of
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.presentation.digits import outwards
from hpcocp.storage.folder import as_csv

POINTS = np.random.default_rng(0).uniform(0, 1, (200, 3))


@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        pytest.param("paper", {"solver__tolerance": 1e-4}, marks=pytest.mark.ranks),
        ("small-alpha", {}),
        ("box-and-ball", {}),
        ("l2-box", {}),
        ("moving-box", {"solver__method": "projected-gradient", "solver__gradient_steps": 2}),
        pytest.param("cube", {}, marks=pytest.mark.slow),
    ],
)
def test_a_result_loads_on_any_number_of_ranks(comm, folder, case, overrides):
    result = hpcocp.solve(load(case, comm, mesh__cells=4, **overrides), out=folder)
    control, state = result.control(POINTS), result.state(POINTS)
    assert np.ptp(control) > 0
    for ranks in (comm, MPI.COMM_SELF):
        loaded = hpcocp.load_result(folder, comm=ranks)
        assert loaded.optimal_cost == result.optimal_cost
        assert loaded.control(POINTS) == pytest.approx(control, rel=1e-12, abs=1e-12)
        assert loaded.state(POINTS) == pytest.approx(state, rel=1e-12, abs=1e-12)


def test_the_stored_control_has_the_certified_cost(comm, folder):
    """A much finer certificate of what `control` evaluates must fall inside the first one."""
    result = hpcocp.solve(load("unconstrained", comm, mesh__cells=4, solver__degree=1), out=folder)
    control = hpcocp.load_result(folder, comm=MPI.COMM_SELF).control
    again = hpcocp.certify(load("unconstrained", comm, mesh__cells=4, solver__degree=4), lambda x: control(x.T))
    assert result.control_cost.lower < again.control_cost.lower
    assert again.control_cost.upper < result.control_cost.upper
    assert again.control_cost.width < 0.01 * result.control_cost.width


@pytest.mark.ranks
def test_the_control_off_its_support_and_outside_the_mesh(comm):
    heater = hpcocp.solve("heater", comm=comm).control([[1, 0.5], [0.2, 0.5], [3, 0.5]])
    assert heater[0] > 0
    assert heater[1] == 0
    assert np.isnan(heater[2])
    x = np.linspace(0.05, 1.45, 3 + comm.rank)
    result = hpcocp.solve(load("neumann", comm, solver__degree=4))
    assert result.control(np.column_stack([x, 1 + 0 * x])) == pytest.approx(
        np.clip(3 * np.sin(np.pi * x), -1, 2), abs=1e-3
    )
    assert result.control([0.5, 0.5]) == 0


@pytest.mark.parametrize(("case", "cells"), [pytest.param("paper", 16, marks=pytest.mark.ranks), ("cube", 4)])
def test_meshio_reads_the_fields(comm, folder, case, cells):
    result = hpcocp.solve(load(case, comm, mesh__cells=cells), out=folder)
    fields = meshio.read(folder / "fields.xdmf")
    data = {name: values for name, (values,) in fields.cell_data.items()}
    corners = fields.points[fields.cells[0].data]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if case == "paper" else 6)
    assert len(corners) == result.summary["cells"]
    assert volumes.sum() == pytest.approx(1)
    assert fields.point_data["state"] == pytest.approx(result.state(fields.points), abs=1e-10)
    assert fields.point_data["control"] == pytest.approx(result.control(fields.points), abs=1e-8)
    control = result.control(corners.mean(axis=1))
    assert data["control_at_centre"] == pytest.approx(control, abs=1e-5)
    assert np.array_equal(data["active_set"], 1 * (control == control.max()) - (control == control.min()))
    assert data["indicator"].sum() == pytest.approx(result.optimal_cost.width, rel=0.05)
    assert set(data["region"]) == {0}
    if case == "paper":
        x, y = np.pi * corners.mean(axis=1).T
        assert data["flux"][:, 0] == pytest.approx(np.pi * np.cos(x) * np.sin(y), abs=0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_huge_fields_are_stored_as_they_are(tmp_path):
    cost = {"tracking": "l2", "target": 1e45, "alpha": 1e-2}
    case = {"mesh": {"shape": "rectangle", "cells": 2}, "cost": cost, "solver": {"degree": 1}}
    result = hpcocp.solve(hpcocp.build_problem(case), out=tmp_path)
    fields = meshio.read(tmp_path / "fields.xdmf")
    centres = fields.points[fields.cells[0].data].mean(axis=1)
    assert fields.cell_data["control_at_centre"][0] == pytest.approx(result.control(centres))
    assert np.finfo(np.float32).max < np.abs(fields.cell_data["flux"][0]).max() < np.inf


def test_the_files_agree_with_the_result(comm, folder):
    result = hpcocp.solve(load("lshape", comm, solver__tolerance=1e-3), out=folder)
    assert summary_of(folder) == result.summary
    with (folder / "history.csv").open() as file:
        rows = [(int(row["dofs"]), float(row["lower"]), float(row["upper"])) for row in csv.DictReader(file)]
    assert rows == [(level["dofs"], level["lower"], level["upper"]) for level in result.summary["levels"]]
    with h5py.File(folder / "result.h5", locking=False) as file:
        document = json.loads(file["document"][:].tobytes())
    assert document["summary"]["case"]["solver"] == {"tolerance": 1e-3}
    assert document["versions"]["hpcocp"] == hpcocp.__version__


def test_a_run_is_replaced_only_by_force_and_only_by_a_result(comm, folder):
    problem = load("paper", comm, mesh__cells=4)
    hpcocp.solve(problem, out=folder)
    before = contents(folder)
    assert "holds a run" in refusal(hpcocp.solve, problem, out=folder)
    assert "not admissible" in refusal(hpcocp.certify, problem, "4", out=folder, force=True)
    assert hpcocp.solve(problem, out=folder, force=True, should_stop=lambda: True).folder is None
    assert contents(folder) == before
    comm.Barrier()
    hpcocp.certify(problem, "1", out=folder, force=True)
    assert summary_of(folder)["command"] == "certify"


@given(st.floats(0, 1e200), st.floats(0, 1e3))
def test_printed_bounds_are_rounded_outwards(lower, share):
    upper = lower * (1 + share)
    printed = [*map(float, outwards(lower, upper))]
    assert printed[0] <= lower <= upper <= printed[1]
    assert printed[1] - printed[0] <= 1.2 * (upper - lower) + 1e-15 * upper


def test_text_in_a_table_is_no_formula():
    assert as_csv([{"source": "=1+1", "lower": -1.5}]) == "source,lower\n'=1+1,-1.5\n"
