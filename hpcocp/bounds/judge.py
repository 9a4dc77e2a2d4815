"""The intervals for J(v) and J*. They are true whatever a certificate holds, or else it is rejected. All collective."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcocp.bounds.admit import Admissible, Candidate, admit
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Certificate, Conflict
from hpcocp.bounds.cost.breakdown import CostParts
from hpcocp.bounds.cost.conclusions import Judgement, cost_between
from hpcocp.bounds.cost.integrals import CostIntegrals, cost_integrals
from hpcocp.bounds.cost.lower_bound import lower_bound
from hpcocp.bounds.cost.remainder import Remainder, remainder, state_error
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import account_for
from hpcocp.bounds.outputs.conflict import limits_out_of_reach
from hpcocp.bounds.outputs.cost import OutputCost, output_cost
from hpcocp.bounds.outputs.values import OutputValues, output_values
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval

FINEST_SHARE = 1e-6  # of M², below which Λ needs no accuracy for the paper's bound


def judge(discrete: DiscreteProblem, certificate: Certificate) -> Judgement:
    """Enclose the cost J(v) and the outputs of the certificate's control, and the optimal cost J*."""
    with _judging(discrete):
        candidate = admit(discrete, certificate)
        rest = remainder(discrete, candidate)
        values = output_values(discrete, candidate, rest.energy, rest.norms)
        outputs = output_cost(values, candidate.slopes, rest.m_y.shares)
        lower = lower_bound(discrete, candidate, rest, values, outputs.most_excess)

        parts = CostParts(discrete, candidate, rest, outputs)
        known_gap = _known_gap(candidate, rest, lower.below.value + lower.slack + outputs.estimate.value)
        integrals = _lagrangian(discrete, candidate, parts, lower.bracket, known_gap, lower.distance)

        b = integrals.bracket + lower.slack
        gain = lower.gain(integrals.bracket, integrals.norm(lower.distance))
        below_optimum = lower.below.value + gain.value + b
        cost_of_v = _cost_of_v(discrete, rest, outputs, parts, integrals)
        least = (integrals.value - Interval(0.0, below_optimum.upper)).lower
        optimal_cost = cost_between(least, cost_of_v.upper if values.feasible else None, discrete.problem.least_cost)

        named = lower.parts | {"other_controls": gain.value, "control": b}
        gap = account_for(discrete, parts, integrals, below_optimum, [lower.below, gain], named)
        breakdown = parts.breakdown(integrals.tallies, cost_of_v)
    return Judgement(candidate, cost_of_v, optimal_cost, gap, rest.m_y, breakdown, values, lower.optimal_amplitudes)


def judge_control(discrete: DiscreteProblem, certificate: Certificate, control: Admissible | None = None) -> Judgement:
    """Enclose J(v) and the outputs, where v is `control` or else the certificate's. Of J* that shows only J* ≤ J(v)."""
    with _judging(discrete):
        candidate = admit(discrete, certificate, control)
        rest = remainder(discrete, candidate)
        values = output_values(discrete, candidate, rest.energy, rest.norms)
        outputs = output_cost(values, candidate.slopes, rest.m_y.shares)

        parts = CostParts(discrete, candidate, rest, outputs)
        known_gap = _known_gap(candidate, rest, rest.below.value + outputs.estimate.value)
        integrals = _lagrangian(discrete, candidate, parts, Integrand(), known_gap)
        cost_of_v = _cost_of_v(discrete, rest, outputs, parts, integrals)
        optimal_cost = Interval(discrete.problem.least_cost, cost_of_v.upper if values.feasible else math.inf)

        gap = account_for(discrete, parts, integrals, rest.below.value, [rest.below], rest.parts)
        breakdown = parts.breakdown(integrals.tallies, cost_of_v)
    return Judgement(candidate, cost_of_v, optimal_cost, gap, rest.m_y, breakdown, values)


def judge_outputs(discrete: DiscreteProblem, certificate: Certificate) -> OutputValues:
    """Enclose the outputs alone, which needs no adjoint. The certificate's flux must be the state's own."""
    with _judging(discrete):
        candidate = admit(discrete, certificate)
        return output_values(discrete, candidate, *state_error(discrete, candidate))


def judge_conflict(discrete: DiscreteProblem, judgement: Judgement, conflict: Conflict) -> Judgement:
    """Add to a judgement the limits that a solver's multipliers prove to be out of reach."""
    with _judging(discrete):
        found = limits_out_of_reach(discrete, judgement.candidate, judgement.outputs, conflict)
    return replace(judgement, out_of_reach=found)


@contextmanager
def _judging(discrete: DiscreteProblem) -> Iterator[None]:
    with discrete.watch.phase("bounds"), np.errstate(over="ignore", invalid="ignore"):  # `cost_between` finds overflow
        yield


def _lagrangian(
    discrete: DiscreteProblem,
    candidate: Candidate,
    parts: CostParts,
    bracket: Integrand,
    known_gap: float,
    *tallied: Integrand,
) -> CostIntegrals:
    """Integrate Λ(v) = Σ T_j(q) + 2ρ_v(p) + ∫ α(v − u^d)² + ∫ β|v| + the amplitudes' prices + the outputs' part."""
    work = discrete.form.value(candidate.state_residual(discrete), candidate.adjoint)
    value = sum(parts.terms, Integrand()) + 2 * work + parts.quadratic_cost + parts.sparsity_cost
    integrals = cost_integrals(discrete, value, bracket, known_gap, [*parts.integrands, *tallied])
    return integrals.plus(parts.prices + parts.outputs.in_lagrangian)


def _cost_of_v(
    discrete: DiscreteProblem, rest: Remainder, outputs: OutputCost, parts: CostParts, integrals: CostIntegrals
) -> Interval:
    """Enclose J(v) around Λ(v). Without terms, its parts are also enclosed one by one."""
    found = integrals.value + (Interval(-rest.below.value.upper, rest.above.value.upper) + outputs.excess)
    lower, upper = found.lower, found.upper
    if not discrete.problem.cost:
        by_parts = parts.all_but_the_terms(integrals.tallies)
        lower, upper = max(lower, by_parts.lower), min(upper, by_parts.upper)
    return cost_between(lower, upper, discrete.problem.least_cost)


def _known_gap(candidate: Candidate, rest: Remainder, below: Bound) -> float:
    """Return the part of the gap that is known before Λ is integrated. It only sets that integral's accuracy."""
    known = float((below + rest.above.value).computed)
    if candidate.split:
        return known
    # In the paper's bound, the flux term is a part of the cost and not of the gap.
    _, *imbalances = rest.m_y.parts  # of M = ‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖
    return min(known, 2 * rest.m_y.value.upper * sum(imbalances) + FINEST_SHARE * known)
