"""VTK's files, as meshes and as fields. VTK's own writers make most of them."""

import gzip
import os
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import measures, refusal
from mpi4py import MPI
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import hpcocp
from hpcocp.formats.fields.field_file import field_from_file
from hpcocp.formats.vtk import decoder as vtk_decoder
from hpcocp.formats.vtk import reader as vtu
from hpcocp.sampling.cells import CellSamples

FILES = Path(__file__).parent.parent / "case" / "files"
APART = vtu._decoded


@pytest.fixture(autouse=True)
def decoded_in_this_process(monkeypatch):
    """Which saves half a second for each file."""
    monkeypatch.setattr(vtu, "_decoded", lambda paths: [vtk_decoder.decoded(path) for path in paths])


def problem_on(path, comm=MPI.COMM_SELF, regions=(), **keys):
    """The case uses those regions."""
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    named = {"regions": {"used": list(regions)}} if regions else {}
    return hpcocp.build_problem({"mesh": {"file": path, **keys}, "cost": cost} | named, comm=comm)


def field_of(path, name=None, dimension=2):
    return field_from_file(MPI.COMM_SELF, path, dimension, name, "datum", "`field`")


def values_of(path, points, name=None):
    points = np.array(points, dtype=float)
    return CellSamples(MPI.COMM_SELF, field_of(path, name, points.shape[1])[0]).at(points).values


def as_points(points):
    held = vtkCommonCore.vtkPoints()
    held.SetData(
        numpy_to_vtk(np.column_stack([np.array(points, dtype=float), np.zeros((len(points), 2))])[:, :3], True)
    )
    return held


def with_arrays(dataset, nodal=None, cellwise=None):
    for data, arrays in ((dataset.GetPointData(), nodal), (dataset.GetCellData(), cellwise)):
        for name, values in (arrays or {}).items():
            array = numpy_to_vtk(np.array(values, dtype=np.uint8 if name == "vtkGhostType" else None), deep=True)
            array.SetName(name)
            data.AddArray(array)
    return dataset


def grid_of(points, cells, nodal=None, cellwise=None):
    """`cells` are pairs of a type and its nodes."""
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(as_points(points))
    for code, nodes in cells:
        grid.InsertNextCell(code, len(nodes), list(map(int, nodes)))
    return with_arrays(grid, nodal, cellwise)


def saved(path, dataset, *calls):
    writer = vtkIOLegacy.vtkDataSetWriter() if path.suffix == ".vtk" else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    for name, *arguments in calls:
        getattr(writer, name)(*arguments)
    assert writer.Write()
    return path


def strip(start, stop, nodal=None, cellwise=None):
    """Unit squares side by side. Their points go up each vertical edge in turn."""
    points = [(x, y) for x in range(start, stop + 1) for y in (0, 1)]
    return grid_of(points, [(9, 2 * k + np.array([0, 2, 3, 1])) for k in range(stop - start)], nodal, cellwise)


def in_parallel(folder, *grids):
    names = [saved(folder / f"part{index}.vtu", grid).name for index, grid in enumerate(grids)]
    pieces = "".join(f'<Piece Source="{name}"/>' for name in names)
    (path := folder / "whole.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    return path


def in_series(folder, *entries):
    """Each entry is a grid and its attributes."""
    lines = [
        f'<DataSet {keys} file="{saved(folder / f"{i}.vtu", grid).name}"/>' for i, (grid, keys) in enumerate(entries)
    ]
    (path := folder / "series.pvd").write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return path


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
    while len(answers) < len(paths):  # one process serves all, unless a file ends it
        answers += APART(paths[len(answers) :])
    monkeypatch.setattr(vtu, "_decoded", lambda wanted: [answers[paths.index(*wanted)]])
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
