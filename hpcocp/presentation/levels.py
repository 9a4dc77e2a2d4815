"""The columns in which the terminal and the report show a level's intervals."""

from collections.abc import Mapping
from typing import Any

from hpcocp.presentation.digits import outwards, width


def interval_columns(level: Mapping[str, Any], is_evaluated: bool, with_excess: bool) -> dict[str, str]:
    """Return the bounds on the cost, or else the widest output; and how far the outputs are from their tolerances."""
    if is_evaluated:
        columns = {"widest output, relative": _size(level.get("output_width"))}
    else:
        lower, upper = outwards(level["lower"], level["upper"])
        columns = {"lower": lower, "upper": upper, "gap": _size(width(level))}
    if with_excess:
        columns["outputs / tolerance"] = _size(level.get("output_excess"))
    return columns


def _size(value: float | None) -> str:
    return "" if value is None else f"{value:.2e}"
