"""Which cells keep a level's intervals from their tolerances. No interval depends on this."""

from typing import NamedTuple

import numpy as np

from hpcocp.adaptivity.level_solve import LevelJudgements
from hpcocp.adaptivity.tolerances import GIVEN, OPTIMUM, demands
from hpcocp.arrays import Floats
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.bounds.indicators import Gap
from hpcocp.problem.problem import Problem


class Unmet(NamedTuple):
    rounding: float  # the largest share of an interval's width that is rounding
    indicators: Floats
    widest: Gap  # of the costs


def unmet_demands(problem: Problem, judgements: LevelJudgements, found: Conclusion) -> Unmet:
    """Account for the intervals that are still too wide or, if there are none, for all that a tolerance may concern."""
    optimum, given, certified = judgements.optimum, judgements.given, judgements.certified
    asked = demands(problem, found, given is not None)
    wanted = {key for key, demand in asked.items() if demand.excess > 1} or set(asked)
    costs = {OPTIMUM: (optimum.gap, optimum.width, max(abs(optimum.optimal_cost.lower), optimum.control_cost.size))}
    if given:
        costs[GIVEN] = given.gap, given.control_cost.width, given.control_cost.size
    if not wanted:
        wanted = {output.key for output in problem.outputs} if problem.is_evaluated else set(costs)

    def allowed(key: str, size: float) -> float:
        """Return the width by which an interval's indicators are measured."""
        return (asked[key].allowed if key in asked else 0.0) or size or 1.0

    unit = 1.0 if problem.is_evaluated else allowed(OPTIMUM, costs[OPTIMUM][2])
    indicators, rounding = np.zeros(len(optimum.gap.indicators)), 0.0
    for key, (gap, width, size) in costs.items():
        if key in wanted:
            indicators += gap.indicators * (unit / allowed(key, size))
            rounding = max(rounding, gap.rounding / (width or 1))
    values = certified.outputs
    for k, (output, interval) in enumerate(values.intervals.items()):
        is_in_doubt = OPTIMUM in wanted and not optimum.outputs.feasible and not output.keeps(*optimum.outputs.true[k])
        if output.key in wanted or is_in_doubt:
            assert values.errors
            radius = values.errors.radius(k)
            indicators += (
                2
                * radius.value.upper
                * radius.shares
                * (unit / allowed(output.key, interval.width if is_in_doubt else interval.size))
            )
            noise = 2 * (radius.value.rounded - radius.value.computed) + values.centre(k).width
            rounding = max(rounding, noise / (interval.width or 1))
    unmet = [each for key, each in costs.items() if key in wanted] or list(costs.values())
    return Unmet(float(rounding), indicators, max(unmet, key=lambda each: each[1] / (each[2] or 1))[0])
