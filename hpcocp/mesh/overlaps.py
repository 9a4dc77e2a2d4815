"""Bodies that were meshed apart, and cut into each other or lie one inside the other. All collective."""

import itertools

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.location import locate
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.mesh.slits import BoundaryFacets, boundary_facets, into_boxes, one_of, pairs_in_reach, within_reach

# Cells that part when each shrinks by this share only touch, to the digits of their file.
TOUCHING = 0.01


def find_buried_cell(mesh: Mesh) -> Floats | None:
    """Find the centre of a cell at the boundary that lies in another cell, as some do where bodies overlap."""
    centres = mesh.vertices[np.any(mesh.boundaries.labels != INTERIOR, axis=1)].mean(axis=1)
    low, high = mesh.vertices.min(axis=(0, 1), initial=np.inf), mesh.vertices.max(axis=(0, 1), initial=-np.inf)
    route, rows = into_boxes(mesh.comm, centres, low, high)
    points = route.send(centres[rows])
    holders = np.bincount(locate(PlacedSimplices(mesh.vertices), points)[0], minlength=len(points))
    return one_of(mesh.comm, np.bincount(rows, route.reply(holders), len(centres)) > 1, centres)


def find_crossing(mesh: Mesh) -> Floats | None:
    """Find a place where the boundary passes through itself, as where two polygons stand for one round wall."""
    own = boundary_facets(mesh)
    others = within_reach(mesh.comm, own)
    crossed = np.zeros(len(own.cells), dtype=bool)
    (own_low, own_high), (other_low, other_high) = _boxes(own), _boxes(others)
    for mine, theirs in pairs_in_reach(own.centres, own.reach, others.centres):
        near = np.all((own_low[mine] <= other_high[theirs]) & (other_low[theirs] <= own_high[mine]), axis=1)
        mine, theirs = mine[near], theirs[near]
        apart = ~np.any(own.numbers[mine, :, None] == others.numbers[theirs, None], axis=(1, 2))
        mine, theirs = mine[apart], theirs[apart]
        cells, other_cells = own.cells[mine], others.cells[theirs]
        same_cell = np.all(np.sort(cells, axis=1) == np.sort(other_cells, axis=1), axis=(1, 2))
        crossed[mine[~same_cell & simplices_meet(_shrunk(cells), _shrunk(other_cells))]] = True
    return one_of(mesh.comm, crossed, own.centres)


def _boxes(facets: BoundaryFacets) -> tuple[Floats, Floats]:
    return facets.corners.min(axis=1), facets.corners.max(axis=1)


def _shrunk(cells: Floats) -> Floats:
    return cells + TOUCHING * (cells.mean(axis=1, keepdims=True) - cells)


def simplices_meet(first: Floats, second: Floats) -> Mask:
    """Tell whether pairs of cells [pair, corner, axis] meet. Not collective.

    Two that do not are parted by the plane of a facet, or by one along an edge of each.
    """
    origin = first[:, :1]
    first, second = first - origin, second - origin
    meet = ~_are_parted(first, second, np.concatenate([_facet_normals(first), _facet_normals(second)], axis=1))
    if first.shape[2] == 3:
        first, second = first[meet], second[meet]
        across = np.cross(_edges(first)[:, :, None], _edges(second)[:, None])
        meet[meet.copy()] = ~_are_parted(first, second, across.reshape(len(first), 36, 3))
    return meet


def _facet_normals(cells: Floats) -> Floats:
    gradients = np.linalg.inv(cells[:, 1:] - cells[:, :1]).transpose(0, 2, 1)
    return np.concatenate([gradients, gradients.sum(axis=1, keepdims=True)], axis=1)


def _edges(cells: Floats) -> Floats:
    starts, ends = zip(*itertools.combinations(range(cells.shape[1]), 2), strict=True)
    return cells[:, list(ends)] - cells[:, list(starts)]


def _are_parted(first: Floats, second: Floats, directions: Floats) -> Mask:
    a, b = (directions @ cells.transpose(0, 2, 1) for cells in (first, second))
    return np.any((a.max(axis=2) < b.min(axis=2)) | (b.max(axis=2) < a.min(axis=2)), axis=1)
