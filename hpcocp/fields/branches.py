"""The conditions at which an expression may jump, and its branches between them."""

from hpcocp.fields.expression import ONE, ZERO, Expr, Op, ordered, substitute, where

MOST_JUMPS = 4  # that `by_branches` takes out; each may double the branches


def conditions(expression: Expr) -> list[Expr]:
    """Those that do not merely belong to a min, a max, an abs or a clip."""
    used = {expression}
    nodes = ordered([expression])
    for node in reversed(nodes):
        if node in used:
            used.update(node.arguments[: 3 if node.op == Op.SELECT else 2])
    return [node for node in nodes if node in used and node.op == Op.STEP]


def by_branches(expression: Expr, depth: int = MOST_JUMPS) -> Expr:
    """The same function, with its first `depth` jumps outermost. A branch without jumps is cheap to integrate."""
    steps = conditions(expression)
    if not steps or depth == 0:
        return expression
    return where(steps[0], *(by_branches(substitute(expression, {steps[0]: side}), depth - 1) for side in (ONE, ZERO)))
