"""Expressions as a graph of elementary operations.

Equal subexpressions are one object, so `is` compares structure. A condition is an expression whose
values are 0 and 1.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.expressions import folding
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.folding import Number


class Op(IntEnum):
    """The operations, in the order of `Op` in kernels/tape.hpp. Stored results use the names."""

    (CONSTANT, COORDINATE, POLYNOMIAL, EXTERNAL, ADD, SUBTRACT, MULTIPLY, SQUARE, RECIPROCAL, POWER) = range(10)
    (SQRT, EXP, LOG, SIN, COS, SINH, TANH, ASIN, ATAN, STEP, SELECT, MAX, MIN) = range(10, 23)
    DATUM = -1  # stands for a field until a mesh is given, so no kernel sees it
    MAP = -2  # an entry of the map of curved cells, until simplices are given


class Expr:
    """A node. `value` is a constant, an exponent or an axis; `data` is a Polynomial, a function of points or a Datum.

    A constant that comes from others has a `radius`, within which its exact value lies.
    """

    __slots__ = ("__weakref__", "arguments", "data", "op", "radius", "value")
    __array_ufunc__ = None  # numpy scalars defer to the operators below

    def __init__(self, op: Op, arguments: tuple["Expr", ...] = (), value: float = 0.0, data: Any = None) -> None:
        self.op, self.arguments, self.value, self.data = op, arguments, value, data
        self.radius = 0.0

    @property
    def is_constant(self) -> bool:
        return self.op == Op.CONSTANT

    def with_arguments(self, arguments: Sequence["Expr"]) -> "Expr":
        """Return the same operation on other arguments. A leaf has none, and stays as it is."""
        return apply(self.op, *arguments, value=self.value) if arguments else self

    def __add__(self, other: "Operand") -> "Expr":
        return apply(Op.ADD, self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply(Op.ADD, other, self)

    def __sub__(self, other: "Operand") -> "Expr":
        return apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: "Operand") -> "Expr":
        return apply(Op.MULTIPLY, self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply(Op.MULTIPLY, other, self)

    def __truediv__(self, other: "Operand") -> "Expr":
        divisor = as_expression(other)
        if self.is_constant and divisor.is_constant and divisor.value:
            numbers = Number(self.value, self.radius), Number(divisor.value, divisor.radius)
            return constant(*folding.rational(operator.truediv, *numbers))
        return self * apply(Op.RECIPROCAL, divisor)

    def __rtruediv__(self, other: float) -> "Expr":
        return constant(other) / self

    def __neg__(self) -> "Expr":
        return 0 - self

    def __abs__(self) -> "Expr":
        return apply(Op.MAX, self, -self, greater(self, 0))

    def __pow__(self, other: "Operand") -> "Expr":
        exponent = as_expression(other)
        if not exponent.is_constant:
            return apply(Op.EXP, exponent * apply(Op.LOG, self))
        if exponent.value in (0, 1) or self is ONE:
            return self if exponent.value else ONE
        special = {2.0: Op.SQUARE, -1.0: Op.RECIPROCAL, 0.5: Op.SQRT}.get(exponent.value)
        return apply(special, self) if special else apply(Op.POWER, self, value=exponent.value)


Operand = Expr | float
Vector = tuple[Expr, ...]
_known: "WeakValueDictionary[tuple[Any, ...], Expr]" = WeakValueDictionary()
_RATIONAL = {Op.ADD: operator.add, Op.SUBTRACT: operator.sub, Op.MULTIPLY: operator.mul}
_ELEMENTARY: dict[Op, Any] = {
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.SINH: np.sinh,
    Op.TANH: np.tanh,
    Op.ASIN: np.arcsin,
    Op.ATAN: np.arctan,
}


def _node(op: Op, arguments: tuple[Expr, ...] = (), value: float = 0.0) -> Expr:
    return _known.setdefault((op, value, *map(id, arguments)), Expr(op, arguments, value))


def constant(value: float, radius: float = 0.0) -> Expr:
    node = Expr(Op.CONSTANT, value=float(value) + 0.0)
    node.radius = radius
    return _known.setdefault((Op.CONSTANT, node.value, radius), node)


def _folded(op: Op, arguments: Sequence[Expr], exponent: float) -> Expr:
    a, *others = numbers = [Number(argument.value, argument.radius) for argument in arguments]
    if op == Op.STEP:
        return constant(np.heaviside(a.value, 0))
    if op == Op.SQUARE:
        return constant(*folding.rational(operator.mul, a, a))
    if op == Op.RECIPROCAL:
        return constant(*folding.rational(operator.truediv, Number(1.0), a))
    if others:
        return constant(*folding.rational(_RATIONAL[op], *numbers))
    return constant(*folding.elementary(_ELEMENTARY.get(op) or (lambda x: np.power(x, exponent)), a))


ZERO, ONE = constant(0), constant(1)


def as_expression(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else constant(operand)


def leaf(op: Op, number: int) -> Expr:
    """Return the coordinate, or the entry of the cells' map, with this number."""
    return _node(op, value=number)


def coordinate(axis: int) -> Expr:
    return leaf(Op.COORDINATE, axis)


def polynomial(coefficients: Floats, degree: int, uncertainty: Floats | None = None) -> Expr:
    return Expr(Op.POLYNOMIAL, data=Polynomial(coefficients, degree, uncertainty))


def cellwise(values: Any) -> Expr:
    """Return the function with a constant on each cell [cell], or on each facet of each cell [cell, facet]."""
    values = np.asarray(values, dtype=float)
    per_facet = values.ndim == 2
    return Expr(Op.POLYNOMIAL, data=Polynomial(values if per_facet else values[:, None], 0, per_facet=per_facet))


def external(function: Callable[[Floats], Floats]) -> Expr:
    """Return the leaf for a function of points [axis, point], which is known only by its values."""
    return Expr(Op.EXTERNAL, data=function)


def apply(op: Op, *operands: Operand, value: float = 0.0) -> Expr:
    """Apply an operation, simplified where that is exact or concerns constants only."""
    arguments = tuple(map(as_expression, operands))
    a, b = arguments[0], arguments[min(1, len(arguments) - 1)]
    if op >= Op.SELECT:
        condition = arguments[2]
        if condition.is_constant:  # one that is undefined stays so
            return {1.0: a, 0.0: b}.get(condition.value, condition)
        if a is b:
            return a
    elif a.is_constant and b.is_constant and not (op == Op.STEP and 0 < a.radius >= abs(a.value)):
        return _folded(op, arguments, value)
    elif op == Op.ADD and ZERO in arguments:
        return b if a is ZERO else a
    elif op == Op.SUBTRACT and b in (ZERO, a):
        return a if b is ZERO else ZERO
    elif op == Op.MULTIPLY and ZERO in arguments:
        return ZERO
    elif op == Op.MULTIPLY and ONE in arguments:
        return b if a is ONE else a
    elif op == Op.MULTIPLY and a is b:
        return _node(Op.SQUARE, (a,))
    return _node(op, arguments, value)


def greater(a: Operand, b: Operand) -> Expr:
    return apply(Op.STEP, as_expression(a) - b)


def where(condition: Expr, a: Operand, b: Operand) -> Expr:
    return apply(Op.SELECT, a, b, condition)


def maximum(a: Operand, b: Operand) -> Expr:
    return apply(Op.MAX, a, b, greater(a, b))


def minimum(a: Operand, b: Operand) -> Expr:
    return apply(Op.MIN, b, a, greater(a, b))


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    """Clip a value to bounds with lower ≤ upper, which may be infinite."""
    raised = value if lower.is_constant and lower.value == -np.inf else maximum(value, lower)
    if upper.is_constant and upper.value == np.inf:
        return raised
    return apply(Op.MIN, upper, raised, greater(value, upper))


def magnitude(value: Expr) -> Expr:
    """Return |value|, taken in each branch. Its switches then have no kinks, and vanish on no whole branch."""
    rising: dict[Expr, tuple[Expr, Expr]] = {}  # max(node, 0) and min(node, 0), which both commute with max and min
    for node in ordered([value]):
        if node.op < Op.SELECT:
            rising[node] = maximum(node, 0), minimum(node, 0)
        else:
            first, second, condition = node.arguments
            above, below = (apply(node.op, a, b, condition) for a, b in zip(rising[first], rising[second], strict=True))
            rising[node] = above, below
    return rising[value][0] - rising[value][1]


def dot(a: Iterable[Operand], b: Iterable[Operand]) -> Expr:
    return sum((as_expression(x) * y for x, y in zip(a, b, strict=True)), ZERO)


def transform(matrix: Sequence[Vector], vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


def plus(a: Vector, b: Vector) -> Vector:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def minus(a: Vector, b: Vector) -> Vector:
    return tuple(x - y for x, y in zip(a, b, strict=True))


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """List every subexpression once, each after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [argument for argument in stack[-1].arguments if argument not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def operations(*roots: Expr) -> set[Op]:
    return {node.op for node in ordered(roots)}


def substitute(expression: Expr, replacements: dict[Expr, Expr]) -> Expr:
    """Replace subexpressions, and simplify what holds them as `apply` does."""
    new = dict(replacements)
    for node in ordered([expression]):
        if node not in new:
            new[node] = node.with_arguments([new[argument] for argument in node.arguments])
    return new[expression]
