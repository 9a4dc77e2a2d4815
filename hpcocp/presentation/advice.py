"""What keeps an interval wide, and what would help."""

from collections.abc import Mapping
from typing import Any

WIDE = 0.5  # of the upper bound; a run without a tolerance explains a gap above this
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
}
_INTEGRALS = "the allowance for quadrature and rounding"
_OF_ROUNDING = "A looser tolerance would help, or data and coordinates without a large offset."
_LACKS = {
    "size": "A coarser first mesh would help most: this one is too large for the constants of the sharp L² bound.",
    "unconfirmed": "The constants of the sharp L² bound could not be confirmed. Milder contrasts in the data may help.",
}
_SUPERSCRIPTS = {2: "²", 3: "³", 4: "⁴"}


def advice(summary: Mapping[str, Any]) -> list[str]:
    """Nothing if the tolerance is met, or if there is none and the interval is fairly narrow."""
    cost, parts = summary["optimal_cost"], summary.get("gap_parts")
    narrow = summary["ending"] == "solved" and cost["upper"] - cost["lower"] <= WIDE * cost["upper"]
    if summary["ending"] == "tolerance" or narrow or not (parts and sum(parts.values()) > 0):
        return []
    name = "integrals" if summary["ending"] == "rounding" else max(parts, key=parts.__getitem__)
    what, remedy = _PARTS.get(name, (_INTEGRALS, "smoother data"))
    lines = [f"What dominates the gap is {what}."]
    if summary["ending"] == "rounding":
        return [f"{lines[0]} {_OF_ROUNDING}"]
    more = {"solved": "set solver.tolerance", "max_dofs": "raise solver.max_dofs", "stopped": "give it more time"}
    needed = summary.get("needed_dofs")
    forecast = f"; at the latest rate, the tolerance needs about {needed:.1e}" if needed else ""
    lines.append(f"More unknowns would help ({more[summary['ending']]}{forecast}). So would {remedy}.")
    if lack := summary.get("plain_constants"):
        lines.append(_LACKS[lack])
    return lines + _of_alpha(summary.get("scales"))


def _of_alpha(scales: Mapping[str, Any] | None) -> list[str]:
    if not scales or scales["layer"] >= scales["cell"]:
        return []
    return [
        f"Here α acts as α/L{_SUPERSCRIPTS[scales['power']]}, where L = {scales['length']:.4g} is the domain's length. "
        f"With the conductivity and the weight, that is like α = {scales['relative_alpha']:.1e} on a unit domain. "
        f"It allows layers of width {scales['layer']:.2g}, in cells of up to {scales['cell']:.2g}."
    ]
