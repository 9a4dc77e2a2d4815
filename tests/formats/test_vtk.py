"""VTK's files, as meshes and as fields. VTK's own writers make most of them."""

import gzip
import os
import sys

import meshio
import numpy as np
import pytest
from helpers import measures, refusal
from vtk_files import (
    APART,
    FILES,
    as_points,
    decode_in_this_process,
    field_of,
    grid_of,
    in_series,
    problem_on,
    saved,
    strip,
    values_of,
    with_arrays,
)
from vtkmodules import vtkCommonCore, vtkCommonDataModel
from vtkmodules.util.numpy_support import numpy_to_vtk

import hpcocp
from hpcocp.formats.vtk import reader as vtu


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    decode_in_this_process(monkeypatch)


ENCODINGS = {
    "text.vtu": [("SetDataModeToAscii",)],
    "inline.vtu": [("SetDataModeToBinary",), ("SetCompressorTypeToNone",)],
    "raw.vtu": [("EncodeAppendedDataOff",), ("SetCompressorTypeToNone",), ("SetByteOrderToBigEndian",)],
    "zlib.vtu": [("SetHeaderTypeToUInt64",)],
    "lz4.vtu": [("SetCompressorTypeToLZ4",)],
    "lzma.vtu": [("SetCompressorTypeToLZMA",)],
    "text.vtk": [],
    "old.vtk": [("SetFileVersion", 42)],
    "binary.vtk": [("SetFileTypeToBinary",)],
}


def tagged_strip():
    return strip(0, 3, {"T": [0, 0, 1, 1, 2, 2, np.nan, 3]}, {"material": [0, 2, 2]})


@pytest.mark.parametrize("name", ENCODINGS)
def test_each_encoding(tmp_path, name):
    path = saved(tmp_path / name, tagged_strip(), *ENCODINGS[name])
    assert measures(problem_on(path)) == {"domain": 3, "0": 1, "2": 2}
    assert values_of(path, [[0.5, 0.2], [2.9, 0.1]], "T") == pytest.approx([0.5, np.nan], nan_ok=True)


def test_a_file_that_was_cut_short_is_refused_or_still_whole(tmp_path, monkeypatch, capfd):
    paths, answers = [], []
    for name, calls in ENCODINGS.items():
        whole = saved(tmp_path / name, tagged_strip(), *calls).read_bytes()
        for length in range(0, len(whole), len(whole) // 40):
            paths.append(tmp_path / f"{length}-{name}")
            paths[-1].write_bytes(whole[:length])
    contents = [path.read_bytes() for path in paths]
    while len(answers) < len(paths):  # one process serves all, unless a file ends it
        answers += APART(contents[len(answers) :])
    monkeypatch.setattr(vtu, "_decoded", lambda wanted: [answers[contents.index(*wanted)]])
    for path in paths:
        try:
            raw = vtu.read_mesh(path)
        except hpcocp.InputError:
            continue
        assert raw.points[raw.cells[0].nodes].mean(axis=1)[:, 0].tolist() == [0.5, 1.5, 2.5], path
        assert [block.groups.tolist() for block in raw.tagged] in ([], [[0, 2, 2]]), path
    assert capfd.readouterr() == ("", "")


def test_the_real_process_reads_gzipped_files_and_survives_damage(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(vtu, "_decoded", APART)
    (path := tmp_path / "pv.vtu.gz").write_bytes(gzip.compress((FILES / "pv.vtu").read_bytes()))
    problem = problem_on(path)
    assert (measures(problem), measures(problem, True), problem.warnings) == ({"domain": 1}, {"all": 4}, ())
    text = saved(path := tmp_path / "bad.vtk", strip(0, 2), ("SetFileVersion", 42)).read_text()
    path.write_text(text.replace("CELLS 2 10\n4", "CELLS 2 10\n99"))
    assert "bad.vtk: the file is truncated or damaged" in refusal(problem_on, path)
    path.write_text(text.replace("POINTS 6", f"POINTS {10**15}"))
    assert "states more points or cells than the memory holds" in refusal(problem_on, path)
    assert capfd.readouterr() == ("", "")


def test_a_reader_that_runs_too_long_is_ended(tmp_path, monkeypatch):
    program = "import sys, runpy; d = runpy.run_path(sys.argv[-1]); g = d['main'].__globals__\n"
    program += "g.update(CPU_SECONDS=0.01, _xml_datasets=lambda content: all(iter(lambda: 1, 0))); d['main']()"
    (python := tmp_path / "python").write_text(f"#!{sys.executable}\n{program}\n")
    python.chmod(0o700)
    monkeypatch.setattr(vtu, "_decoded", APART)
    monkeypatch.setattr(vtu.sys, "executable", os.fspath(python))
    assert "VTK's reader fails on it" in refusal(problem_on, FILES / "pv.vtu")


@pytest.mark.parametrize(
    ("end", "words"),
    [("echo ready >&2; kill -SEGV $$", "damaged"), ("kill -KILL $$", "memory ran out"), ("exit 1", "not be loaded")],
)
def test_a_reader_that_dies(tmp_path, monkeypatch, end, words):
    (python := tmp_path / "python").write_text(f"#!/bin/sh\nulimit -c 0\n{end}\n")
    python.chmod(0o700)
    monkeypatch.setattr(vtu, "_decoded", APART)
    monkeypatch.setattr(vtu.sys, "executable", os.fspath(python))
    with pytest.raises(hpcocp.HpcocpError, match=words):
        problem_on(FILES / "pv.vtu")


@pytest.mark.parametrize(("name", "array"), [("bar.vtk", "material"), ("bar.vtu", "MaterialIds")])
def test_the_files_of_meshio(tmp_path, name, array):
    source = meshio.read(FILES.parent / "meshes" / "solid.msh")
    cells = np.unique(source.get_cells_type("tetra"), axis=0)
    ids = 2 * (source.points[cells, 0].mean(axis=1) > 1).astype(np.int32)
    meshio.write_points_cells(tmp_path / name, source.points, [("tetra", cells)], cell_data={array: [ids]})
    problem = problem_on(tmp_path / name)
    assert (measures(problem), measures(problem, True)) == ({"domain": 2, "0": 1, "2": 1}, {"all": 10})


def test_a_file_as_people_type_it(tmp_path):
    """With a byte-order mark, Windows' line ends, and no end to its last line."""
    lines = [
        "# vtk DataFile Version 3.0",
        "Dataset one",
        "ASCII",
        "DATASET POLYDATA",
        "POINTS 3 float",
        "0 0 0 1 0 0 0 1 0",
    ]
    lines += ["POLYGONS 1 4", "3 0 1 2", "CELL_DATA 1", "SCALARS a float", "LOOKUP_TABLE default", "1.5"]
    lines += ["SCALARS b float", "LOOKUP_TABLE default", "2.5"]
    (path := tmp_path / "typed.vtk").write_text("\r\n".join(lines), "utf-8-sig")
    assert values_of(path, [[0.2, 0.2]], "b") == [2.5]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('NumberOfCells="2"', 'NumberOfCells="1"', "2 numbers in place of 1"),
        ("1.5 2.5", "1.5 2.5 3.5", "3 numbers in place of 2"),
        ("1.5 2.5", "1.5 2.5D+02", "2.5D+02"),
        ('Name="other"', 'Name="k"', "several arrays called 'k'"),
    ],
)
def test_text_that_vtk_would_read_in_part(tmp_path, old, new, words):
    grid = strip(0, 2, None, {"k": [1.5, 2.5], "other": [0.5, 0.5]})
    text = saved(path := tmp_path / "a.vtu", grid, ("SetDataModeToAscii",)).read_text()
    path.write_text(text.replace(old, new))
    assert words in refusal(field_of, path, "k")


def test_a_piece_of_an_image_has_its_own_extent(tmp_path):
    text = saved(path := tmp_path / "a.vti", structured("vtkImageData"), ("SetDataModeToAscii",)).read_text()
    path.write_text(text.replace('WholeExtent="0 2', 'WholeExtent="0 5'))
    assert measures(problem_on(path)) == {"domain": 10, "1": 2, "2": 8}


def test_text_keeps_its_digits_whatever_its_type(tmp_path):
    text = saved(path := tmp_path / "a.vtu", strip(0, 1, None, {"k": [0.1]}), ("SetDataModeToAscii",)).read_text()
    path.write_text(text.replace("Float64", "Float32"))
    assert values_of(path, [[0.2, 0.2]]) == [0.1]


def structured(kind):
    """2 × 3 × 1 cells, in a box from (1, 0, 0) to (5, 3, 1)."""
    axes = [np.array([1.0, 3, 5]), np.arange(4.0), np.arange(2.0)]
    points = np.array([(x, y, z) for z in axes[2] for y in axes[1] for x in axes[0]])
    grid = getattr(vtkCommonDataModel, kind)()
    grid.SetDimensions(3, 4, 2)
    if kind == "vtkImageData":
        grid.SetOrigin(1, 0, 0)
        grid.SetSpacing(2, 1, 1)
    elif kind == "vtkStructuredGrid":
        grid.SetPoints(as_points(points))
    else:
        for letter, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{letter}Coordinates")(numpy_to_vtk(axis, deep=True))
    return with_arrays(grid, {"T": points.prod(axis=1)}, {"zone": [1, 2, 2, 2, 2, 2], "vtkGhostType": [0] * 5 + [32]})


@pytest.mark.parametrize(
    ("kind", "suffix"), [("vtkImageData", ".vti"), ("vtkRectilinearGrid", ".vtr"), ("vtkStructuredGrid", ".vts")]
)
@pytest.mark.parametrize("is_legacy", [False, True])
def test_structured_data_with_a_blanked_cell(tmp_path, kind, suffix, is_legacy):
    path = saved(tmp_path / f"box{'.vtk' if is_legacy else suffix}", structured(kind))
    assert measures(problem_on(path)) == {"domain": 10, "1": 2, "2": 8}
    found = values_of(path, [[1.5, 0.7, 0.2], [4, 2.5, 0.5]], "T")
    assert found == pytest.approx([1.5 * 0.7 * 0.2, np.nan], nan_ok=True)


def test_pixels_polygons_strips_and_polylines(tmp_path):
    points = [(x, y) for y in range(3) for x in range(4)]
    cells = [(8, [0, 1, 4, 5]), (6, [4, 5, 8, 9, 9]), (7, [1, 2, 3, 7, 6, 10, 9, 5]), (7, [6, 7, 11, 10])]
    cells += [(4, [0, 1, 2, 3]), (1, [0])]
    problem = problem_on(saved(tmp_path / "a.vtu", grid_of(points, cells, None, {"tags": [1, 2, 3, 4, 5, 6]})))
    assert measures(problem) == {"domain": 6, "1": 1, "2": 1, "3": 3, "4": 1}
    assert measures(problem, True) == {"all": 10, "5": 3}


@pytest.mark.parametrize("name", ["a.vtp", "a.vtk"])
def test_poly_data_lists_its_lines_before_its_polygons(tmp_path, name):
    data = vtkCommonDataModel.vtkPolyData()
    data.SetPoints(as_points([(0, 0), (2, 0), (2, 1), (0, 1)]))
    data.AllocateEstimate(2, 4)
    data.InsertNextCell(3, 2, [0, 1])
    data.InsertNextCell(9, 4, [0, 1, 2, 3])
    problem = problem_on(saved(tmp_path / name, with_arrays(data, None, {"tags": [7, 1]})))
    assert (measures(problem), measures(problem, True)) == ({"domain": 2, "1": 2}, {"all": 6, "7": 2})


def test_other_cells_are_refused_by_name(tmp_path):
    prism = [(np.cos(k), np.sin(k), z) for z in (0, 1) for k in range(6)]
    assert "hexagonal prisms" in refusal(problem_on, saved(tmp_path / "a.vtu", grid_of(prism, [(16, range(12))])))
    grid, faces = grid_of(np.eye(4, 3), []), vtkCommonCore.vtkIdList()
    for number in [4, 3, 0, 1, 2, 3, 0, 1, 3, 3, 0, 2, 3, 3, 1, 2, 3]:
        faces.InsertNextId(number)
    grid.InsertNextCell(42, faces)
    for name in ("b.vtu", "b.vtk"):
        assert "polyhedra" in refusal(problem_on, saved(tmp_path / name, grid))


@pytest.mark.parametrize("in_a_series", [False, True])
def test_a_name_must_stand_for_one_scalar(tmp_path, in_a_series):
    grid = strip(0, 1, {"T": [1.0] * 4, "datum": [[3.0, 4, 5]] * 4}, {"T": [2.0]})
    path = in_series(tmp_path, (grid, "")) if in_a_series else saved(tmp_path / "a.vtu", grid)
    assert "point:T, cell:T" in refusal(field_of, path, "T")
    assert "datum:0, datum:1, datum:2" in refusal(field_of, path)
    assert [values_of(path, [[0.2, 0.3]], name)[0] for name in ("point:T", "cell:T", "datum:1")] == pytest.approx(
        [1, 2, 4]
    )


def test_values_that_only_the_facets_have(tmp_path):
    grid = grid_of([(0, 0), (1, 0), (0, 1)], [(5, [0, 1, 2]), (3, [0, 1])], None, {"h": [np.nan, 7], "k": [1.5, 0]})
    path = saved(tmp_path / "a.vtu", grid)
    assert field_of(path, "h")[0].corners.tolist() == [[[0, 0], [1, 0]]]
    assert "without its values on facets" in field_of(path, "k")[1]


@pytest.mark.parametrize(
    "others",
    [
        {"rank": [0, 1, 0]},
        {"flag": [1, 1, 2]},
        {"voltage": [2.0, 1, 1]},
        {"CellIds": [0, 1, 2]},
        {"refinement_level": [2, 1, 1]},
    ],
)
def test_an_array_that_is_named_like_tags_wins(tmp_path, others):
    path = saved(tmp_path / "a.vtu", strip(0, 3, None, others | {"MaterialIds": [1, 2, 2]}))
    assert measures(problem_on(path, regions=["2"])) == {"domain": 3, "1": 1, "2": 2, "used": 2}
    assert vtu.read_mesh(path).notes == ["The mesh's ids are the values of the cell array 'MaterialIds'"]


def test_an_id_of_two_arrays_needs_the_arrays_name(tmp_path):
    path = saved(tmp_path / "a.vtu", strip(0, 4, None, {"region": [2, 1, 1, 5], "material": [3, 2, 2, 5]}))
    assert '"region.2" or "material.2"' in refusal(problem_on, path, regions=["2"])
    found = measures(problem_on(path, regions=["material.2", "3", "5"]))
    assert (found["region.2"], found["material.2"], found["3"], found["5"]) == (1, 2, 1, 1)


@pytest.mark.parametrize("name", ["partition", "MPI_rank", "ProcessId", "GlobalCellIds"])
def test_book_keeping_gives_no_plain_ids(tmp_path, name):
    path = saved(tmp_path / "a.vtu", strip(0, 2, None, {name: [0, 1]}))
    assert f'"{name}.1"' in refusal(problem_on, path, regions=["1"])
    assert measures(problem_on(path, regions=[f"{name}.1"]))[f"{name}.1"] == 1


def in_vtks_order(code, count):
    """The reference coordinates of a cell's nodes, as VTK has them."""
    cell = grid_of(np.zeros((count, 3)), [(code, range(count))]).GetCell(0)
    return np.reshape(cell.GetParametricCoords(), (count, 3))[:, : cell.GetCellDimension()]


CELLS = [(9, 4), (23, 8), (28, 9), (30, 6), (70, 16), (77, 9), (77, 16), (22, 6), (69, 15), (76, 10)]
CELLS += [(12, 8), (25, 20), (29, 27), (72, 27), (79, 27), (13, 6), (26, 15), (31, 12), (32, 18), (73, 40), (80, 18)]
CELLS += [(24, 10), (71, 20), (78, 20)]


@pytest.mark.parametrize(("code", "count"), CELLS)
def test_nodal_values_are_taken_with_vtks_shape_functions(tmp_path, code, count):
    chance, places = np.random.default_rng(code), in_vtks_order(code, count)
    dimension, values = places.shape[1], chance.normal(size=count)
    matrix = np.eye(dimension) + 0.2 * chance.normal(size=(dimension, dimension))
    grid = grid_of(places @ matrix, [(code, range(count))], {"T": values})
    probes, weights = chance.dirichlet(np.ones(len(places)) / 4, 20) @ places, np.zeros((20, count))
    for probe, row in zip(probes, weights, strict=True):
        grid.GetCell(0).InterpolateFunctions([*probe, 0][:3], row)
    assert values_of(saved(tmp_path / "a.vtu", grid), probes @ matrix) == pytest.approx(weights @ values, abs=1e-9)
