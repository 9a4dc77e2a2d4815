"""Tests of the hypotheses that the bounds make about data. Everything here is collective."""

from collections.abc import Sequence

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.calculus import gradient
from hpcocp.fields.expression import (
    ONE,
    ZERO,
    Expr,
    Op,
    apply,
    cellwise,
    coordinate,
    dot,
    greater,
    operations,
    ordered,
    substitute,
    where,
)
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere, largest, row_of_largest, total
from hpcocp.quadrature.integrator import Integral, Singularity, integrate, relative
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices, describe_point

_DIVIDING = {Op.RECIPROCAL, Op.POWER, Op.LOG}
_UNSAFE = _DIVIDING | {Op.SQRT, Op.EXP, Op.SINH, Op.ASIN, Op.EXTERNAL}


def require_square_integrable(simplices: Simplices, *components: Expr) -> Singularity:
    """Refuse data that are undefined somewhere, or whose square cannot be shown to be integrable."""
    if not operations(*components) & _UNSAFE:
        return Singularity.NONE
    (integral,) = integrate(simplices, [dot(components, components)], relative(0.1), 2, strict=True)
    if integral.singularity == Singularity.EXTENDED:
        # Subdivision cannot get close to a whole curve, so a smooth term could mask a small divergent one.
        used = _where_used(components)
        terms = [where(used[node], node**2, 0) for node in used if node.arguments and node.op < Op.STEP]
        try:
            integrate(simplices, terms, relative(np.inf), 2, strict=True)
        except InputError as error:
            raise InputError(f"it is singular along a curve or surface, and for one of its terms {error}") from None
    return integral.singularity


def _where_used(roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """For each subexpression, the condition under which the `where` above it choose it."""
    used = dict.fromkeys(roots, ONE)
    for node in reversed(ordered(roots)):
        here = [used[node]] * len(node.arguments)
        if node.op == Op.SELECT:
            choice = node.arguments[2]
            here[:2] = where(used[node], choice, 0), where(used[node], where(choice, 0, 1), 0)
        for argument, condition in zip(node.arguments, here, strict=True):
            other = used.get(argument, condition)
            used[argument] = condition if condition is other else where(other, 1, condition)
    return used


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
    try:
        singularity = require_square_integrable(cells, *gradient(expression, cells.dimension))
    except InputError as error:
        raise InputError(f"it is not in H¹: for its gradient, {error}") from None
    nodes = ordered([expression])
    # A division can hide a jump, as in atan(1/x) or abs(x)/x. Otherwise min, max and abs are continuous.
    divides = any(node.op in _DIVIDING and node.value <= 0 for node in nodes)
    if singularity == Singularity.EXTENDED and divides:
        raise InputError("it divides by something that vanishes on a whole curve or surface, so it may jump there")
    used = [expression, *(a for node in nodes for a in node.arguments[: 3 if node.op == Op.SELECT else 2])]
    if divides or any(node.op == Op.STEP for node in used):
        floor = 64 * ROUNDOFF * largest(cells.comm, _sizes(cells, expression), 0.0)
        for step in (node for node in nodes if node.op == Op.STEP):
            _require_no_jump(cells, expression, step, floor)


def _require_no_jump(cells: Simplices, expression: Expr, step: Expr, floor: float) -> None:
    """A jump inside the domain shows from both sides of its switch, and one on the boundary from one side."""
    (switch,) = step.arguments
    flipped = substitute(expression, {step: ONE}) - substitute(expression, {step: ZERO})
    sides = _jumps_beside(cells, switch, flipped, floor, effort=0.25)
    if sum(anywhere(cells.comm, jumps) for jumps in sides) == 1:
        # Another switch with the same zeros can mask the second side. Points across the zeros flip them all.
        slope = gradient(switch, cells.dimension)
        reach = 8 * switch / (dot(slope, slope) + 1e-280)
        across = {coordinate(axis): coordinate(axis) - reach * along for axis, along in enumerate(slope)}
        sides = _jumps_beside(cells, switch, expression - substitute(expression, across), floor, effort=0.01)
    if all(anywhere(cells.comm, jumps) for jumps in sides):
        raise InputError(f"it jumps near {cells.place_of_largest(sides[0])}, so it is not in H¹")


def _jumps_beside(cells: Simplices, switch: Expr, difference: Expr, floor: float, effort: float) -> list[Floats]:
    """For each side of a switch, by cell: a squared difference in a thin band, unless it shrinks with the band."""
    for node in reversed(ordered([difference])):  # a root may be just outside its domain on the other side
        if node.op == Op.SQRT or (node.op == Op.POWER and node.value % 1):
            difference = substitute(difference, {node: apply(node.op, abs(node.arguments[0]), value=node.value)})
    width, sides = 2.0**-36 * largest(cells.comm, _sizes(cells, switch), 0.0), []
    for side in (switch, -switch):
        bands = [where(greater(side, 0), greater(w, side), 0) for w in (width, 256 * width)]
        try:
            found = _roughly(cells, [*bands, *(where(band, difference**2, 0) for band in bands)], effort)
        except InputError:
            raise InputError("a branch of it is undefined where it switches, so it may jump there") from None
        # Mean squares, cell by cell: one small jump must not hide behind a long kink.
        thin, wide, thin_jump, wide_jump = (integral.values for integral in found)
        sides.append(thin_jump * (thin_jump > floor**2 * thin) * (thin_jump * wide > 0.25 * wide_jump * thin))
    return sides


def has_true_trace(mesh: Mesh, facets: Simplices, expression: Expr) -> bool:
    """Whether its values on boundary facets are its limits from inside, which where(x > 0, 1, 0) fails."""
    if Op.STEP not in operations(expression):
        return True
    centres = {coordinate(axis): cellwise(values) for axis, values in enumerate(mesh.vertices.mean(axis=1).T)}

    def change(step: float) -> Expr:
        return substitute(expression, {x: x + step * (centre - x) for x, centre in centres.items()}) - expression

    plain, near, far = _roughly(facets, [change(2.0**-30), change(2.0**-30) ** 2, change(2.0**-14) ** 2])
    above_rounding = near.values * facets.measures > (8 * plain.rounding) ** 2
    return not anywhere(facets.comm, above_rounding & (near.values > 0.25 * far.values))


def _roughly(simplices: Simplices, integrands: list[Expr], effort: float = 1.0) -> list[Integral]:
    return integrate(simplices, integrands, relative(0.1), 1, effort=effort)


def _sizes(simplices: Simplices, expression: Expr) -> Floats:
    """The largest finite sampled magnitude on each simplex."""
    values = np.abs(simplices.sample([expression], rule(simplices.dimension, 2)[0])[0])
    return np.where(np.isfinite(values), values, 0).max(axis=1)


def rounding_mismatch(facets: Simplices, difference: Expr) -> float | None:
    """How large `difference` is on the facets if rounding explains it; None if it is really there."""
    plain, squared = integrate(facets, [difference, difference**2], relative(0.1), 4)
    noise = largest(facets.comm, plain.rounding / facets.measures, 0.0)
    sampled, unseen = np.sqrt(np.abs(squared.values) / facets.measures), plain.error / facets.measures
    mismatch = largest(facets.comm, sampled + unseen, 0.0)
    return mismatch if mismatch <= 8 * noise else None


def largest_excess(mesh: Mesh, simplices: Simplices, value: Expr, limit: Expr) -> tuple[float, str] | None:
    """By how much, and where, `value` exceeds `limit` by more than rounding; None if it never does."""
    excess = value - limit
    if (excess.is_constant and excess.value <= 0) or limit.value == np.inf or value.value == -np.inf:
        return None
    beyond = greater(
        excess, simplices.constants(256 * ROUNDOFF * (_sizes(simplices, value) + _sizes(simplices, limit)), mesh)
    )
    # A callable that rests on its bound can never be shown to stay there, and each sample is dear.
    effort = 0.05 if Op.EXTERNAL in operations(value, limit) else 1.0
    measure, mass = _roughly(simplices, [beyond, where(beyond, excess, 0)], effort)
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
