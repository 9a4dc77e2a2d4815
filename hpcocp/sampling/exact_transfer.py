"""Refining a mesh until fields of another mesh are polynomials on its cells. All collective."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.arrays import Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.bisection import bisect
from hpcocp.mesh.location import nearest
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import rebalance, refine
from hpcocp.parallel.collective import anywhere, collectively, largest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Subset
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import SAME_CORNER, CellSamples
from hpcocp.sampling.interpolation_error import PointErrors, at_samples, between_samples, joined, polynomials_on
from hpcocp.sampling.nodal_interpolant import SampledDatum, interpolate_nodal

MOST_ADDED = 300_000  # cells
# Cells that may be added for each of the field's: by refinement that repeats its pattern, or that only holds it.
ALIKE, HOLDING = 2, 12


def reproduced(
    mesh: Mesh, support: Subset, fields: Sequence[tuple[CellSamples, int]], precision: float, watch: Watch
) -> list[SampledDatum] | str:
    """Return each field at its degree, within `precision` of its size on the support, or a place where one is not.

    The mesh of the last carries them all.
    """
    count = max(samples.count for samples, _ in fields)
    found, at_first = _attempt(mesh, support, fields, precision)
    if not anywhere(mesh.comm, at_first):
        return found
    ways: list[tuple[Callable[[Mesh, Mask], Mesh], int]] = [
        (lambda coarse, _: rebalance(refine(coarse, _cells_of(coarse, support)).fine, {})[0], ALIKE),
        (lambda coarse, wrong: bisect(coarse, wrong, {})[0], HOLDING),
    ]
    for refined, allowed in ways:
        fine, wrong = mesh, at_first
        while (fine := refined(fine, wrong)).global_cells <= mesh.global_cells + min(allowed * count, MOST_ADDED):
            watch.poll()
            found, wrong = _attempt(fine, support, fields, precision)
            if not anywhere(mesh.comm, wrong):
                return found
    return Simplices.of(mesh, watch).place_of_largest(at_first)


def _cells_of(mesh: Mesh, support: Subset) -> Mask:
    return support.mask(mesh).any(axis=1) if support.on_facets else support.mask(mesh)


def _attempt(
    mesh: Mesh, support: Subset, fields: Sequence[tuple[CellSamples, int]], precision: float
) -> tuple[list[SampledDatum], Mask]:
    """Interpolate the fields, and mark the cells on which any differs from its interpolant."""
    found, wrong = [], np.zeros(mesh.local_cells, dtype=bool)
    for place, (samples, degree) in enumerate(fields):
        found.append(datum := interpolate_nodal(mesh, f"control {place}", samples, degree, 0.0))
        mesh = datum.mesh
        simplices = Simplices.of(mesh, Watch(mesh.comm), support.mask(mesh))
        # Each side is tried at the other's points, so that no small cell of either is passed over.
        own = between_samples(datum, simplices, np.arange(len(simplices)), samples.field.degree + 1)
        own = own._replace(simplices=np.arange(mesh.local_cells)[simplices.cells][own.simplices])
        size = largest(mesh.comm, np.abs(own.given), 0.0)
        for pairs in (own, _at_its_points(datum, samples, simplices, _cells_of(mesh, support))):
            # Constants are copied, so a large one elsewhere excuses nothing.
            allowed = precision * (size if degree else np.abs(pairs.given))
            wrong[pairs.simplices[np.abs(pairs.errors) > allowed]] = True
    return found, wrong


def _at_its_points(datum: SampledDatum, samples: CellSamples, support: Simplices, behind: Mask) -> PointErrors:
    """Return the errors at points within the field's own simplices, by the cells of the mesh."""
    mesh, points = datum.mesh, samples.inside(samples.field.degree)
    if samples.field.dimension == mesh.dimension:
        pairs = at_samples(datum, [Simplices.of(mesh, support.watch, behind)], points, math.inf).pairs
        return pairs._replace(simplices=np.flatnonzero(behind)[pairs.simplices])
    own, cells = polynomials_on(datum, support), np.arange(mesh.local_cells)[support.cells]
    parts = []
    edges = np.linalg.norm(support.vertices[:, 1:] - support.vertices[:, :1], axis=2)
    for places, values in points:
        with collectively(mesh.comm):
            found = nearest(support.placed, places, SAME_CORNER * edges.min(axis=1))
            given = values[found.points]
            errors = bernstein.evaluate(own[found.simplices], found.coordinates) - given
            parts.append(PointErrors(cells[found.simplices], given, errors, np.ones(len(given), dtype=bool)))
    return joined(parts)
