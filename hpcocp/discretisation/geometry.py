"""The cells' affine maps, measured with the conductivity. Arrays have the cell as their last index."""

import itertools
from functools import cached_property

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.fields import bernstein, calculus
from hpcocp.fields.expression import ZERO, Expr, Vector, cellwise, constant, polynomial
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.collective import total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Piecewise, StateEquation
from hpcocp.quadrature.simplices import Simplices

_STRETCHED = {2: 7, 3: 20}  # the aspect ratio from which algebraic multigrid alone measures faster


def symmetric_pairs(dimension: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(dimension), 2))


def symmetric_tensors(products: Floats) -> Floats:
    """From [i, j, ...], the tensors that the entries of a symmetric matrix multiply."""
    return np.array([products[i, j] + products[j, i] * (i != j) for i, j in symmetric_pairs(len(products))])


class Geometry:
    def __init__(self, mesh: Mesh, state: StateEquation, watch: Watch) -> None:
        self.mesh, self.dimension = mesh, mesh.dimension
        self.cells = Simplices.of(mesh, watch)
        self.neumann = Simplices.of(mesh, watch, state.free_facets(mesh))
        self.dirichlet = Simplices.of(mesh, watch, state.held.mask(mesh))
        self._conductivity = state.conductivity
        self._gradients: dict[Expr, Vector] = {}
        self.anisotropy = float(np.max(np.linalg.cond(state.conductivity)))
        corners = np.ascontiguousarray(mesh.vertices.transpose(1, 2, 0))
        self.edges = corners[1:] - corners[0]  # [i, axis, cell]: from corner 0 to corner i + 1
        self.slopes = _inverse(self.edges)  # [i, axis, cell]: the gradient of barycentric coordinate i + 1

    def _as_expressions(self, matrices: Floats) -> tuple[Vector, ...]:
        rows = matrices.transpose(1, 2, 0)
        return tuple(tuple(Piecewise(tuple(map(constant, entry))).on(self.mesh) for entry in row) for row in rows)

    @cached_property
    def conductivity(self) -> tuple[Vector, ...]:
        return self._as_expressions(self._conductivity)

    @cached_property
    def resistivity(self) -> tuple[Vector, ...]:
        return self._as_expressions(np.linalg.inv(self._conductivity))

    @property
    def largest_resistivity(self) -> Floats:
        """1/a_K"""
        return 1 / np.linalg.eigvalsh(self._conductivity)[:, 0][self.mesh.regions.labels]

    def _times(self, matrices: Floats, vectors: Floats) -> Floats:
        """Each label's matrix times vectors [i, axis, cell]."""
        if np.all(matrices == matrices[0]):
            return matrices[0] @ vectors
        return np.einsum("abc,ibc->iac", matrices.transpose(1, 2, 0)[..., self.mesh.regions.labels], vectors)

    def conducted_slopes(self) -> Floats:
        return self._times(self._conductivity, self.slopes)

    def _gram(self, vectors: Floats, weighted: Floats) -> Floats:
        return np.array([np.einsum("ac,ac->c", vectors[i], weighted[j]) for i, j in symmetric_pairs(self.dimension)])

    @cached_property
    def stiffness_weights(self) -> Floats:
        """[cell, pair]: |K| A∇λ_i·∇λ_j"""
        return np.ascontiguousarray((self._gram(self.slopes, self.conducted_slopes()) * self.cells.measures).T)

    @cached_property
    def metric(self) -> Floats:
        """[pair, cell]: A⁻¹e_i·e_j for the edges e"""
        return self._gram(self.edges, self._times(np.linalg.inv(self._conductivity), self.edges))

    @cached_property
    def diameters_squared(self) -> Floats:
        """The longest edge in the metric A⁻¹, in which A is the identity. It is at most h²/a."""
        g = dict(zip(symmetric_pairs(self.dimension), self.metric, strict=True))
        lengths = [g[i, i] if i == j else g[i, i] + g[j, j] - 2 * g[i, j] for i, j in g]
        return np.max(lengths, axis=0) * (1 + 32 * ROUNDOFF * self.anisotropy)

    @cached_property
    def stretched(self) -> bool:
        """Whether many cells are far longer than wide in the metric A⁻¹. Collective when first used."""
        aspects_squared = self.diameters_squared * self.stiffness_weights.max(axis=1) / self.cells.measures
        return total(self.mesh.comm, aspects_squared > _STRETCHED[self.dimension] ** 2) > 0.1 * self.mesh.global_cells

    @cached_property
    def normal(self) -> Vector:
        """The outer unit normal, on boundary facets."""
        normals = np.zeros((self.dimension, *self.mesh.boundaries.labels.shape))
        cells, facets = np.nonzero(self.mesh.boundaries.labels != INTERIOR)
        slopes = self.slopes[..., cells]
        inward = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes])[facets, :, np.arange(len(cells))]
        normals[:, cells, facets] = -inward.T / np.linalg.norm(inward, axis=1)
        return tuple(map(cellwise, normals))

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
            noise = ROUNDOFF * (self.dimension + 2 + 4 * self.cells.conditioning) * np.abs(along_edges).max(axis=1)
            if leaf.data.uncertainty is not None:
                noise += 2 * degree * leaf.data.uncertainty
            self._gradients[leaf] = tuple(
                polynomial(
                    np.ascontiguousarray(np.einsum("ibc,ic->bc", along_edges, slopes).T),
                    degree - 1,
                    np.einsum("ic,ic->c", noise, np.abs(slopes)),
                )
                for slopes in self.slopes.transpose(1, 0, 2)
            )
        return self._gradients[leaf]


def _inverse(edges: Floats) -> Floats:
    """The dual basis of each cell's edges."""
    if len(edges) == 2:
        cofactors = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        cofactors = np.array([np.cross(edges[i - 2], edges[i - 1], axis=0) for i in range(3)])
    return cofactors / np.einsum("ac,ac->c", cofactors[0], edges[0])
