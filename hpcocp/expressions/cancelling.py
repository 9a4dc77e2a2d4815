"""Expressions in which the powers of a positive factor are cancelled, by exact algebra.

On a curved cell, each gradient and each flux is divided by the Jacobian j, and the measure is multiplied by it. Bounds
on the derivatives of a product cannot see those cancel.
"""

from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, ordered, where

Terms = dict[int, Expr]  # the sum of each value times the factor to the power of its key


def cancelled(expression: Expr, factor: Expr) -> Expr:
    """Return the same function, with each term of a sum holding one power of the positive `factor`."""
    if factor is ONE:
        return expression
    terms: dict[Expr, Terms] = {}
    for node in ordered([expression]):
        terms[node] = {1: ONE} if node is factor else _terms(node, [terms[each] for each in node.arguments], factor)
    return _joined(terms[expression], factor)


def _terms(node: Expr, arguments: list[Terms], factor: Expr) -> Terms:
    if node.op in (Op.ADD, Op.SUBTRACT):
        a, b = arguments
        return {power: apply(node.op, a.get(power, ZERO), b.get(power, ZERO)) for power in sorted({*a, *b})}
    if node.op in (Op.MULTIPLY, Op.SQUARE):
        a, b = arguments[0], arguments[-1]
        if len(a) > 1 and len(b) > 1:  # multiplying out would lose the digits that cancel in each sum
            a, b = _as_one(a, factor), _as_one(b, factor)
        return {m + n: first * second for m, first in a.items() for n, second in b.items()}
    if node.op == Op.RECIPROCAL and arguments[0] == {1: ONE}:
        return {-1: ONE}
    if node.op == Op.SELECT and node.arguments[1] is ZERO:
        condition = _joined(arguments[2], factor)
        return {power: where(condition, value, 0) for power, value in arguments[0].items()}
    return {0: node.with_arguments([_joined(each, factor) for each in arguments])}


def _as_one(terms: Terms, factor: Expr) -> Terms:
    least = min(terms)
    return {least: _joined({power - least: value for power, value in terms.items()}, factor)}


def _joined(terms: Terms, factor: Expr) -> Expr:
    return sum((value * factor**power for power, value in terms.items()), ZERO)
