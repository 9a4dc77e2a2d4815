"""A bound on the state's error in L² that has one power of h more than c_Ω M_y. All collective.

It is Aubin and Nitsche's argument with explicit constants, which needs the dual solution in H².
"""

import math
from dataclasses import replace

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.bounds.majorant import SAFE, NormSum, Residual, allowances, squared_terms, sum_of_norms
from hpcocp.discretisation.level import Level
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import ZERO, Expr, Vector, plus, polynomial
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.quadrature.simplices import Simplices

ACCURACY = 0.02  # of the integrals, relative to the bound


def is_regular(level: Level) -> bool:
    """Whether ‖D²φ‖ ≤ ‖div A∇φ‖, in the metric A⁻¹, is known for the solutions φ with data in L².

    It is on a box with one A, if Γ_D is all of the boundary, or if Γ_D is whole sides and A is diagonal.
    """
    comm, geometry, conductivity = level.comm, level.geometry, level.problem.state.conductivity
    if np.any(conductivity != conductivity[0]):
        return False
    if geometry.neumann.global_count and np.any(conductivity != conductivity * np.eye(level.dimension)):
        return False
    corners = np.concatenate([geometry.dirichlet.vertices, geometry.neumann.vertices])
    held = np.arange(len(corners)) < len(geometry.dirichlet)
    on_a_side = np.zeros_like(held)
    for axis in range(level.dimension):
        for heights in (corners[..., axis], -corners[..., axis]):
            side = np.all(heights == largest(comm, heights), axis=1)
            if anywhere(comm, side & held) and anywhere(comm, side & ~held):
                return False
            on_a_side |= side
    return not anywhere(comm, ~on_a_side)


def error_by_duality(level: Level, residual: Residual, flux: Flux) -> NormSum:
    """‖e‖ ≤ ‖w‖ + (Σ (h_K η_K/π)²)^½ + c_Ω(‖m‖ + c_Ω‖r̄‖ + c_Γ‖s̄‖), where a(e, z) = ρ(z), if `is_regular`.

    This holds for any w in V₀, with η_K and m those of the residual of e − w. The flux solver's w makes m vanish.
    """
    geometry, c = level.geometry, level.friedrichs
    w = ZERO if flux.error_means is None else level.fluxes.traces.bubbles(flux.error_means)
    corrected = replace(residual, gradient=plus(residual.gradient, geometry.gradient(w)))
    _, (local, r_means, s_means) = squared_terms(level, corrected, flux, split=True)
    weighted = geometry.diameters_squared / math.pi**2 * local
    (square,) = integrate(geometry.cells, [w**2], relative(ACCURACY), level.dimension)
    allowed = ACCURACY * math.sqrt(total(level.comm, weighted[SAFE])) / c
    m = _squared_means(level, *corrected.by_parts(level, flux), allowed)
    terms = [np.abs(square.values) + allowances(square), weighted, c**2 * m, c**2 * r_means, c**2 * s_means]
    return sum_of_norms(level, terms)


def _squared_means(level: Level, difference: Vector, r: Expr, s: Expr, allowed: float) -> Floats:
    """‖m‖²_{A⁻¹,K} [stage, cell], where |K| m = ∫_K (τ − F) + ∫_K r (x − x_K) + Σ_E ∫_E s (x − x_E)."""
    geometry = level.geometry
    cells, facets = geometry.cells, geometry.neumann
    weights = geometry.largest_resistivity / cells.measures
    found = _integrals(level, cells, plus(difference, _moments(level, cells, r)), weights, allowed)
    found += _integrals(level, facets, _moments(level, facets, s), weights, allowed)
    return weights * np.sum((np.abs(found[0]) + found[1:]) ** 2, axis=1)


def _moments(level: Level, simplices: Simplices, density: Expr) -> Vector:
    """The density times x − x_K, or x − x_E. The uncertainty is the rounding in those centres."""
    corners, centres = level.mesh.vertices.transpose(2, 0, 1), simplices.vertices.mean(axis=1).T
    axes = [polynomial(np.ascontiguousarray(x), 1, 4 * ROUNDOFF * np.abs(x).max(axis=1)) for x in corners]
    return tuple(density * (x - simplices.constants(at, level.mesh)) for x, at in zip(axes, centres, strict=True))


def _integrals(level: Level, simplices: Simplices, field: Vector, weights: Floats, allowed: float) -> Floats:
    """[the value and then its allowance by stage, axis, cell]. `allowed` is the error in ‖m‖."""
    limit = allowed / math.sqrt(largest(level.comm, simplices.measures * simplices.pick(weights), 1e-300))
    found = integrate(simplices, field, lambda _: [limit] * len(field), level.moment_degree, as_density=True)
    rows = [[simplices.per_cell(row, len(weights)) for row in (part.values, *allowances(part))] for part in found]
    return np.swapaxes(rows, 0, 1)
