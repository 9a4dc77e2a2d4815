"""What every source of values can tell."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.sampling.noise import Noise

ROUNDED = 2e-5  # of the samples' extent: so far outside them is inside, as files round their coordinates
FARTHEST = 0.15  # of that extent: farther outside is never near, however coarse the samples are
HALF_A_SPACING = 0.55  # of the reach: samples at the centres of pixels end so far from the image's edge
SLIGHT = 0.02  # of the extent: samples that end within their reach and this do not fall short


class Flaw(IntFlag):
    """What may be wrong with the value at a point."""

    GAP = 1  # it lies between samples that are unusually far apart
    NEAR = 2  # just outside them, so it takes the value at their edge
    FAR = 4  # outside them, so it has no value
    MISSING = 8  # a sample that it needs has no value
    SHORT = 16  # near them, but farther than a sample's own share of the space


class PointValues(NamedTuple):
    """The samples' interpolant at some points, with what is wrong with it there."""

    values: Floats  # NaN where there is none
    flaws: Integers
    outside: Floats  # the distance from the samples, where it is near

    @classmethod
    def of(cls, values: Floats, outside: Floats, reach: Floats | float, extent: float) -> "PointValues":
        """Find the flaws of values. `reach` is how far outside the samples still counts as near."""
        near = outside > ROUNDED * extent
        far = near & ~(outside <= np.minimum(reach, FARTHEST * extent))
        flaws = np.where(far, Flaw.FAR, np.where(near, Flaw.NEAR, 0) | np.where(np.isfinite(values), 0, Flaw.MISSING))
        short = near & ~far & (outside > np.maximum(HALF_A_SPACING * reach, SLIGHT * extent))
        flaws[short] |= Flaw.SHORT
        return cls(np.where(far, np.nan, values), flaws, np.where(near & ~far, outside, 0.0))


def inner_nodes(dimension: int, degree: int) -> Floats:
    """Return barycentric points, evenly spread inside a simplex, that determine a polynomial of that degree."""
    steps = np.indices([degree + 1] * dimension).reshape(dimension, -1).T
    lattice = np.column_stack([degree - steps.sum(axis=1), steps])
    return (lattice[lattice[:, 0] >= 0] + 1 / (dimension + 1)) / (degree + 1)


def most_degree(dimension: int, points: int) -> int:
    """Return the highest degree with at most so many inner nodes, or else 0."""
    return max((k for k in range(points) if math.comb(k + dimension, k) <= points), default=0)


class Samples(ABC):
    """A source of values. Its methods are collective."""

    axes: list[int]  # of the mesh, for which they have a coordinate; they hold all along the others
    span: Floats  # [one of those axes, direction]: the orthonormal directions in which they spread
    low: Floats  # the corners of their bounding box
    high: Floats
    count: int
    missing: int  # how many have no value
    checksum: int

    @abstractmethod
    def at(self, points: Floats) -> PointValues:
        """Interpolate the samples at this rank's points [point, axis of the mesh]."""

    @abstractmethod
    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield on every rank all samples that have a value: points [sample, one of `axes`] and values."""

    def probes(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield likewise the samples that a datum must resolve. No two lie at one point."""
        return self.chunks()

    @property
    @abstractmethod
    def noise(self) -> Noise: ...

    def release(self) -> None:  # noqa: B027
        """Free whatever can be made again."""

    @abstractmethod
    def describe(self) -> str: ...
