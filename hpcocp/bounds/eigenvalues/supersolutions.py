"""Solves with the M-matrix L whose residual is small in every row. They only propose, and prove nothing. Collective."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import SolverError
from hpcocp.linalg.krylov import product
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.rounding import ROUNDOFF

REDUCTION, MOST_ROUNDS, MOST_ITERATIONS = 1e-2, 6, 300  # of the residual in each round of a solve
PLAIN_ROUNDS = 3  # after which a residual that is still too large in some rows is cushioned
NOISE = 8 * ROUNDOFF  # in Lw from rounding w, relative to L's diagonal times w


class Supersolutions:
    def __init__(self, nonconforming: CrouzeixRaviart, linear: Lagrange, term: MatrixTerm) -> None:
        space, geometry, d = nonconforming.space, nonconforming.geometry, nonconforming.geometry.dimension
        self._comm, self._prolongation, coarse = space.comm, None, None
        matrix = space.assembler.matrix(space.assembler.entries([term]))
        if not nonconforming.metric.is_stretched:
            facet_means = (1 - np.eye(d + 1)) / d
            on_linear = term.transformed(np.kron(facet_means, facet_means))
            coarse = linear.assembler.matrix(linear.assembler.entries([on_linear]))
            self._prolongation = space.prolongation(linear, facet_means)
        self._solver = Multigrid(
            geometry.watch, "m_matrix", d, matrix, coarse, self._prolongation, light=True, dominant=True
        )
        self._solver.ksp.setTolerances(max_it=MOST_ITERATIONS)

    def close(self) -> None:
        self._solver.close()
        if self._prolongation is not None:
            self._prolongation.destroy()

    def solve(self, load: Floats, shape: Floats, settled: float) -> Floats:
        """Return a w with Lw > 0 and near `load`. It resembles the positive `shape`.

        The inexact solve raises the largest load_i w_i/(shape_i (Lw)_i) by well under the factor `settled`.
        """
        comm, loaded, slack = self._comm, load > 0, (settled - 1) / 3
        start = shape * total(comm, shape @ load) / total(comm, shape @ self._times(shape))
        plain_rounds = 0 if anywhere(comm, ~loaded) else PLAIN_ROUNDS
        for rounds, (w, residual) in enumerate(self._iterates(load, start), 1):
            most = (1 + slack) * largest(comm, (w / shape)[loaded])
            deficit = residual - load * (1 - w / (most * shape))
            if rounds <= plain_rounds:
                if not anywhere(comm, deficit > 0):
                    return w
                continue
            diagonal, cushion = self._cushion
            needed, noise = largest(comm, deficit / diagonal, 0.0), NOISE * largest(comm, w)
            added = 2 * (needed + noise) * cushion
            if needed <= noise or largest(comm, (added / shape)[loaded]) <= slack * most:
                break
        return w + added

    @cached_property
    def _cushion(self) -> tuple[Floats, Floats]:
        """L's diagonal, and a vector that L takes to at least half of that. A multiple of it outweighs any residual.

        That is needed in rows without a load, and in those of tiny cells.
        """
        vector = self._solver.matrix.getDiagonal()
        diagonal = vector.array_r.copy()
        vector.destroy()
        for cushion, residual in self._iterates(diagonal, np.zeros_like(diagonal)):
            if not anywhere(self._comm, residual > diagonal / 2):
                return diagonal, cushion
        raise SolverError("rounding hides the sign of the residual")

    def _iterates(self, load: Floats, start: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield ever better solutions, each with its residual."""
        solution, residual = start, load - self._times(start)
        for _ in range(MOST_ROUNDS):
            solution = solution + self._solver.solve(residual, REDUCTION, is_checked_later=True)
            residual = load - self._times(solution)
            yield solution, residual

    def _times(self, vector: Floats) -> Floats:
        return product(self._comm, self._solver.matrix, vector)
