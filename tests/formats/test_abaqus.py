"""Decks of Abaqus and CalculiX: their parts, instances and included files, and what is refused."""

import gzip
from functools import partial

import meshio
import numpy as np
import pytest
from abaqus_decks import BAR, CUBE, SQUARES, assembly, nodes, one, read_deck, saved, sizes_in
from helpers import measures, problem_of, refusal, written

import hpcocp


@pytest.fixture
def read(tmp_path):
    return partial(read_deck, tmp_path)


@pytest.fixture
def sizes(tmp_path):
    return partial(sizes_in, tmp_path)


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


@pytest.mark.ranks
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
