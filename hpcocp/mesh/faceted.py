"""Straight facets that seem to stand for a round wall, and about what they miss of it. All collective.

No bound rests on this. Each region's surface is taken alone. The normals of the facets around a corner give one of the
round wall there, and those at the ends of an edge give its sag.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.curving import mean_over_cells
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import INTERIOR, Mesh, facet_corners
from hpcocp.mesh.placed import subdivision
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import Comm, anywhere, reduced, row_of_largest
from hpcocp.parallel.exchange import Route, row_numbers

# The angles between two facets of a round wall. Gmsh gives a circle at least 7 sides; less than the first is rounding.
LEAST_KINK, MOST_KINK = 1e-3, math.radians(53)
AREA_PARTS = 6  # into which each edge is cut, to sample a bent facet's area
_WORDS = {2: ("polygon", "area", "length"), 3: ("polyhedron", "volume", "area")}


class _Surfaces(NamedTuple):
    """The facets of straight cells that bound a region, once from each side."""

    corners: Floats  # [facet, corner, axis]
    numbers: Integers  # [facet, corner]
    normals: Floats  # [facet, axis], out of the region
    regions: Integers
    is_wall: Mask


def faceted_warning(mesh: Mesh) -> str | None:
    """Say what the mesh misses of its walls and of the boundaries between its regions, if those look round."""
    comm, surfaces = mesh.comm, _surfaces(mesh)
    fans = _Fans(comm, surfaces)
    # A chamfer has kinks at both its ends too, but its neighbours have not.
    is_chord = fans.is_kinked.all(axis=1)
    is_round = np.any(fans.is_kinked & ~fans.any_of(~is_chord), axis=1)
    if not anywhere(comm, is_round):
        return None
    is_round = np.any(fans.is_kinked & fans.any_of(is_round), axis=1)

    normals, surfaces = fans.normals[is_round], _Surfaces._make(each[is_round] for each in surfaces)
    sizes, (depths, stretches) = StraightSimplices(surfaces.corners).measures, _bent(surfaces, normals)
    once = np.where(surfaces.is_wall, 1, 0.5) * sizes
    volume, area, whole_area = reduced(comm, [once @ depths, once @ stretches, once.sum()])
    count, volumes = mesh.regions.count, StraightSimplices(mesh.vertices).measures
    by_region = reduced(comm, np.bincount(surfaces.regions, sizes * depths, count).astype(float))
    of_regions = reduced(comm, np.bincount(mesh.regions.labels, volumes, count).astype(float))

    shape, content, extent = _WORDS[mesh.dimension]
    place = describe_point(row_of_largest(comm, depths, surfaces.corners.mean(axis=1)))
    in_regions = f", and up to {_percent(np.max(by_region / of_regions))} of a region" if count > 1 else ""
    return (
        f"walls or boundaries between regions look faceted, as near {place}, and the bounds hold for that {shape}. "
        f"If they are round, the mesh misplaces about {volume:.2g} of {content} "
        f"({_percent(volume / of_regions.sum())} of the domain{in_regions}), and they lack about {area:.2g} of "
        f"{extent} ({_percent(area / whole_area)}). To certify the round part, mesh it with curved cells (in Gmsh, by "
        "Mesh.ElementOrder = 2)"
    )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _surfaces(mesh: Mesh) -> _Surfaces:
    labels, is_wall = mesh.regions.labels, mesh.boundaries.labels != INTERIOR
    is_surface = is_wall.copy()
    if mesh.regions.count > 1:
        own = np.repeat(labels[:, None, None], mesh.dimension + 1, axis=1).astype(float)
        is_surface |= (mean_over_cells(*mesh.entities(mesh.dimension - 1), own, np.ones_like(is_wall)) != own)[..., 0]
    is_straight = True if mesh.curved is None else mesh.curved.rows[:, None] < 0
    cells, facets = np.nonzero(is_surface & is_straight)
    corners = cells[:, None], facet_corners(mesh.dimension)[facets]
    normals, _ = StraightSimplices(mesh.vertices[cells]).unit_normals(np.arange(len(cells)), facets)
    return _Surfaces(
        mesh.vertices[corners], mesh.corner_numbers()[corners], normals, labels[cells], is_wall[cells, facets]
    )


class _Fans:
    """Around each corner of each facet, the facets of the same region that no sharp edge parts from it."""

    def __init__(self, comm: Comm, surfaces: _Surfaces) -> None:
        self._shape = surfaces.numbers.shape
        self._route = Route(comm, surfaces.numbers.ravel() % comm.size)
        keys = np.column_stack([self._route.send(surfaces.numbers.ravel()), self._sent(surfaces.regions)])
        normals, (own, other) = self._sent(surfaces.normals), _pairs_in_groups(row_numbers(keys))
        cosines = np.einsum("pa,pa->p", normals[own], normals[other])
        smooth = cosines > math.cos(MOST_KINK)
        self._own, self._other, self._count = own[smooth], other[smooth], len(keys)

        self.is_kinked = self._summed(cosines[smooth] < math.cos(LEAST_KINK)) > 0  # [facet, corner]
        weighted = normals * self._route.send(_weights(surfaces.corners).ravel())[:, None]
        sums = np.stack([self._summed(axis[self._other]) for axis in weighted.T], axis=2)
        self.normals = sums / np.linalg.norm(sums, axis=2, keepdims=True)  # [facet, corner, axis]

    def any_of(self, facets: Mask) -> Mask:
        """Tell for each [facet, corner] whether its fan holds any of the `facets`."""
        return self._summed(self._sent(facets.astype(float))[self._other]) > 0

    def _sent(self, by_facet: Array) -> Array:
        return self._route.send(np.repeat(by_facet, self._shape[1], axis=0))

    def _summed(self, by_pair: Array) -> Floats:
        return self._route.reply(np.bincount(self._own, by_pair, self._count).astype(float)).reshape(self._shape)


def _pairs_in_groups(groups: Integers) -> tuple[Integers, Integers]:
    """Return all pairs of rows that have the same number."""
    order, sizes = np.argsort(groups), np.bincount(groups)
    counts, starts = sizes[groups], (np.cumsum(sizes) - sizes)[groups]
    own = np.repeat(np.arange(len(groups)), counts)
    return own, order[np.arange(len(own)) + np.repeat(starts - np.cumsum(counts) + counts, counts)]


def _weights(corners: Floats) -> Floats:
    """Return weights [facet, corner] that give the exact normal of a circle or a sphere.

    They are those of N. Max, "Weights for computing vertex normals from facet normals".
    """
    squares = np.sum((corners[:, :, None] - corners[:, None]) ** 2, axis=3) + np.eye(corners.shape[1])
    return StraightSimplices(corners).measures[:, None] / squares.prod(axis=2)


def _bent(surfaces: _Surfaces, normals: Floats) -> tuple[Floats, Floats]:
    """Bend each facet by a parabola along each edge. Return its mean height, and its relative gain in size."""
    corners, dimension = surfaces.corners, surfaces.corners.shape[1] - 1
    displacements = np.zeros((len(corners), len(bernstein.lattice(dimension, 2)), corners.shape[2]))
    for pair in map(list, itertools.combinations(range(dimension + 1), 2)):
        sags = np.sum(np.diff(normals[:, pair], axis=1) * np.diff(corners[:, pair], axis=1), axis=2) / 8
        middle = bernstein.positions(dimension, 2, np.eye(dimension + 1, dtype=int)[pair].sum(axis=0))
        displacements[:, middle] = sags * normals[:, pair].sum(axis=1)  # a coefficient is twice the sag
    edges, pieces = corners[:, 1:] - corners[:, :1], subdivision(dimension, AREA_PARTS).mean(axis=1)
    slopes = np.einsum("ifg,pg->pif", bernstein.derivatives(dimension, 2), bernstein.tabulate(1, pieces))
    tangents = edges[:, None] + np.einsum("pif,sfa->spia", slopes, displacements)
    ratios = np.linalg.det(tangents @ tangents.swapaxes(2, 3)) / np.linalg.det(edges @ edges.swapaxes(1, 2))[:, None]
    depths = np.abs(np.einsum("sa,sa->s", displacements.mean(axis=1), surfaces.normals))
    return depths, np.sqrt(ratios).mean(axis=1) - 1
