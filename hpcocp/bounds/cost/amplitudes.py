"""How much other amplitudes can gain on those of a candidate. All collective.

Let y_i be the response to the profile b_i alone, q_i in V₀ its approximation, and M_i that one's majorant. For an
admissible v + δ, with δ = Σ δ_i b_i, and any multipliers μ_j ≥ 0,

    J(v + δ) ≥ Λ(v) − 2M_pM_y − Σ μ_j (L_j − G_j(v)) + Σ_i [2δ_i g_i − 2|δ_i| M_pM_i + d_i δ_i²] + ‖Ce_δ‖²
    g_i = (b_i, p + α(v − u^d)) + Σ μ_j G_j(b_i)/2 + ρ*(q_i)

Each bracket is minimised alone, over the range of its δ_i. The last term is dropped. Where that is too wide, two other
bounds are tried: `_by_price` and `_by_curvature`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sharpest, summed
from hpcocp.bounds.certificate import Solved
from hpcocp.bounds.cost.diagonal_minorant import convexities
from hpcocp.bounds.cost.profile_integrals import ACCURACY
from hpcocp.bounds.cost.remainder import Remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.linear_output import dual_solution, output_error
from hpcocp.bounds.majorant.majorant import Majorant
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.problem.amplitudes import Amplitude, Amplitudes, Enclosed
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval

NEGLIGIBLE = 0.05  # the share of the gap that all amplitudes together may add before their responses are asked for
SLOPE_ACCURACY = 0.02  # of the integrals in g_i, relative to M_pM_i
MOST_CURVED = 40  # amplitudes; the curvature needs an integral for each pair, and all their q_i at once
KEPT_PRICE = 1 / 8  # the share of ∫ α(Σ δ_i b_i)² that `_by_price` leaves in the brackets
SLIGHT_LOSS = 0.2  # of κ_D, below which the N_qi are not sharpened
CURVATURE_SHARES = (0.5, 2.0**-4, 2.0**-8)  # the θ that are tried


@dataclass(frozen=True, eq=False)
class _Direction:
    """What is known of one bracket."""

    member: Amplitude
    value: float  # a_i
    slope: Interval  # holds g_i
    doubt: Bound  # M_pM_i
    convexity: float  # d_i
    shares: Floats
    response: Expr = ZERO  # q_i
    error: ErrorNorms | None = None  # y_i − q_i, if there is a q_i

    def gain(self, more_convexity: float = 0.0) -> Estimate:
        """Bound the largest 2|δ|M_pM_i − 2δg_i − d_iδ², where a_i + δ lies within its bounds."""
        convexity = (Interval(self.convexity, self.convexity) + Interval(more_convexity, more_convexity)).lower
        upwards = self._along(self.member.upper - self.value, -self.slope.lower, -self.slope.upper, convexity)
        downwards = self._along(self.value - self.member.lower, self.slope.upper, self.slope.lower, convexity)
        return Estimate(upwards.or_larger(downwards), self.shares)

    def _along(self, room: float, steepest: float, gentlest: float, convexity: float) -> Bound:
        """Bound the gain in one direction, in which the cost falls at a rate between 2 × gentlest and 2 × steepest."""
        most = max((Interval(steepest, steepest) + Interval(self.doubt.upper, self.doubt.upper)).upper, 0.0)
        computed = min(max((steepest + gentlest) / 2 + self.doubt.computed, 0.0), most)
        rate = Bound(computed, min(computed + self.doubt.rounded - self.doubt.computed, most), most)
        bounds = [rate**2 / convexity] if convexity > 0 else []
        if np.isfinite(room):
            bounds.append(2 * rate * room + (Bound.exact(-convexity) * room * room if convexity < 0 else NOTHING))
        return min(bounds, key=lambda bound: bound.upper)


def gain_by_amplitudes(discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, known_gap: float) -> Estimate:
    """Bound minus the last two terms of the lower bound. `known_gap` only decides what is worth its time."""
    m_p, response = rest.m_p, candidate.response
    assert m_p
    rough = _without_responses(discrete, candidate, m_p)
    if response is None:
        return summed(*(direction.gain() for direction in rough))

    def sharpened(index: int) -> _Direction:
        return _with_response(discrete, candidate, m_p, rough[index], index, response(index))

    gain, count = Estimate(NOTHING, m_p.shares), len(rough)
    kept: dict[int, _Direction] = {}
    for index, direction in enumerate(rough):
        own = direction.gain()
        if own.value.upper > NEGLIGIBLE * known_gap / count:
            sharper = sharpened(index)
            own = sharpest(own, sharper.gain())
            if count <= MOST_CURVED:
                kept[index] = sharper
        gain = summed(gain, own)
    if gain.value.upper > known_gap:
        gain = sharpest(gain, *_by_price(discrete, candidate, m_p, gain.value.upper))
    if gain.value.upper <= known_gap or count > MOST_CURVED:
        return gain
    moving = [kept.get(i) or sharpened(i) for i, each in enumerate(rough) if each.member.lower < each.member.upper]
    return sharpest(gain, *_by_curvature(discrete, rest, moving))


def _without_responses(
    discrete: DiscreteProblem, candidate: Candidate, m_p: Majorant, exactly: bool = False
) -> list[_Direction]:
    """Take q_i = 0, so that M_i ≤ c‖b_i‖. That settles an amplitude which is firmly pressed against a bound.

    The g_i are integrated as far as that doubt makes it worth while, unless they are wanted `exactly`.
    """
    amplitudes, profiles, values = discrete.problem.control, discrete.profiles, candidate.control.amplitudes
    assert isinstance(amplitudes, Amplitudes) and profiles and values is not None
    constants = [discrete.constants[place.measure] for place in discrete.places]
    doubts = [
        m_p.value * sum((c * Bound.exact(n) for c, n in zip(constants, norms, strict=True)), NOTHING)
        for norms in amplitudes.norms.T
    ]

    pairs = zip(discrete.places, candidate.control.functions, strict=True)
    gradient = [candidate.adjoint + place.alpha * (v - place.target) for place, v in pairs]
    # A response would make the doubt smaller by about the resolution.
    allowed = SLOPE_ACCURACY * discrete.resolution * np.array([doubt.upper for doubt in doubts])
    accuracy, floor = (ACCURACY, 0.0) if exactly else (0.0, allowed)
    own = profiles.tested(gradient, range(len(values)), accuracy, floor, discrete.highest_degree)
    halves, (centres, radii) = candidate.multipliers / 2, amplitudes.unit_usages
    noise = (len(halves) + 1) * rounding.ROUNDOFF * (np.abs(own.centre) + halves @ np.abs(centres))
    radius = (own.radius + halves @ radii + noise) * rounding.upwards(len(halves) + 2)
    slopes = [Interval.outwards(g - r, g + r) for g, r in zip(own.centre + halves @ centres, radius, strict=True)]
    parts = zip(amplitudes.members, values.tolist(), slopes, doubts, amplitudes.convexities.tolist(), strict=True)
    return [_Direction(*each, m_p.shares) for each in parts]


def _by_price(discrete: DiscreteProblem, candidate: Candidate, m_p: Majorant, known: float) -> list[Estimate]:
    """Bound the gain of profiles that are nearly alike, whose d_i are tiny, unless that cannot beat the `known` one.

    With q_i = 0, all doubts together are at most 2M_p c‖δ‖ in each place. The share 1 − θ of α‖δ‖²
    turns that into c²M_p²/((1 − θ)α), and the share θ stays in the brackets.
    """
    prices = [place.control.smallest_alpha for place in discrete.places]
    if not all(prices):
        return []
    constants = [discrete.constants[place.measure] for place in discrete.places]
    doubt = sum(((c * m_p.value) ** 2 / price for c, price in zip(constants, prices, strict=True)), NOTHING)
    if doubt.upper >= known:
        return []
    brackets = [
        replace(each, doubt=NOTHING, convexity=KEPT_PRICE * each.convexity).gain()
        for each in _without_responses(discrete, candidate, m_p, exactly=True)
    ]
    return [summed(Estimate(doubt / (1 - KEPT_PRICE), m_p.shares), *brackets)]


def _with_response(
    discrete: DiscreteProblem, candidate: Candidate, m_p: Majorant, rough: _Direction, index: int, response: Solved
) -> _Direction:
    """Enclose (b_i, e*), which is a linear output of the adjoint's error. Its dual solution is the response y_i."""
    assert discrete.profiles
    profile = discrete.profiles.integrand(discrete.profiles.single(index))
    dual = dual_solution(discrete, discrete.form.adjoint, profile, response, for_l2=True)
    allowed = SLOPE_ACCURACY * (m_p.value * dual.majorant.value).upper
    correction, doubt = output_error(discrete, dual, candidate.adjoint_residual(discrete), m_p, allowed)
    return replace(
        rough,
        slope=rough.slope + correction,
        doubt=doubt.value,
        shares=doubt.shares,
        response=dual.function,
        error=ErrorNorms(discrete, dual.residual, dual.majorant, candidate.auxiliary),
    )


def _in_the_targets(discrete: DiscreteProblem, errors: Sequence[Bound]) -> Bound:
    """Turn a bound in each term's norm into one in the norm ‖C·‖ of the terms that have a target."""
    return sum(
        (error**2 for term, error in zip(discrete.problem.cost, errors, strict=True) if term.has_target), NOTHING
    ).sqrt()


def _by_curvature(discrete: DiscreteProblem, rest: Remainder, directions: Sequence[_Direction]) -> list[Estimate]:
    """Bound the gain by the term ‖Ce_δ‖², in one way for each θ.

    Let ‖C Σ δ_i q_i‖² ≥ Σ D_i δ_i² = ‖δ‖²_D, and let N and N_qi bound the errors of q and the q_i. Then
    ‖Ce_δ‖ ≥ κ_D‖δ‖_D − N with κ_D = 1 − (Σ N_qi²/D_i)^½, so ‖Ce_δ‖² ≥ θκ_D²‖δ‖²_D − θN²/(1 − θ) for 0 < θ < 1.
    """
    gram = Enclosed(*np.zeros((2, len(directions), len(directions))))
    responses = [each.response for each in directions]
    for i, first in enumerate(responses):
        products = [
            sum((term.product(discrete.form, first, second) for term in discrete.problem.cost), Integrand())
            for second in responses[: i + 1]
        ]
        for matrix, row in zip(gram, Enclosed.of(enclosed(discrete, products, discrete.usage_accuracy)), strict=True):
            matrix[i, : i + 1] = matrix[: i + 1, i] = row
    least = discrete.comm.bcast(convexities(gram, np.ones(len(directions), dtype=bool)))
    if not np.all(least > 0):
        return []
    losses = []
    for each, d in zip(directions, least, strict=True):
        assert each.error
        errors = each.error.in_the_terms(SLIGHT_LOSS**2 * d / len(directions))
        losses.append(_in_the_targets(discrete, [error.value for error in errors]) ** 2 / d)
    lost = sum(losses, NOTHING).sqrt().upper
    kept = max(1 - lost, 0.0) ** 2 / rounding.upwards(3) * least
    price = _in_the_targets(discrete, rest.errors) ** 2
    shares = summed(rest.below, rest.above).shares
    bounds = []
    for theta in CURVATURE_SHARES:
        brackets = (each.gain(theta * d) for each, d in zip(directions, kept, strict=True))
        bounds.append(summed(Estimate(theta * price / (1 - theta), shares), *brackets))
    return bounds
