"""Where the gap comes from: from which cells, and how much from allowances. No interval depends on this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate
from hpcocp.bounds.cost.breakdown import CostParts
from hpcocp.bounds.cost.integrals import CostIntegrals
from hpcocp.bounds.discrete_problem import DiscreteProblem

_ABOVE = ("state", "product")  # the parts of a gap that reach above Λ


@dataclass(frozen=True, eq=False)
class Gap:
    allowance: float  # the part that is due to quadrature and rounding
    rounding: float  # the part of that which is due to rounding
    indicators: Floats  # [cell]: the part that refinement can remove
    parts: Mapping[str, float] = field(default_factory=dict)  # by the names in docs/troubleshooting.md
    terms: Mapping[str, float] = field(default_factory=dict)  # what the error in each term or output adds, by its key

    def __add__(self, other: "Gap") -> "Gap":
        allowance, rounding = self.allowance + other.allowance, self.rounding + other.rounding
        return replace(self, allowance=allowance, rounding=rounding, indicators=self.indicators + other.indicators)


def account_for(
    discrete: DiscreteProblem,
    cost: CostParts,
    integrals: CostIntegrals,
    below: Bound,
    estimates: Sequence[Estimate],
    parts: Mapping[str, Bound],
) -> Gap:
    """Explain the interval from Λ − below upwards. The `estimates` are the parts of `below` that cells share."""
    problem, rest, outputs = discrete.problem, cost.rest, cost.outputs
    down, up = below + integrals.allowance, rest.above.value + outputs.most_excess
    if problem.cost:  # otherwise the upper bound needs no Λ
        up += integrals.allowance
    # What would take the lower bound below the least cost that there can be is no part of the gap.
    most = max(integrals.value.upper - problem.least_cost, 0.0)
    computed = min(down.computed, most) + up.computed
    parts = {"other_controls": NOTHING, "control": NOTHING, **parts}
    sizes = {name: float(part.upper if name in _ABOVE else min(part.upper, most)) for name, part in parts.items()}
    sizes["integrals"] = float(2 * integrals.allowance.upper)
    if problem.outputs_shape_the_optimum:
        sizes["outputs"] = outputs.excess.width
    if loss := min(integrals.tallies[cost.regularisation_loss].value, sizes["control"]):
        sizes |= {"regularisation": loss, "control": sizes["control"] - loss}
    terms = {term.key: float(error.upper) ** 2 for term, error in zip(problem.cost, rest.errors, strict=True)}
    shared = (*estimates, rest.above, outputs.estimate)
    return Gap(
        float(min(down.upper, most) + up.upper - computed),
        float(min(down.rounded, most) + up.rounded - computed),
        sum((each.value.upper * each.shares for each in shared), integrals.indicators),
        sizes,
        terms | outputs.by_output,
    )
