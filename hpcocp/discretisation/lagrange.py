"""Continuous Lagrange elements. Their nodes are in lattice order, and on each edge they are Gauss-Lobatto's.

Equispaced nodes would make the basis ill-conditioned at high degrees.
"""

from collections.abc import Iterable
from functools import cache

import basix
import numpy as np

from hpcocp.arrays import Floats, read_only
from hpcocp.discretisation.dofmap import DofMap, MatrixTerm
from hpcocp.discretisation.geometry import Geometry, symmetric_tensors
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr, polynomial
from hpcocp.mesh.mesh import lattice_nodes
from hpcocp.quadrature.rules import CELL_TYPES
from hpcocp.quadrature.simplices import Simplices


@cache
@read_only
def nodes(dimension: int, degree: int) -> Floats:
    """Return the nodes [node, corner]. Those on a facet are the nodes of that facet."""
    if degree <= 2:  # where they are equispaced, and exact
        return bernstein.nodes(dimension, degree)
    spacing = basix.LatticeType.gll, True, basix.LatticeSimplexMethod.isaac
    points = basix.create_lattice(CELL_TYPES[dimension], degree, *spacing)
    return np.column_stack([1 - points.sum(axis=1), points]) * (bernstein.lattice(dimension, degree) > 0)


@cache
@read_only
def _to_bernstein(dimension: int, degree: int) -> Floats:
    return bernstein.interpolation(degree, nodes(dimension, degree))


def basis_at(degree: int, points: Floats) -> Floats:
    """Return the basis's values [..., function] at points [..., corner]."""
    return bernstein.tabulate(degree, points) @ _to_bernstein(points.shape[-1] - 1, degree).T


@cache
@read_only
def _stiffness_tensors(dimension: int, degree: int, varies: bool) -> Floats:
    slopes = _to_bernstein(dimension, degree) @ bernstein.derivatives(dimension, degree)
    products = bernstein.products(dimension, degree - 1, varies)
    tensors = symmetric_tensors(np.einsum("iab,nbc,jdc->ijnad", slopes, products, slopes, optimize=True))
    return tensors.reshape(len(tensors) * len(products), -1)


class Lagrange(DofMap):
    def __init__(self, geometry: Geometry, degree: int) -> None:
        mesh, dimension = geometry.mesh, geometry.dimension
        self.geometry, self.degree = geometry, degree
        self.nodes = nodes(dimension, degree)
        self.to_bernstein = _to_bernstein(dimension, degree)
        index_map, dofs = lattice_nodes(mesh.grid, degree)
        fixed = np.zeros(dofs.shape)
        fixed[geometry.dirichlet.functions(degree)] = 1
        self.dimension_with_fixed = int(index_map.size_global)
        super().__init__(mesh.comm, index_map, 1, dofs, fixed)

    def stiffness(self, weights: Floats) -> MatrixTerm:
        """Return the matrix of (A∇y, ∇z), from the integrals [cell, pair] of a constant A∇λ_i·∇λ_j.

        If A varies they are [cell, pair, function], against the Bernstein basis of twice the gradients' degree.
        """
        tensors = _stiffness_tensors(self.geometry.dimension, self.degree, weights.ndim == 3)
        return MatrixTerm(weights.reshape(len(weights), len(tensors)), tensors)

    def mass(self, simplices: Simplices, weights: Floats) -> list[MatrixTerm]:
        """Return the matrix of (cy, z) on some simplices, from the integrals of a c that is constant on each.

        If c varies they are [simplex, function], against the Bernstein basis of twice the degree.
        """
        products = bernstein.products(simplices.dimension, self.degree, weights.ndim == 2)
        weights = weights.reshape(len(weights), len(products))

        def tensors(basis: Floats) -> Floats:
            return (basis @ products @ basis.T).reshape(len(products), -1)

        if simplices.facets is None:
            return [MatrixTerm(weights, tensors(self.to_bernstein), simplices.cells)]
        cells, terms = np.asarray(simplices.cells), []
        for i, functions in enumerate(bernstein.on_facets(self.geometry.dimension, self.degree)):
            rows = simplices.facets == i
            terms.append(MatrixTerm(weights[rows], tensors(self.to_bernstein[:, functions]), cells[rows]))
        return terms

    def act(self, terms: Iterable[MatrixTerm], values: Floats) -> Floats:
        """Multiply nodal values [cell, node] by the terms' element matrices."""
        result, size = np.zeros_like(values), values.shape[1]
        for term in terms:
            assert term.tensors is not None
            cells = np.arange(len(values))[term.cells]
            rows = np.flatnonzero(values.any(axis=1)[cells])
            weights, own = term.weights[rows], values[cells[rows]]
            products = (
                column[:, None] * (own @ each.reshape(size, size).T)
                for column, each in zip(weights.T, term.tensors, strict=True)
            )
            result[cells[rows]] += sum(products)
        return result

    def function(self, values: Floats, boundary_mismatch: float = 0.0) -> Expr:
        """Return the function with nodal values [cell, node]. It is exactly continuous, whatever the values.

        It stands for a function that differs from it on Γ_D by up to `boundary_mismatch`.
        """
        coefficients = self.single_valued(self._coefficients(values))
        uncertainty = boundary_mismatch * np.any(self.numbers < 0, axis=1) if boundary_mismatch else None
        return polynomial(coefficients, self.degree, uncertainty)

    def _coefficients(self, values: Floats) -> Floats:
        """Change the basis. Each coefficient starts from a corner beside it, so a constant on a facet stays exact."""
        dimension, degree = self.geometry.dimension, self.degree
        if degree <= 2:  # where the change amplifies little
            return values @ self.to_bernstein
        coefficients, first_corners = (
            np.empty_like(values),
            bernstein.lattice(dimension, degree).astype(bool).argmax(axis=1),
        )
        for corner, node in enumerate(
            bernstein.positions(dimension, degree, degree * np.eye(dimension + 1, dtype=int))
        ):
            own, origin = first_corners == corner, values[:, node, None]
            coefficients[:, own] = origin + (values - origin) @ self.to_bernstein[:, own]
        return coefficients

    def cutoff(self, facets: Simplices) -> Floats:
        """Return χ at the corners [cell, corner]: 1 at those that lie on the facets, and otherwise 0. Collective."""
        dimension, degree = self.geometry.dimension, self.degree
        corners = bernstein.positions(dimension, degree, degree * np.eye(dimension + 1, dtype=int))
        return self.indicator(self.dofs[facets.functions(degree)])[self.dofs[:, corners]]

    def nodal_values(self, coefficients: Floats) -> Floats:
        return coefficients @ bernstein.tabulate(self.degree, self.nodes).T

    def interpolate(self, expression: Expr) -> Floats:
        """Return nodal values [cell, node], with zero in place of undefined ones."""
        values = self.geometry.cells.sample([expression], self.nodes)[0]
        return np.where(np.isfinite(values), values, 0.0)
