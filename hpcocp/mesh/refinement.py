"""Refinement and rebalancing that carry labels and cell data along. Everything here is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from dolfinx import mesh as dolfinx_mesh

from hpcocp import rounding
from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.grids import distribute, input_order
from hpcocp.mesh.mesh import DISPLACEMENT, ERROR, INTERIOR, CellData, Mesh, facet_corners
from hpcocp.parallel.collective import largest

IMBALANCE = 1.05  # the fullest rank may have this many times its share of the cells
KEPT_RESTRICTIONS = 4096  # matrices
QUARTERS = 4  # new points lie on the edges, at so many equal steps


@dataclass(frozen=True, eq=False)
class Refinement:
    coarse: Mesh
    fine: Mesh
    parents: Integers  # children stay on their parent's rank
    corners: Integers  # [child, corner, the parent's corner]: barycentric coordinates, in quarters

    def inherited(self, values: Array, inside: int = 0) -> Array:
        """Give the children their parents' values [cell] or [cell, facet]. A new facet gets `inside`."""
        return _inherited(values, self.parents, self.corners, inside)

    @property
    def volumes(self) -> Floats:
        """The share of its parent that each child fills."""
        shares = np.ones(len(self.parents))
        for group, _ in self._patterns:
            shares[group] = abs(np.linalg.det(self.corners[group[0]] / QUARTERS))
        return shares

    def carry(self, data: Mapping[str, Floats]) -> CellData:
        """Restrict cellwise polynomials of any degrees to the children."""
        dimension = self.fine.dimension
        return {name: self.prolong(rows, bernstein.degree_of(dimension, rows)) for name, rows in data.items()}

    @cached_property
    def _patterns(self) -> list[tuple[Integers, bytes]]:
        """The children that differ from their parents, grouped by their `corners`."""
        dimension = self.fine.dimension
        digits = (QUARTERS + 1) ** np.arange(dimension * (dimension + 1))
        keys = self.corners[..., 1:].reshape(len(self.parents), len(digits)) @ digits
        changed = np.flatnonzero(keys != QUARTERS * np.eye(dimension + 1, dtype=int)[:, 1:].ravel() @ digits)
        order = changed[np.argsort(keys[changed])]
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []
        return [(each, self.corners[each[0]].astype(np.int8).tobytes()) for each in groups]

    def prolong(self, coefficients: Floats, degree: int) -> Floats:
        """Return the Bernstein coefficients on the children of the same cellwise polynomials."""
        result = coefficients[self.parents]
        for group, pattern in self._patterns if degree else ():
            result[group] = result[group] @ _restriction(self.fine.dimension, degree, pattern)
        return result

    def with_fields(self) -> "Refinement":
        """Give the fine mesh the coarse one's fields, and the rounding errors that this step adds."""
        fields = self.carry(self.coarse.fields)
        for name, rows in self.coarse.inexact_fields().items():
            errors = self.coarse.field_errors(name) + rounding.restriction(rows.shape[1]) * np.abs(rows).max(axis=1)
            fields[ERROR.format(name)] = errors[self.parents, None]
        displacements, earlier = self.coarse.displacements, self.coarse.displacement_errors
        if displacements is not None and earlier is not None:
            # By coefficient, so that a flat wall of a curved cell stays exactly flat.
            noise = rounding.restriction(displacements.shape[1])
            errors = (earlier + noise * np.abs(displacements)) * (rounding.upwards() + noise)
            degree = bernstein.degree_of(self.fine.dimension, displacements[..., 0])
            for axis in range(self.fine.dimension):
                fields[ERROR.format(DISPLACEMENT.format(axis))] = self.prolong(errors[..., axis], degree)
        fine = replace(self.fine, fields=fields)
        inherited = 0.0 if fine.drifts is None else fine.drifts
        return replace(self, fine=fine.with_drifts((inherited + self._point_errors()) * rounding.upwards(6)))

    def _point_errors(self) -> Floats:
        """Bound how far each new point [cell, corner, axis] is from its exact place between two stored ones."""
        errors = np.zeros(self.fine.vertices.shape)
        for group, _ in self._patterns:
            for corner, shares in enumerate(self.corners[group[0]]):
                if shares.max() == QUARTERS:  # one of the parent's own points
                    continue
                far, near = (self.coarse.vertices[self.parents[group], end] for end in np.argsort(shares)[-2:])
                point, middle = self.fine.vertices[group, corner], (near + far) / 2
                if shares.max() == QUARTERS // 2:
                    errors[group, corner] = _midpoint_error(near, far, point)
                else:
                    errors[group, corner] = (
                        _midpoint_error(near, middle, point) + _midpoint_error(near, far, middle) / 2
                    )
        return errors


def refinement_to(grid: Any, mesh: Mesh, parents: Integers, corners: Integers) -> Refinement:
    """Return the step from a mesh to a grid of its children, which inherit its labels and fields."""
    facet_labels = _inherited(mesh.boundaries.labels, parents, corners, INTERIOR)
    fine = mesh.labelled_like(grid, mesh.regions.labels[parents], facet_labels)
    return Refinement(mesh, fine, parents, corners).with_fields()


def _inherited(values: Array, parents: Integers, corners: Integers, inside: int) -> Array:
    if values.ndim == 1:
        return values[parents]
    found = np.full((len(parents), values.shape[1]), inside, values.dtype)
    rows = np.flatnonzero((values != inside).any(axis=1)[parents])
    lies_on = ~corners[rows][:, facet_corners(values.shape[1] - 1)].any(axis=2)  # [child, its facet, the parent's]
    found[rows] = np.where(lies_on.any(axis=2), values[parents[rows, None], lies_on.argmax(axis=2)], inside)
    return found


def _midpoint_error(a: Floats, b: Floats, point: Floats) -> Floats:
    total = a + b
    lost = (a - (total - (total - a))) + (b - (total - a))  # exactly, after Knuth
    return (np.abs(lost) + np.abs(total - 2 * point)) / 2


@lru_cache(maxsize=KEPT_RESTRICTIONS)
def _restriction(dimension: int, degree: int, pattern: bytes) -> Floats:
    """Return the matrix that takes a parent's coefficients to those of a child with these `corners`."""
    corners = np.frombuffer(pattern, dtype=np.int8).reshape(dimension + 1, -1) / QUARTERS
    values = bernstein.tabulate(degree, bernstein.nodes(dimension, degree) @ corners)
    # The exact entries are multiples of 4^-degree.
    return np.rint(values.T @ bernstein.from_nodal(dimension, degree) * QUARTERS**degree) / QUARTERS**degree


def refine(mesh: Mesh, marked: Mask) -> Refinement:
    """Halve every edge of the marked cells, and those that keep the others' shapes."""
    index_map, cell_edges = mesh.entities(1)
    split = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    split[cell_edges[marked]] = True
    mesh.grid.topology.create_connectivity(mesh.dimension - 1, mesh.dimension)
    option = dolfinx_mesh.RefinementOption.parent_cell_and_facet
    grid, parents, parent_facets = dolfinx_mesh.refine(mesh.grid, np.flatnonzero(split).astype(np.int32), None, option)
    order = input_order(mesh.comm, grid)
    parents, parent_facets = parents[order], parent_facets.reshape(-1, mesh.dimension + 1)[order]
    facet_labels = np.where(parent_facets < 0, INTERIOR, mesh.boundaries.labels[parents[:, None], parent_facets])
    fine = mesh.labelled_like(grid, mesh.regions.labels[parents], facet_labels)
    inverses = np.linalg.inv(mesh.vertices[:, 1:] - mesh.vertices[:, :1])[parents]
    halves = np.rint(2 * (fine.vertices - mesh.vertices[parents, :1]) @ inverses).astype(np.int8)
    corners = np.concatenate([2 - halves.sum(axis=2, keepdims=True, dtype=np.int8), halves], axis=2) * (QUARTERS // 2)
    return Refinement(mesh, fine, parents, corners).with_fields()


def rebalance(mesh: Mesh, data: CellData) -> tuple[Mesh, CellData]:
    """Deal the cells out again if they are too uneven."""
    if largest(mesh.comm, mesh.local_cells) <= IMBALANCE * mesh.global_cells / mesh.comm.size + 1:
        return mesh, data
    return rebuilt(mesh, mesh.owned_points(), mesh.corner_numbers(), data)


def rebuilt(mesh: Mesh, points: Floats, cells: Integers, data: CellData) -> tuple[Mesh, CellData]:
    """Return the mesh, with its labels, fields and `data`, on a new grid of its own points and cells."""
    labels = {"cell_labels": mesh.regions.labels, "facet_labels": mesh.boundaries.labels}
    fields = {f"field {name}": rows for name, rows in mesh.fields.items()}
    grid, moved = distribute(mesh.comm, points, cells, data | labels | fields)
    balanced = mesh.labelled_like(grid, moved.pop("cell_labels"), moved.pop("facet_labels"))
    return replace(balanced, fields={name: moved.pop(f"field {name}") for name in mesh.fields}), moved


def count_unknowns(mesh: Mesh, degree: int) -> int:
    """Return the dimension of the Lagrange space."""
    count = 0
    for dimension in range(min(degree, mesh.dimension + 1)):
        entities = mesh.global_cells if dimension == mesh.dimension else mesh.entities(dimension)[0].size_global
        count += entities * len(bernstein.lattice(dimension, degree - dimension - 1))
    return count
