"""Elements of any kind as simplices that fit together. All collective.

A four-sided face in space is cut through its first corner, in the order of the coordinates. Both cells that share it
thus cut it alike, whatever the numbering. A solid is then the cone from its own first corner over its faces.
"""

from collections.abc import Sequence

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.mesh.elements import KINDS, Block, Kind
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.collective import Comm, anywhere, row_of_largest
from hpcocp.parallel.exchange import fetch

# All faces of a kind turn the same way, seen from outside.
FACES: dict[Kind, list[list[int]]] = {
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "prism": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
SLIVER = 0.01  # of a solid's volume: a tetrahedron below it has the solid split from its centre instead
BETTER = 1 + 1e-9  # the factor by which a quadrilateral's second diagonal must beat its first


class Splitter:
    """A splitter of elements, whose `points` are the given ones and the centres of solids that no corner sees whole."""

    def __init__(self, comm: Comm, points: Floats, cells: Sequence[Block], dimension: int) -> None:
        self._comm, self._dimension = comm, dimension
        centres: dict[tuple[int, ...], Floats] = {}
        for block in (each for each in cells if each.kind in FACES):
            corners = block.corners.astype(np.int64)
            x = fetch(comm, points, corners)
            first = x[np.arange(len(x)), _ranks(x).argmin(axis=1)]
            poor = ~_sees_all_faces(block.kind, x, first, SLIVER)
            if anywhere(comm, tangled := poor & ~_sees_all_faces(block.kind, x, x.mean(axis=1), 0.0)):
                place = describe_point(row_of_largest(comm, tangled, x.mean(axis=1)))
                raise InputError(f"the {block.kind} at {place} is flat or tangled, so it cannot be split")
            for found in comm.allgather(dict(zip(_keys(corners[poor]), x[poor].mean(axis=1), strict=True))):
                centres |= found
        self._centres = {key: number for number, key in enumerate(centres, comm.allreduce(len(points)))}
        self.points = np.vstack([points, *centres.values()]) if comm.rank == comm.size - 1 else points

    def split(self, block: Block) -> Block:
        """Return the simplices, each in its element's group. Their `numbers` are the rows of their elements."""
        corners, rows = block.corners.astype(np.int64), np.arange(len(block.nodes))
        if block.is_simplex:
            return Block(block.kind, corners, block.groups, rows)
        x = fetch(self._comm, self.points, corners)
        if self._dimension == 2:
            corners = np.where(_other_diagonal_is_better(self._comm, x)[:, None], np.roll(corners, -1, axis=1), corners)
            pieces = corners[:, [[0, 1, 2], [0, 2, 3]]]
        else:
            pieces = corners[rows[:, None, None], _triangles(FACES.get(block.kind, [[0, 1, 2, 3]]), _ranks(x))]
        if block.kind in FACES:
            apexes = corners[rows, _ranks(x).argmin(axis=1)]
            if self._centres:
                apexes[:] = [self._centres.get(key, apex) for key, apex in zip(_keys(corners), apexes, strict=True)]
            pieces = np.insert(pieces, 0, apexes[:, None], axis=2)
        # A repeated corner marks a face at the apex, or an edge that the element has collapsed.
        kept = np.all(np.diff(np.sort(pieces, axis=2), axis=2) > 0, axis=2).T
        parents = np.nonzero(kept)[1]
        kind = KINDS[block.dimension, block.dimension + 1]
        return Block(kind, pieces.transpose(1, 0, 2)[kept], block.where(parents).groups, parents)


def _keys(corners: Integers) -> list[tuple[int, ...]]:
    return list(map(tuple, np.sort(corners, axis=1).tolist()))


def _ranks(x: Floats) -> Integers:
    """Return each corner's place [element, corner] when they are ordered by x, then y, then z."""
    return np.argsort(np.lexsort(x.transpose(2, 0, 1)[::-1], axis=1), axis=1)


def _triangles(faces: list[list[int]], ranks: Integers) -> Integers:
    """Return the triangles of the faces by the element's corners [element, triangle, corner of the triangle]."""
    triangles = []
    for face in faces:
        turned = np.array(face)[(ranks[:, face].argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)]
        triangles += [turned[:, [0, second, second + 1]] for second in range(1, len(face) - 1)]
    return np.stack(triangles, axis=1)


def _sees_all_faces(kind: Kind, x: Floats, apexes: Floats, least_share: float) -> Mask:
    """Tell whether the tetrahedra of each cone turn one way, and have more than that share of its volume."""
    edges = x[np.arange(len(x))[:, None, None], _triangles(FACES[kind], _ranks(x))] - apexes[:, None, None]
    collapsed = np.any(np.all(edges == 0, axis=3) | np.all(edges == np.roll(edges, 1, axis=2), axis=3), axis=2)
    volumes = np.where(collapsed, 0, np.linalg.det(edges))
    whole = volumes.sum(axis=1, keepdims=True)
    return np.all(collapsed | (volumes * np.sign(whole) > least_share * np.abs(whole)), axis=1) & (whole[:, 0] != 0)


def _other_diagonal_is_better(comm: Comm, x: Floats) -> Mask:
    """Mark the plane quadrilaterals whose diagonal from corner 1 leaves the larger smaller triangle."""
    after, before = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
    areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]  # of the triangle at each corner
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    if anywhere(comm, np.maximum(areas[:, 0::2].min(axis=1), areas[:, 1::2].min(axis=1)) < 0):
        raise InputError("a quadrilateral crosses itself")
    return areas[:, 0::2].min(axis=1) > BETTER * areas[:, 1::2].min(axis=1)
