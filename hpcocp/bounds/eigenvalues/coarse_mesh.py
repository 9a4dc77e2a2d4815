"""A small mesh of a built-in shape that has the problem's A, c, h and Γ_D in the same places. All collective.

It takes its labels from the problem's own mesh. For that the shape is divided into places that both meshes follow, and
each place must hold one material, or one kind of boundary.
"""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Integers
from hpcocp.mesh.mesh import INTERIOR, Mesh, facet_corners
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.collective import Comm, anywhere, collectively, reduced
from hpcocp.problem.data import named_in
from hpcocp.problem.operator import Operator
from hpcocp.problem.problem import Problem

MOST_CELLS = 60_000
PLANES = 3  # per axis, in which a shape can have a wall: at both ends, and halfway for a notch


def coarse_domain(problem: Problem) -> Mesh | None:
    """Return that mesh on rank 0, if there is one, and None on the other ranks."""
    mesh, shape, operator = problem.mesh, problem.shape, problem.state.operator
    dirichlet = problem.state.dirichlet_boundary.labels
    if shape is None or not _has_formulas_by_label(operator):
        return None
    # Labels that a(·,·) and V₀ do not tell apart are replaced by the first of them.
    by_region = _first_alike(zip(operator.conductivity.tensors, operator.reaction.values, strict=True))
    by_part = _first_alike((label in dirichlet, h) for label, h in enumerate(operator.robin.values))
    # A mesh of nearly square cells shares only the whole domain and its whole walls. A nested one shares its cells.
    shapes = [(shape.evened(), False), *((coarser, True) for coarser in shape.nested())]
    return _first_that_fits(mesh, [each for each in shapes if each[0].simplices <= MOST_CELLS], by_region, by_part)


def coarser_mesh(problem: Problem, most_cells: int) -> Mesh | None:
    """Return on rank 0 the finest small mesh that the problem's own refines and that has all its labels, if any."""
    if not _has_formulas_by_label(problem.state.operator) or any(
        named_in(*term.weight.values.values) for term in problem.cost
    ):
        return None
    mesh, nested = problem.mesh, problem.shape.nested() if problem.shape else []
    shapes = [(shape, True) for shape in reversed(nested) if shape.simplices <= most_cells]
    return _first_that_fits(mesh, shapes, np.arange(mesh.regions.count), np.arange(mesh.boundaries.count))


def _has_formulas_by_label(operator: Operator) -> bool:
    return operator.has_only("conductivity", "reaction", "robin") and not operator.uses_data


def _first_that_fits(
    mesh: Mesh, shapes: list[tuple[Shape, bool]], by_region: Integers, by_part: Integers
) -> Mesh | None:
    """Label the first shape that can be. Each comes with whether it is nested; the last arguments replace labels."""
    materials = by_region[mesh.regions.labels]
    walls = by_part[mesh.boundaries.labels[mesh.boundaries.labels != INTERIOR]]
    for coarse, nested in shapes:
        cell_places, wall_places, count = _places(mesh, coarse, nested)
        material_at = _single_labels(mesh.comm, cell_places, materials, count)
        wall_at = _single_labels(mesh.comm, wall_places, walls, count * PLANES * mesh.dimension)
        if material_at is not None and wall_at is not None:
            with collectively(mesh.comm):
                found = _labelled(mesh, coarse, nested, material_at, wall_at) if mesh.comm.rank == 0 else None
            return found
    return None


def _first_alike(values: Iterable[Hashable]) -> Integers:
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(value, label) for label, value in enumerate(values)])


def _places(mesh: Mesh, coarse: Shape, nested: bool) -> tuple[Integers, Integers, int]:
    """Return the place of each cell and of each boundary facet, and how many places cells can have."""
    cell_places, count = np.zeros(mesh.local_cells, dtype=np.int64), 1
    if nested:  # a coarse cell is known by its box, and by the order of the coordinates within that
        within, boxes = np.modf(coarse.in_unit_box(mesh.vertices.mean(axis=1)) * coarse.cells)
        orders = [within[:, i] > within[:, j] for i, j in itertools.combinations(range(mesh.dimension), 2)]
        sizes = [*coarse.cells, *[2] * len(orders)]
        cell_places, count = np.ravel_multi_index([*boxes.T.astype(int), *orders], sizes), int(np.prod(sizes))

    cells, facets = np.nonzero(mesh.boundaries.labels != INTERIOR)
    corners = coarse.in_unit_box(mesh.vertices[cells[:, None], facet_corners(mesh.dimension)[facets]])
    axes = np.ptp(corners, axis=1).argmin(axis=1)
    planes = np.rint(2 * corners[np.arange(len(cells)), 0, axes]).astype(int)
    return cell_places, (cell_places[cells] * mesh.dimension + axes) * PLANES + planes, count


def _single_labels(comm: Comm, places: Integers, labels: Integers, count: int) -> Integers | None:
    """Return the label at each place, or None if some place has two."""
    some = np.full(count, -1)
    some[places] = labels
    some = reduced(comm, some, MPI.MAX)
    return None if anywhere(comm, some[places] != labels) else some


def _labelled(like: Mesh, coarse: Shape, nested: bool, material_at: Integers, wall_at: Integers) -> Mesh:
    mesh = coarse.mesh(MPI.COMM_SELF)
    cell_places, wall_places, _ = _places(mesh, coarse, nested)
    facet_labels = mesh.boundaries.labels.copy()
    facet_labels[facet_labels != INTERIOR] = wall_at[wall_places]
    return replace(like.labelled_like(mesh.grid, material_at[cell_places], facet_labels), comm=MPI.COMM_SELF)
