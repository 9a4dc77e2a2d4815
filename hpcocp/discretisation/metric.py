"""A positive definite matrix A_K on each cell, and the cell's shape as A_K⁻¹ measures it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, frozen, read_only
from hpcocp.discretisation.geometry import Geometry, symmetric_pairs
from hpcocp.parallel.collective import total

_STRETCHED = {2: 7, 3: 20}  # the aspect ratio from which algebraic multigrid alone measures faster
_MANY = 0.1  # the share of such cells from which a mesh counts as stretched
_OPPOSITE_EDGES = (((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2)))  # of a tetrahedron


@dataclass(frozen=True, eq=False)
class Metric:
    """A_K is `scales[K]` times `matrices[kinds[K]]`. Arrays that it returns have the cell as their last index."""

    geometry: Geometry
    matrices: Floats  # [kind, axis, axis]
    kinds: Integers
    scales: Floats | float = 1.0

    def __post_init__(self) -> None:
        frozen((self.matrices, self.kinds, self.scales))

    def scaled(self, factors: Floats) -> "Metric":
        return replace(self, scales=self.scales * factors)

    def conducted(self, vectors: Floats) -> Floats:
        """Return A_K times vectors [i, axis, cell]."""
        return self._times(self.matrices, vectors) * self.scales

    def resisted(self, vectors: Floats) -> Floats:
        """Return A_K⁻¹ times vectors [i, axis, cell]."""
        return self._times(np.linalg.inv(self.matrices), vectors) / self.scales

    @cached_property
    @read_only
    def _eigenvalues(self) -> Floats:
        return np.linalg.eigvalsh(self.matrices)

    @cached_property
    def anisotropy(self) -> float:
        """The largest condition number on this rank."""
        return float(np.max(self._eigenvalues[:, -1] / self._eigenvalues[:, 0], initial=1))

    @property
    def largest_resistivity(self) -> Floats:
        """The norm ‖A_K⁻¹‖ on each cell."""
        return 1 / (self._eigenvalues[self.kinds, 0] * self.scales)

    @cached_property
    @read_only
    def edge_products(self) -> Floats:
        """The products A_K⁻¹e_i·e_j [pair, cell] of the edges e from corner 0."""
        return _gram(self.geometry.edges, self.resisted(self.geometry.edges))

    def lengths_squared(self) -> dict[tuple[int, int], Floats]:
        """Return the squared length of the edge between each two corners."""
        g = dict(zip(symmetric_pairs(self.geometry.dimension), self.edge_products, strict=True))
        from_corner_0 = {(0, i + 1): g[i, i] for i, j in g if i == j}
        return from_corner_0 | {(i + 1, j + 1): g[i, i] + g[j, j] - 2 * g[i, j] for i, j in g if i != j}

    @cached_property
    @read_only
    def _longest(self) -> Floats:
        return np.array(list(self.lengths_squared().values()), dtype=float).max(axis=0)

    @cached_property
    @read_only
    def length_errors(self) -> Floats | float:
        """The errors of the squared lengths, relative to h_K²."""
        if self.geometry.mesh.drifts is None:
            return rounding.diameter(self.anisotropy)
        drift = np.sqrt(np.sum(self.geometry.cells.edge_drifts**2, axis=1) * self.largest_resistivity / self._longest)
        return (rounding.diameter(self.anisotropy) + drift * (2 + drift)) * (1 + rounding.diameter(self.anisotropy))

    @cached_property
    @read_only
    def diameters_squared(self) -> Floats:
        """An upper bound on h_K², the square of the longest edge."""
        return self._longest * (1.0 + self.length_errors)

    @cached_property
    @read_only
    def stretches_squared(self) -> Floats:
        """An upper bound on ‖B‖₂², where B maps the regular simplex with unit edges to the cell.

        The eigenvalues of BᵀB exceed their mean by at most √(d − 1) standard deviations (Wolkowicz and Styan), with
        equality in 2D. In terms of the squared edge lengths that excess is a root of squares, so nothing cancels in it.
        """
        h2 = self.diameters_squared
        lengths = {edge: length / h2 for edge, length in self.lengths_squared().items()}  # lest squares underflow
        if self.geometry.dimension == 2:
            (a, b, c), skew = lengths.values(), np.zeros_like(h2)
        else:
            a, b, c = (lengths[edge] + lengths[opposite] for edge, opposite in _OPPOSITE_EDGES)
            skew = np.sum([(lengths[edge] - lengths[opposite]) ** 2 for edge, opposite in _OPPOSITE_EDGES], axis=0)
        excess = np.sqrt((2 * ((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) + 3 * skew) / 9)
        return ((a + b + c) / len(lengths) + excess) * h2 * (1 + rounding.stretch(self.length_errors))

    @cached_property
    @read_only
    def stiffness_weights(self) -> Floats:
        """The products |K| A_K∇λ_i·∇λ_j [cell, pair]."""
        products = _gram(self.geometry.slopes, self.conducted(self.geometry.slopes))
        return np.ascontiguousarray((products * self.geometry.cells.measures).T)

    @cached_property
    @read_only
    def aspect_ratios(self) -> Floats:
        """About each cell's diameter over its least height."""
        slopes = self.geometry.slopes
        return np.sqrt(self.diameters_squared * np.einsum("iac,iac->ic", slopes, self.conducted(slopes)).max(axis=0))

    @cached_property
    def is_stretched(self) -> bool:
        """Whether many cells are far longer than wide. Collective when first used."""
        mesh = self.geometry.mesh
        return total(mesh.comm, self.aspect_ratios > _STRETCHED[mesh.dimension]) > _MANY * mesh.global_cells

    def stiffness_errors(self) -> Floats:
        """Bound the rounding error in any entry of each cell's Crouzeix-Raviart stiffness matrix."""
        geometry, norms = self.geometry, np.abs(self.matrices).sum(axis=2).max(axis=1)[self.kinds] * self.scales
        sizes = geometry.cells.measures * norms * np.sum(geometry.slopes**2, axis=1).max(axis=0)
        return rounding.stiffness_entry(geometry.dimension, geometry.cells.conditioning) * sizes

    def _times(self, matrices: Floats, vectors: Floats) -> Floats:
        if len(matrices) and np.all(matrices == matrices[0]):
            return matrices[0] @ vectors
        return np.einsum("abc,ibc->iac", matrices.transpose(1, 2, 0)[..., self.kinds], vectors)


def _gram(vectors: Floats, weighted: Floats) -> Floats:
    """Return the products [pair, cell] of two lists of vectors [i, axis, cell]."""
    return np.array([np.einsum("ac,ac->c", vectors[i], weighted[j]) for i, j in symmetric_pairs(len(vectors))])
