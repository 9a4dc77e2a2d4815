"""The faces of a mesh's cells before they are split, and those that a set of nodes stands for. Not collective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.mesh.connectivity import connected_components
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, Block, Kind, RawMesh
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.parallel.exchange import row_numbers

SIDES: dict[Kind, list[list[int]]] = {  # in the order of Abaqus's S1, S2, and so on
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
EDGES: dict[Kind, list[list[int]]] = {  # in the order of their middle nodes in Abaqus and VTK
    "line": [[0, 1]],
    "triangle": SIDES["triangle"],
    "quadrilateral": SIDES["quadrilateral"],
    "tetrahedron": [*SIDES["triangle"], [0, 3], [1, 3], [2, 3]],
    "pyramid": [*SIDES["quadrilateral"], [0, 4], [1, 4], [2, 4], [3, 4]],
    "prism": [*SIDES["triangle"], [3, 4], [4, 5], [5, 3], [0, 3], [1, 4], [2, 5]],
    "hexahedron": [*SIDES["quadrilateral"], [4, 5], [5, 6], [6, 7], [7, 4], [0, 4], [1, 5], [2, 6], [3, 7]],
}
SMOOTH = math.cos(math.radians(30))  # neighbours whose normals differ by less belong to one side of the body
FLAT = math.cos(math.radians(5))
_MOST_NODES = 8  # at a cell's corners, or at a face's corners and on its edges


class Wall(NamedTuple):
    """The faces that a set of nodes stands for."""

    faces: list[Block]
    cells: Integers  # the one behind each face, counted through all blocks
    doubt: str = ""  # why the set cannot be taken for these faces, as a clause
    is_exact: bool = True  # whether they are all the faces between the set's nodes, and hold all those nodes


def with_node_sets(raw: RawMesh, sets: Mapping[str, Integers]) -> RawMesh:
    """Add the boundary faces that each set of nodes stands for. A set of cells or of facets keeps its name.

    Each set is also a named point, or the reason why it is none.
    """
    raw = replace(raw, named_points={name: NamedPoint.of_nodes(raw.points, nodes) for name, nodes in sets.items()})
    own = {name: nodes for name, nodes in sets.items() if name not in raw.names.values()}
    if not own:
        return raw
    if len(own) > MAX_GROUPS:
        raise InputError(f"the mesh has more than {MAX_GROUPS} sets of nodes")
    if any(np.any((nodes < 0) | (nodes >= len(raw.points))) for nodes in own.values()):
        raise InputError("a set refers to a node that the file does not have")
    points = np.pad(raw.points, [(0, 0), (0, 3 - raw.points.shape[1])])
    boundary = Boundary(points, [Block(block.kind, block.corners) for block in raw.cells])
    walls = {name: boundary.between(nodes) for name, nodes in own.items()}
    doubts = {name: wall.doubt for name, wall in walls.items() if wall.doubt and name not in ("all", "domain")}
    raw = raw.with_named_sets({name: wall.faces for name, wall in walls.items()})
    return replace(raw, unusable_boundaries={**doubts, **raw.unusable_boundaries})


def face_keys(corners: Integers, width: int = 4) -> Integers:
    """Return rows that are equal for faces with the same corners, also where a face repeats one."""
    keys = np.sort(_padded(corners, width), axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    return np.sort(keys, axis=1)


def _padded(rows: Integers, width: int) -> Integers:
    return rows[:, np.minimum(np.arange(width), rows.shape[1] - 1)]


class Boundary:
    """The faces that belong to one cell only. Cells of second order list their nodes as in `EDGES`."""

    def __init__(self, points: Floats, cells: Sequence[Block]) -> None:
        self._points, self._dimension = points, cells[0].dimension
        self._width = 2 * self._dimension - 2
        firsts = np.cumsum([0, *(len(block.nodes) for block in cells)])
        sides = [
            (block, first, side) for block, first in zip(cells, firsts, strict=False) for side in SIDES[block.kind]
        ]
        keys = np.concatenate([face_keys(block.nodes[:, side], self._width) for block, _, side in sides])
        numbers = row_numbers(keys)
        free = (np.bincount(numbers)[numbers] == 1) & (keys[:, -self._dimension] >= 0)
        ends = np.cumsum([len(block.nodes) for block, _, _ in sides])
        owners, corners, nodes, behind = [], [], [], []
        for (block, first, side), mask in zip(sides, np.split(free, ends[:-1]), strict=True):
            own = block.nodes[mask]
            middles = [i for i, edge in enumerate(EDGES[block.kind], CELLS[block.kind].corners) if {*edge} <= {*side}]
            owners.append(first + np.flatnonzero(mask))
            corners.append(_padded(own[:, side], self._width))
            nodes.append(_padded(own[:, side + [i for i in middles if i < own.shape[1]]], _MOST_NODES))
            behind.append(_padded(own[:, : CELLS[block.kind].corners], _MOST_NODES))
        self.owners, self._corners, self._nodes, self._behind = map(np.concatenate, (owners, corners, nodes, behind))
        self._is_corner = self._marked(np.concatenate([block.corners.ravel() for block in cells]))
        self._is_inside = self._is_corner & ~self._marked(self._corners)

    def faces(self, chosen: Mask) -> list[Block]:
        """Return the chosen faces as blocks."""
        corners = self._corners[chosen]
        if self._dimension == 2:
            return [Block("line", corners)]
        three = corners[:, 2] == corners[:, 3]
        return [Block("triangle", corners[three, :3]), Block("quadrilateral", corners[~three])]

    def between(self, nodes: Integers) -> Wall:
        """Return the faces whose nodes all lie in the set, but for those that are clearly there by accident."""
        in_set = self._marked(nodes)
        has_middles = np.any((in_set & ~self._is_corner)[self._nodes])
        listed = self._nodes if has_middles else self._corners
        members = spanned = in_set[listed].all(axis=1)
        doubt = ""
        if not members.any():
            doubt = "its nodes are those of no boundary face"
        elif np.any(inside := in_set & self._is_inside):
            doubt = f"it has nodes inside the domain, as at {self._place(np.flatnonzero(inside)[:1])}, so it is no wall"
        else:
            members = spanned & ~self._cut_corners(spanned, listed)
            # Between the two sides of a plate that is one cell thick, the rim may or may not be meant.
            unsure = self._without_a_node_of_its_own(self._patches(members), members, listed)
            unsure &= in_set[self._behind].all(axis=1)
            unsure |= spanned & ~self._marked(listed[members])[listed].all(axis=1)
            if unsure.any():
                doubt = (
                    f"its nodes do not tell whether it holds the face at {self._place(self._corners[unsure][0])}. "
                    "Name the faces in the file, or give a condition in [boundaries]"
                )
        left_over = in_set & self._is_corner & ~self._marked(self._corners[members])
        is_exact = np.array_equal(members, spanned) and not left_over.any()
        return Wall(self.faces(members), self.owners[members], doubt, is_exact)

    def _cut_corners(self, members: Mask, listed: Integers) -> Mask:
        """Mark the triangles of a flat side that have all their corners on two other sides of the set."""
        first, second, cosines = self._neighbours
        patches = self._patches(members)
        rim = (members[first] != members[second]) & (cosines > FLAT)
        is_partial = np.isin(patches, patches[np.concatenate([first[rim], second[rim]])])
        return is_partial & self._without_a_node_of_its_own(patches, members, listed)

    def _patches(self, members: Mask) -> Integers:
        """Return a number for each face, which members share if they join smoothly."""
        first, second, cosines = self._neighbours
        joined = members[first] & members[second] & (cosines > SMOOTH)
        return connected_components(np.column_stack([first[joined], second[joined]]), len(members))

    def _without_a_node_of_its_own(self, patches: Integers, members: Mask, listed: Integers) -> Mask:
        """Mark the members in patches whose nodes the set would hold anyway, for its other patches."""
        pairs = np.unique(patches[members, None].astype(np.int64) * len(self._points) + listed[members])
        patch, node = np.divmod(pairs, len(self._points))
        return members & ~np.isin(patches, patch[np.bincount(node)[node] == 1])

    @cached_property
    def _neighbours(self) -> tuple[Integers, Integers, Floats]:
        """Pairs of faces that meet, and the cosine of the angle between their outward normals."""
        x = self._points[self._corners]
        outward = x.mean(axis=1) - self._points[self._behind].mean(axis=1)
        if self._dimension == 2:
            along = x[:, 1] - x[:, 0]
            normals = np.cross(np.cross(along, outward), along)
            joints = self._corners.reshape(-1, 1)
        else:
            normals = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
            normals *= np.sign(np.sum(normals * outward, axis=1, keepdims=True))
            joints = np.sort(np.stack([self._corners, np.roll(self._corners, 1, axis=1)], axis=2).reshape(-1, 2))
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        order = np.lexsort(joints.T)
        if self._dimension == 3:
            order = order[joints[order, 0] != joints[order, 1]]
        same = np.all(joints[order[1:]] == joints[order[:-1]], axis=1)
        first, second = order[:-1][same] // self._width, order[1:][same] // self._width
        return first, second, np.sum(normals[first] * normals[second], axis=1)

    def _marked(self, nodes: Integers) -> Mask:
        mask = np.zeros(len(self._points), dtype=bool)
        mask[nodes] = True
        return mask

    def _place(self, nodes: Integers) -> str:
        return describe_point(self._points[np.unique(nodes), : self._dimension].mean(axis=0))
