"""A dense symmetric matrix as a sum of squares with signs, by LAPACK. It proves nothing, and is not collective."""

import numpy as np

from hpcocp.arrays import Floats, Integers


def signed_squares(rows: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """Return P and N such that PᵀP − NᵀN begins with about these `rows`, less the `margins` on their diagonal.

    Together they have as many rows as are given. They are not finite if the leading block is singular.
    """
    from scipy.linalg import blas, lapack  # slow to import, and only duality constants need it

    count = len(rows)
    leading = rows[:, :count].copy().T
    np.fill_diagonal(leading, leading.diagonal() - margins)
    packed, pivots, _ = lapack.dsytrf(leading, lower=True, lwork=64 * count, overwrite_a=True)
    packed, couplings, _ = lapack.dsyconv(packed, pivots, lower=True, overwrite_a=True)
    order, pairs = _decoded(pivots.tolist())
    values = packed.diagonal().copy()

    # The leading block is L D Lᵀ in that order, and the others are L `solved`.
    lower = np.triu(packed.T, 1)
    np.fill_diagonal(lower, 1)
    solved = blas.dtrsm(1.0, packed, rows[order, count:].T, side=True, lower=True, trans_a=True, diag=True).T
    squares = np.concatenate([lower.take(np.argsort(order), axis=1), solved], axis=1)

    # A rotation makes each 2 × 2 block of D diagonal.
    a, b, c = values[pairs], couplings[pairs], values[pairs + 1]
    angles = np.arctan2(2 * b, a - c) / 2
    cos, sin, first, second = np.cos(angles)[:, None], np.sin(angles)[:, None], squares[pairs], squares[pairs + 1]
    squares[pairs], squares[pairs + 1] = cos * first + sin * second, cos * second - sin * first
    middle, radius = (a + c) / 2, np.hypot((a - c) / 2, b)
    values[pairs], values[pairs + 1] = middle + radius, middle - radius

    roots = np.sqrt(np.abs(values))
    squares[:, :count] *= roots[:, None]
    squares[:, count:] /= np.copysign(roots, values)[:, None]
    return squares[values >= 0], squares[~(values >= 0)]


def _decoded(pivots: list[int]) -> tuple[Integers, Integers]:
    """Return the order of the unknowns, and where the 2 × 2 blocks begin, from LAPACK's interchanges."""
    order, pairs, row = list(range(len(pivots))), [], 0
    while row < len(pivots):
        if pivots[row] < 0:
            pairs.append(row)
            row += 1
        other = abs(pivots[row]) - 1
        order[row], order[other] = order[other], order[row]
        row += 1
    return np.array(order), np.array(pairs, dtype=int)
