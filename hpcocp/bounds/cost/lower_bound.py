"""The lower bound on J*: how much less than Λ(v) any admissible control can cost. All collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hpcocp import rounding
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sharpest
from hpcocp.bounds.cost.amplitudes import gain_by_amplitudes
from hpcocp.bounds.cost.remainder import Deficit, Remainder, deficits, negligible_beside
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.majorant.majorant import Majorant, representer_norm
from hpcocp.problem.linear_functional import Integrand


@dataclass(frozen=True, eq=False)
class LowerBound:
    """J* ≥ Λ(v) − below − B − gain, with B = ∫ bracket + slack.

    `gain` takes bounds on ∫ bracket and on d_v, the root of ∫ distance. The judge integrates both in one pass with Λ.
    """

    below: Estimate
    parts: dict[str, Bound]  # as those of the remainder, for this `below`
    slack: Bound  # Σ μ_j (L_j − G_j(v))
    bracket: Integrand
    distance: Integrand
    gain: Callable[[Bound, Bound], Estimate]


def lower_bound(discrete: DiscreteProblem, candidate: Candidate, rest: Remainder) -> LowerBound:
    """Compare v with all other admissible controls, in the way that suits the control and the remainder."""
    slack = candidate.slack(discrete)
    if rest.m_p is None:
        nothing = Estimate(NOTHING, rest.m_y.shares)
        return LowerBound(rest.below, rest.parts, slack, bracket(discrete, candidate), Integrand(), lambda *_: nothing)
    if discrete.profiles:
        whole = Deficit(NOTHING, rest.m_p, rest.m_y)
        known_gap = float((whole.below.value + rest.above.value + slack).computed)
        gain = gain_by_amplitudes(discrete, candidate, rest, known_gap)
        return LowerBound(whole.below, rest.parts | whole.parts, slack, Integrand(), Integrand(), lambda *_: gain)

    best = _best_comparison(discrete, candidate, rest, rest.m_p)
    minimiser = discrete.controls.minimiser(candidate.adjoint, candidate.multipliers)
    distance = discrete.controls.integrand((candidate.control.function - minimiser) ** 2)
    parts = rest.parts | best.deficit.parts
    return LowerBound(best.deficit.below, parts, slack, bracket(discrete, candidate), distance, best.gain)


def bracket(discrete: DiscreteProblem, candidate: Candidate) -> Integrand:
    """Return Λ_μ(v) − Λ_μ(v̂), with Λ_μ(v) = Λ(v) + Σ μ_j G_j(v). At each point it is at least (α + μ)(v − v̂)²."""
    controls, v, p = discrete.controls, candidate.control.function, candidate.adjoint
    mu, w = controls.curvature(candidate.multipliers), controls.pull(candidate.multipliers)
    best = controls.minimiser(p, candidate.multipliers)
    smooth = (v - best) * ((controls.alpha + mu) * (v + best) + 2 * (p + w - controls.alpha * controls.target))
    return controls.integrand(smooth) + (controls.sparsity_cost(v) - controls.sparsity_cost(best))


@dataclass(frozen=True, eq=False)
class ControlComparison:
    """What a deficit gives for the controls that are functions."""

    discrete: DiscreteProblem
    deficit: Deficit
    n_star: Estimate  # N* ≥ ‖e*‖_ω
    convexity: float  # at most α + μ

    def gain(self, bracket: Bound, distance: Bound) -> Estimate:
        """Bound what any control can gain on v̂, with the charge for the `distance` ‖v − v̂‖."""
        n_star, m, convexity = self.n_star.value, self.deficit.m, self.convexity
        distance = distance.or_smaller((bracket / convexity).sqrt())
        by_price = Estimate(2 * n_star * distance + n_star**2 / convexity, self.n_star.shares)
        w = max(term.l2_coercivity(self.discrete.controls.control.support) for term in self.discrete.problem.cost)
        if not w:
            return by_price
        # A term holds w‖e‖²_ω. All of it goes against the other control's distance from v̂, or half against v's.
        gain = 0.5 * m.value**2 / math.sqrt(w) / math.sqrt(convexity)
        whole = gain + 2 * self.discrete.control_constant * m.value * distance
        halved = math.sqrt(2) * gain + 1.5 * (m.value**2 * distance / math.sqrt(w)).cbrt() ** 2
        return sharpest(by_price, Estimate(halved.or_smaller(whole), m.shares))

    def size(self) -> float:
        """Return what it would take off Λ if v were v̂."""
        return float(self.deficit.below.value.upper + self.gain(NOTHING, NOTHING).value.upper)


def _best_comparison(
    discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, m_p: Majorant
) -> ControlComparison:
    """Try each deficit with N* by c_Ω or c_Γ, and then N* by duality if that is worth its time."""
    convexity = discrete.problem.control.smallest_alpha + discrete.controls.curvature(candidate.multipliers)
    convexity /= rounding.upwards(2 * len(candidate.multipliers))
    choices = []
    for deficit in deficits(discrete, rest.m_y, m_p):
        n_star = representer_norm(
            discrete, m_p, deficit.m.value, discrete.controls.measure, discrete.controls.simplices
        )
        choices.append(ControlComparison(discrete, deficit, Estimate(n_star, m_p.shares), convexity))

    whole, cross = choices[0], choices[0].deficit.cross.value
    negligible = negligible_beside(cross + rest.above.value, candidate)
    if min(map(ControlComparison.size, choices)) > cross.upper + negligible:
        norms = ErrorNorms(discrete, candidate.adjoint_residual(discrete), m_p, candidate.auxiliary)
        sharp = norms.on_the_control(whole.n_star, negligible * convexity)
        choices.append(ControlComparison(discrete, whole.deficit, sharp, convexity))
    return min(choices, key=ControlComparison.size)
