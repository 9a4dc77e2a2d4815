"""A bound on the state's error in L² that has one power of h more than c_Ω M_y. All collective.

It is Aubin and Nitsche's argument with explicit constants, which needs the dual solution in H².
"""

import math

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sum_of_norms
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import magnitude
from hpcocp.bounds.majorant.majorant import majorant_terms
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import ZERO, Expr, Vector, plus, polynomial
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.quadrature.integrator import Integral, integrate, relative
from hpcocp.quadrature.simplices import Simplices

ACCURACY = 0.02  # of the integrals, relative to the bound


def is_regular(discrete: DiscreteProblem) -> bool:
    """Tell whether ‖D²φ‖ ≤ ‖div A∇φ‖, in the metric A⁻¹, is known for the solutions φ with data in L².

    It is on a box of straight cells where a(y, z) = (A∇y, ∇z) with one A, if Γ_D is all of the boundary, or if
    Γ_D is whole sides and A is diagonal.
    """
    comm, geometry = discrete.comm, discrete.geometry
    conductivity = discrete.problem.state.operator.uniform_conductivity
    if conductivity is None or discrete.mesh.curved is not None:
        return False
    if geometry.neumann.global_count and np.any(conductivity != np.diag(np.diag(conductivity))):
        return False
    corners = np.concatenate([geometry.dirichlet.vertices, geometry.neumann.vertices])
    is_dirichlet = np.arange(len(corners)) < len(geometry.dirichlet)
    on_a_side = np.zeros_like(is_dirichlet)
    for axis in range(geometry.dimension):
        for heights in (corners[..., axis], -corners[..., axis]):
            side = np.all(heights == largest(comm, heights), axis=1)
            if anywhere(comm, side & is_dirichlet) and anywhere(comm, side & ~is_dirichlet):
                return False
            on_a_side |= side
    return not anywhere(comm, ~on_a_side)


def error_by_regularity(
    discrete: DiscreteProblem, residual: Functional, flux: Flux, error_means: Floats | None
) -> Estimate:
    """Bound ‖e‖ ≤ ‖b‖ + (Σ (C_K η_K)²)^½ + c_Ω(‖m‖ + c_Ω‖r̄‖ + c_Γ‖s̄‖), where a(e, z) = ρ(z), if `is_regular`.

    This holds for any b in V₀, with η_K and m those of the residual of e − b. Bubbles with the flux solver's means
    make m vanish.
    """
    form, cells, c_omega = discrete.form, discrete.geometry.cells, discrete.friedrichs
    bubbles = ZERO if error_means is None else discrete.fluxes.traces.bubbles(error_means)
    corrected = form.residual(residual, bubbles)
    eta_squared, r_means, s_means = majorant_terms(discrete, corrected, flux, split=True).by_means
    local = form.oscillation_constants(cells) * eta_squared
    m_squared = _m_squared(discrete, *form.by_parts(corrected, flux), beside=local)
    means = [c_omega**2 * square for square in (m_squared, r_means, s_means)]
    return sum_of_norms(discrete.comm, [_squared_norms(cells, bubbles), local, *means])


def _squared_norms(cells: Simplices, function: Expr) -> Bound:
    return magnitude(integrate(cells, [function**2], relative(ACCURACY), cells.dimension)[0])


def _m_squared(discrete: DiscreteProblem, misfit: Vector, balance: Integrand, beside: Bound) -> Bound:
    """Bound ‖m‖²_{A⁻¹,K}, where |K| m = ∫_K (τ − F) + ∫_K r (x − x_K) + Σ_E ∫_E s (x − x_E).

    It need only be accurate `beside` the squares of the bound's main term.
    """
    cells, facets = discrete.geometry.cells, discrete.geometry.neumann
    allowed = ACCURACY * beside.total(discrete.comm).sqrt().upper / discrete.friedrichs
    weights = discrete.form.metric.largest_resistivity / cells.measures

    def integrals(simplices: Simplices, field: Vector) -> list[Integral]:
        largest_mass = largest(discrete.comm, simplices.measures * simplices.pick(weights), np.finfo(float).tiny)
        limits = [allowed / math.sqrt(largest_mass)] * len(field)
        return integrate(simplices, field, lambda _: limits, discrete.highest_degree, as_density=True)

    in_cells = integrals(cells, plus(misfit, _moments(discrete, cells, balance[Measure.CELLS])))
    on_facets = integrals(facets, _moments(discrete, facets, balance[Measure.NEUMANN]))
    components = (a + b.per_cell(facets, len(cells)) for a, b in zip(in_cells, on_facets, strict=True))
    square = weights * sum((magnitude(component) ** 2 for component in components), NOTHING)
    return square.widened(discrete.form.resistivity_error + rounding.measure(cells.conditioning))


def _moments(discrete: DiscreteProblem, simplices: Simplices, residual: Expr) -> Vector:
    """Return the residual times x − x_K, or x − x_E. The uncertainty is the error in those points."""
    corners, centres = discrete.mesh.vertices.transpose(2, 0, 1), simplices.vertices.mean(axis=1).T
    errors = rounding.CENTRE * np.abs(corners).max(axis=2) + discrete.geometry.cells.edge_drifts.T
    axes = [polynomial(np.ascontiguousarray(x), 1, np.array(error)) for x, error in zip(corners, errors, strict=True)]
    return tuple(residual * (x - simplices.constants(at, discrete.mesh)) for x, at in zip(axes, centres, strict=True))
