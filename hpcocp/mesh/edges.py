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
    """The cells that share each vertex, edge or facet."""

    def __init__(self, mesh: Mesh, dimension: int) -> None:
        index_map, entities = mesh.entities(dimension)
        numbers = index_map.local_to_global(np.ascontiguousarray(entities.ravel(), dtype=np.int32))
        self._shape, self._route = entities.shape, Route(mesh.comm, numbers % mesh.comm.size)
        self._groups = np.unique(self._route.send(numbers), return_inverse=True)[1]

    def sum(self, values: Array) -> Floats:
        """Give each entry of `values` [cell, entity, ...] the sum over all cells that have that entity."""
        return self._combined(np.add, 0.0, values)

    def largest(self, values: Array) -> Floats:
        return self._combined(np.maximum, -np.inf, values)

    def any(self, flags: Mask) -> Mask:
        return self.sum(flags) > 0

    def _combined(self, operation: np.ufunc, neutral: float, values: Array) -> Floats:
        rest = values.shape[2:]
        rows = np.broadcast_to(values, (*self._shape, *rest)).astype(float).reshape(math.prod(self._shape), *rest)
        found = np.full((self._groups.max(initial=-1) + 1, *rest), neutral)
        operation.at(found, self._groups, self._route.send(rows))
        return self._route.reply(found[self._groups]).reshape(*self._shape, *rest)


def sharp_edges(mesh: Mesh, around: Sharing) -> Mask:
    """Mark the edges [cell, edge] of tetrahedra where a wall or a border between regions bends, branches or changes."""
    labels, regions = mesh.boundaries.labels, mesh.regions.labels[:, None]
    is_border = Sharing(mesh, 2).sum(regions) != 2 * regions
    weights = np.where(labels == INTERIOR, 0.5 * is_border, 1.0)  # a border is seen from both sides
    cells = PlacedSimplices(mesh.vertices, mesh.displacements)
    shape = (mesh.local_cells, len(edge_ends(3)))
    sheets, directions, extremes = np.zeros(shape), np.zeros((*shape, 3)), np.full((*shape, 2), -np.inf)
    for edge, ends in enumerate(edge_ends(3)):
        others = np.setdiff1d(np.arange(4), ends)
        for third, facet in (others, others[::-1]):
            rows = np.flatnonzero(weights[:, facet])
            sheets[rows, edge] += weights[rows, facet]
            directions[rows, edge] += weights[rows, facet, None] * _into_the_facet(cells[rows], ends, third)
            extremes[rows, edge] = np.maximum(extremes[rows, edge], labels[rows, facet, None] * [1, -1])
    sheets, bend = around.sum(sheets), np.linalg.norm(around.sum(directions), axis=2)
    return (sheets > 2) | (bend > FLAT) | (around.largest(extremes).sum(axis=2) > 0)


def _into_the_facet(cells: PlacedSimplices, ends: Integers, third: int) -> Floats:
    """Return the true unit vector that leads from an edge's middle, at right angles, towards a third corner."""
    a, b, c = np.eye(4)[[*ends, third]]
    steps = np.array([b - a, c - (a + b) / 2]) * STEP
    along, across = (cells.at((a + b) / 2 + steps) - cells.at((a + b) / 2 - steps)).transpose(1, 0, 2)
    across = np.cross(np.cross(along, across), along)
    return across / np.linalg.norm(across, axis=1, keepdims=True)
