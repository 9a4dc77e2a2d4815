"""How far inside the hard limits a solver must aim, so that the judge can prove them kept. All collective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Conflict
from hpcocp.bounds.outputs.cost import binding_sides
from hpcocp.bounds.outputs.values import OutputValues
from hpcocp.solvers.limit_rows import SIDES, signed_limits

T = TypeVar("T")
MOST_ATTEMPTS = 5  # after the first, which has no margins
SPARE = 0.02  # of an interval's width, for what the next attempt changes it by. It triples with each attempt
SNUG = 0.5  # of its width: the most room that an interval should leave at a limit that binds


@dataclass(frozen=True, eq=False)
class Attempt(Generic[T]):
    """A solver's control for some margins, with the judge's intervals for its outputs."""

    found: T
    outputs: OutputValues
    slopes: Floats
    conflict: Conflict | None  # if the solver sees no control that keeps the limits with these margins


def within_the_limits(attempt: Callable[[Floats | None, Attempt[T] | None], Attempt[T]]) -> Attempt[T]:
    """Return the last attempt that is proved to keep the limits, or else the one with no margins.

    `attempt` takes the margins [side, output], and the attempt before.
    """
    best = last = attempt(None, None)
    limits = signed_limits(best.outputs.outputs)
    margins = np.zeros_like(limits)
    for count in range(MOST_ATTEMPTS):
        ends = SIDES[:, None] * np.array([tuple(each) for each in last.outputs.true]).T
        widths, overshoots = ends.sum(axis=0), ends - limits
        binds = SIDES[:, None] == binding_sides(last.outputs.outputs, last.slopes)
        noise = rounding.AGREEMENT * np.abs(ends)
        if last.conflict or (last.outputs.feasible and np.all((-overshoots <= SNUG * widths + 2 * noise)[binds])):
            break
        needed = np.where(binds | (overshoots > 0), margins + overshoots, np.maximum(margins, widths / 2))
        margins = needed + SPARE * 3**count * widths + noise
        if np.any((limits - margins).sum(axis=0) <= 0):  # an interval is wider than the room between its limits
            break
        last = attempt(margins, last)
        best = last if last.outputs.feasible else best
    return best
