"""The nodes of curved cells where they truly lie, for ParaView and for dolfinx. All collective."""

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.mesh import create_mesh

from hpcocp.arrays import Floats, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.grids import input_order
from hpcocp.mesh.mesh import lattice_nodes, lattice_places
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import Comm


def placed_nodes(grid: Any, cells: PlacedSimplices, degree: int) -> tuple[Floats, Integers]:
    """Return this rank's equispaced nodes of a degree, and the global numbers [cell, node] in lattice order."""
    index_map, nodes = lattice_nodes(grid, degree)
    count = index_map.size_local + index_map.num_ghosts
    points = np.zeros((count, cells.dimension))
    points[nodes] = cells.at(bernstein.nodes(cells.dimension, degree))
    return points[: index_map.size_local], index_map.local_to_global(np.arange(count, dtype=np.int32))[nodes]


def curved_grid(comm: Comm, straight: Any, cells: PlacedSimplices) -> tuple[Any, Integers]:
    """Return a dolfinx mesh of the curved `cells` of a `straight` one, and the row there of each of its cells."""
    points, numbers = placed_nodes(straight, cells, cells.degree)
    spacing = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", straight.basix_cell(), cells.degree, spacing, shape=(cells.dimension,))
    in_its_order = np.ascontiguousarray(numbers[:, lattice_places(element.basix_element.points, cells.degree)])
    stay = graph.adjacencylist(np.full((len(numbers), 1), comm.rank, dtype=np.int32))._cpp_object
    grid = create_mesh(comm, in_its_order, element, points, (lambda *_: stay) if comm.size > 1 else None)
    return grid, input_order(comm, grid)
