"""Linear interpolation between points that span their space: on a grid, or scattered. Not collective."""

import itertools
import math

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.mesh.location import barycentric, nearest
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.sampling.samples import FARTHEST, ROUNDED, Flaw, PointValues

MOST_SCATTERED = {2: 4_000_000, 3: 500_000}  # points; their triangulation then takes a few GB
SPARSEST_GRID = 4  # places for each point; a sparser grid is taken as scattered
SAME_TICK = 1e-9  # of the extent: coordinates so close are one line of a grid
NO_WEIGHT = 1e-9  # a sample with less weight is not needed, so it may be missing
GAP = 3  # times the spacing nearby: a point so far from every sample lies in a gap
SCATTERED_REACH = 2  # times the spacing: random points leave that much room in a corner
NUDGE = 4 * ROUNDED  # of the way to the centre, which takes a point on the hull past the slivers that rounding makes


def ticks_of(points: Floats) -> tuple[list[Floats], Integers]:
    """Return the distinct coordinates along each axis, and which of them [point, axis] each point has."""
    ticks, places = [], []
    for column in points.T:
        distinct, place = np.unique(column, return_inverse=True)
        is_new = np.diff(distinct, prepend=-np.inf) > SAME_TICK * np.ptp(distinct)
        ticks.append(distinct[is_new])
        places.append((np.cumsum(is_new) - 1)[place])
    return ticks, np.column_stack(places)


def interpolant(points: Floats, values: Floats) -> "GridInterpolant | DelaunayInterpolant":
    """Return the linear interpolant of values, which may be NaN, at distinct points."""
    ticks, places = ticks_of(points)
    if math.prod(map(len, ticks)) <= SPARSEST_GRID * len(points):
        return GridInterpolant(ticks, places, values)
    return DelaunayInterpolant(points, values)


def _weighted(weights: Floats, values: Floats) -> Floats:
    """Return the weighted means [point] of values [point, sample]. One without weight may be missing."""
    needed = np.isfinite(values) | (np.abs(weights) > NO_WEIGHT)
    return np.sum(np.where(needed, weights * values, 0), axis=1) / np.sum(weights * needed, axis=1)


class GridInterpolant:
    """The multilinear interpolant. Beside a place that has no sample, the samples around count as scattered."""

    def __init__(self, ticks: list[Floats], places: Integers, values: Floats) -> None:
        self.ticks, shape = ticks, tuple(map(len, ticks))
        self._values, self._absent = np.full(shape, np.nan), np.ones(shape, dtype=bool)
        self._values[tuple(places.T)], self._absent[tuple(places.T)] = values, False
        self.extent = math.hypot(*map(np.ptp, ticks))

    def at(self, points: Floats) -> PointValues:
        lower, shares, reach = np.zeros(points.shape, dtype=int), np.zeros(points.shape), np.zeros(points.shape)
        inside, in_gap = np.zeros(points.shape), np.zeros(len(points), dtype=bool)
        for axis, ticks in enumerate(self.ticks):
            inside[:, axis] = x = points[:, axis].clip(ticks[0], ticks[-1])
            lower[:, axis] = below = np.searchsorted(ticks, x).clip(1) - 1
            widths = np.diff(ticks)
            shares[:, axis] = share = (x - ticks[below]) / widths[below]
            reach[:, axis] = widths[below] * (x != points[:, axis])
            beside = np.maximum(widths[(below - 1).clip(0)], widths[(below + 1).clip(max=len(widths) - 1)])
            in_gap |= np.minimum(share, 1 - share) * widths[below] > GAP * beside
        steps = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
        corners = tuple((lower[:, None] + steps).transpose(2, 0, 1))
        weights = np.where(steps, shares[:, None], 1 - shares[:, None]).prod(axis=2)
        outside = np.linalg.norm(points - inside, axis=1)
        values = _weighted(weights, self._values[corners])
        reading = PointValues.of(values, outside, np.linalg.norm(reach, axis=1) * (1 + ROUNDED), self.extent)
        reading.flaws[in_gap] |= Flaw.GAP
        if np.any(lacking := np.any(self._absent[corners] & (weights > NO_WEIGHT), axis=1)):
            for whole, part in zip(reading, self._around_the_absent().at(points[lacking]), strict=True):
                whole[lacking] = part
        return reading

    def _around_the_absent(self) -> "DelaunayInterpolant":
        from scipy.ndimage import maximum_filter  # slow to import, and only needed here

        # Two layers, so that they span the space and show their spacing. The grid's own sides keep the hull.
        chosen = maximum_filter(self._absent, size=5, mode="constant", cval=True) & ~self._absent
        points = np.column_stack([ticks[at] for ticks, at in zip(self.ticks, np.nonzero(chosen), strict=True)])
        return DelaunayInterpolant(points, self._values[chosen])


class DelaunayInterpolant:
    """The interpolant that is linear on each simplex of Delaunay's triangulation."""

    def __init__(self, points: Floats, values: Floats) -> None:
        from scipy.spatial import Delaunay, KDTree, QhullError  # slow to import, and only needed here

        dimension = points.shape[1]
        if len(points) > MOST_SCATTERED[dimension]:
            raise InputError(
                f"{len(points):,} points are too many for {dimension}D unless they lie on a grid; "
                f"the limit is {MOST_SCATTERED[dimension]:,}"
            )
        self._centre, self.extent = points.mean(axis=0), math.hypot(*np.ptp(points, axis=0))
        # Qhull's precision is relative to the coordinates.
        self._points, self._values = (points - self._centre) / self.extent, values
        self._tree = KDTree(self._points, balanced_tree=False)
        try:
            self._triangulation = Delaunay(self._points)
        except QhullError:
            raise InputError("its points cannot be triangulated; they may lie nearly on one line or plane") from None

    def at(self, points: Floats) -> PointValues:
        x = (points - self._centre) / self.extent
        apart, closest = self._tree.query(x)
        neighbours = min(2 * x.shape[1] + 3, len(self._points))
        spacings = self._tree.query(self._points[closest], [neighbours])[0][:, 0]
        values, outside = self._values[closest], np.zeros(len(x))
        between = np.flatnonzero(apart > SAME_TICK)
        values[between], outside[between] = self._between(x[between], values[between])
        reading = PointValues.of(values, outside * self.extent, SCATTERED_REACH * spacings * self.extent, self.extent)
        reading.flaws[(apart > GAP * spacings) & (reading.flaws != Flaw.FAR)] |= Flaw.GAP
        return reading

    def _between(self, x: Floats, closest_values: Floats) -> tuple[Floats, Floats]:
        """Return the values at points, or at the hull's nearest points to them, and their distances from the hull."""
        triangulation = self._triangulation
        order = np.lexsort(np.floor(x * len(x) ** (1 / x.shape[1])).T)  # each search starts from the last one's simplex
        simplices, outside = np.empty(len(x), dtype=int), np.zeros(len(x))
        simplices[order] = triangulation.find_simplex(x[order])

        beyond = np.flatnonzero(simplices < 0)
        hull = self._points[triangulation.convex_hull]
        found = nearest(PlacedSimplices(hull), x[beyond], FARTHEST)
        outside[beyond] = np.inf
        outside[beyond[found.points]] = found.distances
        x[beyond[found.points]] = np.einsum("pc,pca->pa", found.coordinates, hull[found.simplices])

        on_the_hull = np.isfinite(outside) & ((simplices < 0) | self._are_slivers(simplices))
        simplices[on_the_hull] = triangulation.find_simplex(x[on_the_hull] * (1 - NUDGE))
        values, located = closest_values.copy(), simplices >= 0
        corners = triangulation.simplices[simplices[located]]
        weights = barycentric(self._points[corners], x[located, None])[:, 0]
        values[located] = _weighted(weights, self._values[corners])
        return values.clip(np.nanmin(self._values, initial=np.inf), np.nanmax(self._values, initial=-np.inf)), outside

    def _are_slivers(self, simplices: Integers) -> Mask:
        """Tell whether each simplex is thinner than the rounding of coordinates."""
        slopes = self._triangulation.transform[simplices, :-1]
        return ~(np.linalg.norm(slopes, axis=2).max(axis=1, initial=0) * ROUNDED < 1)
