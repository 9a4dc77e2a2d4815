"""What every source of values can tell."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers

ROUNDED = 2e-5  # of the samples' extent: so far outside them is inside, as files round their coordinates
FARTHEST = 0.15  # of that extent: farther outside is never near, however coarse the samples are


class Flaw(IntFlag):
    """What may be wrong with the value at a point."""

    GAP = 1  # it lies between samples that are unusually far apart
    NEAR = 2  # just outside them, so it takes the value at their edge
    FAR = 4  # outside them, so it has no value
    MISSING = 8  # a sample that it needs has no value


class Reading(NamedTuple):
    """At some points."""

    values: Floats  # NaN where there is none
    flaws: Integers
    outside: Floats  # the distance from the samples, where it is near

    @classmethod
    def of(cls, values: Floats, outside: Floats, reach: Floats | float, extent: float) -> "Reading":
        """`reach` is how far outside still counts as near."""
        near = outside > ROUNDED * extent
        far = near & ~(outside <= np.minimum(reach, FARTHEST * extent))
        flaws = np.where(far, Flaw.FAR, near * Flaw.NEAR | ~np.isfinite(values) * Flaw.MISSING)
        return cls(np.where(far, np.nan, values), flaws, np.where(near & ~far, outside, 0.0))


class Samples(ABC):
    """The methods are collective."""

    axes: list[int]  # of the mesh, for which they have a coordinate; they hold all along the others
    span: Floats  # [one of those axes, direction]: the orthonormal directions in which they spread
    low: Floats  # the corners of their bounding box
    high: Floats
    count: int
    missing: int  # how many have no value
    checksum: int

    @abstractmethod
    def at(self, points: Floats) -> Reading:
        """Interpolated at this rank's points [point, axis of the mesh]."""

    @abstractmethod
    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """All that have a value, on every rank: points [sample, one of `axes`] and values."""

    @abstractmethod
    def describe(self) -> str: ...
