"""Derivatives of expressions, valid away from kinks and jumps."""

from collections.abc import Callable

from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, Vector, apply, ordered, where

_SLOPES: dict[Op, Callable[[Expr, Expr], Expr]] = {
    Op.SQUARE: lambda a, f: 2 * a,
    Op.RECIPROCAL: lambda a, f: -(f**2),
    Op.POWER: lambda a, f: f.value * a ** (f.value - 1),
    Op.SQRT: lambda a, f: 0.5 / f,
    Op.EXP: lambda a, f: f,
    Op.LOG: lambda a, f: 1 / a,
    Op.SIN: lambda a, f: apply(Op.COS, a),
    Op.COS: lambda a, f: -apply(Op.SIN, a),
    Op.SINH: lambda a, f: cosh(a),
    Op.TANH: lambda a, f: 1 - f**2,
    Op.ASIN: lambda a, f: (1 - a**2) ** -0.5,
    Op.ATAN: lambda a, f: 1 / (1 + a**2),
    Op.STEP: lambda a, f: ZERO,
}


def cosh(a: Expr) -> Expr:
    return 0.5 * (apply(Op.EXP, a) + apply(Op.EXP, -a))


def slope(function: Expr, argument: Expr) -> Expr:
    """Return the derivative of the elementary function at the top of `function`, at another argument."""
    if function.op == Op.POWER:  # a power of a constant is folded, and keeps no exponent
        return function.value * argument ** (function.value - 1)
    return _SLOPES[function.op](argument, apply(function.op, argument, value=function.value))


def derivative(expression: Expr, axis: int, of_leaf: Callable[[Expr], Vector] | None = None) -> Expr:
    """Differentiate along an axis. `of_leaf` gives the gradients of coordinates and of polynomials."""
    d: dict[Expr, Expr] = {}
    for node in ordered([expression]):
        match node.op, node.arguments:
            case Op.CONSTANT, _:
                d[node] = ZERO
            case Op.COORDINATE | Op.POLYNOMIAL, _ if of_leaf:
                d[node] = of_leaf(node)[axis]
            case Op.COORDINATE, _:
                d[node] = ONE if node.value == axis else ZERO
            case Op.ADD | Op.SUBTRACT, (a, b):
                d[node] = apply(node.op, d[a], d[b])
            case Op.MULTIPLY, (a, b):
                d[node] = d[a] * b + a * d[b]
            case _, (a, b, condition):
                d[node] = where(condition, d[a], d[b])
            case _, (a,):
                d[node] = _SLOPES[node.op](a, node) * d[a]
            case _:
                raise TypeError(f"cannot differentiate {node.op.name}")
    return d[expression]


def gradient(expression: Expr, dimension: int, of_leaf: Callable[[Expr], Vector] | None = None) -> Vector:
    return tuple(derivative(expression, axis, of_leaf) for axis in range(dimension))
