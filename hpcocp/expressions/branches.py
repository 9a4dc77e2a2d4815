"""The conditions at which an expression may jump, and its branches between them."""

from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, ordered, substitute, where

MOST_JUMPS = 4  # that `by_branches` takes out; each may double the branches


def conditions(expression: Expr) -> list[Expr]:
    """Those that do not merely belong to a min, a max, an abs or a clip."""
    used = {expression}
    nodes = ordered([expression])
    for node in reversed(nodes):
        if node in used:
            used.update(node.arguments[: 3 if node.op == Op.SELECT else 2])
    return [node for node in nodes if node in used and node.op == Op.STEP]


def first_unguarded(expression: Expr) -> Expr:
    """The condition to move outside first. One within a branch of `where` may be undefined elsewhere."""
    reached, waiting = set[Expr](), [expression]
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached.add(node)
            waiting += node.arguments[2:] if node.op == Op.SELECT else node.arguments[:2]
    steps = conditions(expression)
    return next((step for step in steps if step in reached), steps[0])


def by_branches(expression: Expr, depth: int = MOST_JUMPS) -> Expr:
    """The same function, with its first `depth` jumps outermost. A branch without jumps is cheap to integrate."""
    if not conditions(expression) or depth == 0:
        return expression
    step = first_unguarded(expression)
    return where(step, *(by_branches(substitute(expression, {step: side}), depth - 1) for side in (ONE, ZERO)))
