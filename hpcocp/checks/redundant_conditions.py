"""Removing conditions that never switch, or that repeat another. A condition s > 0 has the switch s. All collective."""

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats
from hpcocp.checks.expansion import Algebra, Expansion, reciprocal, scaled, significant, subtract
from hpcocp.checks.linear_combinations import are_proportional
from hpcocp.checks.subdivision import Pieces
from hpcocp.expressions.branches import conditions, with_conditions_replaced
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, operations, where
from hpcocp.parallel.collective import reduced
from hpcocp.quadrature.simplices import Simplices

_POLYNOMIAL = {Op.CONSTANT, Op.COORDINATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.SQUARE}


def bounding_box(cells: Simplices) -> tuple[Floats, Floats]:
    points = cells.placed.control_points
    low, high = points.min(axis=(0, 1), initial=np.inf), points.max(axis=(0, 1), initial=-np.inf)
    return reduced(cells.comm, low, MPI.MIN), reduced(cells.comm, high, MPI.MAX)


def simplified(cells: Simplices, *expressions: Expr) -> list[Expr]:
    """Return the same functions almost everywhere in the cells, with fewer conditions.

    Those that never switch inside the cells are gone, and those with proportional switches have become one.
    """
    if not any(map(conditions, expressions)):
        return list(expressions)
    algebra = Algebra(bounding_box(cells), {})
    shapes: dict[Expr, tuple[Expansion, bool]] = {}
    return with_conditions_replaced(
        expressions, lambda step: _constant_value(cells, step) or _merged(algebra, shapes, step)
    )


def _constant_value(cells: Simplices, step: Expr) -> Expr | None:
    """Return ZERO or ONE if the condition has that value almost everywhere."""
    if _is_never_positive(step.arguments[0]):
        return ZERO
    (least,), (most,), _ = Pieces.whole(cells).hull([step])
    if least < most:
        return None
    return ONE if least else ZERO


def _is_never_positive(switch: Expr) -> bool:
    """Tell whether the switch has the form c − max(w, c), whose zeros intervals cannot tell from rounding."""
    if switch.op != Op.SUBTRACT:
        return False
    a, b = switch.arguments
    return (b.op == Op.MAX and a in b.arguments[:2]) or (a.op == Op.MIN and b in a.arguments[:2])


def _merged(algebra: Algebra, shapes: dict[Expr, tuple[Expansion, bool]], step: Expr) -> Expr:
    """Return the earlier condition with the same polynomial switch, up to a factor, or its negation, or `step`.

    `shapes` holds the earlier switches over their leading coefficients, and whether those are positive.
    """
    (switch,) = step.arguments
    expansion = algebra.expand(switch, {}) if operations(switch) <= _POLYNOMIAL else None
    if expansion is None or not any(significant(expansion)):
        return step
    leading = expansion[max(significant(expansion))]
    shape, rising = scaled(expansion, reciprocal(leading)), leading.centre > 0
    is_affine = all(len(monomial) <= 1 for monomial in shape)
    for other, (other_shape, other_rising) in shapes.items():
        # A curved switch may be flat near its zeros, and rounded far less there than its expansion is.
        agree = algebra.vanishes(subtract(shape, other_shape), 1.0)
        if agree and (is_affine or are_proportional(switch, other.arguments[0])):
            return other if rising == other_rising else where(other, 0, 1)
    shapes[step] = shape, rising
    return step
