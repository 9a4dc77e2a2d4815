"""Distributed unknowns, and the assembly of vectors and matrices from cells. All collective.

A vector is a numpy array of this rank's free unknowns.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from hpcocp import kernels
from hpcocp.arrays import Floats, Integers, frozen
from hpcocp.linalg.krylov import Matrix
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.exchange import Route, offsets

_CHUNK = 1 << 16  # matrix entries made at a time, so that they stay in cache


class MatrixTerm(NamedTuple):
    """Element matrices weights @ tensors on some cells; without tensors, the weights themselves."""

    weights: Floats
    tensors: Floats | None = None
    cells: Integers | slice = slice(None)

    def transformed(self, change: Floats) -> "MatrixTerm":
        """Return the term in another basis. `change` acts on the flattened element matrices."""
        return self._replace(tensors=change if self.tensors is None else self.tensors @ change)


class DofMap:
    def __init__(self, comm: Comm, index_map: Any, block: int, dofs: Integers, fixed: Floats) -> None:
        """Take the local `dofs` [cell, function]. `fixed` is 1 for those that this rank knows to be on Γ_D."""
        self.comm, self.dofs = comm, dofs.astype(np.intp)
        self._local = la.vector(index_map, block)
        self._owned = index_map.size_local * block
        self._free = np.flatnonzero(self.summed(fixed)[: self._owned] == 0)
        self.size = len(self._free)
        self._starts = offsets(comm, self.size)
        self.global_size = int(self._starts[-1])
        first = self._starts[comm.rank]
        self.numbers = self.gather(np.arange(first + 1, first + 1 + self.size)).astype(np.int64) - 1  # −1 if fixed
        frozen((self.dofs, self._free, self._starts, self.numbers))

    def summed(self, values: Any) -> Floats:
        """Sum values [cell, function] over all cells, for each local unknown, fixed ones too."""
        self._accumulate(values)
        self._local.scatter_forward()
        return self._local.array.copy()

    def indicator(self, dofs: Integers) -> Floats:
        """Return 1 for each local unknown that some rank has among its `dofs`, and 0 for the others."""
        self._local.array[:] = 0
        self._local.array[dofs] = 1
        self._local.scatter_reverse(la.InsertMode.add)
        self._local.scatter_forward()
        return np.sign(self._local.array)

    def _accumulate(self, values: Any) -> None:
        self._local.array[:] = np.bincount(self.dofs.ravel(), values.ravel(), len(self._local.array))
        self._local.scatter_reverse(la.InsertMode.add)

    def assemble(self, values: Floats) -> Floats:
        self._accumulate(values)
        return self._local.array[self._free]

    def gather(self, vector: Any) -> Floats:
        """Return a vector's values [cell, function], which are zero at the fixed unknowns."""
        self._local.array[:] = 0
        self._local.array[self._free] = vector
        self._local.scatter_forward()
        return self._local.array.take(self.dofs)

    def single_valued(self, values: Floats) -> Floats:
        """Give each unknown, in all its cells, the value that it has in one of them."""
        self._local.array[self.dofs] = values
        self._local.scatter_forward()
        return self._local.array[self.dofs]

    def free_values(self, values: Floats) -> Floats:
        """Return the vector that `gather` turns into these values."""
        self._local.array[self.dofs] = values
        return self._local.array[self._free]

    @cached_property
    def assembler(self) -> "Assembler":
        return Assembler(self.comm, self.numbers, self._starts)

    def joined(self, other: "DofMap") -> "Assembler":
        """Return an assembler whose vectors and element matrices have these unknowns first, and then the other's."""
        own, others = (np.searchsorted(each._starts, each.numbers, side="right") for each in (self, other))
        first = np.where(self.numbers < 0, -1, self.numbers + other._starts[own - 1])
        second = np.where(other.numbers < 0, -1, other.numbers + self._starts[others])
        return Assembler(self.comm, np.concatenate([first, second], axis=1), self._starts + other._starts)

    def prolongation(self, coarse: "DofMap", table: Floats) -> Matrix:
        """Return the matrix that is `table` [function, coarse function] on every cell."""
        rank = self.comm.rank
        blocks = kernels.interpolation(
            self.numbers, self._starts[rank], self.size, coarse.numbers, coarse._starts[rank], coarse.size, table
        )
        own, outer = (
            (rows.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType), values)
            for rows, columns, values in blocks
        )
        sizes = ((self.size, self.global_size), (coarse.size, coarse.global_size))
        return PETSc.Mat().createAIJWithArrays(sizes, (own, outer) if self.comm.size > 1 else own, comm=self.comm)

    def symmetric_matrix(self, block: int, parts: Iterable[tuple[slice, Floats]]) -> Matrix:
        """Sum element matrices [cell, entry], which come for a few cells at a time, and keep the upper triangle.

        Their unknowns come in blocks, each in its global order.
        """
        numbers, starts = self.numbers[:, ::block] // block, self._starts // block
        matrix = PETSc.Mat().createSBAIJ(
            ((self.size, self.global_size),) * 2,
            block,
            nnz=Assembler(self.comm, numbers, starts).upper_lengths,
            comm=self.comm,
        )
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # Preallocation sets this only on ranks that have rows, and assembly waits for ever if the ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        for cells, entries in parts:
            rows = numbers[cells].astype(PETSc.IntType)
            matrix.setValuesBlockedRCV(rows, rows, entries, addv=True)
        matrix.assemble()
        return matrix


class Assembler:
    """Each rank builds its own rows. It is sent the element matrices of other ranks' cells that touch them."""

    def __init__(self, comm: Comm, numbers: Integers, starts: Integers) -> None:
        first, last = starts[comm.rank : comm.rank + 2]
        self._comm, self._last, self._sizes = comm, last, (int(last - first), int(starts[-1]))
        cells, functions = np.nonzero((numbers >= last) | ((numbers >= 0) & (numbers < first)))
        owners = np.searchsorted(starts, numbers[cells, functions], side="right") - 1
        sent_cells, destinations = np.divmod(np.unique(cells * comm.size + owners), comm.size)
        shared, self._sent = np.unique(sent_cells, return_inverse=True)
        self._route = Route(comm, destinations)

        received = self._route.send(numbers[sent_cells])
        *pattern, slots = kernels.pattern(np.concatenate([numbers, received]), first, last - first)
        self._pattern = [array.astype(PETSc.IntType, copy=False) for array in pattern]
        self._count = len(pattern[1]) + len(pattern[3])
        width = numbers.shape[1]
        self._slots, self._received_slots = np.split(slots.reshape(-1, width**2), [len(numbers)])
        # Other ranks' rows gather in a buffer behind the matrix's own entries, which is zero between uses.
        self._buffer_shape = (len(shared), width**2)
        buffer = self._count + np.arange(len(shared) * width**2).reshape(-1, width, width)
        self._slots.reshape(-1, width, width)[cells, functions] = buffer[np.searchsorted(shared, cells), functions]

    @property
    def upper_lengths(self) -> tuple[Integers, Integers]:
        """The numbers of each row's own and outer entries in the upper triangle."""
        rows, columns, outer_rows, outer_columns = self._pattern
        is_upper = columns >= np.repeat(np.arange(len(rows) - 1, dtype=rows.dtype), np.diff(rows))
        own = np.searchsorted(np.flatnonzero(is_upper), rows)
        outer = np.searchsorted(np.flatnonzero(outer_columns >= self._last), outer_rows)
        return np.diff(own).astype(PETSc.IntType), np.diff(outer).astype(PETSc.IntType)

    def entries(self, terms: Iterable[MatrixTerm], start: Floats | None = None) -> Floats:
        """Return the stored entries of the sum of the terms, added to those of another matrix if there is a `start`."""
        values = np.zeros(self._count + math.prod(self._buffer_shape)) if start is None else start.copy()
        self.add(terms, values)
        return values

    def add(self, terms: Iterable[MatrixTerm], values: Floats) -> None:
        """Add the terms to some `entries`, in place."""
        step = max(_CHUNK // self._buffer_shape[1], 1)
        for weights, tensors, cells in terms:
            for first in range(0, len(weights), step):
                part = slice(first, first + step)
                slots = self._slots[part] if isinstance(cells, slice) else self._slots[cells[part]]
                kernels.scatter_add(slots, weights[part] if tensors is None else weights[part] @ tensors, values)
        buffer = values[self._count :].reshape(self._buffer_shape)
        kernels.scatter_add(self._received_slots, self._route.send(buffer[self._sent]), values)
        buffer[:] = 0

    def matrix(self, entries: Floats) -> Matrix:
        """Make a matrix that shares `entries`, which must not change while it lives."""
        rows, columns, outer_rows, outer_columns = self._pattern
        # PETSc renumbers the outer columns in place.
        return self._of(
            (rows, columns, entries[: len(columns)]),
            (outer_rows, outer_columns.copy(), entries[len(columns) : self._count]),
        )

    def without_zeros(self, entries: Floats) -> Matrix:
        """Make the matrix without its zeros, so that products are faster if its terms lie on a few cells."""
        rows, columns, outer_rows, outer_columns = self._pattern

        def kept(starts: Integers, indices: Integers, values: Floats) -> tuple[Integers, Integers, Floats]:
            places = np.flatnonzero(values)
            return np.searchsorted(places, starts).astype(PETSc.IntType), indices[places], values[places]

        return self._of(
            kept(rows, columns, entries[: len(columns)]),
            kept(outer_rows, outer_columns, entries[len(columns) : self._count]),
        )

    def _of(self, own: tuple[Any, ...], outer: tuple[Any, ...]) -> Matrix:
        blocks = (own, outer) if self._comm.size > 1 else own
        return PETSc.Mat().createAIJWithArrays((self._sizes, self._sizes), blocks, comm=self._comm)
