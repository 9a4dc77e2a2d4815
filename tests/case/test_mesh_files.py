"""Meshes from files and from dolfinx."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import refusal, written

import hpcocp
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.description import describe_problem, set_measures

MESHES = Path(__file__).parent / "meshes"
# Heat flows along a bar of length 2 to its wall: the flux is 2 − x, and the cost is its energy.
BAR_COST = 7 / 3 + 1 / 12


def bar(comm, file=None, left="cuivré", wall="wall", facets=None, **given):
    case = {
        "state": {"source": 1, "conductivity": {left: 1, "2": 4}, "dirichlet": {wall: 0}},
        "control": {"lower": 0, "upper": 0},
        "cost": {"target": 0, "alpha": 1},
    }
    if file:
        case["mesh"] = {"file": file} | ({"facets": facets} if facets else {})
    return hpcocp.build_problem(case, comm=comm, **given)


def plain(comm, file, **state):
    return hpcocp.build_problem({"mesh": {"file": file}, "state": state, "cost": {"target": 0, "alpha": 1}}, comm=comm)


def test_a_scale_shrinks_the_mesh_and_control_files_may_be_in_either_unit(comm, folder):
    """The bar's cost goes with the fourth power of its size, and so does a control's square with α = 1e-6."""
    case = bar(comm, MESHES / "ascii41.msh").case | {"control": {}, "cost": {"target": 0, "alpha": 1e-6}}
    scaled = case | {"mesh": case["mesh"] | {"scale": 1e-3}}
    problem = hpcocp.build_problem(scaled, comm=comm)
    assert "Extent: 0.002 × 0.001, from (0, 0) to (0.002, 0.001), after scaling by 0.001." in describe_problem(problem)
    for each, name in ((case, "drawn"), (scaled, "scaled")):
        hpcocp.solve(hpcocp.build_problem(each | {"control": {"lower": 1, "upper": 1}}, comm=comm), out=folder / name)
        cost = hpcocp.certify(problem, folder / name / "fields.xdmf").control_cost
        assert cost.lower == pytest.approx(4e-12 * BAR_COST + 2e-12, rel=1e-9, abs=0)
    assert "mesh.scale" in refusal(hpcocp.load_problem, "lshape", {"mesh.scale": 2}, comm=comm)


def assert_is_the_bar(problem):
    cost = hpcocp.solve(problem).optimal_cost
    assert BAR_COST in cost
    assert cost.width < 1e-9


def measure(problem, name, on_facets=False):
    parts = problem.mesh.boundaries if on_facets else problem.mesh.regions
    return set_measures(problem, on_facets)[list(parts.named[name])].sum()


@pytest.mark.parametrize(
    "name", ["ascii22", "binary22", "ascii41", "binary41", "save-all", "second-order", "quadrilaterals", "solid"]
)
def test_gmsh_files(comm, name):
    problem = bar(comm, MESHES / f"{name}.msh")
    assert_is_the_bar(problem)
    assert [measure(problem, region) for region in ("1", "2", "both")] == pytest.approx([1, 1, 2])
    assert [measure(problem, part, True) for part in ("11", "12", "seam")] == pytest.approx([1, 1, 0])
    assert not problem.warnings


def test_a_gmsh_file_with_crlf(comm, folder):
    content = (MESHES / "ascii41.msh").read_bytes().replace(b"\n", b"\r\n")
    assert_is_the_bar(bar(comm, written(comm, folder / "bar.msh", content)))


def test_a_file_without_groups(comm):
    assert measure(plain(comm, MESHES / "no-groups.msh"), "all", True) == pytest.approx(6)


def test_check_says_what_each_boundary_part_gets(comm):
    text = "\n".join(describe_problem(bar(comm, MESHES / "ascii41.msh")))
    assert re.search(r"wall \(11\) +1 +Dirichlet", text)
    assert re.search(r"12 +1 +Neumann 0", text)
    assert re.search(r"\(in no named set\) +4 +Neumann 0", text)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("only-curves", "no triangles"),
        ("surface", "no triangles|surface"),
        ("no", "no file"),
    ],
)
def test_gmsh_files_that_cannot_serve(comm, name, words):
    assert re.search(words, refusal(plain, comm, MESHES / f"{name}.msh"))


def test_an_interior_group_is_no_wall(comm):
    assert "inside the domain" in refusal(bar, comm, MESHES / "ascii41.msh", wall="seam")


@pytest.mark.parametrize("name", ["ascii22", "binary22", "ascii41", "binary41"])
def test_a_truncated_file_is_refused_wherever_it_ends(comm, folder, name):
    whole = (MESHES / f"{name}.msh").read_bytes()
    for length in range(0, len(whole) - 2, 97):
        assert "truncated" in refusal(plain, comm, written(comm, folder / "cut.msh", whole[:length]))


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        ([*SQUARE, [2, 0, 0]], [[0, 1, 2], [0, 1, 4]], "degenerate"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [[0, 1, 2], [0, 2, 7]], "node that the file does not have"),
        ([*SQUARE[:3], [0, 1, 1]], [[0, 1, 2], [0, 2, 3]], "surface in 3D"),
        ([*SQUARE[:3], [0, np.nan, 0]], [[0, 1, 2], [0, 2, 3]], "not finite"),
    ],
)
def test_bad_cells(comm, folder, points, cells, words):
    path = folder / "bad.xdmf"
    on_root(comm, lambda: meshio.write_points_cells(path, np.array(points, float), [("triangle", np.array(cells))]))
    assert words in refusal(plain, comm, path)


@pytest.mark.ranks
def test_a_piece_without_a_wall(comm, folder):
    path, points = folder / "pieces.xdmf", np.array([[0.0, 0], [1, 0], [0, 1], [3, 0], [4, 0], [3, 1]])
    on_root(comm, lambda: meshio.write_points_cells(path, points, [("triangle", np.arange(6).reshape(2, 3))]))
    case = {"mesh": {"file": path}, "boundaries": {"wall": "x < 2"}, "state": {"dirichlet": {"wall": 0}}}
    message = refusal(hpcocp.build_problem, case | {"cost": {"target": 0, "alpha": 1}}, comm=comm)
    assert "has no Dirichlet boundary" in message
    assert "share no facet" in plain(comm, path).notes[-1]


def test_a_mesh_in_several_grids_is_refused(comm, folder):
    def grid(x):
        return f"""<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
        <Geometry><DataItem Dimensions="3 2">0 0 0 1 {x} 0</DataItem></Geometry></Grid>"""

    whole = written(comm, folder / "one.xdmf", f"<Xdmf><Domain>{grid(1)}</Domain></Xdmf>")
    assert measure(plain(comm, whole), "domain") == pytest.approx(0.5)
    pieces = f'<Xdmf><Domain><Grid GridType="Collection">{grid(1)}{grid(-1)}</Grid></Domain></Xdmf>'
    assert "several grids" in refusal(plain, comm, written(comm, folder / "two.xdmf", pieces))


def tagged_bar(comm, cell_type):
    if cell_type == mesh.CellType.tetrahedron:
        grid = mesh.create_box(comm, [np.zeros(3), np.array([2.0, 1, 1])], [4, 2, 2], cell_type)
    else:
        grid = mesh.create_rectangle(comm, [np.zeros(2), np.array([2.0, 1])], [4, 3], cell_type)
    top = grid.topology.dim
    grid.topology.create_connectivity(top - 1, top)
    cells = mesh.locate_entities(grid, top, lambda x: x[0] > -1)
    halves = 1 + (mesh.compute_midpoints(grid, top, cells)[:, 0] > 1).astype(np.int32)
    wall = mesh.locate_entities_boundary(grid, top - 1, lambda x: x[0] < 1e-9)
    return grid, mesh.meshtags(grid, top, cells, halves), mesh.meshtags(grid, top - 1, np.sort(wall), 11)


@pytest.mark.ranks
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_dolfinx_mesh_with_tags(comm, cell_type):
    grid, cells, facets = tagged_bar(comm, mesh.CellType[cell_type])
    assert_is_the_bar(bar(None, left="1", wall="11", mesh=grid, cell_tags=cells, facet_tags=facets))


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_xdmf_from_dolfinx(comm, folder, cell_type):
    grid, cells, facets = tagged_bar(comm, mesh.CellType[cell_type])
    cells.name, facets.name = "cells", "facets"
    with io.XDMFFile(comm, folder / "bar.xdmf", "w") as file:
        file.write_mesh(grid)
        for tags in (cells, facets):
            file.write_meshtags(tags, grid.geometry)
        field = fem.Function(fem.functionspace(grid, ("DG", 0)))
        field.x.array[:] = 2  # a whole number, but no tag
        file.write_function(field)
    assert_is_the_bar(bar(comm, folder / "bar.xdmf", "1", "11"))


@pytest.mark.ranks
def test_xdmf_from_meshio_with_facets_in_a_second_file(comm, folder):
    def convert():
        source = meshio.read(MESHES / "ascii41.msh")
        for kind in ("triangle", "line"):
            cells, tags = source.get_cells_type(kind), source.get_cell_data("gmsh:physical", kind)
            meshio.write_points_cells(folder / f"{kind}.xdmf", source.points, [(kind, cells)], cell_data={"id": [tags]})

    on_root(comm, convert)
    assert_is_the_bar(bar(comm, folder / "triangle.xdmf", "1", "11", folder / "line.xdmf"))
    written(comm, folder / "triangle.h5", b"")
    assert "truncated or damaged" in refusal(plain, comm, folder / "triangle.xdmf")
