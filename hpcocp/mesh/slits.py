"""Boundary facets that lie on each other: cracks, lines that were drawn twice, and hanging nodes. All collective.

The cells on the two sides of such facets are not joined, so the domain has a slit there.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.location import barycentric, pairs_within
from hpcocp.mesh.mesh import INTERIOR, Mesh, facet_corners
from hpcocp.parallel.collective import Comm, anywhere, row_of_largest
from hpcocp.parallel.exchange import Route

# A facet lies on another within these shares of the height of that one's cell. The first allows for the rounding in
# files. The second is for a facet whose corners are all shared, as where a hanging node was moved onto a curved wall.
NEAR, NEAR_IF_JOINED = 0.01, 0.2
OVERLAP = 1e-6  # facets that share less of their width than this only touch
_FEW_PAIRS = 500_000  # are all tried in less time than scipy.spatial takes to import
_OPPOSED = -0.25  # a normal's component against another's main one, which is at least 1/√3


@dataclass(frozen=True)
class Slits:
    """One place of each kind, or None."""

    hanging_node: Floats | None
    overlap: Floats | None


@dataclass(frozen=True, eq=False)
class BoundaryFacets:
    cells: Floats  # [facet, corner, axis]: the facet's corners, and then the last corner of its cell
    numbers: Integers  # [facet, corner]: of the facet's points

    @property
    def corners(self) -> Floats:
        return self.cells[:, :-1]

    @property
    def centres(self) -> Floats:
        return self.corners.mean(axis=1)

    @property
    def reach(self) -> Floats:
        """The distance within which lie the centres of all smaller facets that overlap each."""
        return 2 * np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)

    @property
    def normals(self) -> Floats:
        inward = np.linalg.inv(self.cells[:, 1:] - self.cells[:, :1])[:, :, -1]
        return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def find_slits(mesh: Mesh) -> Slits:
    """Find a hanging node, which lies on a facet that smaller ones with its corners cover, and any overlap."""
    own = boundary_facets(mesh)
    others = within_reach(mesh.comm, own)
    touched, hangs = np.zeros((2, len(own.cells)), dtype=bool)
    shared, nodes = np.zeros(own.numbers.shape, dtype=bool), own.centres
    for mine, theirs in _facing_pairs(own, others):
        coordinates = barycentric(own.cells[mine], others.corners[theirs])
        distances = np.abs(coordinates[..., -1]).max(axis=1)
        back = barycentric(others.cells[theirs], own.corners[mine])
        overlapping = (distances < NEAR_IF_JOINED) & ~_beyond_an_edge(coordinates) & ~_beyond_an_edge(back)
        touched[mine[overlapping & (distances < NEAR)]] = True
        mine, theirs, coordinates = mine[overlapping], theirs[overlapping], coordinates[overlapping]

        same_point = own.numbers[mine, :, None] == others.numbers[theirs, None]
        np.logical_or.at(shared, mine, same_point.any(axis=2))
        pairs, corners = np.nonzero(~same_point.any(axis=1) & (coordinates.min(axis=2) > -NEAR_IF_JOINED))
        hangs[mine[pairs]], nodes[mine[pairs]] = True, others.corners[theirs[pairs], corners]
    joined = shared.all(axis=1)
    return Slits(one_of(mesh.comm, hangs & joined, nodes), one_of(mesh.comm, touched | joined, own.centres))


def boundary_facets(mesh: Mesh) -> BoundaryFacets:
    cells, facets = np.nonzero(mesh.boundaries.labels != INTERIOR)
    corners = np.column_stack([facet_corners(mesh.dimension)[facets], facets])
    return BoundaryFacets(
        mesh.vertices[cells[:, None], corners], mesh.corner_numbers()[cells[:, None], corners[:, :-1]]
    )


def within_reach(comm: Comm, own: BoundaryFacets) -> BoundaryFacets:
    """Return the facets of all ranks whose centres lie in the box that this rank's facets reach."""
    centres, reach = own.centres, own.reach[:, None]
    low, high = (centres - reach).min(axis=0, initial=np.inf), (centres + reach).max(axis=0, initial=-np.inf)
    route, rows = into_boxes(comm, centres, low, high)
    return BoundaryFacets(route.send(own.cells[rows]), route.send(own.numbers[rows]))


def into_boxes(comm: Comm, points: Floats, low: Floats, high: Floats) -> tuple[Route, Integers]:
    """Return a route to the ranks whose boxes hold `points`, and the points' rows, once for each such box."""
    wanted = [np.flatnonzero(np.all((a <= points) & (points <= b), axis=1)) for a, b in comm.allgather((low, high))]
    return Route(comm, np.repeat(np.arange(comm.size), list(map(len, wanted)))), np.concatenate(wanted)


def _facing_pairs(own: BoundaryFacets, others: BoundaryFacets) -> Iterator[tuple[Integers, Integers]]:
    """Yield the pairs within reach that face in about opposite directions, unlike neighbours on a flat wall."""
    centres, reach, normals = own.centres, own.reach, own.normals
    other_centres, other_normals = others.centres, others.normals
    main_axes = np.abs(normals).argmax(axis=1)
    for axis, sign in itertools.product(range(normals.shape[1]), (1, -1)):
        facing = np.flatnonzero((main_axes == axis) & (sign * normals[:, axis] > 0))
        opposed = np.flatnonzero(sign * other_normals[:, axis] < _OPPOSED)
        for mine, theirs in pairs_in_reach(centres[facing], reach[facing], other_centres[opposed]):
            yield facing[mine], opposed[theirs]


def pairs_in_reach(centres: Floats, reach: Floats, points: Floats) -> Iterable[tuple[Integers, ...]]:
    """Return the rows of the pairs of a centre and a point within its reach, in chunks."""
    if len(centres) * len(points) > _FEW_PAIRS:
        return pairs_within(centres, reach, points)
    return [np.nonzero(np.linalg.norm(centres[:, None] - points, axis=2) <= reach[:, None])]


def _beyond_an_edge(coordinates: Floats) -> Mask:
    """Tell whether all corners [pair, corner, coordinate] lie outside one edge, or end, of the other facet."""
    return np.any(np.all(coordinates[..., :-1] < OVERLAP, axis=1), axis=1)


def one_of(comm: Comm, found: Mask, places: Floats) -> Floats | None:
    """Return one of the `places` [entry, axis] that are `found` on any rank, or None."""
    return row_of_largest(comm, found, places) if anywhere(comm, found) else None
