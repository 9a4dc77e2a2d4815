"""Which faces a set of nodes stands for."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcocp.formats.common.node_sets import Boundary
from hpcocp.mesh.elements import Block

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
PIECES = {
    "hexahedron": [range(8)],
    "prism": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "tetrahedron": [[0, a, b, 6] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
}


def box(kind, counts):
    """Unit cubes, each in pieces of that kind."""
    shape = np.add(counts, 1)
    cubes = np.array([np.ravel_multi_index((np.array(CORNERS) + low).T, shape) for low in np.ndindex(*counts)])
    points = np.array(list(np.ndindex(*shape)), dtype=float)
    return points, Boundary(points, [Block(kind, np.concatenate([cubes[:, piece] for piece in PIECES[kind]]))])


def area(points, wall):
    x = [points[block.nodes] for block in wall.faces]
    return sum(np.linalg.norm(np.cross(f[:, 2] - f[:, 0], f[:, -1] - f[:, 1]), axis=1).sum() / 2 for f in x)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(PIECES)),
    st.tuples(*[st.integers(2, 4)] * 3),
    st.sets(st.tuples(st.integers(0, 2), st.booleans()), min_size=1),
)
def test_the_nodes_of_some_sides_of_a_box_give_just_those_sides(kind, counts, sides):
    points, boundary = box(kind, counts)
    held = np.any([points[:, axis] == (counts[axis] if far else 0) for axis, far in sides], axis=0)
    wall = boundary.between(np.flatnonzero(held))
    assert not wall.doubt
    assert area(points, wall) == sum(np.prod(counts) / counts[axis] for axis, _ in sides)


def test_three_corners_of_a_face_and_a_lone_node_add_nothing():
    points, boundary = box("hexahedron", (2, 2, 2))
    x, y, z = points.T
    wall = boundary.between(np.flatnonzero(((z == 2) & ((x < 2) | (y > 0))) | (x + y + z == 0)))
    assert (area(points, wall), wall.doubt, wall.is_exact) == (3, "", False)


@pytest.mark.parametrize("kind", PIECES)
def test_both_sides_of_a_thin_plate_may_or_may_not_include_its_rim(kind):
    points, boundary = box(kind, (3, 3, 1))
    assert "do not tell" in boundary.between(np.arange(len(points))).doubt
    assert area(points, boundary.between(np.flatnonzero(points[:, 2] == 1))) == 9


def test_the_nodes_of_a_volume_are_no_wall():
    points, boundary = box("tetrahedron", (3, 2, 2))
    assert "inside the domain, as at (1, 1, 1)" in boundary.between(np.flatnonzero(points[:, 0] < 2)).doubt


def test_a_coarse_hole_is_one_wall():
    angles = np.arange(6) * np.pi / 3
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    cells = np.array([[i, i + 6, (i + 1) % 6 + 6, (i + 1) % 6] for i in range(6)])
    wall = Boundary(np.vstack([ring, 2 * ring]), [Block("quadrilateral", cells)]).between(np.arange(6))
    assert (len(wall.faces[0].nodes), wall.doubt) == (6, "")
