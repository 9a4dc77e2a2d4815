"""Finding the cells that hold given points. Not collective."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, joined_ids
from hpcocp.mesh.placed import PlacedSimplices

INSIDE = -1e-9  # the least barycentric coordinate of a point that a cell holds
_WIDER = 1 + 1e-6  # covers the rounding in the radius of a simplex
_BALLS = 2000  # whose points are listed at a time
_CHUNK = 200_000  # pairs of a point and a simplex that are worked on at a time


class Nearest(NamedTuple):
    """The nearest simplex of each point that has one within reach."""

    points: Integers
    simplices: Integers
    coordinates: Floats  # barycentric, of the simplex's nearest point
    distances: Floats


def describe_point(point: Floats) -> str:
    digits = 6 if np.abs(point).max() < 1000 else 11  # a small mesh may lie far from the origin
    return "(" + ", ".join(f"{x:.{digits}g}" for x in point) + ")"


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Return the coordinates [simplex, point, corner] of points [simplex, point, axis], or of their feet on it."""
    return _completed((points - corners[:, :1]) @ _inverses(corners))


def _inverses(corners: Floats) -> Floats:
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.inv(edges) if edges.shape[1] == edges.shape[2] else np.linalg.pinv(edges)


def _completed(local: Floats) -> Floats:
    return np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)


def pairs_within(centres: Floats, radii: Floats, points: Floats) -> Iterator[tuple[Integers, Integers]]:
    """Yield the rows of all pairs of a ball and a point in it, a chunk at a time."""
    from scipy.spatial import KDTree  # slow to import

    tree = KDTree(points, balanced_tree=False)
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=2 * radii.max(initial=0))[0] <= radii)
    for chunk in (near[start : start + _BALLS] for start in range(0, len(near), _BALLS)):
        lists = tree.query_ball_point(centres[chunk], radii[chunk], return_sorted=False)
        yield np.repeat(chunk, list(map(len, lists))), np.fromiter(itertools.chain.from_iterable(lists), int)


def candidates(vertices: Floats, points: Floats, reach: Floats | float = 0.0) -> tuple[Integers, Integers]:
    """Return pairs of a point and a simplex, among which are all that are within `reach` of each other."""
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    centres = vertices.mean(axis=1)
    radii = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1, initial=0) * _WIDER + reach
    pairs = list(pairs_within(centres, radii, points[finite]))
    return finite[joined_ids(which for _, which in pairs)], joined_ids(simplices for simplices, _ in pairs)


def locate(
    simplices: PlacedSimplices, points: Floats, margins: Floats | None = None
) -> tuple[Integers, Integers, Floats]:
    """Return all pairs of a point and a cell that holds it, to rounding, and the point's barycentric coordinates.

    Those may be lower by the `margins` [cell, corner].
    """
    vertices, hulls = simplices.corners, simplices.control_points
    reach = 0.0 if margins is None else margins.max(axis=1) * np.linalg.norm(np.ptp(hulls, axis=1), axis=1)
    which, cells = candidates(hulls, points, reach)
    distinct, places = np.unique(cells, return_inverse=True)
    inverses, found = _inverses(vertices[distinct]), []
    least = INSIDE - (np.zeros(vertices[distinct].shape[:2]) if margins is None else margins[distinct])
    # A curved cell lies in its hull, which spares most pairs their Newton's method.
    least_straight = least
    if simplices.displacements is not None:
        least_straight = _completed((hulls[distinct] - vertices[distinct, :1]) @ inverses).min(axis=1) + 2 * least
    for start in range(0, len(cells) + 1, _CHUNK):
        pairs = np.arange(start, min(start + _CHUNK, len(cells)))
        offsets = points[which[pairs]] - vertices[cells[pairs], 0]
        coordinates = _completed(np.einsum("pa,pai->pi", offsets, inverses[places[pairs]]))
        inside = np.all(coordinates >= least_straight[places[pairs]], axis=1)
        pairs, coordinates = pairs[inside], coordinates[inside]
        coordinates = simplices[cells[pairs]].coordinates_of(points[which[pairs]], coordinates)
        inside = np.all(coordinates >= least[places[pairs]], axis=1)
        found.append((pairs[inside], coordinates[inside]))
    pairs, coordinates = (np.concatenate(parts) for parts in zip(*found, strict=True))
    # Deepest last, so that it wins an assignment by point.
    order = np.argsort(coordinates.min(axis=1))
    return which[pairs[order]], cells[pairs[order]], coordinates[order]


def nearest(among: PlacedSimplices, points: Floats, reach: Floats | float) -> Nearest:
    """Find each point's nearest simplex within `reach`. The simplices have any dimension."""
    reaches, (which, simplices) = np.broadcast_to(reach, len(among)), candidates(among.control_points, points, reach)
    if among.displacements is not None:  # a distance differs from that to the chords by at most the bend
        _, chords = _feet(PlacedSimplices(among.vertices), simplices, points[which])
        bends, at_most = np.linalg.norm(among.bends, axis=2).max(axis=1)[simplices], np.full(len(points), np.inf)
        np.minimum.at(at_most, which, np.where(chords + bends <= reaches[simplices], chords + bends, np.inf))
        may_win = chords - bends <= _WIDER * np.minimum(at_most[which], reaches[simplices])
        which, simplices = which[may_win], simplices[may_win]
    coordinates, distances = _feet(among, simplices, points[which])
    within = np.flatnonzero(distances <= reaches[simplices])
    order = within[np.lexsort((distances[within], which[within]))]
    best = order[np.unique(which[order], return_index=True)[1]]
    return Nearest(which[best], simplices[best], coordinates[best], distances[best])


def _feet(among: PlacedSimplices, simplices: Integers, points: Floats) -> tuple[Floats, Floats]:
    """Return the barycentric coordinates of the nearest point of each simplex to its own point, and their distance."""
    corners, axes = among.corners.shape[1:]
    coordinates, distances = np.zeros((len(points), corners)), np.full(len(points), np.inf)
    distinct, places = np.unique(simplices, return_inverse=True)
    # The nearest point is the foot on one of the faces.
    for size in range(1, min(corners, axes + 1) + 1):
        for face in map(list, itertools.combinations(range(corners), size)):
            faces = among[distinct].face(face)
            inverses = np.linalg.pinv(faces.corners[:, 1:] - faces.corners[:, :1])
            for start in range(0, len(points), _CHUNK):
                pairs = np.arange(start, min(start + _CHUNK, len(points)))
                own, x = faces[places[pairs]], points[pairs]
                foot = _completed(np.einsum("pa,pai->pi", x - own.corners[:, 0], inverses[places[pairs]]))
                foot = own.coordinates_of(x, foot)
                offsets = np.einsum("pc,pca->pa", foot, own.corners - x[:, None]) + own.moved(foot[:, None])[:, 0]
                apart = np.linalg.norm(offsets, axis=1)
                better = (foot.min(axis=1) >= 0) & (apart < distances[pairs])
                distances[pairs[better]], coordinates[pairs[better]] = apart[better], 0
                coordinates[pairs[better, None], face] = foot[better]
    return coordinates, distances
