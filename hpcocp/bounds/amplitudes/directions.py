"""What a change δ_i of one amplitude can gain: the bracket 2δ_i g_i − 2|δ_i| M_pM_i + d_i δ_i² of `comparison.py`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.amplitudes.profile_integrals import ACCURACY
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, scaled, summed
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.linear_output import DualSolution, dual_solution, output_error
from hpcocp.expressions.expression import Expr
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.quadrature.interval import Interval

SLOPE_ACCURACY = 0.1  # of the integrals in g_i, relative to M_pM_i


@dataclass(frozen=True, eq=False)
class Direction:
    """What is known of one bracket. Pairs are for a fall and for a rise of the amplitude."""

    rooms: tuple[float, float]  # at least |δ_i|
    slope: Interval  # holds g_i
    doubt: Bound  # M_pM_i, or N*‖b_i‖
    convexity: float  # d_i
    shares: Floats

    @property
    def rates(self) -> tuple[float, float]:
        """Numbers r for which the bracket is at least −2r|δ| + max(d_i, 0) δ², within the rooms."""
        doubt, rates = float(self.doubt.upper), []
        for steepest, room in zip((self.slope.upper, -self.slope.lower), self.rooms, strict=True):
            concave = -self.convexity * room / 2 * rounding.upwards() if self.convexity < 0 else 0.0
            rates.append((Interval(steepest, steepest) + Interval(doubt, doubt) + Interval(concave, concave)).upper)
        return rates[0], rates[1]

    def gain(self) -> Estimate:
        """Bound minus the least value of the bracket."""
        middle = self.slope.middle
        fall, rise = map(self._along, self.rooms, self.rates, (middle, -middle))
        return Estimate(fall.or_larger(rise), self.shares)

    def _along(self, room: float, most: float, middle: float) -> Bound:
        if most <= 0 or room == 0:
            return NOTHING
        computed = min(max(middle + self.doubt.computed, 0.0), most)
        rate = Bound(computed, min(computed + self.doubt.rounded - self.doubt.computed, most), most)
        bounds = [rate**2 / self.convexity] if self.convexity > 0 else []
        bounds.append(2 * rate * room if math.isfinite(room) else Bound.exact(math.inf))
        return min(bounds, key=lambda bound: bound.upper)

    def below(self, most: float) -> "Direction":
        """Narrow the rooms to where the bracket can be at most this."""
        convexity, reaches = max(self.convexity, 0.0), []
        for rate in self.rates:
            root = math.hypot(rate, math.sqrt(convexity) * math.sqrt(most))
            if rate < 0:
                reaches.append(most / (root - rate))
            else:
                reaches.append((rate + root) / convexity if convexity else math.inf)
        return self.within(*(rounding.upwards(8) * reach + rounding.UNDERFLOW for reach in reaches))

    def within(self, fall: float, rise: float) -> "Direction":
        """Narrow the rooms. A number that is not one narrows nothing."""
        return replace(self, rooms=(float(np.fmin(self.rooms[0], fall)), float(np.fmin(self.rooms[1], rise))))


def plain_n_stars(discrete: DiscreteProblem, m_p: Estimate) -> list[Estimate]:
    """Return N* ≥ ‖e*‖ in each of the control's places, by c_Ω and c_Γ."""
    return [scaled(discrete.constants[place.measure], m_p) for place in discrete.places]


def rough_directions(
    discrete: DiscreteProblem,
    candidate: Candidate,
    n_stars: Sequence[Estimate],
    gradient: Sequence[Expr],
    exactly: bool = False,
) -> list[Direction]:
    """Take q_i = 0, so that the doubt is at most N*‖b_i‖. That settles an amplitude that is pressed against a bound.

    There is an N* for each place. The g_i are (b_i, gradient) + Σ μ_j G_j(b_i)/2, and the d_i are zero. The integrals
    are as accurate as the doubt makes it worth while, unless they are wanted `exactly`.
    """
    amplitudes, profiles, values = discrete.problem.control, discrete.profiles, candidate.control.amplitudes
    assert isinstance(amplitudes, Amplitudes) and profiles and values is not None
    doubts = [
        sum((n_star.value * norm for n_star, norm in zip(n_stars, norms, strict=True)), NOTHING)
        for norms in amplitudes.norms.T
    ]

    # A response would make the doubt smaller by about the resolution.
    allowed = SLOPE_ACCURACY * discrete.resolution * np.array([doubt.upper for doubt in doubts])
    accuracy, floor = (ACCURACY, 0.0) if exactly else (0.0, allowed)
    own = profiles.tested(gradient, range(len(values)), accuracy, floor, discrete.highest_degree)
    halves, (centres, radii) = candidate.multipliers / 2, amplitudes.unit_usages
    noise = (len(halves) + 1) * rounding.ROUNDOFF * (np.abs(own.centre) + halves @ np.abs(centres))
    radius = (own.radius + halves @ radii + noise) * rounding.upwards(len(halves) + 2)
    slopes = [Interval.outwards(g - r, g + r) for g, r in zip(own.centre + halves @ centres, radius, strict=True)]

    directions, shares = [], summed(*n_stars).shares
    for member, value, slope, doubt in zip(amplitudes.members, values.tolist(), slopes, doubts, strict=True):
        changes = Interval(member.lower, member.upper) - Interval(value, value)
        directions.append(Direction((0.0 - changes.lower, changes.upper), slope, doubt, 0.0, shares))
    return directions


def admit_response_to(discrete: DiscreteProblem, candidate: Candidate, index: int) -> tuple[Integrand, DualSolution]:
    """Return a profile's load, and the solver's q_i for it with M_i."""
    assert discrete.profiles and candidate.response
    profile = discrete.profiles.integrand(discrete.profiles.single(index))
    output = Functional.of_load(profile, discrete.mesh.dimension)
    return profile, dual_solution(discrete, discrete.form.adjoint, output, candidate.response(index), for_l2=True)


def sharpened(
    discrete: DiscreteProblem,
    candidate: Candidate,
    residual: Functional,
    m_p: Estimate,
    rough: Direction,
    response: DualSolution,
) -> Direction:
    """Enclose (b_i, e*), which is a linear output of the adjoint's error. Its dual solution is the response y_i.

    `residual` is ρ* without Σ γ_k ℓ_k, whose integrals are known already. The better direction is returned.
    """
    allowed = SLOPE_ACCURACY * (m_p.value * response.majorant.value).upper
    correction, doubt = output_error(discrete, response, residual, m_p, allowed)
    if candidate.slopes.any():
        correction += discrete.outputs.summed(candidate.slopes, response.function)
    sharp = replace(rough, slope=rough.slope + correction, doubt=doubt.value, shares=doubt.shares)
    return min(sharp, rough, key=lambda each: each.gain().value.upper)
