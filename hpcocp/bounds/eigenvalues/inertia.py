"""A number below the lowest eigenvalue λ of a_h, which is that of K x = λ M x, by a factorisation. All collective.

SLEPc's Ritz value is only a guess. A factorisation with only positive pivots proves that K − σM is positive
definite, and so that σ < λ, once a margin for its rounding has been taken off the diagonal.
"""

from contextlib import ExitStack, closing

import numpy as np
from petsc4py import PETSc

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart, Eigenvalue
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import Matrix
from hpcocp.linalg.ritz import factor_entries, lowest_ritz_pair
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.quadrature.simplices import Simplices

SHARES = (0.998, 0.98, 0.8, 0.2)  # of the Ritz value, tried in turn as σ
SPARE_ENTRIES = 1.25  # the confirming factor may have this many times the entries of SLEPc's
_UNSCALED = {"mat_mumps_icntl_8": 0}  # the margin does not cover a scaling


class Pencil:
    """The matrix K of a_h, and the matrix M of the L² product on some cells or facets."""

    def __init__(self, nonconforming: CrouzeixRaviart, linear: Lagrange, simplices: Simplices) -> None:
        self._geometry, self._space, d = nonconforming.geometry, nonconforming.space, nonconforming.geometry.dimension
        at_corners = 1 - d * np.eye(d + 1)  # the values of the Crouzeix-Raviart basis
        change, units = np.kron(at_corners, at_corners), np.eye((d + 1) ** 2)[:: d + 2]
        stiffness = linear.stiffness(nonconforming.metric.stiffness_weights).transformed(change)
        assert stiffness.tensors is not None
        entries, diagonal = self._space.assembler.entries, np.eye(d + 1).reshape(1, -1)

        absorption = MatrixTerm(nonconforming.absorption, units)
        self._stiffness = entries([stiffness, absorption])
        self._diagonal = entries([MatrixTerm(stiffness.weights, stiffness.tensors * diagonal), absorption])
        self._mass = entries(term.transformed(change) for term in linear.mass(simplices, simplices.most_measures))
        # If no entry of an element matrix is off by more than ε, then (d + 1)ε on its diagonal outweighs them all.
        self._assembly_margin = entries(
            [MatrixTerm((d + 1) * nonconforming.metric.stiffness_errors()[:, None], diagonal)]
        )
        self._mass_error = largest(simplices.comm, rounding.measure(simplices.conditioning))

    def lowest_eigenvalue(self) -> Eigenvalue:
        watch = self._geometry.watch
        with ExitStack() as cleanup:
            matrices = self._matrix(self._stiffness, cleanup), self._matrix(self._mass, cleanup)
            ritz = lowest_ritz_pair(watch, self._geometry.dimension, *matrices)
        if ritz is None:
            return Eigenvalue()
        for share in SHARES:
            watch.poll()
            if self._is_below(share * ritz.value, int(SPARE_ENTRIES * ritz.factor_entries)):
                return Eigenvalue(share * ritz.value / (rounding.upwards() + self._mass_error), ritz.value)
        return Eigenvalue()

    def _is_below(self, shift: float, most_entries: int) -> bool:
        """Tell whether K − shift·M is shown to be positive definite, by a factor with at most so many entries."""
        margin = self._assembly_margin + rounding.cholesky(most_entries, self._space.global_size) * self._diagonal
        entries = self._stiffness - shift * self._mass - margin
        if anywhere(self._space.comm, ~np.isfinite(entries)):
            return False
        factors = Factorisation(self._space.comm, self._geometry.dimension, "the domain's constants", _UNSCALED)
        with ExitStack() as cleanup, closing(factors):
            matrix = self._matrix(entries, cleanup)
            matrix.setOption(PETSc.Mat.Option.SPD, True)  # so that MUMPS does not pivot
            if not factors.factorise(matrix):
                return False
            negative_pivots, found_entries = factors.negative_pivots, factor_entries(factors.pc)
        if found_entries > most_entries:
            return self._is_below(shift, found_entries)
        return negative_pivots == 0

    def _matrix(self, entries: Floats, cleanup: ExitStack) -> Matrix:
        matrix = self._space.assembler.matrix(entries)
        cleanup.callback(matrix.destroy)
        return matrix
