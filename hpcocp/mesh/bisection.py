"""Refinement of a first mesh, which must come out the same on any number of ranks. All collective.

dolfinx breaks ties between edges by their numbers, which depend on the partition. Here the coordinates alone decide.
"""

from collections.abc import Mapping

import basix
import numpy as np
from dolfinx import la

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.mesh.mesh import INTERIOR, CellData, Mesh, create_grid, facet_corners
from hpcocp.mesh.refinement import Refinement, rebalance
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.exchange import offsets


def bisect(mesh: Mesh, marked: Mask, rows: Mapping[str, Array]) -> tuple[Mesh, CellData]:
    """Halve every edge of the marked cells, and those that keep the others' shapes.

    `rows` are arrays [cell] or [cell, facet], which the children inherit; a new facet gets zero.
    """
    dimension = mesh.dimension
    ends = np.array(basix.topology(mesh.grid.basix_cell())[1])
    first, second = mesh.vertices[:, ends[:, 0]], mesh.vertices[:, ends[:, 1]]
    midpoints, lengths = (first + second) / 2, np.sum((first - second) ** 2, axis=2)
    # Cells that share a face cut it alike, since they take its edges in the same order.
    order = np.lexsort((*midpoints.transpose(2, 0, 1), -lengths), axis=1)
    parents, nodes = _children(ends, order, _split_edges(mesh, marked, ends, order))

    points, numbers = _with_midpoints(mesh, midpoints)
    grid, moved = create_grid(mesh.comm, points, np.ascontiguousarray(numbers[parents[:, None], nodes]))
    parents, nodes = parents[moved], nodes[moved]

    corners = np.eye(dimension + 1, dtype=bool)
    touches = np.concatenate([corners, corners[ends].any(axis=1)])  # [node, corner]: its barycentric coordinate is > 0
    lies_on = ~touches[nodes[:, facet_corners(dimension)]].any(axis=2)  # [child, its facet, the parent's facet]

    def inherited(values: Array, inside: int = 0) -> Array:
        if values.ndim == 1:
            return values[parents]
        of_the_parent = values[parents[:, None], lies_on.argmax(axis=2)]
        return np.where(lies_on.any(axis=2), of_the_parent, inside).astype(values.dtype)

    fine = mesh.labelled_like(grid, inherited(mesh.regions.labels), inherited(mesh.boundaries.labels, INTERIOR))
    step = Refinement(mesh, fine, parents)
    step.inherit()
    return rebalance(step.fine, {name: inherited(values) for name, values in rows.items()})


def _split_edges(mesh: Mesh, marked: Mask, ends: Integers, order: Integers) -> Mask:
    """Mark the edges [cell, edge] to split. A triangle that has any edge split has its longest split too."""
    index_map, cell_edges = mesh.entities(1)
    shared, places = la.vector(index_map), np.argsort(order, axis=1)
    triangles = basix.topology(mesh.grid.basix_cell())[2]
    sides = [np.flatnonzero(np.isin(ends, corners).all(axis=1)) for corners in triangles]
    split, wanted = np.zeros(cell_edges.shape, dtype=bool), np.repeat(marked[:, None], len(ends), axis=1)
    while anywhere(mesh.comm, wanted & ~split):
        shared.array[cell_edges[wanted]] = 1
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        shared.array[:] = shared.array > 0
        split = shared.array[cell_edges] > 0
        wanted = split.copy()
        for edges in sides:
            wanted[np.arange(len(split)), edges[places[:, edges].argmin(axis=1)]] |= split[:, edges].any(axis=1)
    return split


def _children(ends: Integers, order: Integers, split: Mask) -> tuple[Integers, Integers]:
    """Return each child's parent, and its corners among the parent's corners and then its edges' midpoints."""
    corners = ends.max() + 1
    parents, nodes = np.arange(len(order)), np.tile(np.arange(corners), (len(order), 1))
    for turn in order.T:
        edges = turn[parents]
        at_first, at_second = (nodes == end[:, None] for end in ends[edges].T)
        cut = split[parents, edges] & at_first.any(axis=1) & at_second.any(axis=1)
        halves = [np.where(at_end[cut], corners + edges[cut, None], nodes[cut]) for at_end in (at_first, at_second)]
        parents, nodes = np.concatenate([parents[~cut], parents[cut], parents[cut]]), np.vstack([nodes[~cut], *halves])
    return parents, nodes


def _with_midpoints(mesh: Mesh, midpoints: Floats) -> tuple[Floats, Integers]:
    """Return this rank's points, followed by its edges' midpoints; and the global numbers [cell, node]."""
    index_map, cell_edges = mesh.entities(1)
    own, count = mesh.owned_points(), index_map.size_local + index_map.num_ghosts
    by_edge = np.zeros((count, mesh.dimension))
    by_edge[cell_edges] = midpoints
    point_starts, edge_starts = offsets(mesh.comm, len(own)), offsets(mesh.comm, index_map.size_local)
    points, edges = mesh.corner_numbers(), index_map.local_to_global(np.arange(count, dtype=np.int32))[cell_edges]
    numbers = [
        points + edge_starts[np.searchsorted(point_starts, points, side="right") - 1],
        edges + point_starts[np.searchsorted(edge_starts, edges, side="right")],
    ]
    return np.concatenate([own, by_edge[: index_map.size_local]]), np.hstack(numbers).astype(np.int64)
