"""The certified control in the user's terms. Its bounds are the judge's; the rest are samples. All collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

import numpy as np

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.cost.conclusions import Judgement
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.outputs.cost import Parabolic, binding_sides
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import largest, reduced
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import BudgetLimit
from hpcocp.problem.cost_terms.soft_limit import SoftLimit
from hpcocp.problem.cost_terms.term import CONTROL_LABEL
from hpcocp.problem.outputs import OUTPUTS_LABEL, PRICES_LABEL
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

REACHED = 1e-9  # a usage this close to its limit, relative to its size, is at that limit
FEW = 20_000  # simplices, up to which each is sampled at several points
SHARE_DEGREE = 6  # of the rule by which the share of ω at a bound is found
PEAK_CANDIDATES, PEAK_DEGREE = 16, 8  # so many simplices with the largest samples are searched on so fine a lattice


@dataclass(frozen=True)
class ControlSummary:
    """What summary.json says of the certified control, by the names that it has there."""

    amplitudes: dict[str, float]
    budgets: dict[str, Interval]
    control_integrals: dict[str, float]
    control_norm: Interval
    active_limits: list[str]
    active_shares: dict[str, float]  # of ω, where the control is at `lower`, at `upper`, or at `zero`
    terms: dict[str, float]
    sparsity_cost: float  # the part of terms["control"] that is the L¹ term
    misfits: dict[str, Interval | None]
    state_ranges: dict[str, Interval]
    excesses: dict[str, float]  # for each soft limit: the most by which the computed state passes it

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> "ControlSummary":
        values = {each.name: summary[each.name] for each in fields(cls)}
        for key in ("budgets", "misfits", "state_ranges"):
            values[key] = {name: ends and Interval(**ends) for name, ends in values[key].items()}
        values["control_norm"] = Interval(**values["control_norm"])
        return cls(**values)


def summarise_control(discrete: DiscreteProblem, judgement: Judgement) -> ControlSummary:
    """Describe the control of a judgement: its amplitudes, the limits that it reaches, and the parts of its cost."""
    candidate, breakdown, control = judgement.candidate, judgement.breakdown, discrete.problem.control
    amplitudes, shares, active = {}, {}, []
    if isinstance(control, Amplitudes) and candidate.control.amplitudes is not None:
        for member, value in zip(control.members, candidate.control.amplitudes.tolist(), strict=True):
            amplitudes[member.name] = value
            active += [f"{member.key}.{end}" for end in ("lower", "upper") if value == getattr(member, end)]
    else:
        shares = _shares(discrete, candidate)
        active = [f"control.{end}" for end in ("lower", "upper") if shares.get(end)]

    budgets: dict[str, Interval] = {}
    for constraint, usage, multiplier in zip(
        control.constraints, candidate.control.usages, candidate.multipliers, strict=True
    ):
        if multiplier > 0 or constraint.limit.lower - usage.interval.upper <= REACHED * usage.size:
            active.append(constraint.key)
        if isinstance(constraint, BudgetLimit):
            used = constraint.used(usage.interval)
            budgets[constraint.budget.name] = used.intersection(budgets.get(constraint.budget.name, used)) or used

    outputs, terms = discrete.problem.outputs, dict(breakdown.terms)
    sides = binding_sides(outputs, candidate.slopes)
    active += [output.limit_key(side) for output, side in zip(outputs, sides, strict=True) if side]
    if any(output.has_cost for output in outputs):
        centres = (Fraction(judgement.outputs.centre(k).middle) for k in range(len(outputs)))
        terms[OUTPUTS_LABEL] = float(
            sum(Parabolic.of(output)(centre) for output, centre in zip(outputs, centres, strict=True))
        )
    if isinstance(control, Amplitudes) and control.prices.any():
        terms[PRICES_LABEL] = breakdown.prices

    state_ranges, excesses = _state_on_the_terms(discrete, candidate.state)
    return ControlSummary(
        amplitudes=amplitudes,
        budgets=budgets,
        control_integrals=breakdown.integrals,
        control_norm=breakdown.norm,
        active_limits=active,
        active_shares=shares,
        terms=terms | {CONTROL_LABEL: breakdown.quadratic_cost + breakdown.sparsity_cost},
        sparsity_cost=breakdown.sparsity_cost,
        misfits=breakdown.misfits,
        state_ranges=state_ranges,
        excesses=excesses,
    )


def _shares(discrete: DiscreteProblem, candidate: Candidate) -> dict[str, float]:
    """Estimate the shares of ω on which the control is at each bound, and at zero."""
    controls, simplices = discrete.controls, discrete.controls.simplices
    names = ["lower", "upper"] if controls.control.has_box else []
    if not controls.control.sparsity.is_zero:
        names.append("zero")
    if not names:
        return {}
    points, weights = rule(simplices.dimension, SHARE_DEGREE if simplices.global_count <= FEW else 1)
    v, lower, upper, sparsity, jacobian = simplices.sample(
        [candidate.control.function, controls.lower, controls.upper, controls.sparsity, simplices.jacobian], points
    )
    at = {"lower": v <= lower, "upper": v >= upper, "zero": (v == 0) & (sparsity > 0)}
    densities = [jacobian, *(jacobian * at[name] for name in names)]
    whole, *parts = reduced(discrete.comm, [simplices.measures @ (each @ weights) for each in densities])
    return {name: min(float(part / whole), 1.0) for name, part in zip(names, parts, strict=True)}


def _state_on_the_terms(discrete: DiscreteProblem, state: Expr) -> tuple[dict[str, Interval], dict[str, float]]:
    ranges, excesses, mesh = {}, {}, discrete.mesh
    for term in discrete.problem.cost:
        simplices = Simplices.of(mesh, discrete.watch, term.weight.subset.mask(mesh))
        overshoots = term.overshoots(mesh, state).values() if isinstance(term, SoftLimit) else []
        below, above, *passed = _peaks(simplices, [-state, state, *overshoots], discrete.degree)
        ranges[term.label] = Interval(0.0 - below, above)
        if passed:
            excesses[term.label] = max(*passed, 0.0)
    return ranges, excesses


def _peaks(simplices: Simplices, functions: Sequence[Expr], degree: int) -> list[float]:
    """Return the largest sample of each function."""

    def sampled(where: Simplices, chosen: Sequence[Expr], lattice: int) -> Any:
        values = where.sample(chosen, bernstein.nodes(where.dimension, lattice))
        return np.where(np.isfinite(values), values, -np.inf).max(axis=2)

    peaks = []
    first_samples = sampled(simplices, functions, degree + 1 if simplices.global_count <= FEW else 1)
    for function, rough in zip(functions, first_samples, strict=True):
        best = np.arange(len(rough))
        if len(rough) > PEAK_CANDIDATES:
            best = np.argpartition(-rough, PEAK_CANDIDATES)[:PEAK_CANDIDATES]
        fine = sampled(simplices.subset(best), [function], PEAK_DEGREE)
        peaks.append(largest(simplices.comm, np.append(rough[best], fine)))
    return peaks
