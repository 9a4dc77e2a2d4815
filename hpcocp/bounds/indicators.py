"""Where the gap comes from: from which cells, and how much from allowances. No interval depends on this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate
from hpcocp.bounds.cost.integrals import CostIntegrals

_ABOVE = ("state", "product")  # the parts of a gap that reach above Λ


@dataclass(frozen=True, eq=False)
class Gap:
    allowance: float  # the part that is due to quadrature and rounding
    rounding: float  # the part of that which is due to rounding
    indicators: Floats  # [cell]: the part that refinement can remove
    parts: Mapping[str, float] = field(default_factory=dict)  # by the names in docs/troubleshooting.md

    def __add__(self, other: "Gap") -> "Gap":
        return Gap(
            self.allowance + other.allowance,
            self.rounding + other.rounding,
            self.indicators + other.indicators,
            self.parts,
        )


def account_for(
    integrals: CostIntegrals,
    below: Bound,
    above: Bound,
    estimates: Sequence[Estimate],
    parts: Mapping[str, Bound],
) -> Gap:
    """Explain the interval from Λ − below to Λ + above, of which the `estimates` are shared among the cells."""
    down, up = below + integrals.allowance, above + integrals.allowance
    # No cost is negative, so what would take the lower bound below zero is no part of the gap.
    most = max(integrals.value.upper, 0.0)
    computed = min(down.computed, most) + up.computed
    parts = {"other_controls": NOTHING, "control": NOTHING, **parts}
    sizes = {name: float(part.upper if name in _ABOVE else min(part.upper, most)) for name, part in parts.items()}
    sizes["integrals"] = float(2 * integrals.allowance.upper)
    return Gap(
        float(min(down.upper, most) + up.upper - computed),
        float(min(down.rounded, most) + up.rounded - computed),
        sum((each.value.upper * each.shares for each in estimates), integrals.indicators),
        sizes,
    )
