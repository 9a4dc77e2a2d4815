"""Values at points, as in a table. Rank 0 holds them."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.parallel.exchange import checksum_of_rows, passed_around, row_numbers
from hpcocp.sampling.noise import Noise, noise_of
from hpcocp.sampling.point_interpolation import DelaunayInterpolant, GridInterpolant, interpolant, ticks_of
from hpcocp.sampling.samples import ROUNDED, Flaw, PointValues, Samples

LARGEST_COORDINATE = 1e30
CONSTANT = 1e-7  # of the extent: a coordinate that varies less is the same for all, to single precision


class PointSamples(Samples):
    """Samples at points, which may lie on a line or a plane, as those of a wall do."""

    def __init__(self, comm: Comm, axes: list[int], points: Floats, values: Floats) -> None:
        """Take rank 0's `points` [sample, one of `axes`] and `values`. Collective."""
        self._comm, self.axes = comm, axes
        facts = None
        self._points: Floats = np.zeros((0, len(axes)))
        self._values: Floats = np.zeros(0)
        with collectively(comm):
            if comm.rank == 0:
                facts = self._prepare(points, np.where(np.isfinite(values), values, np.nan))
        self.span, self.low, self.high, self.count, self.missing, self._layout = comm.bcast(facts)
        seeds = np.zeros(len(self._values), dtype=np.int64)
        self.checksum = checksum_of_rows(comm, seeds, self._points, np.nan_to_num(self._values, nan=np.inf)[:, None])

    def _prepare(self, points: Floats, values: Floats) -> tuple[Floats, Floats, Floats, int, int, str]:
        if not np.all(np.abs(points) < LARGEST_COORDINATE):
            raise InputError("a coordinate is not a finite number")
        if np.isnan(values).all():
            raise InputError("no sample has a value")
        self._points, self._values = points, values = _distinct(points, values)
        if len(points) < 2:
            raise InputError("all its samples lie at one point")
        self.span = span = _span(points)
        self._off_span = np.eye(len(span)) - span @ span.T
        self._origin = points.mean(axis=0)
        found, layout = self._interpolant, "at scattered points"
        if isinstance(found, GridInterpolant):
            sizes = " × ".join(str(len(ticks)) for ticks in found.ticks)
            layout = f"on a grid of {sizes}" if len(found.ticks) > 1 else "on a line"
        return span, points.min(axis=0), points.max(axis=0), len(points), int(np.isnan(values).sum()), layout

    @cached_property
    def _interpolant(self) -> GridInterpolant | DelaunayInterpolant:
        return interpolant(self._points @ self.span, self._values)

    def release(self) -> None:
        self.__dict__.pop("_interpolant", None)

    @cached_property
    def noise(self) -> Noise:
        known = np.isfinite(self._values)
        return on_root(self._comm, lambda: noise_of(self._points[known] @ self.span, self._values[known]))

    def describe(self) -> str:
        return f"{self.count:,} samples {self._layout}"

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        known = np.isfinite(self._values)
        shares = passed_around(self._comm, self._points[known], self._values[known])
        return ((points, values) for points, values in shares)

    def at(self, points: Floats) -> PointValues:
        asked, answers = self._comm.gather(points[:, self.axes]), None
        with collectively(self._comm):
            if asked is not None:
                ends = np.cumsum([len(each) for each in asked])[:-1]
                parts = (np.split(array, ends) for array in self._at(np.concatenate(asked)))
                answers = [PointValues(*each) for each in zip(*parts, strict=True)]
        return self._comm.scatter(answers)

    def _at(self, points: Floats) -> PointValues:
        """Interpolate on rank 0. Off the samples' line or plane, a point is near within their mean spacing."""
        extent = self._interpolant.extent
        apart = np.linalg.norm((points - self._origin) @ self._off_span, axis=1)
        across = PointValues.of(np.zeros(len(points)), apart, extent / self.count ** (1 / self.span.shape[1]), extent)
        close = across.flaws != Flaw.FAR
        along = self._interpolant.at(points[close] @ self.span)
        across.values[close], across.outside[close] = along.values, np.hypot(across.outside[close], along.outside)
        across.flaws[close] |= along.flaws
        return across


def _distinct(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Sort the samples, and drop repetitions. A point may be repeated with its value, or without any."""
    numbers = row_numbers(ticks_of(points)[1])
    order = np.lexsort((values, numbers))
    first = order[np.diff(numbers[order], prepend=-1) > 0]
    kept = values[first][numbers]
    sizes = np.maximum(np.abs(values), np.nanmedian(np.abs(values)))  # a value near zero is rounded like the usual ones
    if np.any(differ := np.abs(values - kept) > rounding.AGREEMENT * sizes):
        row = differ.argmax()
        raise InputError(
            f"it gives both {kept[row]:g} and {values[row]:g} at {describe_point(points[row])}; "
            "keep one value for each point, or name in `coordinates` a column that tells them apart"
        )
    return points[first], values[first]


def _span(points: Floats) -> Floats:
    """Return the directions in which the points spread: along the axes if possible, so that a grid stays one."""
    sizes = np.ptp(points, axis=0)
    extent = math.hypot(*sizes)
    span = np.eye(len(sizes))[:, sizes > CONSTANT * extent]
    centred = (points - points.mean(axis=0)) @ span
    directions = np.linalg.eigh(centred.T @ centred)[1]
    spread = np.ptp(centred @ directions, axis=0) > ROUNDED * np.ptp(centred, axis=0) @ np.abs(directions)
    return span if spread.all() else span @ directions[:, spread]
