"""Building dolfinx meshes from blocks of points and of cells. All collective.

dolfinx's `create_mesh` would take three times as long, since it matches all facets and then orders the cells itself.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dolfinx_mesh

from hpcocp import kernels
from hpcocp.arrays import Floats, Integers
from hpcocp.mesh.elements import KINDS
from hpcocp.mesh.mesh import CellData, bounding_box
from hpcocp.parallel.collective import Comm, weighted_quantiles
from hpcocp.parallel.exchange import Route, fetch, offsets


def distribute(comm: Comm, points: Floats, cells: Integers, data: CellData | None = None) -> tuple[Any, CellData]:
    """Build a balanced mesh, and put `data` in its order.

    Each rank gets an equal stretch of a Hilbert curve through the cells, and holds them in that order.
    """
    points, cells = np.ascontiguousarray(points, dtype=float), cells.astype(np.int64)
    low, high = bounding_box(comm, points)
    corners = fetch(comm, (points - low) / np.max(high - low), cells)
    keys = kernels.hilbert_keys(np.clip(np.einsum("cka->ca", corners) / cells.shape[1], 0, 1))
    shares = comm.allreduce(len(cells)) * np.arange(1, comm.size) / comm.size
    route = Route(comm, np.searchsorted(weighted_quantiles(comm, keys, np.ones(len(keys)), shares), keys))
    order = np.argsort(route.send(keys), kind="stable")
    grid = create_grid(comm, points, route.send(cells)[order])
    return grid, {name: route.send(rows)[order] for name, rows in (data or {}).items()}


def create_grid(comm: Comm, points: Floats, cells: Integers) -> Any:
    """Return a mesh whose cells stay on their ranks, and in their order."""
    dimension, corners = points.shape[1], cells.ravel()
    nodes, _ = np.unique(corners, return_counts=True)  # with the counts it sorts, which is quicker than hashing
    starts = offsets(comm, len(points))
    route = Route(comm, np.searchsorted(starts, nodes, side="right") - 1)
    asked = route.send(nodes) - starts[comm.rank]
    shared = nodes[route.reply(np.bincount(asked)[asked]) > 1]

    kind, numbers = KINDS[dimension, dimension + 1], range(*offsets(comm, len(cells))[comm.rank : comm.rank + 2])
    element = basix.ufl.element("Lagrange", kind, 1, basix.LagrangeVariant.equispaced, shape=(dimension,))
    topology = cpp.mesh.create_topology(
        comm, [cpp.mesh.to_type(kind)], [corners.tolist()], [numbers], [[]], shared.tolist(), 0
    )
    cell_map = fem.coordinate_element(element.basix_element)._cpp_object
    coordinates = route.reply(points[asked]).ravel()
    geometry = cpp.mesh.create_geometry(topology, [cell_map], nodes, corners, coordinates, dimension)
    return dolfinx_mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def input_order(comm: Comm, grid: Any) -> Integers:
    """Return each cell's row among this rank's input cells, of a mesh that dolfinx has reordered."""
    original = np.asarray(grid.topology.original_cell_index)
    return original - offsets(comm, len(original))[comm.rank]
