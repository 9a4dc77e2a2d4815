"""The edges of a mesh, and the sharp ones, on which a solution may be singular. All collective."""

import math
from functools import cache

import basix
import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask, read_only
from hpcocp.mesh.elements import KINDS
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.exchange import Route

FLAT, SMOOTH = 1e-3, math.radians(10)  # the angles below which straight facets, and curved ones, are one smooth wall
STEP = 1 / 64  # in barycentric coordinates, of the differences that give tangents


@cache
@read_only
def edge_ends(dimension: int) -> Integers:
    """Return the corners [edge, end] of a cell's edges."""
    return np.array(basix.topology(basix.CellType[KINDS[dimension, dimension + 1]])[1])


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


def surface_facets(mesh: Mesh) -> Mask:
    """Mark the facets [cell, facet] of the walls, and of the borders between regions."""
    regions = mesh.regions.labels[:, None]
    return (mesh.boundaries.labels != INTERIOR) | (Sharing(mesh, mesh.dimension - 1).sum(regions) != 2 * regions)


def sharp_corners(mesh: Mesh) -> Mask:
    """Mark the corners [cell, corner] of triangles where a wall or a border between regions is sharp."""
    return _sharp(mesh, np.arange(3)[:, None])


def sharp_edges(mesh: Mesh) -> Mask:
    """Mark the edges [cell, edge] of tetrahedra where a wall or a border between regions is sharp."""
    return _sharp(mesh, edge_ends(3))


def _sharp(mesh: Mesh, ridges: Integers) -> Mask:
    """Mark the ridges, given by their corners, at which such a surface bends, branches or changes its label."""
    labels = mesh.boundaries.labels
    weights = surface_facets(mesh) * np.where(labels == INTERIOR, 0.5, 1.0)  # a border is seen from both sides
    cells, shape = PlacedSimplices(mesh.vertices, mesh.displacements), (mesh.local_cells, len(ridges))
    sheets, directions, extremes = np.zeros(shape), np.zeros((mesh.dimension, *shape)), np.full((2, *shape), -np.inf)
    for ridge, ends in enumerate(ridges):
        others = np.setdiff1d(np.arange(mesh.dimension + 1), ends)
        for corner, facet in (others, others[::-1]):
            rows = np.flatnonzero(weights[:, facet])
            sheets[rows, ridge] += weights[rows, facet]
            directions[:, rows, ridge] += weights[rows, facet] * _into_the_facet(cells[rows], ends, corner).T
            extremes[:, rows, ridge] = np.maximum(extremes[:, rows, ridge], np.outer([1, -1], labels[rows, facet]))
    around = Sharing(mesh, mesh.dimension - 2)
    is_curved = False if mesh.curved is None else around.any(mesh.curved.rows[:, None] >= 0)
    bends = np.linalg.norm(list(map(around.sum, directions)), axis=0) > np.where(is_curved, SMOOTH, FLAT)
    return bends | (around.sum(sheets) > 2) | (sum(map(around.largest, extremes)) > 0)


def _into_the_facet(cells: PlacedSimplices, ends: Integers, corner: int) -> Floats:
    """Return the true unit vector that leads from a ridge's middle, at right angles, towards another corner."""
    units = np.eye(cells.dimension + 1)
    middle = units[ends].mean(axis=0)
    steps = np.array([units[corner] - middle, units[ends[-1]] - middle]) * STEP
    across, along = (cells.at(middle + steps) - cells.at(middle - steps)).transpose(1, 0, 2)
    if cells.dimension == 3:
        across = np.cross(np.cross(along, across), along)
    return across / np.linalg.norm(across, axis=1, keepdims=True)
