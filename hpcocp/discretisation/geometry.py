"""The cells' maps, and the two parts of the boundary. Arrays have the cell as their last index."""

import itertools
from enum import Enum, auto
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.expressions import calculus
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.cell_map import cell_map
from hpcocp.expressions.expression import ZERO, Expr, Op, Vector
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices


class Measure(Enum):
    """The sets over which a problem integrates."""

    CELLS = auto()  # Ω
    NEUMANN = auto()  # Γ_N, which includes the Robin walls
    DIRICHLET = auto()  # Γ_D


# Those that can carry a load or a residual, since a function in V₀ need not vanish on them.
LOADED: tuple[Measure, ...] = tuple(measure for measure in Measure if measure is not Measure.DIRICHLET)


def symmetric_pairs(dimension: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(dimension), 2))


def symmetric_tensors(products: Floats) -> Floats:
    """Turn products [i, j, ...] into the tensors that the entries of a symmetric matrix multiply."""
    return np.array([products[i, j] + products[j, i] * (i != j) for i, j in symmetric_pairs(len(products))])


class Geometry:
    def __init__(self, mesh: Mesh, dirichlet: Mask, watch: Watch) -> None:
        """Divide the boundary, where `dirichlet` [cell, facet] is Γ_D."""
        self.mesh, self.dimension, self.watch = mesh, mesh.dimension, watch
        self.cells = Simplices.of(mesh, watch)
        self.neumann = Simplices.of(mesh, watch, (mesh.boundaries.labels != INTERIOR) & ~dirichlet)
        self.dirichlet = Simplices.of(mesh, watch, dirichlet)
        self.simplices = {Measure.CELLS: self.cells, Measure.NEUMANN: self.neumann, Measure.DIRICHLET: self.dirichlet}
        self.map = cell_map(mesh.dimension, mesh.curved is not None)
        self._gradients: WeakKeyDictionary[Expr, Vector] = WeakKeyDictionary()

    @property
    def edges(self) -> Floats:
        """The straight cells' edges [i, axis, cell] from corner 0 to corner i + 1."""
        return self.cells.edges

    @property
    def slopes(self) -> Floats:
        """The gradient [i, axis, cell] of barycentric coordinate i + 1, on the straight cells."""
        return self.cells.slopes

    @cached_property
    def normal(self) -> Vector:
        """The outer unit normal, on boundary facets."""
        normals, errors = np.zeros((self.dimension, *self.mesh.boundaries.labels.shape)), np.zeros(len(self.cells))
        cells, facets = np.nonzero(self.mesh.boundaries.labels != INTERIOR)
        found, own_errors = self.cells.unit_normals(cells, facets)
        normals[:, cells, facets] = found.T
        np.maximum.at(errors, cells, own_errors)
        straight = (Expr(Op.POLYNOMIAL, data=Polynomial(each, 0, errors, per_facet=True)) for each in normals)
        return self.map.normal(tuple(straight))

    def gradient(self, expression: Expr) -> Vector:
        """Return the gradient by the true coordinates."""

        @cache
        def of_leaf(leaf: Expr) -> Vector:
            if leaf.op == Op.COORDINATE:
                return calculus.gradient(leaf, self.dimension)
            return self.map.gradient(self._polynomial_gradient(leaf))

        return calculus.gradient(expression, self.dimension, of_leaf)

    def straight_gradient(self, expression: Expr) -> Vector:
        """Return the gradient by the coordinates of the straight cells."""

        def of_leaf(leaf: Expr) -> Vector:
            return (
                self.map.deformation[int(leaf.value)] if leaf.op == Op.COORDINATE else self._polynomial_gradient(leaf)
            )

        return calculus.gradient(expression, self.dimension, of_leaf)

    def _polynomial_gradient(self, leaf: Expr) -> Vector:
        if leaf.data.degree == 0:
            return (ZERO,) * self.dimension
        if leaf not in self._gradients:
            self._gradients[leaf] = tuple(Expr(Op.POLYNOMIAL, data=each) for each in self.cells.gradient(leaf.data))
        return self._gradients[leaf]
