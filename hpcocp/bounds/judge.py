"""The intervals for J(v) and J*. They are true whatever a certificate holds, or else it is refused. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcocp.bounds.admit import Admissible, Candidate, admit
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.cost.breakdown import CostParts
from hpcocp.bounds.cost.conclusions import Verdict, cost_between
from hpcocp.bounds.cost.integrals import cost_integrals
from hpcocp.bounds.cost.lower_bound import lower_bound
from hpcocp.bounds.cost.remainder import Remainder, remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import account_for
from hpcocp.problem.functional import Integrand
from hpcocp.quadrature.interval import Interval

FINEST_SHARE = 1e-6  # of M², below which Λ needs no accuracy for the paper's bound


def judge(discrete: DiscreteProblem, certificate: Certificate) -> Verdict:
    """Enclose the cost J(v) of the certificate's control, and the optimal cost J*."""
    with _judging(discrete):
        candidate = admit(discrete, certificate)
        rest = remainder(discrete, candidate)
        lower = lower_bound(discrete, candidate, rest)

        parts = CostParts(candidate.control, rest.terms)
        known_gap = _known_gap(candidate, rest, lower.below.value + lower.slack)
        value = _lagrangian(discrete, candidate, parts)
        integrals = cost_integrals(discrete, value, lower.bracket, known_gap, [*parts.integrands, lower.distance])

        bracket = integrals.bracket + lower.slack  # B
        gain = lower.gain(integrals.bracket, integrals.norm(lower.distance))
        below_optimum = lower.below.value + gain.value + bracket
        control_cost = _around(integrals.value, rest.below.value, rest.above.value)
        optimal_cost = _around(integrals.value, below_optimum, rest.above.value)

        named = lower.parts | {"other_controls": gain.value, "control": bracket}
        gap = account_for(integrals, below_optimum, rest.above.value, [lower.below, rest.above, gain], named)
        breakdown = parts.breakdown(discrete.problem.cost, integrals.tallies, rest.errors, control_cost)
    return Verdict(candidate, control_cost, optimal_cost, gap, rest.state, breakdown)


def judge_control(discrete: DiscreteProblem, certificate: Certificate, control: Admissible | None = None) -> Verdict:
    """Enclose J(v) alone, where v is `control` or else the certificate's. Of J* that shows only 0 ≤ J* ≤ J(v)."""
    with _judging(discrete):
        candidate = admit(discrete, certificate, control)
        rest = remainder(discrete, candidate)

        parts = CostParts(candidate.control, rest.terms)
        known_gap = _known_gap(candidate, rest, rest.below.value)
        value = _lagrangian(discrete, candidate, parts)
        integrals = cost_integrals(discrete, value, Integrand(), known_gap, parts.integrands)
        control_cost = _around(integrals.value, rest.below.value, rest.above.value)

        gap = account_for(integrals, rest.below.value, rest.above.value, [rest.below, rest.above], rest.parts)
        breakdown = parts.breakdown(discrete.problem.cost, integrals.tallies, rest.errors, control_cost)
    return Verdict(candidate, control_cost, Interval(0.0, control_cost.upper), gap, rest.state, breakdown)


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
    return min(known, 2 * rest.state.value.upper * rest.state.parts[1:].sum() + FINEST_SHARE * known)
