"""Tests of the hypotheses that the bounds make about data. Everything here is collective."""

import numpy as np

from hpcocp.arrays import ROUNDOFF
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.calculus import gradient
from hpcocp.fields.expression import ONE, ZERO, Expr, Op, dot, greater, operations, ordered, substitute, where
from hpcocp.parallel.collective import largest, row_of_largest, total
from hpcocp.quadrature.integrator import Integral, Singularity, integrate, relative
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices, describe_point

_DIVIDING = {Op.RECIPROCAL, Op.POWER, Op.LOG}
_UNSAFE = _DIVIDING | {Op.SQRT, Op.EXP, Op.SINH, Op.ASIN, Op.EXTERNAL}


def require_square_integrable(simplices: Simplices, expression: Expr) -> None:
    if operations(expression) & _UNSAFE:
        integrate(simplices, [expression**2], relative(0.1), 2, strict=True)


def is_smooth(cells: Simplices, expression: Expr) -> bool:
    """Whether the expression is known to be analytic on every closed cell."""
    if Op.STEP in operations(expression):
        return False
    # Each of these is bounded exactly where its operation is analytic.
    guards = [
        1 / (1 - node.arguments[0] ** 2 if node.op == Op.ASIN else node.arguments[0])
        for node in ordered([expression])
        if node.op in _DIVIDING | {Op.SQRT, Op.ASIN} and not (node.value > 0 and float(node.value).is_integer())
    ]
    try:
        return not guards or not integrate(cells, guards, relative(np.inf), 1)[0].singularity
    except InputError:
        return False


def require_in_h1(cells: Simplices, expression: Expr) -> None:
    """Refuse a function that jumps, or whose gradient is not square-integrable."""
    require_square_integrable(cells, expression)
    found = operations(expression)
    if found & _UNSAFE:
        slope = gradient(expression, cells.dimension)
        try:
            (energy,) = integrate(cells, [dot(slope, slope)], relative(0.1), 2)
        except InputError as error:
            raise InputError(f"it is not in H¹: for its gradient, {error}") from None
        # A division can hide a jump, as in atan(1/x).
        divides = any(node.op in _DIVIDING and node.value <= 0 for node in ordered([expression]))
        if energy.singularity == Singularity.EXTENDED and divides:
            raise InputError("it divides by something that vanishes on a whole curve or surface, so it may jump there")
    # Kinks from min, max and abs are continuous unless something divides by them.
    can_jump = bool(found & _DIVIDING) or any(
        argument.op == Op.STEP
        for node in ordered([expression])
        for argument in node.arguments[: 3 if node.op == Op.SELECT else 2]
    )
    if can_jump or expression.op == Op.STEP:
        for step in (node for node in ordered([expression]) if node.op == Op.STEP):
            _require_no_jump(cells, expression, step)


def _require_no_jump(cells: Simplices, expression: Expr, step: Expr) -> None:
    """In a thin band around a switch, the two branches must differ in proportion to the band's width."""
    (switch,) = step.arguments
    jump = substitute(expression, {step: ONE}) - substitute(expression, {step: ZERO})
    width = 2.0**-36 * _size(cells, switch)
    sides = [_band(switch, 0, width), _band(switch, -width, 0)]
    if min(total(cells.comm, side.values) for side in _roughly(cells, sides)) == 0:
        return  # the switch has the domain on one side only
    bands = [_band(switch, -w, w) for w in (width, 256 * width)]
    floor = 64 * ROUNDOFF * _size(cells, expression)
    try:
        thin, wide, thin_jump, wide_jump = _roughly(cells, [*bands, *(where(band, jump**2, 0) for band in bands)])
    except InputError:
        raise InputError("a branch of it is undefined where it switches, so it may jump there") from None
    # Mean squares, cell by cell: one small jump must not hide behind a long kink.
    jumps = thin_jump.values * wide.values > 0.25 * wide_jump.values * thin.values
    jumps &= (thin_jump.values > floor**2 * thin.values) & (wide.values > 2 * thin.values)
    if largest(cells.comm, jumps) > 0:
        raise InputError(f"it jumps near {cells.place_of_largest(jumps * thin_jump.values)}, so it is not in H¹")


def _band(switch: Expr, low: float, high: float) -> Expr:
    return where(greater(switch, low), greater(high, switch), 0)


def _roughly(simplices: Simplices, integrands: list[Expr]) -> list[Integral]:
    return integrate(simplices, integrands, relative(0.1), 1)


def _size(simplices: Simplices, expression: Expr) -> float:
    """The largest finite sampled magnitude."""
    values = np.abs(simplices.sample([expression], rule(simplices.dimension, 2)[0]))
    return largest(simplices.comm, values[np.isfinite(values)], 0.0)


def rounding_mismatch(facets: Simplices, difference: Expr) -> float | None:
    """How large `difference` is on the facets if rounding explains it; None if it is really there."""
    plain, squared = integrate(facets, [difference, difference**2], relative(0.1), 4)
    noise = largest(facets.comm, plain.rounding / facets.measures, 0.0)
    sampled, unseen = np.sqrt(np.abs(squared.values) / facets.measures), plain.error / facets.measures
    mismatch = largest(facets.comm, sampled + unseen, 0.0)
    return mismatch if mismatch <= 8 * noise else None


def largest_excess(simplices: Simplices, value: Expr, limit: Expr) -> tuple[float, str] | None:
    """By how much, and where, `value` exceeds `limit` by more than rounding; None if it never does."""
    excess = value - limit
    if (excess.is_constant and excess.value <= 0) or limit.value == np.inf or value.value == -np.inf:
        return None
    beyond = greater(excess, 256 * ROUNDOFF * max(_size(simplices, value), _size(simplices, limit)))
    measure, mass = _roughly(simplices, [beyond, where(beyond, excess, 0)])
    if total(simplices.comm, measure.values) == 0:
        return None
    # The mean excess over the offending part finds the simplex; a fine lattice there finds the peak.
    mean = np.divide(mass.values, measure.values, out=np.zeros(len(simplices)), where=measure.values > 0)
    worst = np.sort(np.argsort(-mean)[:20])
    points = bernstein.nodes(simplices.dimension, 10)
    values = np.nan_to_num(simplices.subset(worst).sample([excess], points)[0], nan=-np.inf)
    peaks = np.where(values == values.max(axis=1, keepdims=True), np.maximum(values, mean[worst, None]), values)
    places = (points @ simplices.vertices[worst]).reshape(-1, simplices.vertices.shape[2])
    return largest(simplices.comm, peaks), describe_point(row_of_largest(simplices.comm, peaks.ravel(), places))
