"""Medit, Netgen, SU2, TetGen and DOLFIN XML, written here from their specifications.

Each holds the plate [0, 2] × [0, 1] in two triangles, or the tetrahedron with legs 1, 2 and 3 along the axes.
"""

import gzip
import struct

import pytest
from helpers import measures, problem_of, refusal

import hpcocp


@pytest.fixture
def read(tmp_path):
    def read(name, content, beside=None, **mesh):
        for each, data in {name: content, **(beside or {})}.items():
            (tmp_path / each).write_bytes(data if isinstance(data, bytes) else data.encode())
        problem = problem_of(None, tmp_path / name, **mesh)
        assert not problem.warnings
        return measures(problem), measures(problem, True)

    return read


MEDIT = """# A plate
MeshVersionFormatted 1
Dimension
2
Identifier
"G=plate.msh;1, Date: 1 May"
Vertices 4
0 0 1   2 0 1  # two on a line
2 1 0
0 1e0 0
Corners 1 1
RequiredEdges
1
1
Edges 2
1 2 5
4 1 -6
Triangles 1
1 2 3 0
Triangles 1
1 3 4 7
End
"""
MEDIT_SIZES = {"domain": 2, "0": 1, "7": 1}, {"all": 6, "5": 2, "-6": 1}


def test_medit(read):
    assert read("a.mesh", MEDIT.replace("\n", "\r\n")) == MEDIT_SIZES


def binary_medit(version, order, more=()):
    real, position, integer = {1: "fii", 2: "dii", 3: "dqi", 4: "dqq"}[version]
    fields = [
        (3, "i", [2]),
        (4, integer + (2 * real + integer) * 4, [4, 0, 0, 1, 2, 0, 1, 2, 1, 0, 0, 1, 0]),
        (13, integer * 2, [1, 1]),
        (5, integer * 7, [2, 1, 2, 5, 4, 1, -6]),
        (6, integer * 9, [2, 1, 2, 3, 0, 1, 3, 4, 7]),
        *more,
        (54, "", []),
    ]
    data = struct.pack(order + "ii", 1, version)
    for code, layout, numbers in fields:
        layout = order + "i" + position + layout
        data += struct.pack(layout, code, len(data) + struct.calcsize(layout), *numbers)
    return data


@pytest.mark.parametrize(("version", "order"), [(1, "<"), (2, ">"), (3, "<"), (4, "<"), (4, ">")])
def test_binary_medit(read, version, order):
    assert read("a.meshb", binary_medit(version, order)) == MEDIT_SIZES


@pytest.mark.parametrize(("code", "words"), [(82, '["periodic"]'), (46, "Polyhedra"), (100, "number 100")])
def test_other_fields_of_binary_medit(read, code, words):
    assert words in refusal(read, "a.meshb", binary_medit(2, "<", [(code, "iii", [1, 1, 2])]))


def test_ids_too_many_to_keep_leave_the_mesh_and_the_names(read):
    count = 1001
    points = "".join(f"{x} 0 0\n{x} 1 0\n" for x in range(count + 1))
    cells = "".join(f"1 {n + 1} 0 0 4 {2 * n + 1} {2 * n + 3} {2 * n + 4} {2 * n + 2}\n" for n in range(count))
    text = f"mesh3d\ndimension\n2\nsurfaceelements\n{count}\n{cells}points\n{2 * count + 2}\n{points}"
    assert read("a.vol", text + "materials\n2\n1 end\n1001 end\nendmesh")[0] == {"domain": count, "end": 2}


NETGEN = """mesh3d
dimension
2
geomtype
0
# surfnr bcnr domin domout np p1 p2 p3
surfaceelementsuv
2
2 1 0 0 3 1 2 3 0 0 1 0 1 1
3 2 0 0 3 1 3 4 0 0 1 1 0 1
volumeelements
0
SEGMENTS
points
4
0 0 0
2 0 0
2 1 0
0 1 0
materials
2
1 hot part
2 cold
bcnames
3
1\twall
2 wall
3 inlet
face_colours
1
2 0.0 1.0 0.0
endmesh
TextOutArchive
points
"""
SEGMENTS = [
    "edgesegmentsgi3\n3\n1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1\n4 1 -1 -1 0 1 2",
    "edgesegmentsgi2\n3\n1 0 1 2 -1 -1 1 0 1 0 1 1\n2 0 2 3 -1 -1 1 0 2 0 2 1\n3 0 4 1 -1 -1 1 0 3 0 3 1",
    "surf1 surf2 p1 p2\nedgesegments\n3\n1 0 1 2\n2 0 2 3\n3 0 4 1",
]
PLATE_VOL = NETGEN.replace("SEGMENTS", SEGMENTS[0])


@pytest.mark.parametrize("segments", SEGMENTS)
def test_netgen(read, segments):
    assert read("a.vol.gz", gzip.compress(NETGEN.replace("SEGMENTS", segments).encode())) == (
        {"domain": 2, "1": 1, "hot part": 1, "2": 1, "cold": 1},
        {"all": 6, "1": 2, "2": 1, "3": 1, "wall": 3, "inlet": 1},
    )


def test_netgen_solids_and_pairs_that_only_guide_the_mesher(read):
    text = """mesh3d\ndimension\n3\nsurfaceelements\n1\n9 4 1 0 3 1 2 3\nvolumeelements\n1\n2 4 1 3 2 4
    points\n4\n0 0 0\n1 0 0\n0 2 0\n0 0 3\nidentifications\n1\n1 4 1\nidentificationtypes\n1\n3
    identificationnames\n1\nlayer\nmaterials\n1\n2 steel\nbcnames\n1\n4 base\nendmesh"""
    regions, boundaries = read("a.vol", text)
    assert (regions["steel"], boundaries["base"]) == (1, 1)


SU2 = """% A plate
NDIME= 2
NPOIN= 4
0 0 0
2 0 1
2 1 2
0 1 3
NELEM=2
5 0 1 2 0
5\t0 2 3
NMARK= 3
MARKER_TAG= lower wall
MARKER_ELEMS= 1
3 0 1
MARKER_TAG= 1
MARKER_ELEMS= 2
3 1 2
3 3 0
MARKER_TAG= inlet
MARKER_ELEMS= 1
3 3 0
NPERIODIC= 1
PERIODIC_INDEX= 0
0 0 0
0 0 0
0 0 0
FFD_NBOX= 0
"""


def test_su2(read):
    assert read("a.su2", SU2) == ({"domain": 2, "0": 2}, {"all": 6, "lower wall": 2, "1": 2, "2": 1, "inlet": 1})


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="0" x="0" y="0"/><vertex index="1" x="2" y="0"/>
<vertex index="3" x="0" y="1"/><vertex index="2" x="2" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="2" value="5"/></mesh_value_collection></domains>
</mesh></dolfin>"""


@pytest.mark.parametrize(
    ("name", "text", "old", "new", "words"),
    [
        ("a.mesh", MEDIT, "End", "", '["no end"]'),
        ("a.mesh", MEDIT, "End", "PeriodicVertices 1 1 2 End", '["periodic"]'),
        ("a.mesh", MEDIT, "End", "CrackedEdges 1 1 2 End", "CrackedEdges"),
        ("a.mesh", MEDIT, "Triangles 1\n1 2", "PrismsP3 1\n1 2", "PrismsP3"),
        ("a.mesh", MEDIT, "Edges 2", "Edges 1", "not as many"),
        ("a.mesh", MEDIT, "4 1 -6", "4 2 -6", '["lines"]'),
        ("a.mesh", MEDIT, MEDIT, "MFEM mesh v1.0", "MFEM"),
        ("a.vol", PLATE_VOL, "materials", "identifications\n1\n1 2 1\nmaterials", '["periodic"]'),
        ("a.vol", PLATE_VOL, "materials", "novelty\n1\n1\nmaterials", '["novelty"]'),
        ("a.vol", PLATE_VOL, "endmesh", "curvedelements\n3\nt\nendmesh", '["curvedelements"]'),
        ("a.vol", PLATE_VOL, "bcnames\n3", "bcnames\n4", "not as many"),
        ("a.su2", SU2, "% A plate", "NZONE= 2", "several zones"),
        ("a.su2", SU2, "NPERIODIC= 1", "NPERIODIC= 3", '["periodic"]'),
        ("a.su2", SU2, "inlet", "SEND_RECEIVE", '["periodic"]'),
        ("a.su2", SU2, "NPOIN= 4", "NPOIN= 4 3", '["partition"]'),
        ("a.su2", SU2, "FFD_NBOX", "SCALE", '["scale"]'),
        ("a.su2", SU2, "NMARK= 3", "NMARK= 4", "3 of 4 markers"),
        ("a.xml", DOLFIN, 'cells size="2"', 'cells size="3"', "not as many"),
        ("a.xml", DOLFIN, 'cell_index="0"', 'cell_index="-1"', "does not have"),
        ("a.xml", DOLFIN, "</mesh>", '<data><data_entry name="boundary_indicators"/></data></mesh>', "indicators"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_read_is_named(read, name, text, old, new, words):
    assert words in refusal(read, name, text.replace(old, new))


NODE = "# Corners\n4 3 1 1\n1 0 0 0 .5 1\n2 1 0 0 .5 1 # far\n3 0 2 0 .5 1\n4 0 0 3 .5 1\n"


def test_tetgen_with_faces_and_their_neighbours(read):
    beside = {"a.1.node": NODE, "a.1.face": "2 1\n1 1 2 3 -7 1 -1\n2 1 3 4 8 1 -1\n"}
    regions, boundaries = read("a.1.ele", "1 4 1\n1 1 2 3 4 42.0\n", beside)
    assert (regions, boundaries["-7"], boundaries["8"]) == ({"domain": 1, "42": 1}, 1, 3)


def test_tetgen_of_second_order_with_several_attributes(read):
    middles = ["0 1 1.5", "0 0 1.5", ".5 0 0", ".5 1 0", ".5 0 1.5", "0 1 0"]
    nodes = "10 3 0 0\n" + "".join(f"{n} {x}\n" for n, x in enumerate(["0 0 0", "1 0 0", "0 2 0", "0 0 3", *middles]))
    beside = {"a.ele": "1 10 3\n0 0 1 2 3 4 5 6 7 8 9 3 0.5 4", "a.face": "1 1\n0 0 2 3 4 5 9 8"}
    regions, boundaries = read("a.node", nodes, beside)
    assert (regions, boundaries["8"]) == ({"domain": 1, "attribute1.3": 1, "attribute3.4": 1}, 3)


@pytest.mark.parametrize("beside", [{"a.edge": "1 1\n1 1 2 5\n"}, {"a.poly": "0 2 0 1\n1 1\n1 1 2 5\n0\n"}])
def test_triangle(read, beside):
    beside = beside | {"a.node": "4 2 0 0\n1 0 0\n2 2 0\n3 2 1\n4 0 1\n"}
    assert read("a.ele", "2 3 0\n1 1 2 3\n2 1 3 4\n", beside) == ({"domain": 2}, {"all": 6, "5": 2})


def test_tetgen_files_that_do_not_belong_together(read):
    cells = "1 4 0\n1 1 2 3 4\n"
    assert ".node file of the same name is missing" in refusal(read, "a.ele", cells)
    assert ".face file is truncated" in refusal(read, "a.ele", cells, {"a.node": NODE, "a.face": "2 1\n1 1 2 3 7\n"})


def markers(dimension, *values, kind="uint"):
    entities = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
    attributes = f'type="{kind}" dim="{dimension}" size="{len(values)}"'
    return f"<dolfin><mesh_function {attributes}>{entities}</mesh_function></dolfin>"


@pytest.mark.parametrize("kind", ["uint", "double"])
def test_dolfin_xml_with_markers_in_it_and_beside_it(read, kind):
    beside = {"old_physical_region.xml.gz": gzip.compress(markers(2, 0, 3, kind=kind).encode())}
    assert read("old.xml", DOLFIN, beside) == ({"domain": 2, "0": 1, "3": 1}, {"all": 6, "5": 2})


@pytest.mark.parametrize(
    ("ending", "content", "words"),
    [
        ("physical_region", markers(2, 1, 1, 2), "3 cells"),
        ("physical_region", markers(2, 0.5, 1, kind="double"), "no whole numbers"),
        ("physical_region", markers(3, 1, 2), "dimension 3"),
        ("facet_region", markers(1, 1, 2), "2 facets"),
        ("facet_region", markers(1, 1, 2, 3, 4, 6), "does not say which"),
        ("facet_region", markers(0, 1, 2, 3, 4), "neither"),
    ],
    ids=range(6),
)
def test_dolfin_markers_that_do_not_fit(read, tmp_path, ending, content, words):
    beside = {(name := f"old_{ending}.xml"): content}
    assert words in (message := refusal(read, "old.xml", DOLFIN, beside)) and name in message
    assert read("old.xml", DOLFIN, ignore=["markers"]) == ({"domain": 2}, {"all": 6, "5": 2})
    assert words in refusal(read, "new.xml", DOLFIN, facets=tmp_path / name, ignore=["markers"])


def test_an_id_that_two_lists_of_dolfin_markers_dispute(tmp_path):
    (tmp_path / "old.xml").write_text(DOLFIN)
    other = DOLFIN[DOLFIN.index("<domains>") : DOLFIN.index("</mesh>")].replace('entity="2"', 'entity="0"')
    (tmp_path / "old_facet_region.xml").write_text(other)
    case = {"mesh": {"file": tmp_path / "old.xml"}, "state": {"dirichlet": {"5": 0}}, "cost": {"target": 0, "alpha": 1}}
    assert "different sets" in refusal(hpcocp.build_problem, case)
