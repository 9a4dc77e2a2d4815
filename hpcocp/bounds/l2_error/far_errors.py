"""How much of an error's energy the duality constants can see. All collective.

Away from S they see only the mean of ∇e on each cell. Let P project ∇e, in energy, onto the gradients whose fluxes are
constant on the straight cells; it keeps those means. Let x² be the energy of (1 − P)∇e in the far cells, and y² the
rest of |||e|||². If ρ(e) ≤ Xx + Yy, then x² + y² ≤ Xx + Yy, and so

    y ≤ (Y + (X² + Y²)^½)/2

A high degree leaves a τ − F of small means. Then Y is small, and the far cells count with half their majorant.
"""

import math

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.duality_constant import DualityConstants
from hpcocp.bounds.majorant.majorant import Majorant
from hpcocp.discretisation.geometry import symmetric_pairs
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import ONE, ZERO, Vector, cellwise, dot
from hpcocp.parallel.collective import total
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.integrator import integrate

ACCURACY = 0.03  # of the means, relative to M
EFFORT = 0.1
WORTH_IT = 0.5  # the least share of M² in the far cells


def seen_share(
    discrete: DiscreteProblem, constants: DualityConstants, residual: Functional, flux: Flux, m: Majorant
) -> float:
    """Return a share of M² that may stand for |||e|||² beside C_H², where `m` comes from this residual and flux."""
    far, comm = _far_cells(discrete, constants), discrete.comm
    if not total(comm, m.shares * far) > WORTH_IT:
        return 1.0
    misfit, _ = discrete.form.by_parts(residual, flux)
    cells = m.by_cell
    means = _projected(discrete, misfit, far, ACCURACY * m.value.upper) + discrete.form.resistivity_error * cells.misfit
    on_means = (means.or_smaller(cells.misfit) + cells.oscillation) ** 2 + cells.absorbed
    on_x = (far * (cells.misfit + cells.oscillation) ** 2).total(comm).sqrt() + cells.means_left
    on_y = (far * on_means + ~far * cells.eta_squared).total(comm).sqrt() + cells.means_left
    y = (on_y + (on_x**2 + on_y**2).sqrt()) / 2
    share = ((y / m.value.upper) ** 2 + constants.theta) / (1 + constants.theta)
    return min(float(share.upper), 1.0)


def _far_cells(discrete: DiscreteProblem, constants: DualityConstants) -> Mask:
    """Mark cells that lie in no cell at S of the constants' own mesh, and whose (1 − P)∇e no reaction uses."""
    mesh, operator = discrete.mesh, discrete.form.operator
    if constants.box is None or operator.conductivity.constants is None:
        return np.zeros(mesh.local_cells, dtype=bool)
    low, high = np.array(constants.box)
    centres = mesh.vertices.mean(axis=1)
    doubt = 2 * rounding.CENTRE * np.abs(mesh.vertices) + (0 if mesh.drifts is None else 2 * mesh.drifts)
    outside = np.any(np.maximum(low - centres, centres - high) > doubt.max(axis=1), axis=1)
    return outside & ~operator.reaction.support.mask(mesh)


def _projected(discrete: DiscreteProblem, misfit: Vector, far: Mask, allowed: float) -> Bound:
    """Bound the norm of P(τ − F) on each far cell, to about an error that is `allowed` in all.

    Let w be its products with the constant unit fluxes, and Â the conductivity of the straight cell. The square of that
    norm is wᵀ(∫Â⁻¹)⁻¹w, which is at most wᵀ(∫Â)w/|K|².
    """
    form, cells, cell_map = discrete.form, discrete.geometry.cells, discrete.geometry.map
    units = [tuple(ONE if axis == own else ZERO for axis in range(cells.dimension)) for own in range(cells.dimension)]
    # Powers of two scale exactly. These make the integrals of all materials alike.
    scales = np.ldexp(1.0, -np.frexp(np.sqrt(form.metric.largest_resistivity))[1])
    scale, unscale = cellwise(scales * far), cellwise(far / scales**2)
    products = [scale * dot(cell_map.piola(unit), form.resisted(misfit)) for unit in units]
    tolerances = [allowed / math.sqrt(len(units))] * len(units)
    w = integrate(cells, products, lambda _: tolerances, discrete.degree, as_density=True, effort=EFFORT)

    pairs, gradients = symmetric_pairs(cells.dimension), list(map(cell_map.gradient, units))
    entries = [unscale * dot(gradients[a], form.conducted(gradients[b])) for a, b in pairs]
    found = integrate(cells, entries, lambda sizes: [ACCURACY * sizes.max()] * len(pairs), 1, effort=EFFORT)

    computed: Floats = np.zeros(len(cells))
    doubt, errors = NOTHING, NOTHING
    for (a, b), entry in zip(pairs, found, strict=True):
        factor = w[a].values * w[b].values * (1 if a == b else 2)
        computed += factor * entry.values
        noise = (len(pairs) + 3) * rounding.ROUNDOFF * np.abs(entry.values)
        doubt += Bound.exact(entry.allowance + noise) * np.abs(factor)
        if a == b:
            errors += Bound.exact(np.abs(entry.values) + entry.allowance).sqrt() * w[a].allowance
    size = (Bound.exact(np.maximum(computed, 0)) + doubt).sqrt() + errors
    return (size / cells.measures).widened(rounding.measure(cells.conditioning))
