"""XDMF files, as meshes and as fields."""

from pathlib import Path

import basix.ufl
import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import measures, refusal, written
from mpi4py import MPI

import hpcocp
from hpcocp.formats.fields.field_file import field_from_file
from hpcocp.sampling.cells import CellSamples

FILES = Path(__file__).parent.parent / "case" / "files"


def problem_on(path, comm=MPI.COMM_SELF, regions=(), **keys):
    """The case uses those regions."""
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    named = {"regions": {"used": list(regions)}} if regions else {}
    return hpcocp.build_problem({"mesh": {"file": path, **keys}, "cost": cost} | named, comm=comm)


def value_of(path, point, name=None):
    field = field_from_file(MPI.COMM_SELF, path, len(point), name, "datum", "`field`")[0]
    return CellSamples(MPI.COMM_SELF, field).at(np.array([point], dtype=float)).values[0]


def item(numbers, more=""):
    shape = " ".join(map(str, np.shape(numbers)))
    return f'<DataItem Dimensions="{shape}" {more}>{" ".join(map(str, np.ravel(numbers)))}</DataItem>'


def attribute(name, numbers, centre="Cell"):
    return f'<Attribute Name="{name}" Center="{centre}">{item(numbers)}</Attribute>'


# A trapezoid of two triangles, whose areas are 1 and 1/2.
POINTS, TRIANGLES = [[0, 0], [2, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
GEOMETRY = f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'


def topology(cells=TRIANGLES, kind="Triangle", more=""):
    return f'<Topology TopologyType="{kind}" {more}>{item(cells)}</Topology>'


def grid(*contents, cells=None, geometry=GEOMETRY, name="mesh"):
    return f'<Grid Name="{name}">{cells or topology()}{geometry}{"".join(contents)}</Grid>'


def collection(kind, *contents):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(contents)}</Grid>'


def saved(folder, *grids, comm=MPI.COMM_SELF):
    text = f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'
    return written(comm, folder / "a.xdmf", text)


def test_the_files_of_paraview_legacy_fenics_and_meshio(tmp_path):
    problem = problem_on(FILES / "pv.xmf")
    assert (measures(problem), measures(problem, True), problem.warnings) == ({"domain": 1}, {"all": 4}, ())
    problem = problem_on(FILES / "leg_mesh.xdmf", facets=FILES / "leg_facets_mvc.xdmf")
    assert measures(problem, True) == {"all": 4, "1": 1, "2": 3}
    for name in ("leg_two.xdmf", "leg_steps.xdmf", "leg_chk.xdmf"):
        assert measures(problem_on(FILES / name)) == {"domain": 1}
    for storage in ("HDF", "XML", "Binary"):
        source = meshio.Mesh(np.array(POINTS, dtype=float), [("triangle", TRIANGLES)], cell_data={"region": [[0, 2]]})
        source.write(path := tmp_path / f"{storage}.xdmf", data_format=storage)
        assert measures(problem_on(path)) == {"domain": 1.5, "0": 1, "2": 0.5}
        whole = path.read_bytes()
        for length in range(0, len(whole) - 2, 50):
            path.write_bytes(whole[:length])
            assert "truncated" in refusal(problem_on, path)


@pytest.mark.ranks
def test_a_mixed_topology_with_a_reference_and_sets(comm, folder):
    points = item([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]], 'Name="points"')
    referring = '<Geometry Type="XY"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="{}"]</DataItem></Geometry>'
    cells = topology([5, 1, 2, 3, 4, 4, 2, 5, 3, 2, 3, 4, 1, 2], "Mixed", 'BaseOffset="1"')
    sets = f'<Set Name="tip" SetType="Cell">{item([1])}</Set><Set Name="lid" SetType="Node">{item([2, 3])}</Set>'
    sets += f'<Set Name="side" SetType="Face">{item([0])}{item([1])}</Set>'
    whole = grid(attribute("tags", [0, 1, 7]), sets, cells=cells, geometry=referring.format("points"))
    problem = problem_on(path := saved(folder, points, whole, comm=comm), comm)
    assert measures(problem) == {"domain": 1.5, "0": 1, "1": 0.5, "tip": 0.5}
    assert measures(problem, True).items() >= {"7": 2, "lid": 1}.items()
    assert "Set of the type 'face'" in refusal(problem_on, path, comm, ["side"])
    assert "does not hold" in refusal(
        problem_on, saved(folder, grid(geometry=referring.format("lost")), comm=comm), comm
    )


@pytest.mark.parametrize(
    "pointer",
    [
        "xpointer(/Xdmf/Domain/Grid[@Name='large']/*[self::Topology or self::Geometry])",
        "xpointer(//Grid[@Name != 'small' and Geometry]/*)",
        "xpointer(/Xdmf/Domain/Grid[2]/Topology | /Xdmf/Domain/Grid[2]/Geometry)",
    ],
)
def test_a_field_lies_on_the_grid_that_its_xpath_selects(tmp_path, pointer):
    large = grid(name="large", geometry=f'<Geometry GeometryType="XY">{item(10 * np.array(POINTS))}</Geometry>')
    field = f'<Grid><!-- a remark --><xi:include xpointer="{pointer}"/>{attribute("T", [1.5, 2.5])}</Grid>'
    assert value_of(saved(tmp_path, grid(name="small"), large, field), [2, 8]) == 2.5


def test_inclusions_by_place_under_a_namespace_in_brackets(tmp_path):
    both = "".join(f'<xi:include xpointer="element(/1/1/1/{child})"/>' for child in (1, 2))
    path = saved(tmp_path, grid(), f"<Grid>{both}{attribute('T', [1.5, 2.5])}</Grid>")
    path.write_text(path.read_text().replace('xi="', 'xi="[').replace('XInclude"', 'XInclude]"'))
    assert value_of(path, [0.2, 0.8]) == 2.5


def test_only_the_files_own_entities_are_read(tmp_path):
    (tmp_path / "points.txt").write_text(numbers := "0 0 2 0 1 1 0 1")
    (tmp_path / "Xdmf.dtd").write_text(f'<!ENTITY points "{numbers}">')
    body = (path := saved(tmp_path, grid())).read_text().replace(numbers, "&points;")
    doctype = f'<!DOCTYPE Xdmf SYSTEM "{tmp_path / "Xdmf.dtd"}" [{{}}]>'
    path.write_text(doctype.format(f'<!ENTITY points "{numbers}">') + body)
    assert measures(problem_on(path)) == {"domain": 1.5}
    for declared in ("", f'<!ENTITY points SYSTEM "{tmp_path / "points.txt"}">'):
        path.write_text(doctype.format(declared) + body)
        assert "Entity 'points' not defined" in refusal(problem_on, path)


@pytest.mark.ranks
def test_grids_of_tags_that_use_one_id_for_different_sets(comm, folder):
    def tags(name, cells, ids):
        return grid(attribute(name, ids), cells=topology(cells), name=name)

    grids = grid(), tags("steel", [[0, 1, 2], [0, 2, 3]], [1, 2]), tags("heater", [[3, 2, 0]], [1])
    path = saved(folder, *grids, tags("again", [[3, 0, 2]], [2]), comm=comm)
    assert '"steel.1" or "heater.1"' in refusal(problem_on, path, comm, ["1"])
    found = measures(problem_on(path, comm, ["heater.1", "2"]))
    assert (found["steel.1"], found["heater.1"], found["2"]) == (1, 0.5, 0.5)


def test_tags_on_other_points_are_unusable(tmp_path):
    moved = f'<Geometry GeometryType="XY">{item(POINTS[::-1])}</Geometry>'
    path = saved(tmp_path, grid(), grid(attribute("tags", [4]), cells=topology([[0, 1]], "Polyline"), geometry=moved))
    assert "numbers its points differently" in refusal(problem_on, path, regions=["4"])


def test_a_second_grid_may_add_no_cells(tmp_path):
    halves = [grid(attribute("k", [k]), cells=topology([cell])) for cell, k in zip(TRIANGLES, (1.5, 2.5), strict=True)]
    for grids in (halves, [collection("Spatial", *halves)], [collection("Temporal", collection("Spatial", *halves))]):
        assert "several grids" in refusal(problem_on, path := saved(tmp_path, *grids))
        assert [value_of(path, point) for point in ([1, 0.2], [0.2, 0.8])] == [1.5, 2.5]


@pytest.mark.parametrize("how", ["each", "list", "hyperslab"])
def test_the_latest_step_gives_the_mesh_and_the_field(tmp_path, how):
    listed = {"list": [3, 2, 1], "hyperslab": [3, -1, 3]}
    times = f'<Time TimeType="{how}">{item(listed[how])}</Time>' if how in listed else ""
    steps = [
        grid(
            "" if times else f'<Time Value="{time}"/>',
            attribute("tags", [time, 0]),
            geometry=f'<Geometry GeometryType="XY">{item(time * np.array(POINTS))}</Geometry>',
        )
        for time in (3, 2, 1)
    ]
    path = saved(tmp_path, collection("Temporal", times, *steps))
    assert measures(problem_on(path)) == {"domain": 13.5, "3": 9, "0": 4.5}
    assert value_of(path, [1, 0.2]) == 3


def test_geometries_by_axis_with_an_origin_and_as_a_hyperslab(tmp_path):
    x, y = np.transpose(POINTS)
    wide = np.column_stack([y, x, y + 7, y])
    slab = f'<DataItem ItemType="HyperSlab" Dimensions="4 2">{item([[0, 1], [1, 2], [4, 2]])}{item(wide)}</DataItem>'
    for geometry, low in (
        (f'<Geometry GeometryType="X_Y">{item(x)}{item(y)}</Geometry>', [0, 0]),
        (f'<Geometry Type="XY" Origin="5 6">{item(POINTS)}</Geometry>', [5, 6]),
        (f'<Geometry GeometryType="XY">{slab}</Geometry>', [0, 0]),
    ):
        extent = problem_on(saved(tmp_path, grid(geometry=geometry))).mesh.extent()
        assert np.array(extent).tolist() == [low, [low[0] + 2, low[1] + 1]]


def test_one_step_of_an_array_as_petsc_writes_it(tmp_path):
    steps = item(np.arange(4).reshape(2, 2, 1) + 0.5)
    slab = (
        f'<DataItem ItemType="HyperSlab" Dimensions="1 2 1">{item([[1, 0, 0], [1, 1, 1], [1, 2, 1]])}{steps}</DataItem>'
    )
    assert value_of(saved(tmp_path, grid(f'<Attribute Name="k" Center="Cell">{slab}</Attribute>')), [1, 0.2]) == 2.5


FUNCTION = f'<DataItem ItemType="Function" Function="2 * $0" Dimensions="4 2">{item(POINTS)}</DataItem>'


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (grid(cells='<Topology TopologyType="2DCoRectMesh" Dimensions="2 2"/>'), "2dcorectmesh"),
        (grid(cells=topology([[0, 1, 2, 3, 0]], "Polygon")), "polygon"),
        (grid(cells=topology([16, 1, 3, 0, 1, 2], "Mixed")), "polyhedron"),
        (grid(cells=topology([4, 0, 1, 2, 4, 0, 2], "Mixed")), "ends within a cell"),
        (grid(cells=topology([[3, 0, 1, 2]])), "4 nodes"),
        (grid(cells=topology(more='NumberOfElements="1"')), "states 1 cells"),
        (grid(cells=topology([[0, 1, 3, 2]], "Quadrilateral", 'Order="0 1 3 2"')), "Order"),
        (grid(geometry=f'<Geometry GeometryType="Polar">{item(POINTS)}</Geometry>'), "POLAR"),
        (grid(geometry=f'<Geometry GeometryType="XY">{FUNCTION}</Geometry>'), "'function'"),
        (grid() + '<xi:include href="more.xmf"/>', "more.xmf"),
        (grid(f'<Set Name="halo" SetType="Cell" Ghost="1">{item([1])}</Set>'), "ghosts"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, content, words):
    assert words in refusal(problem_on, saved(tmp_path, content))


def test_ghosts_and_masks_as_paraview_saves_them(tmp_path):
    path = saved(tmp_path, grid(attribute("vtkGhostType", [0, 1]), attribute("tags", [1, 2])))
    assert measures(problem_on(path)) == {"domain": 1, "1": 1}
    masked = grid(attribute("vtkValidPointMask", [1, 1, 1, 0], "Node"), attribute("T", [3, 3, 3, 0], "node"))
    assert value_of(saved(tmp_path, masked), [1, 0.2]) == pytest.approx(3)
    assert np.isnan(value_of(path, [0.2, 0.8]))


def test_other_centres_and_vectors_are_never_passed_over(tmp_path):
    path = saved(
        tmp_path, grid(attribute("p", [1, 2]), attribute("datum", [1] * 5, "Edge"), attribute("U", [[3, 4]] * 2))
    )
    assert "the centre 'edge'" in refusal(value_of, path, [1, 0.2])
    assert "U:0, U:1" in refusal(value_of, path, [1, 0.2], "U")
    assert value_of(path, [1, 0.2], "U:1") == 4


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_quadratic_field_of_dolfinx(tmp_path, cell):
    nodes = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 2).points
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", cell, 2, shape=nodes.shape[1:]))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(nodes))[None], geometry, nodes)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    function.interpolate(lambda x: np.prod(x[: nodes.shape[1]] ** 2, axis=0))
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_function(function)
    point = [0.3, 0.6, 0.8][: nodes.shape[1]]
    assert value_of(tmp_path / "a.xdmf", point) == pytest.approx(np.prod(point) ** 2)
    assert measures(problem_on(tmp_path / "a.xdmf")) == {"domain": 1}


def test_a_file_that_dolfinx_still_has_open(comm, folder):
    function = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("Lagrange", 1)))
    function.x.array[:] = 7
    for mode in ("w", "r"):
        with io.XDMFFile(comm, folder / "a.xdmf", mode) as file:
            if mode == "w":
                file.write_mesh(function.function_space.mesh)
                file.write_function(function)
            comm.Barrier()
            assert measures(problem_on(folder / "a.xdmf", comm)) == {"domain": 1}
            assert np.all(field_from_file(comm, folder / "a.xdmf", 2, None, "", "")[0].values == 7)
    assert not [each for each in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE) if b"a.h5" in each.name]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open(tmp_path, mode):
    meshio.write_points_cells(tmp_path / "a.xdmf", np.array(POINTS, dtype=float), [("triangle", TRIANGLES)])
    with h5py.File(tmp_path / "a.h5", mode) as file:
        if mode == "r+":
            file["data0"][:] *= 2
        assert measures(problem_on(tmp_path / "a.xdmf")) == {"domain": 6 if mode == "r+" else 1.5}
        assert file["data0"].shape == (4, 2)


def test_a_set_of_one_node_is_a_point(comm, folder):
    sets = [f'<Set Name="{name}" SetType="Node">{item([node])}</Set>' for name, node in (("tc", 2), ("b", 0), ("b", 1))]
    found = problem_on(saved(folder, grid(*sets), comm=comm), comm).mesh
    assert found.named_point("tc").tolist() == [1, 1]
    assert "several Sets of that name" in refusal(found.named_point, "b")
