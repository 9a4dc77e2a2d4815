"""The maps of a file's elements, as polynomials on the simplices that those are split into."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.elements import CELLS, Block, Kind
from hpcocp.mesh.node_places import node_places
from hpcocp.mesh.shape_functions import (
    CORNERS,
    ShapeFunctions,
    SimplexShapeFunctions,
    combined,
    linear_weights,
    shape_functions_of,
)
from hpcocp.mesh.splitting import FACES
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.exchange import checksum_of_rows, row_numbers

STRAIGHT = 1e-9  # of an edge's length, by which a node may lie off it
FLAT = 1e-6  # the twist of a face, over its size, that rounded coordinates explain
# Of elements with nodes on some faces or inside, which no shape functions here use: how many come before those.
WITHOUT_SPARE_NODES: dict[Kind, dict[int, int]] = {
    "triangle": {4: 3, 7: 6, 13: 9},
    "quadrilateral": {5: 4},
    "tetrahedron": {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    "pyramid": {18: 13, 19: 13},
    "prism": {7: 6, 16: 15, 20: 15, 21: 15},
    "hexahedron": {9: 8, 21: 20, 24: 20},
}
_FACES: dict[Kind, list[list[int]]] = {
    **FACES,
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "line": [],
}


class ElementMaps:
    """The maps of one block's elements. Making it is collective."""

    def __init__(self, comm: Comm, block: Block, nodes: Floats) -> None:
        """Take the coordinates [element, node, axis] of the block's nodes."""
        self.block, self.kind = block, block.kind
        count, corners = nodes.shape[1], CELLS[block.kind].corners
        used = WITHOUT_SPARE_NODES.get(block.kind, {}).get(count) or int(count)
        self._given, self._origins = nodes, nodes[:, :1]
        self._nodes, self._spare = np.split(nodes - self._origins, [used], axis=1)
        # A corner stands in for a node that the file leaves out, or that lies on a collapsed edge.
        is_omitted = np.any(block.nodes[:, :used, None] == block.corners[:, None], axis=2)
        is_omitted[:, :corners] = False
        places = node_places(comm, block.kind, self._nodes, is_omitted) if block.places is None else block.places
        if places is None:
            raise InputError(f"the nodes of its elements, each a {block.kind} with {count}, are not understood")
        self.places, self._weights = places, linear_weights(block.kind, places)
        if is_omitted.any():
            self._fill(is_omitted)

    def _fill(self, is_omitted: Mask) -> None:
        """Put omitted nodes on their straight edge, or where the edges put their face."""
        linear = self._weights @ self._nodes[:, : self._weights.shape[1]]
        self._nodes = np.where(is_omitted[..., None], linear, self._nodes)
        on_edges = np.count_nonzero(self._weights, axis=1) <= 2
        if is_omitted[:, ~on_edges].any():
            by_edges = shape_functions_of(self.kind, self.places[on_edges]).at(self.places) @ self._nodes[:, on_edges]
            self._nodes = np.where(is_omitted[..., None], by_edges, self._nodes)

    @cached_property
    def _ulps(self) -> Floats:
        return rounding.CENTRE * np.abs(self._given).max(axis=(1, 2), initial=0)

    @cached_property
    def shapes(self) -> ShapeFunctions | SimplexShapeFunctions:
        return shape_functions_of(self.kind, self.places)

    @cached_property
    def is_bent(self) -> Mask:
        """Whether an edge is not straight, or a face not flat. Where nodes lie within those changes no shape."""
        corners = self._nodes[:, : self._weights.shape[1]]
        bent, supports = np.zeros(len(corners), dtype=bool), self._weights != 0
        if self.block.is_simplex and len(self.places) == corners.shape[1]:
            return bent
        offsets = self._nodes - self._weights @ corners
        for node in np.flatnonzero(supports.sum(axis=1) == 2):
            first, second = np.flatnonzero(supports[node])
            length, along = _length_and_direction(corners[:, second] - corners[:, first])
            across = offsets[:, node] - along * np.sum(offsets[:, node] * along, axis=1, keepdims=True)
            bent |= np.linalg.norm(across, axis=1) > STRAIGHT * length + self._ulps
        for face, size, normal in self._faces():
            twist = np.abs(np.sum(normal * (corners[:, face[1]] - corners[:, face[0]]), axis=1))
            on_it = supports[:, face].all(axis=1) & (supports.sum(axis=1) == len(face))
            heights = np.abs(np.einsum("ena,ea->en", offsets[:, on_it], normal)).max(axis=1, initial=0)
            bent |= (twist > FLAT * size) | (heights > STRAIGHT * size + twist + self._ulps)
        return bent

    def _faces(self) -> Iterator[tuple[list[int], Floats, Floats]]:
        """Yield the corners of each face in space, and its size and normal in each element."""
        for face in _FACES[self.kind] if self._nodes.shape[2] == 3 else ():
            a, b, c, d = (self._nodes[:, face[corner % len(face)]] for corner in range(4))
            area, normal = _length_and_direction(np.cross(c - a, d - b))
            yield face, np.sqrt(area), normal

    def spare_distances(self) -> Floats:
        """Return for each element how far a spare node lies off the face at whose centre it is, if any does."""
        if not (self._spare.shape[1] and (faces := list(self._faces()))):
            return np.zeros(len(self._nodes))
        places = np.vstack([_centre(self.kind, face) for face, _, _ in faces] + [CORNERS[self.kind].mean(axis=0)])
        apart = self._spare[:, :, None] - (self.shapes.at(places) @ self._nodes)[:, None]
        normals = np.stack([normal for _, _, normal in faces] + [0 * faces[0][2]], axis=1)
        heights = np.abs(np.einsum("esfa,efa->esf", apart, normals))
        distances = np.take_along_axis(heights, np.linalg.norm(apart, axis=3).argmin(axis=2)[..., None], axis=2)
        distances = distances.max(axis=(1, 2))
        return np.where(distances > STRAIGHT * np.abs(self._nodes).max(axis=(1, 2)) + self._ulps, distances, 0.0)

    def checksum(self, comm: Comm) -> int:
        """Return a checksum of the bent elements' nodes, in any order of the elements. Collective."""
        rows = self._nodes[self.is_bent].reshape(-1, self._nodes.shape[1] * self._nodes.shape[2])
        origins = self._origins[self.is_bent, 0]
        return checksum_of_rows(comm, np.zeros(len(rows), dtype=np.int64), origins, rows + 0.0)

    def is_polynomial(self, degree: int) -> Mask:
        """Tell for each element whether its map is a polynomial of that degree on each of its simplices."""
        is_collapsed = np.any(np.diff(np.sort(self.block.corners, axis=1), axis=1) == 0, axis=1)
        return ~is_collapsed & (self.kind != "pyramid" and self.shapes.full_degree <= degree)

    def places_in(self, split: Block, nodes: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Yield groups of the simplices `split`, and the places [node, reference axis] of barycentric `nodes` in them.

        A corner into which an edge has collapsed takes its coordinate along that edge from the other corners.
        """
        same = split.nodes[:, :, None] == self.block.corners[split.numbers, None]  # [simplex, corner, element's corner]
        patterns = row_numbers(same @ 2 ** np.arange(same.shape[2]))
        reference = CORNERS[self.kind]
        for pattern, example in zip(*np.unique(patterns, return_index=True), strict=True):
            # A corner that is none of the element's is its centre.
            own = [reference[each] if each.any() else reference.mean(axis=0, keepdims=True) for each in same[example]]
            is_known = np.array([np.ptp(each, axis=0) == 0 for each in own])
            if self.kind == "pyramid":
                is_known[same[example, :, -1], :2] = False
            known = nodes @ is_known
            places = np.divide(
                nodes @ (is_known * [each[0] for each in own]), known, out=0 * known + 0.5, where=known > 0
            )
            yield np.flatnonzero(patterns == pattern), places

    def on_simplices(
        self, split: Block, nodes: Floats, values: Floats, shapes: ShapeFunctions | SimplexShapeFunctions
    ) -> Floats:
        """Return at barycentric `nodes` the function with these `shapes` and `values` [element, node]."""
        result = np.empty((len(split.nodes), len(nodes)))
        for group, places in self.places_in(split, nodes):
            result[group] = combined(shapes.at(places), values[split.numbers[group]])
        return result

    def moved(self, split: Block, corners: Floats, nodes: Floats) -> Floats:
        """Return the displacements [simplex, node, axis] at barycentric `nodes` of the simplices with these corners."""
        result = -nodes @ (corners - self._origins[split.numbers])
        for group, places in self.places_in(split, nodes):
            result[group] += self.shapes.at(places) @ self._nodes[split.numbers[group]]
        return result

    def displacements(self, split: Block, corners: Floats, degree: int) -> Floats:
        """Return the Bernstein coefficients [simplex, function, axis] of the displacement, interpolated at a degree.

        One that is below STRAIGHT, or is rounding, is zero.
        """
        dimension = corners.shape[1] - 1
        nodal = self.moved(split, corners, bernstein.nodes(dimension, degree))
        shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
        nodal[np.abs(nodal) <= (STRAIGHT * shortest + self._ulps[split.numbers])[:, None, None]] = 0
        return bernstein.from_nodal(dimension, degree).T @ nodal


def _length_and_direction(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the lengths and the unit vectors. That of a collapsed edge or face is zero."""
    lengths = np.linalg.norm(vectors, axis=1)
    return lengths, vectors / np.where(lengths > 0, lengths, 1)[:, None]


def _centre(kind: Kind, face: list[int]) -> Floats:
    corners = CORNERS[kind][face]
    if kind == "pyramid" and len(face) == 3:  # its apex has no place along the base
        return np.append(corners[:2, :2].mean(axis=0), corners[:, 2].mean())
    return corners.mean(axis=0)
