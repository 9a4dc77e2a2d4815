"""The section [data]. A datum that equals a polynomial must give the problem that the polynomial gives."""

import itertools
import json
import shutil

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import refusal, written
from mpi4py import MPI

import hpcocp
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.description import describe_problem

PLANE = "(1 + x + 2*y)"
POINTS = np.random.default_rng(0).uniform(0, 1, (20, 2))
GRID = np.array(list(itertools.product(np.linspace(0, 1, 9), repeat=2)))


def plane(points):
    return 1 + points[:, 0] + 2 * points[:, 1]


def table(comm, path, points=GRID, values=None):
    rows = np.column_stack([points, plane(points) if values is None else values])
    lines = [",".join([*"xyz"[: points.shape[1]], "T"]), *(",".join(map(repr, row)) for row in rows.tolist())]
    return written(comm, path, "\n".join(lines))


def square(comm, datum, **sections):
    """`datum` is what the name m stands for: an expression, or an entry of [data]."""
    case = {"mesh": {"shape": "rectangle", "cells": 4}, "define" if datum is PLANE else "data": {"m": datum}}
    sections["cost"] = {"tracking": "l2", "target": 1, "alpha": 0.1} | sections.get("cost", {})
    return hpcocp.build_problem(case | sections, comm=comm)


def assert_alike(first, second):
    """Both hold the same optimal cost, and are about as narrow."""
    a, b = (hpcocp.solve(problem).optimal_cost for problem in (first, second))
    assert max(a.lower, b.lower) <= min(a.upper, b.upper)
    assert a.width < 3 * b.width + 1e-9 * b.upper


WALL = {"state": {"dirichlet": {"left": 0}}}
USES = {
    "target": {"cost": {"target": "m^2"}},
    "energy target": {"cost": {"tracking": "energy", "target": "m"}},
    "energy target that meets the wall": {"cost": {"tracking": "energy", "target": "m*x*(1 - x)*y*(1 - y)"}},
    "flux target": {"cost": {"tracking": "flux", "target": ["m", "-m"]}},
    "source": {"state": {"source": "10*m"}},
    "conductivity": {"state": {"conductivity": "m/10"}},
    "matrix": {"state": {"conductivity": [["m", 0.3], [0.3, "m"]], "source": 9}},
    "reaction": {"state": {"reaction": "m"}},
    "dirichlet": {"state": {"dirichlet": {"all": "sin(m)"}}},
    "neumann": {"state": WALL["state"] | {"neumann": {"top": "m"}}},
    "robin": {"state": {"robin": {"coefficient": "m", "ambient": "m"}}},
    "box": {"control": {"lower": "-m", "upper": "m/10"}},
    "weights": {"cost": {"weight": "m", "alpha": "m/100", "control_target": "m", "sparsity": "m/100"}},
    "soft limit": {"cost": {"terms": {"cap": {"upper": "m/1000", "weight": 10}}}},
    "budget": {"control": {"budgets": {"total": {"weight": "m", "upper": 0.3}}}},
    "profile": {"control": {"amplitudes": {"a": {"profile": "m", "normalised": True}}}},
    "wall": WALL | {"control": {"on": "right", "upper": "m/10"}, "cost": {"on": "top", "target": "m"}},
    "region": {"regions": {"hot": "m - 2*y > 1.5"}, "control": {"on": "hot"}},
}


@pytest.mark.parametrize("use", USES)
def test_a_table_serves_wherever_an_expression_does(tmp_path, use):
    sections = USES[use] | {"solver": {"degree": 2, "tolerance": 1e-9, "refinement": "uniform", "max_dofs": 300}}
    problem = square(MPI.COMM_SELF, {"file": table(MPI.COMM_SELF, tmp_path / "m.csv")}, **sections)
    assert not problem.warnings
    assert_alike(problem, square(MPI.COMM_SELF, PLANE, **sections))


EVERYWHERE = {"state": {"conductivity": "m", "source": "m"}, "control": {"upper": "m/20"}, "cost": {"target": "m"}}


def function(comm, element, formula, cells=4, cell_type=mesh.CellType.triangle):
    made = fem.Function(fem.functionspace(mesh.create_unit_square(comm, cells, cells, cell_type), element), name="T")
    made.interpolate(lambda x: formula(x.T))
    return made


@pytest.mark.parametrize("source", ["scattered", "xdmf", "pvd", "function", "quadrilaterals", "arrays", "own arrays"])
@pytest.mark.ranks
def test_every_source_of_a_datum(comm, folder, source):
    other = function(comm, ("Lagrange", 1), plane, 5)
    if source == "scattered":
        datum = {"file": table(comm, folder / "m.csv", np.vstack([POINTS, [[0, 0], [0, 1], [1, 0], [1, 1]]]))}
    elif source in ("xdmf", "pvd"):
        datum = {"file": folder / f"m.{source}", "field": "T"}
        with (io.XDMFFile if source == "xdmf" else io.VTKFile)(comm, datum["file"], "w") as file:
            if source == "xdmf":
                file.write_mesh(other.function_space.mesh)
            file.write_function(other)
    else:
        mine = GRID[comm.rank :: comm.size]
        quadrilaterals = function(comm, ("Lagrange", 1), plane, 3, mesh.CellType.quadrilateral)
        given = {"function": other, "quadrilaterals": quadrilaterals, "arrays": (GRID, plane(GRID))}
        datum = given.get(source, {"points": mine, "values": plane(mine)})
    problem = square(comm, datum, **EVERYWHERE)
    assert problem.data["m"]["distance"]["largest"] < 1e-12
    assert_alike(problem, square(comm, PLANE, **EVERYWHERE))


@pytest.mark.ranks
def test_a_field_on_the_meshs_own_cells_is_taken_exactly(comm):
    steps = function(comm, ("DG", 0), lambda x: 1 + 9 * (x[:, 0] > 0.5))
    problem = square(comm, steps, state={"conductivity": "m"}, solver={"tolerance": 1e-4})
    assert "taken exactly" in problem.notes[0]
    by_region = {"regions": {"hard": "x > 0.5"}, "state": {"conductivity": {"hard": 10, "default": 1}}}
    assert_alike(problem, square(comm, PLANE, **by_region, solver={"tolerance": 1e-4}))
    assert "may jump" in refusal(square, comm, steps, cost={"tracking": "energy", "target": "m"})


@pytest.mark.parametrize(("degree", "largest"), [(1, 1 / 64), (2, 0)])
def test_the_distance_from_the_samples_is_told(comm, degree, largest):
    """x² differs from its linear interpolant by h²/4."""
    datum = {"points": GRID, "values": GRID[:, 0] ** 2, "degree": degree, "tolerance": 0.1}
    problem = square(comm, datum, cost={"target": "m"})
    found = problem.data["m"]["distance"]
    assert (found["compared"], found["largest"]) == (81, pytest.approx(largest, abs=1e-14))
    assert found["rms"] == pytest.approx(largest * (4 / 9) ** 0.5, abs=1e-14)


def test_samples_must_cover_where_they_are_used_and_only_there(comm):
    left = GRID[GRID[:, 0] <= 0.5]
    datum, half = {"points": left, "values": plane(left)}, {"regions": {"half": "x < 0.5"}}
    assert "do not cover the cell at" in refusal(square, comm, datum, cost={"target": "m"})
    for cost in ({"on": "half"}, {"weight": "x < 0.5"}, {"target": "where(x < 0.5, m, 0)"}, {"on": "left"}):
        assert not square(comm, datum, **half, cost={"target": "m"} | cost).warnings
    assert "do not cover" in refusal(hpcocp.certify, square(comm, datum, **half), "m")
    filled = square(comm, datum | {"fill": 7}, cost={"target": "m"})
    assert "takes the value 7" in filled.notes[0]
    assert hpcocp.certify(filled, "m").control([[0.2, 0.5], [0.9, 0.5]]) == pytest.approx([2.2, 7])


def test_missing_values_are_never_filled_in_silently(comm, folder):
    values = np.where(np.all(GRID == 0.5, axis=1), -9999, plane(GRID))
    datum = {"file": table(comm, folder / "m.csv", GRID, values), "missing": -9999}
    assert "1 of its values are missing" in refusal(square, comm, datum, cost={"target": "m"})
    assert "nearest sample" in square(comm, datum | {"fill": "nearest"}, cost={"target": "m"}).notes[0]
    assert "none is needed" in square(comm, datum, cost={"on": "top", "target": "m"}).notes[0]


@pytest.mark.parametrize("columns", [2, 3])
def test_an_image_of_one_face_of_a_solid(comm, folder, columns):
    """Without a z it holds at every depth. With one, it holds on that face only."""
    datum = {"file": table(comm, folder / "m.csv", np.column_stack([GRID, np.ones(len(GRID))])[:, :columns])}
    solid = {"mesh": {"shape": "box", "cells": 2}, "state": {"dirichlet": {"front": 0}}}
    on_the_face = solid | {"cost": {"on": "back", "target": "m"}}
    assert_alike(square(comm, datum, **on_the_face), square(comm, PLANE, **on_the_face))
    if columns == 3:
        assert "do not cover" in refusal(square, comm, datum, **solid, cost={"target": "m"})


def test_the_scale_of_the_mesh_holds_for_its_tables(comm, folder):
    corners = 1000.0 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    on_root(comm, lambda: meshio.write_points_cells(folder / "mm.vtu", corners, [("quad", [[0, 1, 2, 3]])]))
    drawn = {"mesh": {"file": folder / "mm.vtu", "scale": 1e-3}, "cost": {"target": "m"}}
    in_mm, in_m = table(comm, folder / "mm.csv", 1000 * GRID, plane(GRID)), table(comm, folder / "m.csv")
    for datum in ({"file": in_mm}, {"file": in_m, "scale": 1}):
        assert hpcocp.certify(square(comm, datum, **drawn), "m").control(POINTS) == pytest.approx(plane(POINTS))
    assert "set scale = 0.001" in refusal(square, comm, {"file": in_mm}, cost={"target": "m"})


@pytest.mark.slow
def test_the_unit_of_a_field_on_another_mesh_is_not_guessed(comm, folder):
    """The field is x on a square that covers the part in either unit."""
    corners = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])

    def write():
        meshio.write_points_cells(folder / "part.vtu", corners / 2, [("quad", [[0, 1, 2, 3]])])
        meshio.write_points_cells(
            folder / "room.vtu", 3 * corners, [("quad", [[0, 1, 2, 3]])], {"T": 3 * corners[:, 0]}
        )

    on_root(comm, write)
    drawn = {"mesh": {"file": folder / "part.vtu", "scale": 2}, "cost": {"target": "m"}}
    for keys, factor in (({}, 2), ({"scale": 1}, 1)):
        problem = square(comm, {"file": folder / "room.vtu"} | keys, **drawn)
        assert f"coordinates times {factor}" in problem.notes[0]
        assert hpcocp.certify(problem, "m").control(POINTS) == pytest.approx(POINTS[:, 0] / factor)
    assert "to state its `scale`" in refusal(hpcocp.certify, problem, folder / "room.vtu")


def test_the_mark_of_a_missing_value_may_have_been_rounded(comm):
    values = np.where(np.all(GRID == 0.5, axis=1), -999.9, plane(GRID)).astype(np.float32)
    datum = {"points": GRID, "values": values, "missing": -999.9}
    assert "1 of its values are missing" in refusal(square, comm, datum, cost={"target": "m"})


def test_check_describes_a_datum_on_a_wall(comm):
    walls = {"dirichlet": {"left": "m"}, "neumann": {"top": "m"}, "robin": {"coefficient": "m", "ambient": "2*m"}}
    lines = "\n".join(describe_problem(square(comm, (GRID, plane(GRID)), state=walls)))
    assert "Dirichlet: y = 1 to 3" in lines
    assert "Robin: h = 1 to 4, ambient = 2 to 8" in lines


def test_resuming_notices_other_samples_and_a_result_needs_no_file(comm, folder):
    def solve(tolerance):
        problem = square(comm, {"file": folder / "m.csv"}, **EVERYWHERE, solver={"degree": 2, "tolerance": tolerance})
        return hpcocp.solve(problem, out=folder / "run", resume=True)

    table(comm, folder / "m.csv")
    first = solve(1e-5)
    table(comm, folder / "m.csv", GRID[::-1])
    second = solve(1e-6)
    assert 1 < len(first.summary["levels"]) < len(second.summary["levels"])
    exact = hpcocp.solve(square(comm, PLANE, **EVERYWHERE, solver={"tolerance": 1e-7})).optimal_cost
    assert max(exact.lower, second.optimal_cost.lower) <= min(exact.upper, second.optimal_cost.upper)
    table(comm, folder / "m.csv", GRID, plane(GRID) + 1e-9 * (GRID[:, 0] == 0.25))
    assert "samples of data.m differ" in refusal(solve, 1e-7)

    on_root(comm, lambda: (shutil.move(folder / "run", folder / "kept"), (folder / "m.csv").unlink()))
    assert hpcocp.load_result(folder / "kept").control(POINTS) == pytest.approx(second.control(POINTS))
    assert json.loads((folder / "kept" / "summary.json").read_text())["data"]["m"]["degree"] == 1


@pytest.mark.parametrize(
    ("datum", "words"),
    [
        ({"file": "nowhere.csv"}, "there is no file"),
        ({"points": GRID, "values": plane(GRID), "degre": 2}, "did you mean 'degree'"),
        ({"points": GRID, "values": plane(GRID), "degree": 9}, "data.m.degree"),
        ({"points": GRID.T, "values": plane(GRID)}, "must have the shape (81, 2)"),
        ({"points": GRID}, "both `points` and `values`"),
        ((GRID, np.full(81, np.nan)), "no sample has a value"),
        ((GRID, plane(GRID) - 2), "state.conductivity"),
        ((GRID, 1j * plane(GRID)), "real numbers"),
        ({"points": GRID, "values": plane(GRID), "fill": "cubic"}, '"linear" or a number'),
        (3, "expected a table"),
    ],
)
def test_a_bad_entry_gets_one_message(comm, datum, words):
    message = refusal(square, comm, datum, state={"conductivity": "m"})
    assert words in message
    assert "mistakes" not in message
