"""Refinement by splitting chosen edges, which comes out the same on any number of ranks. All collective.

Each cell splits its edges from the longest down. Cells that share a face then cut it alike, so any choice of edges
gives a conforming mesh. The coordinates alone break ties.
"""

from collections.abc import Mapping

import basix
import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.mesh.edges import Sharing, edge_ends
from hpcocp.mesh.grids import create_grid
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.mesh.refinement import QUARTERS, Refinement, rebalance, refinement_to
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.exchange import offsets

MIDDLE = QUARTERS // 2


def bisect(mesh: Mesh, marked: Mask, rows: Mapping[str, Array]) -> tuple[Mesh, CellData]:
    """Halve every edge of the marked cells, and those that keep the others' shapes.

    `rows` are arrays [cell] or [cell, facet], which the children inherit; a new facet gets zero.
    """
    edges = np.repeat(marked[:, None], len(edge_ends(mesh.dimension)), axis=1)
    step = split_edges(mesh, MIDDLE * keeping_shapes(mesh, edges, np.zeros_like(marked)))
    return rebalance(step.fine, {name: step.inherited(values) for name, values in rows.items()})


def halve_longest_edges(mesh: Mesh, marked: Mask) -> Refinement:
    """Halve the longest edge of each marked cell, and no other."""
    is_longest = _longest_first(mesh.vertices)[:, :1] == np.arange(len(edge_ends(mesh.dimension)))
    return split_edges(mesh, MIDDLE * Sharing(mesh, 1).any(is_longest & marked[:, None]))


def split_edges(mesh: Mesh, places: Integers) -> Refinement:
    """Split each edge [cell, edge] so many quarters from its first end, or not at all for 0. Its cells must agree."""
    ends, corners = edge_ends(mesh.dimension), np.eye(mesh.dimension + 1, dtype=np.int8)
    assert _agree(mesh, places)  # a hanging node would void the bounds
    parents, nodes = _children(mesh, places > 0)
    points, numbers = _with_new_points(mesh, places)
    grid = create_grid(mesh.comm, points, numbers[parents[:, None], nodes])

    of_second = np.pad(places, ((0, 0), (len(corners), 0)))[parents[:, None], nodes, None].astype(np.int8)
    first, second = np.concatenate([[corners, corners], corners[ends.T]], axis=1)[:, nodes]
    return refinement_to(grid, mesh, parents, (QUARTERS - of_second) * first + of_second * second)


def _agree(mesh: Mesh, places: Integers) -> bool:
    first, second = mesh.corner_numbers()[:, edge_ends(mesh.dimension)].transpose(2, 0, 1)
    from_the_lower = np.where(first < second, places, -places % QUARTERS)
    return not anywhere(mesh.comm, Sharing(mesh, 1).largest(from_the_lower) != from_the_lower)


def keeping_shapes(mesh: Mesh, wanted: Mask, free: Mask) -> Mask:
    """Add to some edges [cell, edge] until each triangle that has any has its longest, except in `free` cells."""
    sharing, ends = Sharing(mesh, 1), edge_ends(mesh.dimension)
    ranks = np.argsort(_longest_first(mesh.vertices), axis=1)
    triangles = basix.topology(mesh.grid.basix_cell())[2]
    sides = [np.flatnonzero(np.isin(ends, corners).all(axis=1)) for corners in triangles]
    split, bound = np.zeros_like(wanted), np.flatnonzero(~free)
    while anywhere(mesh.comm, wanted & ~split):
        split = sharing.any(wanted)
        wanted = split.copy()
        for edges in sides:
            wanted[bound, edges[ranks[bound][:, edges].argmin(axis=1)]] |= split[bound][:, edges].any(axis=1)
    return split


def _longest_first(vertices: Floats) -> Integers:
    """Return each cell's edges in the order in which all cells take them."""
    first, second = vertices[:, edge_ends(vertices.shape[2]).T].transpose(1, 0, 2, 3)
    return np.lexsort((*((first + second) / 2).transpose(2, 0, 1), -np.sum((second - first) ** 2, axis=2)), axis=1)


def _children(mesh: Mesh, split: Mask) -> tuple[Integers, Integers]:
    """Return each child's parent, and its corners among the parent's corners and then its edges' new points."""
    ends, corners, is_cut = edge_ends(mesh.dimension), np.arange(mesh.dimension + 1), split.any(axis=1)
    parents, order = np.flatnonzero(is_cut), np.zeros(split.shape, dtype=int)
    order[parents] = _longest_first(mesh.vertices[parents])
    nodes = np.tile(corners, (len(parents), 1))
    for turn in order.T:
        edges = turn[parents]
        at_first, at_second = (nodes == end[:, None] for end in ends[edges].T)
        cut = split[parents, edges] & at_first.any(axis=1) & at_second.any(axis=1)
        halves = [
            np.where(at_end[cut], len(corners) + edges[cut, None], nodes[cut]) for at_end in (at_first, at_second)
        ]
        parents, nodes = np.concatenate([parents[~cut], parents[cut], parents[cut]]), np.vstack([nodes[~cut], *halves])
    whole = np.flatnonzero(~is_cut)
    parents, nodes = np.concatenate([parents, whole]), np.vstack([nodes, np.tile(corners, (len(whole), 1))])
    together = np.argsort(parents, kind="stable")  # neighbours stay near each other in memory
    return parents[together], nodes[together]


def _with_new_points(mesh: Mesh, places: Integers) -> tuple[Floats, Integers]:
    """Return this rank's points, followed by one for each of its edges; and the global numbers [cell, node]."""
    cells, split = np.nonzero(places)
    first, second = mesh.vertices[cells, edge_ends(mesh.dimension)[split].T]
    middle, place = (first + second) / 2, places[cells, split, None]
    new = (middle + np.where(place < MIDDLE, first, np.where(place > MIDDLE, second, middle))) / 2

    index_map, cell_edges = mesh.entities(1)
    own, count = mesh.owned_points(), index_map.size_local + index_map.num_ghosts
    by_edge = np.zeros((count, mesh.dimension))
    by_edge[cell_edges[cells, split]] = new
    point_starts, edge_starts = offsets(mesh.comm, len(own)), offsets(mesh.comm, index_map.size_local)
    points, edges = mesh.corner_numbers(), index_map.local_to_global(np.arange(count, dtype=np.int32))[cell_edges]
    numbers = [
        points + edge_starts[np.searchsorted(point_starts, points, side="right") - 1],
        edges + point_starts[np.searchsorted(edge_starts, edges, side="right")],
    ]
    return np.concatenate([own, by_edge[: index_map.size_local]]), np.hstack(numbers).astype(np.int64)
