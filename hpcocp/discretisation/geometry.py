"""The cells' affine maps, and the two parts of the boundary. Arrays have the cell as their last index."""

import itertools
from enum import Enum, auto
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask, read_only
from hpcocp.expressions import bernstein, calculus
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import ZERO, Expr, Op, Vector, polynomial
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
        self._gradients: WeakKeyDictionary[Expr, Vector] = WeakKeyDictionary()

    @cached_property
    @read_only
    def edges(self) -> Floats:
        """The edges [i, axis, cell] from corner 0 to corner i + 1."""
        corners = np.ascontiguousarray(self.mesh.vertices.transpose(1, 2, 0))
        return corners[1:] - corners[0]

    @cached_property
    @read_only
    def slopes(self) -> Floats:
        """The gradient [i, axis, cell] of barycentric coordinate i + 1."""
        return _inverse(self.edges)

    @property
    def _slope_sizes(self) -> Floats:
        """The slopes without cancellation in the cofactors, which is what their rounding errors are relative to."""
        if self.dimension == 2:
            return np.abs(self.slopes)
        next_edge, last_edge = np.abs(self.edges[[1, 2, 0]]), np.abs(self.edges[[2, 0, 1]])
        products = next_edge[:, [1, 2, 0]] * last_edge[:, [2, 0, 1]] + next_edge[:, [2, 0, 1]] * last_edge[:, [1, 2, 0]]
        return products / (6 * self.cells.measures)

    @cached_property
    def normal(self) -> Vector:
        """The outer unit normal, on boundary facets."""
        normals = np.zeros((self.dimension, *self.mesh.boundaries.labels.shape))
        cells, facets = np.nonzero(self.mesh.boundaries.labels != INTERIOR)
        slopes = self.slopes[..., cells]
        inward = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes])[facets, :, np.arange(len(cells))]
        lengths, errors = np.linalg.norm(inward, axis=1), np.zeros(self.mesh.local_cells)
        normals[:, cells, facets] = -inward.T / lengths
        # Normalising at most doubles the relative error of a slope, which for facet 0 is a sum of the others.
        sizes = np.linalg.norm(self._slope_sizes[..., cells], axis=1).sum(axis=0)
        np.maximum.at(errors, cells, 2 * rounding.gradient(self.cells.conditioning[cells]) * sizes / lengths)
        return tuple(Expr(Op.POLYNOMIAL, data=Polynomial(each, 0, errors, per_facet=True)) for each in normals)

    def gradient(self, expression: Expr) -> Vector:
        return calculus.gradient(expression, self.dimension, self._polynomial_gradient)

    def _polynomial_gradient(self, leaf: Expr) -> Vector:
        degree, coefficients = leaf.data.degree, leaf.data.coefficients
        if degree == 0:
            return (ZERO,) * self.dimension
        if leaf not in self._gradients:
            # Differences first: a large constant part then causes no rounding error.
            picked = np.ascontiguousarray(coefficients.T)[bernstein.neighbours(self.dimension, degree)]
            along_edges = degree * (picked[1:] - picked[0])
            rises = np.abs(along_edges).max(axis=1)
            if self.mesh.drifts is not None:  # a drift mixes the edges
                rises[:] = rises.max(axis=0)
            noise = rounding.gradient(self.cells.conditioning) * rises
            if leaf.data.uncertainty is not None:
                noise += 2 * degree * leaf.data.uncertainty
            self._gradients[leaf] = tuple(
                polynomial(
                    np.ascontiguousarray(np.einsum("ibc,ic->bc", along_edges, slopes).T),
                    degree - 1,
                    np.einsum("ic,ic->c", noise, sizes),
                )
                for slopes, sizes in zip(
                    self.slopes.transpose(1, 0, 2), self._slope_sizes.transpose(1, 0, 2), strict=True
                )
            )
        return self._gradients[leaf]


def _inverse(edges: Floats) -> Floats:
    """Return the dual basis of each cell's edges."""
    if len(edges) == 2:
        cofactors = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        cofactors = np.array([np.cross(edges[i - 2], edges[i - 1], axis=0) for i in range(3)])
    return cofactors / np.einsum("ac,ac->c", cofactors[0], edges[0])
