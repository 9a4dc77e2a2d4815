"""Moving rows of arrays between ranks. Everything here is collective."""

import math
from collections.abc import Iterator

import numpy as np

from hpcocp.arrays import Array, Integers
from hpcocp.parallel.collective import Comm

CHUNK = 100_000  # rows passed around at a time


class Route:
    """A plan that sends row i of an array to rank `destinations[i]`. Rows arrive ordered by their sender."""

    def __init__(self, comm: Comm, destinations: Integers) -> None:
        self._comm = comm
        self._order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")  # by radix
        self._sent = np.bincount(destinations, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: Array) -> Array:
        """Send this rank's rows, and return those that it receives."""
        return self._move(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        """Return one answer per received row to where that row came from."""
        result = np.empty((len(self._order), *answers.shape[1:]), answers.dtype)
        result[self._order] = self._move(answers, self._received, self._sent)
        return result

    def _move(self, rows: Array, sent: Integers, received: Integers) -> Array:
        width = math.prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


def offsets(comm: Comm, count: int) -> Integers:
    """Return where each rank's block starts in a global array, and at last that array's length."""
    return np.cumsum([0, *comm.allgather(count)])


def share(comm: Comm, count: int) -> slice:
    """Return this rank's block when `count` rows are dealt out evenly. Not collective."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def fetch(comm: Comm, block: Array, wanted: Integers) -> Array:
    """Return the rows `wanted` of the global array that the ranks' blocks form together."""
    starts = offsets(comm, len(block))
    flat = wanted.ravel()
    remote = np.flatnonzero((flat < starts[comm.rank]) | (flat >= starts[comm.rank + 1]))
    distinct, inverse = np.unique(flat[remote], return_inverse=True)
    route = Route(comm, np.searchsorted(starts, distinct, side="right") - 1)
    received = route.reply(block[route.send(distinct) - starts[comm.rank]])
    places = flat - starts[comm.rank]
    places[remote] = len(block) + inverse
    return np.take(np.concatenate([block, received]), places, axis=0).reshape(*wanted.shape, *block.shape[1:])


def passed_around(comm: Comm, *arrays: Array) -> Iterator[list[Array]]:
    """Yield every rank's rows of the arrays, a chunk at a time, so that no rank needs room for them all."""
    for root, count in enumerate(comm.allgather(len(arrays[0]))):
        for start in range(0, count, CHUNK):
            yield comm.bcast([array[start : start + CHUNK] for array in arrays] if comm.rank == root else None, root)


def checksum_of_rows(comm: Comm, seeds: Integers, *arrays: Array) -> int:
    """Hash arrays [row, entry] of 64 bits, with a seed for each row. The order of the rows does not matter."""
    sums = seeds.astype(np.uint64)
    for rows in arrays:
        for column in np.ascontiguousarray(rows + 0).view(np.uint64).T:  # the sum makes −0 into 0
            sums += column
            sums ^= sums >> np.uint64(29)
            sums *= np.uint64(0x9E3779B97F4A7C15)
    return sum(comm.allgather(int(sums.sum()))) % 2**64


def row_numbers(rows: Integers) -> Integers:
    """Give the distinct rows numbers from 0, so that equal rows get equal numbers. Not collective."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.any(rows[order[1:]] != rows[order[:-1]], axis=1))
    return numbers


def _set_keys(nodes: Integers) -> Integers:
    """Return one integer for each row of node numbers, which only its permutations share. Those sort far faster."""
    keys, count, span = np.zeros(len(nodes), dtype=np.int64), 1, int(nodes.max(initial=0)) + 1
    for column in np.sort(nodes, axis=1).T:
        if count * span > np.iinfo(np.int64).max:
            keys, count = np.unique(keys, return_inverse=True)[1], len(nodes)
        keys, count = keys * span + column, count * span
    return keys


def memberships(comm: Comm, rows: Integers, members: Integers, sets: Integers, count: int) -> Array:
    """Return a mask [row, set]: whether any rank lists the row, in any order, among the `members` of that set."""
    asking, telling = Route(comm, rows.sum(axis=1) % comm.size), Route(comm, members.sum(axis=1) % comm.size)
    questions = asking.send(rows.astype(np.int64))
    keys = _set_keys(np.concatenate([questions, telling.send(members.astype(np.int64))]))
    numbers = np.unique(keys, return_inverse=True)[1]
    found = np.zeros((numbers.max(initial=0) + 1, count), dtype=bool)
    found[numbers[len(questions) :], telling.send(sets)] = True
    return asking.reply(found[numbers[: len(questions)]])


def most_repeats(comm: Comm, rows: Integers) -> int:
    """Count how often the most frequent row occurs over all ranks, in any order of its entries."""
    gathered = Route(comm, rows.sum(axis=1) % comm.size).send(rows)
    _, counts = np.unique(_set_keys(gathered), return_counts=True)
    return max(comm.allgather(int(counts.max(initial=0))))
