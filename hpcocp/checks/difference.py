"""Ways to write the difference of two expressions, so that intervals overestimate it less. Nothing communicates."""

from functools import cache

from hpcocp.fields.branches import conditions
from hpcocp.fields.expression import ONE, ZERO, Expr, Op, dot, maximum, minimum, ordered, substitute, where

MOST_CASES, MOST_SHARED_CONDITIONS = 300, 3  # into which a difference is split


def collected(expression: Expr) -> Expr:
    """With like terms combined, so that intervals see that 0.9 g − g has the sign of −g."""
    sums: dict[Expr, dict[Expr, float]] = {}  # each subexpression as a factor for each of its terms
    for node in ordered([expression]):
        parts = [sums[argument] for argument in node.arguments]
        if node.is_constant:
            sums[node] = {ONE: node.value}
        elif node.op in (Op.ADD, Op.SUBTRACT):
            sign = 1 if node.op == Op.ADD else -1
            sums[node] = parts[0] | {term: parts[0].get(term, 0) + sign * factor for term, factor in parts[1].items()}
        elif node.op == Op.MULTIPLY and min(map(len, parts)) == 1:
            single, other = sorted(parts, key=len)
            ((term, factor),) = single.items()
            expands = term is ONE or len(other) == 1
            sums[node] = {term * t: factor * f for t, f in other.items()} if expands else {node: 1}
        else:
            sums[node] = {node: 1}
    return dot(sums[expression].values(), sums[expression])


def by_choices(value: Expr, limit: Expr) -> Expr:
    """value − limit, with the choices moved outside. Intervals then see that min(w, limit) never exceeds limit."""
    shared = [step for step in conditions(value) if step in conditions(limit)][:MOST_SHARED_CONDITIONS]

    def by_shared(a: Expr, b: Expr, steps: list[Expr]) -> Expr:
        if not steps:
            return by_cases(a, b)
        cases = ([substitute(side, {steps[0]: answer}) for side in (a, b)] for answer in (ONE, ZERO))
        return where(steps[0], *(by_shared(a, b, steps[1:]) for a, b in cases))

    @cache
    def by_cases(a: Expr, b: Expr) -> Expr:
        choice = a if a.op >= Op.SELECT else b
        if a is b or choice.op < Op.SELECT or by_cases.cache_info().misses > MOST_CASES:
            return collected(a - b)
        first, second = (by_cases(x, b) if choice is a else by_cases(a, x) for x in choice.arguments[:2])
        if choice.op == Op.SELECT:
            return _knowing_the_condition(choice.arguments[2], first, second)
        return maximum(first, second) if (choice.op == Op.MAX) == (choice is a) else minimum(first, second)

    return by_shared(value, limit, shared)


def _knowing_the_condition(condition: Expr, chosen: Expr, other: Expr) -> Expr:
    """where(condition, chosen, other), in which a difference that the condition compares has its known sign."""
    if condition.op == Op.SELECT and condition.arguments[:2] == (ZERO, ONE):  # a negation
        return _knowing_the_condition(condition.arguments[2], other, chosen)
    if condition.op == Op.STEP:
        (switch,) = condition.arguments
        a, b = switch.arguments if switch.op == Op.SUBTRACT else (switch, ZERO)
        below, above = collected(b - a), collected(a - b)
        chosen, other = substitute(chosen, {below: minimum(below, 0)}), substitute(other, {above: minimum(above, 0)})
    return where(condition, chosen, other)
