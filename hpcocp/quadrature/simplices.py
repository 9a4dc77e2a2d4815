"""Sets of cells or of boundary facets, over which expressions are sampled and integrated."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp import kernels, rounding
from hpcocp.arrays import Array, Floats, Integers, Mask, frozen, read_only
from hpcocp.expressions import bernstein, tape
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import Expr, cellwise
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh, facet_corners
from hpcocp.parallel.collective import Comm, collectively, row_of_largest
from hpcocp.parallel.watch import Watch


@dataclass(frozen=True, eq=False)
class Simplices:
    watch: Watch
    vertices: Floats  # [simplex, corner, axis]
    cells: Integers | slice  # the cell that each one is, or belongs to
    facets: Integers | None = None  # its number in that cell
    drifts: Floats | None = None  # as for a mesh: at least the errors in `vertices`

    def __post_init__(self) -> None:
        frozen((self.vertices, self.cells, self.facets, self.drifts))

    @classmethod
    def of(cls, mesh: Mesh, watch: Watch, members: Mask | None = None) -> "Simplices":
        """Return the cells of a mask [cell], or the facets of a mask [cell, facet]. By default all cells."""
        whole = cls(watch, mesh.vertices, slice(None), drifts=mesh.drifts)
        if members is None or (members.ndim == 1 and members.all()):
            return whole
        if members.ndim == 1:
            return whole.subset(np.flatnonzero(members))
        facets, cells = np.nonzero(members.T)
        return whole.subset(cells).facets_of(facets)

    def facets_of(self, facets: Integers) -> "Simplices":
        """Return one facet of each of these cells."""
        return self._part((np.arange(len(self))[:, None], facet_corners(self.dimension)[facets]), self.cells, facets)

    def subset(self, chosen: Integers) -> "Simplices":
        cells = chosen if isinstance(self.cells, slice) else self.cells[chosen]
        return self._part(chosen, cells, None if self.facets is None else self.facets[chosen])

    def _part(self, corners: Any, cells: Integers | slice, facets: Integers | None) -> "Simplices":
        drifts = None if self.drifts is None else self.drifts[corners]
        return Simplices(self.watch, self.vertices[corners], cells, facets, drifts)

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def comm(self) -> Comm:
        return self.watch.comm

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1] - 1

    @cached_property
    def global_count(self) -> int:
        """The number on all ranks. Its first use is collective."""
        return int(self.comm.allreduce(len(self)))

    @cached_property
    @read_only
    def _determinants(self) -> tuple[Floats, Floats]:
        return determinants(self.vertices)

    @cached_property
    @read_only
    def measures(self) -> Floats:
        return self._determinants[0] / math.factorial(self.dimension)

    @cached_property
    @read_only
    def conditioning(self) -> Floats:
        """How much cancellation, and the drift of the vertices, amplify rounding errors in the measures."""
        drift = 0.0 if self.drifts is None else _added_by_drift(self.vertices, self.edge_drifts)
        return rounding.conditioning(*self._determinants, drift)

    @cached_property
    @read_only
    def in_clusters(self) -> Integers:
        """An order in which any stretch of simplices lies close together. A mesh's own order runs in long strips."""
        axes = self.vertices[:, 0].T.copy()
        axes -= axes.min(axis=1, keepdims=True, initial=np.inf)
        keys = kernels.hilbert_keys(np.ascontiguousarray(axes.T / (axes.max(initial=0) or 1)))
        return np.argsort(keys, kind="stable")

    @property
    def edge_drifts(self) -> Floats:
        """Bounds [simplex, axis] on the error in any edge, before that is rounded."""
        return np.zeros_like(self.vertices[:, 0]) if self.drifts is None else 2 * self.drifts.max(axis=1)

    def measure_ratios(self, cells: "Simplices") -> Floats:
        """Return upper bounds on |E|/|K|, for these facets E and the cells K of all `cells` that hold them."""
        errors = rounding.measure(self.conditioning) + rounding.measure(self.pick(cells.conditioning))
        return self.measures / self.pick(cells.measures) * (rounding.upwards() + errors)

    def pick(self, values: Array) -> Array:
        """Return each simplex's entry of an array [cell] or [cell, facet]."""
        return values[self.cells] if values.ndim == 1 else values[self.cells, self.facets]

    def spread(self, values: Array, mesh: Mesh) -> Floats:
        """Return values [simplex] as an array [cell] or [cell, facet], with zero elsewhere."""
        result = np.zeros(mesh.local_cells if self.facets is None else mesh.boundaries.labels.shape)
        result[self.cells if self.facets is None else (self.cells, self.facets)] = values
        return result

    def constants(self, values: Array, mesh: Mesh) -> Expr:
        """Return the expression that has one value on each simplex, and is zero elsewhere."""
        return cellwise(self.spread(values, mesh))

    def functions(self, degree: int) -> Any:
        """Return the index of the simplices' basis functions in an array [cell, function]."""
        if self.facets is None:
            return self.cells
        return np.asarray(self.cells)[:, None], bernstein.on_facets(self.dimension + 1, degree)[self.facets]

    def per_cell(self, values: Floats, cell_count: int) -> Floats:
        """Sum values [simplex] over each cell."""
        return np.bincount(np.arange(cell_count)[self.cells], values, cell_count).astype(float)

    def restrict(self, field: Polynomial) -> Polynomial:
        if field.per_facet and self.facets is None:
            return Polynomial(np.zeros((len(self), 1)), 0)
        uncertainty = None if field.uncertainty is None else field.uncertainty[self.cells]
        if field.per_facet:
            return Polynomial(self.pick(field.coefficients)[:, None], 0, uncertainty)
        return Polynomial(field.coefficients[self.functions(field.degree)], field.degree, uncertainty)

    def bind(self, expressions: Sequence[Expr]) -> Any:
        return tape.bind(expressions, self.vertices, self.restrict, self.drifts)

    def sample(self, expressions: Sequence[Expr], points: Floats) -> Floats:
        """Return values [expression, simplex, point] at barycentric points. Collective."""
        with collectively(self.comm):
            values = tape.sample(self.bind(expressions), len(expressions), len(self), points)
        return values

    def place_of_largest(self, scores: Array) -> str:
        """Describe the centre of the simplex with the largest score, for a message. Collective."""
        return describe_point(row_of_largest(self.comm, scores, self.vertices.mean(axis=1)))


def determinants(vertices: Floats) -> tuple[Floats, Floats]:
    """Return the measures times dimension!, and the same sums of products taken without cancellation."""
    axes = range(vertices.shape[2])
    edges = [[vertices[:, k, a] - vertices[:, 0, a] for a in axes] for k in range(1, vertices.shape[1])]
    if len(edges) == 1:
        length = np.hypot(*edges[0])
        return length, length
    u, v = edges[:2]
    pairs = [(1, 2), (2, 0), (0, 1)] if len(u) == 3 else [(0, 1)]
    products = [(u[i] * v[j], u[j] * v[i]) for i, j in pairs]
    cross, size = np.array([a - b for a, b in products]), np.array([abs(a) + abs(b) for a, b in products])
    if len(edges) == 2:
        return np.linalg.norm(cross, axis=0), np.linalg.norm(size, axis=0)
    return np.abs(np.sum(cross * edges[2], axis=0)), np.sum(size * np.abs(edges[2]), axis=0)


def _added_by_drift(vertices: Floats, drifts: Floats) -> Floats:
    """Return the most that errors of up to `drifts` [simplex, axis] in the edges change those products, summed."""
    sizes, added = np.abs(vertices[:, 1:] - vertices[:, :1]), np.zeros(len(vertices))
    for axes in itertools.permutations(range(vertices.shape[2]), vertices.shape[1] - 1):
        product, change = np.ones(len(vertices)), np.zeros(len(vertices))
        for edge, axis in enumerate(axes):
            size, drift = sizes[:, edge, axis], drifts[:, axis]
            product, change = product * size, change * (size + drift) + product * drift
        added += change
    return added
