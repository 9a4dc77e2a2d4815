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
from hpcocp.errors import SolverError
from hpcocp.linalg.krylov import LibraryError
from hpcocp.solvers.limit_rows import SIDES, signed_limits

T = TypeVar("T")
MOST_ATTEMPTS = 5  # after the first, which has no margins
SPARE = 0.02  # of an interval's width, for what the next attempt changes it by
CAUTION = 0.5  # the share of an overshoot that each further attempt adds, since the solver aims only so well
SNUG = 0.2  # of its width: the most room that an interval should leave at a limit that binds
RATES = (0.2, 2.0)  # the range in which an overshoot is believed to fall, per unit of the margin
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
    room = limits.sum(axis=0)  # between an output's two limits
    margins, rates, widths = np.zeros_like(limits), np.ones_like(limits), _widths(last.outputs)
    for count in range(MOST_ATTEMPTS):
        ends = SIDES[:, None] * np.array([tuple(each) for each in last.outputs.true]).T
        overshoots, noise = ends - limits, rounding.AGREEMENT * np.abs(ends)
        binds = SIDES[:, None] == binding_sides(last.outputs.outputs, last.slopes)
        is_loose = binds & (-overshoots > SNUG * widths + 2 * noise)
        is_unsettled = ((overshoots > 0) | is_loose) & (widths < FULL * room)
        if last.conflict or not np.any(is_unsettled & (rates > 0)):
            break
        steps = overshoots / rates.clip(*RATES) + count * CAUTION * overshoots.clip(min=0)
        needed = np.where(binds | (overshoots > 0), margins + steps, np.maximum(margins, widths / 2))
        before, margins = margins, np.minimum(needed + SPARE * widths + noise, FULL * room / 2)
        try:
            last = attempt(margins, last)
        except LibraryError:
            raise
        except SolverError:  # margins near the most that the control can give make a hard problem
            break
        if last.outputs.feasible or (not last.conflict and _unproved(last.outputs) < _unproved(best.outputs)):
            best = last
        # A margin changes the control, and so the widths. On too coarse a mesh they grow faster than it does.
        growths, widths = (_widths(last.outputs) - widths) / 2, _widths(last.outputs)
        rates = 1 - np.divide(growths, margins - before, out=np.zeros_like(limits), where=margins > before)
    return best


def _widths(outputs: OutputValues) -> Floats:
    return np.array([interval.width for interval in outputs.true])


def _unproved(outputs: OutputValues) -> int:
    return sum(not output.keeps(*interval) for output, interval in outputs.intervals.items())
