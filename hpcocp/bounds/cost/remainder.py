"""How far the cost can lie from the computable Λ(v) = T(q) + 2ρ_v(p) + the control's cost. All collective.

With e = y(v) − q, J(v) − Λ(v) − 2ρ*(e) lies between 0 and ‖Ce‖², where ρ*(z) = (Cq − t, Cz) − a(p, z) is the
adjoint's residual. A term with a target adds all of its ‖Ce‖². Each function below is one row of the table in the docs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate, energy_misfit
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cost.lower_bound import least_shortfall
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import blended
from hpcocp.bounds.l2_error.estimate import Error
from hpcocp.bounds.majorant.majorant import Estimate, Majorant, majorant, sharpest
from hpcocp.expressions.expression import ZERO
from hpcocp.problem.functional import Integrand
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.problem.terms.term import Norm

WORTH_DUALITY = 0.5  # its time is spent only on a term that is at least this share of the gap so far


@dataclass(frozen=True, eq=False)
class Remainder:
    """Λ(v) − below ≤ J(v) ≤ Λ(v) + above.

    If the control is a function, Λ(v) − B − below − for_optimum(b, d) ≤ J* for b ≥ (α + μ)‖v − v̂‖² and d ≥ ‖v − v̂‖.
    """

    terms: list[Integrand]  # T_j(q)
    errors: list[Bound]  # N_j ≥ ‖C_j e‖
    below: Bound
    above: Bound
    state: Majorant  # M_y, or M_c
    shares: Floats  # [cell], for refinement
    parts: dict[str, Bound]  # of below + above, by the names of `Gap.parts`
    for_optimum: Callable[[Bound, Bound], Estimate] | None = None
    adjoint: Majorant | None = None  # M_p, for amplitudes. With it, `below` is 2M_pM_y


def remainder(discrete: DiscreteProblem, candidate: Candidate, split: bool, optimum: bool) -> Remainder:
    """Without `optimum`, no time is spent on what only the lower bound on J* needs."""
    match discrete.problem.lone_term:
        case EnergyTerm() as term:
            return _energy(discrete, candidate, split, term.weight.heaviest)
        case FluxTerm() as term if term.is_in_energy(discrete.form.operator):
            return _flux(discrete, candidate, split, term)
    return _any_cost(discrete, candidate, split, optimum)


def _energy(discrete: DiscreteProblem, candidate: Candidate, split: bool, weight: float) -> Remainder:
    """`admit` took p = w(q − y^d). So ρ* = 0, which leaves Mikhlin's J(v) = Λ(v) + w|||e|||²."""
    m_y = majorant(discrete, candidate.state_residual(discrete), candidate.flux, split)
    tracking = weight * discrete.form.energy(energy_misfit(discrete, candidate.lifting, candidate.discrete_state))
    above = weight * m_y.value**2
    return Remainder([tracking], [above.sqrt()], NOTHING, above, m_y, m_y.shares, {"state": above})


def _flux(discrete: DiscreteProblem, candidate: Candidate, split: bool, term: FluxTerm) -> Remainder:
    """Here ‖Ce‖ = |||e|||. With a(e*, z) = ρ*(z), that gives J(v) = Λ(v) + |||e + e*|||² − |||e*|||²."""
    # In ρ_v + ρ* the state cancels, so any will do.
    load = discrete.data + candidate.control.load
    both = discrete.form.residual(load + term.adjoint_load(discrete.form, ZERO), candidate.adjoint)
    m_c = majorant(discrete, both, candidate.flux, split)
    m_p = majorant(discrete, candidate.adjoint_residual(discrete), candidate.adjoint_flux)
    below, above = m_p.value**2, m_c.value**2
    shares = blended((below, m_p.shares), (above, m_c.shares))
    return Remainder(
        _terms(discrete, candidate),
        [m_c.value + m_p.value],
        below,
        above,
        m_c,
        shares,
        {"state": above, "adjoint": below},
    )


def _any_cost(discrete: DiscreteProblem, candidate: Candidate, split: bool, optimum: bool) -> Remainder:
    """|ρ*(e)| ≤ M_pM_y, and 0 ≤ ‖Ce‖² ≤ Σ N_j²."""
    cost = discrete.problem.cost
    state, adjoint = candidate.state_residual(discrete), candidate.adjoint_residual(discrete)
    m_y = majorant(discrete, state, candidate.flux, split, for_l2=any(term.norm is not Norm.ENERGY for term in cost))
    m_p = majorant(discrete, adjoint, candidate.adjoint_flux, for_l2=True)
    cross = 2 * m_p.value * m_y.value

    error = Error(discrete, state, m_y, candidate.auxiliary, (candidate.flux, candidate.error_means))
    n = error.in_the_terms(WORTH_DUALITY * cross.upper if split else math.inf)
    squares = summed(*((n_j.value**2, n_j.shares) for n_j in n))
    above = summed((cross / 2, m_y.shares), (cross / 2, m_p.shares), (squares.value, squares.shares))
    if len(cost) == 1 and cost[0].norm is Norm.ENERGY and cost[0].weight.heaviest <= 1:
        # ‖Ce‖ ≤ |||e|||, so the flux row's M_c² holds.
        m_c = majorant(discrete, state + adjoint, candidate.flux + candidate.adjoint_flux, split)
        above = sharpest(above, Estimate(m_c.value**2, m_c.shares))
    terms, errors = _terms(discrete, candidate), [n_j.value for n_j in n]
    parts = {"state": squares.value.or_smaller(above.value), "product": 2 * cross}
    if discrete.profiles:
        shares = blended((above.value, above.shares), (cross / 2, m_y.shares), (cross / 2, m_p.shares))
        return Remainder(terms, errors, cross, above.value, m_y, shares, parts, adjoint=m_p)

    negligible = WORTH_DUALITY * (cross + above.value).upper if optimum and split else math.inf
    best = least_shortfall(discrete, candidate, m_y, m_p, negligible)
    shares = blended((above.value, above.shares), *best.parts)
    parts |= {"product": 2 * best.cross, "adjoint": best.taken}
    return Remainder(terms, errors, best.below, above.value, m_y, shares, parts, best.for_optimum)


def summed(*parts: tuple[Bound, Floats]) -> Estimate:
    return Estimate(sum((size for size, _ in parts), NOTHING), blended(*parts))


def _terms(discrete: DiscreteProblem, candidate: Candidate) -> list[Integrand]:
    return [term.integrand(discrete.form, candidate.state) for term in discrete.problem.cost]
