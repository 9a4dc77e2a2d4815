"""Every interval for a cost, an error or a distance that is printed. None is formed outside the judge."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.cost.breakdown import CostBreakdown
from hpcocp.bounds.indicators import Gap
from hpcocp.bounds.majorant.majorant import Majorant
from hpcocp.errors import SolverError
from hpcocp.quadrature.interval import Interval


def cost_between(lower: float, upper: float) -> Interval:
    """Make the interval for a cost, which is never negative. Ends that cross show a fault, and are never a result."""
    if not (lower < math.inf and upper < math.inf):
        raise SolverError("the bounds overflow; the data's scales may be too far apart")
    if max(lower, 0.0) > upper:
        raise SolverError(
            f"the bounds contradict each other, as {max(lower, 0.0):.17g} exceeds {upper:.17g}, so none is reported. "
            "Rounding or quadrature has failed on these data"
        )
    return Interval(float(max(lower, 0.0)), float(upper))


@dataclass(frozen=True)
class Conclusion:
    """What is known of an admissible control v."""

    control_cost: Interval  # holds J(v)
    optimal_cost: Interval  # holds J*

    def knowing(self, optimal_cost: Interval) -> "Conclusion":
        """Combine it with another interval for J*. Since v is admissible, J* ≤ J(v)."""
        lower = max(self.optimal_cost.lower, optimal_cost.lower)
        upper = min(self.optimal_cost.upper, optimal_cost.upper, self.control_cost.upper)
        return Conclusion(
            cost_between(max(lower, self.control_cost.lower), self.control_cost.upper), cost_between(lower, upper)
        )

    def after(self, earlier: "Conclusion", same_control: bool) -> "Conclusion":
        """Combine it with what an earlier level has shown. Two intervals for one number must meet."""
        own = self.control_cost
        other = earlier.control_cost if same_control else own
        control_cost = cost_between(max(own.lower, other.lower), min(own.upper, other.upper))
        return Conclusion(control_cost, self.optimal_cost).knowing(earlier.optimal_cost)

    @property
    def delivered(self) -> Interval:
        """The interval from the best lower bound on J* to the upper bound of this control."""
        return Interval(self.optimal_cost.lower, self.control_cost.upper)

    @property
    def error_squared(self) -> Interval:
        """The interval for err²(v) = J(v) − J*."""
        return (self.control_cost - self.optimal_cost).non_negative()

    def error_squared_of(self, other: "Conclusion") -> Interval:
        """Enclose err² of another control, by this interval for J*."""
        return Conclusion(other.control_cost, self.optimal_cost).error_squared

    # err² is at least ‖C(y(v) − y(u))‖² + α‖v − u‖², where u is optimal and C is of the terms with a target.

    @property
    def state_distance(self) -> Interval:
        return Interval(0.0, self.error_squared.upper).sqrt()

    def control_distance(self, smallest_alpha: float) -> Interval | None:
        """Enclose ‖v − u‖. Return None if there is no α, as optimal controls may then lie far apart."""
        return Interval.outwards(0.0, self.error_squared.upper / smallest_alpha).sqrt() if smallest_alpha else None

    def relative_control_distance(self, smallest_alpha: float, norm: Interval) -> Interval | None:
        """Enclose ‖v − u‖/‖v‖, where `norm` holds ‖v‖."""
        distance = self.control_distance(smallest_alpha)
        return Interval.outwards(0.0, distance.upper / norm.lower) if distance and norm.lower > 0 else None


@dataclass(frozen=True, eq=False)
class Judgement:
    """The judge's answer to one certificate."""

    candidate: Candidate
    control_cost: Interval
    optimal_cost: Interval
    gap: Gap
    majorant: Majorant  # M_y, or M_c
    breakdown: CostBreakdown

    @property
    def conclusion(self) -> Conclusion:
        return Conclusion(self.control_cost, self.optimal_cost)

    def with_best_lower_bound(self, others: Iterable[Conclusion]) -> "Judgement":
        lower = max(each.optimal_cost.lower for each in (self.conclusion, *others))
        return replace(self, optimal_cost=cost_between(lower, self.optimal_cost.upper))

    def with_upper_bounds_of(self, other: "Judgement") -> "Judgement":
        """Take the other's upper bounds, and its control. The lower bound on J(v) stays only if that is the same."""
        control = other.candidate.control
        same = control is self.candidate.control
        lower = (self.control_cost if same else self.optimal_cost).lower
        return replace(
            self,
            candidate=replace(self.candidate, control=control),
            breakdown=self.breakdown if same else replace(other.breakdown, terms=self.breakdown.terms),
            control_cost=cost_between(lower, other.control_cost.upper),
            optimal_cost=cost_between(self.optimal_cost.lower, other.optimal_cost.upper),
        )
