"""Which of a file's elements become cells, and which are refused."""

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st

from hpcocp.formats.common.assembly import are_loose, assembled
from hpcocp.mesh.elements import Block

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [5, 5, 5]])
SOLIDS = Block("tetrahedron", np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))


@pytest.mark.parametrize(
    ("kind", "nodes", "refused"),
    [
        ("triangle", [2, 1, 0], []),
        ("triangle", [1, 2, 3], []),
        ("quadrilateral", [0, 1, 2, 2], []),
        ("line", [4, 1], []),
        ("triangle", [0, 1, 5], ["shells"]),
        ("triangle", [0, 1, 4], ["shells"]),
        ("line", [0, 4], ["lines"]),
        ("tetrahedron", [4, 3, 1, 2], ["repeats"]),
    ],
)
def test_what_is_no_part_of_a_cell_is_not_dropped(kind, nodes, refused):
    raw = assembled(POINTS, [SOLIDS, Block(kind, np.array([nodes]))], [])
    assert list(raw.unsupported) == refused
    assert sum(len(block.nodes) for block in raw.cells) == 2


def test_a_format_may_list_a_cell_once_for_each_group():
    assert not assembled(POINTS, [SOLIDS, SOLIDS], [], once_per_group=True).unsupported


def test_a_missing_node():
    assert "does not have" in refusal(assembled, POINTS, [SOLIDS, Block("line", np.array([[0, -1]]))], [])


def rows(width):
    return st.lists(st.lists(st.integers(0, 6), min_size=width, max_size=width), max_size=8)


@given(rows(3), rows(4))
def test_loose_elements_against_sets(shells, solids):
    blocks = (
        Block("triangle", np.array(shells, int).reshape(-1, 3)),
        Block("tetrahedron", np.array(solids, int).reshape(-1, 4)),
    )
    expected = [not any(set(shell) <= set(solid) for solid in solids) for shell in shells]
    assert are_loose(blocks[0], blocks[1:]).tolist() == expected


def test_named_sets_may_be_added_in_turns():
    raw = assembled(POINTS, [SOLIDS], []).with_named_sets({"a": [SOLIDS]}).with_named_sets({"b": [SOLIDS]})
    assert list(raw.names.values()) == ["a", "b"]
