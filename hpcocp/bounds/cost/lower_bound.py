"""How far below Λ the cost of any control that is a function can lie, in the table's last row. All collective."""

import math

from hpcocp import rounding
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.estimate import Error
from hpcocp.bounds.majorant.majorant import Estimate, Majorant, representer_norm, sharpest


class Shortfall:
    """What follows from J − Λ ≥ −taken − 2a(e*, e), for an e* with |||e*||| ≤ m and ‖e*‖_ω ≤ N*."""

    def __init__(
        self, discrete: DiscreteProblem, convexity: float, m_y: Majorant, taken: Bound, m: Estimate, n_star: Estimate
    ) -> None:
        self._m, self.n_star, self.taken, self.cross = m, n_star, taken, 2 * m.value * m_y.value
        self._hold = max(term.hold_on(discrete.controls.control.support) for term in discrete.problem.cost)
        self._convexity, self._constant = convexity, discrete.control_constant
        self.below = taken + self.cross
        self.parts = [(self.cross / 2, m_y.shares), (taken + self.cross / 2, m.shares)]  # of that, for refinement
        self.moving = float(self.for_optimum(NOTHING, NOTHING).value.upper)

    def for_optimum(self, bracket: Bound, distance: Bound) -> Estimate:
        """The most that any control can gain on v̂, with the charge for the `distance` ‖v − v̂‖."""
        n_star, m, convexity = self.n_star.value, self._m.value, self._convexity
        distance = distance.or_smaller((bracket / convexity).sqrt())
        by_price = Estimate(2 * n_star * distance + n_star**2 / convexity, self.n_star.shares)
        if not self._hold:
            return by_price
        # A term holds w‖e‖²_ω. All of it goes against the other control's distance from v̂, or half against v's.
        gain = 0.5 * m**2 / math.sqrt(self._hold) / math.sqrt(convexity)
        halved = math.sqrt(2) * gain + 1.5 * (m**2 * distance / math.sqrt(self._hold)).cbrt() ** 2
        return sharpest(by_price, Estimate(halved.or_smaller(gain + 2 * self._constant * m * distance), self._m.shares))


def least_shortfall(
    discrete: DiscreteProblem, candidate: Candidate, m_y: Majorant, m_p: Majorant, negligible: float
) -> Shortfall:
    """N* is sharpened by duality, unless what it stands for is `negligible`."""
    convexity = _convexity(discrete, candidate)

    def plain(taken: Bound, m: Bound) -> Shortfall:
        n_star = Estimate(representer_norm(discrete, m_p, m, discrete.controls.simplices), m_p.shares)
        return Shortfall(discrete, convexity, m_y, taken, Estimate(m, m_p.shares), n_star)

    def size(choice: Shortfall) -> float:
        return float(choice.below.upper) + choice.moving

    choices = [whole := plain(NOTHING, m_p.value)]
    # A term that holds w‖∇e‖²_A takes up the part of ρ* that sees only ∇e.
    if hold := max(term.hold_on_the_gradient for term in discrete.problem.cost):
        choices += [plain(g**2 / hold, beyond) for g, beyond in m_p.splits]
    if min(map(size, choices)) > whole.below.upper + negligible:
        error = Error(discrete, candidate.adjoint_residual(discrete), m_p, candidate.auxiliary)
        n_star = error.on_the_control(whole.n_star, negligible * convexity)
        choices.append(Shortfall(discrete, convexity, m_y, NOTHING, m_p, n_star))
    return min(choices, key=size)


def _convexity(discrete: DiscreteProblem, candidate: Candidate) -> float:
    """At most α + μ."""
    computed = discrete.problem.control.smallest_alpha + discrete.controls.curvature(candidate.multipliers)
    return computed / rounding.upwards(2 * len(candidate.multipliers))
