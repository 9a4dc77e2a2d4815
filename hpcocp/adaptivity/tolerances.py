"""What a run's tolerances ask of a level's intervals, and the ending that follows. Nothing here communicates."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.outputs import Output
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval

Ending = Literal[
    "solved", "tolerance", "max_dofs", "rounding", "stopped", "out_of_reach", "limits_broken", "limits_unproved"
]
OPTIMUM, GIVEN = "optimal_cost", "control_cost"
# Rounding ends a run once it is most of the gap, and by itself nearly all that the tolerance allows.
MOSTLY_ROUNDING, ROUNDING_FILLS_TOLERANCE = 0.5, 0.9
LEAST_LOWER = 1 / 16  # of the far end: the guess at the cost's size, while the near end says less
LEAST_GUESS = 1e-3  # the least that it becomes where the parts of the gap show the cost to be smaller
ABOVE = {"state": 1.0, "product": 0.5, "integrals": 0.5}
UNPROVED = 8.0  # how many times too wide an interval counts while no control is proved to keep the limits
# An interval around a limit is narrowed to this share of the relative tolerance, or of the default one, to decide it.
DECISIVE, USUAL_TOLERANCE = 0.01, 1e-4


class Demand(NamedTuple):
    """An interval, and how wide it may be."""

    interval: Interval
    allowed: float

    @property
    def excess(self) -> float:
        """How many times too wide it is."""
        if math.isinf(self.interval.width):
            return UNPROVED
        if self.allowed:
            return self.interval.width / self.allowed
        return math.inf if self.interval.width else 0.0


def stated_demands(problem: Problem, found: Conclusion, is_given: bool) -> dict[str, Demand]:
    """Return the tolerances of the case, by the keys that the summary gives them."""
    costs = {OPTIMUM: found.optimal_cost, GIVEN: found.control_cost} if is_given else {OPTIMUM: found.delivered}
    demands = {}
    for key, interval in {} if problem.is_evaluated else costs.items():
        size = max(abs(end) for end in interval if math.isfinite(end))
        if (allowed := problem.settings.allowed_width(size)) is not None:
            demands[key] = Demand(interval, allowed)
    for output, interval in found.outputs.items():
        if (allowed := problem.allowed_width(output, interval)) is not None:
            demands[output.key] = Demand(interval, allowed)
    return demands


def demands(problem: Problem, found: Conclusion, is_given: bool) -> dict[str, Demand]:
    """Return those, and what it takes to decide the hard limits. A run without a tolerance has none."""
    if not problem.settings.has_tolerance:
        return {}
    stated = stated_demands(problem, found, is_given)
    if not (is_given or problem.is_evaluated):
        return stated if found.feasible else stated | {OPTIMUM: Demand(found.delivered, 0.0)}
    for output, interval in found.outputs.items():
        if not (output.keeps(*interval) or output.breaks(*interval)):
            allowed = min(_decisive_width(problem, output, interval), stated.get(output.key, (0, math.inf))[1])
            stated[output.key] = Demand(interval, allowed)
    if is_given and math.isinf(found.optimal_cost.upper) and _is_hopeless(problem, found):
        stated.pop(OPTIMUM, None)
    return stated


def _decisive_width(problem: Problem, output: Output, interval: Interval) -> float:
    distance = min(abs(interval.middle - limit) for limit in (output.lower, output.upper))
    return max(distance, DECISIVE * (problem.settings.tolerance or USUAL_TOLERANCE) * interval.size)


def _is_hopeless(problem: Problem, found: Conclusion) -> bool:
    """Tell whether the limits are broken, and no finer mesh is likely to prove that they must be."""
    control = problem.control
    is_bounded = all(each.is_bounded for each in (control.members if isinstance(control, Amplitudes) else [control]))
    return found.breaks_a_limit and not is_bounded


def remaining(problem: Problem, found: Conclusion, is_given: bool, parts: Mapping[str, float]) -> float:
    """Estimate the factor by which the gap must fall: more than the excess, if the cost's size falls with it.

    The gap's `parts` tell how far the upper bound lies above the computed cost, which is near the true one.
    """
    above = sum(share * parts.get(name, 0.0) for name, share in ABOVE.items())
    share, factors = min(problem.settings.tolerance or 0, 1 - LEAST_LOWER), []
    for key, demand in demands(problem, found, is_given).items():
        interval = demand.interval
        if key in (OPTIMUM, GIVEN) and math.isfinite(interval.width):
            guess = np.clip(interval.upper - above, LEAST_GUESS * interval.size, LEAST_LOWER * interval.size)
            final_size = max(interval.lower, -interval.upper, float(guess)) / (1 - share)
            demand = Demand(interval, problem.settings.allowed_width(min(final_size, interval.size)) or 0.0)
        factors.append(demand.excess)
    return max(factors, default=0.0)


def ending_of(problem: Problem, found: Conclusion, is_given: bool, rounding: float) -> Ending:
    """Return what ends a run at these intervals, of whose width the share `rounding` is rounding, or "stopped"."""
    if found.out_of_reach:
        return "out_of_reach"
    excess = max((demand.excess for demand in demands(problem, found, is_given).values()), default=0.0)
    if excess <= 1 or (not is_given and _is_hopeless(problem, found)):
        if not found.feasible:
            return "limits_broken" if found.breaks_a_limit else "limits_unproved"
        return "tolerance" if problem.settings.has_tolerance else "solved"
    return "rounding" if rounding > MOSTLY_ROUNDING and rounding * excess > ROUNDING_FILLS_TOLERANCE else "stopped"
