"""The outputs' hard limits as one-sided rows, for either kind of control. Nothing here communicates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.problem.outputs import Output

SIDES = np.array([-1.0, 1.0])  # of the two rows of an array [side, output]: the lower limit, and the upper one


def signed_limits(outputs: Sequence[Output]) -> Floats:
    """Return [side, output]: the numbers that side × O must not exceed."""
    return np.array([[-output.lower for output in outputs], [output.upper for output in outputs]])


class LimitRows(NamedTuple):
    """The conditions sign × O ≤ limit, with one row for each finite limit."""

    owners: Integers
    signs: Floats
    limits: Floats

    @classmethod
    def of(cls, outputs: Sequence[Output], margins: Floats | None = None) -> "LimitRows":
        """Aim inside the limits by the `margins` [side, output]."""
        limits = signed_limits(outputs) - (0.0 if margins is None else margins)
        sides, owners = np.nonzero(np.isfinite(limits))
        return cls(owners, SIDES[sides], limits[sides, owners])

    def slopes(self, multipliers: Floats, count: int) -> Floats:
        """Return for each of `count` outputs the signed sum of its rows' multipliers."""
        return np.bincount(self.owners, self.signs * multipliers, count).astype(float)
