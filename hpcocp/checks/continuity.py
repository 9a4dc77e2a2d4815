"""Whether an expression is continuous, and lies in H¹. All collective.

Without poles, an expression can jump only where a condition switches. Suppose that flipping any one condition
leaves the value unchanged wherever its switch is zero, whatever the other conditions are. Near any point, one case
then leads to any other by such flips, so the expression is continuous.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcocp.checks.check_result import Answer, Finding
from hpcocp.checks.expansion import Algebra, subtract
from hpcocp.checks.integrability import divides, has_no_pole, require_square_integrable
from hpcocp.checks.jumps import Crossings, find_jump
from hpcocp.checks.redundant_conditions import bounding_box, simplified
from hpcocp.checks.subdivision import Pieces
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import Expr, Op, ordered, substitute
from hpcocp.parallel.collective import anywhere, largest, smallest
from hpcocp.quadrature.integrator import Purpose, Singularity, integrate, relative
from hpcocp.quadrature.simplices import Simplices

PIECES_AT_A_SWITCH, MOST_HALVINGS = 500, 24  # closing in on a switch ends at either
MOST_SPLITS = 4  # of a switch's zeros into those of simpler ones, in depth
CONTRAST = 2.0**16  # in the function along a switch, from which a proof is checked by a search for a jump
MOST_SEARCHES = 12  # for jumps, at switches where a proof failed


class Continuity(NamedTuple):
    finding: Finding
    # The expression, changed only where a condition switches. If it is proved, its values on walls are its limits.
    function: Expr


def check_in_h1(geometry: Geometry, cells: Simplices, expression: Expr, crossings: Crossings) -> Continuity:
    """Refuse an expression that jumps, or is not square-integrable with its gradient. The rest may be unknown.

    The polynomials in it must be continuous.
    """
    require_square_integrable(cells, expression)
    try:
        singularity = require_square_integrable(cells, *geometry.gradient(expression))
    except InputError as error:
        raise InputError(f"it is not in H¹: for its gradient, {error}") from None
    if singularity == Singularity.EXTENDED and any(map(divides, ordered([expression]))):  # as in atan(1/x)
        raise InputError("it divides by something that vanishes on a whole curve or surface, so it may jump there")
    (function,) = simplified(cells, expression)
    finding = _continuity(cells, function, crossings)
    if finding.refuted:
        raise InputError(f"it jumps near {finding.place}, so it is not in H¹")
    return Continuity(finding, function)


def _continuity(cells: Simplices, function: Expr, crossings: Crossings) -> Finding:
    finding = has_no_pole(cells, function)
    if not conditions(function):
        return finding
    (square,) = integrate(cells, [function**2], relative(0.1), 1, purpose=Purpose.SOLVER, effort=0.1)
    size = math.sqrt(largest(cells.comm, np.abs(square.values) / cells.measures))
    searches = 0
    for step in conditions(function):
        cells.watch.poll()
        near = _pieces_at(cells, step.arguments[0])
        if not near.global_count:
            continue
        agree = _branches_agree(near, function, step, size)
        if (not agree or _has_contrast(near, function)) and (place := find_jump(cells, function, step, crossings)):
            return Finding(Answer.REFUTED, place)
        if agree:
            continue
        finding = Finding(Answer.UNKNOWN, near.place_of_largest(near.measures))
        searches += 1
        if searches == MOST_SEARCHES:
            break
    return finding


def _has_contrast(near: Pieces, function: Expr) -> bool:
    """Tell whether the function's rounding on one part of a switch could hide a jump on another."""
    (lower,), (upper,), _ = near.ranges([function])
    sizes = np.maximum(-lower, upper)
    return largest(near.simplices.comm, sizes) > CONTRAST * smallest(near.simplices.comm, sizes[sizes > 0])


def _pieces_at(cells: Simplices, switch: Expr) -> Pieces:
    """Return small pieces that hold all zeros of the switch."""
    pieces = Pieces.whole(cells)
    for _ in range(MOST_HALVINGS):
        pieces = pieces[pieces.ranges([switch]).may_be_zero()[0]]
        if not 0 < pieces.global_count < PIECES_AT_A_SWITCH:
            break
        pieces = pieces.halved()
    return pieces


def _branches_agree(near: Pieces, function: Expr, step: Expr, size: float) -> bool:
    """Tell whether flipping the condition is shown to change nothing, to rounding, where its switch is zero."""
    nodes, box = ordered([function]), bounding_box(near.simplices)
    lower, upper, noise = (dict(zip(nodes, row.tolist(), strict=True)) for row in near.hull(nodes))
    magnitudes = {node: max(-lower[node], upper[node]) for node in nodes}
    known = {}  # the conditions that do not switch near this one
    for other in conditions(function):
        (switch,) = other.arguments
        if lower[switch] > noise[switch] or upper[switch] < -noise[switch]:
            known[other] = lower[switch] > 0

    def agree_on(switch: Expr, splits: int) -> bool:
        algebra = Algebra(box, magnitudes)
        expansion = algebra.expand(switch, known)
        if expansion is not None and not algebra.restrict_to_zeros(expansion):
            return True
        on, off = (algebra.expand(function, known | {step: answer}) for answer in (True, False))
        if on is not None and off is not None and algebra.vanishes(subtract(on, off), size):
            return True
        simpler = _simpler_switches(switch) if splits else []
        return bool(simpler) and all(agree_on(part, splits - 1) for part in simpler)

    return not anywhere(near.simplices.comm, not agree_on(step.arguments[0], MOST_SPLITS))


def _simpler_switches(switch: Expr) -> list[Expr]:
    """Return switches whose zeros together hold those of this one, or none if no rule gives any."""
    if switch.op == Op.MULTIPLY:
        return list(switch.arguments)
    if switch.op == Op.SUBTRACT:
        for root, value in (switch.arguments, switch.arguments[::-1]):
            if root.op == Op.SQRT:
                return [root.arguments[0] - value**2]
    kinks = [node for node in ordered([switch]) if node.op in (Op.MAX, Op.MIN)]
    return [substitute(switch, {kinks[-1]: branch}) for branch in kinks[-1].arguments[:2]] if kinks else []
