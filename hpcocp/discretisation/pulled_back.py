"""Constant matrices below the conductivity that a curved cell has on its straight one. Nothing here communicates.

There the energy is that of Â = jF⁻¹AF⁻ᵀ. Let A ≥ LLᵀ. For any regular W, and with M = L⁻¹FW,

    Â ≥ jWM⁻¹M⁻ᵀWᵀ ≥ (j/‖M‖²) WWᵀ

W is chosen to make M the identity at the cell's centre.
"""

import math

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.metric import Metric
from hpcocp.expressions import bernstein
from hpcocp.mesh.curved import CurvedCells


def pulled_back(least: Metric) -> Metric:
    """Turn matrices below A into matrices below Â. Those of straight cells stay as they are."""
    curved = least.geometry.mesh.curved
    if curved is None or not len(curved.straight):
        return least
    cells = np.flatnonzero(curved.rows >= 0)
    shapes, factors = _shapes(curved, least.matrices[least.kinds[cells]])
    kinds, scales = least.kinds.copy(), np.ones(len(least.kinds)) * least.scales
    kinds[cells] = len(least.matrices) + np.arange(len(cells))
    scales[cells] *= factors / rounding.upwards()
    return Metric(least.geometry, np.concatenate([least.matrices, shapes]), kinds, scales)


def _shapes(curved: CurvedCells, conductivities: Floats) -> tuple[Floats, Floats]:
    """Return WWᵀ on each curved cell, and a number below j/‖M‖² all over it."""
    d, degree = curved.straight.dimension, curved.degree - 1
    entries = [entry for row in curved.deformation for entry in row]
    deformation = np.stack([entry.coefficients for entry in entries], axis=2)  # [cell, function, entry]
    at_centre = (bernstein.tabulate(degree, bernstein.nodes(d, 0)) @ deformation).reshape(-1, d, d)
    root = np.linalg.cholesky(conductivities)
    inverse, shape_root = np.linalg.inv(root), np.linalg.solve(at_centre, root)
    shapes = np.einsum("cak,cbk->cab", shape_root, shape_root)

    whitened = inverse[:, None] @ deformation.reshape(len(root), -1, d, d) @ shape_root[:, None]
    doubt = np.linalg.norm([entry.uncertainty for entry in entries], axis=0)[:, None]
    doubt = doubt + rounding.whitened_deformation(d) * np.linalg.norm(deformation, axis=2)
    norms = _norms(whitened) + doubt * (_frobenius(inverse) * _frobenius(shape_root))[:, None]

    # ‖M‖ is convex in F, and a square over a positive number is convex in both. So coefficients give its largest value.
    j = curved.determinant
    assert j.uncertainty is not None
    raised = norms @ bernstein.elevation(d, degree, j.degree)
    by_coefficients = np.min((j.coefficients - j.uncertainty[:, None]) / raised**2, axis=1)
    factors = np.maximum(by_coefficients, curved.determinant_bounds[0] / norms.max(axis=1) ** 2)
    # The computed L⁻¹ and WWᵀ err as a whitening does.
    anisotropy = (_frobenius(root) * _frobenius(inverse)) ** 2
    anisotropy += (_frobenius(shape_root) * _frobenius(np.linalg.inv(shape_root))) ** 2
    summing = rounding.upwards(2 * (norms.shape[1] + (d + 2) * j.degree) + 8)
    return shapes, np.maximum(factors, 0) * np.maximum(1 - rounding.least_eigenvalue(anisotropy), 0) / summing


def _frobenius(matrices: Floats) -> Floats:
    return np.sqrt(np.einsum("...ab,...ab->...", matrices, matrices))


def _norms(matrices: Floats) -> Floats:
    """Bound the spectral norms. An eigenvalue exceeds the mean by at most √(d − 1) standard deviations."""
    d = matrices.shape[-1]
    squares = matrices.swapaxes(-1, -2) @ matrices
    mean = np.einsum("...aa->...", squares) / d
    return np.sqrt(mean + math.sqrt((d - 1) / d) * _frobenius(squares - mean[..., None, None] * np.eye(d)))
