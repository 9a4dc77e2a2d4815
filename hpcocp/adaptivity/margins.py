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
SNUG = 0.2  # of its width: the most room that an interval should leave at a limit that binds
FULL = 0.99  # the share of the room between two limits that the margins may take


@dataclass(frozen=True, eq=False)
class Attempt(Generic[T]):
    """A solver's control for some margins, with the judge's intervals for its outputs."""

    found: T
    outputs: OutputValues
    slopes: Floats
    conflict: Conflict | None  # if the solver sees no control that keeps the limits with these margins


def within_the_limits(attempt: Callable[[Floats | None, Attempt[T] | None], Attempt[T]]) -> Attempt[T]:
    """Return the last attempt that is proved to keep all limits, or else the first of those that keep the most.

    `attempt` takes the margins [side, output] and the attempt before. The first gets None for both.
    """
    best = last = attempt(None, None)
    limits = signed_limits(best.outputs.outputs)
    margins = np.zeros_like(limits)
    room = limits.sum(axis=0)  # between an output's two limits
    for count in range(MOST_ATTEMPTS):
        ends = SIDES[:, None] * np.array([tuple(each) for each in last.outputs.true]).T
        widths, overshoots = ends.sum(axis=0), ends - limits
        binds = SIDES[:, None] == binding_sides(last.outputs.outputs, last.slopes)
        noise, fits = rounding.AGREEMENT * np.abs(ends), widths < FULL * room
        is_settled = (overshoots <= 0) & (~binds | (-overshoots <= SNUG * widths + 2 * noise))
        if last.conflict or np.all(is_settled[:, fits]):
            break
        needed = np.where(binds | (overshoots > 0), margins + overshoots, np.maximum(margins, widths / 2))
        margins = np.minimum(needed + SPARE * 3**count * widths + noise, FULL * room / 2)
        last = attempt(margins, last)
        if last.outputs.feasible or (not last.conflict and _unproved(last.outputs) < _unproved(best.outputs)):
            best = last
    return best


def _unproved(outputs: OutputValues) -> int:
    return sum(not output.keeps(*interval) for output, interval in outputs.intervals.items())
