"""Lists of numbers and of lines that a file counts before it gives them. Not collective."""

from typing import Any

import numpy as np

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.errors import InputError


def numbers_in(text: str | bytes) -> Floats:
    """Return all the numbers of a text that has nothing else."""
    return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)


def whole(values: Array) -> Integers:
    """Return numbers of nodes, elements or groups that were read as reals, and refuse any fraction."""
    if values.dtype.kind == "f" and not np.all((values == np.rint(values)) & (np.abs(values) < 2**53)):
        raise InputError("the file is damaged: it has another number where a whole one belongs")
    return values.astype(np.int64)


def miscounted(what: str) -> InputError:
    return InputError(f"the file is truncated or damaged: its {what} are not as many as it announces")


def counted_rows(what: str, numbers: Array, width: int) -> Array:
    """Return the table [row, column] that follows the number of its rows."""
    if not len(numbers) or len(numbers) != 1 + numbers[0] * width:
        raise miscounted(what)
    return numbers[1:].reshape(-1, width)


def counted_lines(what: str, text: str) -> list[str]:
    """Return the lines that follow their number, without blank ones."""
    count, *lines = filter(None, map(str.strip, text.split("\n")))
    if int(count) != len(lines):
        raise miscounted(what)
    return lines


class NumberStream:
    """The numbers of a text, or of binary data with the byte `order` "<" or ">", taken in turn."""

    def __init__(self, data: bytes, name: str, order: str) -> None:
        self.data: Any = data if order else numbers_in(data)
        self.name, self.order = name, order
        self.at = 0  # in bytes, or in the numbers of a text

    def take(self, kind: str, count: int) -> Array:
        """Return the next numbers, which binary data have in the type `kind`. Integers come as 64-bit ones."""
        dtype = np.dtype(self.order + kind)
        start, self.at = self.at, self.at + count * (dtype.itemsize if self.order else 1)
        if not start <= self.at <= len(self.data):
            raise InputError(f"{self.name} is truncated: it is shorter than it announces")
        values = np.frombuffer(self.data, dtype, count, start) if self.order else self.data[start : self.at]
        return values if dtype.kind in "fV" else whole(values)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """Return an array of reals [record, entry] for each field, which is a type and its number of entries."""
        if not self.order:
            ends = np.cumsum([width for _, width in fields])
            return np.split(self.take("f8", count * ends[-1]).reshape(count, ends[-1]), ends[:-1], axis=1)
        layout = np.dtype([("", self.order + kind, (width,)) for kind, width in fields])
        found = self.take(f"V{layout.itemsize}", count).view(layout)
        return [found[name].astype(float) for name in layout.names or ()]
