"""A diagonal matrix below a positive semidefinite one whose entries are enclosed. Nothing here communicates."""

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.problem.amplitudes import Enclosed

HALVINGS = 50  # of the convexity that is tried for


def convexities(gram: Enclosed, bounded: Mask) -> Floats:
    """Find d such that the matrix less diag d is positive semidefinite. They are positive, where that can be shown.

    Otherwise those of the unbounded amplitudes come first, and the others may be slightly negative.
    """
    diagonal, found = np.diag(gram.centre), np.zeros(len(bounded))
    is_priced = diagonal > np.diag(gram.radius)
    for group in _groups((gram.centre != 0) | (gram.radius != 0)):
        # Powers of two scale exactly. The matrix's distance from its centre is at most the largest row sum of radii.
        scales = np.exp2(-np.round(np.log2(np.where(is_priced, diagonal, 1.0)[group]) / 2))
        centre, radius = (matrix[np.ix_(group, group)] * scales * scales[:, None] for matrix in gram)
        distance = _norm(radius)
        least, doubt = _least_eigenvalue(centre, distance)
        found[group] = max(least, 0.0) / scales**2
        wanted = ~bounded[group]
        if least <= 0 and wanted.any() and not wanted.all():
            convexity = _most_convexity(centre, wanted, doubt)
            defect, _ = _least_eigenvalue(centre - np.diag(convexity * wanted), distance)
            if convexity + defect > 0:
                found[group] = np.nextafter(convexity * wanted + min(defect, 0.0), -np.inf) / scales**2
    return found


def _most_convexity(matrix: Floats, wanted: Mask, doubt: float) -> float:
    """Guess the largest power of a half that the `wanted` diagonal entries can spare."""
    low, high = 0, HALVINGS
    while low < high:
        middle = (low + high) // 2
        can_spare = np.linalg.eigvalsh(matrix - np.diag(0.5**middle * wanted))[0] >= -doubt
        low, high = (low, middle) if can_spare else (middle + 1, high)
    return 0.5**low


def _least_eigenvalue(centre: Floats, distance: float) -> tuple[float, float]:
    """Bound it from below for all symmetric matrices within `distance` of `centre`. Also return the margin taken.

    LAPACK only proposes λ_G and P. The centre is λ_G I + PᵀP + R, and R is computed with a bound on its rounding.
    """
    values, vectors = np.linalg.eigh(centre)
    factor, shifted = (vectors * np.sqrt(values - values[0])).T, centre - values[0] * np.eye(len(values))
    of_entries, of_products = rounding.front(len(values))
    noise = of_entries * (np.abs(centre) + np.abs(shifted)) + np.abs(shifted - factor.T @ factor)
    products = of_products * np.sum(factor**2) * rounding.upwards(len(values) ** 2)  # the norm is below the trace
    doubt = (distance + _norm(noise) + products + rounding.UNDERFLOW) * rounding.upwards(6)
    return float(np.nextafter(values[0] - doubt, -np.inf)), float(doubt)


def _norm(sizes: Floats) -> float:
    """Bound the norm of any symmetric matrix whose entries are no larger."""
    return float(sizes.sum(axis=1).max()) * rounding.upwards(len(sizes))


def _groups(linked: Mask) -> list[Integers]:
    """Divide the amplitudes that have a price into groups, of which no two overlap."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and only amplitudes need it

    labels, priced = connected_components(linked, directed=False)[1], linked.any(axis=1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels[priced])]
