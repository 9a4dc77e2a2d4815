"""How far rounding may have moved an expression's value, at each point.

An excess within these errors counts as none. So each cap on them makes a check stricter, and never less safe.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.checks.expansion import LARGEST_DOUBT
from hpcocp.checks.integrability import where_used
from hpcocp.checks.subdivision import NOISE_MARGIN, Pieces, generic_point
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.branches import MOST_JUMPS, by_branches
from hpcocp.expressions.calculus import slope
from hpcocp.expressions.expression import ZERO, Expr, Op, cellwise, constant, minimum, ordered, where
from hpcocp.quadrature.simplices import Simplices

# Of a number, a coordinate or a function's value. Intervals widen the last by 18 roundings, which this must cover.
EVALUATION = 4 * rounding.ELEMENTARY_FUNCTION
NO_CAP = 1e300
SEARCHED_PIECES, MOST_HALVINGS = 500, 24  # in the search for samples of narrow branches


class RoundingErrors:
    """Forward error analysis: each input's rounding, times whatever multiplies it in the branch that is chosen."""

    def __init__(self, geometry: Geometry, simplices: Simplices, data: Sequence[Expr]) -> None:
        """Prepare for the `data` on the simplices, and for expressions that are made of their parts. Collective."""
        self._vertices = geometry.cells.placed.control_points
        self._caps = _caps_of_branches(simplices, data)
        self._errors: dict[Expr, Expr] = {}

    def of(self, expression: Expr) -> Expr:
        """Return the error of an expression, as a function of the point."""
        for node in ordered([expression]):
            if node not in self._errors:
                error = self._of_operation(node) if node.arguments else self._of_input(node)
                self._errors[node] = minimum(error, self._caps[node]) if node in self._caps else error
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
        # An operand's error is at least EVALUATION of it, which covers the rounding of a sum or a product.
        a, *others = node.arguments
        of_a, *of_others = (self._errors[each] for each in node.arguments)
        if node.op == Op.STEP:
            return ZERO
        if node.op >= Op.SELECT:
            return where(others[1], of_a, of_others[0])
        if node.op in (Op.ADD, Op.SUBTRACT):
            return of_a + of_others[0]
        if node.op == Op.MULTIPLY:
            return of_a * abs(others[0]) + (abs(a) + of_a) * of_others[0]
        return EVALUATION * abs(node) + (ZERO if of_a is ZERO else _change_of_function(node, of_a))


def _change_of_function(function: Expr, error: Expr) -> Expr:
    """Return how much an error in its argument changes a function, up to a small share of the function's own scale."""
    (argument,) = function.arguments
    exponent = {Op.SQUARE: 2, Op.RECIPROCAL: -1, Op.SQRT: 0.5, Op.POWER: function.value}.get(function.op)
    if exponent is not None or function.op == Op.LOG:
        argument = abs(argument) + error  # at zero, their slopes say nothing of the change
    change = abs(slope(function, argument)) * error
    if exponent is None:
        scale = function if function.op == Op.EXP else 1 + abs(function)
    elif exponent < 0:
        scale = abs(function)
    elif exponent < 1:  # a tenth root would turn rounding into 4% of the root of its argument's terms
        scale = (error / EVALUATION) ** exponent
    else:  # it magnifies as a product does
        return change
    return minimum(change, LARGEST_DOUBT * scale)


def _caps_of_branches(simplices: Simplices, data: Sequence[Expr]) -> dict[Expr, Expr]:
    """Return the largest error that counts in each branch, and on each side of the kinks within one. Collective."""
    roots = [by_branches(each) for each in data]
    used = where_used(roots)
    branches = [each for node in used if node.op == Op.SELECT for each in node.arguments[:2]]
    whole = [branch for branch in branches if branch.arguments and branch.op != Op.SELECT]
    sides = [each for node in used if node.op in (Op.MAX, Op.MIN) for each in node.arguments[:2]]
    kinks = {node: _kinks(node) for node in (*roots, *branches, *sides) if node.op < Op.SELECT}
    places = [(branch, used[branch]) for branch in whole]
    places += [
        (node, where(used[node], side, 0)) for node in kinks for kink in kinks[node] for side in (kink, 1 - kink)
    ]
    sampled = iter(_sampled_caps(simplices, places))
    found = {branch: constant(next(sampled)) for branch in whole}
    for node in kinks:
        for kink in kinks[node]:
            cap = where(kink, next(sampled), next(sampled))
            found[node] = minimum(found[node], cap) if node in found else cap
    return found


def _kinks(node: Expr) -> list[Expr]:
    """Return the conditions of the outermost few min and max within an expression."""
    return [each.arguments[2] for each in ordered([node]) if each.op in (Op.MAX, Op.MIN)][-MOST_JUMPS:]


def _sampled_caps(simplices: Simplices, places: Sequence[tuple[Expr, Expr]]) -> list[float]:
    """Return a cap for each function where its condition holds, from samples. Collective.

    It is a small share of the function's own size there, so a limit of 1e20 elsewhere does not lift it. A function
    that vanishes to rounding keeps the noise of its computed values, and one that no sample meets keeps nothing.
    """
    if not places:
        return []
    restricted = [where(condition, function, 0) for function, condition in places]
    pieces, caps = Pieces.whole(simplices), np.zeros(len(places))
    for _ in range(MOST_HALVINGS):
        lower, upper, noise = pieces.at(generic_point(simplices.dimension)).hull(restricted)
        caps = np.maximum(caps, LARGEST_DOUBT * np.maximum(-lower, upper) + NOISE_MARGIN * noise)
        never, maybe, _ = pieces.ranges([condition for _, condition in places])
        pieces = pieces[np.any((never < maybe) & (caps == 0)[:, None], axis=0)]
        if not pieces.global_count:
            break
        pieces = pieces[pieces.drawn(SEARCHED_PIECES)].halved()
    return [cap if math.isfinite(cap) else NO_CAP for cap in caps.tolist()]


def field_errors(field: Polynomial) -> Floats:
    """Return a finite element field's errors [cell]. It is rounded relative to its size on the whole cell."""
    carried = 0.0 if field.uncertainty is None else field.uncertainty
    return rounding.AGREEMENT * np.abs(field.coefficients).max(axis=1) + 2 * carried
