"""The files of other meshers and solvers. Unless a test makes its own, each holds the unit square or cube."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import measures, problem_of, written

import hpcocp

FILES, MESHES = Path(__file__).parent / "files", Path(__file__).parent / "meshes"


@pytest.mark.parametrize("name", ["dolfin.xml", "h_repeat41.msh", "medit.mesh"])
def test_the_whole_mesh_is_read_gzipped_or_not(comm, folder, name):
    packed = [written(comm, folder / f"{name}.gz", gzip.compress((FILES / name).read_bytes()))]
    for problem in (problem_of(comm, path) for path in (FILES / name, *packed)):
        assert measures(problem)["domain"] == 1
        assert measures(problem, True)["all"] == 2 * problem.mesh.dimension
        assert not problem.warnings


def test_periodic_sides_bring_a_warning(comm):
    (warning,) = problem_of(comm, FILES / "g_periodic.msh").warnings
    assert "not joined" in warning


def halves_of_a_bar():
    """Tetrahedra, of which those with x > 1 have the id 2, and the others 0."""
    source = meshio.read(MESHES / "solid.msh")
    cells = np.unique(source.get_cells_type("tetra"), axis=0)
    return source.points, cells, 2 * (source.points[cells, 0].mean(axis=1) > 1).astype(np.int32)


WRITERS = {
    "bar.mesh": "medit:ref",
    "bar.meshb": "medit:ref",
    "bar.avs": "avsucd:material",
    "bar.vol": "netgen:index",
    "bar.ele": "tetgen:ref",
    "bar.med": None,
    "bar.xml": None,
    "bar.dat": None,
    "bar.post": None,
    "bar.mdpa": None,
    "bar.su2": None,
    "bar.f3grid": None,
}


def write_bar(path):
    points, cells, ids = halves_of_a_bar()
    array = WRITERS[path.name]
    meshio.write_points_cells(path, points, [("tetra", cells)], cell_data={array: [ids]} if array else None)


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_meshio_writes(tmp_path, name):
    write_bar(tmp_path / name)
    problem = problem_of(None, tmp_path / name)
    expected = {"domain": 2} | ({"0": 1, "2": 1} if WRITERS[name] else {})
    assert measures(problem).items() >= expected.items()
    assert measures(problem, True)["all"] == 10


UNCOUNTED = ("bar.f3grid",)  # cut at the end of a line, such a file is that of a smaller mesh


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in UNCOUNTED])
def test_a_file_that_was_cut_short_is_refused_or_still_whole(tmp_path, name):
    write_bar(path := tmp_path / name)
    whole = path.read_bytes()
    lines = np.flatnonzero(np.frombuffer(whole, np.uint8) == ord("\n")) + 1
    for length in [*range(0, len(whole), len(whole) // 7), *lines[:: len(lines) // 7 + 1]]:
        path.write_bytes(whole[:length])
        try:
            problem = problem_of(None, path)
        except hpcocp.InputError as error:
            assert name in str(error) or "mesh.file" in str(error)
        else:
            assert measures(problem)["domain"] == 2, length


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="0" x="0" y="0"/><vertex index="1" x="2" y="0"/>
<vertex index="3" x="0" y="1"/><vertex index="2" x="2" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="2" value="5"/></mesh_value_collection></domains>
</mesh></dolfin>"""


def test_dolfin_xml_with_markers_in_it_and_beside_it(comm, folder):
    regions = '<entity index="0" value="0"/><entity index="1" value="3"/>'
    beside = f'<dolfin><mesh_function type="uint" dim="2" size="2">{regions}</mesh_function></dolfin>'
    written(comm, folder / "old_physical_region.xml", beside)
    problem = problem_of(comm, written(comm, folder / "old.xml", DOLFIN))
    assert measures(problem) == {"domain": 2, "0": 1, "3": 1}
    assert measures(problem, True) == {"all": 6, "5": 2}


def test_the_rest_of_a_gmsh_mesh_is_region_0(comm, folder):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 3 0\n$EndNodes\n"
    elements = "$Elements\n2\n1 2 2 4 1 1 2 3\n2 2 2 0 2 1 3 4\n$EndElements\n"
    path = written(comm, folder / "rest.msh", f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    assert measures(problem_of(comm, path)) == {"domain": 2, "4": 0.5, "0": 1.5}
