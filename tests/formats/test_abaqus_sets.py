"""The sets and surfaces of Abaqus and CalculiX. Faces and node orders are typed in from the two manuals."""

import itertools
from functools import partial

import numpy as np
import pytest
from abaqus_decks import BAR, CUBE, assembly, members, one, read_deck, saved, sizes_in
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcocp.formats.abaqus.reader import read_abaqus


@pytest.fixture
def read(tmp_path):
    return partial(read_deck, tmp_path)


@pytest.fixture
def sizes(tmp_path):
    return partial(sizes_in, tmp_path)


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
