"""A dense symmetric matrix as a sum of squares with signs, by LAPACK. It proves nothing, and is not collective."""

import numpy as np

from hpcocp.arrays import Floats


def signed_squares(rows: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """Return P and N such that PᵀP − NᵀN begins with about these `rows`, less the `margins` on their diagonal.

    Together they have as many rows as are given. They are not finite if the leading block is singular.
    """
    from scipy.linalg import ldl, solve_triangular  # slow to import, and only duality constants need it

    # The leading block is L D Lᵀ, and the others are L `solved`.
    count = len(rows)
    lower, blocks, order = ldl(rows[:, :count] - np.diag(margins), overwrite_a=True, check_finite=False)
    solved = solve_triangular(lower[order], rows[order, count:], lower=True, unit_diagonal=True, check_finite=False)
    squares = np.concatenate([lower.T, solved], axis=1)

    # A rotation makes each 2 × 2 block of D diagonal.
    values, couplings = blocks.diagonal().copy(), blocks.diagonal(-1)
    pairs = np.flatnonzero(couplings)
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
