"""How much other amplitudes can gain on those of a candidate. All collective.

Let y_i be the response to the profile b_i alone, q_i in V₀ its approximation, and M_i that one's majorant. For an
admissible v + δ, with δ = Σ δ_i b_i, and any multipliers μ_j ≥ 0,

    J(v + δ) ≥ Λ(v) − 2M_pM_y − Σ μ_j (L_j − G_j(v)) + Σ_i [2δ_i g_i − 2|δ_i| M_pM_i + d_i δ_i²] + squares + slacks
    g_i = (b_i, p + Σ γ_k d_k + α(v − u^d)) + price_i/2 + Σ μ_j G_j(b_i)/2 + ρ*(q_i)

Each bracket is minimised alone, over the range of its δ_i. The squares and the slacks of `curvature.py` are not
negative. They serve to narrow those ranges, which also encloses the optimal amplitudes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.amplitudes.curvature import Curvature, Sharpness
from hpcocp.bounds.amplitudes.directions import Direction, admit_response_to, plain_n_stars, rough_directions, sharpened
from hpcocp.bounds.amplitudes.narrowing import Narrowed, narrowed
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sharpest, summed
from hpcocp.bounds.cost.remainder import Remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.outputs.values import OutputValues, affordable_solves
from hpcocp.parallel.collective import on_root
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.quadrature.interval import Interval

NEGLIGIBLE = 0.05  # the share of the gap that all amplitudes together may add before their responses are asked for
MOST_CURVED = 40  # amplitudes; a term's curvature needs an integral for each pair, and all their q_i at once
PAYS = 0.8  # the share of a range, or of the gain, that sharper errors of the responses should leave at most
KEPT_CONVEXITY = 1 / 8  # the share of ∫ α(Σ δ_i b_i)² that `_by_alpha` leaves in the brackets


def compare_amplitudes(
    discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, values: OutputValues, known_gap: Bound
) -> tuple[Estimate, list[Interval]]:
    """Bound minus the last three terms of the lower bound, and enclose the optimal amplitudes.

    `known_gap` is at least J(v) less the first three terms, if v keeps the hard limits.
    """
    problem, amplitudes, m_p, gap = discrete.problem, candidate.control.amplitudes, rest.m_p, known_gap.computed
    assert m_p and amplitudes is not None
    if not len(amplitudes):
        return Estimate(NOTHING, m_p.shares), []
    n_stars, curvature, others = plain_n_stars(discrete, m_p), None, list[Estimate]()
    directions = _without_responses(discrete, candidate, n_stars)
    wanted = _worth_a_response(directions, gap)
    affordable = MOST_CURVED if problem.cost else affordable_solves(len(problem.outputs))
    if wanted and len(directions) <= affordable and values.feasible and candidate.response:
        wanted, curvature = list(range(len(directions))), Curvature(discrete, candidate, rest, values)
    elif len(wanted) > affordable and not problem.cost:  # the solver has no responses, so each would take a solve
        norms = ErrorNorms(
            discrete, candidate.adjoint_residual(discrete), m_p, candidate.auxiliary, candidate.adjoint_flux
        )
        pairs = zip(discrete.places, n_stars, strict=True)
        n_stars = [norms.on_the_control(place.control.support, plain, 0.0) for place, plain in pairs]
        directions = _without_responses(discrete, candidate, n_stars)
        wanted = _worth_a_response(directions, gap)[:affordable]
    residual = candidate.adjoint_residual_of_terms(discrete)
    for i in wanted if candidate.response else ():
        profile, response = admit_response_to(discrete, candidate, i)
        if curvature:
            curvature.add(profile, response)
        directions[i] = sharpened(discrete, candidate, residual, m_p, directions[i], response)

    gain = _added(directions)
    if gain.value.upper > gap:
        others = _by_alpha(discrete, candidate, n_stars, gain.value.upper)
    rooms = [each.rooms for each in directions]
    if values.feasible:
        rooms, least = _narrowed(discrete, directions, known_gap.upper, curvature)
        others.append(Estimate(gain.value.or_smaller(Bound.exact(least)), gain.shares))
    return sharpest(gain, *others), _around(discrete, amplitudes.tolist(), rooms)


def _narrowed(
    discrete: DiscreteProblem, directions: Sequence[Direction], known_gap: float, curvature: Curvature | None
) -> Narrowed:
    """Narrow the ranges. The responses' errors are sharpened only if a trial shows that to pay."""

    def with_errors(sharpness: Sharpness) -> Narrowed:
        squares, slacks = (curvature.squares(sharpness), curvature.slacks()) if curvature else (None, None)
        return on_root(discrete.comm, lambda: narrowed(directions, known_gap, squares, slacks))

    plain = with_errors(Sharpness.PLAIN)
    if not (curvature and discrete.problem.cost):
        return plain
    hoped = with_errors(Sharpness.HOPED_FOR)
    pays = hoped.gain < PAYS * plain.gain or np.any(np.sum(hoped.rooms, axis=1) < PAYS * np.sum(plain.rooms, axis=1))
    return with_errors(Sharpness.SHARP) if pays else plain


def _worth_a_response(directions: Sequence[Direction], gap: float) -> list[int]:
    """List the amplitudes whose gains are not negligible, from the largest down."""
    gains = np.array([each.gain().value.upper for each in directions])
    return [i for i in np.argsort(-gains).tolist() if gains[i] > NEGLIGIBLE * gap / len(gains)]


def _added(directions: Sequence[Direction]) -> Estimate:
    gain = directions[0].gain()
    for direction in directions[1:]:
        gain = summed(gain, direction.gain())
    return gain


def _around(discrete: DiscreteProblem, values: list[float], rooms: Sequence[tuple[float, float]]) -> list[Interval]:
    assert discrete.profiles
    found = []
    for member, value, (fall, rise) in zip(discrete.profiles.members, values, rooms, strict=True):
        around = Interval(value, value) + Interval(-fall, rise)
        found.append(Interval(max(around.lower, member.lower), min(around.upper, member.upper)))
    return found


def _without_responses(
    discrete: DiscreteProblem, candidate: Candidate, n_stars: Sequence[Estimate], exactly: bool = False
) -> list[Direction]:
    amplitudes, pairs = discrete.problem.control, zip(discrete.places, candidate.control.functions, strict=True)
    assert isinstance(amplitudes, Amplitudes)
    gradient = [candidate.pressure(discrete, place) + place.alpha * (v - place.target) for place, v in pairs]
    rough = rough_directions(discrete, candidate, n_stars, gradient, exactly)
    return [
        replace(each, slope=each.slope + Interval(price / 2, price / 2), convexity=convexity)
        for each, price, convexity in zip(
            rough, amplitudes.prices.tolist(), amplitudes.convexities.tolist(), strict=True
        )
    ]


def _by_alpha(
    discrete: DiscreteProblem, candidate: Candidate, n_stars: Sequence[Estimate], known: float
) -> list[Estimate]:
    """Bound the gain with no responses, unless that cannot beat the `known` one. It suits profiles that are alike.

    With q_i = 0, all doubts together are at most 2N*‖δ‖ in each place. The share 1 − θ of α‖δ‖² turns that into
    (N*)²/((1 − θ)α), and the share θ stays in the brackets.
    """
    alphas = [place.control.smallest_alpha for place in discrete.places]
    if not all(alphas):
        return []
    pairs = zip(n_stars, alphas, strict=True)
    doubt = summed(*(Estimate(each.value**2 / alpha / (1 - KEPT_CONVEXITY), each.shares) for each, alpha in pairs))
    if doubt.value.upper >= known:
        return []
    brackets = [
        replace(each, doubt=NOTHING, convexity=KEPT_CONVEXITY * each.convexity)
        for each in _without_responses(discrete, candidate, n_stars, exactly=True)
    ]
    return [summed(doubt, _added(brackets))]
