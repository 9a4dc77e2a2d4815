"""A dolfinx mesh without ghost cells, whose cells and boundary facets carry labels.

A label stands for one combination of named sets, so that overlapping sets survive refinement. A refined mesh stands for
the one with exact new points, which covers the user's domain exactly; `drifts` says how far its stored points are off.
If the mesh has curved cells, `vertices` are those of the straight ones, which its `displacements` map to the true ones.
"""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from hpcocp.arrays import Array, Floats, Integers, Mask, frozen, read_only
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.curved import CurvedCells
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.mesh.placed import PlacedSimplices, subdivision
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import Comm, anywhere, reduced
from hpcocp.parallel.exchange import checksum_of_rows
from hpcocp.spelling import suggestion

INTERIOR = -1
DRIFT, ERROR = "drift along axis {}", "rounding in {}"  # the names of the fields that refinement adds
DISPLACEMENT = "displacement along axis {}"  # a field of a mesh with curved cells. Its errors are kept by coefficient
MAP_ARRAYS = ("drifts", "displacements", "displacement_errors")  # their names in a stored result
EXTENT_PARTS = 48  # into which the edges of a curved wall are cut, to find its extent
AT_THE_EXTENT = 1e-9  # of the size of the mesh: a wall that bulges out by less is not searched
CellData = dict[str, Array]  # arrays with one row per local cell, in the order of the cell's corners


@dataclass(frozen=True, eq=False)
class Parts:
    """Named sets of cells, or of facets, as sets of labels."""

    labels: Integers  # [cell], or [cell, facet] with INTERIOR inside the domain
    count: int = 1
    named: Mapping[str, frozenset[int]] = field(default_factory=dict)
    unusable: Mapping[str, str] = field(default_factory=dict)  # why a name stands for no one set, as a clause

    def __post_init__(self) -> None:
        frozen(self.labels)

    def mask(self, labels: frozenset[int]) -> Mask:
        return np.isin(self.labels, list(labels))

    def with_set(self, comm: Comm, name: str, members: Mask) -> "Parts":
        """Return these sets and one more. Interior facets are never members. Collective."""
        split = np.where(self.labels == INTERIOR, INTERIOR, 2 * self.labels + members)
        used = np.flatnonzero(reduced(comm, np.bincount(split[split >= 0], minlength=2 * self.count)))
        renumbered = np.full(2 * self.count + 1, INTERIOR, dtype=np.int32)
        renumbered[used] = np.arange(len(used))
        named = {
            key: frozenset(np.flatnonzero(np.isin(used // 2, list(old))).tolist()) for key, old in self.named.items()
        }
        named[name] = frozenset(np.flatnonzero(used % 2).tolist())
        return Parts(renumbered[split], len(used), named, self.unusable)


@dataclass(frozen=True, eq=False)
class Mesh:
    comm: Comm
    grid: Any  # the dolfinx mesh
    regions: Parts
    boundaries: Parts
    fields: Mapping[str, Floats] = field(default_factory=dict)  # Bernstein coefficients; refinement carries them
    curvature_checksum: int | None = None  # of the nodes by which the first mesh's cells are curved
    named_points: Mapping[str, NamedPoint] = field(default_factory=dict)  # of its file; no part of any digest

    @property
    def dimension(self) -> int:
        return int(self.grid.topology.dim)

    @property
    def local_cells(self) -> int:
        return int(self.grid.topology.index_map(self.dimension).size_local)

    @property
    def global_cells(self) -> int:
        return int(self.grid.topology.index_map(self.dimension).size_global)

    @cached_property
    @read_only
    def vertices(self) -> Floats:
        """The cells' corners [cell, corner, axis]."""
        points = np.ascontiguousarray(self.grid.geometry.x[:, : self.dimension])
        return np.take(points, self.grid.geometry.dofmaps[0], axis=0)

    @cached_property
    @read_only
    def drifts(self) -> Floats | None:
        """Bounds [cell, corner, axis] on the errors in `vertices`, or None if there is no error on any rank."""
        return self._by_axis(DRIFT)

    @property
    def displacements(self) -> Floats | None:
        """The Bernstein coefficients [cell, function, axis] of U, or None if no rank has a curved cell."""
        return self._by_axis(DISPLACEMENT)

    @property
    def displacement_errors(self) -> Floats | None:
        """Bounds on what refinement has added to the errors in each of the `displacements`."""
        return self._by_axis(ERROR.format(DISPLACEMENT))

    def _by_axis(self, name: str) -> Floats | None:
        if name.format(0) not in self.fields:
            return None
        return np.stack([self.fields[name.format(axis)] for axis in range(self.dimension)], axis=2)

    @cached_property
    def curved(self) -> CurvedCells | None:
        """This rank's curved cells, or None if no rank has any."""
        displacements, errors = self.displacements, self.displacement_errors
        if displacements is None or errors is None:
            return None
        return CurvedCells.among(StraightSimplices(self.vertices, self.drifts), displacements, errors)

    def map_arrays(self) -> CellData:
        """Return what says, beside the vertices, where the cells lie."""
        found = self.drifts, self.displacements, self.displacement_errors
        return {name: rows for name, rows in zip(MAP_ARRAYS, found, strict=True) if rows is not None}

    def field_errors(self, name: str) -> Floats:
        """Return a bound [cell] on what refinement has added to the errors in a field's coefficients."""
        return self.fields.get(ERROR.format(name), np.zeros((self.local_cells, 1)))[:, 0]

    def inexact_fields(self) -> dict[str, Floats]:
        """Return the data whose coefficients are rounded when they are restricted to smaller cells."""
        own = (DRIFT, DISPLACEMENT, ERROR.format(DISPLACEMENT))
        bookkeeping = {name.format(axis) for name in own for axis in range(self.dimension)}
        return {name: rows for name, rows in self.fields.items() if rows.shape[1] > 1 and name not in bookkeeping}

    def with_drifts(self, drifts: Floats) -> "Mesh":
        """Return the mesh with these bounds [cell, corner, axis] on the errors in its vertices. Collective."""
        if not anywhere(self.comm, drifts):
            return self
        return self._with_axes(DRIFT, drifts)

    def with_displacements(self, displacements: Floats, errors: Floats) -> "Mesh":
        """Return the mesh whose cells are curved by these coefficients [cell, function, axis]."""
        return self._with_axes(DISPLACEMENT, displacements)._with_axes(ERROR.format(DISPLACEMENT), errors)

    def _with_axes(self, name: str, values: Floats) -> "Mesh":
        added = {name.format(axis): np.ascontiguousarray(values[..., axis]) for axis in range(self.dimension)}
        changed = self._with(fields={**self.fields, **added})
        changed.__dict__.pop("curved", None)
        return changed

    def entities(self, dimension: int) -> tuple[Any, Integers]:
        """Return the index map of the entities of one dimension, and each cell's entities. Collective."""
        return _entities(self.grid, dimension)

    def corner_numbers(self) -> Integers:
        """Return the global numbers [cell, corner] of the points."""
        index_map = self.grid.geometry.index_map()
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        return index_map.local_to_global(local)[self.grid.geometry.dofmaps[0]]

    def owned_points(self) -> Floats:
        return self.grid.geometry.x[: self.grid.geometry.index_map().size_local, : self.dimension]

    def extent(self) -> tuple[Floats, Floats]:
        """Return the least and the largest coordinates. Curved walls are only sampled. Collective."""
        if self.curved is None or (displacements := self.displacements) is None:
            return bounding_box(self.comm, self.owned_points())
        cells, facets = np.nonzero(self.boundaries.labels != INTERIOR)
        corners = self.vertices[cells[:, None], facet_corners(self.dimension)[facets]]
        functions = bernstein.on_facets(self.dimension, self.curved.degree)[facets]
        walls = PlacedSimplices(corners, displacements[cells[:, None], functions])
        vertices, hulls = walls.vertices.reshape(-1, self.dimension), walls.control_points
        low, high = bounding_box(self.comm, vertices)
        room = AT_THE_EXTENT * (high - low)
        bulging = walls[np.any((hulls < low - room) | (hulls > high + room), axis=(1, 2))]
        nodes = np.unique(subdivision(self.dimension - 1, EXTENT_PARTS).reshape(-1, self.dimension), axis=0)
        return bounding_box(self.comm, np.vstack([vertices, bulging.at(nodes).reshape(-1, self.dimension)]))

    def diameter(self) -> float:
        """Return the diagonal of the bounding box. Collective."""
        return math.dist(*self.extent())

    def checksum(self, *more: Floats) -> int:
        """Return a checksum of the cells in any order, their labels, and `more` arrays [cell, entry]. Collective."""
        corners = self.vertices.reshape(self.local_cells, self.dimension * (self.dimension + 1))
        facet_labels = self.boundaries.labels.astype(np.int64)
        return checksum_of_rows(self.comm, self.regions.labels, corners, facet_labels, *more)

    def named_point(self, name: str | int) -> Floats:
        """Return the coordinates of the point that has this name or id in the mesh's file."""
        name = unicodedata.normalize("NFC", str(name))
        if (point := self.named_points.get(name)) is None:
            raise InputError(f"the mesh has no point {name!r}{self._instead_of_a_point(name)}")
        if point.fault:
            raise InputError(f"{name!r} cannot be used as a point: {point.fault}")
        return np.array(point.coordinates)

    def _instead_of_a_point(self, name: str) -> str:
        """Return the end of a message about a name that no point has."""
        for kind, parts in (("region", self.regions), ("boundary part", self.boundaries)):
            if name in parts.named:
                return f"; that is a {kind}"
        if reason := self.regions.unusable.get(name) or self.boundaries.unusable.get(name):
            return f"; its set of that name cannot be used: {reason}"
        if usable := [other for other, point in self.named_points.items() if not point.fault]:
            return suggestion(name, usable)
        return "; it names none, so give the coordinates"

    def with_region(self, name: str, cells: Mask) -> "Mesh":
        return self._with(regions=self.regions.with_set(self.comm, name, cells))

    def with_boundary(self, name: str, facets: Mask) -> "Mesh":
        return self._with(boundaries=self.boundaries.with_set(self.comm, name, facets))

    def with_unusable(self, reasons: Mapping[str, str], on_facets: bool) -> "Mesh":
        """Return the mesh with more names that a case must not use."""
        kind, parts = ("boundaries", self.boundaries) if on_facets else ("regions", self.regions)
        return self._with(**{kind: replace(parts, unusable={**parts.unusable, **reasons})})

    def with_free_name(self, name: str) -> "Mesh":
        """Drop the reason against a name that has no set, so that a case may define it."""

        def freed(parts: Parts) -> Parts:
            kept = {other: why for other, why in parts.unusable.items() if other != name or name in parts.named}
            return replace(parts, unusable=kept)

        return self._with(regions=freed(self.regions), boundaries=freed(self.boundaries))

    def with_field(self, name: str, coefficients: Floats) -> "Mesh":
        return self._with(fields={**self.fields, name: coefficients})

    def _with(self, **parts: Any) -> "Mesh":
        changed = replace(self, **parts)
        changed.__dict__["vertices"] = self.vertices
        if "curved" in self.__dict__:
            changed.__dict__["curved"] = self.curved
        return changed

    def labelled_like(self, grid: Any, cell_labels: Integers, facet_labels: Integers) -> "Mesh":
        """Return a mesh without fields on another grid, whose labels mean what they mean here."""
        regions, boundaries = replace(self.regions, labels=cell_labels), replace(self.boundaries, labels=facet_labels)
        return Mesh(self.comm, grid, regions, boundaries, {}, self.curvature_checksum, self.named_points)


def lattice_nodes(grid: Any, degree: int) -> tuple[Any, Integers]:
    """Return the index map of the equispaced nodes of a degree, and each cell's in lattice order. Collective."""
    if degree == 1:
        return _entities(grid, 0)
    element = basix.ufl.element("Lagrange", grid.basix_cell(), degree, basix.LagrangeVariant.equispaced)
    dofmap = fem.functionspace(grid, element).dofmap
    return dofmap.index_map, np.take(
        dofmap.list, np.argsort(lattice_places(element.basix_element.points, degree)), axis=1
    )


def lattice_places(points: Floats, degree: int) -> Integers:
    """Return the places in the lattice of a Basix element's equispaced points."""
    indices = np.rint(points * degree).astype(int)
    return bernstein.positions(points.shape[1], degree, np.insert(indices, 0, 0, axis=1))


def _entities(grid: Any, dimension: int) -> tuple[Any, Integers]:
    topology, top = grid.topology, grid.topology.dim
    topology.create_entities(dimension)
    topology.create_connectivity(top, dimension)
    per_cell = top + 1 if dimension in (0, top - 1) else 6
    return topology.index_map(dimension), topology.connectivity(top, dimension).array.reshape(-1, per_cell)


def unlabelled(comm: Comm, grid: Any) -> Mesh:
    """Return the mesh whose only named sets are `domain` and `all`. Collective."""
    top = grid.topology.dim
    index_map, facets = _entities(grid, top - 1)
    uses = np.bincount(facets.ravel(), minlength=index_map.size_local + index_map.num_ghosts)
    uses[np.asarray(grid.topology.interprocess_facets(), dtype=int)] = 2
    everything = frozenset({0})
    regions = Parts(np.zeros(len(facets), dtype=np.int32), 1, {"domain": everything})
    boundaries = Parts(np.where(uses == 1, 0, INTERIOR).astype(np.int32)[facets], 1, {"all": everything})
    return Mesh(comm, grid, regions, boundaries)


def bounding_box(comm: Comm, points: Floats) -> tuple[Floats, Floats]:
    """Return the least and the largest coordinates of all ranks' points [point, axis]. Collective."""
    low = reduced(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    return low, reduced(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)


def facet_corners(dimension: int) -> Integers:
    """Return the cell's corners [facet, corner of the facet]. Facet i is opposite corner i."""
    return np.array([np.delete(np.arange(dimension + 1), i) for i in range(dimension + 1)])
