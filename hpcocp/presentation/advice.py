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
_ROUNDING_REMEDY = "A looser tolerance would help, or data and coordinates without a large offset."
_HOW_TO_REFINE = {"solved": "set solver.tolerance", "max_dofs": "raise solver.max_dofs", "stopped": "give it more time"}
_WITHOUT_L2_CONSTANTS = {
    "size": "A coarser first mesh would help most: this one is too large for the constants of the sharp L² bound.",
    "unconfirmed": "The constants of the sharp L² bound could not be confirmed. Milder contrasts in the data may help.",
}
_SUPERSCRIPTS = {2: "²", 3: "³", 4: "⁴"}


def advice(summary: Mapping[str, Any]) -> list[str]:
    """Say what keeps the gap wide, unless the tolerance is met, or there is none and the interval is fairly narrow."""
    cost, parts, ending = summary["optimal_cost"], summary["gap_parts"], summary["ending"]
    narrow = ending == "solved" and cost["upper"] - cost["lower"] <= WIDE * cost["upper"]
    if ending == "tolerance" or narrow or not (parts and sum(parts.values()) > 0):
        return []
    if ending == "rounding":
        return [f"What dominates the gap is {_INTEGRALS}. {_ROUNDING_REMEDY}"]
    what, remedy = _PARTS.get(max(parts, key=parts.__getitem__), (_INTEGRALS, "smoother data"))
    needed = summary["needed_dofs"]
    forecast = f"; at the latest rate, the tolerance needs about {needed:.1e}" if needed else ""
    lines = [
        f"What dominates the gap is {what}.",
        f"More unknowns would help ({_HOW_TO_REFINE[ending]}{forecast}). So would {remedy}.",
    ]
    if reason := summary["plain_constants"]:
        lines.append(_WITHOUT_L2_CONSTANTS[reason])
    return lines + _boundary_layers(summary["scales"])


def _boundary_layers(scales: Mapping[str, Any] | None) -> list[str]:
    if not scales or scales["layer"] >= scales["cell"]:
        return []
    return [
        f"Here α acts as α/L{_SUPERSCRIPTS[scales['power']]}, where L = {scales['length']:.4g} is the domain's length. "
        f"With the conductivity and the weight, that is like α = {scales['relative_alpha']:.1e} on a unit domain. "
        f"It allows layers of width {scales['layer']:.2g}, in cells of up to {scales['cell']:.2g}."
    ]
