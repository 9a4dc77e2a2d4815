"""Reductions, and errors that reach every rank. Everything here is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Floats

T = TypeVar("T")
Comm = MPI.Intracomm


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on all ranks the first error of any rank. The body must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if comm.rank == first and failure is not None else shared


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give its result or its error to all."""
    with collectively(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def same_ranks(first: Comm, second: Comm) -> bool:
    """Tell whether two communicators have the same ranks in the same order. Not collective."""
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def reduced(comm: Comm, values: Any, operation: MPI.Op = MPI.SUM) -> Array:
    """Combine equally shaped arrays entry by entry."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def total(comm: Comm, values: Any) -> float:
    """Sum all values of all ranks."""
    return float(reduced(comm, np.sum(values, dtype=float)))


def largest(comm: Comm, values: Any, initial: float = -np.inf) -> float:
    """Return the maximum over all ranks. NaN counts as infinite."""
    local = np.max(np.asarray(values, dtype=float), initial=initial)
    return float(reduced(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def smallest(comm: Comm, values: Any) -> float:
    """Return the minimum over all ranks. NaN counts as minus infinity."""
    return -largest(comm, np.negative(values))


def anywhere(comm: Comm, flags: Any) -> bool:
    """Tell whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def row_of_largest(comm: Comm, scores: Array, rows: Array) -> Floats:
    """Return the row of `rows` [row, entry] that has the largest of the `scores` [row] on any rank."""
    best = int(np.argmax(scores)) if len(scores) else None
    offers = comm.allgather(None if best is None else (float(scores[best]), rows[best].tolist()))
    return np.array(max(offer for offer in offers if offer is not None)[1])


def weighted_quantiles(comm: Comm, keys: Array, weights: Floats, targets: Floats) -> Array:
    """Return, for each target, the least key such that the keys up to it weigh at least that much.

    Keys are non-negative 64-bit integers. They are bisected by reductions, so no rank sees another's keys.
    """
    order = np.argsort(keys)
    keys = keys[order]
    cumulative = np.concatenate([[0.0], np.cumsum(weights[order])])
    low = np.zeros(len(targets), dtype=np.int64)
    high = np.full_like(low, reduced(comm, keys.max(initial=0), MPI.MAX))
    while np.any(low < high):
        middle = low + (high - low) // 2
        enough = reduced(comm, cumulative[np.searchsorted(keys, middle, side="right")]) >= targets
        low, high = np.where(enough, low, np.minimum(middle + 1, high)), np.where(enough, middle, high)
    return high
