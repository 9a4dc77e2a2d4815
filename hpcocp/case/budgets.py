"""The table `control.budgets`. All collective."""

import math
from collections.abc import Sequence
from typing import Any

from hpcocp.case.document import BUDGET_KEYS
from hpcocp.case.sets import Sets, unions
from hpcocp.case.values import Entry, Reader, Reported
from hpcocp.errors import InputError
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.constraints import Budget, BudgetLimit, Constraint
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.data import Formula, Subset

MOST_BUDGETS = 50
NARROWEST = 1e-10  # the gap between a budget's two ends, relative to them, that rounding leaves room for


def read_budgets(reader: Reader, sets: Sets, supports: Sequence[Subset] | None) -> tuple[BudgetLimit, ...] | None:
    """`supports` make up ω. They are None if they have mistakes; values are still read then."""
    entries = reader.entries("control.budgets", BUDGET_KEYS, MOST_BUDGETS, "power = { upper = 500 }")
    budgets = [_read_budget(name, entry, sets, supports) for name, entry in (entries or {}).items()]
    if entries is None or not all(budgets):
        return None
    return tuple(limit for budget in budgets if budget for limit in budget.limits)


def _read_budget(name: str, entry: Entry, sets: Sets, supports: Sequence[Subset] | None) -> Budget | None:
    def within_the_support(value: Any) -> list[Subset]:
        if supports is None:
            raise Reported
        if len(supports) == 1 and all(
            sets.knows(each, supports[0].on_facets) for each in (value if isinstance(value, list) else [value])
        ):
            subsets = [sets.subset(value, supports[0].on_facets)]
        else:
            subsets = list(unions(subset for _, subset in sets.named(value)))
        shared = [
            Subset(a.labels & b.labels, a.on_facets) for a in subsets for b in supports if a.on_facets == b.on_facets
        ]
        if not any(subset.labels for subset in shared):
            raise InputError("the control does not act there, so this budget would count nothing")
        return [subset for subset in shared if subset.labels]

    reader = entry.reader
    subsets = entry.get("on", within_the_support) if "on" in entry.values else supports
    weight = entry.get("weight", reader.expression, 1)
    lower, upper = entry.get("lower", reader.limit(-1), -math.inf), entry.get("upper", reader.limit(1), math.inf)
    if lower is None or upper is None:
        return None
    if math.isinf(lower) and math.isinf(upper):
        reader.note(entry.key, "a budget needs a `lower` or an `upper` limit, or both")
    elif lower > upper:
        entry.note("lower", f"it exceeds `upper` by {lower - upper:.3g}, so no control is admissible")
    elif upper - lower <= NARROWEST * min(abs(lower), abs(upper)):
        entry.note(
            "lower",
            f"it must lie below `upper`, by more than {NARROWEST:g} of it, as no integral can be shown to be exact",
        )
    elif subsets and weight:
        return Budget(name, tuple((subset, Formula(weight)) for subset in subsets), lower, upper)
    return None


def have_usable_weights(
    reader: Reader, places: Sequence[ControlSpace], limits: Sequence[Constraint], mesh: Mesh
) -> bool:
    budgets = dict.fromkeys(limit.budget for limit in limits if isinstance(limit, BudgetLimit))
    usable = [
        reader.is_integrable(f"{budget.key}.weight", place.simplices, budget.weight(mesh, place.on_boundary))
        for budget in budgets
        for place in places
    ]
    return all(usable)


def out_of_reach(limit: BudgetLimit, least_usage: float, bounds: str) -> str:
    """Why one end of a budget leaves no admissible control."""
    side = "least" if limit.sign > 0 else "most"
    is_empty = least_usage > limit.limit.upper + NARROWEST * abs(limit.end)
    outcome = "so the admissible set is empty" if is_empty else "which leaves no room for rounding; relax one of them"
    return f"within {bounds} the control uses at {side} {limit.sign * least_usage:.6g}, {outcome}"
