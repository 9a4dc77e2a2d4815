"""How costly a mesh is to factorise on. Collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import Comm, reduced, total

PLANES = (-0.5, 0.0, 0.5)  # that are tried, in standard deviations from the cells' mean


def separator_size(comm: Comm, vertices: Floats) -> float:
    """Return the fewest of these cells [cell, corner, axis] that a plane across an axis cuts, near their middle.

    The largest dense matrix of a factorisation has about so many rows, times the unknowns per cut cell.
    """
    count, corners = max(total(comm, len(vertices)), 1), np.ascontiguousarray(vertices.transpose(1, 2, 0))
    low, high = corners.min(axis=0), corners.max(axis=0)  # [axis, cell]
    mean = reduced(comm, (low + high).sum(axis=1, keepdims=True)) / (2 * count)
    deviation = np.sqrt(reduced(comm, (((low + high) / 2 - mean) ** 2).sum(axis=1, keepdims=True)) / count)
    planes = (mean + share * deviation for share in PLANES)
    return float(reduced(comm, [((low <= plane) & (plane < high)).sum(axis=1) for plane in planes]).min())
