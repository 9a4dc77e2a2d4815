"""A run's outputs: their hard limits, their residuals, and the verdict's lines on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hpcocp.presentation.digits import Ends, as_given, bracketed, ends, place_of, to_place, width, with_unit
from hpcocp.presentation.phrases import in_unit, label

Standing = Literal["kept", "broken", "undecided"]
MOST_LINES = 12  # outputs that get a line of the verdict each
MOST_RESIDUALS, LARGEST_RESIDUALS = 10, 5  # the verdict lists all up to the first number, and beyond it the second
LEAST_DIGITS_OF_A_RESIDUAL, DIGITS_OF_A_RESIDUAL = 2, 3
_UNIT_LABELS = {"mean": "state", "sensor": "state", "flow": "flow", "integral": "none"}
_SIDES = {"lower": "at least", "upper": "at most"}
_STANDINGS = {"kept": "keeps", "broken": "breaks", "undecided": "is not proved to keep"}


@dataclass(frozen=True)
class Limit:
    """One hard limit on an output."""

    key: str  # in the case
    side: str
    value: float
    standing: Standing
    binds: bool

    @property
    def demand(self) -> str:
        return f"{_SIDES[self.side]} {as_given(self.value)}"


@dataclass(frozen=True)
class ShownOutput:
    name: str
    kind: str
    place: str  # in words
    unit: str
    interval: Ends
    computed: float
    target: float | None
    noise: float | None
    limits: Sequence[Limit]

    @property
    def enclosure(self) -> str:
        return with_unit(bracketed(self.interval), self.unit)

    @property
    def residual(self) -> float:
        """The computed value less the target, which it must have."""
        assert self.target is not None
        return self.computed - self.target

    @property
    def residual_text(self) -> str:
        """The residual with its sign. It gets its last digit only if the interval is narrow enough for that."""
        if not self.residual:
            return "0"
        finest = place_of(self.residual, DIGITS_OF_A_RESIDUAL)
        coarsest = place_of(self.residual, LEAST_DIGITS_OF_A_RESIDUAL)
        known = place_of(width(self.interval), 1) if 0 < width(self.interval) < math.inf else finest
        return ("+" if self.residual > 0 else "") + to_place(self.residual, min(max(known, finest), coarsest))


def outputs_of(summary: Mapping[str, Any]) -> list[ShownOutput]:
    found = []
    for name, interval in (summary["outputs"] or {}).items():
        details = summary["output_details"][name]
        limits = []
        for side in _SIDES:
            if (value := details[side]) is not None:
                key = f"outputs.{name}.{side}"
                limits.append(
                    Limit(key, side, value, _standing(interval, side, value), key in summary["active_limits"])
                )
        output = ShownOutput(
            name=name,
            kind=details["kind"],
            place=_place(details),
            unit=label(summary, _UNIT_LABELS[details["kind"]]),
            interval=interval,
            computed=details["computed"],
            target=details["target"],
            noise=details["noise"],
            limits=limits,
        )
        found.append(output)
    return found


def _standing(interval: Ends, side: str, limit: float) -> Standing:
    lower, upper = ends(interval)
    if side == "lower":
        lower, upper, limit = -upper, -lower, -limit
    if upper <= limit:
        return "kept"
    return "broken" if lower > limit else "undecided"


def _place(details: Mapping[str, Any]) -> str:
    if details["kind"] == "sensor":
        return f"sensor at ({', '.join(f'{each:.6g}' for each in details['at'])})"
    sets = ", ".join(details["on"])
    return f"flow out through {sets}" if details["kind"] == "flow" else f"{details['kind']} on {sets}"


def limits_that_are(standing: Standing, summary: Mapping[str, Any]) -> list[str]:
    """Return the keys of the hard limits with that standing."""
    return [limit.key for output in outputs_of(summary) for limit in output.limits if limit.standing == standing]


def targeted_by_unit(outputs: Sequence[ShownOutput]) -> list[list[ShownOutput]]:
    """Return the outputs that have a target, in groups whose residuals can be compared."""
    groups: dict[str, list[ShownOutput]] = {}
    for output in outputs:
        if output.target is not None:
            groups.setdefault(_UNIT_LABELS[output.kind], []).append(output)
    return list(groups.values())


def output_lines(summary: Mapping[str, Any]) -> list[str]:
    """Give each output a line, or of many those that matter most; then the residuals."""
    shown = outputs = outputs_of(summary)
    if len(outputs) > MOST_LINES:
        shown = sorted((each for each in outputs if each.limits or each.target is None), key=_urgency)[:MOST_LINES]
    lines = [_line(output) for output in shown]
    if left_out := len(outputs) - len(shown):
        more = " more" if shown else ""
        lines.append(f"The intervals of {left_out}{more} output(s) are in summary.json, and in the report.")
    for group in targeted_by_unit(outputs):
        lines += [_residuals(group), *rms_lines(group)]
    return lines


def _urgency(output: ShownOutput) -> tuple[bool, ...]:
    """Sort limits that are broken first, then those that are undecided, that bind, and that have room."""
    standings = {limit.standing for limit in output.limits}
    binds = any(limit.binds for limit in output.limits)
    return "broken" not in standings, "undecided" not in standings, not binds, not output.limits


def _line(output: ShownOutput) -> str:
    limits = [f"{_STANDINGS[each.standing]} its {each.side} limit of {as_given(each.value)}" for each in output.limits]
    return ", and ".join([f"Output {output.name} lies in {output.enclosure}", *limits]) + "."


def _residuals(group: Sequence[ShownOutput]) -> str:
    title = "Residuals (computed output less target)"
    if len(group) > MOST_RESIDUALS:
        title = "The largest residuals (computed output less target)"
        group = sorted(group, key=lambda output: -abs(output.residual))[:LARGEST_RESIDUALS]
    return f"{in_unit(title, group[0].unit)}: {', '.join(f'{each.name} {each.residual_text}' for each in group)}."


def rms_lines(group: Sequence[ShownOutput]) -> list[str]:
    """Say how large several residuals of one unit are together, also against their noise if all have one."""
    if len(group) == 1:
        return []
    rms = with_unit(f"{_rms([output.residual for output in group]):.{DIGITS_OF_A_RESIDUAL}g}", group[0].unit)
    in_noise = [output.residual / output.noise for output in group if output.noise]
    against = f", or {_rms(in_noise):.2g} times their noise" if len(in_noise) == len(group) else ""
    return [f"The {len(group)} computed residuals have an RMS of {rms}{against}."]


def _rms(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
