"""The lower bound on J*: how much less than Λ(v) any admissible control can cost. All collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.amplitudes.comparison import compare_amplitudes
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sharpest
from hpcocp.bounds.cost.remainder import Deficit, Remainder, deficits, negligible_beside
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.majorant.majorant import Majorant, representer_norm
from hpcocp.bounds.outputs.values import OutputValues
from hpcocp.expressions.expression import Expr
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval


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
    optimal_amplitudes: Sequence[Interval] = ()


def lower_bound(
    discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, values: OutputValues, excess: Bound
) -> LowerBound:
    """Compare v with all other admissible controls, in the way that suits the control and the remainder.

    `excess` bounds that of the outputs' cost.
    """
    slack = candidate.slack(discrete)
    if rest.cross and discrete.profiles:
        known_gap = rest.cross.value + rest.above.value + slack + excess
        gain, optimal = compare_amplitudes(discrete, candidate, rest, values, known_gap)
        parts = rest.parts | {"product": 2 * rest.cross.value, "adjoint": NOTHING}
        return LowerBound(rest.cross, parts, slack, Integrand(), Integrand(), lambda *_: gain, optimal)

    controls = candidate.controls(discrete)
    comparison = against_the_best(
        controls, candidate.control.function, candidate.pressure(discrete, controls), candidate.multipliers
    )
    if rest.m_p is None or rest.cross is None:
        nothing = Estimate(NOTHING, rest.m_y.shares)
        return LowerBound(rest.below, rest.parts, slack, comparison.bracket, Integrand(), lambda *_: nothing)
    best = _best_comparison(discrete, candidate, rest, rest.m_p)
    return LowerBound(best.deficit.below, rest.parts | best.deficit.parts(rest.cross), slack, *comparison, best.gain)


class Bracket(NamedTuple):
    bracket: Integrand  # Λ_μ(v) less the regularised Λ_μ(v̂). At each point it is at least (α + ε + μ)(v − v̂)²
    distance: Integrand  # (v − v̂)²


def against_the_best(controls: ControlSpace, v: Expr, p: Expr, multipliers: Floats) -> Bracket:
    """Compare v with v̂, which minimises Λ_μ(v) = Λ(v) + Σ μ_j G_j(v), regularised. `p` is the adjoint's pressure."""
    mu, w, parabola = controls.curvature(multipliers), controls.pull(multipliers), controls.parabola(p)
    best = controls.minimum(parabola, multipliers)
    smooth = (v - best) * ((parabola.denominator + mu) * (v + best) + 2 * (w - parabola.numerator))
    bracket = controls.integrand(smooth) + (controls.sparsity_cost(v) - controls.sparsity_cost(best))
    return Bracket(bracket + controls.regularisation_loss(v), controls.integrand((v - best) ** 2))


def least_convexity(controls: ControlSpace, multipliers: Floats) -> float:
    """Return a number that is at most α + ε + μ."""
    return (controls.least_convexity + controls.curvature(multipliers)) / rounding.upwards(2 * len(multipliers) + 1)


@dataclass(frozen=True, eq=False)
class ControlComparison:
    """What a deficit gives for the controls that are functions."""

    discrete: DiscreteProblem
    deficit: Deficit
    n_star: Estimate  # N* ≥ ‖e*‖_ω
    convexity: float  # at most α + ε + μ

    def gain(self, bracket: Bound, distance: Bound) -> Estimate:
        """Bound what any control can gain on v̂, with the charge for the `distance` ‖v − v̂‖."""
        n_star, m, convexity = self.n_star.value, self.deficit.m, self.convexity
        distance = distance.or_smaller((bracket / convexity).sqrt())
        by_price = Estimate(2 * n_star * distance + n_star**2 / convexity, self.n_star.shares)
        support = self.discrete.controls.control.support
        w = max((term.l2_coercivity(support) for term in self.discrete.problem.cost), default=0.0)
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
    convexity = least_convexity(candidate.controls(discrete), candidate.multipliers)
    choices = []
    for deficit in deficits(discrete, rest.m_y, m_p):
        n_star = representer_norm(
            discrete, m_p, deficit.m.value, discrete.controls.measure, discrete.controls.simplices
        )
        choices.append(ControlComparison(discrete, deficit, Estimate(n_star, m_p.shares), convexity))

    whole, cross = choices[0], choices[0].deficit.cross.value
    negligible = negligible_beside(cross + rest.above.value, candidate)
    if min(map(ControlComparison.size, choices)) > cross.upper + negligible:
        norms = ErrorNorms(
            discrete, candidate.adjoint_residual(discrete), m_p, candidate.auxiliary, candidate.adjoint_flux
        )
        sharp = norms.on_the_control(discrete.controls.control.support, whole.n_star, negligible * convexity)
        choices.append(ControlComparison(discrete, whole.deficit, sharp, convexity))
    return min(choices, key=ControlComparison.size)
