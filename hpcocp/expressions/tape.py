"""Expressions as flat instruction lists: for the kernels, and for storage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats, Integers
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import Expr, Op, apply, constant, coordinate, leaf, maximum, minimum, ordered

# The operation's name, its arguments' places in the list, and its value.
Listing = list[tuple[str, list[int], float]]


def flatten(roots: Sequence[Expr]) -> tuple[Listing, list[int], list[Any]]:
    """Return the instructions, the places of the roots, and the data to which leaves refer by their value."""
    place = {node: i for i, node in enumerate(ordered(roots))}
    listing: Listing = []
    data: list[Any] = []
    for node in place:
        value = node.value if node.data is None else len(data)
        listing.append((node.op.name, [place[argument] for argument in node.arguments], float(value)))
        if node.data is not None:
            data.append(node.data)
    return listing, [place[root] for root in roots], data


def rebuild(listing: Listing, data: Sequence[Polynomial]) -> list[Expr]:
    """Return the expression of each instruction."""
    nodes: list[Expr] = []
    for name, arguments, value in listing:
        op = Op[name]
        if arguments:
            nodes.append(apply(op, *(nodes[i] for i in arguments), value=value))
        elif op == Op.POLYNOMIAL:
            nodes.append(Expr(op, data=data[int(value)]))
        else:
            nodes.append(constant(value) if op == Op.CONSTANT else leaf(op, int(value)))
    return nodes


def bind(
    roots: Sequence[Expr], vertices: Floats, restrict: Callable[[Polynomial], Polynomial], drifts: Floats | None = None
) -> Any:
    """Return the kernels' tape on simplices [simplex, corner, axis], to which `restrict` fits each polynomial.

    The exact vertices lie within `drifts` of the given ones.
    """
    roots = _for_the_kernels(roots, vertices.shape[2])
    listing, outputs, data = flatten(roots)
    code = np.array([[Op[name], *arguments, -1, -1, -1][:4] for name, arguments, _ in listing], dtype=np.int32)
    numbers = np.array([(node.value, node.radius) for node in ordered(roots)], dtype=float)
    for op in (Op.POLYNOMIAL, Op.EXTERNAL):
        numbers[code[:, 0] == op, 0] = np.arange(np.sum(code[:, 0] == op))
    restricted = [restrict(item) for item in data if isinstance(item, Polynomial)]
    polynomials = [(p.degree, np.ascontiguousarray(p.coefficients), p.uncertainty, p.limits) for p in restricted]
    functions = [item for item in data if not isinstance(item, Polynomial)]
    return kernels.Tape(code, numbers, outputs, polynomials, functions, vertices, drifts)


def _for_the_kernels(roots: Sequence[Expr], axes: int) -> list[Expr]:
    """Make the switch of each max and min the difference of its branches, and give Python's functions their point."""
    new: dict[Expr, Expr] = {}
    for node in ordered(roots):
        arguments = tuple(new[argument] for argument in node.arguments)
        if node.op == Op.EXTERNAL:
            new[node] = Expr(node.op, arguments or tuple(map(coordinate, range(axes))), data=node.data)
        elif node.op == Op.MAX:
            new[node] = maximum(*arguments[:2])
        elif node.op == Op.MIN and arguments[1].op == Op.MAX and arguments[0] in arguments[1].arguments[:2]:
            new[node] = arguments[0]  # a clip between equal bounds
        elif node.op == Op.MIN:
            new[node] = minimum(arguments[1], arguments[0])
        else:
            new[node] = node if arguments == node.arguments else node.with_arguments(arguments)
    return [new[root] for root in roots]


def sample(tape: Any, outputs: int, simplices: Integers, points: Floats, paired: bool = False) -> Floats:
    """Return the tape's values [output, simplex, point]. If `paired`, simplex i is sampled at point i only."""
    values = np.empty((outputs, len(simplices), 1 if paired else len(points)))
    kernels.sample(tape, simplices, np.ascontiguousarray(points), paired, values)
    return values
