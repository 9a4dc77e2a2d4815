"""Where the nodes of an element of higher order lie in its reference cell.

Formats differ in the order of those nodes, and so do the writers of one format. So the coordinates decide.
"""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.elements import CELLS, Kind
from hpcocp.mesh.shape_functions import CORNERS, lattice, linear_weights
from hpcocp.parallel.collective import Comm, reduced

HIGHEST_ORDER = 10
SAMPLE = 2000  # elements of each rank from which the order is found


def node_places(comm: Comm, kind: Kind, nodes: Floats, is_omitted: Mask) -> Floats | None:
    """Return the places [node, reference axis] of nodes [element, node, axis], or None if no element has so many.

    It is the arrangement of evenly spaced nodes that lies nearest to them, on straight elements. Collective.
    """
    corners = CELLS[kind].corners
    if nodes.shape[1] == corners:
        return CORNERS[kind]
    from scipy.optimize import linear_sum_assignment  # slow to import

    chosen = slice(None, None, len(nodes) // SAMPLE + 1)
    sample, counts = nodes[chosen] - nodes[chosen, :1], ~is_omitted[chosen, corners:]
    sample /= np.maximum(np.abs(sample).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    least, best = np.inf, None
    for places in _arrangements(kind, nodes.shape[1] - corners):
        regular = linear_weights(kind, places) @ sample[:, :corners]
        apart = [np.sum((regular - sample[:, corners + node, None]) ** 2, axis=2) for node in range(len(places))]
        costs = reduced(comm, np.einsum("nep,en->np", apart, counts))
        rows, columns = linear_sum_assignment(costs)
        if (cost := costs[rows, columns].sum()) < least:
            least, best = cost, np.concatenate([CORNERS[kind], places[columns]])
    return best


@cache
def _arrangements(kind: Kind, count: int) -> list[Floats]:
    """List the ways to place so many nodes besides the corners."""
    found = []
    for places in _lattices(kind, count + CELLS[kind].corners):
        supports = np.count_nonzero(linear_weights(kind, places), axis=1)
        found += [each for each in (places[supports > 1], places[supports == 2]) if len(each) == count]
    return found


def _lattices(kind: Kind, most: int) -> Iterator[Floats]:
    """Yield the complete elements of each order, and those with few enough nodes whose order differs by axis."""
    orders = range(1, HIGHEST_ORDER + 1)
    yield from (lattice(kind, order) for order in orders[1:] if CELLS[kind].edges * (order - 1) < most)
    factors: dict[Kind, list[Kind]] = {
        "quadrilateral": ["line"] * 2,
        "hexahedron": ["line"] * 3,
        "prism": ["triangle", "line"],
    }
    for own in itertools.product(orders, repeat=len(factors[kind])) if kind in factors else ():
        parts = list(map(lattice, factors[kind], own))
        if len(set(own)) > 1 and np.prod([len(part) for part in parts]) == most:
            yield np.array([np.concatenate(each) for each in itertools.product(*parts)])
