"""The conditions at which an expression may jump, and its branches between them."""

from collections.abc import Callable, Sequence

from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, ordered, substitute, where

MOST_JUMPS = 4  # that `by_branches` takes out; each may double the branches


def conditions(expression: Expr) -> list[Expr]:
    """Return the conditions at which it may jump: those that do not merely belong to a min, max, abs or clip."""
    used = {expression}
    nodes = ordered([expression])
    for node in reversed(nodes):
        if node in used:
            used.update(node.arguments[: 3 if node.op == Op.SELECT else 2])
    return [node for node in nodes if node in used and node.op == Op.STEP]


def with_conditions_replaced(expressions: Sequence[Expr], replacement: Callable[[Expr], Expr]) -> list[Expr]:
    """Return the expressions with `replacement` applied to each of their `conditions`, innermost first."""
    may_jump = {step for expression in expressions for step in conditions(expression)}
    new: dict[Expr, Expr] = {}
    for node in ordered(expressions):
        arguments = [new[argument] for argument in node.arguments]
        if node.op in (Op.MAX, Op.MIN):  # its own condition stays as it is
            arguments[2] = apply(Op.STEP, new[node.arguments[2].arguments[0]])
        new[node] = node.with_arguments(arguments)
        if node in may_jump and new[node].op == Op.STEP:
            new[node] = replacement(new[node])
    return [new[expression] for expression in expressions]


def first_unguarded(expression: Expr) -> Expr:
    """Return the condition to move outside first. One within a branch of `where` may be undefined elsewhere."""
    reached, waiting = set[Expr](), [expression]
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached.add(node)
            waiting += node.arguments[2:] if node.op == Op.SELECT else node.arguments[:2]
    steps = conditions(expression)
    return next((step for step in steps if step in reached), steps[0])


def by_branches(expression: Expr, depth: int = MOST_JUMPS) -> Expr:
    """Move the first `depth` jumps of an expression outermost. A branch without jumps is cheap to integrate."""
    if not conditions(expression) or depth == 0:
        return expression
    step = first_unguarded(expression)
    return where(step, *(by_branches(substitute(expression, {step: side}), depth - 1) for side in (ONE, ZERO)))
