"""How far rounding may have moved an expression's value, at each point. Nothing communicates."""

import math

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.checks.expansion import LARGEST_DOUBT
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.calculus import slope
from hpcocp.expressions.expression import ZERO, Expr, Op, cellwise, minimum, ordered, where

# Of a number, a coordinate or a function's value. Intervals widen the last by 18 roundings, which this must cover.
EVALUATION = 4 * rounding.ELEMENTARY_FUNCTION


class Allowance:
    """Forward error analysis: each input's rounding, times whatever multiplies it in the branch that is chosen."""

    def __init__(self, geometry: Geometry) -> None:
        self._vertices = geometry.cells.vertices
        self._errors: dict[Expr, Expr] = {}

    def of(self, expression: Expr) -> Expr:
        for node in ordered([expression]):
            if node not in self._errors:
                self._errors[node] = self._of_operation(node) if node.arguments else self._of_input(node)
        return self._errors[expression]

    def _of_input(self, node: Expr) -> Expr:
        if node.is_constant:
            return EVALUATION * abs(node) if math.isfinite(node.value) else ZERO
        if node.op == Op.COORDINATE:
            corners = self._vertices[..., int(node.value)]  # a point is placed in its cell as a field is evaluated
            return cellwise(EVALUATION * np.abs(corners).max(axis=1) + rounding.AGREEMENT * np.ptp(corners, axis=1))
        if node.op == Op.POLYNOMIAL and node.data.degree:
            return cellwise(field_errors(node.data))
        return rounding.AGREEMENT * abs(node)

    def _of_operation(self, node: Expr) -> Expr:
        """An operand's error is at least EVALUATION of it, which covers the rounding of a sum or a product."""
        (a, *others), (of_a, *of_others) = node.arguments, [self._errors[each] for each in node.arguments]
        if node.op == Op.STEP:
            return ZERO
        if node.op >= Op.SELECT:
            return where(others[1], of_a, of_others[0])
        if node.op in (Op.ADD, Op.SUBTRACT):
            return of_a + of_others[0]
        if node.op == Op.MULTIPLY:
            return of_a * abs(others[0]) + (abs(a) + of_a) * of_others[0]
        if of_a is ZERO:
            return EVALUATION * abs(node)
        if node.op == Op.ASIN:  # its slope is infinite at ±1, but an error e changes it by at most π√(e/2)
            return minimum(abs(slope(node, a)) * of_a, math.pi * (of_a / 2) ** 0.5) + EVALUATION * abs(node)
        # At zero, the slope of a power or a logarithm says nothing of the change. It is taken one error away.
        at = abs(a) + of_a if Op.SQUARE <= node.op <= Op.SQRT or node.op == Op.LOG else a
        change, exponent = abs(slope(node, at)) * of_a, 0.5 if node.op == Op.SQRT else node.value
        if node.op in (Op.SQRT, Op.POWER) and 0 < exponent < 1:
            # A tenth root would turn rounding into 4% of its own scale, which is the root of its argument's terms.
            change = minimum(change, LARGEST_DOUBT * (of_a / EVALUATION) ** exponent)
        return change + EVALUATION * abs(node)


def field_errors(field: Polynomial) -> Floats:
    """[cell]. A finite element field is rounded relative to its size on the whole cell, also where it vanishes."""
    carried = 0.0 if field.uncertainty is None else field.uncertainty
    return rounding.AGREEMENT * np.abs(field.coefficients).max(axis=1) + 2 * carried
