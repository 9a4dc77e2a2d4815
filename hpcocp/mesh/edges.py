"""The edges of a mesh, and those of them on which a solution may be singular. All collective."""

import math
from functools import cache

import basix
import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask, read_only
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.exchange import Route
from hpcocp.quadrature.rules import CELL_TYPES

FLAT = math.radians(10)  # curved cells of one smooth wall meet at a smaller angle
STEP = 1 / 64  # in barycentric coordinates, of the differences that give tangents


@cache
@read_only
def edge_ends(dimension: int) -> Integers:
    """Return the corners [edge, end] of a cell's edges."""
    return np.array(basix.topology(CELL_TYPES[dimension])[1])


def edge_vectors(mesh: Mesh) -> Floats:
    """Return the straight edges [cell, edge, axis], from their first ends. Nothing communicates."""
    first, second = edge_ends(mesh.dimension).T
    return mesh.vertices[:, second] - mesh.vertices[:, first]


class Sharing:
    """The cells that share each vertex, edge or facet. Values are arrays [cell, entity], or broadcast to that."""

    def __init__(self, mesh: Mesh, dimension: int) -> None:
        index_map, self._entities = mesh.entities(dimension)
        self._owned, self._count = index_map.size_local, index_map.size_local + index_map.num_ghosts
        self._to_owners = Route(mesh.comm, np.asarray(index_map.owners))
        self._asked = self._to_owners.send(np.asarray(index_map.ghosts)) - index_map.local_range[0]

    @property
    def counts(self) -> Floats:
        return self.sum(np.ones(1))

    def sum(self, values: Array) -> Floats:
        """Give each entry the sum over all cells that have that entity."""
        return self._combined(np.add, 0.0, values)

    def largest(self, values: Array) -> Floats:
        return self._combined(np.maximum, -np.inf, values)

    def any(self, flags: Mask) -> Mask:
        return self.sum(flags) > 0

    def _combined(self, operation: np.ufunc, neutral: float, values: Array) -> Floats:
        found = np.full(self._count, neutral)
        operation.at(found, self._entities.ravel(), np.broadcast_to(values, self._entities.shape).astype(float).ravel())
        operation.at(found, self._asked, self._to_owners.send(found[self._owned :]))
        found[self._owned :] = self._to_owners.reply(found[self._asked])
        return found[self._entities]


def sharp_edges(mesh: Mesh) -> Mask:
    """Mark the edges [cell, edge] of tetrahedra where a wall or a border between regions bends, branches or changes."""
    labels, regions = mesh.boundaries.labels, mesh.regions.labels[:, None]
    is_border = Sharing(mesh, 2).sum(regions) != 2 * regions
    weights = np.where(labels == INTERIOR, 0.5 * is_border, 1.0)  # a border is seen from both sides
    cells, shape = PlacedSimplices(mesh.vertices, mesh.displacements), (mesh.local_cells, len(edge_ends(3)))
    sheets, directions, extremes = np.zeros(shape), np.zeros((*shape, 3)), np.full((*shape, 2), -np.inf)
    for edge, ends in enumerate(edge_ends(3)):
        others = np.setdiff1d(np.arange(4), ends)
        for third, facet in (others, others[::-1]):
            rows = np.flatnonzero(weights[:, facet])
            sheets[rows, edge] += weights[rows, facet]
            directions[rows, edge] += weights[rows, facet, None] * _into_the_facet(cells[rows], ends, third)
            extremes[rows, edge] = np.maximum(extremes[rows, edge], labels[rows, facet, None] * [1, -1])
    around = Sharing(mesh, 1)
    bend = np.linalg.norm([around.sum(directions[..., axis]) for axis in range(3)], axis=0)
    labels_differ = around.largest(extremes[..., 0]) + around.largest(extremes[..., 1]) > 0
    return (around.sum(sheets) > 2) | (bend > FLAT) | labels_differ


def _into_the_facet(cells: PlacedSimplices, ends: Integers, third: int) -> Floats:
    """Return the true unit vector that leads from an edge's middle, at right angles, towards a third corner."""
    a, b, c = np.eye(4)[[*ends, third]]
    steps = np.array([b - a, c - (a + b) / 2]) * STEP
    along, across = (cells.at((a + b) / 2 + steps) - cells.at((a + b) / 2 - steps)).transpose(1, 0, 2)
    across = np.cross(np.cross(along, across), along)
    return across / np.linalg.norm(across, axis=1, keepdims=True)
