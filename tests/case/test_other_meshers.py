"""What holds for the files of all other meshers. Each format has its own tests in tests/formats."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import measures, problem_of, refusal, written
from mpi4py import MPI

import hpcocp
from hpcocp.formats.mesh_file import read_mesh

FILES, MESHES = Path(__file__).parent / "files", Path(__file__).parent / "meshes"


@pytest.mark.parametrize("name", ["dolfin.xml", "h_repeat41.msh", "medit.mesh"])
def test_the_whole_mesh_is_read_gzipped_or_not(comm, folder, name):
    packed = written(comm, folder / f"{name}.gz", gzip.compress((FILES / name).read_bytes()))
    for problem in (problem_of(comm, path) for path in (FILES / name, packed)):
        assert measures(problem)["domain"] == 1
        assert measures(problem, True)["all"] == 2 * problem.mesh.dimension
        assert not problem.warnings


def test_periodic_sides_are_refused_unless_the_case_ignores_them(comm):
    assert 'ignore = ["periodic"]' in refusal(problem_of, comm, FILES / "g_periodic.msh")
    assert measures(problem_of(comm, FILES / "g_periodic.msh", ignore=["periodic"]))["domain"] == 1


# With the array that holds the cells' ids.
WRITERS = {
    "bar.mesh": "medit:ref",
    "bar.meshb": "medit:ref",
    "bar.vol": "netgen:index",
    "bar.ele": "tetgen:ref",
    "bar.med": "cell_tags",
    "bar.exo": None,
    "bar.xml": None,
    "bar.su2": None,
}


def write_bar(path):
    """Tetrahedra, of which those with x > 1 have the id 2, and the others 0."""
    source, array = meshio.read(MESHES / "solid.msh"), WRITERS[path.name]
    cells = np.unique(source.get_cells_type("tetra"), axis=0)
    ids = 2 * (source.points[cells, 0].mean(axis=1) > 1).astype(np.int32)
    meshio.write_points_cells(path, source.points, [("tetra", cells)], cell_data={array: [ids]} if array else None)


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_meshio_writes(tmp_path, name):
    write_bar(tmp_path / name)
    problem = problem_of(None, tmp_path / name)
    expected = {"domain": 2} | ({"0": 1, "2": 1} if WRITERS[name] else {})
    assert measures(problem).items() >= expected.items()
    assert measures(problem, True)["all"] == 10


def rows(raw):
    return [raw.points.tolist(), *(block.nodes.tolist() for block in (*raw.cells, *raw.tagged)), raw.names]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_was_cut_short_is_refused_or_still_whole(tmp_path, name):
    write_bar(path := tmp_path / name)
    whole, expected, refused = path.read_bytes(), rows(read_mesh(MPI.COMM_SELF, path, None)), 0
    lines = np.flatnonzero(np.frombuffer(whole, np.uint8) == ord("\n")) + 1
    for length in [*range(0, len(whole), len(whole) // 11), *lines[:: len(lines) // 11 + 1], *lines[-6:]]:
        path.write_bytes(whole[:length])
        try:
            raw = read_mesh(MPI.COMM_SELF, path, None)
        except hpcocp.InputError as error:
            assert name in str(error) and "truncated" in str(error), length
            refused += 1
        else:
            assert raw.unsupported or rows(raw) == expected, length
    assert refused > 10


@pytest.mark.parametrize(
    ("name", "content", "title"),
    [
        ("part.msh", '(0 "grid")\n(2 3)\n', "Fluent"),
        ("part.dat", 'VARIABLES = "X", "Y"\nZONE N=3, E=1\n', "Tecplot"),
        ("part.STL", "solid part\nendsolid\n", "STL"),
        ("part.cgns", "", "CGNS"),
        ("part.f3grid", "G 1 0 0 0\n", "FLAC3D"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(tmp_path, name, content, title):
    (tmp_path / name).write_text(content)
    assert f"{title} files" in refusal(problem_of, None, tmp_path / name)
