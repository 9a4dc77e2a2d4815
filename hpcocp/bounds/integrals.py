"""Integrals as the formulas need them: as intervals and as Bounds. All collective.

A tolerance only decides how hard the integrator tries. Whatever error is left enters the result.
"""

from collections.abc import Sequence

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.integrator import Integral, integrate
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices


def magnitude(integral: Integral) -> Bound:
    """Bound the integral's absolute value on each simplex."""
    value = np.abs(integral.values)
    return Bound(value, value + integral.rounding, value + integral.allowance).widened(rounding.ROUNDOFF)


def size_of(interval: Interval) -> Bound:
    """Bound the absolute value of a number in the interval, whose width counts as an error of quadrature."""
    middle = abs(interval.lower + interval.upper) / 2
    return Bound(middle, middle, max(-interval.lower, interval.upper))


def enclosed(
    discrete: DiscreteProblem, integrands: Sequence[Integrand], accuracy: float = 0.0, allowed: Floats | float = 0.0
) -> list[Interval]:
    """Enclose the integrals. The integrator aims at a relative `accuracy`, plus the error `allowed`."""
    found = [Interval(0.0, 0.0)] * len(integrands)
    for simplices, parts in by_measure(discrete.geometry, integrands):
        integrals = integrate(simplices, parts, lambda sizes: accuracy * sizes + allowed, discrete.highest_degree)
        for i, integral in enumerate(integrals):
            found[i] += Interval.of_sum(discrete.comm, integral.values, integral.allowance)
    return found


def by_measure(geometry: Geometry, integrands: Sequence[Integrand]) -> list[tuple[Simplices, list[Expr]]]:
    """Return the simplices of each measure with the integrands' parts there, unless all of those are zero."""
    parts = [(simplices, [each[measure] for each in integrands]) for measure, simplices in geometry.simplices.items()]
    return [(simplices, expressions) for simplices, expressions in parts if set(expressions) != {ZERO}]
