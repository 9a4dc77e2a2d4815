"""The intervals for J(v) and J*. All collective."""

import numpy as np

from hpcocp.bounds.admit import Admissible, Candidate, admit
from hpcocp.bounds.amplitudes import gain_by_amplitudes
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.conclusions import Verdict, cost_between
from hpcocp.bounds.gap import account_for
from hpcocp.bounds.integrals import cost_integrals, size_of
from hpcocp.bounds.majorant import Estimate
from hpcocp.bounds.readings import Reported
from hpcocp.bounds.remainder import Remainder, remainder
from hpcocp.bounds.spaces import Spaces
from hpcocp.problem.functional import Density
from hpcocp.quadrature.interval import Interval

FINEST_SHARE = 1e-6  # of M², below which Λ needs no accuracy for the paper's bound


def judge(
    spaces: Spaces,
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
    with spaces.watch.phase("bounds"), np.errstate(over="ignore", invalid="ignore"):  # `cost_between` finds overflow
        candidate = admit(spaces, certificate, control)
        rest = remainder(spaces, candidate, split, optimum)
        slack = candidate.slack(spaces) if optimum else NOTHING
        known_gap, gain = _known_gap(rest, slack, split), Estimate(NOTHING, rest.shares)
        if optimum and rest.adjoint:
            gain = gain_by_amplitudes(spaces, candidate, certificate.response, rest, known_gap)
        reported = Reported(candidate.control, rest.terms)
        bracket = _bracket_density(spaces, candidate) if optimum and not spaces.profiles else Density()
        distance = [_distance_density(spaces, candidate)] if optimum and rest.for_optimum else []
        value = _value_density(spaces, candidate, reported)
        integrals = cost_integrals(spaces, value, bracket, known_gap, reported.densities + distance)
        if optimum and rest.for_optimum:
            gain = rest.for_optimum(integrals.bracket, size_of(integrals.tallies[distance[0]].interval).sqrt())
        # B is the bracket's integral plus the slack.
        below_optimum = rest.below + gain.value + integrals.bracket + slack

        control_cost = _around(integrals.value, rest.below, rest.above)
        optimal_cost = _around(integrals.value, below_optimum, rest.above)
        majorants = (rest.below + rest.above, rest.shares), (gain.value, gain.shares)
        parts = {**rest.parts, "other_controls": gain.value, "control": integrals.bracket + slack}
        gap = account_for(integrals, below_optimum, rest.above, majorants, parts)
        readings = reported.readings(spaces.problem.cost, integrals.tallies, rest.errors, control_cost)
    if not optimum:
        optimal_cost = Interval(0.0, optimal_cost.upper)
    return Verdict(candidate, control_cost, optimal_cost, gap, rest.state, readings)


def _around(value: Interval, below: Bound, above: Bound) -> Interval:
    widened = value + Interval(-below.upper, above.upper)
    return cost_between(widened.lower, widened.upper)


def _value_density(spaces: Spaces, candidate: Candidate, parts: Reported) -> Density:
    """Λ(v) = Σ T_j(q) + 2ρ_v(p) + ∫ α(v − u^d)² + ∫ β|v|"""
    work = spaces.form.value(candidate.state_residual(spaces), candidate.adjoint)
    return sum(parts.terms, Density()) + 2 * work + parts.quadratic_cost + parts.sparsity_cost


def _bracket_density(spaces: Spaces, candidate: Candidate) -> Density:
    """Λ_μ(v) − Λ_μ(v̂), where Λ_μ(v) = Λ(v) + Σ μ_j G_j(v). At each point it is at least (α + μ)(v − v̂)²."""
    controls, v, p = spaces.controls, candidate.control.function, candidate.adjoint
    mu, w = controls.curvature(candidate.multipliers), controls.pull(candidate.multipliers)
    best = controls.minimiser(p, candidate.multipliers)
    smooth = (v - best) * ((controls.alpha + mu) * (v + best) + 2 * (p + w - controls.alpha * controls.target))
    return controls.density(smooth) + (controls.sparsity_cost(v) - controls.sparsity_cost(best))


def _distance_density(spaces: Spaces, candidate: Candidate) -> Density:
    """‖v − v̂‖²"""
    best = spaces.controls.minimiser(candidate.adjoint, candidate.multipliers)
    return spaces.controls.density((candidate.control.function - best) ** 2)


def _known_gap(rest: Remainder, slack: Bound, split: bool) -> float:
    """The part of the gap that is known before Λ is integrated. It only sets that integral's accuracy."""
    known = float((rest.below + rest.above + slack).computed)
    if split:
        return known
    # In the paper's bound, the flux term is a part of the cost and not of the gap.
    return min(known, 2 * rest.state.value.upper * rest.state.parts[1:].sum() + FINEST_SHARE * known)
