"""Numbers that files write in place of a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.errors import InputError
from hpcocp.parallel.collective import Comm, largest, smallest, total

SINGLE_PRECISION = 2**-23  # relatively: a file may have rounded the mark of a missing value so much
HUGE, BEYOND_THE_OTHERS = 1e20, 1e6  # a value so large, and so many times the others, is a mark such as 1e30
LARGE = 1e9  # so is a smaller one, such as -1e10, if the others vary
APART = 0.5  # of the others' range, by which one of the usual marks must lie outside it
RARE, FAR_APART = 0.05, 3.0  # the same for 0 and the like, which count only in so small a share of the samples
MOST_TRIED = 3  # distinct marks that may lie beside each other, and so hide one another
_USUAL = re.compile(r"-?9{3,}(\.9+|\.25)?|-99(\.9+)?|-?9\.99+e\+\d+|-?([78])\3{3,}|-([1-6])\4{3,}")
_LIMITS_OF_INTEGERS = [sign * 2.0**bits - less for bits in (15, 16, 31, 32) for sign in (1, -1) for less in (-1, 0, 1)]
_OFTEN_REAL = (0.0, -1.0, -273.15, -459.67)


def is_among(values: Floats, marks: Sequence[float]) -> Mask:
    found = np.zeros(values.shape, dtype=bool)
    for mark in marks:
        # Marks such as 9.97e36 are quoted with fewer digits than files have.
        digits = len(f"{abs(mark):.7e}".partition("e")[0].rstrip("0")) - 1
        precision = 0.5 * 10.0 ** (1 - max(digits, 3)) if abs(mark) >= HUGE else SINGLE_PRECISION
        found |= np.abs(values - mark) <= max(precision, SINGLE_PRECISION) * abs(mark)
    return found


def require_no_sentinel(comm: Comm, values: Floats, missing: Sequence[float], real: Sequence[float]) -> None:
    """Refuse a value that looks like the mark of a missing one, and stands far from the others. Collective."""
    rest = values[np.isfinite(values) & ~is_among(values, [*missing, *real])].astype(float)
    count, suspects = total(comm, len(rest)), []
    for _ in range(MOST_TRIED):
        ends = {smallest(comm, rest), largest(comm, rest)}
        for value in sorted(ends) if len(ends) == 2 and np.isfinite(list(ends)).all() else ():
            is_rare = total(comm, rest == value) <= RARE * count
            if _is_usual(value) or abs(value) >= LARGE or (is_rare and is_among(np.array(value), _OFTEN_REAL)):
                suspects.append(value)
                rest = rest[rest != value]
        low, high = smallest(comm, rest), largest(comm, rest)
        if low > high:  # nothing but suspects, of which the least in size is the most likely to be real
            low = high = min(suspects, key=abs, default=0.0)
        if marks := [value for value in suspects if _stands_apart(value, low, high)]:
            shown, listed = (_written(each) for each in (marks, [*missing, *marks]))
            marked = round(total(comm, np.isin(values, marks)))
            raise InputError(
                f"{marked:,} of its values are {shown.strip('[]')}, far from the others "
                f"({low:g} to {high:g}); set missing = {listed} if that marks a missing value, "
                f"or real = {_written([*real, *marks])} if it is a true one"
            )


def _written(marks: Sequence[float]) -> str:
    listed = ", ".join(f"{mark:.8g}" for mark in marks)
    return listed if len(marks) == 1 else f"[{listed}]"


def _is_usual(value: float) -> bool:
    return value in _LIMITS_OF_INTEGERS or bool(_USUAL.fullmatch(f"{value:.7g}"))


def _stands_apart(value: float, low: float, high: float) -> bool:
    """Tell whether a value stands apart from the others, which lie between `low` and `high`."""
    gap, spread = max(low - value, value - high), high - low
    if _is_usual(value) and abs(value) < HUGE:
        return gap > APART * spread or value < 0 <= low
    if abs(value) >= LARGE:
        return abs(value) > BEYOND_THE_OTHERS * max(-low, high) and (abs(value) >= HUGE or low * high > 0 < spread)
    return gap > FAR_APART * spread > 0
