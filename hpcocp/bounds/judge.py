"""The intervals for J(v) and J*. All collective."""

import numpy as np

from hpcocp.bounds.admit import Admissible, Candidate, admit
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.cost.amplitudes import gain_by_amplitudes
from hpcocp.bounds.cost.conclusions import Verdict, cost_between
from hpcocp.bounds.cost.misfits import Reported
from hpcocp.bounds.cost.remainder import Remainder, remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import account_for
from hpcocp.bounds.majorant.integrals import cost_integrals, size_of
from hpcocp.bounds.majorant.majorant import Estimate
from hpcocp.problem.functional import Integrand
from hpcocp.quadrature.interval import Interval

FINEST_SHARE = 1e-6  # of M², below which Λ needs no accuracy for the paper's bound


def judge(
    discrete: DiscreteProblem,
    certificate: Certificate,
    control: Admissible | None = None,
    *,
    optimum: bool = True,
    split: bool = True,
) -> Verdict:
    """Enclose J(v) and J*, whatever the certificate holds, or refuse it with an error.

    v is the certificate's control, or else `control`. Without `optimum` the lower bound on J* is just 0, and the
    gap is that of J(v). Without `split` the state's majorant is the paper's.
    """
    with discrete.watch.phase("bounds"), np.errstate(over="ignore", invalid="ignore"):  # `cost_between` finds overflow
        candidate = admit(discrete, certificate, control)
        rest = remainder(discrete, candidate, split, optimum)
        slack = candidate.slack(discrete) if optimum else NOTHING
        known_gap, gain = _known_gap(rest, slack, split), Estimate(NOTHING, rest.shares)
        if optimum and rest.adjoint:
            gain = gain_by_amplitudes(discrete, candidate, certificate.response, rest, known_gap)
        reported = Reported(candidate.control, rest.terms)
        bracket = _bracket_density(discrete, candidate) if optimum and not discrete.profiles else Integrand()
        distance = [_distance_density(discrete, candidate)] if optimum and rest.for_optimum else []
        value = _value_density(discrete, candidate, reported)
        integrals = cost_integrals(discrete, value, bracket, known_gap, reported.densities + distance)
        if optimum and rest.for_optimum:
            gain = rest.for_optimum(integrals.bracket, size_of(integrals.tallies[distance[0]].interval).sqrt())
        # B is the bracket's integral plus the slack.
        below_optimum = rest.below + gain.value + integrals.bracket + slack

        control_cost = _around(integrals.value, rest.below, rest.above)
        optimal_cost = _around(integrals.value, below_optimum, rest.above)
        majorants = (rest.below + rest.above, rest.shares), (gain.value, gain.shares)
        parts = {**rest.parts, "other_controls": gain.value, "control": integrals.bracket + slack}
        gap = account_for(integrals, below_optimum, rest.above, majorants, parts)
        readings = reported.readings(discrete.problem.cost, integrals.tallies, rest.errors, control_cost)
    if not optimum:
        optimal_cost = Interval(0.0, optimal_cost.upper)
    return Verdict(candidate, control_cost, optimal_cost, gap, rest.state, readings)


def _around(value: Interval, below: Bound, above: Bound) -> Interval:
    widened = value + Interval(-below.upper, above.upper)
    return cost_between(widened.lower, widened.upper)


def _value_density(discrete: DiscreteProblem, candidate: Candidate, parts: Reported) -> Integrand:
    """Λ(v) = Σ T_j(q) + 2ρ_v(p) + ∫ α(v − u^d)² + ∫ β|v|"""
    work = discrete.form.value(candidate.state_residual(discrete), candidate.adjoint)
    return sum(parts.terms, Integrand()) + 2 * work + parts.quadratic_cost + parts.sparsity_cost


def _bracket_density(discrete: DiscreteProblem, candidate: Candidate) -> Integrand:
    """Λ_μ(v) − Λ_μ(v̂), where Λ_μ(v) = Λ(v) + Σ μ_j G_j(v). At each point it is at least (α + μ)(v − v̂)²."""
    controls, v, p = discrete.controls, candidate.control.function, candidate.adjoint
    mu, w = controls.curvature(candidate.multipliers), controls.pull(candidate.multipliers)
    best = controls.minimiser(p, candidate.multipliers)
    smooth = (v - best) * ((controls.alpha + mu) * (v + best) + 2 * (p + w - controls.alpha * controls.target))
    return controls.integrand(smooth) + (controls.sparsity_cost(v) - controls.sparsity_cost(best))


def _distance_density(discrete: DiscreteProblem, candidate: Candidate) -> Integrand:
    """‖v − v̂‖²"""
    best = discrete.controls.minimiser(candidate.adjoint, candidate.multipliers)
    return discrete.controls.integrand((candidate.control.function - best) ** 2)


def _known_gap(rest: Remainder, slack: Bound, split: bool) -> float:
    """The part of the gap that is known before Λ is integrated. It only sets that integral's accuracy."""
    known = float((rest.below + rest.above + slack).computed)
    if split:
        return known
    # In the paper's bound, the flux term is a part of the cost and not of the gap.
    return min(known, 2 * rest.state.value.upper * rest.state.parts[1:].sum() + FINEST_SHARE * known)
