"""At most how many negative eigenvalues a sum X of symmetric element matrices has. No factorisation is trusted.

The cells are halved again and again. Going back up, the unknowns that a part shares with no other are eliminated from
its dense matrix F. LAPACK only proposes P and N, and R = F − PᵀP + NᵀN is computed with a bound on its rounding. If the
rows of those unknowns in R are diagonally dominant, they can be dropped, at a small cost to the rest of the diagonal.
In the end X ≥ Σ PᵀP − Σ NᵀN, so X has no more negative eigenvalues than the N have rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers
from hpcocp.linalg.signed_squares import signed_squares
from hpcocp.parallel.collective import collectively
from hpcocp.parallel.watch import Watch

LEAF = 128  # cells that are assembled at once
FIRST_MARGIN = 16  # times the rounding of a row whose factors are no larger than its entries
SPARE, TRIES = 2, 4  # a margin that falls short is replaced by so many times what was needed, so often


@dataclass(frozen=True, eq=False)
class ElementMatrices:
    """This rank's cells. The arrays [cell, function] have the same value wherever an unknown occurs."""

    blocks: Floats  # [cell, function, function]
    errors: Floats  # at least their distance, entry by entry, from the exact ones
    numbers: Integers  # [cell, function]: of the unknowns; −1 if there is none. No other occurs twice in a cell
    valences: Integers  # how many cells have that unknown, on all ranks
    sizes: Floats  # positive. The margin that rounding takes from a diagonal entry is in proportion to it
    centres: Floats  # [cell, axis]


@dataclass(frozen=True, eq=False)
class _Front:
    """The exact sum over some cells is at least T − NᵀN, for a symmetric T that is near `matrix`."""

    numbers: Integers
    valences: Integers
    seen: Integers  # how many of these cells have the unknown
    matrix: Floats
    doubts: Floats  # at least the row sums of |T − matrix|
    negatives: int = 0  # the rows of N


def most_negative_eigenvalues(watch: Watch, elements: ElementMatrices) -> int | None:
    """Bound the number of negative eigenvalues, or return None if rounding allows no proof. Collective."""
    comm, step = watch.comm, 1
    with collectively(comm), np.errstate(all="ignore"):
        front = _Dissection(elements).front(np.arange(len(elements.numbers)))
    while step < comm.size:
        watch.poll()
        receives = comm.rank % (2 * step) == 0 and comm.rank + step < comm.size
        if comm.rank % (2 * step) == step:
            comm.send(front, comm.rank - step)
        other = comm.recv(source=comm.rank + step) if receives else None
        with collectively(comm), np.errstate(all="ignore"):
            front = _merged(front, other) if receives else front
        step *= 2
    count: int | None = comm.bcast(front.negatives if front and not len(front.numbers) else None)
    return count


class _Dissection:
    """The nested dissection of one rank's cells."""

    def __init__(self, elements: ElementMatrices) -> None:
        self._elements, free = elements, elements.numbers >= 0
        # Powers of two scale exactly.
        scales = free * np.ldexp(1.0, -(np.frexp(elements.sizes)[1] // 2))
        factors = scales[:, :, None] * scales[:, None, :]
        self._blocks, self._errors = elements.blocks * factors, np.einsum("cab,cab->ca", elements.errors, factors)
        self._local = np.unique(elements.numbers, return_inverse=True)[1].reshape(free.shape)
        self._places = np.zeros(self._local.max(initial=0) + 1, dtype=int)

    def front(self, cells: Integers) -> _Front | None:
        """Eliminate the inner unknowns of these cells. Return None if the proof fails."""
        if len(cells) <= LEAF:
            return self._leaf(cells)
        cuts = (self._best_cut(cells[np.argsort(along)]) for along in self._elements.centres[cells].T)
        _, before, behind = min(cuts, key=lambda cut: cut[0])
        first = self.front(before)
        return first and _merged(first, self.front(behind))

    def _best_cut(self, cells: Integers) -> tuple[float, Integers, Integers]:
        """Cut this order in its middle third, and return the cost and both sides. Any cut gives a true count."""
        free, count = self._elements.numbers[cells] >= 0, len(cells)
        unknowns, places = self._local[cells][free], np.nonzero(free)[0]

        def ending(extreme: np.ufunc) -> Integers:
            """Count for each cell the unknowns that occur there first, or last."""
            self._places[unknowns] = places
            extreme.at(self._places, unknowns, places)
            return np.bincount(places[self._places[unknowns] == places], minlength=count)

        shared = np.cumsum(ending(np.minimum) - ending(np.maximum))
        sizes = np.arange(count // 3, count - count // 3)
        costs = shared[sizes - 1] / (sizes * (count - sizes))
        best = sizes[np.argmin(costs)]
        return costs.min(), cells[:best], cells[best:]

    def _leaf(self, cells: Integers) -> _Front | None:
        numbers, blocks = self._elements.numbers[cells], self._blocks[cells]
        front, places = _laid_out(numbers.ravel(), self._elements.valences[cells].ravel(), np.ones(numbers.size, int))
        size, rows = len(front.numbers) + 1, places.reshape(numbers.shape)
        slots = rows[:, :, None] * size + rows[:, None, :]
        matrix = np.bincount(slots.ravel(), blocks.ravel(), size**2).reshape(size, size)[:-1, :-1]
        errors = np.bincount(places, self._errors[cells].ravel(), size)[:-1]
        terms = np.bincount(places, np.abs(blocks).sum(axis=2).ravel(), size)[:-1]
        doubts = (errors + front.seen * rounding.ROUNDOFF * terms) * rounding.upwards(2 * (LEAF + numbers.shape[1]))
        return _eliminated(replace(front, matrix=matrix, doubts=doubts))


def _laid_out(numbers: Integers, valences: Integers, seen: Integers) -> tuple[_Front, Integers]:
    """Return a front of zeros that begins with the unknowns whose cells are all seen, and each number's place in it.

    The place of −1 is behind the last.
    """
    distinct, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    valences, seen = valences[first], np.bincount(inverse, seen).astype(int)
    order = np.lexsort((seen != valences, distinct < 0))
    free = order[: np.count_nonzero(distinct >= 0)]
    front = _Front(distinct[free], valences[free], seen[free], np.zeros((len(free), len(free))), np.zeros(len(free)))
    return front, np.argsort(order)[inverse]


def _merged(first: _Front | None, second: _Front | None) -> _Front | None:
    if first is None or second is None:
        return None
    front, places = _laid_out(
        np.concatenate([first.numbers, second.numbers]),
        np.concatenate([first.valences, second.valences]),
        np.concatenate([first.seen, second.seen]),
    )
    for part, rows in zip((first, second), np.split(places, [len(first.numbers)]), strict=True):
        front.matrix[np.ix_(rows, rows)] += part.matrix
        front.doubts[rows] += part.doubts
    return _eliminated(replace(front, negatives=first.negatives + second.negatives))


def _eliminated(front: _Front) -> _Front | None:
    """Eliminate the unknowns whose cells are all seen. Each entry and doubt may have been rounded once."""
    count, size = int(np.sum(front.seen == front.valences)), len(front.numbers)
    of_entries, of_products = rounding.front(count)
    entries = np.abs(front.matrix).sum(axis=1)
    doubts, upwards = front.doubts + of_entries * entries + rounding.UNDERFLOW, rounding.upwards(2 * size + 8)
    if not count:
        return replace(front, doubts=doubts * upwards)
    margins = SPARE * doubts[:count] + FIRST_MARGIN * of_products * entries[:count]
    for _ in range(TRIES):
        positive, negative = signed_squares(front.matrix[:count], margins)
        products = sum(each.sum(axis=1) @ each for each in (np.abs(positive), np.abs(negative)))
        needed = doubts + of_products * products
        if np.all(margins >= needed[:count]):  # or else the residual is not worth its time
            rest = front.matrix - positive.T @ positive
            rest += negative.T @ negative
            diagonal = rest.diagonal()[:count].copy()
            np.fill_diagonal(rest[:count], 0)
            dropped = np.concatenate([np.abs(rest[:count]).sum(axis=1), np.abs(rest[count:, :count]).sum(axis=1)])
            needed = (needed + dropped) * upwards
            if np.all(diagonal >= needed[:count]) and np.isfinite(needed).all():
                kept = front.numbers[count:], front.valences[count:], front.seen[count:]
                return _Front(*kept, rest[count:, count:], needed[count:], front.negatives + len(negative))
        margins = SPARE * needed[:count]
    return None
