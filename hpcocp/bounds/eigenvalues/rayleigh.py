"""A piecewise linear z near the lowest mode. Its Rayleigh quotient lies below the constant. All collective."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.metric import Metric
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.linalg.ritz import lowest_ritz_pair
from hpcocp.parallel.collective import anywhere, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import enclose_integral, integrate, relative
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

ACCURACY = 1e-3  # of the integrals


class Mode(NamedTuple):
    values: Floats  # [cell, corner]
    lower: float  # at most ‖z‖/|||z|||, and so at most c
    aim: float  # the same, were A lowered as the metric is
    losses: Callable[[], Floats]  # [cell]: the share of z's energy that is lost by taking A_K, c_K and h_E


def lowest_mode(form: Form, metric: Metric, linear: Lagrange, simplices: Simplices, factorise: bool) -> Mode | None:
    """Look for the mode in the norm of some cells or facets. `metric` is the form's, or a lower one."""
    geometry, comm = form.geometry, simplices.comm
    cells, facets = geometry.cells, geometry.neumann
    if not anywhere(comm, linear.numbers[simplices.functions(1)] >= 0):  # every corner lies on Γ_D
        return Mode(np.zeros(linear.dofs.shape), 0.0, 0.0, lambda: np.zeros(len(cells)))
    terms = form.least_terms(linear, metric)
    vector = _ritz_vector(linear, terms, linear.mass(simplices, simplices.most_measures), factorise)
    if vector is None:
        return None
    values = linear.gather(vector)
    z = linear.function(values)

    absorbed = form.absorbed(z**2)
    in_cells = [form.gradient_energy(geometry.gradient(z)), absorbed[Measure.CELLS]]
    conducted, reacting = integrate(cells, in_cells, lambda sizes: [ACCURACY * sizes.sum()] * 2, 1)
    (on_walls,) = integrate(facets, [absorbed[Measure.NEUMANN]], relative(ACCURACY), 1)
    energy = conducted + reacting + on_walls.per_cell(facets, len(cells))
    most_energy = Interval.of_sum(comm, energy.values, energy.allowance).upper
    least_square = max(enclose_integral(simplices, z**2, ACCURACY, 1).lower, 0.0)
    if not most_energy > 0:
        return None
    lower = math.sqrt(least_square / most_energy) / rounding.upwards(2)

    lowered = conducted.values * metric.scales / form.metric.scales
    lowered += reacting.values + facets.per_cell(on_walls.values, len(cells))
    whole = total(comm, lowered) or most_energy

    def losses() -> Floats:
        # A constant part has no gradient, but the matrix would leave its rounding errors.
        varying = values - values[:, :1]
        kept = np.sum(varying * linear.act(terms[:1], varying) + values * linear.act(terms[1:], values), axis=1)
        return (lowered - kept) / whole

    return Mode(values, lower, math.sqrt(least_square / whole), losses)


def _ritz_vector(linear: Lagrange, terms: list[MatrixTerm], masses: list[MatrixTerm], factorise: bool) -> Floats | None:
    assembler, watch, dimension = linear.assembler, linear.geometry.watch, linear.geometry.dimension
    with ExitStack() as cleanup:
        stiffness, mass = (assembler.matrix(assembler.entries(each)) for each in (terms, masses))
        cleanup.callback(stiffness.destroy)
        cleanup.callback(mass.destroy)
        solver = None
        if not factorise:
            solver = cleanup.enter_context(
                closing(Multigrid(Watch(watch.comm), "mode", dimension, stiffness, light=True))
            )
        pair = lowest_ritz_pair(watch, dimension, stiffness, mass, solver)
    return None if pair is None else pair.vector
