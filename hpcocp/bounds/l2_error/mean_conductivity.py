"""A constant Ā on each cell that stands for a varying conductivity, and what it misses. Collective.

On the straight cell the conductivity is Â, which is A unless the cell is curved. For a linear v,

    ∫_K (Â − Ā)∇v·∇z ≤ ‖∇z‖_Â (∫_K (Â − Ā)∇v·Â⁻¹(Â − Ā)∇v)^½

That holds for any Ā, and is least for the harmonic mean.
"""

from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import symmetric_pairs
from hpcocp.discretisation.metric import Metric
from hpcocp.expressions.expression import ONE, ZERO, Vector, dot, minus, polynomial, transform
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

MEAN_RULE = 4  # the degree of the rule that gives Ā
ACCURACY, DEGREE, EFFORT = 0.02, 1, 0.1  # of the integrals of what Ā misses


class MeanConductivity(NamedTuple):
    means: Metric  # Ā
    defects: Floats  # [cell, corner, corner]: at least the matrix of the integral above, in v's values


def mean_conductivity(form: Form) -> MeanConductivity:
    """Take the harmonic mean where Â varies. Elsewhere Ā is A, and misses nothing."""
    geometry, metric, cells = form.geometry, form.metric, form.cells_with_varying_conductivity
    defects = np.zeros((len(geometry.cells), geometry.dimension + 1, geometry.dimension + 1))
    if cells is None:
        return MeanConductivity(metric, defects)
    means = _harmonic_means(form, cells)
    kinds, scales = metric.kinds.copy(), np.ones(len(metric.kinds)) * metric.scales
    kinds[cells.cells], scales[cells.cells] = len(metric.matrices) + np.arange(len(cells)), 1.0
    defects[cells.cells] = _defects(form, cells, means)
    return MeanConductivity(Metric(geometry, np.concatenate([metric.matrices, means]), kinds, scales), defects)


def _harmonic_means(form: Form, cells: Simplices) -> Floats:
    """Return about ⟨Â⁻¹⟩⁻¹, where Â⁻¹ = FᵀA⁻¹F/j. Where samples give no definite matrix, A_K stands in."""
    d, cell_map, metric = cells.dimension, form.geometry.map, form.metric
    fluxes = [cell_map.piola(tuple(ONE if axis == own else ZERO for axis in range(d))) for own in range(d)]
    pairs, (points, weights) = symmetric_pairs(d), rule(d, MEAN_RULE)
    entries = [cell_map.determinant * dot(fluxes[a], form.resisted(fluxes[b])) for a, b in pairs]
    inverses = np.zeros((len(cells), d, d))
    for (a, b), values in zip(pairs, cells.sample(entries, points), strict=True):
        inverses[:, a, b] = inverses[:, b, a] = np.nan_to_num(values @ weights, posinf=0, neginf=0)
    means = (
        metric.matrices[cells.pick(metric.kinds)]
        * cells.pick(np.ones(len(metric.kinds)) * metric.scales)[:, None, None]
    )
    is_definite = np.linalg.eigvalsh(inverses)[:, 0] > 0
    means[is_definite] = np.linalg.inv(inverses[is_definite])
    return (means + means.transpose(0, 2, 1)) / 2


def _defects(form: Form, cells: Simplices, means: Floats) -> Floats:
    geometry, mesh, d = form.geometry, form.geometry.mesh, cells.dimension
    # A power of two for each cell makes the integrals relative ones, so that a poor conductor gets its accuracy too.
    sizes = np.einsum("iac,cab,ibc->c", cells.slopes, means, cells.slopes)
    units = np.ldexp(1.0, -np.frexp(sizes)[1])
    mean = [tuple(cells.constants(means[:, a, b], mesh) for b in range(d)) for a in range(d)]

    def missed(corner: int) -> Vector:
        """Return (Â − Ā)∇λ as a flux on the true cell."""
        hat = polynomial(np.tile(np.eye(d + 1)[corner], (mesh.local_cells, 1)), 1)
        constant_flux = geometry.map.piola(transform(mean, geometry.straight_gradient(hat)))
        return minus(form.conducted(geometry.gradient(hat)), constant_flux)

    fluxes, half_unit, pairs = [missed(i + 1) for i in range(d)], cells.constants(units / 2, mesh), symmetric_pairs(d)
    resisted = list(map(form.resisted, fluxes))
    integrands = [half_unit * (dot(fluxes[i], resisted[j]) + dot(fluxes[j], resisted[i])) for i, j in pairs]
    found = integrate(cells, integrands, lambda own: [ACCURACY * own.max()] * len(pairs), DEGREE, effort=EFFORT)

    matrix, errors = np.zeros((2, len(cells), d, d))
    for (i, j), integral in zip(pairs, found, strict=True):
        matrix[:, i, j] = matrix[:, j, i] = integral.values / units
        errors[:, i, j] = errors[:, j, i] = integral.allowance / units
    # By Gershgorin's theorem, the rows' errors on the diagonal outweigh them all.
    matrix += errors.sum(axis=2, keepdims=True) * rounding.upwards(d) * np.eye(d)
    matrix *= cells.pick(np.ones(mesh.local_cells) + form.resistivity_error)[:, None, None]
    differences = np.column_stack([-np.ones(d), np.eye(d)])
    noise = (2 * d + 4) * rounding.ROUNDOFF * np.abs(matrix).sum(axis=(1, 2), keepdims=True)
    return differences.T @ matrix @ differences + (d + 1) * noise * np.eye(d + 1)
