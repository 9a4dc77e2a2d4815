"""The map Φ from a straight cell to its curved one, as leaves of expressions. On a straight cell they are constants.

F = ∇Φ is its deformation, j = det F, and cof F = jF⁻ᵀ. On a facet with the straight unit normal n̂, cof F n̂ is the
true normal times j_s, the ratio of the areas. It has a part along n̂, and a tangential rest.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, Vector, dot, leaf, plus, transform

_AXES = 3


class MapQuantity(IntEnum):
    """Stored results hold these numbers."""

    DEFORMATION, COFACTOR, DETERMINANT, NORMAL_PART, TANGENTIAL_PART, OVER_DETERMINANT = range(6)


class MapEntry(NamedTuple):
    quantity: MapQuantity
    row: int = 0
    column: int = 0

    @classmethod
    def of(cls, node: Expr) -> "MapEntry":
        quantity, place = divmod(int(node.value), _AXES**2)
        return cls(MapQuantity(quantity), *divmod(place, _AXES))

    @property
    def node(self) -> Expr:
        return leaf(Op.MAP, (self.quantity * _AXES + self.row) * _AXES + self.column)

    @property
    def if_straight(self) -> Expr:
        return ONE if self.row == self.column and self.quantity is not MapQuantity.TANGENTIAL_PART else ZERO


class CellMap:
    """The formulas that take vectors from the straight cells to the true ones. Without curved cells none acts."""

    def __init__(self, dimension: int, is_curved: bool) -> None:
        def entry(quantity: MapQuantity, row: int = 0, column: int = 0) -> Expr:
            found = MapEntry(quantity, row, column)
            return found.node if is_curved else found.if_straight

        axes = range(dimension)
        self.deformation = tuple(tuple(entry(MapQuantity.DEFORMATION, a, b) for b in axes) for a in axes)
        self._cofactors = tuple(tuple(entry(MapQuantity.COFACTOR, a, b) for b in axes) for a in axes)
        self.determinant = entry(MapQuantity.DETERMINANT)
        self.over_determinant = entry(MapQuantity.OVER_DETERMINANT)  # a polynomial that is at least 1/j
        # In these two parts, intervals see that j_s is near 1, whichever way the facets face.
        self._normal_part = entry(MapQuantity.NORMAL_PART)
        self._tangential_part = tuple(entry(MapQuantity.TANGENTIAL_PART, a) for a in axes)
        tangential = dot(self._tangential_part, self._tangential_part)
        self._area_ratio = (self._normal_part**2 + tangential) ** 0.5 if is_curved else ONE

    def jacobian(self, on_facets: bool) -> Expr:
        """Return the ratio of the true measure to the straight one: j, or j_s."""
        return self._area_ratio if on_facets else self.determinant

    def gradient(self, straight: Vector) -> Vector:
        """Return F⁻ᵀ times a gradient on the straight cell, which is the true gradient."""
        return tuple(each / self.determinant for each in transform(self._cofactors, straight))

    def piola(self, straight: Vector) -> Vector:
        """Return Fτ̂/j, which has the same flow through each facet as τ̂ has on the straight cell."""
        return tuple(each / self.determinant for each in transform(self.deformation, straight))

    def pulled_back(self, vector: Vector) -> Vector:
        """Return F⁻¹ times a vector. Its true integral is that of the τ̂ whose `piola` it is, on the straight cell."""
        return tuple(dot(column, vector) / self.determinant for column in zip(*self._cofactors, strict=True))

    def normal(self, straight: Vector) -> Vector:
        """Return the true unit normal of a facet."""
        scaled = plus(tuple(self._normal_part * each for each in straight), self._tangential_part)
        return tuple(each / self._area_ratio for each in scaled)


@cache
def cell_map(dimension: int, is_curved: bool) -> CellMap:
    return CellMap(dimension, is_curved)
