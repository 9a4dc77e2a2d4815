"""Sets of cells or of boundary facets, over which expressions are sampled and integrated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp import kernels, rounding
from hpcocp.arrays import Array, Floats, Integers, Mask, frozen, read_only
from hpcocp.expressions import bernstein, tape
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.cancelling import cancelled
from hpcocp.expressions.cell_map import CellMap, cell_map
from hpcocp.expressions.expression import Expr, cellwise
from hpcocp.mesh.curved import CurvedCells, CurvedSimplices
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh, facet_corners
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import Comm, collectively, row_of_largest
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.tapes import Tapes, curved_tape, straight_tape


@dataclass(frozen=True, eq=False, kw_only=True)
class Simplices(StraightSimplices):
    """Expressions are functions of the true point, which on a curved simplex is the image of the straight one."""

    watch: Watch
    cells: Integers | slice  # the cell that each one is, or belongs to
    facets: Integers | None = None  # its number in that cell
    curved_cells: CurvedCells | None = None  # of the mesh; None if no rank has any

    def __post_init__(self) -> None:
        frozen((self.vertices, self.cells, self.facets, self.drifts))

    @classmethod
    def of(cls, mesh: Mesh, watch: Watch, members: Mask | None = None) -> "Simplices":
        """Return the cells of a mask [cell], or the facets of a mask [cell, facet]. By default all cells."""
        whole = cls(mesh.vertices, mesh.drifts, watch=watch, cells=slice(None), curved_cells=mesh.curved)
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
        return replace(self, vertices=self.vertices[corners], drifts=drifts, cells=cells, facets=facets)

    @property
    def comm(self) -> Comm:
        return self.watch.comm

    @cached_property
    def global_count(self) -> int:
        """The number on all ranks. Its first use is collective."""
        return int(self.comm.allreduce(len(self)))

    @cached_property
    @read_only
    def is_curved(self) -> Mask:
        """Whether each is a curved cell, or a facet of one."""
        return np.zeros(len(self), dtype=bool) if self.curved_cells is None else self.curved_cells.rows[self.cells] >= 0

    @cached_property
    def curved_part(self) -> "Simplices":
        """Those that `is_curved` marks."""
        return self.subset(np.flatnonzero(self.is_curved))

    @cached_property
    def _curved(self) -> CurvedSimplices | None:
        if self.curved_cells is None or not self.is_curved.any():
            return None
        part = self.curved_part
        return CurvedSimplices(self.curved_cells, self.curved_cells.rows[part.cells], part.facets, part)

    @property
    def jacobian(self) -> Expr:
        """The ratio of the true measure to the straight one."""
        return self._map.jacobian(self.facets is not None)

    def with_jacobian(self, function: Expr) -> Expr:
        """Return the function times the `jacobian`, with the powers of j cancelled."""
        return cancelled(function * self.jacobian, self._map.determinant)

    @property
    def over_jacobian(self) -> Expr:
        """At least the reciprocal of the `jacobian`. On cells it is a polynomial, so that rules can be exact."""
        return self._map.over_determinant if self.facets is None else 1 / self.jacobian

    @property
    def _map(self) -> CellMap:
        return cell_map(self.vertices.shape[2], self.curved_cells is not None)

    @cached_property
    @read_only
    def jacobian_bounds(self) -> tuple[Floats | float, Floats | float]:
        """Numbers below and above the `jacobian` on each simplex, with room for the rounding of one product each."""
        if self._curved is None:
            return 1.0, 1.0
        bounds = np.ones((2, len(self)))
        least, most = self._curved.jacobian_bounds()
        bounds[:, self.is_curved] = np.maximum(least, 0) / rounding.upwards(), most * rounding.upwards()
        return bounds[0], bounds[1]

    @property
    def least_measures(self) -> Floats:
        """The true measures are at least these, but for the rounding in `measures`."""
        return self.measures * self.jacobian_bounds[0]

    @property
    def most_measures(self) -> Floats:
        """The true measures are at most these, but for the rounding in `measures`."""
        return self.measures * self.jacobian_bounds[1]

    @property
    def placed(self) -> PlacedSimplices:
        """The simplices where they truly lie."""
        if self.curved_cells is None:
            return PlacedSimplices(self.vertices)
        functions = len(bernstein.lattice(self.dimension, self.curved_cells.degree))
        displacements = np.zeros((len(self), functions, self.vertices.shape[2]))
        if self._curved:
            displacements[self.is_curved] = self._curved.displacements
        return PlacedSimplices(self.vertices, displacements)

    @cached_property
    @read_only
    def in_clusters(self) -> Integers:
        """An order in which any stretch of simplices lies close together. A mesh's own order runs in long strips."""
        axes = self.vertices[:, 0].T.copy()
        axes -= axes.min(axis=1, keepdims=True, initial=np.inf)
        keys = kernels.hilbert_keys(np.ascontiguousarray(axes.T / (axes.max(initial=0) or 1)))
        return np.argsort(keys, kind="stable")

    def measure_ratios(self, cells: "Simplices") -> Floats:
        """Return upper bounds on |E|/|K|, for these facets E and the `cells` K that hold them, both straight."""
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

    def bind(self, expressions: Sequence[Expr]) -> Tapes:
        if self.curved_cells is None:
            return Tapes(tape.bind(expressions, self.vertices, self.restrict, self.drifts))
        straight = None if self._curved and self.is_curved.all() else straight_tape(expressions, self, self.restrict)
        if self._curved is None:
            return Tapes(straight)
        return Tapes(straight, curved_tape(expressions, self._curved, self.curved_part.restrict), self.is_curved)

    def sample(self, expressions: Sequence[Expr], points: Floats) -> Floats:
        """Return values [expression, simplex, point] at barycentric points. Collective."""
        with collectively(self.comm):
            values = self.sample_alone(expressions, points)
        return values

    def sample_alone(self, expressions: Sequence[Expr], points: Floats, paired: bool = False) -> Floats:
        """Do as `sample` on this rank alone. If `paired`, simplex i is sampled at point i only."""
        return self.bind(expressions).sample(len(expressions), len(self), points, paired)

    def place_of_largest(self, scores: Array) -> str:
        """Describe the centre of the simplex with the largest score, for a message. Collective."""
        return describe_point(row_of_largest(self.comm, scores, self.placed.centres))
