"""Whether an expression is defined, square-integrable, or free of poles. All collective.

The answers rest on the integrator. Where it cannot decide, nothing is proved.
"""

from collections.abc import Sequence

import numpy as np

from hpcocp.checks.check_result import PROVED, Answer, Finding
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ONE, Expr, Op, dot, operations, ordered, where
from hpcocp.quadrature.integrator import Purpose, Singularity, integrate, relative
from hpcocp.quadrature.simplices import Simplices

_UNSAFE = {Op.RECIPROCAL, Op.POWER, Op.LOG, Op.SQRT, Op.EXP, Op.SINH, Op.ASIN, Op.EXTERNAL}


def require_square_integrable(simplices: Simplices, *components: Expr) -> Singularity:
    """Refuse data that are undefined somewhere, or whose square cannot be shown to be integrable."""
    if not operations(*components) & _UNSAFE:
        return Singularity.NONE
    (integral,) = integrate(simplices, [dot(components, components)], relative(0.1), 2, purpose=Purpose.SEARCH)
    if integral.singularity == Singularity.EXTENDED:
        # Subdivision cannot get close to a whole curve, so a smooth term could mask a small divergent one.
        used = where_used(components)
        terms = [where(used[node], node**2, 0) for node in used if node.arguments and node.op < Op.STEP]
        try:
            integrate(simplices, terms, relative(np.inf), 2, purpose=Purpose.SEARCH)
        except InputError as error:
            raise InputError(f"it is singular along a curve or surface, and for one of its terms {error}") from None
    return integral.singularity


def where_used(roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """Return for each subexpression the condition under which the `where` above it choose it."""
    used = dict.fromkeys(roots, ONE)
    for node in reversed(ordered(roots)):
        here = [used[node]] * len(node.arguments)
        if node.op == Op.SELECT:
            choice = node.arguments[2]
            here[:2] = where(used[node], choice, 0), where(used[node], where(choice, 0, 1), 0)
        for argument, condition in zip(node.arguments, here, strict=True):
            other = used.get(argument, condition)
            used[argument] = condition if condition is other else where(other, 1, condition)
    return used


def divides(node: Expr) -> bool:
    return node.op in (Op.RECIPROCAL, Op.LOG) or (node.op == Op.POWER and node.value < 0)


def has_no_pole(cells: Simplices, expression: Expr) -> Finding:
    """Check that each divisor, and each argument of a logarithm, stays clear of zero wherever it is used."""
    used = where_used([expression])
    return _are_bounded(cells, [where(used[node], 1 / node.arguments[0], 0) for node in used if divides(node)])


def is_analytic(cells: Simplices, expression: Expr) -> Finding:
    """Check that the expression is one formula, which is analytic on every closed cell."""
    if operations(expression) & {Op.STEP, Op.POLYNOMIAL, Op.DATUM}:
        return Finding(Answer.UNKNOWN)
    # Each of these is bounded exactly where its operation is analytic.
    guards = [
        1 / (1 - node.arguments[0] ** 2 if node.op == Op.ASIN else node.arguments[0])
        for node in ordered([expression])
        if divides(node) or node.op in (Op.SQRT, Op.ASIN) or (node.op == Op.POWER and node.value % 1)
    ]
    return _are_bounded(cells, guards)


def _are_bounded(cells: Simplices, expressions: Sequence[Expr]) -> Finding:
    if not expressions:
        return PROVED
    try:
        first, *_ = integrate(cells, expressions, relative(np.inf), 1, purpose=Purpose.SEARCH)
    except InputError:
        return Finding(Answer.UNKNOWN)
    return Finding(Answer.UNKNOWN) if first.singularity else PROVED
