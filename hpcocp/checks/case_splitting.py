"""Expressions with masks, such as (x − a)(x > a), written so that intervals see their sign.

Intervals forget that two masks exclude each other, and what a mask says of the factor beside it. So the conditions
are moved outside. Each case then leaves out those that it decides, and clips whatever it bounds.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from hpcocp.checks.linear_combinations import Sum, as_sums, nearest, nearly_equal
from hpcocp.checks.subdivision import NOISE_MARGIN, Pieces, generic_point
from hpcocp.expressions.branches import conditions, first_unguarded, with_conditions_replaced
from hpcocp.expressions.expression import (
    ONE,
    ZERO,
    Expr,
    Op,
    constant,
    coordinate,
    dot,
    greater,
    maximum,
    minimum,
    operations,
    ordered,
    substitute,
    where,
)
from hpcocp.parallel.collective import anywhere
from hpcocp.quadrature.simplices import Simplices

MOST_WORK = 30_000  # operations in all cases together. Beyond it, the terms of a sum are taken one by one
MOST_DEPTH = 200  # of the cases
MOST_KINKS = 8  # in one switch, that are written as simpler conditions
_ANALYTIC = {Op.CONSTANT, Op.COORDINATE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.SQUARE, Op.EXP, Op.SIN, Op.COS}
_TRIAL_POINTS = ((0.31, 0.57, 0.83), (-0.73, 0.19, 1.41), (1.3e-4, 2.9e-4, -0.7e-4), (2.3e7, -1.1e7, 0.7e7))

Shape = frozenset[tuple[Expr, Fraction]]  # a sum without a constant part, up to a factor


class _Line(NamedTuple):
    """The function slope × shape + offset."""

    shape: Shape
    slope: Fraction
    offset: Fraction

    @property
    def root(self) -> Fraction:
        return -self.offset / self.slope


Bounds = dict[tuple[Shape, bool], Fraction]  # what a case knows of shapes: under True a lower bound, else an upper one


class _TooManyCases(Exception):
    pass


def split_into_cases(
    simplices: Simplices, expression: Expr, branch: Callable[[Expr], Expr] = lambda each: each
) -> Expr:
    """Return the same function, almost everywhere and to rounding, with its conditions outermost. Collective.

    `branch` is applied to the value in each case, or to each of its terms.
    """
    (plain,) = with_conditions_replaced([expression], _without_kinks)
    return _Cases(_switch_on_null_sets(simplices, plain), branch).outermost(plain)


def _without_kinks(step: Expr) -> Expr:
    """Write |u| < c as u < c and −u < c, and likewise for any max or min in the condition's switch."""
    kinks = sum(node.op >= Op.MAX for node in ordered(step.arguments))
    return _is_positive(step.arguments[0]) if kinks <= MOST_KINKS else step


def _is_positive(switch: Expr) -> Expr:
    terms = [(term, factor) for term, factor in as_sums(switch)[switch].items() if term is not ONE]
    if len(terms) != 1 or terms[0][0].op < Op.MAX:
        return greater(switch, 0)
    ((kink, factor),) = terms
    first, second = (_is_positive(substitute(switch, {kink: side})) for side in kink.arguments[:2])
    return where(first, ONE, second) if (kink.op == Op.MAX) == (factor > 0) else where(first, second, ZERO)


def _switch_on_null_sets(simplices: Simplices, expression: Expr) -> bool:
    """Tell whether no switch that `_has_null_levels` vanishes on a whole simplex, as it may on a facet."""
    switches = [step.arguments[0] for step in conditions(expression)]
    if simplices.facets is None:
        return True
    if Op.STEP in operations(*switches):  # one point cannot speak for the other cases of an inner condition
        return False
    formulas = [switch for switch in switches if not operations(switch) & {Op.DATUM, Op.POLYNOMIAL, Op.EXTERNAL}]
    if not formulas:
        return True
    at_points = Pieces.whole(simplices).at(generic_point(simplices.dimension)).ranges(formulas)
    return formulas == switches and not anywhere(simplices.comm, at_points.may_be_zero(NOISE_MARGIN))


def _has_null_levels(shape: Shape) -> bool:
    """Tell whether the shape takes each value on a null set only, as an analytic function does if it varies."""
    function = dot((nearest(factor) for _, factor in shape), (term for term, _ in shape))
    if function.op == Op.SQRT:
        (function,) = function.arguments
    if not all(node.op in _ANALYTIC or _is_whole_power(node) for node in ordered([function])):
        return False
    values = [
        substitute(function, {coordinate(axis): constant(x) for axis, x in enumerate(point)}) for point in _TRIAL_POINTS
    ]
    return any(a.value - a.radius > b.value + b.radius for a in values for b in values)


def _is_whole_power(node: Expr) -> bool:
    return node.op == Op.POWER and node.value > 0 and not node.value % 1


class _Cases:
    def __init__(self, null_sets: bool, branch: Callable[[Expr], Expr]) -> None:
        """Prepare the splitting. With `null_sets` a formula's zeros may be negligible, and close switches are one."""
        self._null_sets, self._branch = null_sets, branch
        self._work = 0
        self._places: dict[Expr, int] = {}  # an order of the terms that all ranks share
        self._ratios: dict[frozenset[Expr], list[Sum]] = {}  # of the shapes so far, by their terms
        self._lines_of, self._has_null_levels = cache(self._lines), cache(_has_null_levels)

    def outermost(self, expression: Expr, depth: int = 0) -> Expr:
        """Split an expression. Choices that are outside already, and that tell their branches nothing, stay there."""
        if expression.op >= Op.SELECT and depth < MOST_DEPTH:
            first, second, choice = expression.arguments
            if expression.op != Op.SELECT or not conditions(choice):
                a, b = (self.outermost(side, depth + 1) for side in (first, second))
                if expression.op == Op.SELECT:
                    return where(choice, a, b)
                return maximum(a, b) if expression.op == Op.MAX else minimum(a, b)
        if (whole := self._attempt(expression)) is not None:
            return whole
        terms = [nearest(factor) * term for term, factor in as_sums(expression)[expression].items()]
        if len(terms) == 1:
            return self._branch(expression)
        return sum((self._attempt(term) or self._branch(term) for term in terms), ZERO)

    def _attempt(self, expression: Expr) -> Expr | None:
        self._work = 0
        try:
            return self._split(expression, {}, 0)
        except _TooManyCases:
            return None

    def _split(self, expression: Expr, bounds: Bounds, depth: int) -> Expr:
        steps = conditions(expression)
        if not steps:
            expression = self._clipped(self._branch(expression), bounds)
        self._work += len(ordered([expression]))
        if self._work > MOST_WORK or depth > MOST_DEPTH:
            raise _TooManyCases
        if not steps:
            return expression
        decided = {step: answer for step in steps if (answer := self._answer(step, bounds)) is not None}
        if decided:
            return self._split(substitute(expression, decided), bounds, depth + 1)
        step, cases = first_unguarded(expression), []
        for answer in (ONE, ZERO):
            known = dict(bounds)
            for line in self._lines_of(step):
                is_lower = (line.slope > 0) == (answer is ONE)
                earlier = known.get((line.shape, is_lower), line.root)
                known[line.shape, is_lower] = max(earlier, line.root) if is_lower else min(earlier, line.root)
            cases.append(self._split(substitute(expression, {step: answer}), known, depth + 1))
        return where(step, *cases)

    def _answer(self, step: Expr, bounds: Bounds) -> Expr | None:
        """Return ZERO or ONE if the bounds decide the condition almost everywhere."""
        for line in self._lines_of(step):
            for is_lower in (True, False):
                if (bound := bounds.get((line.shape, is_lower))) is None:
                    continue
                if nearly_equal(bound, line.root):
                    decides = self._null_sets and self._has_null_levels(line.shape)
                else:
                    decides = (bound > line.root) == is_lower
                if decides:
                    return ONE if (line.slope > 0) == is_lower else ZERO
        return None

    def _lines(self, step: Expr) -> list[_Line]:
        """Return functions with the sign of the condition's switch: that itself, and the same without a square root."""
        (switch,) = step.arguments
        sums = as_sums(switch)
        if (line := self._line(sums[switch])) is None:
            return []
        ((term, _), *others) = line.shape
        if others or term.op != Op.SQRT or line.root < 0 or term not in sums:
            return [line]
        if (inner := self._line(sums[term.arguments[0]])) is None:
            return [line]
        return [line, _Line(inner.shape, line.slope * inner.slope, line.slope * (inner.offset - line.root**2))]

    def _line(self, terms: Sum) -> _Line | None:
        """Write a sum as a line, or return None if it is constant."""
        varying = {term: factor for term, factor in terms.items() if term is not ONE}
        if not varying or any(term.is_constant for term in varying):
            return None
        slope = varying[min(varying, key=lambda term: self._places.setdefault(term, len(self._places)))]
        ratios = {term: factor / slope for term, factor in varying.items()}
        if self._null_sets:
            ratios = self._like_an_earlier_one(ratios)
        return _Line(frozenset(ratios.items()), slope, terms.get(ONE, Fraction()))

    def _like_an_earlier_one(self, ratios: Sum) -> Sum:
        earlier = self._ratios.setdefault(frozenset(ratios), [])
        for other in earlier:
            if all(nearly_equal(ratios[term], other[term]) for term in ratios):
                return other
        earlier.append(ratios)
        return ratios

    def _clipped(self, expression: Expr, bounds: Bounds) -> Expr:
        """Clip each largest subexpression that the bounds apply to."""
        if not bounds:
            return expression
        lines = {node: self._line(terms) for node, terms in as_sums(expression).items()}
        shapes = {node: line and line.shape for node, line in lines.items()}
        free: dict[Expr, Expr] = {}
        clipped: dict[Expr, Expr] = {}
        for node, line in lines.items():
            arguments = [(free if shapes[each] == shapes[node] else clipped)[each] for each in node.arguments]
            free[node] = node.with_arguments(arguments)
            clipped[node] = _within(free[node], line, bounds) if line else free[node]
        return clipped[expression]


def _within(value: Expr, line: _Line, bounds: Bounds) -> Expr:
    for is_lower in (True, False):
        if (bound := bounds.get((line.shape, is_lower))) is not None:
            end = ZERO if nearly_equal(bound, line.root) else nearest(line.slope * bound + line.offset)
            # In this order, its condition is not the mask's. Fixing that one would take the clipping away.
            value = maximum(end, value) if (line.slope > 0) == is_lower else minimum(value, end)
    return value
