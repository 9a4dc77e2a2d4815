"""Which cells are joined, through facets, to a part of the boundary."""

import numpy as np
from dolfinx import la

from hpcocp.arrays import Integers, Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere


def unreached_cells(mesh: Mesh, seeds: Mask) -> Mask:
    """Mark the cells from which no path leads to the facets `seeds` [cell, facet]. Collective."""
    index_map, facets = mesh.entities(mesh.dimension - 1)
    shared = la.vector(index_map)
    pieces = connected_components(facets, len(shared.array))
    reached = np.isin(pieces, pieces[facets[seeds]])
    while True:
        shared.array[:] = reached
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        grown = np.isin(pieces, pieces[shared.array > 0])
        if not anywhere(mesh.comm, grown != reached):
            return ~reached[facets[:, 0]]
        reached = grown


def connected_components(rows: Integers, count: int) -> Integers:
    """Label the numbers below `count`, so that those which a chain of rows joins get one label. Not collective."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    links = np.repeat(rows[:, 0], rows.shape[1] - 1), rows[:, 1:].ravel()
    graph = coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]
