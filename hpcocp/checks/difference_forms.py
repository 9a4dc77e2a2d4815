"""The difference of two expressions, written so that intervals overestimate it less. Nothing communicates."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache

from hpcocp.checks.expansion import HIGHEST_POWER
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, maximum, minimum, ordered, substitute, where

MOST_CASES, MOST_SHARED_CONDITIONS = 300, 3  # into which a difference is split


def difference_by_branches(value: Expr, limit: Expr, subtract: Callable[[Expr, Expr], Expr]) -> Expr:
    """Return value − limit with the choices outside. Intervals then see that min(w, limit) never exceeds limit."""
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
            return subtract(a, b)
        first, second = (by_cases(x, b) if choice is a else by_cases(a, x) for x in choice.arguments[:2])
        if choice.op == Op.SELECT:
            return where(choice.arguments[2], first, second)
        return maximum(first, second) if (choice.op == Op.MAX) == (choice is a) else minimum(first, second)

    return by_shared(value, limit, shared)


def factored(expression: Expr) -> Expr:
    """Take common factors out of sums, so that intervals see the sign of 3t² − 2t³ near t = 0."""
    new: dict[Expr, Expr] = {}
    factors: dict[Expr, Counter[Expr]] = {}  # with their exponents

    def product(powers: Counter[Expr]) -> Expr:
        return math.prod((base**exponent for base, exponent in powers.items()), start=ONE)

    for node in ordered([expression]):
        new[node] = node.with_arguments([new[each] for each in node.arguments])
        parts = [factors[each] for each in node.arguments]
        if node.op == Op.MULTIPLY:
            factors[node] = parts[0] + parts[1]
        elif node.op == Op.SQUARE or (node.op == Op.POWER and node.value in range(1, HIGHEST_POWER + 1)):
            power = 2 if node.op == Op.SQUARE else int(node.value)
            factors[node] = Counter({base: power * exponent for base, exponent in parts[0].items()})
        elif node.op in (Op.ADD, Op.SUBTRACT) and (common := parts[0] & parts[1]):
            rest = apply(node.op, *(product(part - common) for part in parts))
            new[node], factors[node] = product(common) * rest, common + Counter([rest])
        else:
            factors[node] = Counter([new[node]])
    overflows = not all(math.isfinite(node.value) for node in ordered([new[expression]]))
    return expression if overflows else new[expression]
