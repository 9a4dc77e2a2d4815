"""Which cells to refine. All collective."""

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import Comm, total, weighted_quantiles

SMALLEST = 2.0**-36  # of a cell that is still refined, relative to its coordinates
IGNORED_BITS = 43  # of the 52 in a mantissa


def largest_share(comm: Comm, indicators: Floats, weights: Floats, weight: float) -> Mask:
    """Mark the cells with the largest indicators whose weights add up to `weight`, or else all.

    With the indicators as weights this is Dörfler's marking. Indicators that agree to three digits
    count as equal, so that neither rounding nor the number of ranks breaks a symmetry.
    """
    # The bits of a positive float are ordered as the float is.
    below_infinity = np.array(np.inf).view(np.int64) - indicators.astype(np.float64).view(np.int64)
    keys = (below_infinity >> IGNORED_BITS).clip(min=0)
    (threshold,) = weighted_quantiles(comm, keys, weights, np.array([min(weight, total(comm, weights))]))
    return (keys <= threshold) & (indicators > 0)


def refinable(mesh: Mesh) -> Mask:
    """Mark the cells whose midpoints floating point still resolves."""
    corners = mesh.vertices.transpose(1, 2, 0)
    return np.abs(corners[1:] - corners[0]).max(axis=(0, 1), initial=0) > SMALLEST * np.abs(corners[0]).max(axis=0)
