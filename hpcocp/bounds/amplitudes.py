"""How much other amplitudes can gain on those of a candidate. All collective.

Let y_i be the response to the profile b_i alone, q_i in V₀ its approximation, and M_i that one's majorant. For an
admissible w = v + Σ δ_i b_i and any multipliers μ_j ≥ 0,

    J(w) ≥ Λ(v) − 2M_pM_y − Σ μ_j (L_j − G_j(v)) + Σ_i [2δ_i g_i − 2|δ_i| M_pM_i + d_i δ_i²]
    g_i = (b_i, p + α(v − u^d)) + Σ μ_j G_j(b_i)/2 + ρ*(q_i)

Each bracket is minimised alone, over the range of its δ_i.
"""

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate, admit_response
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Response
from hpcocp.bounds.gap import blended
from hpcocp.bounds.integrals import enclosed
from hpcocp.bounds.majorant import Estimate, Majorant, majorant
from hpcocp.bounds.spaces import Spaces
from hpcocp.problem.amplitudes import Amplitude, Amplitudes, Profiles
from hpcocp.problem.functional import Functional
from hpcocp.quadrature.interval import Interval

NEGLIGIBLE = 0.05  # the share of the gap that all amplitudes together may add before their responses are asked for
SLOPE_ACCURACY = 0.02  # of the integrals in g_i, relative to M_pM_i


def gain_by_amplitudes(
    spaces: Spaces, candidate: Candidate, response: Response | None, m_p: Majorant, known_gap: float
) -> Estimate:
    """At least minus the sum of the brackets. `known_gap` only decides which responses are worth their time."""
    amplitudes, profiles, values = spaces.problem.control, spaces.profiles, candidate.control.amplitudes
    assert isinstance(amplitudes, Amplitudes) and profiles and values is not None
    # With q_i = 0, M_i is at most c‖b_i‖. That settles an amplitude which is firmly pressed against a bound.
    constants = [place.pick(spaces.friedrichs, spaces.trace) for place in spaces.places]
    doubts = m_p.value * sum(
        (c * Bound.exact(norms) for c, norms in zip(constants, amplitudes.norms, strict=True)), NOTHING
    )
    slopes = _slopes(spaces, candidate, amplitudes, profiles, SLOPE_ACCURACY * spaces.resolution * doubts.upper)
    adjoint_residual = candidate.adjoint_residual(spaces)

    gain = Estimate(NOTHING, m_p.shares)
    for i, member in enumerate(amplitudes.members):
        value, convexity = float(values[i]), float(amplitudes.convexities[i])
        doubt = Bound(doubts.computed[i], doubts.rounded[i], doubts.upper[i])
        own = Estimate(_most_gain(member, value, slopes[i], doubt, convexity), m_p.shares)
        if response and own.value.upper > NEGLIGIBLE * known_gap / len(values):
            q_i, flux = admit_response(spaces, response, i)
            load = Functional.of_load(profiles.density(profiles.single(i)), spaces.mesh.dimension)
            m_i = majorant(spaces, spaces.form.residual(load, q_i), flux)
            doubt = m_p.value * m_i.value
            slope = slopes[i] + enclosed(spaces, spaces.form.value(adjoint_residual, q_i), SLOPE_ACCURACY * doubt.upper)
            sharper = _most_gain(member, value, slope, doubt, convexity)
            own = Estimate(own.value.or_smaller(sharper), (m_p.shares + m_i.shares) / 2)
        gain = Estimate(gain.value + own.value, blended((gain.value, gain.shares), (own.value, own.shares)))
    return gain


def _slopes(
    spaces: Spaces, candidate: Candidate, amplitudes: Amplitudes, profiles: Profiles, allowed: Floats
) -> list[Interval]:
    """Each g_i, without its last term."""
    pairs = zip(spaces.places, candidate.control.functions, strict=True)
    gradient = [candidate.adjoint + place.alpha * (v - place.target) for place, v in pairs]
    own = profiles.tested(gradient, range(len(allowed)), 0.0, allowed, spaces.highest_degree)
    halves, (centres, radii) = candidate.multipliers / 2, amplitudes.unit_usages
    noise = (len(halves) + 1) * rounding.ROUNDOFF * (np.abs(own.centre) + halves @ np.abs(centres))
    radius = (own.radius + halves @ radii + noise) * rounding.upwards(len(halves) + 2)
    return [Interval.outwards(g - r, g + r) for g, r in zip(own.centre + halves @ centres, radius, strict=True)]


def _most_gain(member: Amplitude, value: float, slope: Interval, doubt: Bound, convexity: float) -> Bound:
    """The largest 2|δ| × doubt − 2δg − dδ², where g lies in `slope`, and value + δ in the member's range."""
    middle, gains = (slope.lower + slope.upper) / 2, []
    for room, steepest, typical in (
        (member.upper - value, -slope.lower, -middle),
        (value - member.lower, slope.upper, middle),
    ):
        rate = max((Interval(steepest, steepest) + Interval(doubt.upper, doubt.upper)).upper, 0.0)
        descent = Bound(
            min(max(typical + doubt.computed, 0.0), rate), min(max(typical + doubt.rounded, 0.0), rate), rate
        )
        bounds = [descent**2 / convexity] if convexity > 0 else []
        if np.isfinite(room):
            bounds.append(2 * descent * room + max(-convexity, 0.0) * Bound.exact(room) ** 2)
        gains.append(min(bounds, key=lambda bound: bound.upper))
    return max(gains, key=lambda bound: bound.upper)
