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
from hpcocp.bounds.majorant import Estimate, Majorant, majorant, representer_norm, sharpest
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
    state, adjoint = candidate.state_residual(spaces), _adjoint_residual(spaces, candidate)
    in_l2 = any(term.norm is Norm.L2 for term in spaces.problem.cost)
    m_y = majorant(spaces, state, candidate.flux, split, for_l2=in_l2)
    m_p = majorant(spaces, adjoint, candidate.adjoint_flux, for_l2=True)
    cross = 2 * m_p.value * m_y.value

    errors: dict[Norm, Estimate] = {Norm.ENERGY: m_y}
    if in_l2:
        errors[Norm.L2] = _error_in_l2(spaces, candidate, m_y, cross, split)
    n = [errors[term.norm] for term in spaces.problem.cost]
    above = _summed((cross / 2, m_y.shares), (cross / 2, m_p.shares), *((n_i.value**2, n_i.shares) for n_i in n))
    if [term.norm for term in spaces.problem.cost] == [Norm.ENERGY]:  # ‖Ce‖ ≤ |||e|||, so the flux row's M_c² holds
        m_c = majorant(spaces, state + adjoint, candidate.flux + candidate.adjoint_flux, split)
        above = sharpest(above, Estimate(m_c.value**2, m_c.shares))

    # A term that holds ‖∇e‖²_A takes up the part of ρ* that sees only ∇e.
    choices = [_Shortfall(spaces, candidate, m_y, m_p, NOTHING, m_p.value)]
    if any(term.holds_the_gradient for term in spaces.problem.cost):
        choices += [_Shortfall(spaces, candidate, m_y, m_p, g**2, beyond) for g, beyond in m_p.splits]
    best = min(choices, key=lambda choice: (choice.below + choice.moving).upper)

    shares = blended((above.value, above.shares), (best.cross / 2, m_y.shares), (best.of_the_adjoint, m_p.shares))
    return Remainder(_tracking(spaces, candidate), best.below, above.value, m_y, shares, best.for_optimum)


class _Shortfall:
    """The lower bounds that follow from 2ρ*(e) + ‖Ce‖² ≥ −taken − 2a(e*, e), for an e* with |||e*||| ≤ m."""

    def __init__(
        self, spaces: Spaces, candidate: Candidate, m_y: Majorant, m_p: Majorant, taken: Bound, m: Bound
    ) -> None:
        self._convexity = convexity = _convexity(spaces, candidate)
        self.cross = 2 * m * m_y.value
        self.below = taken + self.cross
        # Pairs of N*, which going from v to v̂ is charged with, and the most that any other control can gain on v̂.
        n_star = representer_norm(spaces, m_p, m, spaces.controls.simplices)
        self._pairs = [(n_star, n_star**2 / convexity)]
        observed = (term.observed_set() for term in spaces.problem.cost)
        if any(cells is not None and spaces.problem.control.support <= cells for cells in observed):
            self._pairs.append((spaces.control_constant * m, 0.5 * m**2 / math.sqrt(convexity)))
        self.moving = self.for_optimum(NOTHING)
        self.of_the_adjoint = taken + self.cross / 2 + self.moving

    def for_optimum(self, bracket: Bound) -> Bound:
        distance = (bracket / self._convexity).sqrt()  # ‖v − v̂‖
        return min((2 * n_star * distance + gain for n_star, gain in self._pairs), key=lambda each: each.upper)


def _summed(*parts: tuple[Bound, Floats]) -> Estimate:
    return Estimate(sum((size for size, _ in parts), NOTHING), blended(*parts))


def _tracking(spaces: Spaces, candidate: Candidate) -> Density:
    return sum((term.density(spaces.form, candidate.state) for term in spaces.problem.cost), Density())


def _adjoint_residual(spaces: Spaces, candidate: Candidate) -> Functional:
    first, *others = (term.adjoint_load(spaces.form, candidate.state) for term in spaces.problem.cost)
    return spaces.form.residual(sum(others, first), candidate.adjoint)


def _error_in_l2(spaces: Spaces, candidate: Candidate, m_y: Majorant, cross: Bound, split: bool) -> Estimate:
    """N ≥ ‖e‖: from M_y, or the bound by duality if that is smaller."""
    plain = Estimate(representer_norm(spaces, m_y, m_y.value, spaces.geometry.cells), m_y.shares)
    if not (split and plain.value.upper**2 > WORTH_DUALITY * cross.upper and is_regular(spaces)):
        return plain
    by_duality = error_by_duality(spaces, candidate.state_residual(spaces), candidate.flux, candidate.error_means)
    return sharpest(plain, by_duality)


def _convexity(spaces: Spaces, candidate: Candidate) -> float:
    """At most α + μ."""
    computed = spaces.problem.control.smallest_alpha + spaces.controls.curvature(candidate.multipliers)
    return computed / rounding.upwards(2 * len(candidate.multipliers))
