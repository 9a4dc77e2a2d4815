"""Nastran's decks. Faces and node orders are those of its Quick Reference Guide, with nodes counted from 1."""

import gzip

import meshio
import numpy as np
import pytest
from helpers import measures, problem_of, refusal, written
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.formats.nastran.reader import read_nastran

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
SOLIDS = {
    "CTETRA": [CUBE[i] for i in (0, 1, 3, 4)],
    "CPYRAM": CUBE[:5],
    "CPENTA": [CUBE[i] for i in (0, 1, 3, 4, 5, 7)],
    "CHEXA": CUBE,
}


def saved(path, content):
    return written(MPI.COMM_SELF, path, content)


def grids(points):
    return [["GRID", i, "", *map(float, x)] for i, x in enumerate(points, 1)]


def one(name, points):
    return [*grids(points), [name, 1, 1, *range(1, len(points) + 1)]]


# Four unit cubes in a row, of which the last has the property 2. The node at (i, j, k) has the number 1 + i + 5j + 10k.
BAR = grids((i, j, k) for k in (0, 1) for j in (0, 1) for i in range(5))
BAR += [["CHEXA", i, 1 + i // 4, *(i + n for n in (0, 1, 6, 5, 10, 11, 16, 15))] for i in range(1, 5)]
SQUARES = [
    *grids((i, j, 0) for j in (0, 1) for i in range(3)),
    ["CQUAD4", 1, 1, 1, 2, 5, 4],
    ["CQUAD4", 2, 2, 2, 3, 6, 5],
]
STYLES = ["small", "left", "unmarked", "named", "large", "tabs", "free", "free unmarked", "free large", "one line"]


def card_text(card, style="small"):
    name, *words = map(str, card)
    if style == "one line":
        return ",".join([name, *words]) + "\n"
    count, width, sign = (4, 16, "*") if "large" in style else (8, 8, "+")
    rows = [words[i : i + count] for i in range(0, len(words), count)]
    marks = [f"+{name[1]}{words[0]}-{i}" if style == "named" else "" if "unmarked" in style else sign for i in range(9)]
    text = ""
    for i, row in enumerate(rows):
        head = marks[i] if i else f"{name}*" if "large" in style else name
        tail = [marks[i + 1]] if i + 1 < len(rows) else []
        if "free" in style or style == "tabs":
            text += ("\t" if style == "tabs" else ",").join([head, *row, *tail])
        else:
            pad = str.ljust if style == "left" else str.rjust
            text += "".join([head.ljust(8), *(pad(word, width) for word in row), *tail])
        text += "\n"
    return text


def bulk(cards, style="small"):
    return "".join(card if isinstance(card, str) else card_text(card, style) for card in cards)


def deck(cards, style="small", control=""):
    return f"SOL 153\nCEND\nTITLE = GRID, a test\n{control}BEGIN BULK\n{bulk(cards, style)}ENDDATA\n"


@pytest.fixture
def read(tmp_path):
    return lambda cards: read_nastran(saved(tmp_path / "m.bdf", cards if isinstance(cards, str) else deck(cards)))


def members(raw, name):
    """The corners of each of a set's elements or faces."""
    assert name not in raw.unusable
    found = (b.nodes for b in raw.tagged if raw.names.get((b.dimension, b.groups[0])) == name)
    return sorted(sorted(row) for rows in found for row in (rows + 1).tolist())


def test_properties_and_sets_on_any_number_of_ranks(comm, folder):
    more = [
        '$HMNAME PROP                   2"heater" 5\n',
        "$ANSA_NAME_COMMENT;1;PSOLID;steel bar;;NO;\n",
        ["PSOLID", 1, 1],
        ["MAT4", 1, 40.0],
        ["CQUAD4", 9, 7, 1, 6, 16, 11],
        ["SET3", 10, "ELEM", 2, "THRU", 4],
        ["SET3", 11, "GRID", 5, "THRU", 20, "BY", 5],
    ]
    problem = problem_of(comm, written(comm, folder / "bar.nas", deck([*BAR, *more])))
    assert measures(problem) == {"domain": 4, "1": 3, "2": 1, "set-10": 3, "heater": 1, "steel bar": 3}
    assert measures(problem, True) == {"all": 18, "7": 1, "set-11": 1}
    assert not problem.warnings


@pytest.mark.parametrize("name", ["bar.bdf", "bar.FEM", "bar.dat", "bar.blk", "bar.bdf.gz"])
def test_a_deck_that_meshio_writes(tmp_path, name):
    points, cells = [card[3:] for card in BAR[:20]], np.array([card[3:] for card in BAR[20:]]) - 1
    ids = {"nastran:ref": [np.array([0, 0, 0, 2])]}
    meshio.write_points_cells(path := tmp_path / "m.bdf", points, [("hexahedron", cells)], cell_data=ids)
    content = gzip.compress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    problem = problem_of(None, saved(tmp_path / name, content))
    assert (measures(problem), measures(problem, True)) == ({"domain": 4, "0": 3, "2": 1}, {"all": 18})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STYLES), min_size=len(BAR), max_size=len(BAR)), st.booleans(), st.booleans())
def test_the_layout_of_fields_changes_nothing(tmp_path_factory, styles, in_lower_case, with_remarks):
    text = deck([card_text(card, style) for card, style in zip(BAR, styles, strict=True)])
    text = text.replace("\n", "$ 1, 2\r\n\r\n$ GRID\r\n") if with_remarks else text
    raw = read_nastran(saved(tmp_path_factory.mktemp("deck") / "m.bdf", text.lower() if in_lower_case else text))
    assert raw.points.tolist() == [card[3:] for card in BAR[:20]]
    assert (raw.cells[0].nodes + 1).tolist() == [card[3:] for card in BAR[20:]]
    assert not raw.unsupported


def test_continuations_that_are_sorted_apart_or_follow_a_comma(read):
    lines = bulk(BAR[20:], "named").splitlines(keepends=True)
    broken = [card_text(card, "one line").replace(f",{card[6]},", f",{card[6]},\n") for card in BAR[20:]]
    for cards in ([*lines[::2], *BAR[:20], *lines[:0:-2]], [*BAR[:20], *broken]):
        assert (read(cards).cells[0].nodes + 1).tolist() == [card[3:] for card in BAR[20:]]


def test_real_numbers(read):
    spellings = {"1.5-3": 0.0015, "-.7+1": -7, "70.-1": 7, "1.D0": 1, "+2.5e+2": 250, "": 0, "3": 3, "-1.E-2": -0.01}
    raw = read([*BAR, *(["GRID", 30 + i, "", word, word, word] for i, word in enumerate(spellings))])
    assert raw.points[20:].tolist() == [[value] * 3 for value in spellings.values()]


TURNED = ["CORD2R", 1, "", 1.0, 0.0, 0.0, 2.0, 0.0, 0.0, 7.0, 3.0, 0.0]  # its x, y and z are the basic y, z and x
UPRIGHT = [0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0]


@pytest.mark.parametrize(
    ("cards", "system", "expected"),
    [
        ([TURNED], 1, [181, 2, 90]),
        ([["CORD2C", 2, 0, *UPRIGHT]], 2, [0, 2, 180]),
        ([["CORD2S", 2, 0, *UPRIGHT]], 2, [-2, 0, 0]),
        ([["CORD2C", 2, 1, *UPRIGHT], TURNED], 2, [181, 0, 2]),
        (
            [["CORD2C", 2, 0, *UPRIGHT], ["CORD2R", 3, 2, 1.0, 90.0, 0.0, 1.0, 90.0, 1.0, 2.0, 90.0, 0.0]],
            3,
            [-90, 3, 180],
        ),
        ([["CORD1R", 4, 1, 5, 2, 5, 2, 3, 6]], 5, [91, 180, 2]),
        ([["CORD1S", 4, 2, 1, 3]], 4, [1, -2, 0]),
        ([TURNED, ["GRDSET", "", 1]], "", [181, 2, 90]),
    ],
)
def test_coordinate_systems(read, cards, system, expected):
    cube = [["GRID", i, 0, *map(float, x)] for i, x in enumerate(CUBE, 1)]
    raw = read([*cube, ["GRID", 9, system, 2.0, 90.0, 180.0], ["CHEXA", 1, 1, *range(1, 9)], *cards])
    assert raw.points.tolist() == [*map(list, CUBE), expected]


def test_nested_files(tmp_path, read):
    (tmp_path / "the mesh").mkdir()
    saved(tmp_path / "the mesh/all.blk", "include 'the mesh\\nodes.blk' $ from the deck\nINCLUDE cells.blk\n")
    saved(tmp_path / "the mesh/nodes.blk", bulk(BAR[:20]))
    saved(tmp_path / "the mesh/cells.blk", bulk(BAR[20:]) + "ENDDATA\nnotes of any kind\n")
    whole = read(["INCLUDE 'the mesh/\n        all.blk'\n", ["MAT4", 1, 1.0]])
    assert (len(whole.points), len(whole.cells[0].nodes), whole.unsupported) == (20, 4, {})
    assert list(read(["INCLUDE 'the mesh/all.blk'\n", ["CTETRA", 9, 1, 1, 2, 6, 11]]).unsupported) == ["ENDDATA"]
    saved(tmp_path / "cells.blk", bulk(BAR[21:]))
    assert "may mean" in refusal(read, ["INCLUDE 'the mesh/all.blk'\n"])
    assert "lost.blk is missing" in refusal(read, ["INCLUDE 'lost.blk'\n"])
    assert "includes itself" in refusal(read, ["INCLUDE 'm.bdf'\n"])


@pytest.mark.parametrize("start", ["BEGIN BULK\n", "$ Created by Gmsh\n", ""])
def test_no_cut_gives_another_mesh(tmp_path, read, start):
    text = start + bulk(BAR, "free") + "ENDDATA\n"
    whole = read(text)
    for length in range(text.index("CHEXA,3"), len(text)):
        try:
            raw = read(text[:length])
        except hpcocp.InputError:
            continue
        assert not start or text[:length].endswith("ENDDATA")
        if not (raw.unsupported or np.array_equal(raw.cells[0].nodes, whole.cells[0].nodes)):
            assert "tangled" in refusal(problem_of, None, tmp_path / "m.bdf")  # the last number lost a digit


MIDDLES = {  # the corners between which each further node lies
    "CTETRA": "12 23 31 14 24 34",
    "CPYRAM": "12 23 34 41 15 25 35 45",
    "CPENTA": "12 23 31 14 25 36 45 56 64",
    "CHEXA": "12 23 34 41 15 26 37 48 56 67 78 85",
}
SIDES = {  # those of CHBDYE, from the first on
    "CTETRA": "132 124 234 314",
    "CPYRAM": "4321 125 235 345 415",
    "CPENTA": "321 1254 2365 3146 456",
    "CHEXA": "4321 1265 2376 3487 4158 5678",
    "CTRIA3": "123 12 23 31",
    "CQUAD4": "1234 12 23 34 41",
}


@pytest.mark.parametrize("name", SOLIDS)
def test_second_order_with_all_nodes_and_with_some_omitted(tmp_path, read, name):
    corners, edges = SOLIDS[name], [set(map(int, edge)) for edge in MIDDLES[name].split()]
    *nodes, element = one(name, [*corners, *(np.mean([corners[i - 1] for i in edge], axis=0) for edge in edges)])
    for face in (set(map(int, side)) for side in SIDES[name].split()):
        held = [*face, *(i for i, edge in enumerate(edges, len(corners) + 1) if edge <= face)]
        assert members(read([*nodes, element, ["SET3", 1, "GRID", *held]]), "set-1") == [sorted(face)]
    problem = problem_of(None, saved(tmp_path / "m.bdf", deck([*nodes, [*element[:-4], "", 0, element[-2]]])))
    assert measures(problem)["domain"] == pytest.approx(
        {"CTETRA": 1 / 6, "CPYRAM": 1 / 3, "CPENTA": 1 / 2}.get(name, 1)
    )
    assert not problem.warnings


@pytest.mark.parametrize("name", ["CTRIA6", "CTRIAR", "CPLSTN3", "CQUAD8", "CQUADR", "CPLSTS4"])
def test_plane_elements_leave_their_other_fields_alone(read, name):
    count = 3 if name[1] == "T" or name[-1] == "3" else 4
    *nodes, element = one(name, CUBE[:count])
    angle = [] if name[-1] in "68" else [30.0]
    assert read([*nodes, [*element, *angle]]).cells[0].nodes.tolist() == [list(range(count))]


@pytest.mark.parametrize("name", SIDES)
def test_the_sides_of_chbdye(read, name):
    sides = SIDES[name].split()
    cards = one(name, SOLIDS.get(name, CUBE[: len(sides[0])]))
    for number in range(1, len(sides) + 1):
        cards += [["CHBDYE", 10 + number, 1, number], ["CONV", 10 + number, number]]
    raw = read(cards)
    for number, corners in enumerate(sides, 1):
        assert members(raw, f"pconv-{number}") == [sorted(map(int, corners))]


@pytest.mark.parametrize(
    ("name", "first", "second", "face"),
    [
        ("CHEXA", 2, 7, "2367"),
        ("CHEXA", 8, 6, "5678"),
        ("CPENTA", 5, "", "456"),
        ("CPENTA", 3, 4, "1346"),
        ("CTETRA", 1, 3, "124"),
        ("CPYRAM", 1, 3, "1234"),
        ("CPYRAM", 2, 3, "235"),
    ],
)
def test_the_face_of_a_pressure(read, name, first, second, face):
    raw = read([*one(name, SOLIDS[name]), ["PLOAD4", 5, 1, 1.0, "", "", "", first, second]])
    assert members(raw, "pload4-5") == [list(map(int, face))]


def test_other_sets(read):
    cards = [
        ["BSURFS", 1, "", "", "", 1, 1, 6, 16, 4, 20, 5, 10],
        ["BSURF", 2, 4],
        ["CHBDYG", 31, "", "AREA4", *[""] * 5, 1, 6, 16, 11],
        ["QBDY1", 3, 9.0, 31],
        ["SET1", 4, 5, 10, 15, 20],
        ["SET", 5, "ELEM", "LIST", *[""] * 5, 31],
        ["SET3", 6, "PROP", 2],
        ["SET1", 8, 1, 2],
        ["SET3", 9, "ELEM", 1, 77],
        '$HMNAME COMP                   5"end" 2 "steel" 5\n',
        "$ Femap Property 1 : twin\n$ Femap Property 2 : twin\n",
    ]
    raw = read(deck([*BAR, *cards], control='SET 7 = 1 THRU 2,\n 4\n$HMSET        7        2 "most"\nSET 1 = 5.\n'))
    left, right, last = [1, 6, 11, 16], [5, 10, 15, 20], sorted(BAR[-1][3:])
    expected = {"bsurfs-1": [left, right], "qbdy-3": [left], "set-4": [right], "set-5": [left], "set-6": [last]}
    assert {name: members(raw, name) for name in expected} == expected
    assert (len(members(raw, "bsurf-2")), len(members(raw, "most")), members(raw, "end")) == (5, 3, [last])
    assert list(raw.unusable) == ["set-8", "set-9", "twin"]
    assert not raw.unsupported


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ([*BAR, ["RBE2", 9, 1, 123, 5]], "RBE2"),
        ([*BAR, ["MPC", 1, 1, 1, 1.0, 5, 1, -1.0]], "MPC"),
        ([*BAR, ["BGSET", 1, 1, 2]], "BGSET"),
        ([*BAR, ["CELAS2", 9, 1.0, 1, 1, 5, 1]], "CELAS2"),
        ([*BAR, ["CIHEX1", 9, 1, *range(1, 9)]], "CIHEX1"),
        ([*BAR, ["SELOC", 1, 1, 2, 3]], "SELOC"),
        ([*BAR, ["CQUAD4", 9, 7, 1, 6, 16, 11], ["PSHELL", 7, 1, 0.1]], "shells"),
        ([*BAR, ["CQUAD4", 9, 7, 1, 5, 20, 16]], "shells"),
        ([*BAR, ["CONROD", 9, 1, 2, 1, 0.1]], "lines"),
        ([*SQUARES, ["PSHELL", 1, 1, 0.1], ["PSHELL", 2, 1, 0.2]], "thickness"),
        ([*SQUARES[:-1], [*SQUARES[-1], *[""] * 3, 1, 1.0, 2.0], ["PSHELL", 2, 1, 0.2]], "thickness"),
        (one("CQUADX4", CUBE[:4]), "axisymmetric"),
        ([*grids(CUBE[:3]), ["CTRIAX6", 1, 1, 1, "", 2, "", 3]], "axisymmetric"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_done_is_refused_by_name(read, cards, name):
    assert list(read(cards).unsupported) == [name]


def test_an_ordinary_analysis_needs_no_key(read):
    rest = ["PARAM,POST,-1\n=,*1\n", ["PSHELL", 1, 1, 0.1], ["PSHELL", 2, 1, "1.-1"], ["SPC1", 1, 1, 1, "THRU", 3]]
    raw = read([*SQUARES, *rest, ["TEMPD", 1, 20.0], ["NLPARM", 1], "DEQATN  1       F(A,B)=\n        MAX(A,B)\n"])
    assert not raw.unsupported
    assert any("thickness, 0.1," in note for note in raw.notes)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ([["GRID", 30, 7, 0.0, 0.0, 0.0]], "coordinate system 7"),
        ([["GRID", 30, 7, 0.0, 0.0, 0.0], ["CORD2R", 7, 7, *UPRIGHT]], "in terms of itself"),
        ([["GRID", 30, 7, 0.0, 0.0, 0.0], ["CORD1R", 7, 1, 2, 3]], "one line"),
        ([["GRID", 3, "", 7.0, 0.0, 0.0]], "same number, 3"),
        ([["GRID", 30, "", "1..5", 0.0, 0.0]], "GRID 30 has '1..5'"),
        ([["CHEXA", 9, 1, 1, 2, 7, 6, 11, 12]], "CHEXA 9 has nothing"),
        (["GRID 30 0 1. 2. 3.\n"], "columns of eight"),
        ([["PSOLID", 1, 1], "        CTETRA  9\n"], "first eight columns"),
        (["=,*1,=,*1,*1\n=3\n"], "CHEXA cards are replicated"),
        (["GRID,30,,*(1.),==\n"], "GRID cards are replicated"),
        (["BEGIN SUPER=1\n"], "superelement"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_deck_that_gives_no_mesh(read, more, cause):
    assert cause in refusal(read, [*BAR, *more])


def test_a_set_of_one_grid_is_a_point(tmp_path):
    cards = [*BAR, ["SET3", 7, "GRID", 17], '$HMSET 7 1 "tc"\n', ["SET3", 8, "GRID", 1, "THRU", 3]]
    mesh = problem_of(None, saved(tmp_path / "m.bdf", deck(cards))).mesh
    assert [mesh.named_point(name).tolist() for name in ("set-7", "tc")] == [[1, 1, 1]] * 2
    assert "3 points" in refusal(mesh.named_point, "set-8")
