"""The functions of a finished level, apart from the problem that they solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcocp.adaptivity.plot_data import CONTROL_NAMES
from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.curved import CurvedCells
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.location import locate
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import Comm, collectively, reduced
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Subset
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.simplices import Simplices
from hpcocp.storage.fingerprint import mesh_digest

ON_A_FACET = 1e-9  # in barycentric coordinates
_CHUNK = 20_000  # points at a time, each of which takes a copy of its cell's coefficients


@dataclass(frozen=True, eq=False)
class Solution:
    """Functions on this rank's cells. It holds plain arrays only, so a program may keep any number of them."""

    points: Floats  # this rank's block
    cells: Integers  # [cell, corner]: the points' global numbers
    vertices: Floats  # [cell, corner, axis]
    regions: Integers
    facet_labels: Integers
    region_names: Mapping[str, Sequence[int]]  # the labels of each named set
    boundary_names: Mapping[str, Sequence[int]]
    places: Sequence[Subset]  # of the control
    observed: Mapping[str, Subset]  # by the cost's terms, and by outputs
    functions: Mapping[str, Expr]
    first_mesh: str  # its digest
    map_arrays: Mapping[str, Floats]  # as for a mesh, but always with the drifts

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh, functions: Mapping[str, Expr]) -> "Solution":
        """Copy the functions of a level on `mesh` out of a run. Collective."""
        return cls(
            points=mesh.owned_points().copy(),  # a view would keep the dolfinx mesh alive
            cells=mesh.corner_numbers(),
            vertices=mesh.vertices,
            regions=mesh.regions.labels,
            facet_labels=mesh.boundaries.labels,
            region_names={name: sorted(labels) for name, labels in mesh.regions.named.items()},
            boundary_names={name: sorted(labels) for name, labels in mesh.boundaries.named.items()},
            places=[place.support for place in problem.control.places],
            observed=problem.observed,
            functions=functions,
            first_mesh=mesh_digest(problem.mesh),
            map_arrays={"drifts": np.zeros_like(mesh.vertices)} | mesh.map_arrays(),
        )

    @property
    def placed(self) -> PlacedSimplices:
        """The cells where they truly lie."""
        return PlacedSimplices(self.vertices, self.map_arrays.get("displacements"))

    @cached_property
    def _curved_cells(self) -> CurvedCells | None:
        if (displacements := self.placed.displacements) is None:
            return None
        return CurvedCells.among(
            StraightSimplices(self.vertices), displacements, self.map_arrays["displacement_errors"]
        )

    def _cells(self, comm: Comm, cells: Integers) -> Simplices:
        return Simplices(self.vertices[cells], watch=Watch(comm), cells=cells, curved_cells=self._curved_cells)

    def mask(self, subset: Subset) -> Mask:
        return np.isin(self.facet_labels if subset.on_facets else self.regions, list(subset.labels))

    @property
    def supports(self) -> dict[str, Subset]:
        """The set of each function that is a part of the control."""
        return dict(zip(CONTROL_NAMES, self.places, strict=False))

    @property
    def on_the_boundary(self) -> str | None:
        """The name of the part of the control that lies on facets."""
        return next((name for name, subset in self.supports.items() if subset.on_facets), None)

    def simplices(self, comm: Comm, mask: Mask) -> Simplices:
        """Return the cells of a mask [cell], or the facets of a mask [cell, facet]."""
        cells, *facets = np.nonzero(mask)
        found = self._cells(comm, cells)
        return found.facets_of(*facets) if facets else found

    def on_a_grid(self, comm: Comm, rows: Mapping[str, Array]) -> tuple[Any, dict[str, Array]]:
        """Return a new dolfinx mesh of its straight cells, and arrays [cell, ...] in the order of that. Collective."""
        return distribute(comm, self.points, self.cells, dict(rows))

    def sample(self, comm: Comm, name: str, cells: Integers, facets: Integers | None, coordinates: Floats) -> Floats:
        """Evaluate a function at one point [point, barycentric] in each of `cells`, or on the given facet of each."""
        values = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            rows = slice(start, start + _CHUNK)
            simplices, points = self._cells(comm, cells[rows]), coordinates[rows]
            if facets is not None:
                simplices = simplices.facets_of(facets[rows])
                points = points[np.arange(points.shape[1]) != facets[rows, None]].reshape(len(points), -1)
                points /= points.sum(axis=1, keepdims=True)
            values[rows] = simplices.sample_alone([self.functions[name]], points, paired=True)[0, :, 0]
        return values

    def values(self, comm: Comm, name: str, points: Floats) -> Floats:
        """Evaluate a function at points that all ranks have. A point in several cells goes to one. Collective."""
        support = self.mask(self.supports[name]) if name in self.supports else np.ones(len(self.vertices), dtype=bool)
        values, claims = np.zeros(len(points)), np.zeros(len(points), dtype=np.int64)
        with collectively(comm):
            placed = self.placed  # a point of the round wall counts as one of the mesh's
            margins = None if placed.displacements is None else placed.play[:, None] * (self.facet_labels != INTERIOR)
            which, cells, coordinates = locate(placed, points, margins)
            on_a_facet = np.abs(coordinates) < ON_A_FACET + (0 if margins is None else margins[cells])
            claims[which] = 1
            if support.ndim == 1:
                hits, facets = np.flatnonzero(support[cells]), None
            else:
                hits, facets = np.nonzero(support[cells] & on_a_facet)
            values[which[hits]] = self.sample(comm, name, cells[hits], facets, coordinates[hits])
            claims[which[hits]] = 2 + comm.rank
        winners = reduced(comm, claims, MPI.MAX)
        return np.where(winners > 0, reduced(comm, np.where(claims == winners, values, 0.0)), np.nan)
