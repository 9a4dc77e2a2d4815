"""Where the gap comes from: from which cells, and how much from allowances. No interval depends on this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.majorant.integrals import CostIntegrals

_ABOVE = ("state", "product")  # the parts of a gap that reach above Λ


@dataclass(frozen=True, eq=False)
class Gap:
    allowance: float  # the part that is due to quadrature and rounding
    rounding: float  # the part of that which is due to rounding
    indicators: Floats  # [cell]: the part that refinement can remove
    parts: Mapping[str, float] = field(default_factory=dict)  # the sizes of its terms, by the names in docs/commands.md

    def __add__(self, other: "Gap") -> "Gap":
        return Gap(
            self.allowance + other.allowance,
            self.rounding + other.rounding,
            self.indicators + other.indicators,
            self.parts,
        )


def shares_of_norms(squares: Sequence[Bound], norms: Sequence[Bound]) -> Floats:
    """Each cell's share of a sum of norms, from their squares on the cells."""
    whole = sum(norm.upper for norm in norms)
    shares = np.zeros(len(squares[0].upper))
    for square, norm in zip(squares, norms, strict=True):
        shares += square.upper / norm.upper / whole if norm.upper > 0 else 0
    return shares


def blended(*parts: tuple[Bound, Floats]) -> Floats:
    """Each cell's share of a sum, from the sizes of its parts and the shares of each."""
    whole = sum(size.upper for size, _ in parts)
    return np.sum([size.upper / (whole or 1) * shares for size, shares in parts], axis=0)


def account_for(
    integrals: CostIntegrals,
    below: Bound,
    above: Bound,
    majorants: Sequence[tuple[Bound, Floats]],
    parts: Mapping[str, Bound],
) -> Gap:
    """For the interval from Λ − below to Λ + above, of which each of the `majorants` is shared among the cells."""
    down, up = below + integrals.allowance, above + integrals.allowance
    # No cost is negative, so what would take the lower bound below zero is no part of the gap.
    most = max(integrals.value.upper, 0.0)
    computed = min(down.computed, most) + up.computed
    sizes = {name: float(part.upper if name in _ABOVE else min(part.upper, most)) for name, part in parts.items()}
    sizes["integrals"] = float(2 * integrals.allowance.upper)
    return Gap(
        float(min(down.upper, most) + up.upper - computed),
        float(min(down.rounded, most) + up.rounded - computed),
        sum((size.upper * shares for size, shares in majorants), integrals.indicators),
        sizes,
    )
