"""A run's amplitudes with their error bars, to the digits that mean something."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpcocp.presentation.digits import (
    DIGITS_OF_A_VALUE,
    DIGITS_OF_AN_UNCERTAINTY,
    Ends,
    bracketed,
    ends,
    place_of,
    to_place,
    width,
    with_unit,
)
from hpcocp.presentation.phrases import in_unit, label, listed

DIGITS_OF_A_SETTING = 4  # at least, without noise: the run's intervals are for this very value, which is to be set
SAME_NUMBER = 1e-6  # an integral of the control that is this close to an amplitude, relatively, only repeats it
ROUNDING = "Rounded amplitudes may pass a limit that binds."
DEVIATIONS = "Each ± is one standard deviation from the sensors' noise: statistics, not a proof."


@dataclass(frozen=True)
class ShownAmplitude:
    name: str
    value: float
    place: int | None  # the power of ten of its last digit that means something; None for all of them
    optimal: Ends | None
    deviation: float | None  # infinite if the sensors do not determine it; None without noise
    is_normalised: bool

    @property
    def text(self) -> str:
        return _text(self.value, self.place)

    @property
    def deviation_text(self) -> str:
        if not self.deviation:
            return ""
        if self.deviation == math.inf:
            return "(not determined by the sensors)"
        place = place_of(self.deviation, DIGITS_OF_AN_UNCERTAINTY)
        if self.place is not None and self.place > place:  # the value lacks that digit too
            place += 1
        return f"± {to_place(self.deviation, place)}"


def _text(value: float, place: int | None) -> str:
    return f"{value:.{DIGITS_OF_A_VALUE}g}" if place is None else to_place(value, place)


def amplitudes_of(summary: Mapping[str, Any]) -> list[ShownAmplitude]:
    found = []
    deviations = summary["amplitude_deviations"] or {}
    for name, value in (summary["amplitudes"] or {}).items():
        optimal = (summary["optimal_amplitudes"] or {}).get(name)
        deviation = deviations.get(name)
        if deviation is None and name in deviations:
            deviation = math.inf
        is_exact = summary["command"] == "certify" or bool(ends_reached(summary, f"control.amplitudes.{name}"))
        place = None if is_exact else _last_place(value, optimal, deviation)
        found.append(
            ShownAmplitude(name, value, place, optimal, deviation, name in (summary["normalised_amplitudes"] or []))
        )
    return found


def ends_reached(summary: Mapping[str, Any], key: str) -> list[str]:
    """Return the limits of the case's entry `key` that the control reaches."""
    return [end for end in ("lower", "upper") if f"{key}.{end}" in summary["active_limits"]]


def _last_place(value: float, optimal: Ends | None, deviation: float | None) -> int | None:
    places = []
    if optimal and value and width(optimal):
        place = place_of(value, DIGITS_OF_A_SETTING)
        if width(optimal) < math.inf:
            place = min(place, place_of(width(optimal), DIGITS_OF_AN_UNCERTAINTY))
        places.append(place)
    if deviation and deviation < math.inf:
        places.append(place_of(deviation, DIGITS_OF_AN_UNCERTAINTY))
    return max(places, default=None)


def total(summary: Mapping[str, Any]) -> tuple[str, str] | None:
    """Return a name for the sum of the normalised amplitudes, and that sum, if there are several."""
    amplitudes = amplitudes_of(summary)
    summed = [each for each in amplitudes if each.is_normalised]
    if len(summed) < 2:
        return None
    place = max((each.place for each in summed if each.place is not None), default=None)
    name = "total" if len(summed) == len(amplitudes) else "total of the normalised ones"
    return name, _text(math.fsum(each.value for each in summed), place)


def largest_total_lines(summary: Mapping[str, Any]) -> list[str]:
    """Turn J* into the largest total, if the cost is nothing but minus that total."""
    amplitudes, case = amplitudes_of(summary), summary["case"]
    if not amplitudes or case.get("cost") or "outputs" in summary["terms"] or summary["ending"] == "out_of_reach":
        return []
    if not all(
        each.is_normalised and case["control"]["amplitudes"][each.name].get("price") == -1 for each in amplitudes
    ):
        return []
    lower, upper = ends(summary["optimal_cost"])
    if upper == math.inf:  # there may be no such total
        return []
    largest = with_unit(bracketed({"lower": -upper, "upper": -lower}), label(summary, "amplitudes"))
    return [f"The largest total that keeps the limits lies in {largest}."]


def needs_all_digits(summary: Mapping[str, Any]) -> bool:
    """Tell whether rounded amplitudes may pass a hard limit or a budget that the certified ones just keep."""
    binding = [key for key in summary["active_limits"] if not key.startswith("control.amplitudes.")]
    return bool(binding and summary["amplitudes"] and summary["feasible"] and summary["command"] == "solve")


def amplitude_lines(summary: Mapping[str, Any]) -> list[str]:
    amplitudes, unit = amplitudes_of(summary), label(summary, "amplitudes")
    values = [f"{each.name} = {each.text} {each.deviation_text}".rstrip() for each in amplitudes]
    lines = listed(in_unit("Amplitudes", unit), values)
    if any(each.deviation for each in amplitudes):
        lines.append(DEVIATIONS)
    if found := total(summary):
        lines.append(f"The {found[0]} is {with_unit(found[1], unit)}.")
    if summary["optimal_cost"]["upper"] is not None:  # otherwise there may be no optimum
        intervals = [f"{each.name} {bracketed(each.optimal)}" for each in amplitudes if each.optimal]
        lines += listed("The optimal amplitudes lie in", intervals)
    lines += largest_total_lines(summary)
    if needs_all_digits(summary):
        lines.append(f"{ROUNDING} summary.json has all digits of the certified ones.")
    return lines


def other_integrals(summary: Mapping[str, Any]) -> dict[str, float]:
    """Return the control's integrals, without those that only repeat an amplitude."""
    return {
        name: integral
        for name, integral in summary["control_integrals"].items()
        if not any(math.isclose(integral, value, rel_tol=SAME_NUMBER) for value in summary["amplitudes"].values())
    }
