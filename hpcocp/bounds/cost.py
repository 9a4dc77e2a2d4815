"""The intervals for J(v) and J*."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.bounds.candidate import Candidate
from hpcocp.bounds.majorant import COMPUTED, ROUNDED, SAFE, Majorant, allowances
from hpcocp.bounds.tracking import remainder
from hpcocp.discretisation.level import Level
from hpcocp.errors import SolverError
from hpcocp.fields.expression import ZERO, Expr, dot, transform
from hpcocp.parallel.collective import reduced
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.interval import Interval

ACCURACY = 0.02  # of the integral Λ, relative to the gap


@dataclass(frozen=True, eq=False)
class Verdict:
    """The intervals include the allowance."""

    control_cost: Interval
    optimal_cost: Interval
    allowance: float  # the part of the gap that is due to quadrature and rounding
    rounding: float  # the part of that which is due to rounding
    indicators: Floats  # [cell]: the part of the gap that refinement can remove
    state: Majorant


def judge(level: Level, candidate: Candidate, *, optimum: bool = True, split: bool = True) -> Verdict:
    """Enclose J(v) and J*, for any candidate. Collective.

    Without `optimum`, only J(v) is examined: the control need not lie in the ball, the gap is the width of
    J(v)'s interval, and that for J* says nothing. `split` is passed to the state's majorant.
    """
    with level.watch.phase("bounds"):
        rest = remainder(level.problem.tracking, level, candidate, split)
        slack = _ball_slack(level, candidate) if optimum else 0.0
        excess = _excess_density(level, candidate) if optimum else ZERO
        known = (rest.below + rest.above)[COMPUTED] + slack
        if not split:  # in the paper's bound, the flux term is a part of the cost and not of the gap
            known = min(known, 2 * rest.state.value[SAFE] * rest.state.parts[1:].sum() + 1e-6 * known)
        value, value_allowance, bracket, local = _integrate(level, candidate, rest.density, excess, known)

    below_optimum = rest.below + rest.for_optimum(bracket) + bracket + slack if optimum else rest.below
    # No cost is negative, so what would take the lower bound below zero is no part of the gap.
    gap = np.minimum(below_optimum + value_allowance, max(value.upper, 0.0)) + rest.above + value_allowance
    safety = 1 + (64 + level.comm.size) * ROUNDOFF  # for the sums and products of positive numbers above
    control_cost = value + Interval(-safety * rest.below[SAFE], safety * rest.above[SAFE])
    optimal_cost = value + Interval(-safety * below_optimum[SAFE], safety * rest.above[SAFE])
    from_majorants = (below_optimum - bracket - slack + rest.above)[SAFE]
    return Verdict(
        control_cost.non_negative(),
        optimal_cost.non_negative() if optimum else Interval(0.0, np.inf),
        float(gap[SAFE] - gap[COMPUTED]),
        float(gap[ROUNDED] - gap[COMPUTED]),
        max(from_majorants, 0.0) * rest.shares + local,
        rest.state,
    )


def _ball_slack(level: Level, candidate: Candidate) -> float:
    """An upper bound on μ(R² − ‖v‖²), once v is seen to lie in the ball."""
    radius = level.support.radius
    if candidate.multiplier < 0 or (radius is None and candidate.multiplier):
        raise ValueError("the multiplier must belong to a ball, and not be negative")
    if radius is None:
        return 0.0
    room = Interval.outwards(radius**2, radius**2) - level.support.norm_squared(candidate.control)
    if room.lower < 0:
        raise SolverError("the proposed control could not be shown to lie inside the ball")
    return candidate.multiplier * room.upper


def _excess_density(level: Level, candidate: Candidate) -> Expr:
    """Of the bracket Λ_μ(v) − Λ_μ(v̂), where Λ_μ(v) = Λ(v) + μ‖v‖². It is at least (α + μ)(v − v̂)²."""
    support, v, p, mu = level.support, candidate.control, candidate.adjoint, candidate.multiplier
    best = support.minimiser(p, mu)
    return (v - best) * ((support.alpha + mu) * (v + best) + 2 * (p - support.alpha * support.target))


def _integrate(
    level: Level, candidate: Candidate, tracking: Expr, excess: Expr, known_gap: float
) -> tuple[Interval, Floats, Floats, Floats]:
    """Λ(v); by stage, its allowance and the bracket; by cell, what these two add to the gap."""
    geometry, support, v, p = level.geometry, level.support, candidate.control, candidate.adjoint
    residual = candidate.state_residual(level, v)
    penalty = support.alpha * (v - support.target) ** 2
    work = dot(transform(geometry.conductivity, residual.gradient), geometry.gradient(p))
    densities = [
        (
            geometry.cells,
            tracking + 2 * (residual.source * p - work) + support.in_cells(penalty),
            support.in_cells(excess),
        ),
        (geometry.neumann, 2 * residual.neumann * p + support.on_neumann(penalty), support.on_neumann(excess)),
    ]

    value, sums, local = Interval(0.0, 0.0), np.zeros((2, 3)), np.zeros(len(geometry.cells))
    for simplices, *integrands in densities:
        part, bracket = integrate(simplices, integrands, lambda s: [ACCURACY * (known_gap + s[1])] * 2, level.degree)
        value += Interval.of_sum(level.comm, part.values, part.allowance)
        sums += allowances(part).sum(axis=1), (np.abs(bracket.values) + allowances(bracket)).sum(axis=1)
        local += simplices.per_cell(np.abs(bracket.values) + bracket.error + 2 * part.error, len(local))
    value_allowance, bracket_size = reduced(level.comm, sums)
    value_allowance[ROUNDED:] += max(value.width / 2 - value_allowance[SAFE], 0)  # the summation's rounding
    return value, value_allowance, bracket_size, local
