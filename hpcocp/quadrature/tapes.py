"""Expressions bound to simplices for the kernels. Straight simplices have a tape of their own, without the map."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions import tape
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.cell_map import MapEntry, MapQuantity
from hpcocp.expressions.expression import Expr, Op, coordinate, ordered
from hpcocp.mesh.curved import CurvedSimplices
from hpcocp.mesh.straight import StraightSimplices

Restriction = Callable[[Polynomial], Polynomial]  # from all cells to some simplices


class Share(NamedTuple):
    """Those of some chosen simplices that one tape serves."""

    tape: Any
    simplices: Integers  # by their numbers on that tape
    rows: Integers | slice  # among the chosen


class Tapes:
    """The tapes of some expressions on a set of simplices."""

    def __init__(self, straight: Any, curved: Any = None, is_curved: Mask | None = None) -> None:
        """Take a tape on all simplices, and one on those that `is_curved` marks, for which it then stands in."""
        self._straight, self._curved = straight, curved
        self._numbers = None if is_curved is None else np.where(is_curved, np.cumsum(is_curved) - 1, -1)

    def shares(self, chosen: Integers) -> Iterator[Share]:
        if self._numbers is None:
            yield Share(self._straight, np.ascontiguousarray(chosen), slice(None))
            return
        numbers = self._numbers[chosen]
        if len(rows := np.flatnonzero(numbers < 0)):
            yield Share(self._straight, chosen[rows], rows)
        if len(rows := np.flatnonzero(numbers >= 0)):
            yield Share(self._curved, numbers[rows], rows)

    def enclose(self, outputs: int, owners: Integers, corners: Floats) -> Floats:
        """Return [lower, upper or noise, output, piece] on the pieces with these barycentric `corners`."""
        found = np.empty((3, outputs, len(owners)))
        for bound, simplices, rows in self.shares(owners):
            own = found if isinstance(rows, slice) else np.empty((3, outputs, len(simplices)))
            kernels.enclose(bound, simplices, np.ascontiguousarray(corners[rows]), own)
            found[..., rows] = own
        return found

    def sample(self, outputs: int, count: int, points: Floats, paired: bool) -> Floats:
        """Return the values [output, simplex, point] on all `count` simplices, as `tape.sample` does."""
        if self._numbers is None:
            return tape.sample(self._straight, outputs, np.arange(count), points, paired)
        values = np.empty((outputs, count, 1 if paired else len(points)))
        for bound, simplices, rows in self.shares(np.arange(count)):
            values[:, rows] = tape.sample(bound, outputs, simplices, points[rows] if paired else points, paired)
        return values


def straight_tape(expressions: Sequence[Expr], simplices: StraightSimplices, restrict: Restriction) -> Any:
    def on_a_straight_one(node: Expr) -> Expr:
        return MapEntry.of(node).if_straight if node.op == Op.MAP else node

    return tape.bind(_with_leaves(expressions, on_a_straight_one), simplices.vertices, restrict, simplices.drifts)


def curved_tape(expressions: Sequence[Expr], simplices: CurvedSimplices, restrict: Restriction) -> Any:
    """Bind the expressions with polynomials in place of the coordinates, and of the entries of the map."""
    made: dict[Expr, Expr] = {}

    def on_a_curved_one(node: Expr) -> Expr:
        if node.op == Op.POLYNOMIAL:
            return Expr(Op.POLYNOMIAL, data=restrict(node.data))
        if node.op == Op.EXTERNAL:
            axes = range(simplices.straight.vertices.shape[2])
            return Expr(Op.EXTERNAL, tuple(on_a_curved_one(coordinate(axis)) for axis in axes), data=node.data)
        if node.op in (Op.COORDINATE, Op.MAP) and node not in made:
            made[node] = Expr(Op.POLYNOMIAL, data=_polynomial_of(node, simplices))
        return made.get(node, node)

    straight = simplices.straight
    return tape.bind(_with_leaves(expressions, on_a_curved_one), straight.vertices, lambda own: own, straight.drifts)


def _polynomial_of(node: Expr, simplices: CurvedSimplices) -> Polynomial:
    if node.op == Op.COORDINATE:
        return simplices.coordinate(int(node.value))
    entry, cells = MapEntry.of(node), simplices.cells
    match entry.quantity:
        case MapQuantity.DEFORMATION:
            return simplices.restrict(cells.deformation[entry.row][entry.column])
        case MapQuantity.COFACTOR:
            return simplices.restrict(cells.cofactors[entry.row][entry.column])
        case MapQuantity.DETERMINANT:
            return simplices.restrict(cells.determinant)
        case MapQuantity.OVER_DETERMINANT:
            return simplices.restrict(cells.over_determinant)
    if simplices.facets is None:  # as a polynomial of the facets is zero in the cells, and so is the normal
        return Polynomial(np.full((len(simplices.rows), 1), entry.if_straight.value), 0)
    part, rest = simplices.area_vector
    return part if entry.quantity is MapQuantity.NORMAL_PART else rest[entry.row]


def _with_leaves(roots: Sequence[Expr], replacement: Callable[[Expr], Expr]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for node in ordered(roots):
        arguments = tuple(new[argument] for argument in node.arguments)
        if not arguments:
            new[node] = replacement(node)
        else:
            new[node] = node if arguments == node.arguments else node.with_arguments(arguments)
    return [new[root] for root in roots]
