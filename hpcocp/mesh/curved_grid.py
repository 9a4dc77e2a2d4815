"""The nodes of curved cells where they truly lie, for ParaView and for dolfinx. All collective."""

from typing import Any

import basix
import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import create_grid, lattice_nodes, lattice_places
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
    element = basix.create_element(
        basix.ElementFamily.P, straight.basix_cell(), cells.degree, basix.LagrangeVariant.equispaced
    )
    in_its_order = np.ascontiguousarray(numbers[:, lattice_places(element.points, cells.degree)])
    return create_grid(comm, points, in_its_order, cells.degree)
