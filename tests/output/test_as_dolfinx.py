"""Results as a FEniCS user expects them."""

import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import load, solve
from mpi4py import MPI

import hpcocp


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("heater", {"mesh__cells": 8, "solver__degree": 3, "solver__tolerance": 1e-5}),
        pytest.param(
            "cube",
            {"mesh__cells": 2, "solver__degree": 4, "control__lower": -99, "control__upper": 99},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_state_and_the_control_as_functions(comm, folder, case, changes):
    """At these degrees a cell's centre is a node. At those on its facets the control may jump."""
    solved = hpcocp.solve(load(case, comm, **changes), out=folder)
    for result in (solved, hpcocp.load_result(folder, comm=comm)):
        grid, state, control = result.as_dolfinx()
        top = grid.topology.dim
        assert grid.topology.index_map(top).size_global == result.summary["cells"]
        own = np.arange(grid.topology.index_map(top).size_local, dtype=np.int32)
        corners = grid.geometry.x[grid.geometry.dofmaps[0][own]]
        anywhere = np.random.default_rng(0).dirichlet(np.ones(top + 1)) @ corners
        assert state.eval(anywhere, own).ravel() == pytest.approx(result.state(anywhere), abs=1e-12)
        inner_node = corners.mean(axis=1)
        assert control.eval(inner_node, own).ravel() == pytest.approx(result.control(inner_node), abs=1e-8)


@pytest.mark.ranks
def test_a_boundary_control_as_a_function(comm):
    result = solve("neumann", comm, mesh__cells=4, solver__degree=2)
    control = result.as_dolfinx().control
    nodes = control.function_space.tabulate_dof_coordinates()
    values, wanted = control.x.array, result.control(nodes)
    on_edges = control.function_space.dofmap.list[:, 3:]  # at the vertices it jumps
    mid_facet = (values != 0) & np.isin(np.arange(len(values)), on_edges)
    assert values[mid_facet] == pytest.approx(wanted[mid_facet], abs=1e-8)
    assert comm.allreduce(mid_facet.sum()) >= 4


@pytest.mark.ranks
def test_the_control_as_a_callable(comm):
    problem = load("paper", comm, mesh__cells=4, solver__tolerance=1e-3)
    result = hpcocp.solve(problem)
    function = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 7, 5), ("Lagrange", 2)))
    function.interpolate(result.control_function)
    assert function.x.array == pytest.approx(result.control(function.function_space.tabulate_dof_coordinates()))
    again = hpcocp.certify(problem, result.control_function).control_cost
    assert max(again.lower, result.control_cost.lower) <= min(again.upper, result.control_cost.upper)
    assert again.width < 2 * result.control_cost.width


@pytest.mark.slow
def test_a_thousand_problems_can_be_kept():
    problems = [load("paper", MPI.COMM_SELF, mesh__cells=2, cost__alpha=1 + i % 999) for i in range(1000)]
    assert hpcocp.solve(problems[0]).optimal_cost.upper == pytest.approx(hpcocp.solve(problems[-1]).optimal_cost.upper)


def test_a_problem_that_was_packed_solves_alike(comm, monkeypatch):
    wanted = solve("heater", comm, mesh__cells=8).optimal_cost
    monkeypatch.setattr("hpcocp.mesh.communicator_limit.MOST_UNPACKED", 0)
    assert solve("heater", comm, mesh__cells=8).optimal_cost.upper == pytest.approx(wanted.upper, rel=1e-6)


@pytest.mark.parametrize("case", ["lshape", "cube"])
def test_paraview_gets_cells_of_positive_volume(comm, folder, case):
    hpcocp.solve(load(case, comm, mesh__cells=2, solver__degree=1), out=folder)
    assert "result.h5:/oriented_cells" in (folder / "fields.xdmf").read_text()
    with h5py.File(folder / "result.h5", locking=False) as file:
        corners = file["points"][:][file["oriented_cells"][:]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(6)
