"""a(y, z) = (A∇y, ∇z), with a conductivity that is constant on each cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, frozen, read_only
from hpcocp.discretisation.geometry import Geometry, symmetric_pairs
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields.expression import Expr, Vector, constant, dot, plus, transform
from hpcocp.problem.data import Digest, Piecewise
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.operator import Form, Operator


@dataclass(frozen=True, eq=False)
class Diffusion(Operator):
    conductivities: Floats  # [label, axis, axis]

    def __post_init__(self) -> None:
        frozen(self.conductivities)

    def on(self, geometry: Geometry) -> "DiffusionForm":
        return DiffusionForm(geometry, self.conductivities)

    def digest(self) -> Digest:
        return self.conductivities.tolist()

    @property
    def least_conductivities(self) -> Floats:
        return self.conductivities

    @property
    def plain_conductivities(self) -> Floats:
        return self.conductivities


class DiffusionForm(Form):
    def __init__(self, geometry: Geometry, conductivities: Floats) -> None:
        self.geometry, self.anisotropy = geometry, float(np.max(np.linalg.cond(conductivities)))
        self._conductivities, self._labels = conductivities, geometry.mesh.regions.labels

    def conducted(self, gradient: Vector) -> Vector:
        return transform(self._conductivity, gradient)

    def resisted(self, flux: Vector) -> Vector:
        return transform(self._resistivity, flux)

    def energy(self, z: Expr) -> Density:
        slope = self.geometry.gradient(z)
        return Density(dot(slope, self.conducted(slope)))

    def residual(self, functional: Functional, q: Expr) -> Functional:
        # A functional's gradient enters with a minus sign, so taking off a(q, z) adds ∇q to it.
        return Functional(functional.load, plus(self.geometry.gradient(q), functional.gradient))

    def matrix_terms(self, space: Lagrange) -> list[MatrixTerm]:
        return [space.stiffness(self._stiffness_weights)]

    def conducted_slopes(self) -> Floats:
        return self._times(self._conductivities, self.geometry.slopes)

    @cached_property
    @read_only
    def metric(self) -> Floats:
        edges = self.geometry.edges
        return _gram(edges, self._times(np.linalg.inv(self._conductivities), edges))

    @cached_property
    @read_only
    def diameters_squared(self) -> Floats:
        g = dict(zip(symmetric_pairs(self.geometry.dimension), self.metric, strict=True))
        lengths = [g[i, i] if i == j else g[i, i] + g[j, j] - 2 * g[i, j] for i, j in g]
        return np.max(lengths, axis=0) * (1 + rounding.diameter(self.anisotropy))

    @property
    def largest_resistivity(self) -> Floats:
        return 1 / np.linalg.eigvalsh(self._conductivities)[:, 0][self._labels]

    def stiffness_sizes(self) -> Floats:
        """[cell]: |K| ‖A‖ max |∇λ_i|², beside which the rounding errors in the stiffness matrix are small."""
        norms = np.abs(self._conductivities).sum(axis=2).max(axis=1)[self._labels]
        return self.geometry.cells.measures * norms * np.sum(self.geometry.slopes**2, axis=1).max(axis=0)

    @cached_property
    @read_only
    def _stiffness_weights(self) -> Floats:
        """[cell, pair]: |K| A∇λ_i·∇λ_j"""
        products = _gram(self.geometry.slopes, self.conducted_slopes())
        return np.ascontiguousarray((products * self.geometry.cells.measures).T)

    @cached_property
    def _conductivity(self) -> tuple[Vector, ...]:
        return self._as_expressions(self._conductivities)

    @cached_property
    def _resistivity(self) -> tuple[Vector, ...]:
        return self._as_expressions(np.linalg.inv(self._conductivities))

    def _as_expressions(self, matrices: Floats) -> tuple[Vector, ...]:
        mesh, rows = self.geometry.mesh, matrices.transpose(1, 2, 0)
        return tuple(tuple(Piecewise(tuple(map(constant, entry))).on(mesh) for entry in row) for row in rows)

    def _times(self, matrices: Floats, vectors: Floats) -> Floats:
        """Each label's matrix times vectors [i, axis, cell]."""
        if np.all(matrices == matrices[0]):
            return matrices[0] @ vectors
        return np.einsum("abc,ibc->iac", matrices.transpose(1, 2, 0)[..., self._labels], vectors)


def _gram(vectors: Floats, weighted: Floats) -> Floats:
    return np.array([np.einsum("ac,ac->c", vectors[i], weighted[j]) for i, j in symmetric_pairs(len(vectors))])
