"""The proof that no control keeps the hard limits. Collective.

Let γ_k be positive only at an upper limit L_k, and negative only at a lower one. A control that keeps those limits, and
the constraints, has 2Σ γ_k (O_k − L_k) + Σ μ_j (G_j − L_j) ≤ 0. That is a cost with prices alone. So if the lower bound
on its least value in the box is positive, there is no such control.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from hpcocp.bounds.admit import LEAST_REGULARISATION, Candidate, admit_multipliers, numbers_of_root
from hpcocp.bounds.amplitudes.directions import admit_response_to, plain_n_stars, rough_directions, sharpened
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Conflict
from hpcocp.bounds.cost.lower_bound import against_the_best, least_convexity
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed, size_of
from hpcocp.bounds.linear_output import dual_solution, output_error
from hpcocp.bounds.majorant.majorant import Majorant, representer_norm
from hpcocp.bounds.outputs.values import OutputValues, affordable_solves
from hpcocp.expressions.expression import ZERO
from hpcocp.problem.data import Piecewise
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.interval import Interval

ACCURACY = 1e-3  # of the integrals, relative to their own sizes or to the doubt


def limits_out_of_reach(
    discrete: DiscreteProblem, candidate: Candidate, values: OutputValues, conflict: Conflict
) -> tuple[str, ...]:
    """Return the keys of limits that are proved to be impossible to keep together, or none."""
    outputs, constraints = discrete.problem.outputs, discrete.problem.control.constraints
    slopes = numbers_of_root(discrete, conflict.slopes, len(outputs), "limits' multipliers")
    limits = np.array([each.upper if slope > 0 else each.lower for each, slope in zip(outputs, slopes, strict=True)])
    slopes[np.isinf(limits)] = 0
    if not (slopes.any() and candidate.auxiliary and values.errors):
        return ()

    proposed = candidate.auxiliary.dual(slopes.copy())
    dual = dual_solution(discrete, discrete.form, discrete.outputs.functional(slopes), proposed, for_l2=True)
    energy = values.errors.energy
    allowed = ACCURACY * (dual.majorant.value * energy.value).upper
    correction, doubt = output_error(discrete, dual, candidate.state_residual(discrete), energy, allowed)
    at_v = correction + correction
    for k in np.flatnonzero(slopes).tolist():
        ends = values.computed[k].lower, values.computed[k].upper
        at_v += Interval.enclosing(*(2 * Fraction(slopes[k]) * (Fraction(end) - Fraction(limits[k])) for end in ends))

    multipliers = admit_multipliers(discrete, conflict.multipliers)
    priced = replace(candidate, adjoint=dual.function, slopes=slopes, multipliers=multipliers)
    gain = (_gain_of_amplitudes if discrete.profiles else _gain_of_a_function)(discrete, priced, dual.majorant)
    if not at_v.lower > (2 * doubt.value + priced.slack(discrete) + gain).upper:
        return ()
    keys = [output.limit_key(slope) for output, slope in zip(outputs, slopes, strict=True) if slope]
    return (*keys, *(constraint.key for constraint, mu in zip(constraints, multipliers, strict=True) if mu))


def _gain_of_amplitudes(discrete: DiscreteProblem, priced: Candidate, m_p: Majorant) -> Bound:
    pressures = [priced.pressure(discrete, place) for place in discrete.places]
    directions = rough_directions(discrete, priced, plain_n_stars(discrete, m_p), pressures)
    residual = discrete.form.adjoint.residual(Functional.zero(discrete.mesh.dimension), priced.adjoint)
    gains = np.array([each.gain().value.upper for each in directions])
    for i in np.argsort(-gains)[: affordable_solves(len(priced.slopes))].tolist():
        if gains[i] and priced.response:
            _, response = admit_response_to(discrete, priced, i)
            directions[i] = sharpened(discrete, priced, residual, m_p, directions[i], response)
    return sum((each.gain().value for each in directions), NOTHING)


def _gain_of_a_function(discrete: DiscreteProblem, priced: Candidate, m_p: Majorant) -> Bound:
    """Bound what another function gains, with a ball's multiplier or a box's ε in the place of α."""
    control, simplices = discrete.controls.control, discrete.controls.simplices
    nothing = Piecewise((ZERO,) * len(control.alpha.values), control.alpha.on_facets)
    controls = replace(control, alpha=nothing, sparsity=nothing, smallest_alpha=0.0).on(discrete.geometry)
    n_star = representer_norm(discrete, m_p, m_p.value, controls.measure, simplices)
    if control.is_bounded:
        (span,) = enclosed(discrete, [controls.integrand((controls.upper - controls.lower) ** 2)], ACCURACY)
        epsilon = 2 * float(n_star.upper) / (math.sqrt(span.upper) or 1)
        controls = controls.regularised(max(epsilon, LEAST_REGULARISATION))
    if not (convexity := least_convexity(controls, priced.multipliers)) > 0:
        return Bound.exact(math.inf)
    integrands = against_the_best(
        controls, priced.control.function, priced.pressure(discrete, controls), priced.multipliers
    )
    bracket, distance = map(size_of, enclosed(discrete, integrands, ACCURACY))
    return bracket + 2 * n_star * distance.sqrt() + n_star**2 / convexity
