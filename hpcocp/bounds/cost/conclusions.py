"""Every interval for a cost, an error or a distance that is printed. None is formed outside the judge."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.cost.breakdown import CostBreakdown
from hpcocp.bounds.indicators import Gap
from hpcocp.bounds.majorant.majorant import Majorant
from hpcocp.bounds.outputs.values import OutputValues
from hpcocp.errors import SolverError
from hpcocp.problem.outputs import Output
from hpcocp.quadrature.interval import Interval


def cost_between(lower: float, upper: float | None, least: float = -math.inf) -> Interval:
    """Make the interval for a cost, which is at `least` this. None stands for an upper bound that is not known.

    Ends that cross show a fault, and are never a result.
    """
    ends = Interval(float(max(lower, least)), math.inf if upper is None else float(upper))
    if not (math.isfinite(ends.lower) and (upper is None or math.isfinite(upper))):
        raise SolverError("the bounds overflow; the data's scales may be too far apart")
    return _shared(ends)


def _shared(*intervals: Interval) -> Interval:
    """Return what intervals for one number share."""
    lower, upper = max(each.lower for each in intervals), min(each.upper for each in intervals)
    if lower > upper:
        raise SolverError(
            f"the bounds contradict each other, as {lower:.17g} exceeds {upper:.17g}, so none is reported. "
            "Rounding or quadrature has failed on these data"
        )
    return Interval(lower, upper)


@dataclass(frozen=True)
class Conclusion:
    """What is known of a control v that lies in the box and keeps the constraints, and of the optimum."""

    control_cost: Interval  # holds J(v)
    optimal_cost: Interval  # holds J*. It has no upper end until some control is proved to keep the hard limits
    outputs: Mapping[Output, Interval] = field(default_factory=dict)  # hold those of y(v)
    optimal_amplitudes: tuple[Interval, ...] = ()
    out_of_reach: tuple[str, ...] = ()  # the keys of limits that no control keeps together

    @property
    def feasible(self) -> bool:
        """Whether v is proved to keep the hard limits."""
        return all(output.keeps(each.lower, each.upper) for output, each in self.outputs.items())

    @property
    def breaks_a_limit(self) -> bool:
        return any(output.breaks(each.lower, each.upper) for output, each in self.outputs.items())

    def knowing(self, other: "Conclusion") -> "Conclusion":
        """Combine it with what another says of the optimum. If v is feasible, J* ≤ J(v)."""
        own, optimal = self.control_cost, _shared(self.optimal_cost, other.optimal_cost)
        if self.feasible:
            optimal = _shared(optimal, Interval(-math.inf, own.upper))
            own = _shared(own, Interval(optimal.lower, math.inf))
        known = [each.optimal_amplitudes for each in (self, other) if each.optimal_amplitudes]
        out_of_reach = self.out_of_reach or other.out_of_reach
        if out_of_reach and optimal.upper < math.inf:
            raise SolverError("the bounds contradict each other on whether the limits can be kept, so none is reported")
        return Conclusion(own, optimal, self.outputs, tuple(map(_shared, *known)) if known else (), out_of_reach)

    def after(self, earlier: "Conclusion", same_control: bool) -> "Conclusion":
        """Combine it with what an earlier level has shown. Two intervals for one number must meet."""
        if not same_control:
            return self.knowing(earlier)
        outputs = {output: _shared(each, earlier.outputs[output]) for output, each in self.outputs.items()}
        return replace(self, control_cost=_shared(self.control_cost, earlier.control_cost), outputs=outputs).knowing(
            earlier
        )

    @property
    def delivered(self) -> Interval:
        """The interval from the best lower bound on J* to the upper bound that this control gives."""
        return Interval(self.optimal_cost.lower, self.control_cost.upper if self.feasible else math.inf)

    # The rest needs a feasible v.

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
    outputs: OutputValues
    optimal_amplitudes: Sequence[Interval] = ()
    out_of_reach: tuple[str, ...] = ()

    @property
    def width(self) -> float:
        """The width of the interval for J*, or about what it would be if the control kept the limits."""
        return self.optimal_cost.width if self.outputs.feasible else sum(self.gap.parts.values())

    @property
    def conclusion(self) -> Conclusion:
        amplitudes = tuple(self.optimal_amplitudes)
        return Conclusion(self.control_cost, self.optimal_cost, self.outputs.intervals, amplitudes, self.out_of_reach)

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
            outputs=self.outputs if same else other.outputs,
            control_cost=cost_between(lower, other.control_cost.upper),
            optimal_cost=cost_between(self.optimal_cost.lower, other.optimal_cost.upper),
        )
