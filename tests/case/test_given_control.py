"""Certifying controls from elsewhere."""

from math import pi

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import REFERENCES, load, refusal

import hpcocp
from hpcocp.parallel.collective import on_root

# With this target and a control c·s, where s = sin πx sin πy, the state is c·s/2π².
ALPHA = 0.1
POINTS = np.random.default_rng(0).uniform(0, 1, (20, 2))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def square(comm, cells=4, control=None, **solver):
    case = {
        "mesh": {"shape": "rectangle", "cells": cells},
        "define": {"s": "sin(pi*x)*sin(pi*y)"},
        "cost": {"target": "s", "alpha": ALPHA},
    }
    return hpcocp.build_problem(case | {"control": control or {}, "solver": solver}, comm=comm)


def cost(c):
    return (c / (2 * pi**2) - 1) ** 2 * pi**2 / 2 + ALPHA * c**2 / 4


BEST = 1 / (ALPHA + 1 / (2 * pi**2))


@pytest.mark.parametrize(
    "control", ["3*s", lambda x: 3 * np.sin(pi * x[0]) * np.sin(pi * x[1])], ids=["text", "callable"]
)
def test_cost_and_errors_of_a_known_control(comm, control):
    result = hpcocp.certify(square(comm, degree=3, tolerance=1e-7), control)
    assert result.status == "done"
    assert cost(3) in result.control_cost
    assert cost(BEST) in result.optimal_cost
    assert cost(3) - cost(BEST) in result.control_error_squared
    assert result.control_error_squared.width < 2e-7 * cost(3)
    assert result.summary["control_distance"]["upper"] >= (BEST - 3) / 2
    assert result.summary["state_distance"]["upper"] >= (BEST - 3) / (2 * pi**2) * pi / 2**0.5


@pytest.mark.parametrize("case", ["paper", "neumann", "flux", "l2-box", slow("box-and-ball"), slow("cube")])
def test_the_optimal_control_has_no_error(comm, case):
    result = hpcocp.certify(load(case, comm, mesh__cells=3 if case == "cube" else 8), "optimum", project=True)
    assert REFERENCES[case]["optimal_cost"] in result.control_cost
    assert result.control_error_squared.lower == 0


def quadratic(x):
    return 1 + 2 * x[0] * x[1] - x[1] ** 2


def function_on_the_square(comm, element, formula):
    function = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 4, 4), element), name="v")
    function.interpolate(formula)
    return function


def assert_same_control(problem, control, expression, **options):
    given, wanted = hpcocp.certify(problem, control, **options), hpcocp.certify(problem, expression)
    assert given.control(POINTS) == pytest.approx(wanted.control(POINTS), abs=1e-12)
    assert given.control_cost.lower <= wanted.control_cost.upper
    assert wanted.control_cost.lower <= given.control_cost.upper


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 2), ("Lagrange", 4)])
@pytest.mark.ranks
def test_a_dolfinx_function_is_carried_through_refinement(comm, element):
    function = function_on_the_square(comm, element, quadratic)
    assert_same_control(square(comm, tolerance=1e-4), function, "1 + 2*x*y - y^2")


@pytest.mark.ranks
def test_files_from_dolfinx(comm, folder):
    second = function_on_the_square(comm, ("Lagrange", 2), quadratic)
    with io.VTKFile(comm, folder / "v.pvd", "w") as file:
        file.write_function(second)
    assert_same_control(square(comm), folder / "v.pvd", "1 + 2*x*y - y^2", field="v")
    first = function_on_the_square(comm, ("Lagrange", 1), lambda x: x[0] - 2 * x[1])
    with io.XDMFFile(comm, folder / "v.xdmf", "w") as file:
        file.write_mesh(first.function_space.mesh)
        file.write_function(first)
    assert_same_control(square(comm), folder / "v.xdmf", "x - 2*y")


def write_shuffled(path, n=4, **options):
    """Write the square's mesh in a random numbering, with a nodal and a cell field."""
    chance, index = np.random.default_rng(1), np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    a, b, c, d = (corner.ravel() for corner in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]))
    order = chance.permutation(index.size)
    points = np.column_stack([order // (n + 1) / n, order % (n + 1) / n, 0 * order])
    cells = chance.permuted(chance.permutation(np.argsort(order)[np.block([[a, a], [b, c], [c, d]]).T]), axis=1)
    fields = {"nodal": points[:, 0] - 2 * points[:, 1]}, {"steps": [3.0 * (points[cells, 0].mean(axis=1) > 0.5)]}
    meshio.write_points_cells(path, points, [("triangle", cells)], *fields, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [("v.vtu", {}), slow("v.vtu", {"compression": None}), slow("v.vtu", {"binary": False}), ("v.xdmf", {})],
)
def test_files_in_any_numbering(comm, folder, name, options):
    on_root(comm, lambda: write_shuffled(folder / name, **options))
    problem = square(comm)
    assert_same_control(problem, folder / name, "x - 2*y", field="nodal")
    assert_same_control(problem, folder / name, "3*(x > 0.5)", field="steps")
    assert "nodal, steps" in refusal(hpcocp.certify, problem, folder / name)
    assert_same_control(square(comm, 7), folder / name, "x - 2*y", field="nodal")


def test_an_overshoot_between_nodes_is_refused_with_its_place_and_size(comm):
    """At the nodes, 1/8 apart, this is at most 1."""
    function = function_on_the_square(comm, ("Lagrange", 2), lambda x: 1 + (x[0] - 0.25) * (0.375 - x[0]))
    problem = square(comm, control={"upper": 1})
    message = refusal(hpcocp.certify, problem, function)
    assert "near (0.3" in message
    assert "above control.upper by 0.003" in message
    projected = hpcocp.certify(problem, function, project=True)
    assert projected.control([[0.3125, 0.4], [0.5, 0.4]]) == pytest.approx([1, 1 - 0.25 * 0.125])


def test_a_narrow_overshoot_is_refused_but_rounding_is_not(comm):
    problem = square(comm, control={"lower": -0.3, "upper": 0.3})
    assert "below control.lower" in refusal(hpcocp.certify, problem, "-exp(-1e8*((x - 0.31)^2 + (y - 0.77)^2))")
    assert hpcocp.certify(problem, "0.1 + 0.2").control(POINTS).max() == 0.3


def test_a_control_outside_the_ball_is_refused_or_scaled(comm):
    problem = square(comm, control={"radius": 1}, degree=4)
    assert "exceeds control.radius by 0.5" in refusal(hpcocp.certify, problem, "3*s")
    projected = hpcocp.certify(problem, "3*s", project=True)
    assert cost(2) in projected.control_cost
    assert projected.control([0.5, 0.5]) == pytest.approx(2)


@pytest.mark.ranks
def test_a_callable_that_fails_on_one_rank_fails_on_all(comm):
    def control(x):
        if comm.rank == comm.size - 1:
            raise KeyError("weights")
        return x[0]

    with pytest.raises(KeyError, match="weights"):
        hpcocp.certify(square(comm), control)


def test_the_check_of_a_callable_can_be_stopped(comm):
    calls = []

    def control(x):
        calls.append(x)
        return np.clip(9 * np.sin(3 * x[0]) * x[1], -3, 3)

    problem = square(comm, control={"lower": -3, "upper": 3})
    assert hpcocp.certify(problem, control, should_stop=lambda: True).status == "interrupted"
    assert len(calls) < 500


def test_a_callable_that_clips_itself_is_pointed_to_project(comm):
    problem = square(comm, control={"lower": -3, "upper": 3})
    clipped = hpcocp.certify(problem, lambda x: np.clip(9 * x[0], -3, 3), should_stop=lambda: True)
    assert "project=True" in clipped.summary["warnings"][0]
    assert not hpcocp.certify(problem, lambda x: 9 * x[0], project=True).summary["warnings"]


def test_the_last_step_of_a_meshio_time_series(comm, folder, monkeypatch):
    def write():
        with meshio.xdmf.TimeSeriesWriter("series.xdmf") as writer:
            writer.write_points_cells(np.array([[0.0, 0], [1, 0], [0, 1]]), [("triangle", np.array([[0, 1, 2]]))])
            for step in (1, 2):
                writer.write_data(step, point_data={"u": np.full(3, 5.0 * step)})

    monkeypatch.chdir(folder)  # meshio puts the data file there
    on_root(comm, write)
    problem = hpcocp.build_problem({"mesh": {"file": "series.xdmf"}, "cost": {"target": 0, "alpha": 1}}, comm=comm)
    assert hpcocp.certify(problem, "series.xdmf").control([[0.2, 0.2]]) == pytest.approx(10)
