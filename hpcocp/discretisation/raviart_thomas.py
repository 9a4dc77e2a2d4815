"""Raviart-Thomas elements in a Bernstein basis. Degree 1 is the lowest.

The basis functions are B(x − x_i)/|K|, with B of one degree less and x_i a corner. Those whose B does not
vanish on facet i come first: their normal component is dB/|E| there, and zero on the other facets. So a
field is in H(div) exactly when these coefficients are opposite on the two sides of each facet.
Piola's map takes it to curved cells, and keeps that so.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, read_only
from hpcocp.discretisation.dofmap import DofMap
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr, Vector, plus, polynomial
from hpcocp.mesh.mesh import INTERIOR, facet_corners


@dataclass(frozen=True)
class Flux:
    """A field in H(div)."""

    field: Vector
    divergence: Expr

    def __add__(self, other: "Flux") -> "Flux":
        return Flux(plus(self.field, other.field), self.divergence + other.divergence)


@cache
@read_only
def reference_basis(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return the Bernstein coefficients of |K| times the basis [function, edge, :], and of its divergence."""
    indices = bernstein.lattice(dimension, degree - 1)
    members = [(i, b) for i, on_facet in enumerate(bernstein.on_facets(dimension, degree - 1)) for b in on_facet]
    members += [(i, b) for i in range(1, dimension + 1) for b in np.flatnonzero(indices[:, i])]
    basis = np.zeros((len(members), dimension + 1, len(bernstein.lattice(dimension, degree))), dtype=int)
    for n, (i, b) in enumerate(members):
        for j, raised in enumerate(bernstein.neighbours(dimension, degree)[:, b]):  # x − x_i = Σ λ_j (x_j − x_i)
            basis[n, j, raised] += indices[b, j] + 1
            basis[n, i, raised] -= indices[b, j] + 1
    divergence = np.einsum("nib,ibc->nc", basis[:, 1:], bernstein.derivatives(dimension, degree))
    return basis[:, 1:] / degree, divergence / degree


class Traces(DofMap):
    """Polynomials on each facet, numbered alike from both sides, and fixed on Γ_D."""

    def __init__(self, geometry: Geometry, degree: int) -> None:
        mesh, dimension = geometry.mesh, geometry.dimension
        index_map, facets = mesh.entities(dimension - 1)
        indices = bernstein.lattice(dimension - 1, degree)
        # Both sides order a facet's corners by their global numbers.
        pairs = list(itertools.combinations(range(dimension), 2))
        table = np.zeros((2 ** len(pairs), len(indices)), dtype=np.intp)
        for ranks in itertools.permutations(range(dimension)):
            code = sum(2**n * (ranks[i] > ranks[j]) for n, (i, j) in enumerate(pairs))
            table[code] = bernstein.positions(dimension - 1, degree, indices[:, np.argsort(ranks)])
        numbers, corners = mesh.corner_numbers(), facet_corners(dimension)
        codes = sum(2**n * (numbers[:, corners[:, i]] > numbers[:, corners[:, j]]) for n, (i, j) in enumerate(pairs))
        dofs = facets[..., None] * len(indices) + np.take(table, codes, axis=0)
        fixed = np.zeros(dofs.shape)
        fixed[geometry.dirichlet.cells, geometry.dirichlet.facets] = 1
        self.per_facet = len(indices)
        shape = (len(dofs), (dimension + 1) * len(indices))
        super().__init__(mesh.comm, index_map, len(indices), dofs.reshape(shape), fixed.reshape(shape))
        self._dimension, self.free_facets = dimension, self.size // self.per_facet

    def places(self, cells: slice) -> Integers:
        """Return where each function [cell, function] comes, once those of each facet are in their global order."""
        firsts = np.arange(self.dofs.shape[1]) // self.per_facet * self.per_facet
        return firsts + self.dofs[cells] % self.per_facet

    def bubbles(self, means: Floats) -> Expr:
        """Return a function in V₀ that has these means on the free facets, and vanishes at their rims. Collective."""
        d = self._dimension
        values = self.gather(np.repeat(means, self.per_facet))[:, :: self.per_facet]
        coefficients = np.zeros((len(values), len(bernstein.lattice(d, d))))
        coefficients[:, bernstein.positions(d, d, 1 - np.eye(d + 1, dtype=int))] = values
        return polynomial(coefficients * len(bernstein.lattice(d - 1, d)), d)


class RaviartThomas:
    def __init__(self, geometry: Geometry, degree: int) -> None:
        self.geometry, self.degree = geometry, degree
        self.traces = Traces(geometry, degree - 1)
        self.basis, self.divergence = reference_basis(geometry.dimension, degree)
        self.facet_functions = self.traces.dofs.shape[1]

    @property
    def dimension_with_fixed(self) -> int:
        mesh = self.geometry.mesh
        facets = mesh.entities(mesh.dimension - 1)[0].size_global
        return int(facets * self.traces.per_facet + mesh.global_cells * (len(self.basis) - self.facet_functions))

    def function(self, coefficients: Floats) -> Flux:
        """Return the field with coefficients [cell, function], averaged across facets to lie in H(div). Collective."""
        geometry, traces = self.geometry, self.traces
        outflow = coefficients[:, : self.facet_functions]
        inside = np.repeat(geometry.mesh.boundaries.labels == INTERIOR, traces.per_facet, axis=1)
        averaged = np.array(coefficients.T, order="C")
        half_jumps = (0.5 * traces.summed(outflow)[traces.dofs] * inside).T
        averaged[: self.facet_functions] -= half_jumps
        averaged /= geometry.cells.measures

        # Averaging may cancel, so what it took off counts too.
        sizes = np.abs(averaged).max(axis=0) + np.abs(half_jumps).max(axis=0) / geometry.cells.measures
        noise = rounding.flux(geometry.cells.conditioning) * sizes
        edge_errors = (
            noise * np.abs(geometry.edges).sum(axis=0)
            + geometry.dimension * (sizes + noise) * geometry.cells.edge_drifts.T
        )
        along_edges = self.basis.transpose(1, 2, 0) @ averaged
        field = tuple(
            polynomial(
                np.ascontiguousarray(np.einsum("ibc,ic->bc", along_edges, edges).T),
                self.degree,
                np.abs(self.basis).sum(axis=0).max() * errors,
            )
            for edges, errors in zip(geometry.edges.transpose(1, 0, 2), edge_errors, strict=True)
        )
        divergence_noise = noise * np.abs(self.divergence).sum(axis=0).max()
        divergence = polynomial(averaged.T @ self.divergence, self.degree - 1, divergence_noise)
        return Flux(geometry.map.piola(field), divergence / geometry.map.determinant)
