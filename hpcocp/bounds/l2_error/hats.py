"""A residual ρ on the hat functions φ_i in V₀, which shows how far an error is from Galerkin's. All collective.

The term (F, ∇φ_i) needs only the mean of F on each cell. Let ρ̃ be ρ with the computed means in place of the true ones.
Then |ρ(z) − ρ̃(z)| ≤ Δ|||z|||. Counted in that norm, the errors of quadrature need far fewer digits than in R.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.discretisation.geometry import LOADED, Measure
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import Expr, Vector, cellwise
from hpcocp.parallel.collective import smallest
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.integrator import integrate

SUMMED_TERMS = 8  # for one cell's corner: of the load in the cell and on 3 facets, and along 3 axes


@dataclass(frozen=True, eq=False)
class Hats:
    """The values ρ̃(φ_i), with bounds on their errors from rounding and from quadrature."""

    values: Floats
    rounding: Floats
    error: Floats
    distance: Bound  # Δ

    def __add__(self, other: "Hats") -> "Hats":
        values = self.values + other.values
        noise = (self.rounding + other.rounding + rounding.ROUNDOFF * np.abs(values)) * rounding.upwards(2)
        return Hats(values, noise, (self.error + other.error) * rounding.upwards(), self.distance + other.distance)

    def square(self, discrete: DiscreteProblem) -> Bound:
        """Bound R² = Σ ρ̃(φ_i)²/m_i. On a coarser mesh that sum is no larger."""
        size = np.abs(self.values)
        bound = Bound(size, size + self.rounding, size + self.rounding + self.error).widened(2 * rounding.ROUNDOFF)
        return (bound**2 / hat_integrals(discrete)[0]).total(discrete.comm)


def on_hats(discrete: DiscreteProblem, residual: Functional, allowed: float, allowed_distance: float) -> Hats:
    """Test the residual with the hat functions. The integrator aims at the error `allowed` in R, and at such a Δ."""
    of_flux, distance = _of_flux(discrete, residual.gradient, allowed_distance)
    parts = [of_flux, *(_of_load(discrete, measure, residual.load[measure], allowed) for measure in LOADED)]
    values, sizes, noise, error = np.sum(parts, axis=0)
    assemble = discrete.linear.assemble
    summing = rounding.ROUNDOFF * (assemble(np.ones_like(values)) + SUMMED_TERMS)
    noise = assemble(noise) + summing * assemble(sizes + noise + error)
    return Hats(assemble(values), noise, assemble(error), distance)


def _of_load(discrete: DiscreteProblem, measure: Measure, load: Expr, allowed: float) -> Floats:
    """Return [cell, corner] the values of a load, the sizes of their terms, and their two errors."""
    cells, simplices = discrete.geometry.cells, discrete.geometry.simplices[measure]
    corners = cells.dimension + 1
    # An error on a facet is spread over its cell.
    thinnest = smallest(discrete.comm, simplices.pick(cells.measures) / simplices.measures)
    tolerances = [math.sqrt(thinnest) * allowed / corners]
    (integral,) = integrate(
        simplices, [load], lambda _: tolerances, discrete.degree, moments=1, as_density=True, effort=discrete.effort
    )
    found = np.zeros((4, len(cells), corners))
    parts = integral.moments, np.abs(integral.moments), integral.rounding[:, None], integral.error[:, None]
    for sums, part in zip(found, parts, strict=True):
        np.add.at(sums, simplices.functions(1), part)
    return found


def _of_flux(discrete: DiscreteProblem, gradient: Vector, allowed: float) -> tuple[Floats, Bound]:
    """Return the same for −(F̃, ∇φ_i), where F̃ has the computed means of F = A × gradient; and Δ."""
    form, cells = discrete.form, discrete.geometry.cells
    corners = cells.dimension + 1
    # These powers of two are at least ‖A_K⁻¹‖^½.
    resistivities = form.metric.largest_resistivity * (1 + rounding.least_eigenvalue(form.metric.anisotropy))
    scales = np.ldexp(1.0, np.frexp(np.sqrt(resistivities) * rounding.upwards(2))[1])
    flux = [cellwise(scales) * each for each in discrete.geometry.map.pulled_back(form.conducted(gradient))]
    tolerances = [allowed / math.sqrt(len(flux))] * len(flux)
    integrals = integrate(cells, flux, lambda _: tolerances, discrete.degree, as_density=True, effort=discrete.effort)

    squares = sum((Bound(0 * each.error, each.rounding, each.allowance) ** 2 for each in integrals), NOTHING)
    distance = (squares / cells.measures).widened(rounding.measure(cells.conditioning)).total(discrete.comm).sqrt()
    found = np.zeros((4, len(cells), corners))
    for corner, hat in enumerate(np.eye(corners)):
        slopes = cells.gradient(Polynomial(np.tile(hat, (len(cells), 1)), 1))
        for integral, slope in zip(integrals, slopes, strict=True):
            flow, noise = integral.values / scales, slope.uncertainty
            assert noise is not None
            term = -flow * slope.coefficients[:, 0]
            found[:3, :, corner] += term, np.abs(term), np.abs(flow) * noise
    return found, distance


def hat_integrals(discrete: DiscreteProblem) -> tuple[Floats, Floats]:
    """Enclose the integrals m_i of the hat functions."""
    cells, assemble, corners = discrete.geometry.cells, discrete.linear.assemble, discrete.mesh.dimension + 1
    shares = np.repeat(cells.measures[:, None] / corners, corners, axis=1)
    computed, valence = assemble(shares), assemble(np.ones_like(shares))
    error = (
        assemble(shares * rounding.measure(cells.conditioning[:, None])) + (valence + 2) * rounding.ROUNDOFF * computed
    )
    return computed - error, computed + error
