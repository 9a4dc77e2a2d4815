"""Results as a FEniCS user expects them."""

import gc
import pickle
import weakref

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import ROOT, load, refusal, solve
from mpi4py import MPI
from round_parts import bowed_box

import hpcocp
from hpcocp.storage.result import solution_of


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


def test_a_problem_that_was_packed_solves_alike(comm, monkeypatch, assert_alike):
    wanted = solve("heater", comm, mesh__cells=8).optimal_cost
    monkeypatch.setattr("hpcocp.mesh.communicator_limit.MOST_UNPACKED", 0)
    assert_alike(solve("heater", comm, mesh__cells=8).optimal_cost, wanted)


@pytest.mark.parametrize("case", ["lshape", "cube"])
def test_paraview_gets_cells_of_positive_volume(comm, folder, case):
    hpcocp.solve(load(case, comm, mesh__cells=2, solver__degree=1), out=folder)
    assert "result.h5:/oriented_cells" in (folder / "fields.xdmf").read_text()
    with h5py.File(folder / "result.h5", locking=False) as file:
        corners = file["points"][:][file["oriented_cells"][:]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(6)


SINES = "sin(pi*x)*sin(pi*y)"


def uneven_case(**solver):
    """Its solution has no symmetry that could hide a mistake in the order of nodes."""
    cost = {"tracking": "l2", "target": "exp(x + 2*y)", "alpha": 0.01}
    return {"state": {"source": "x"}, "cost": cost, "solver": {"degree": 2} | solver}


def assert_agrees(result, found):
    """Compare at a random point of each cell, and of each ghost cell."""
    grid, top = found.mesh, found.mesh.topology.dim
    cells = np.arange(len(grid.geometry.dofmaps[0]), dtype=np.int32)
    inner = np.random.default_rng(0).dirichlet(np.ones(top + 1))[None, 1:].astype(grid.geometry.x.dtype)
    nodes = grid.geometry.x[grid.geometry.dofmaps[0]]
    points = np.vstack([np.zeros((0, 3)), *(grid.geometry.cmaps[0].push_forward(inner, each) for each in nodes)])
    tolerance = 1e-6 if grid.geometry.x.dtype == np.float64 else 1e-4
    # The control is −p/α, so its samples give it exactly.
    for function, wanted in (
        (found.state, result.state),
        (found.control, result.control),
        (found.adjoint, result.adjoint),
    ):
        assert function.function_space.mesh is grid
        values = function.eval(points.astype(grid.geometry.x.dtype), cells).ravel()
        assert values == pytest.approx(wanted(points), abs=tolerance)


GRIDS = {
    "ghosts": lambda comm: mesh.create_unit_square(comm, 5, 3, ghost_mode=mesh.GhostMode.shared_facet),
    "no ghosts": lambda comm: mesh.create_unit_square(comm, 3, 3, ghost_mode=mesh.GhostMode.none),
    "two cells": lambda comm: mesh.create_unit_square(comm, 1, 1),
    "single precision": lambda comm: mesh.create_unit_square(comm, 3, 3, dtype=np.float32),
    "solid": lambda comm: mesh.create_unit_cube(comm, 2, 2, 1),
    "curved": lambda comm: bowed_box(comm, 3),
}


@pytest.mark.ranks
@pytest.mark.parametrize("kind", GRIDS)
def test_the_functions_live_on_the_callers_mesh(comm, kind):
    grid = GRIDS[kind](comm)
    result = hpcocp.solve(hpcocp.build_problem(uneven_case(degree=4), mesh=grid))
    found = result.as_dolfinx()
    assert found.mesh is grid
    assert_agrees(result, found)


@pytest.mark.ranks
def test_the_callers_form_gives_the_cost(comm, monkeypatch):
    monkeypatch.setattr("hpcocp.mesh.communicator_limit.MOST_UNPACKED", 0)
    grid = mesh.create_unit_square(comm, 8, 8)
    result = hpcocp.solve(hpcocp.build_problem(uneven_case(degree=3), mesh=grid))
    _, state, control = result.as_dolfinx()
    x = ufl.SpatialCoordinate(grid)
    form = fem.form(((state - ufl.exp(x[0] + 2 * x[1])) ** 2 + 0.01 * control**2) * ufl.dx(grid))
    assert comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(result.optimal_cost.upper, rel=1e-4)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")
@pytest.mark.parametrize("cause", ["refined", "split", "flattened", "moved"])
def test_other_cells_give_a_new_mesh(comm, cause):
    kind = mesh.CellType.quadrilateral if cause == "split" else mesh.CellType.triangle
    grid = bowed_box(comm, 2) if cause == "flattened" else mesh.create_unit_square(comm, 2, 2, kind)
    case = uneven_case(tolerance=1e-3 if cause == "refined" else None) | {"mesh": {"curved": cause != "flattened"}}
    result = hpcocp.solve(hpcocp.build_problem(case, mesh=grid))
    if cause == "moved" and comm.rank == 0:
        grid.geometry.x[:] *= 2
    found = result.as_dolfinx()
    assert found.mesh is not grid
    assert_agrees(result, found)


def test_a_result_on_the_callers_mesh_can_be_pickled(comm):
    grid = mesh.create_unit_square(comm, 2, 2)
    result = hpcocp.solve(hpcocp.build_problem(uneven_case(), mesh=grid))
    assert_agrees(result, pickle.loads(pickle.dumps(result)).as_dolfinx())


def test_a_result_does_not_keep_the_callers_mesh_alive(comm):
    grid = mesh.create_unit_square(comm, 2, 2)
    result, reference = hpcocp.solve(hpcocp.build_problem(uneven_case(), mesh=grid)), weakref.ref(grid)
    del grid
    gc.collect()
    assert reference() is None
    assert_agrees(result, result.as_dolfinx())


@pytest.mark.parametrize(
    ("tracking", "target", "on_the_state"),
    [
        ("l2", SINES, 1 / (2 * np.pi**2)),
        ("energy", SINES, 1),
        ("flux", ["pi*cos(pi*x)*sin(pi*y)", "pi*sin(pi*x)*cos(pi*y)"], 1),
    ],
)
def test_the_adjoints_sign_and_scale(comm, folder, tracking, target, on_the_state):
    """All functions are multiples of one mode: λy = u, u = −p/α, and p = w(y − 1) times `on_the_state`."""
    weight, alpha, eigenvalue = 3, 0.02, 2 * np.pi**2
    case = {"mesh": {"shape": "rectangle", "cells": 6}, "solver": {"degree": 4}}
    case["cost"] = {"tracking": tracking, "target": target, "weight": weight, "alpha": alpha}
    problem, points = hpcocp.build_problem(case, comm=comm), np.array([[0.5, 0.5], [0.2, 0.7]])
    mode, gain = np.prod(np.sin(np.pi * points), axis=1), weight * on_the_state
    for result in (hpcocp.solve(problem, out=folder), hpcocp.load_result(folder, comm=comm)):
        assert result.adjoint(points) == pytest.approx(-gain / (1 + gain / alpha / eigenvalue) * mode, rel=1e-3)
    assert hpcocp.certify(problem, "0").adjoint(points) == pytest.approx(-gain * mode, rel=1e-3)


def test_an_adjoint_whose_target_has_only_a_limit_at_a_node(comm):
    cost = {"target": "(1 - x)*y*(1 - y)*x**2*(2 + y**2/(x**2 + y**2))", "alpha": 1}
    result = hpcocp.solve(hpcocp.build_problem({"mesh": {"shape": "rectangle", "cells": 2}, "cost": cost}, comm=comm))
    assert np.isfinite(result.as_dolfinx().adjoint.x.array).all()


def test_a_stored_result_without_an_adjoint(comm):
    result = hpcocp.load_result(ROOT / "tests" / "output" / "stored" / "format-1-shape", comm=comm)
    assert np.isfinite(result.as_dolfinx().adjoint.x.array).all()
    del solution_of(result, "adjoint").functions["adjoint"]
    assert "did not store one; solve the case again" in refusal(result.adjoint, [[0.5, 0.5]])
    assert result.as_dolfinx().adjoint is None
