"""Bounds on how far one expression exceeds another, on pieces of simplices. All collective."""

import operator
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.checks.case_splitting import split_into_cases
from hpcocp.checks.difference_forms import difference_by_branches, factored
from hpcocp.checks.error_propagation import RoundingErrors
from hpcocp.checks.expansion import LARGEST_DOUBT
from hpcocp.checks.linear_combinations import difference
from hpcocp.checks.subdivision import SMALLEST_PIECE, Pieces, generic_point
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ZERO, Expr, Op, constant, minimum, operations
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices


class Excess:
    """The difference value − limit, as far as their rounding at the same point does not explain it."""

    def __init__(self, geometry: Geometry, simplices: Simplices, value: Expr, limit: Expr) -> None:
        self._geometry, self._simplices, self._sides = geometry, simplices, (value, limit)
        self.centre = generic_point(simplices.dimension)
        self.sampled_only = Op.EXTERNAL in operations(value, limit)
        self._function = difference_by_branches(value, limit, difference)
        self._enclosed = [value, limit, self._function, difference(value, limit)]
        self._collected = [difference(side, ZERO) for side in self._sides]

    def on_open(self, pieces: Pieces, ignored: float) -> tuple[Pieces, Floats, Floats, Floats]:
        """Return the pieces that may exceed `ignored`, each with a bound, a certain excess or 0, and a sample."""
        lower, upper, _ = pieces.ranges(self._enclosed)
        least_sizes = np.maximum(np.maximum(lower[:2], -upper[:2]), 0)
        allowed = np.maximum((rounding.AGREEMENT * least_sizes).sum(axis=0), ignored)
        bound = upper[2:].min(axis=0)
        is_open = ~(bound <= allowed)
        pieces, bound, allowed = pieces[is_open], bound[is_open], allowed[is_open]
        if not pieces.global_count:
            return pieces, bound, bound, bound
        if self._by_cases is not None:
            bound = np.minimum(bound, pieces.ranges([self._by_cases]).upper[0])
            is_open = ~(bound <= allowed)
            pieces, bound, allowed = pieces[is_open], bound[is_open], allowed[is_open]

        # An excess must fill a speck, since a point may lie just where two conditions switch.
        (sampled,), _, (noise,) = pieces.speck_at(self.centre).ranges([self._function])
        if not self.sampled_only and Op.MAP not in operations(self._function):  # which has no derivatives
            bound = np.minimum(bound, _by_mean_value(self._geometry, pieces, self.centre, self._function))
        is_open = ~(bound <= allowed)
        errors = self._most_allowed[pieces.owners]
        if anywhere(self._simplices.comm, close := is_open & (bound <= allowed + errors)):
            is_open[close], explained = self._beyond_rounding(pieces[close], bound[close], allowed[close])
            errors[close] = np.minimum(explained, errors[close])
        seen = np.where(sampled - noise > allowed + errors, sampled - noise, 0.0)
        is_open |= seen > 0
        return pieces[is_open], bound[is_open], seen[is_open], sampled[is_open]

    def _beyond_rounding(self, pieces: Pieces, bound: Floats, allowed: Floats) -> tuple[Mask, Floats]:
        """Tell for each piece whether its bound is more than rounding explains, and the most that it explains."""
        (least, _), (most, lowered), _ = pieces.ranges(self._with_rounding)
        # The smallest pieces count as points. Where both sides vanish, the least allowance on a piece stays zero.
        explained = np.where(pieces.relative_sizes > SMALLEST_PIECE, np.maximum(least, 0), most)
        return ~(bound <= allowed + explained) & ~(lowered <= allowed), most

    def doubt(self, pieces: Pieces, bounds: Floats) -> float:
        """Return what the pieces add to the mean excess over the data's size. Large data elsewhere do not lessen it."""
        comm = self._simplices.comm
        overall = self._of_smaller_side(self._sizes)
        nearby = np.where(self._sizes > 0, self._sizes, self._sizes.max(axis=0)).min(axis=0)[pieces.owners]
        with np.errstate(divide="ignore", over="ignore"):
            shares = np.maximum(bounds / overall, np.minimum(bounds / nearby, 1))
        return total(comm, pieces.measures * shares) / total(comm, self._simplices.measures)

    def _of_smaller_side(self, sizes: Floats) -> float:
        """Return the size of the smaller side, since a limit of 1e20 may stand for none."""
        return min((size for side in sizes if (size := largest(self._simplices.comm, side, 0.0))), default=0.0)

    @cached_property
    def _sizes(self) -> Floats:
        """The largest of a few samples [side, simplex]."""
        values = np.abs(self._simplices.sample(self._collected, rule(self._simplices.dimension, 2)[0]))
        return np.where(np.isfinite(values), values, 0.0).max(axis=2)

    @cached_property
    def _most_allowed(self) -> Floats:
        """The cap on rounding [simplex]. Terms that cancel may leave nothing but rounding, which shows no order."""
        sizes = self._sizes
        if not anywhere(self._simplices.comm, sizes):  # the samples miss a narrow bump
            sizes = np.abs(Pieces.whole(self._simplices).ranges(self._collected)[:2])
            sizes = np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0)
        return LARGEST_DOUBT * np.maximum(sizes.max(axis=0), self._of_smaller_side(sizes))

    @cached_property
    def _choices(self) -> Expr:
        return difference_by_branches(*self._sides, operator.sub)

    @cached_property
    def _by_cases(self) -> Expr | None:
        """The difference, with what its masks and common factors say. None if it has neither."""
        if self.sampled_only or not (conditions(self._choices) or factored(self._choices) is not self._choices):
            return None
        return split_into_cases(self._simplices, self._choices, _in_two_forms)

    @cached_property
    def _with_rounding(self) -> list[Expr]:
        """The allowance, and the difference less the allowance of each of its cases."""
        errors = RoundingErrors(self._geometry, self._simplices, self._sides)
        lowered = constant(np.inf)
        if not self.sampled_only:
            lowered = split_into_cases(
                self._simplices, self._choices, lambda case: _in_two_forms(case) - errors.of(case)
            )
        return [errors.of(self._sides[0]) + errors.of(self._sides[1]), lowered]


def _in_two_forms(case: Expr) -> Expr:
    """Return the same function, so written that intervals take the better of its collected and its factored form."""
    first, second = case.arguments if case.op == Op.SUBTRACT else (case, ZERO)
    return minimum(difference(first, second), factored(case))


def _by_mean_value(geometry: Geometry, pieces: Pieces, centre: Floats, function: Expr) -> Floats:
    """Bound the function by its value at one point and its gradient. The bound is infinite where it may jump."""
    centres = pieces.at(centre)
    _, (value,), (noise,) = centres.ranges([function])
    lower, upper, _ = pieces.ranges([*geometry.straight_gradient(function), *conditions(function)])
    axes, offsets = geometry.dimension, pieces.vertices - centres.vertices
    with np.errstate(invalid="ignore", over="ignore"):
        rises = np.maximum(offsets * lower[:axes].T[:, None], offsets * upper[:axes].T[:, None]).sum(axis=2).max(axis=1)
        bound = value + noise + rises + rounding.AGREEMENT * np.abs(rises)
    return np.where(np.isfinite(bound) & np.all(lower[axes:] == upper[axes:], axis=0), bound, np.inf)
