"""Other solvers' fields as controls."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import refusal

import hpcocp
from hpcocp.parallel.collective import on_root

FILES = Path(__file__).parent / "files"
POINTS = np.random.default_rng(0).uniform(0, 1, (20, 2))
PLANE = 1 + POINTS @ [1, 2]


def problem_on(comm, section, **more):
    return hpcocp.build_problem({"mesh": section, "cost": {"target": 0, "alpha": 1}} | more, comm=comm)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("leg_steps.xdmf", "the last of 3 steps (time 2) of the field 'control'"),
        ("leg_two.xdmf", "the field 'control'"),
        ("leg_chk.xdmf", "the field 'control'"),
        ("leg_z.pvd", "the field 'control'"),
    ],
)
def test_the_files_of_legacy_fenics(comm, name, words):
    result = hpcocp.certify(problem_on(comm, {"file": FILES / "leg_mesh.xdmf"}), FILES / name)
    assert result.control(POINTS) == pytest.approx(PLANE)
    (note,) = result.summary["notes"]
    assert f"{words} of {name}" in note
    assert "taken exactly" in note


def test_a_field_on_another_mesh_is_taken_if_the_mesh_holds_it(comm):
    result = hpcocp.certify(problem_on(comm, {"shape": "rectangle", "cells": 3}), FILES / "leg_two.xdmf")
    assert result.control(POINTS) == pytest.approx(PLANE)
    assert "which the case's mesh holds" in result.summary["notes"][0]
    larger = problem_on(comm, {"shape": "rectangle", "cells": 3, "size": 2})
    assert "do not cover" in refusal(hpcocp.certify, larger, FILES / "leg_two.xdmf")


@pytest.mark.parametrize("name", ["hexahedra.inp", "../meshes/quadrilaterals.msh"])
def test_cell_values_on_cells_that_are_split(comm, folder, name):
    source = meshio.read(FILES / name)
    kind = "hexahedron" if name.endswith("inp") else "quad"
    cells = np.unique(source.get_cells_type(kind), axis=0)
    values, centres = np.arange(len(cells), dtype=float), source.points[cells].mean(axis=1)
    on_root(
        comm, lambda: meshio.write_points_cells(folder / "v.vtu", source.points, [(kind, cells)], None, {"v": [values]})
    )
    result = hpcocp.certify(problem_on(comm, {"file": FILES / name}, solver={"degree": 1}), folder / "v.vtu")
    for corner in source.points[cells].transpose(1, 0, 2):
        assert result.control(0.2 * centres + 0.8 * corner) == pytest.approx(values)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)])
def test_a_field_on_a_boundary_submesh(comm, folder, element):
    grid = mesh.create_unit_square(comm, 4, 4)
    wall = mesh.create_submesh(grid, 1, mesh.locate_entities_boundary(grid, 1, lambda x: x[0] > 0.99))[0]
    function = fem.Function(fem.functionspace(wall, element), name="v")
    function.interpolate(lambda x: x[1] ** element[1] + (x[1] > 0.5) * (element[1] == 0))
    sections = {"state": {"dirichlet": {"left": 0}}, "control": {"on": "right"}, "solver": {"tolerance": 1e-3}}
    problem = problem_on(comm, {"shape": "rectangle", "cells": 4}, **sections)
    wanted = hpcocp.certify(problem, f"y^{element[1]}" if element[1] else "1 + (y > 0.5)").control_cost
    with io.VTKFile(comm, folder / "v.pvd", "w") as file:
        file.write_function(function)
    for control, field in ((function, None), (folder / "v.pvd", "v")):
        result = hpcocp.certify(problem, control, field=field)
        assert max(result.control_cost.lower, wanted.lower) <= min(result.control_cost.upper, wanted.upper)
        assert "taken exactly" in result.summary["notes"][0]
    inside = problem_on(comm, {"shape": "rectangle", "cells": 4})
    assert "do not cover" in refusal(hpcocp.certify, inside, function)
