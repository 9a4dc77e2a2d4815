"""Which cells are joined, through facets, to a part of the boundary."""

import numpy as np
from dolfinx import la

from hpcocp.arrays import Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere


def unreached_cells(mesh: Mesh, seeds: Mask) -> Mask:
    """The cells from which no path leads to the facets `seeds` [cell, facet]. Collective."""
    # Only meshes from files need scipy, which is slow to import.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index_map, facets = mesh.entities(mesh.dimension - 1)
    shared = la.vector(index_map)
    count = len(shared.array)
    links = (np.repeat(facets[:, 0], mesh.dimension), facets[:, 1:].ravel())
    graph = coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(count + 1, count + 1))
    pieces = connected_components(graph, directed=False)[1][:count]
    reached = np.isin(pieces, pieces[facets[seeds]])
    while True:
        shared.array[:] = reached
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        grown = np.isin(pieces, pieces[shared.array > 0])
        if not anywhere(mesh.comm, grown != reached):
            return ~reached[facets[:, 0]]
        reached = grown
