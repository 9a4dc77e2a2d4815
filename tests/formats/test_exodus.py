"""Exodus II files, written here from Sandia's manual. VTK's reader, which uses Sandia's library, checks the sides."""

import netCDF4
import numpy as np
import pytest
from helpers import measures, problem_of, refusal
from mpi4py import MPI

import hpcocp
from hpcocp.formats.mesh_file import read_mesh
from hpcocp.parallel.collective import on_root

# Two bricks along x, of lengths 1 and 2.
BAR = [(x, y, z) for x in (0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
BRICKS = [(10, "heater", "HEX8", [[1, 5, 6, 2, 4, 8, 7, 3]]), (7, "", "hex", [[5, 9, 10, 6, 8, 12, 11, 7]])]
PLATE = [(0, 0), (2, 0), (2, 1), (0, 1)]


def write(path, points, blocks, sides=(), nodes=(), elements=(), version="NETCDF3_64BIT_OFFSET", joined=False):
    """A block has an id, a name, a type and rows of nodes. A set has an id, a name and its lists."""
    points = np.array(points, dtype=float)
    with netCDF4.Dataset(path, "w", format=version) as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(not joined)})

        def put(name, kind, values, **sizes):
            for size, length in sizes.items():
                if size not in file.dimensions:
                    file.createDimension(size, length)
            variable = file.createVariable(name, kind, tuple(sizes))
            variable[:] = values
            return variable

        sizes = {"len_string": 33, "len_line": 81, "four": 4, "time_step": None, "num_dim": points.shape[1]}
        for size, length in (sizes | {"num_elem": sum(len(block[3]) for block in blocks)}).items():
            file.createDimension(size, length)
        file.createVariable("time_whole", "f8", ("time_step",))
        if joined:
            put("coord", "f8", points.T, num_dim=0, num_nodes=len(points))
        for axis, values in zip("" if joined else "xyz", points.T, strict=False):
            put(f"coord{axis}", "f8", values, num_nodes=len(points))
        kinds = {"eb": ("el_blk", blocks), "ss": ("side_sets", sides), "ns": ("node_sets", nodes)}
        for prefix, (size, listed) in (kinds | {"els": ("elem_sets", elements)}).items():
            if count := {f"num_{size}": len(listed)} if listed else None:
                put(f"{prefix}_status", "i4", [len(each[-1]) > 0 for each in listed], **count)
                put(f"{prefix}_prop1", "i4", [each[0] for each in listed], **count).setncattr("name", "ID")
                names = np.array([each[1].encode() for each in listed], "S33").view("S1").reshape(-1, 33)
                put(f"{prefix}_names", "S1", names, **count, len_name=33)
        for n, (_, _, kind, rows) in enumerate(blocks, 1):
            if len(rows):
                shape = {f"num_el_in_blk{n}": len(rows), f"num_nod_per_el{n}": len(rows[0])}
                put(f"connect{n}", "i4", rows, **shape).setncattr("elem_type", kind)
        for n, (_, _, owners, numbers) in enumerate(sides, 1):
            put(f"elem_ss{n}", "i4", owners, **{f"num_side_ss{n}": len(owners)})
            put(f"side_ss{n}", "i4", numbers, **{f"num_side_ss{n}": len(owners)})
        for n, (_, _, members) in enumerate(nodes, 1):
            put(f"node_ns{n}", "i4", members, **{f"num_nod_ns{n}": len(members)})
        for n, (_, _, members) in enumerate(elements, 1):
            put(f"elem_els{n}", "i4", members, **{f"num_ele_els{n}": len(members)})
    return path


def sizes(path, comm=None, **mesh):
    problem = problem_of(comm, path, **mesh)
    assert not problem.warnings
    return measures(problem), measures(problem, True)


def with_wall(path, wall):
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    return hpcocp.build_problem({"mesh": {"file": path}, "state": {"dirichlet": {wall: 0}}, "cost": cost})


def write_bar(path, **options):
    blocks = [(1, "mass", "SPHERE", [[1]]), BRICKS[0], (2, "empty", "NULL", []), BRICKS[1]]
    sets = [(4, "côté", [2, 3], [6, 6])], [(5, "end", [9, 10, 11, 12])], [(6, "far", [3])]
    return write(path, BAR, blocks, *sets, **options)


BAR_SIZES = (
    {"domain": 3, "10": 1, "heater": 1, "7": 2, "6": 2, "far": 2},
    {"all": 14, "4": 3, "côté": 3, "5": 1, "end": 1},
)


@pytest.mark.parametrize(
    ("name", "version", "joined"),
    [
        ("bar.g", "NETCDF3_CLASSIC", True),
        ("bar.e-s002", "NETCDF4", False),
        ("bar.gen", "NETCDF4_CLASSIC", True),
        ("bar.any", "NETCDF3_64BIT_DATA", False),
    ],
)
def test_blocks_and_sets(tmp_path, name, version, joined):
    assert sizes(write_bar(tmp_path / name, version=version, joined=joined)) == BAR_SIZES


def test_all_ranks_get_the_sets(comm, folder):
    assert sizes(on_root(comm, lambda: write_bar(folder / "bar.exo")), comm) == BAR_SIZES


def test_a_file_that_this_process_has_open(tmp_path):
    with netCDF4.Dataset(path := write_bar(tmp_path / "bar.e", version="NETCDF4")):
        assert sizes(path) == BAR_SIZES


CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


@pytest.mark.parametrize(
    ("kind", "corners", "dimension", "count"),
    [
        ("TETRA", [1, 2, 4, 5], 3, 4),
        ("PYRAMID", [1, 2, 3, 4, 5], 3, 5),
        ("WEDGE", [1, 2, 4, 5, 6, 8], 3, 5),
        ("HEX", [1, 2, 3, 4, 5, 6, 7, 8], 3, 6),
        ("TRI3", [1, 2, 4], 2, 3),
        ("QUAD4", [1, 2, 3, 4], 2, 4),
        ("QUAD4", [1, 2, 3, 4], 3, 4),
        ("SHELL4", [1, 2, 3, 4], 3, 6),
        ("TRI3", [1, 2, 4], 3, 5),
    ],
)
def test_sides_are_numbered_as_by_the_library(tmp_path, kind, corners, dimension, count):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    sides = [(100 + side, f"side{side}", [1], [side]) for side in range(1, count + 1)]
    path = write(tmp_path / "one.exo", np.array(CUBE)[:, :dimension], [(1, "", kind, [corners])], sides)
    raw, reader = read_mesh(MPI.COMM_SELF, path, None), vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.SetAllArrayStatus(reader.SIDE_SET_CONN, 1)
    reader.Update()
    for side in range(count):
        expected = vtk_to_numpy(reader.GetOutput().GetBlock(4).GetBlock(side).GetPoints().GetData())
        (block, *_) = [each for each in raw.tagged if raw.names[each.dimension, each.groups[0]] == f"side{side + 1}"]
        assert sorted(raw.points[block.nodes[0]].tolist()) == sorted(expected[:, :dimension].tolist())


@pytest.mark.parametrize("size", [8, 10, 14, 15])
def test_nodes_inside_faces_do_not_make_a_tetrahedron_curved(tmp_path, size):
    corners = np.array(CUBE, dtype=float)[[0, 1, 3, 4]]
    edges, faces = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]], [[0, 1, 2], [1, 2, 3], [0, 2, 3], [0, 1, 3]]
    between = faces if size == 8 else [*edges, *faces, [0, 1, 2, 3]]
    points = [*corners, *(corners[each].mean(axis=0) for each in between)]
    path = write(tmp_path / "one.e", points, [(1, "", f"TETRA{size}", [range(1, size + 1)])], [(2, "", [1], [4])])
    assert sizes(path)[1]["2"] == 0.5


def test_plane_triangles_with_three_coordinates_as_libmesh_numbers_them(tmp_path):
    blocks, points = [(0, "", "TRI3", [[1, 2, 3], [1, 3, 4]])], [(x, y, 0) for x, y in PLATE]
    for bottom, left in ((1, 3), (3, 5)):
        path = write(tmp_path / "plate.e", points, blocks, [(1, "bottom", [1], [bottom]), (2, "left", [2], [left])])
        assert sizes(path)[1] == {"all": 6, "1": 2, "bottom": 2, "2": 1, "left": 1}
    unclear = write(tmp_path / "plate.e", points, blocks, [(1, "cut", [1, 2], [3, 3])])
    assert "does not show" in refusal(with_wall, unclear, "cut")


def test_an_id_of_two_different_sets_is_refused_where_it_is_used(tmp_path):
    sides, nodes = [(10, "", [1], [4]), (3, "end", [2], [2])], [(10, "", [5, 6, 9, 10]), (3, "end", [9, 10, 11, 12])]
    path = write(tmp_path / "bar.e", BAR, BRICKS, sides, nodes)
    assert "sideset_10 or nodeset_10" in refusal(with_wall, path, "10")
    boundaries = measures(problem := with_wall(path, "end"), True)
    assert measures(problem)["10"] == 1 and "10" not in problem.mesh.regions.unusable
    assert [boundaries[name] for name in ("sideset_10", "nodeset_10", "3", "end")] == [1, 2, 1, 1]


def test_shells_on_a_face_name_it_and_others_are_refused(tmp_path):
    assert sizes(write(tmp_path / "a.e", BAR, [*BRICKS, (1, "skin", "SHELL4", [[1, 2, 3, 4]])]))[1]["skin"] == 1
    fin = write(tmp_path / "b.e", [*BAR, (0, 0, 2), (0, 1, 2)], [*BRICKS, (1, "", "SHELL4", [[4, 3, 14, 13]])])
    assert '["shells"]' in refusal(problem_of, None, fin)


@pytest.mark.parametrize(
    ("blocks", "sides", "words"),
    [
        ([(1, "", "NFACED", [[1, 2, 3, 4]])], [], "NFACED"),
        ([*BRICKS, (3, *BRICKS[0][1:])], [], "repeats"),
        ([BRICKS[0], (10, *BRICKS[1][1:])], [], "one id"),
        (BRICKS, [(1, "", [3], [1])], "element that the file does not have"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, blocks, sides, words):
    assert words in refusal(problem_of, None, write(tmp_path / "bar.e", BAR, blocks, sides))


def test_one_part_of_a_decomposed_mesh(tmp_path):
    assert "one part" in refusal(problem_of, None, write_bar(tmp_path / "bar.e.4.0"))
    with netCDF4.Dataset(path := write_bar(tmp_path / "bar.e"), "a") as file:
        file.createDimension("num_elems_global", 12)
    assert "one part" in refusal(problem_of, None, path)


def test_shells_of_two_thicknesses_and_a_radius(tmp_path):
    path = write(tmp_path / "plate.e", [(*x, 0) for x in PLATE], [(1, "", "TRISHELL", [[1, 2, 3], [1, 3, 4]])])
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("num_att_in_blk1", 1)
        file.createVariable("attrib1", "f8", ("num_el_in_blk1", "num_att_in_blk1"))[:] = [[1], [2]]
        names = np.array(["R", "Z", ""], "S33").view("S1").reshape(3, 33)
        file.createVariable("coor_names", "S1", ("num_dim", "len_name"))[:] = names
    assert '["axisymmetric", "thickness"]' in refusal(problem_of, None, path)


def test_a_classic_file_that_was_cut_short(tmp_path):
    whole = (path := write_bar(tmp_path / "bar.e")).read_bytes()
    for length in [*range(0, len(whole), 131), len(whole) - 1]:
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(read_mesh, MPI.COMM_SELF, path, None)


def test_a_node_set_of_one_node_is_a_point(tmp_path):
    mesh = problem_of(None, write(tmp_path / "m.e", BAR, BRICKS, nodes=[(10, "tc", [11]), (2, "two", [1, 2])])).mesh
    assert [mesh.named_point(name).tolist() for name in ("tc", 10, "nodeset_10")] == [[3, 1, 1]] * 3
    assert "2 points" in refusal(mesh.named_point, "two")
