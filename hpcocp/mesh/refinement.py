"""Refinement and rebalancing that carry labels and cell data along. Everything here is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import DISPLACEMENT, ERROR, INTERIOR, CellData, Mesh, distribute, input_order
from hpcocp.parallel.collective import largest

IMBALANCE = 1.05  # the fullest rank may have this many times its share of the cells
TIE = 1 - 1e-6  # of the longest edge


@dataclass(eq=False)
class Refinement:
    coarse: Mesh
    fine: Mesh
    parents: Integers  # children stay on their parent's rank

    def carry(self, data: Mapping[str, Floats]) -> CellData:
        """Restrict cellwise polynomials of any degrees to the children."""
        dimension = self.fine.dimension
        return {name: self.prolong(rows, bernstein.degree_of(dimension, rows)) for name, rows in data.items()}

    @cached_property
    def _patterns(self) -> list[tuple[Integers, Floats]]:
        """The children, grouped by their barycentric corners: corners and midpoints of the parent."""
        dimension = self.fine.dimension
        parents = self.coarse.vertices[self.parents]
        inverses = np.linalg.inv(self.coarse.vertices[:, 1:] - self.coarse.vertices[:, :1])[self.parents]
        halves = np.rint(2 * (self.fine.vertices - parents[:, :1]) @ inverses).astype(np.int64)
        keys = halves.reshape(len(halves), dimension * (dimension + 1)) @ 3 ** np.arange(dimension * (dimension + 1))
        order = np.argsort(keys)
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
        return [(each, np.column_stack([2 - halves[each[0]].sum(axis=1), halves[each[0]]]) / 2) for each in groups]

    def prolong(self, coefficients: Floats, degree: int) -> Floats:
        """Return the Bernstein coefficients on the children of the same cellwise polynomials."""
        if degree == 0:
            return coefficients[self.parents]
        dimension = self.fine.dimension
        result = np.empty((len(self.parents), coefficients.shape[1]))
        for group, corners in self._patterns:
            values = bernstein.tabulate(degree, bernstein.nodes(dimension, degree) @ corners)
            # The exact entries are multiples of 2^-degree.
            matrix = np.rint(values.T @ bernstein.from_nodal(dimension, degree) * 2**degree) / 2**degree
            result[group] = coefficients[self.parents[group]] @ matrix
        return result

    def inherit(self) -> None:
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
        self.fine = fine.with_drifts((inherited + self._midpoint_errors()) * rounding.upwards(4))

    def _midpoint_errors(self) -> Floats:
        """Return how far each new point [cell, corner, axis] is from the exact midpoint of two stored ones."""
        errors = np.empty_like(self.fine.vertices)
        for group, corners in self._patterns:
            parents = self.coarse.vertices[self.parents[group]]
            ends = corners.argmax(axis=1), self.fine.dimension - corners[:, ::-1].argmax(axis=1)
            a, b = (parents[:, end] for end in ends)
            total = a + b
            lost = (a - (total - (total - a))) + (b - (total - a))  # exactly, after Knuth
            errors[group] = (np.abs(lost) + np.abs(total - 2 * self.fine.vertices[group])) / 2
        return errors


def refine(mesh: Mesh, marked: Mask, bisected: Mask | None = None) -> Refinement:
    """Halve every edge of the marked cells, the longest of the `bisected` ones, and those that conformity needs."""
    index_map, cell_edges = mesh.entities(1)
    split = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    split[cell_edges[marked]] = True
    if bisected is not None:
        split[cell_edges[bisected][_longest_edges(mesh, bisected)]] = True
    mesh.grid.topology.create_connectivity(mesh.dimension - 1, mesh.dimension)
    option = dolfinx_mesh.RefinementOption.parent_cell_and_facet
    grid, parents, parent_facets = dolfinx_mesh.refine(mesh.grid, np.flatnonzero(split).astype(np.int32), None, option)
    order = input_order(mesh.comm, grid)
    parents, parent_facets = parents[order], parent_facets.reshape(-1, mesh.dimension + 1)[order]
    facet_labels = np.where(parent_facets < 0, INTERIOR, mesh.boundaries.labels[parents[:, None], parent_facets])
    step = Refinement(mesh, mesh.labelled_like(grid, mesh.regions.labels[parents], facet_labels), parents)
    step.inherit()
    return step


def _longest_edges(mesh: Mesh, cells: Mask) -> Mask:
    """Mark the longest edges [cell, edge]. All that tie count, so that no numbering decides."""
    first, second = np.array(basix.topology(mesh.grid.basix_cell())[1]).T
    vertices = mesh.vertices[cells]
    lengths = np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2)
    return lengths >= TIE * lengths.max(axis=1, keepdims=True)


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
