"""What a finished level leaves behind."""

from dataclasses import dataclass, replace

from hpcocp.adaptivity.control_summary import ControlSummary
from hpcocp.adaptivity.diagnosis import Diagnosis
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.output_summary import OutputSummary
from hpcocp.adaptivity.plot_data import PlotData
from hpcocp.adaptivity.tolerances import Demand, Ending, demands, ending_of, remaining
from hpcocp.arrays import Floats
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.expressions.expression import Expr
from hpcocp.problem.problem import Problem


@dataclass(frozen=True)
class LevelRecord:
    """One entry of `levels` in summary.json."""

    dofs: int
    cells: int
    lower: float
    upper: float  # infinite until some control is proved to keep the hard limits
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
    output_width: float | None = None  # the largest of the outputs' widths, relative to their sizes
    output_excess: float | None = None  # the most times that an output's interval is wider than its tolerance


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
    outputs: OutputSummary
    diagnosis: Diagnosis
    ending: Ending = "stopped"  # what ends the run here; "stopped" while it would go on

    def demands(self, problem: Problem) -> dict[str, Demand]:
        return demands(problem, self.conclusion, self.is_given)

    def remaining(self, problem: Problem) -> float:
        return remaining(problem, self.conclusion, self.is_given, self.diagnosis.gap_parts)

    def ended(self, problem: Problem) -> "LevelResult":
        """Return the level with the ending that its bounds call for."""
        return replace(self, ending=ending_of(problem, self.conclusion, self.is_given, self.rounding))
