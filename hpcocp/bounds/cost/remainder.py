"""How far the cost can lie from the computable Λ(v) = T(q) + 2ρ_v(p) + the control's cost. All collective.

With e = y(v) − q, J(v) − Λ(v) − 2ρ*(e) lies between 0 and ‖Ce‖², where ρ*(z) = (Cq − t, Cz) − a(z, p) is the
adjoint's residual. A term with a target adds all of its ‖Ce‖². Outputs count here as 2Σ γ_k O_k, which adds Σ γ_k ℓ_k
to ρ*; `outputs/cost.py` has the rest of their cost.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from hpcocp.bounds.admit import Candidate, energy_misfit
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, product, scaled, sharpest, squared, summed
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.majorant.majorant import Majorant, majorant
from hpcocp.bounds.majorant.product import error_product
from hpcocp.expressions.expression import ZERO
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.problem.cost_terms.term import Norm
from hpcocp.problem.linear_functional import Integrand

WORTH_DUALITY = 0.5  # its time is spent only on a term that is at least this share of the gap so far


@dataclass(frozen=True, eq=False)
class Remainder:
    """Λ(v) − below ≤ J(v) ≤ Λ(v) + above."""

    terms: list[Integrand]  # T_j(q)
    errors: list[Bound]  # N_j ≥ ‖C_j e‖
    below: Estimate
    above: Estimate
    parts: dict[str, Bound]  # of below + above, by the names of `Gap.parts`
    m_y: Majorant  # or M_c, where that bounds the remainder
    energy: Estimate  # at least |||e|||
    norms: ErrorNorms | None  # of e, if m_y is M_y
    m_p: Majorant | None = None  # without it, `below` holds for every other control too
    cross: Estimate | None = None  # at least 2|ρ*(e)|. It comes with m_p


class Deficit(NamedTuple):
    """J − Λ ≥ −taken − 2a(e, e*) for every control, with an e* such that |||e*||| ≤ m."""

    taken: Bound
    m: Estimate
    m_y: Majorant

    @property
    def cross(self) -> Estimate:
        """The bound 2mM_y on 2|a(e, e*)|, for the control v."""
        return scaled(2, product(self.m, self.m_y))

    @property
    def below(self) -> Estimate:
        return summed(Estimate(self.taken, self.m.shares), self.cross)

    def parts(self, above: Estimate) -> dict[str, Bound]:
        """Return those of a gap whose upper end has the product `above`."""
        return {"product": self.cross.value + above.value, "adjoint": self.taken}


def remainder(discrete: DiscreteProblem, candidate: Candidate) -> Remainder:
    """Bound J(v) − Λ(v), by an identity if its hypotheses hold, and otherwise by the bound for any cost."""
    problem = discrete.problem
    if problem.has_energy_identity:
        return _energy(discrete, candidate, problem.cost[0].weight.maximum)
    if isinstance(term := problem.lone_term, FluxTerm) and term.is_in_energy(discrete.form.operator):
        return _flux(discrete, candidate, term)
    return _any_cost(discrete, candidate)


def state_error(discrete: DiscreteProblem, candidate: Candidate) -> tuple[Majorant, ErrorNorms]:
    """Return M_y, and the bounds on e in other norms that it gives."""
    residual, problem = candidate.state_residual(discrete), discrete.problem
    for_l2 = bool(problem.outputs) or any(term.norm is not Norm.ENERGY for term in problem.cost)
    m_y = majorant(discrete, residual, candidate.flux, candidate.split, for_l2)
    return m_y, ErrorNorms(discrete, residual, m_y, candidate.auxiliary, candidate.flux, candidate.error_means)


def _energy(discrete: DiscreteProblem, candidate: Candidate, weight: float) -> Remainder:
    """Use Mikhlin's identity J(v) = Λ(v) + w|||e|||². It holds since `admit` took p = w(q − y^d), so that ρ* = 0."""
    m_y, norms = state_error(discrete, candidate)
    tracking = weight * discrete.form.energy(energy_misfit(discrete, candidate.lifting, candidate.discrete_state))
    below, above = Estimate(NOTHING, m_y.shares), scaled(weight, squared(m_y))
    return Remainder([tracking], [above.value.sqrt()], below, above, {"state": above.value}, m_y, m_y, norms)


def _flux(discrete: DiscreteProblem, candidate: Candidate, term: FluxTerm) -> Remainder:
    """Use J(v) = Λ(v) + |||e + e*|||² − |||e*|||², where a(e*, z) = ρ*(z). It holds since ‖Ce‖ = |||e|||."""
    # In ρ_v + ρ* the state cancels, so any will do.
    load = discrete.data + candidate.control.load
    both = discrete.form.residual(load + term.adjoint_load(discrete.form, ZERO), candidate.adjoint)
    m_c = majorant(discrete, both, candidate.flux, candidate.split)
    m_p = majorant(discrete, candidate.adjoint_residual(discrete), candidate.adjoint_flux)
    below, above = squared(m_p), squared(m_c)
    parts = {"state": above.value, "adjoint": below.value}
    energy = summed(m_c, m_p)
    return Remainder(_terms(discrete, candidate), [m_c.value + m_p.value], below, above, parts, m_c, energy, None)


def _any_cost(discrete: DiscreteProblem, candidate: Candidate) -> Remainder:
    """Use |ρ*(e)| ≤ M_pM_y and 0 ≤ ‖Ce‖² ≤ Σ N_j²."""
    cost = discrete.problem.cost
    state, adjoint = candidate.state_residual(discrete), candidate.adjoint_residual(discrete)
    m_y, norms = state_error(discrete, candidate)
    m_p = majorant(discrete, adjoint, candidate.adjoint_flux, for_l2=True)
    cross = scaled(2, error_product(discrete, m_p, m_y))

    n = norms.in_the_terms(negligible_beside(cross.value, candidate))
    squares = summed(*map(squared, n)) if n else Estimate(NOTHING, m_y.shares)
    above = summed(cross, squares)
    if len(cost) == 1 and cost[0].norm is Norm.ENERGY and cost[0].weight.maximum <= 1:
        # Here ‖Ce‖² ≤ |||e|||² = ρ_v(e), so J − Λ ≤ 2(ρ_v + ρ*)(e) − |||e|||² ≤ M_c².
        m_c = majorant(discrete, state + adjoint, candidate.flux + candidate.adjoint_flux, candidate.split)
        above = sharpest(above, squared(m_c))

    deficit = min(deficits(discrete, m_y, m_p), key=lambda each: each.below.value.upper)
    below, parts = deficit.below, deficit.parts(cross)
    if cross.value.upper < below.value.upper:
        below, parts = cross, {"product": 2 * cross.value, "adjoint": NOTHING}
    parts["state"] = squares.value.or_smaller(above.value)
    errors = [n_j.value for n_j in n]
    return Remainder(_terms(discrete, candidate), errors, below, above, parts, m_y, m_y, norms, m_p, cross)


def deficits(discrete: DiscreteProblem, m_y: Majorant, m_p: Majorant) -> list[Deficit]:
    """List the ways to bound J − Λ from below. In the first, e* is the adjoint's whole error."""
    found = [Deficit(NOTHING, m_p, m_y)]
    # A term that holds w‖∇e‖²_A takes up the part of ρ* that sees only ∇e.
    if w := max((term.gradient_coercivity for term in discrete.problem.cost), default=0.0):
        found += [Deficit(g**2 / w, Estimate(beyond, m_p.shares), m_y) for g, beyond in m_p.splits]
    return found


def negligible_beside(gap: Bound, candidate: Candidate) -> float:
    """Return the size up to which a term is not worth a bound by duality. The paper's majorant takes none."""
    return WORTH_DUALITY * gap.upper if candidate.split else math.inf


def _terms(discrete: DiscreteProblem, candidate: Candidate) -> list[Integrand]:
    return [term.integrand(discrete.form, candidate.state) for term in discrete.problem.cost]
