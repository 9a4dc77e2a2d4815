"""Whether an expression lies in H¹, and has the boundary values that it seems to have. All collective."""

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.errors import InputError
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
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.problem.checks import DIVIDING, require_square_integrable, roughly, sampled_sizes
from hpcocp.quadrature.integrator import Singularity
from hpcocp.quadrature.simplices import Simplices

_BANDS = (2.0**-36, 2.0**-24, 2.0**-14)  # beside a switch, relative to its size; the thinnest that can be resolved


def require_in_h1(cells: Simplices, expression: Expr) -> None:
    """Refuse a function that jumps, or whose gradient is not square-integrable."""
    require_square_integrable(cells, expression)
    try:
        singularity = require_square_integrable(cells, *gradient(expression, cells.dimension))
    except InputError as error:
        raise InputError(f"it is not in H¹: for its gradient, {error}") from None
    nodes = ordered([expression])
    # A division can hide a jump, as in atan(1/x) or abs(x)/x. Otherwise min, max and abs are continuous.
    divides = any(node.op in DIVIDING and node.value <= 0 for node in nodes)
    if singularity == Singularity.EXTENDED and divides:
        raise InputError("it divides by something that vanishes on a whole curve or surface, so it may jump there")
    used = [expression, *(a for node in nodes for a in node.arguments[: 3 if node.op == Op.SELECT else 2])]
    if divides or any(node.op == Op.STEP for node in used):
        floor = 64 * ROUNDOFF * largest(cells.comm, sampled_sizes(cells, expression), 0.0)
        for step in (node for node in nodes if node.op == Op.STEP):
            _require_no_jump(cells, expression, step, floor)


def _require_no_jump(cells: Simplices, expression: Expr, step: Expr, floor: float) -> None:
    """A jump inside the domain shows from both sides of its switch, and one on the boundary from one side."""
    (switch,) = step.arguments
    flipped = substitute(expression, {step: ONE}) - substitute(expression, {step: ZERO})
    sides, bands = _jumps_beside(cells, switch, flipped, floor, effort=0.25)
    if sum(anywhere(cells.comm, jumps) for jumps in sides) == 1:
        # Another switch with the same zeros can mask the second side. Points across the zeros flip them all.
        slope = gradient(switch, cells.dimension)
        reach = 8 * switch / (dot(slope, slope) + 1e-280)
        across = {coordinate(axis): coordinate(axis) - reach * along for axis, along in enumerate(slope)}
        mirrored, seen = _jumps_beside(cells, switch, expression - substitute(expression, across), floor, effort=0.01)
        # Where that cannot be resolved, and the switch lies inside a cell, one side's evidence stands.
        sides = np.where(np.isnan(seen) & np.all(bands > 0, axis=0), sides.max(axis=0), mirrored)
    if all(anywhere(cells.comm, jumps) for jumps in sides):
        raise InputError(f"it jumps near {cells.place_of_largest(sides[0])}, so it is not in H¹")


def _jumps_beside(
    cells: Simplices, switch: Expr, difference: Expr, floor: float, effort: float
) -> tuple[Floats, Floats]:
    """The integral of difference² in a thin band, unless it shrinks with the band; and the band's measure.

    Both are arrays [side, cell]. The measure is NaN where no band could be resolved.
    """
    for node in reversed(ordered([difference])):  # a root may be just outside its domain on the other side
        if node.op == Op.SQRT or (node.op == Op.POWER and node.value % 1):
            difference = substitute(difference, {node: apply(node.op, abs(node.arguments[0]), value=node.value)})
    scale = largest(cells.comm, sampled_sizes(cells, switch), 0.0)
    sides, measures = np.zeros((2, 2, len(cells)))
    for jumps, measure, side in zip(sides, measures, (switch, -switch), strict=True):
        unresolved = np.arange(len(cells))
        for width in _BANDS:
            bands = [where(greater(side, 0), greater(w * scale, side), 0) for w in (width, 256 * width)]
            integrands = [*bands, *(where(band, difference**2, 0) for band in bands)]
            try:
                found = roughly(cells.subset(unresolved), integrands, effort)
            except InputError:
                raise InputError("a branch of it is undefined where it switches, so it may jump there") from None
            # Mean squares, cell by cell: one small jump must not hide behind a long kink.
            thin, wide, thin_jump, wide_jump = (integral.values for integral in found)
            resolved = found[0].error <= 0.25 * thin
            telling = resolved & ((wide > 4 * thin) | (width == _BANDS[0]))  # a cell's corner may clip both bands alike
            stays = (thin_jump > floor**2 * thin) & (thin_jump * wide > 0.25 * wide_jump * thin)
            jumps[unresolved], measure[unresolved] = thin_jump * (telling & stays), np.where(resolved, thin, np.nan)
            unresolved = unresolved[~resolved]
    return sides, measures


def has_true_trace(mesh: Mesh, facets: Simplices, expression: Expr) -> bool:
    """Whether its values on boundary facets are its limits from inside, which where(x > 0, 1, 0) fails."""
    if Op.STEP not in operations(expression):
        return True
    centres = {coordinate(axis): cellwise(values) for axis, values in enumerate(mesh.vertices.mean(axis=1).T)}

    def change(step: float) -> Expr:
        return substitute(expression, {x: x + step * (centre - x) for x, centre in centres.items()}) - expression

    plain, near, far = roughly(facets, [change(2.0**-30), change(2.0**-30) ** 2, change(2.0**-14) ** 2])
    above_rounding = near.values * facets.measures > (8 * plain.rounding) ** 2
    return not anywhere(facets.comm, above_rounding & (near.values > 0.25 * far.values))
