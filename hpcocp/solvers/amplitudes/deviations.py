"""What noise in the readings does to the best amplitudes, to first order. It is no bound. Not collective."""

from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.problem.amplitudes import Amplitudes

PRESSED = 1e-8  # a force on an amplitude at its bound, relative to that of the readings, that holds it there
SINGULAR = 1e-12  # an eigenvalue of the scaled Hessian, relative to the largest, that determines nothing
INVOLVED = 1e-4  # an entry of such an eigenvector that leaves its amplitude undetermined


class Sensitivities(NamedTuple):
    """A change of the readings by ξ standard deviations moves the minimum of δ·(hessian δ)/2 − δ·(pulls ξ)."""

    hessian: Floats
    pulls: Floats  # [amplitude, output]
    binding: Floats  # [row, amplitude]: the budgets and the limits that δ must leave as they are


def deviations(amplitudes: Amplitudes, values: Floats, forces: Floats, sizes: Floats, found: Sensitivities) -> Floats:
    """Return one standard deviation of each: zero if a bound holds it, and infinite if the readings do not fix it.

    `forces` are the gradient of the Lagrangian, whose terms have these `sizes`.
    """
    lower, upper = amplitudes.box
    held = (
        (lower == upper)
        | ((values == lower) & (forces > PRESSED * sizes))
        | ((values == upper) & (-forces > PRESSED * sizes))
    )
    result, free = np.zeros(len(values)), np.flatnonzero(~held)
    diagonal = np.diag(found.hessian)[free]
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    basis = _null_space(found.binding[:, free] * scales)
    hessian = basis.T @ (found.hessian[np.ix_(free, free)] * scales * scales[:, None]) @ basis
    curvatures, axes = np.linalg.eigh(hessian)
    is_flat, axes = curvatures <= SINGULAR * curvatures.max(initial=1), basis @ axes
    firm = axes[:, ~is_flat]
    moves = firm / curvatures[~is_flat] @ (firm.T @ (scales[:, None] * found.pulls[free]))
    is_loose = np.linalg.norm(axes[:, is_flat], axis=1) > INVOLVED
    result[free] = np.where(is_loose, np.inf, scales * np.linalg.norm(moves, axis=1))
    return result


def _null_space(rows: Floats) -> Floats:
    from scipy.linalg import null_space  # slow to import

    rows = rows[rows.any(axis=1)]
    return null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True)) if len(rows) else np.eye(rows.shape[1])
