"""VTK's files in several pieces or steps, with ghost cells and cracks."""

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import measures, refusal
from vtk_files import (
    decode_in_this_process,
    field_of,
    grid_of,
    in_parallel,
    in_series,
    problem_on,
    saved,
    strip,
    values_of,
)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    decode_in_this_process(monkeypatch)


def test_ghost_cells_count_for_nothing(tmp_path):
    left = strip(0, 3, None, {"k": [1.5, 2.5, 0], "tags": [1, 1, 9], "vtkGhostType": [0, 0, 1]})
    right = strip(1, 4, None, {"k": [0, 3.5, 4.5], "tags": [9, 2, 2], "vtkGhostType": [1, 0, 0]})
    problem = problem_on(path := in_parallel(tmp_path, left, right))
    assert (measures(problem), measures(problem, True)) == ({"domain": 4, "1": 2, "2": 2}, {"all": 10})
    assert values_of(path, [[x + 0.5, 0.3] for x in range(4)], "k").tolist() == [1.5, 2.5, 3.5, 4.5]
    old = saved(tmp_path / "old.vtk", strip(0, 3, None, {"vtkGhostLevels": np.uint8([0, 1, 2])}))
    assert measures(problem_on(old)) == {"domain": 1}


def test_a_ghost_point_takes_its_owners_value(tmp_path):
    left = strip(0, 1, {"T": [1.0, 1, 2, 2], "vtkGhostType": [0, 0, 0, 0]})
    right = strip(1, 2, {"T": [0.0, 0, 3, 3], "vtkGhostType": [1, 1, 0, 0]})
    assert values_of(in_parallel(tmp_path, left, right), [[1.5, 0.5]]) == pytest.approx([2.5])


def test_pieces_that_overlap_unmarked_must_agree(tmp_path):
    path = in_parallel(tmp_path, strip(0, 2, None, {"k": [1.0, 2]}), strip(1, 3, None, {"k": [2.0, 3]}))
    assert measures(problem_on(path), True) == {"all": 8}
    assert values_of(path, [[1.5, 0.3]]) == [2]
    in_parallel(tmp_path, strip(0, 2, None, {"k": [1.0, 0]}), strip(1, 3, None, {"k": [2.0, 3]}))
    assert "(1.5, 0.5) twice" in refusal(field_of, path)


@pytest.mark.parametrize("marks", [{"vtkValidPointMask": np.int8([1] * 5 + [0])}, {"vtkGhostType": [0] * 5 + [2]}])
def test_a_masked_value_is_missing(tmp_path, marks):
    path = saved(tmp_path / "a.vtu", strip(0, 2, {"T": [300.0] * 5 + [0], **marks}))
    assert values_of(path, [[0.5, 0.5], [1.7, 0.9]]) == pytest.approx([300, np.nan], nan_ok=True)


def squares(corners, cut=(), ids=None):
    """Unit squares by their lower left corners. Those above y = 1 have their own copy of the points (x, 1) in `cut`."""
    keys = [
        [(x + i, y + j, y >= 1 == y + j and x + i in cut) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]
        for x, y in corners
    ]
    points = sorted({key for cell in keys for key in cell})
    nodal = ids and {ids: [100 * x + 10 * y + copy for x, y, copy in points]}
    return grid_of([key[:2] for key in points], [(9, list(map(points.index, cell))) for cell in keys], nodal)


def test_a_crack_across_pieces_stays_open(tmp_path):
    columns = [squares([(x, 0), (x, 1)], cut=(0, 1)) for x in range(3)]
    assert measures(problem_on(in_parallel(tmp_path, *columns), slits=True), True) == {"all": 14}


@pytest.mark.parametrize("ids", ["GlobalNodeId", "vtkOriginalPointIds"])
def test_global_ids_keep_a_crack_between_pieces_open(tmp_path, ids):
    rows = [squares([(x, y) for x in range(3)], cut=(0, 1), ids=ids) for y in (0, 1)]
    assert measures(problem_on(in_parallel(tmp_path, *rows), slits=True), True) == {"all": 14}


def test_ids_that_count_within_each_piece_are_not_global(tmp_path):
    pieces = [strip(x, x + 1, {"vtkOriginalPointIds": range(4)}) for x in (0, 1)]
    assert measures(problem_on(in_parallel(tmp_path, *pieces)), True) == {"all": 6}


def test_a_crack_that_only_ids_could_keep_open_is_refused(tmp_path):
    path = in_parallel(tmp_path, squares([(0, 0), (0, 1), (1, 0)], (0, 1)), squares([(1, 1), (2, 0), (2, 1)], (0, 1)))
    assert "closes any crack" in refusal(problem_on, path, slits=True)


def test_cells_with_points_of_their_own_are_joined_on_request(tmp_path):
    points = [(x + i, y + j) for x in (0, 1) for y in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    path = saved(tmp_path / "a.vtu", grid_of(points, [(9, range(k, k + 4)) for k in range(0, 16, 4)]))
    assert 'ignore = ["cracks"]' in refusal(problem_on, path)
    assert measures(problem_on(path, ignore=["cracks"]), True) == {"all": 8}


def test_several_pieces_in_one_file(tmp_path):
    texts = [saved(tmp_path / "a.vtu", strip(x, x + 1), ("SetDataModeToAscii",)).read_text() for x in (0, 1)]
    second = texts[1][texts[1].index("<Piece") : texts[1].index("</UnstructuredGrid>")]
    (tmp_path / "a.vtu").write_text(texts[0].replace("</UnstructuredGrid>", f"{second}</UnstructuredGrid>"))
    assert measures(problem_on(tmp_path / "a.vtu"), True) == {"all": 6}


@pytest.mark.parametrize("parts", [('part="0"', 'part="1"'), ("", "")])
def test_all_parts_of_the_latest_step(tmp_path, parts):
    entries = [
        (strip(x, x + 1, None, {"k": [time + x + 0.5]}), f'timestep="{time}" {parts[x]}')
        for time in (2, 10, 9)
        for x in (0, 1)
    ]
    path = in_series(tmp_path, *entries)
    assert measures(problem_on(path), True) == {"all": 6}
    assert values_of(path, [[0.5, 0.2], [1.5, 0.2]]).tolist() == [10.5, 11.5]
    assert "the last of 3 steps (time 10)" in field_of(path)[1]


def test_a_step_that_is_written_again_replaces_the_first(tmp_path):
    path = in_series(tmp_path, *[(strip(0, 2, None, {"k": [k, k]}), 'timestep="0" part="0"') for k in (1.5, 2.5)])
    assert values_of(path, [[0.5, 0.2]]) == [2.5]
    assert "overlap in part" in refusal(problem_on, in_series(tmp_path, (strip(0, 2), ""), (strip(1, 3), "")))
    (tmp_path / "1.vtu").unlink()
    assert "1.vtu is missing" in refusal(problem_on, path)


def test_a_part_with_the_tags_of_facets(tmp_path):
    wall = grid_of([(0, 0), (0, 1)], [(3, [0, 1])], None, {"boundary": [1]})
    path = in_series(tmp_path, (strip(0, 2, None, {"material": [1, 2]}), 'part="0"'), (wall, 'part="1"'))
    problem = problem_on(path)
    assert (measures(problem), measures(problem, True)) == ({"domain": 2, "1": 1, "2": 1}, {"all": 6, "1": 1})


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("quadrilateral", 3), ("hexahedron", 2)])
def test_the_files_of_dolfinx_on_any_number_of_ranks(comm, folder, cell, degree):
    kind = mesh.CellType[cell]
    grid = (
        mesh.create_unit_cube(comm, 3, 1, 2, kind)
        if cell == "hexahedron"
        else mesh.create_unit_square(comm, 3, 3, kind)
    )
    function = fem.Function(fem.functionspace(grid, ("Lagrange", degree)), name="T")
    function.interpolate(lambda x: x[0] ** (degree - 1) * x[1] + x[2])
    with io.VTKFile(comm, folder / "T.pvd", "w") as file:
        file.write_function(function)
    comm.Barrier()
    points = np.random.default_rng(0).random((9, grid.topology.dim))
    assert measures(problem_on(folder / "T.pvd", comm), True) == {"all": 2 * grid.topology.dim}
    wanted = points[:, 0] ** (degree - 1) * points[:, 1] + points[:, 2:].sum(axis=1)
    assert values_of(folder / "T.pvd", points) == pytest.approx(wanted)
