"""What keeps an interval wide, and what would help."""

from collections.abc import Mapping
from typing import Any

from hpcocp.presentation.digits import relative_width
from hpcocp.presentation.standing import is_wide, tolerances_of
from hpcocp.storage.summary import interval_of

# Each part of the gap: what it is, and the remedy besides more unknowns.
_PARTS = {
    "state": ("the square of the computed state's error", "a higher degree, or rounder corners and smoother data"),
    "adjoint": ("the square of the computed adjoint's error", "a higher degree, or a smoother target"),
    "product": (
        "the product of the state's and the adjoint's errors",
        "a higher degree, or rounder corners and smoother data",
    ),
    "other_controls": (
        "what the adjoint's error may hide of a better control",
        "a larger α, or narrower limits on the control",
    ),
    "control": ("the control's distance from the best one for its adjoint", "a larger α, or more steps of the method"),
    "outputs": (
        "the width of the outputs' intervals",
        "a higher degree, or rounder corners and smoother data",
    ),
    "regularisation": ("the small α with which the solver stands in for α = 0", "narrower limits on the control"),
}
_INTEGRALS = "the allowance for quadrature and rounding"
_ROUNDING_REMEDY = "A looser tolerance would help, or data and coordinates without a large offset."
_HOW_TO_REFINE = {"max_dofs": "raise solver.max_dofs", "stopped": "give it more time"}
_TO_DECIDE = {
    "limits_unproved": "More unknowns may decide the limits",
    "limits_broken": "It is not proved that no control can keep the limits. That needs both bounds on all of the "
    "control, and enough unknowns",
}
_WITHOUT_L2_CONSTANTS = {
    "size": "A coarser first mesh would help most: this one is too large for the constants of the sharp L² bound.",
    "unconfirmed": "The constants of the sharp L² bound could not be confirmed. Milder contrasts in the data may help.",
}
NOTABLE_SHARE = 0.05  # of the gap: a term or an output that adds less is not named
MOST_NAMED = 4
_SUPERSCRIPTS = {2: "²", 3: "³", 4: "⁴"}


def advice(summary: Mapping[str, Any]) -> list[str]:
    """Say what would decide the limits, and what keeps the intervals wide, unless they are narrow enough."""
    ending = summary["ending"]
    if ending in ("tolerance", "out_of_reach"):
        return []
    is_optimised = summary["command"] == "solve" and not summary["evaluated"]
    if ending == "limits_unproved" or (ending == "limits_broken" and is_optimised):
        return [f"{_TO_DECIDE[ending]} ({_how_to_refine(summary)})."]
    if _gap_needs_explaining(summary):
        return _on_the_gap(summary)
    unmet = [each.output for each in tolerances_of(summary) if each.output and not each.is_met]
    if any(_may_be_zero(summary["outputs"][name]) for name in unmet) and summary["evaluated"]:
        return ["An output that is zero meets no relative tolerance. Give it its own `tolerance`."]
    if ending == "rounding":
        return [_ROUNDING_REMEDY]
    more_unknowns = f"More unknowns would help ({_how_to_refine(summary)})."
    if summary["evaluated"] and ending == "solved" and is_wide(summary):
        widths = {name: relative_width(interval) for name, interval in summary["outputs"].items()}
        widest = max(widths, key=widths.__getitem__)
        return [f"The interval of {widest} is the widest, at {widths[widest]:.0%} of its size. {more_unknowns}"]
    return [more_unknowns] if ending in _HOW_TO_REFINE and summary["outputs"] else []


def _may_be_zero(interval: Mapping[str, float | None]) -> bool:
    return 0 in interval_of(interval)


def _how_to_refine(summary: Mapping[str, Any]) -> str:
    by_tolerance = "tighten the tolerance" if summary["tolerances"] else "set solver.tolerance"
    needed = summary["needed_dofs"]
    forecast = f"; at the latest rate, the tolerance needs about {needed:.1e}" if needed else ""
    return _HOW_TO_REFINE.get(summary["ending"], by_tolerance) + forecast


def _gap_needs_explaining(summary: Mapping[str, Any]) -> bool:
    if summary["evaluated"] or sum(summary["gap_parts"].values()) <= 0:
        return False
    if for_the_cost := [each for each in tolerances_of(summary) if not each.output]:
        return not all(each.is_met for each in for_the_cost)
    # A run of an earlier release does not list its tolerances.
    return is_wide(summary) or (summary["status"] != "done" and not summary["outputs"])


def _on_the_gap(summary: Mapping[str, Any]) -> list[str]:
    if summary["ending"] == "rounding":
        return [f"What dominates the gap is {_INTEGRALS}. {_ROUNDING_REMEDY}"]
    parts = summary["gap_parts"]
    what, remedy = _PARTS.get(max(parts, key=parts.__getitem__), (_INTEGRALS, "smoother data"))
    if not summary["case"].get("cost"):  # prices or targets of outputs are the whole cost
        remedy = remedy.removeprefix("a larger α, or ")
    lines = [
        f"What dominates the gap is {what}.",
        *_widest_terms(summary),
        f"More unknowns would help ({_how_to_refine(summary)}). So would {remedy}.",
    ]
    if summary["outputs"] and summary["tolerances"] and _may_be_zero(summary["optimal_cost"]):
        lines.append(
            "If the targets can all be met, J* is zero and meets no relative tolerance: set solver.absolute_tolerance."
        )
    if reason := summary["plain_constants"]:
        lines.append(_WITHOUT_L2_CONSTANTS[reason])
    return lines + _boundary_layers(summary["scales"])


def _widest_terms(summary: Mapping[str, Any]) -> list[str]:
    """Name the terms and the outputs whose own errors add most to the gap."""
    sizes = summary["gap_terms"] or {}
    whole = max(sum(summary["gap_parts"].values()), sum(sizes.values()))
    widest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:MOST_NAMED]
    shares = [f"{key} {sizes[key] / whole:.0%}" for key in widest if sizes[key] >= NOTABLE_SHARE * whole]
    if not shares or list(sizes) == ["cost"]:  # that is the whole cost
        return []
    return [f"These add the most to the gap by their own errors: {', '.join(shares)}."]


def _boundary_layers(scales: Mapping[str, Any] | None) -> list[str]:
    if not scales or scales["layer"] >= scales["cell"]:
        return []
    return [
        f"Here α acts as α/L{_SUPERSCRIPTS[scales['power']]}, where L = {scales['length']:.4g} is the domain's length. "
        f"With the conductivity and the weight, that is like α = {scales['relative_alpha']:.1e} on a unit domain. "
        f"It allows layers of width {scales['layer']:.2g}, in cells of up to {scales['cell']:.2g}."
    ]
