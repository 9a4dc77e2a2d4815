"""The conditions of an expression at which it may jump. A condition s > 0 has the switch s. All collective."""

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats
from hpcocp.checks.expansion import Algebra, Expansion, reciprocal, scaled, significant, subtract
from hpcocp.checks.linear_combinations import are_proportional
from hpcocp.checks.subdivision import Pieces
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, operations, ordered, where
from hpcocp.parallel.collective import reduced
from hpcocp.quadrature.simplices import Simplices

_POLYNOMIAL = {Op.CONSTANT, Op.COORDINATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.SQUARE}


def bounding_box(cells: Simplices) -> tuple[Floats, Floats]:
    low, high = cells.vertices.min(axis=(0, 1), initial=np.inf), cells.vertices.max(axis=(0, 1), initial=-np.inf)
    return reduced(cells.comm, low, MPI.MIN), reduced(cells.comm, high, MPI.MAX)


def simplified(cells: Simplices, *expressions: Expr) -> list[Expr]:
    """The same functions almost everywhere in the cells, with fewer conditions.

    Those that never switch inside the cells are gone, and those with proportional switches have become one.
    """
    may_jump = {step for expression in expressions for step in conditions(expression)}
    if not may_jump:
        return list(expressions)
    algebra = Algebra(bounding_box(cells), {})
    shapes: dict[Expr, tuple[Expansion, bool]] = {}
    new: dict[Expr, Expr] = {}
    for node in ordered(expressions):
        arguments = [new[argument] for argument in node.arguments]
        if node.op in (Op.MAX, Op.MIN):  # its own condition stays as it is
            arguments[2] = apply(Op.STEP, new[node.arguments[2].arguments[0]])
        new[node] = step = apply(node.op, *arguments, value=node.value) if arguments else node
        if node in may_jump and step.op == Op.STEP:
            new[node] = _lasting_answer(cells, step) or _merged(algebra, shapes, step)
    return [new[expression] for expression in expressions]


def _lasting_answer(cells: Simplices, step: Expr) -> Expr | None:
    """ZERO or ONE, if the condition has that value almost everywhere."""
    if _is_never_positive(step.arguments[0]):
        return ZERO
    (least,), (most,), _ = Pieces.whole(cells).hull([step])
    return None if least < most else ONE if least else ZERO


def _is_never_positive(switch: Expr) -> bool:
    """As c − max(w, c) is. Intervals cannot tell its zeros from rounding."""
    if switch.op != Op.SUBTRACT:
        return False
    a, b = switch.arguments
    return (b.op == Op.MAX and a in b.arguments[:2]) or (a.op == Op.MIN and b in a.arguments[:2])


def _merged(algebra: Algebra, shapes: dict[Expr, tuple[Expansion, bool]], step: Expr) -> Expr:
    """The earlier condition with the same polynomial switch, up to a factor, or its negation. Else `step` itself.

    `shapes` holds the earlier switches over their leading coefficients, and whether those are positive.
    """
    (switch,) = step.arguments
    expansion = algebra.expand(switch, {}) if operations(switch) <= _POLYNOMIAL else None
    if expansion is None or not any(significant(expansion)):
        return step
    leading = expansion[max(significant(expansion))]
    shape, rising = scaled(expansion, reciprocal(leading)), leading.centre > 0
    for other, (other_shape, other_rising) in shapes.items():
        # A curved switch may be flat near its zeros, and rounded far less there than its expansion is.
        is_affine = all(len(monomial) <= 1 for monomial in shape)
        if algebra.vanishes(subtract(shape, other_shape), 1.0) and (
            is_affine or are_proportional(switch, other.arguments[0])
        ):
            return other if rising == other_rising else where(other, 0, 1)
    shapes[step] = shape, rising
    return step
