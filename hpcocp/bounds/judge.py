"""The intervals for J(v) and J*. They are true whatever a certificate holds, or else it is rejected. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcocp.bounds.admit import Admissible, Candidate, admit
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.cost.breakdown import CostParts
from hpcocp.bounds.cost.conclusions import Judgement, cost_between
from hpcocp.bounds.cost.integrals import cost_integrals
from hpcocp.bounds.cost.lower_bound import lower_bound
from hpcocp.bounds.cost.remainder import Remainder, remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import account_for
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval

FINEST_SHARE = 1e-6  # of M², below which Λ needs no accuracy for the paper's bound


def judge(discrete: DiscreteProblem, certificate: Certificate) -> Judgement:
    """Enclose the cost J(v) of the certificate's control, and the optimal cost J*."""
    with _judging(discrete):
        candidate = admit(discrete, certificate)
        rest = remainder(discrete, candidate)
        lower = lower_bound(discrete, candidate, rest)

        parts = CostParts(candidate.control, rest.terms)
        known_gap = _known_gap(candidate, rest, lower.below.value + lower.slack)
        value = _lagrangian(discrete, candidate, parts)
        integrals = cost_integrals(discrete, value, lower.bracket, known_gap, [*parts.integrands, lower.distance])

        b = integrals.bracket + lower.slack
        gain = lower.gain(integrals.bracket, integrals.norm(lower.distance))
        below_optimum = lower.below.value + gain.value + b
        cost_of_v = _around(integrals.value, rest.below.value, rest.above.value)
        optimal_cost = _around(integrals.value, below_optimum, rest.above.value)

        named = lower.parts | {"other_controls": gain.value, "control": b}
        gap = account_for(integrals, below_optimum, rest.above.value, [lower.below, rest.above, gain], named)
        breakdown = parts.breakdown(discrete.problem.cost, integrals.tallies, rest.errors, cost_of_v)
    return Judgement(candidate, cost_of_v, optimal_cost, gap, rest.m_y, breakdown)


def judge_control(discrete: DiscreteProblem, certificate: Certificate, control: Admissible | None = None) -> Judgement:
    """Enclose J(v) alone, where v is `control` or else the certificate's. Of J* that shows only 0 ≤ J* ≤ J(v)."""
    with _judging(discrete):
        candidate = admit(discrete, certificate, control)
        rest = remainder(discrete, candidate)

        parts = CostParts(candidate.control, rest.terms)
        known_gap = _known_gap(candidate, rest, rest.below.value)
        value = _lagrangian(discrete, candidate, parts)
        integrals = cost_integrals(discrete, value, Integrand(), known_gap, parts.integrands)
        cost_of_v = _around(integrals.value, rest.below.value, rest.above.value)

        gap = account_for(integrals, rest.below.value, rest.above.value, [rest.below, rest.above], rest.parts)
        breakdown = parts.breakdown(discrete.problem.cost, integrals.tallies, rest.errors, cost_of_v)
    return Judgement(candidate, cost_of_v, Interval(0.0, cost_of_v.upper), gap, rest.m_y, breakdown)


@contextmanager
def _judging(discrete: DiscreteProblem) -> Iterator[None]:
    with discrete.watch.phase("bounds"), np.errstate(over="ignore", invalid="ignore"):  # `cost_between` finds overflow
        yield


def _lagrangian(discrete: DiscreteProblem, candidate: Candidate, parts: CostParts) -> Integrand:
    """Return Λ(v) = Σ T_j(q) + 2ρ_v(p) + ∫ α(v − u^d)² + ∫ β|v|."""
    work = discrete.form.value(candidate.state_residual(discrete), candidate.adjoint)
    return sum(parts.terms, Integrand()) + 2 * work + parts.quadratic_cost + parts.sparsity_cost


def _around(value: Interval, below: Bound, above: Bound) -> Interval:
    widened = value + Interval(-below.upper, above.upper)
    return cost_between(widened.lower, widened.upper)


def _known_gap(candidate: Candidate, rest: Remainder, below: Bound) -> float:
    """Return the part of the gap that is known before Λ is integrated. It only sets that integral's accuracy."""
    known = float((below + rest.above.value).computed)
    if candidate.split:
        return known
    # In the paper's bound, the flux term is a part of the cost and not of the gap.
    _, *imbalances = rest.m_y.parts  # of M = ‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖
    return min(known, 2 * rest.m_y.value.upper * sum(imbalances) + FINEST_SHARE * known)
