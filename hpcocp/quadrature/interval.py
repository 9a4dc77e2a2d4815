"""Intervals of real numbers, rounded outwards."""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.parallel.collective import Comm


@dataclass(frozen=True)
class Interval:
    """The numbers from `lower` to `upper`."""

    lower: float
    upper: float

    @classmethod
    def outwards(cls, lower: float, upper: float) -> "Interval":
        """Return the interval that holds two ends, each of which is the result of one rounded operation."""
        lower = math.nextafter(lower, -math.inf) if lower else 0.0
        upper = math.nextafter(upper, math.inf) if upper else 0.0
        return cls(lower, upper)

    @classmethod
    def of_sum(cls, comm: Comm, values: Floats, errors: Floats) -> "Interval":
        """Enclose the sum over all ranks of values that have the given errors. Collective."""
        summing = rounding.additions(len(values)) * rounding.ROUNDOFF
        error = np.sum(errors) + summing * (np.sum(np.abs(values)) + np.sum(errors))
        value, error = map(math.fsum, zip(*comm.allgather((float(np.sum(values)), float(error))), strict=True))
        return cls.outwards(value, value) + cls.outwards(-error, error)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def __add__(self, other: "Interval") -> "Interval":
        return Interval.outwards(self.lower + other.lower, self.upper + other.upper)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval.outwards(self.lower - other.upper, self.upper - other.lower)

    def intersection(self, other: "Interval") -> "Interval | None":
        """Return the common part of two intervals, or None if they have none."""
        lower, upper = max(self.lower, other.lower), min(self.upper, other.upper)
        return Interval(lower, upper) if lower <= upper else None

    def non_negative(self) -> "Interval":
        """Cut off the negative part, for a quantity that is known not to be negative."""
        return Interval(max(self.lower, 0.0), max(self.upper, 0.0))

    def sqrt(self) -> "Interval":
        return Interval.outwards(math.sqrt(max(self.lower, 0.0)), math.sqrt(self.upper))
