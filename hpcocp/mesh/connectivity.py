"""Which cells are joined, through facets, to a part of the boundary."""

import numpy as np
from dolfinx import la

from hpcocp.arrays import Integers, Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere


def unreached_cells(mesh: Mesh, seeds: Mask) -> Mask:
    """The cells from which no path leads to the facets `seeds` [cell, facet]. Collective."""
    index_map, facets = mesh.entities(mesh.dimension - 1)
    shared = la.vector(index_map)
    pieces = pieces_of(facets, len(shared.array))
    reached = np.isin(pieces, pieces[facets[seeds]])
    while True:
        shared.array[:] = reached
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        grown = np.isin(pieces, pieces[shared.array > 0])
        if not anywhere(mesh.comm, grown != reached):
            return ~reached[facets[:, 0]]
        reached = grown


def pieces_of(rows: Integers, count: int) -> Integers:
    """For each number below `count`, the least that a chain of rows joins it to.

    scipy's connected_components would do, but its import takes longer than a small problem's first levels.
    """
    roots = np.arange(count)
    while len(rows):
        np.minimum.at(roots, rows.ravel(), np.repeat(rows.min(axis=1), rows.shape[1]))
        while not np.array_equal(roots, higher := roots[roots]):
            roots = higher
        rows = roots[rows]
        rows = rows[rows.min(axis=1) < rows.max(axis=1)]
    return roots
