"""What a finished level leaves behind."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from hpcocp.adaptivity.control_summary import ControlSummary
from hpcocp.adaptivity.diagnosis import Diagnosis
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.plot_data import PlotData
from hpcocp.arrays import Floats
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.expressions.expression import Expr
from hpcocp.problem.settings import Settings
from hpcocp.quadrature.interval import Interval

Ending = Literal["solved", "tolerance", "max_dofs", "rounding", "stopped"]
# Rounding ends a run once it is most of the gap, and by itself nearly all that the tolerance allows.
MOSTLY_ROUNDING, ROUNDING_FILLS_TOLERANCE = 0.5, 0.9
LEAST_LOWER = 1 / 16  # of the upper bound: the guess at the cost, while the lower bound says less


@dataclass(frozen=True)
class LevelRecord:
    """One entry of `levels` in summary.json."""

    dofs: int
    cells: int
    lower: float
    upper: float
    newton_iterations: int
    control_lower: float
    control_upper: float
    allowance: float
    flux_dofs: int
    iterations: dict[str, int]
    imbalance: float
    seconds: float
    ranks: int
    degree: int


@dataclass(frozen=True, eq=False)
class LevelResult:
    """A finished level, from which the run can continue."""

    level_state: LevelState
    conclusion: Conclusion
    is_given: bool  # whether the control came from outside
    rounding: float  # the largest share of a gap that is rounding
    indicators: Floats
    record: LevelRecord
    iterates: tuple[Conclusion, ...]
    functions: dict[str, Expr]
    plot_data: PlotData
    control: ControlSummary
    diagnosis: Diagnosis
    ending: Ending = "stopped"  # what ends the run here; "stopped" while it would go on

    @property
    def _goals(self) -> list[Interval]:
        found = self.conclusion
        return [found.optimal_cost, found.control_cost] if self.is_given else [found.delivered]

    def excess(self, settings: Settings) -> float:
        """Return how many times too wide the widest interval is."""
        return max(excess_of(interval, settings) for interval in self._goals)

    def remaining(self, settings: Settings) -> float:
        """Estimate the factor by which the gap must fall: more than the excess, if the upper bound falls with it."""
        share = min(settings.tolerance or 0, 1 - LEAST_LOWER)
        factors = []
        for interval in self._goals:
            final_upper = max(interval.lower, LEAST_LOWER * interval.upper) / (1 - share)
            factors.append(excess_of(interval, settings, min(final_upper, interval.upper)))
        return max(factors)

    def ended(self, settings: Settings) -> "LevelResult":
        """Return the level with the ending that its bounds call for."""
        ending: Ending = "stopped"
        if not settings.has_tolerance:
            ending = "solved"
        elif (excess := self.excess(settings)) <= 1:
            ending = "tolerance"
        elif self.rounding > MOSTLY_ROUNDING and self.rounding * excess > ROUNDING_FILLS_TOLERANCE:
            ending = "rounding"
        return replace(self, ending=ending)


def excess_of(interval: Interval, settings: Settings, cost: float | None = None) -> float:
    """Return how many times too wide an interval is. A relative tolerance refers to `cost`, or to its upper end."""
    allowed = max((settings.tolerance or 0) * (cost or interval.upper), settings.absolute_tolerance or 0)
    if allowed:
        return interval.width / allowed
    return math.inf if interval.width else 0.0
