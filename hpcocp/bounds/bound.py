"""Upper bounds on non-negative quantities, with their allowances."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Array, Floats
from hpcocp.parallel.collective import Comm, reduced
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Bound:
    """A number, or one for each simplex. Only `upper` is a bound; the other two say where its excess comes from.

    Arithmetic rounds upwards. A plain number in a formula counts as exact, but for one rounding.
    """

    computed: Any
    rounded: Any  # widened by rounding alone
    upper: Any  # widened by the error of quadrature too

    __array_ufunc__ = None  # numpy's arrays defer to the operators below

    @classmethod
    def exact(cls, value: Any) -> "Bound":
        return cls(value, value, value)

    def __add__(self, other: "Bound | float") -> "Bound":
        return _monotone(operator.add, self, other)

    def __mul__(self, other: "Bound | Array | float") -> "Bound":
        return _monotone(operator.mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Floats | float) -> "Bound":
        return _monotone(operator.truediv, self, divisor)

    def __pow__(self, exponent: int) -> "Bound":
        return _monotone(np.power, self, exponent)

    def sqrt(self) -> "Bound":
        return _monotone(np.sqrt, self)

    def cbrt(self) -> "Bound":
        return _monotone(np.cbrt, self).widened(rounding.ELEMENTARY_FUNCTION)

    def or_smaller(self, other: "Bound") -> "Bound":
        """Return the better of two bounds on one quantity, on each simplex."""
        return _monotone(np.minimum, self, other)

    def or_larger(self, other: "Bound") -> "Bound":
        """Bound whichever of two quantities is larger. It is not a number if either is not."""
        return _monotone(np.maximum, self, other)

    def widened(self, relative_error: Any) -> "Bound":
        """Widen the bound by a rounding error that its arithmetic has not seen."""
        factor = rounding.upwards() + relative_error
        return Bound(self.computed, factor * self.rounded, factor * self.upper)

    def total(self, comm: Comm) -> "Bound":
        """Sum over all ranks' simplices. Collective."""
        factor = rounding.upwards(rounding.additions(np.size(self.upper)))
        sums = reduced(comm, [np.sum(self.computed), factor * np.sum(self.rounded), factor * np.sum(self.upper)])
        return Bound(*sums.tolist()).widened(comm.size * rounding.ROUNDOFF)

    def per_cell(self, simplices: Simplices, cell_count: int) -> "Bound":
        """Sum over each cell's simplices, of which it has up to four."""
        if isinstance(simplices.cells, slice):  # they are the cells themselves
            return self
        sums = (simplices.per_cell(values, cell_count) for values in (self.computed, self.rounded, self.upper))
        return Bound(*sums).widened(3 * rounding.ROUNDOFF)


NOTHING = Bound.exact(0.0)


def _monotone(operation: Callable[..., Any], *operands: Any) -> Bound:
    """Apply an operation that rises with each of its operands that is a Bound."""
    bounds = [operand if isinstance(operand, Bound) else Bound.exact(operand) for operand in operands]
    return Bound(
        operation(*(bound.computed for bound in bounds)),
        rounding.upwards() * operation(*(bound.rounded for bound in bounds)),
        rounding.upwards() * operation(*(bound.upper for bound in bounds)),
    )
