"""Intervals of real numbers, rounded outwards."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.parallel.collective import Comm
from hpcocp.quadrature.interval_text import interval_text


@dataclass(frozen=True)
class Interval:
    """The numbers from `lower` to `upper`. Its arithmetic and its text are rounded outwards."""

    lower: float
    upper: float

    @classmethod
    def outwards(cls, lower: float, upper: float) -> "Interval":
        """Return the interval that holds two ends, each of which is the result of one rounded operation."""
        lower = math.nextafter(lower, -math.inf) if lower else 0.0
        upper = math.nextafter(upper, math.inf) if upper else 0.0
        return cls(lower, upper)

    @classmethod
    def enclosing(cls, *numbers: Fraction) -> "Interval":
        """Return the narrowest interval that holds these numbers."""
        return cls(_rounded_down(min(numbers)), 0.0 - _rounded_down(-max(numbers)))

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

    @property
    def middle(self) -> float:
        return self.lower / 2 + self.upper / 2

    @property
    def size(self) -> float:
        """The larger size of its two ends."""
        return max(abs(self.lower), abs(self.upper))

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def __iter__(self) -> Iterator[float]:
        """Yield the two ends. With a length or an index too, NumPy would take an interval for a row of numbers."""
        return iter((self.lower, self.upper))

    def __format__(self, specification: str) -> str:
        return interval_text(self.lower, self.upper, specification)

    def __str__(self) -> str:
        return format(self)

    def __neg__(self) -> "Interval":
        return Interval(0.0 - self.upper, 0.0 - self.lower)  # a zero stays without a sign

    def __add__(self, other: "Interval | float") -> "Interval":
        if isinstance(other, Interval):
            return Interval.outwards(self.lower + other.lower, self.upper + other.upper)
        if (shift := _exactly(other)) is None:
            return NotImplemented
        return self._mapped(lambda end: end + shift)

    def __radd__(self, other: float) -> "Interval":
        return self.__add__(other)

    def __sub__(self, other: "Interval | float") -> "Interval":
        if isinstance(other, Interval):
            return Interval.outwards(self.lower - other.upper, self.upper - other.lower)
        if (shift := _exactly(other)) is None:
            return NotImplemented
        return self._mapped(lambda end: end - shift)

    def __rsub__(self, other: float) -> "Interval":
        return (-self).__add__(other)

    def __mul__(self, other: float) -> "Interval":
        factor = _exactly(other)
        return NotImplemented if factor is None else self._scaled(factor)

    def __rmul__(self, other: float) -> "Interval":
        return self.__mul__(other)

    def __truediv__(self, other: float) -> "Interval":
        if (divisor := _exactly(other)) is None:
            return NotImplemented
        if divisor == 0:
            raise ZeroDivisionError("an Interval cannot be divided by zero")
        return self._scaled(1 / divisor)

    def _scaled(self, factor: Fraction) -> "Interval":
        if factor == 0:  # an infinite end only says that the numbers have no bound
            return Interval(0.0, 0.0)
        return (self if factor > 0 else -self)._mapped(lambda end: end * abs(factor))

    def _mapped(self, increasing: Callable[[Fraction], Fraction]) -> "Interval":
        """Return the narrowest interval that holds the image under a function that leaves infinite ends as they are."""
        lower, upper = map(float, self)
        return Interval(
            _rounded_down(increasing(Fraction(lower))) if math.isfinite(lower) else lower,
            0.0 - _rounded_down(-increasing(Fraction(upper))) if math.isfinite(upper) else upper,
        )

    def intersection(self, other: "Interval") -> "Interval | None":
        """Return the common part of two intervals, or None if they have none."""
        lower, upper = max(self.lower, other.lower), min(self.upper, other.upper)
        return Interval(lower, upper) if lower <= upper else None

    def non_negative(self) -> "Interval":
        """Cut off the negative part, for a quantity that is known not to be negative."""
        return Interval(max(self.lower, 0.0), max(self.upper, 0.0))

    def sqrt(self) -> "Interval":
        return Interval.outwards(math.sqrt(max(self.lower, 0.0)), math.sqrt(self.upper))


def _exactly(number: Any) -> Fraction | None:
    """Return a real number of Python or NumPy as a fraction, and None for anything else."""
    if isinstance(number, Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if not isinstance(number, float | np.floating):
        return None
    if not np.isfinite(number):
        raise ValueError(f"an Interval can be shifted or scaled only by a finite number, not by {number}")
    return Fraction(*number.as_integer_ratio())


def _rounded_down(exact: Fraction) -> float:
    if abs(exact) > sys.float_info.max:
        return sys.float_info.max if exact > 0 else -math.inf
    nearest = float(exact)
    return nearest if nearest <= exact else math.nextafter(nearest, -math.inf)
