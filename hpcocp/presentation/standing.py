"""Whether a run gave what was asked of it: its ending, its hard limits and its tolerances."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hpcocp.presentation.digits import relative_width
from hpcocp.presentation.outputs import limits_that_are
from hpcocp.presentation.phrases import joined, listed

Tone = Literal["good", "plain", "open", "bad"]
WIDE = 0.1  # an interval's relative width, above which a run without a tolerance explains it
_ENDINGS = {
    "solved": "Solved on the given mesh. Set solver.tolerance to refine.",
    "tolerance": "The tolerance is met.",
    "max_dofs": "The tolerance is not met: refining further would pass solver.max_dofs. The bounds hold.",
    "rounding": "The tolerance is not met: rounding keeps the gap from closing. The bounds hold.",
    "stopped": "Stopped before the tolerance was met. The bounds hold.",
}
_EVALUATED = "Evaluated on the given mesh. Set solver.tolerance to refine."
_HELPED_BY_RESUMING = ("max_dofs", "stopped", "limits_unproved")


@dataclass(frozen=True)
class Tolerance:
    key: str  # "optimal_cost", "control_cost" or "outputs.NAME"
    width: float
    allowed: float

    @property
    def is_met(self) -> bool:
        return self.width <= self.allowed

    @property
    def output(self) -> str | None:
        """The name of the output that it is for."""
        return self.key.removeprefix("outputs.") if self.key.startswith("outputs.") else None


def tolerances_of(summary: Mapping[str, Any]) -> list[Tolerance]:
    return [
        Tolerance(key, math.inf if each["width"] is None else each["width"], each["allowed"])
        for key, each in (summary["tolerances"] or {}).items()
    ]


def is_wide(summary: Mapping[str, Any]) -> bool:
    """Tell whether the gap is wide; or for a run that is only evaluated, some output's interval."""
    intervals = summary["outputs"].values() if summary["evaluated"] else [summary["optimal_cost"]]
    return any(relative_width(interval) > WIDE for interval in intervals)


def tone(summary: Mapping[str, Any]) -> Tone:
    """Sum a run up. It is good only if it is proved, and met a tolerance."""
    if summary["out_of_reach"] or limits_that_are("broken", summary):
        return "bad"
    if summary["status"] != "done" or not summary["proved"]:
        return "open"
    if summary["ending"] == "tolerance":
        return "good"
    return "open" if is_wide(summary) else "plain"


def can_resume(summary: Mapping[str, Any]) -> bool:
    """Tell whether going on from the run's last level could help."""
    return summary["command"] == "solve" and summary["ending"] in _HELPED_BY_RESUMING


def ending_lines(summary: Mapping[str, Any]) -> list[str]:
    """Say why the run ended, and name each limit that is not proved to be kept, and each output that is too wide."""
    lines = _limits(summary)
    if summary["ending"] in _ENDINGS:
        is_evaluated = summary["evaluated"] and summary["ending"] == "solved"
        lines.insert(0, _EVALUATED if is_evaluated else _ENDINGS[summary["ending"]])
    if summary["ending"] == "out_of_reach":
        return lines
    too_wide = [each.output for each in tolerances_of(summary) if each.output and not each.is_met]
    return lines + listed("Outputs that are wider than their tolerance", too_wide)


def _limits(summary: Mapping[str, Any]) -> list[str]:
    if keys := summary["out_of_reach"]:
        these = "these limits together" if len(keys) > 1 else "this limit"
        return [f"No control within its bounds can keep {these}: {joined(keys)}."]
    subject = "The given control" if summary["command"] == "certify" else "The computed control"
    if summary["evaluated"]:
        subject = "The state"
    broken, undecided = limits_that_are("broken", summary), limits_that_are("undecided", summary)
    lines = [f"{subject} breaks {joined(broken)}."] if broken else []
    if undecided:
        lines.append(f"The limits are not proved to be kept: the intervals are too wide to decide {joined(undecided)}.")
    return lines
