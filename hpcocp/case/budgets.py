"""The table `control.budgets`. All collective."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from hpcocp.case.document import BUDGET_KEYS, as_list
from hpcocp.case.reader import AlreadyReported, Entry, Reader
from hpcocp.case.sets import NamedSets, unions
from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr, magnitude
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import total
from hpcocp.problem.constraints import Budget, BudgetLimit, Constraint
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.data import Formula, Subset
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.simplices import Simplices

MOST_BUDGETS = 50
LARGEST_SIZE, SIZE_ACCURACY = 1e60, 0.1  # of a weight or a profile, and of its inverse
LARGEST_CONTROL = 1e100  # that limits may demand. Its square must not overflow
NARROWEST = 1e-10  # the gap between a budget's two ends, relative to them, that rounding leaves room for


def read_budgets(reader: Reader, sets: NamedSets, supports: Sequence[Subset] | None) -> tuple[BudgetLimit, ...] | None:
    """Read the budgets on the `supports`, which make up ω. Without those, only their values are checked."""
    entries = reader.entries("control.budgets", BUDGET_KEYS, MOST_BUDGETS, "power = { upper = 500 }")
    budgets = [_read_budget(name, entry, sets, supports) for name, entry in (entries or {}).items()]
    if entries is None or not all(budgets):
        return None
    return tuple(limit for budget in budgets if budget for limit in budget.limits)


def _read_budget(name: str, entry: Entry, sets: NamedSets, supports: Sequence[Subset] | None) -> Budget | None:
    def within_the_support(value: Any) -> list[Subset]:
        if supports is None:
            raise AlreadyReported
        if len(supports) == 1 and all(sets.knows(name, supports[0].on_facets) for name in as_list(value)):
            subsets = [sets.subset(value, supports[0].on_facets)]
        else:
            subsets = list(unions(subset for _, subset in sets.named(value)))
        pairs = (pair for pair in itertools.product(subsets, supports) if pair[0].on_facets == pair[1].on_facets)
        shared = [Subset(a.labels & b.labels, a.on_facets) for a, b in pairs if a.labels & b.labels]
        if not shared:
            raise InputError("the control does not act there, so this budget would count nothing")
        return shared

    reader = entry.reader
    subsets = entry.get("on", within_the_support) if "on" in entry.values else supports
    weight = entry.get("weight", reader.expression, 1)
    if not (limits := read_limits(entry)):
        return None
    lower, upper = limits
    if math.isinf(lower) and math.isinf(upper):
        reader.note(entry.key, "a budget needs a `lower` or an `upper` limit, or both")
    elif upper - lower <= NARROWEST * min(abs(lower), abs(upper)):
        entry.note(
            "lower",
            f"it must lie below `upper`, by more than {NARROWEST:g} of it, as no integral can be shown to be exact",
        )
    elif subsets and weight:
        return Budget(name, tuple((subset, Formula(weight)) for subset in subsets), lower, upper)
    return None


def read_limits(entry: Entry) -> tuple[float, float] | None:
    """Return the numbers `lower` and `upper` of a budget or an amplitude, or None if they have a mistake."""
    lower = entry.get("lower", entry.reader.limit(-1), -math.inf)
    upper = entry.get("upper", entry.reader.limit(1), math.inf)
    if lower is None or upper is None:
        return None
    if lower > upper:
        entry.note("lower", f"it exceeds `upper` by {lower - upper:.3g}, so no control is admissible")
        return None
    return lower, upper


def have_usable_weights(
    reader: Reader, places: Sequence[ControlSpace], limits: Sequence[Constraint], mesh: Mesh
) -> bool:
    budgets = dict.fromkeys(limit.budget for limit in limits if isinstance(limit, BudgetLimit))
    usable = [_is_usable(reader, budget, places, mesh) for budget in budgets]
    return all(usable)


def _is_usable(reader: Reader, budget: Budget, places: Sequence[ControlSpace], mesh: Mesh) -> bool:
    key = f"{budget.key}.weight"
    parts = [(each.simplices, budget.weight(mesh, each.on_boundary)) for each in places]
    if not all(reader.is_integrable(key, *part) for part in parts):
        return False
    size = reader.attempt(key, usable_size, parts, "its limits")
    if size and max(budget.lower, -budget.upper) > LARGEST_CONTROL * size * _measure(parts):
        reader.note(
            budget.key, f"with this weight its limits need a control beyond {LARGEST_CONTROL:g}; use other units"
        )
        return False
    return size is not None


def _measure(parts: Sequence[tuple[Simplices, Expr]]) -> float:
    return sum(total(simplices.comm, simplices.measures) for simplices, _ in parts)


def usable_size(parts: Sequence[tuple[Simplices, Expr]], others: str) -> float:
    """Return a bound on a function's mean size on some sets. Refuse one whose square may under- or overflow.

    The `others` change with its unit.
    """
    integral = sum(enclose_integral(where, magnitude(what), SIZE_ACCURACY, 1).upper for where, what in parts)
    size = integral / _measure(parts)
    if size and not 1 / LARGEST_SIZE <= size <= LARGEST_SIZE:
        raise InputError(
            f"it is too {'small' if size < 1 else 'large'} to compute with: its mean size must lie between "
            f"{1 / LARGEST_SIZE:g} and {LARGEST_SIZE:g}. Give it, and {others}, in other units"
        )
    return size


def out_of_reach(limit: BudgetLimit, least_usage: float, bounds: str) -> str:
    """Say why one end of a budget leaves no admissible control."""
    side = "least" if limit.sign > 0 else "most"
    is_empty = least_usage > limit.limit.upper + NARROWEST * abs(limit.end)
    outcome = "so the admissible set is empty" if is_empty else "which leaves no room for rounding; relax one of them"
    return f"within {bounds} the control uses at {side} {0.0 + limit.sign * least_usage:.6g}, {outcome}"
