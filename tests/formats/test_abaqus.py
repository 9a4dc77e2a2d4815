"""Decks of Abaqus and CalculiX. Faces and node orders are typed in from the two manuals, with nodes counted from 1."""

import gzip
import itertools

import meshio
import numpy as np
import pytest
from helpers import measures, problem_of, refusal, written
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.formats.abaqus.reader import read_abaqus

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def saved(path, content):
    return written(MPI.COMM_SELF, path, content)


def nodes(points, heading="*Node"):
    return f"{heading}\n" + "".join(f"{i}, {', '.join(map(str, x))}\n" for i, x in enumerate(points, 1))


def one(kind, points):
    return nodes(points) + f"*Element, type={kind}, elset=e\n1, {', '.join(map(str, range(1, len(points) + 1)))}\n"


# Four unit cubes in a row. The node at (i, j, k) has the number 1 + i + 5j + 10k.
BAR_NODES = nodes((i, j, k) for k in (0, 1) for j in (0, 1) for i in range(5))
BAR = BAR_NODES + "*Element, type=DC3D8\n"
BAR += "".join(f"{i}, {', '.join(str(i + n) for n in (0, 1, 6, 5, 10, 11, 16, 15))}\n" for i in range(1, 5))
SQUARES = nodes((i, j) for j in (0, 1) for i in range(3))
SQUARES += "*Element, type=DC2D4, elset=a\n1, 1, 2, 5, 4\n*Element, type=DC2D4, elset=b\n2, 2, 3, 6, 5\n"


def assembly(part, *more, instances=("Bar-1",)):
    placed = [f"*Instance, name={name}, part=Bar\n0, {3 * i}\n*End Instance\n" for i, name in enumerate(instances)]
    return f"*Part, name=Bar\n{part}*End Part\n*Assembly, name=A\n{''.join([*placed, *more])}*End Assembly\n"


@pytest.fixture
def read(tmp_path):
    return lambda text: read_abaqus(saved(tmp_path / "m.inp", text))


@pytest.fixture
def sizes(tmp_path):
    """Those of the named regions, and those of the named boundary parts."""

    def of(text, **mesh):
        problem = problem_of(None, saved(tmp_path / "m.inp", text), **mesh)
        unusable = problem.mesh.regions.unusable
        assert not problem.warnings
        found = (measures(problem, kind).items() for kind in (False, True))
        return tuple({n: size for n, size in each if n not in ("domain", "all", *unusable)} for each in found)

    return of


def members(raw, name):
    """The corners of each of a set's elements or faces."""
    assert name not in raw.unusable
    found = (b.nodes for b in raw.tagged if raw.names[b.dimension, b.groups[0]] == name)
    return sorted(sorted(row) for rows in found for row in (rows + 1).tolist())


BRICKS = """*Heading
** Two bricks of one part, side by side but apart
*Part, name=Brick
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
*Include, input=more.inp
*Element, type=DC3D8, elset=Steel
7, 1, 2, 3, 4,
   15, 16, 17, 18
*Nset, nset=Base, generate
1, 4, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Left, part=Brick
*End Instance
*Instance, name=Right, part=Brick
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Elset, elset=Heater, instance=Right
7,
*Elset, elset=_Top_S2, internal, instance=Left
7,
*Surface, type=ELEMENT, name=Top
_Top_S2, S2
*End Assembly
"""


def test_instances_sets_and_surfaces(comm, folder):
    written(comm, folder / "more.inp", "15, 0,0,2\n16, 1,0,2\n17, 1,1,2\n18, 0,1,2\n")
    problem = problem_of(comm, written(comm, folder / "model.inp", BRICKS))
    assert measures(problem) == {"domain": 4, "Steel": 4, "Heater": 2, "Left.Steel": 2, "Right.Steel": 2}
    assert measures(problem, True) == {"all": 20, "Base": 2, "Top": 1, "Left.Base": 1, "Right.Base": 1}
    assert np.concatenate(problem.mesh.extent()) == pytest.approx([0, 0, 0, 3, 1, 2])
    generated = written(comm, folder / "model.inp", BRICKS.replace("*Nset, nset=Base, generate", "*Ngen"))
    assert "*NGEN" in refusal(problem_of, comm, generated)


def test_a_deck_that_meshio_writes_whole_gzipped_and_cut_short(tmp_path):
    points = np.array([*CUBE, (2, 0, 0), (2, 1, 0), (2, 0, 1), (2, 1, 1)], dtype=float)
    cells = np.array([range(8), [1, 8, 9, 2, 5, 10, 11, 6]])
    meshio.write_points_cells(path := tmp_path / "m.inp", points, [("hexahedron", cells)])
    for each in (path, saved(tmp_path / "m.inp.gz", gzip.compress(path.read_bytes()))):
        assert (measures(problem := problem_of(None, each))["domain"], measures(problem, True)["all"]) == (2, 10)
    meshio.write_points_cells(path, points, [("hexahedron", cells[:1])])
    assert "cut short" in refusal(problem_of, None, path)
    assert measures(problem_of(None, path, ignore=["unused nodes"]))["domain"] == 1


@pytest.mark.parametrize("text", [BAR, assembly(BAR)], ids=["flat", "assembly"])
def test_no_cut_gives_another_mesh(tmp_path, read, text):
    whole = read(text)
    for length in range(text.index("*Element"), len(text)):
        try:
            raw = read(text[:length])
        except hpcocp.InputError:
            continue
        if not (raw.unsupported or np.array_equal(raw.cells[0].nodes, whole.cells[0].nodes)):
            assert "tangled" in refusal(problem_of, None, tmp_path / "m.inp")  # the last number lost a digit


SIDES = {
    "C3D4": ([CUBE[i] for i in (0, 1, 3, 4)], "S1 123 S2 142 S3 243 S4 341"),
    "C3D5": (CUBE[:5], "S1 1234 S2 152 S3 253 S4 354 S5 451"),
    "DC3D6": ([CUBE[i] for i in (0, 1, 3, 4, 5, 7)], "S1 123 S2 456 S3 1254 S4 2365 S5 3146"),
    "C3D8RT": (CUBE, "S1 1234 S2 5876 S3 1562 S4 2673 S5 3784 S6 4851"),
    "SC8R": (CUBE, "S1 1234 S6 4851"),
    "CPS3": (CUBE[:3], "S1 12 S2 23 S3 31 SP 123 SN 123"),
    "DC2D4": (CUBE[:4], "S1 12 S2 23 S3 34 S4 41"),
    "S3": (CUBE[:3], "E1 12 E2 23 E3 31 S3 12 S4 23 S5 31 S1 123 SPOS 123"),
    "DS4": (CUBE[:4], "E1 12 E2 23 E3 34 E4 41 S3 12 S4 23 S5 34 S6 41 S2 1234 SNEG 1234"),
}


@pytest.mark.parametrize("kind", SIDES)
def test_the_sides_of_each_element(read, kind):
    points, listed = SIDES[kind]
    sides = dict(zip(listed.split()[::2], listed.split()[1::2], strict=True))
    raw = read(one(kind, points) + "".join(f"*Surface, name=on-{side}\ne, {side}\n" for side in [*sides, "S7"]))
    for side, corners in sides.items():
        assert members(raw, f"on-{side}") == [sorted(map(int, corners))]
    assert "S7" in raw.unusable["on-S7"]


SECOND_ORDER = {  # the corners between which each further node lies
    "C3D10": ("C3D4", "12 23 31 14 24 34"),
    "C3D15": ("DC3D6", "12 23 31 45 56 64 14 25 36"),
    "C3D20R": ("C3D8RT", "12 23 34 41 56 67 78 85 15 26 37 48"),
    "CPS6": ("CPS3", "12 23 31"),
    "DC2D8": ("DC2D4", "12 23 34 41"),
}


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_nodes_on_edges_tell_which_faces_a_node_set_means(read, kind):
    corners, listed = SIDES[SECOND_ORDER[kind][0]]
    edges = [set(map(int, edge)) for edge in SECOND_ORDER[kind][1].split()]
    text = one(kind, [*corners, *(np.mean([corners[i - 1] for i in edge], axis=0) for edge in edges)])
    faces = [
        set(map(int, face))
        for side, face in zip(listed.split()[::2], listed.split()[1::2], strict=True)
        if side[1].isdigit()
    ]
    for pair in itertools.combinations(faces, 2):
        middles = [i for i, edge in enumerate(edges, len(corners) + 1) if any(edge <= face for face in pair)]
        raw = read(text + f"*Nset, nset=two\n{', '.join(map(str, [*pair[0], *pair[1], *middles]))}\n")
        assert members(raw, "two") == sorted(map(sorted, pair))


def test_surfaces_of_every_type(sizes):
    text = """*Surface, name=skin
        ends
        *Elset, elset=ends
        1, 4
        *Surface, name=outside
        ,
        *Surface, name=floor
        1, S1
        2, s1
        *Surface, name=left, type=node
        1, 1.
        6
        11
        16
        *Surface, name=either, combine=union
        skin, floor
        *Surface, name=both, combine=intersection
        skin, floor
        *Surface, name=only, combine=diff
        skin, floor
        """
    walls = {"skin": 10, "outside": 18, "floor": 2, "left": 1, "either": 11, "both": 1, "only": 9}
    assert sizes(BAR + text) == ({"ends": 2}, walls)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*Surface, name=x, type=cylinder\n", "CYLINDER"),
        ("*Surface, name=x, crop\ns\n0, 0, 0, 1, 1, 1\n", "CROP"),
        ("*Surface, name=x\nlost, S1\n", "'lost'"),
        ("*Elset, elset=y\nlost\n*Elset, elset=x\ny\n", "'lost'"),
        ("*Elset, elset=x\n1, 9\n", "element 9"),
        ("*Elset, elset=x\n1 2\n", "'1 2'"),
        ("*Elset, elset=x, generate\n4, 1\n", "backwards"),
        ("*Elset, elset=x, genrate\n1, 4\n", "GENRATE"),
        ("*Nset, nset=x\n1, 6, 11, 16, 99\n", "node 99"),
        ("*Nset, nset=x\n1, 2\n", "no boundary face"),
        ("*Nset, nset=x\n1, 6, 11, 16\n*Surface, name=X\n4, S4\n", "ambiguous"),
        ("*Nset, nset=x\n2, 7, 12, 17\n*Elset, elset=x\n1, 2\n", "no wall"),
    ],
)
def test_a_set_that_cannot_be_read_spoils_only_its_name(read, text, cause):
    raw = read(BAR + text)
    assert cause in {name.lower(): why for name, why in raw.unusable.items()}["x"]
    assert not raw.unsupported


def test_sets_of_sets_and_their_names(sizes):
    text = """*ELSET, ELSET="hot, dry end"
        4
        *Elset, elset=Odd.ones,
         GEN
        1, 4000000000, 2
        *elset, elset=Sum,
        "HOT, DRY END", odd.ONES
        *Elset, elset=ODD.ONES
        2
        *Nset, nset=tip, elset="hot, dry end"
        *Elset, elset=tip
        4
        """
    assert sizes(BAR + text) == ({"hot, dry end": 1, "Odd.ones": 3, "Sum": 3, "tip": 1}, {})


def test_a_range_may_come_before_its_elements(sizes):
    assert sizes("*Elset, elset=x, generate\n2, 4\n" + BAR) == ({"x": 3}, {})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_the_spelling_of_keywords_changes_nothing(tmp_path_factory, random):
    def spelled(word, shortest):
        letters = word[: random.randint(shortest, len(word))]
        return "".join(random.choice([c, c.lower(), c + " "]) for c in letters)

    comma = random.choice([",", " , ", ",\n", ",\r\n** a remark\r\n\r\n"])
    text = BAR.replace("*Node", "*" + spelled("NODE", 4))
    text = text.replace("*Element, type", f"*{spelled('ELEMENT', 4)}{comma}{spelled('TYPE', 1)}")
    text += f"*{spelled('ELSET', 3)}{comma}{spelled('ELSET', 1)}=x{comma}{spelled('GENERATE', 3)}\n1, 3\n"
    text += f"*{spelled('SURFACE', 4)}{comma}{spelled('NAME', 2)} = y\nX, S2\n"
    raw = read_abaqus(saved(tmp_path_factory.mktemp("deck") / "m.inp", text))
    assert (len(members(raw, "x")), raw.unsupported) == (3, {})
    assert members(raw, "y") == [[11, 12, 16, 17], [12, 13, 17, 18], [13, 14, 18, 19]]


def test_a_face_that_cae_writes_as_nodes_and_cells(sizes):
    face = "*Nset, nset=cold{0}\n1, 6, 11, 16\n*Elset, elset=cold{0}\n1,\n"
    assert sizes(assembly(BAR, face.format(", instance=Bar-1"))) == ({}, {"cold": 1})
    # A section, or a deck that someone typed, may well mean the cells too.
    assert sizes(assembly(BAR + face.format("") + "*Solid Section, elset=cold\n")) == ({"cold": 1}, {"cold": 1})
    assert sizes(BAR + face.format("")) == ({"cold": 1}, {"cold": 1})


def test_gmsh_writes_a_group_as_elements_and_as_nodes(sizes):
    skin = "*ELEMENT, type=CPS4, ELSET=Surface1\n9, 1, 6, 16, 11\n"
    groups = "*ELSET,ELSET=cold\n9, \n*NSET,NSET=cold\n1, 6, 11, 16, \n"
    assert sizes(BAR + skin + groups) == ({}, {"Surface1": 1, "cold": 1})
    assert sizes(BAR + groups) == ({}, {"cold": 1})


def test_the_assembly_has_the_first_claim_to_a_name(sizes):
    own = "*Elset, elset=SET-1, instance=Bar-1\n4\n"
    own += "*Elset, elset=more\nA.Bar-1.1, Set-1\n*Elset, elset=most\nbar-1.set-1\n"
    regions = {"SET-1": 1, "more": 2, "most": 3, "Bar-1.Set-1": 3}
    assert sizes(assembly(BAR + "*Elset, elset=Set-1\n1, 2, 3\n", own)) == (regions, {})


def test_a_name_in_two_parts_needs_its_instance(read, sizes):
    other = f"*Part, name=Cube\n{one('C3D8', CUBE).replace('elset=e', 'elset=SET-1')}*End Part\n"
    placed = "*Instance, name=Cube-1, part=Cube\n9., 0., 0.\n*End Instance\n"
    text = other + assembly(BAR + "*Elset, elset=Set-1\n1, 2\n", placed)
    assert sizes(text) == ({"Bar-1.Set-1": 2, "Cube-1.SET-1": 1}, {})
    assert all("'Bar-1.Set-1', 'Cube-1.SET-1'" in read(text).unusable[name] for name in ("Set-1", "SET-1"))


def test_included_files_are_found_from_the_job_and_else_beside_their_includer(tmp_path, read):
    (tmp_path / "the mesh").mkdir()
    lines = BAR.splitlines(keepends=True)
    saved(tmp_path / "the mesh/all.inp", "*Node, inp=nodes.txt\n*Element, type=C3D8, input=cells.txt\n")
    saved(tmp_path / "nodes.txt", "".join(lines[1:21]))
    saved(tmp_path / "the mesh/nodes.txt", "1, 9, 9, 9\n")
    saved(tmp_path / "the mesh/cells.txt", "".join(lines[22:]))
    raw = read('*Inc,\n input="the mesh\\all.inp"\n*Amplitude, name=a, input=elsewhere.txt\n')
    assert (len(raw.points), len(raw.cells[0].nodes)) == (20, 4)
    assert "lost.inp is missing" in refusal(read, "*Include, input=lost.inp\n")
    assert "includes itself" in refusal(read, "*Include, input=m.inp\n")


@pytest.mark.parametrize(
    ("before", "heading", "expected"),
    [
        ("*System\n", "*Node", [2, 90, 3]),
        ("*System\n1, 1, 1\n", "*Node", [3, 91, 4]),
        ("*System\n1, 1, 1, 1, 5, 7\n", "*Node", [-89, 3, 4]),
        ("*System\n1, 0, 0, 1, 0, 2\n5, 0, 9\n", "*Node", [91, 3, 2]),
        ("*System\n1, 1, 1\n*System\n", "*Node, system=C", [0, 2, 3]),
        ("*System\n1, 1, 1\n", "*Node, sys=cylindrical", [1, 3, 4]),
    ],
)
def test_coordinate_systems(read, before, heading, expected):
    raw = read(one("C3D8", CUBE) + before + f"{heading}\n9, 2.D0, 9e1, 3\n")
    assert raw.points.tolist() == [*map(list, CUBE), expected]


def test_an_instance_is_shifted_and_then_turned(read):
    text = assembly(one("C3D8", CUBE)).replace("0, 0\n*End Instance", "0, 0, 1\n0, 0, 0, 1, 1, 1, 120\n*End Instance")
    assert read(text).points == pytest.approx(np.array([(z + 1, x, y) for x, y, z in CUBE]))


def test_collapsed_bricks(sizes):
    wedges = "*Element, type=C3D8\n1, 1, 2, 3, 3, 5, 6, 7, 7\n2, 1, 3, 4, 4, 5, 7, 8, 8\n"
    sets = "*Elset, elset=half\n1\n*Surface, name=skin\nhalf\n*Nset, nset=top\n5, 6, 7, 8\n*Surface, name=lid\n1, S2\n"
    assert sizes(nodes(CUBE) + wedges + sets) == ({"half": 0.5}, {"skin": 3, "top": 1, "lid": 0.5})


SKIN = "*Element, type=DS4, elset=skin\n9, 1, 6, 16, 11\n"
THICKNESSES = "*Solid Section, elset=a, material=m\n{}\n*Solid Section, elset=b, material=m\n{}\n"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (BAR + "*Tie, name=t\na, b\n", "*TIE"),
        (BAR + "*Contact Pair, interaction=i\na, b\n", "*CONTACT PAIR"),
        (BAR + "*Step\n*Contact\n*End Step\n", "*CONTACT"),
        (BAR + "*Equ\n2\n1, 11, 1., 5, 11, -1.\n", "*EQUATION"),
        (BAR + "*MPC\nTIE, 1, 5\n", "*MPC"),
        (BAR + "*Coupling, ref node=1, surface=s\n*Kinematic\n", "*COUPLING"),
        (BAR + "*EmbeddedElement\n4\n", "*EMBEDDED ELEMENT"),
        (BAR + "*Step\n*Model Change, remove\n4\n*End Step\n", "*MODEL CHANGE"),
        (BAR + "*Imperfection\n1, 0.1\n", "*IMPERFECTION"),
        (BAR.replace("*Node", "*Node, scale=2"), "*NODE, SCALE"),
        (BAR + "*Element, type=DGAP\n9, 1, 5\n", "DGAP"),
        (BAR + "*Element, type=COH3D8\n9, 1, 6, 16, 11,\n1, 6, 16, 11\n", "COH3D8"),
        (BAR + "*Element, type=CIN3D8\n9, 1, 6, 16, 11, 2, 7, 17, 12\n", "CIN3D8"),
        (BAR + SKIN + "*Shell Section, elset=skin, material=m\n0.1\n", "shells"),
        (BAR + "*Node\n21, -1\n22, -1, 1\n*Element, type=S4\n9, 1, 6, 22, 21\n", "shells"),
        (BAR + "*Element, type=DC1D2, elset=wire\n9, 1, 2\n*Solid Section, elset=wire\n0.1\n", "lines"),
        (BAR + "*Element, type=C3D8\n9, 1, 2, 7, 6, 11, 12, 17, 16\n", "repeats"),
        (SQUARES.replace("DC2D4", "CAX4T"), "axisymmetric"),
        (SQUARES + THICKNESSES.format(",", 2), "thickness"),
        (SQUARES + "*Nodal Thickness\n1, 2.\n", "thickness"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_what_cannot_be_done_is_refused_by_name(read, text, name):
    assert list(read(text).unsupported) == [name]


def test_a_tie_is_refused_until_the_case_disregards_it(tmp_path):
    path = saved(tmp_path / "m.inp", BAR + "*Tie, name=t\na, b\n")
    assert '["*TIE"]' in refusal(problem_of, None, path)
    assert measures(problem_of(None, path, ignore=["*tie"]))["domain"] == 4


def test_an_ordinary_analysis_needs_no_key(sizes):
    point = "*Node\n1, 9., 9., 9.\n*Nset, nset=RP\n1\n*Element, type=MASS, elset=m\n1, 1\n*Mass, elset=m\n2.\n"
    rest = """*Material, name=Steel
        *Conductivity
        40.,
        *Specific Heat
        *Physical Constants, absolute zero=-273.15
        *Initial Conditions, type=TEMPERATURE
        *Step, name=Heat
        *Heat Transfer, steady state
        *Sfilm
        *Radiation Output
        *Node Output
        NT
        *End Step
        """
    part = BAR + SKIN + "*Elset, elset=body, generate\n1, 4\n*Solid Section, elset=body, material=Steel\n,\n"
    assert sizes("*Preprint, echo=NO\n" + assembly(part, point) + rest) == ({"body": 4}, {"skin": 1})
    assert sizes(SQUARES + THICKNESSES.format("2.,", "0.2e1")) == ({"a": 1, "b": 1}, {})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BAR + "*Node\n3, 7, 7, 7\n", "two nodes have the same number, 3"),
        (BAR + "*Element, type=C3D4\n4, 1, 2, 6, 11\n", "two elements have the same number, 4"),
        (BAR + "*Element, type=C3D4\n5, 1, 2, 6, 99\n", "does not have, 99"),
        (BAR.replace("DC3D8", "DC3D4"), "4 nodes for each"),
        (BAR + "*Node\n30, <length>, 0, 0\n", "<length>"),
        (BAR.replace("*Node", "*Node, system=S"), "SYSTEM=S"),
        (BAR + "*Nmap, nset=n, type=rectangular\n1, 0, 0\n", "*NMAP"),
        (BAR + "*Elcopy, old set=a, element shift=10, shift nodes=20\n", "*ELCOPY"),
        (BAR.replace("DC3D8", "U1"), "type U1"),
        (assembly(BAR).replace("part=Bar", "part=Rod"), "part Rod"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_deck_that_gives_no_mesh(read, text, cause):
    assert cause in refusal(read, text)
