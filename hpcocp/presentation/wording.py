"""A run's outcome in plain words, for the terminal and the report."""

import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from hpcocp.bounds.conclusions import ESTIMATED_INTEGRALS

_ENDINGS = {
    "solved": "Solved on the given mesh. Set solver.tolerance to refine.",
    "tolerance": "The tolerance is met.",
    "max_dofs": "The tolerance is not met: refining further would pass solver.max_dofs. The bounds hold.",
    "rounding": "The tolerance is not met: rounding keeps the gap from closing. The bounds hold.",
    "stopped": "Stopped before the tolerance was met. The bounds hold.",
}
_STATE_NORMS = {"energy": "in energy", "flux": "in energy", "l2": "in L² on the observed region"}


def rounded(value: float, digits: int, up: bool) -> str:
    """`digits` significant digits, rounded in one direction."""
    number = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR).create_decimal(Decimal(value))
    if not number or -4 <= number.adjusted() < digits:
        return f"{number:f}"
    return f"{number:e}".partition("e")[0] + f"e{number.adjusted():+03}"


def outwards(lower: float, upper: float) -> tuple[str, str]:
    """The ends, to two or three digits past where they part."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = min(3 + int(math.log10(size / width) + 0.5), 17) if width > 0 else 17
    return rounded(lower, max(digits, 3), False), rounded(upper, max(digits, 3), True)


def bracketed(interval: Mapping[str, float]) -> str:
    return "[{}, {}]".format(*outwards(interval["lower"], interval["upper"]))


def verdict(summary: Mapping[str, Any]) -> list[str]:
    cost = summary["optimal_cost"]
    if cost is None:
        return ["Stopped before any level ended, so there are no bounds yet."]
    gap = cost["upper"] - cost["lower"]
    relative = f", which is {gap / cost['upper']:.1e} of it" if cost["upper"] else ""
    lines = [
        _ENDINGS[summary["ending"]],
        f"The optimal cost J* lies in {bracketed(cost)}; the gap is {gap:.1e}{relative}.",
    ]
    error = summary["control_error_squared"]
    if summary["command"] == "certify":
        lines.append(
            f"The given control costs {bracketed(summary['control_cost'])}, which exceeds J* by {bracketed(error)}."
        )
    else:
        lines.append(
            f"The computed control costs at most {rounded(error['upper'], 2, True)} more than the optimal one."
        )
    control, state = (rounded(summary[key]["upper"], 2, True) for key in ("control_distance", "state_distance"))
    lines.append(
        f"It is within {control} of the optimal control in L², "
        f"and its state within {state} {_STATE_NORMS[summary['tracking']]}."
    )
    lines.append(
        f"The intervals include an allowance of {summary['quadrature_allowance']:.1e} for quadrature and rounding."
        + ("" if summary.get("proved") else " It is estimated, not proved.")
    )
    return lines + assumption_lines(summary.get("assumptions", []))


def assumption_lines(assumptions: Iterable[str]) -> list[str]:
    """Those of this run alone."""
    return [f"The intervals assume that {sentence}." for sentence in assumptions if sentence != ESTIMATED_INTEGRALS]
