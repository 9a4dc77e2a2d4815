"""How far the cost can lie from the computable Λ(v) = T(q) + 2ρ_v(p) + α‖v − u^d‖². All collective.

With e = y(v) − q and T(y) = ‖Cy − t‖², exactly J(v) = Λ(v) + 2ρ*(e) + ‖Ce‖², where
ρ*(z) = (Cq − t, Cz) − a(p, z) is the adjoint's residual. Each function below is one row of the table in the docs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.duality import error_by_duality, is_regular
from hpcocp.bounds.gap import blended
from hpcocp.bounds.majorant import Estimate, Majorant, majorant
from hpcocp.bounds.spaces import Spaces
from hpcocp.fields.expression import ZERO
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.problem.terms.term import Norm

WORTH_DUALITY = 0.5  # its time is spent only if N² is at least this share of 2M_pM_y


@dataclass(frozen=True, eq=False)
class Remainder:
    """Λ(v) − below ≤ J(v) ≤ Λ(v) + above, and Λ(v) − B − below − for_optimum(b) ≤ J* for any b ≥ (α + μ)‖v − v̂‖²."""

    tracking: Density  # T(q)
    below: Bound
    above: Bound
    state: Majorant  # M_y, or M_c
    shares: Floats  # [cell], for refinement
    for_optimum: Callable[[Bound], Bound] = lambda _: NOTHING


def remainder(spaces: Spaces, candidate: Candidate, split: bool) -> Remainder:
    match spaces.problem.cost:
        case (EnergyTerm(),):
            return _energy(spaces, candidate, split)
        case (FluxTerm() as term,) if term.is_in_energy(spaces.form.operator):
            return _flux(spaces, candidate, split, term)
    return _any_cost(spaces, candidate, split)


def _energy(spaces: Spaces, candidate: Candidate, split: bool) -> Remainder:
    """`admit` took p = q − y^d. So T(q) = |||p|||² and ρ* = 0, which leaves Mikhlin's J(v) = Λ(v) + |||e|||²."""
    m_y = majorant(spaces, candidate.state_residual(spaces), candidate.flux, split)
    return Remainder(spaces.form.energy(candidate.adjoint), NOTHING, m_y.value**2, m_y, m_y.shares)


def _flux(spaces: Spaces, candidate: Candidate, split: bool, term: FluxTerm) -> Remainder:
    """Here ‖Ce‖ = |||e|||. With a(e*, z) = ρ*(z), that gives J(v) = Λ(v) + |||e + e*|||² − |||e*|||²."""
    # In ρ_v + ρ* the state cancels, so any will do.
    load = spaces.data + spaces.controls.density(candidate.control.function)
    both = spaces.form.residual(load + term.adjoint_load(spaces.form, ZERO), candidate.adjoint)
    m_c = majorant(spaces, both, candidate.flux, split)
    m_p = majorant(spaces, _adjoint_residual(spaces, candidate), candidate.adjoint_flux)
    below, above = m_p.value**2, m_c.value**2
    shares = blended((below, m_p.shares), (above, m_c.shares))
    return Remainder(_tracking(spaces, candidate), below, above, m_c, shares)


def _any_cost(spaces: Spaces, candidate: Candidate, split: bool) -> Remainder:
    """|ρ*(e)| ≤ M_pM_y, and 0 ≤ ‖Ce‖² ≤ Σ N_i²."""
    m_y = majorant(spaces, candidate.state_residual(spaces), candidate.flux, split)
    m_p = majorant(spaces, _adjoint_residual(spaces, candidate), candidate.adjoint_flux)
    cross = 2 * m_p.value * m_y.value

    errors: dict[Norm, Estimate] = {Norm.ENERGY: m_y}
    if any(term.norm is Norm.L2 for term in spaces.problem.cost):
        errors[Norm.L2] = _error_in_l2(spaces, candidate, m_y, cross, split)
    n = [errors[term.norm] for term in spaces.problem.cost]
    above = cross + sum((n_i.value**2 for n_i in n), NOTHING)

    convexity = _convexity(spaces, candidate)
    stability = _stability(spaces, convexity)
    # 2ρ*(e) + ‖Ce‖² ≥ −taken − 2m|||e|||. A term that holds ‖∇e‖²_A takes up the part of ρ* that sees only ∇e.
    choices = [(NOTHING, m_p.value)]
    if any(term.holds_the_gradient for term in spaces.problem.cost):
        choices.append((m_p.on_gradient**2, m_p.beyond))
    taken, m = min(choices, key=lambda pair: (pair[0] + 2 * pair[1] * m_y.value + stability * pair[1] ** 2).upper)
    below, moving = taken + 2 * m * m_y.value, stability * m**2

    def for_optimum(bracket: Bound) -> Bound:
        """c‖v − v̂‖ makes M_y a majorant for v̂. S m² is the most that any other control can gain on v̂."""
        return 2 * spaces.control_constant * m * (bracket / convexity).sqrt() + moving

    shares = blended((cross, m_y.shares), (below + moving, m_p.shares), *((n_i.value**2, n_i.shares) for n_i in n))
    return Remainder(_tracking(spaces, candidate), below, above, m_y, shares, for_optimum)


def _tracking(spaces: Spaces, candidate: Candidate) -> Density:
    return sum((term.density(spaces.form, candidate.state) for term in spaces.problem.cost), Density())


def _adjoint_residual(spaces: Spaces, candidate: Candidate) -> Functional:
    first, *others = (term.adjoint_load(spaces.form, candidate.state) for term in spaces.problem.cost)
    return spaces.form.residual(sum(others, first), candidate.adjoint)


def _error_in_l2(spaces: Spaces, candidate: Candidate, m_y: Majorant, cross: Bound, split: bool) -> Estimate:
    """N ≥ ‖e‖: c_Ω M_y, or the bound by duality if that is smaller."""
    plain = Estimate(spaces.friedrichs * m_y.value, m_y.shares)
    if not (split and plain.value.upper**2 > WORTH_DUALITY * cross.upper and is_regular(spaces)):
        return plain
    by_duality = error_by_duality(spaces, candidate.state_residual(spaces), candidate.flux, candidate.error_means)
    return min(plain, by_duality, key=lambda estimate: estimate.value.upper)


def _convexity(spaces: Spaces, candidate: Candidate) -> float:
    """At most α + μ."""
    computed = spaces.problem.control.smallest_alpha + spaces.controls.curvature(candidate.multipliers)
    return computed / rounding.upwards(2 * len(candidate.multipliers))


def _stability(spaces: Spaces, convexity: float) -> Bound:
    """S = c²/(α + μ), or 1/(2√(α + μ)) if that is smaller and some term observes all of ω in L²."""
    choices = [Bound.exact(spaces.control_constant) ** 2 / convexity]
    observed = (term.observed_set() for term in spaces.problem.cost)
    if any(cells is not None and spaces.problem.control.support <= cells for cells in observed):
        choices.append(Bound.exact(0.5) / math.sqrt(convexity))
    return min(choices, key=lambda choice: choice.upper)
