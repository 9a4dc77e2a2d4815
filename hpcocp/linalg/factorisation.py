"""MUMPS's factorisation of a symmetric matrix, which need not be definite. All collective."""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Floats
from hpcocp.linalg.krylov import Matrix, applied, checked, default_options
from hpcocp.parallel.collective import Comm, anywhere

# Room to work in, and in 2D the minimum-fill ordering, since nested dissection costs more than it saves.
MUMPS = {2: {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_7": 2}, 3: {"mat_mumps_icntl_14": 100}}
# For indefinite matrices. Matching, and its compressed ordering, cost more than the delayed pivots that they save.
WITHOUT_MATCHING = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}
MOST_ORDERED_ALONE, _IN_PARALLEL = 1_000_000, {"mat_mumps_icntl_28": 2}  # unknowns whose graph rank 0 may hold
_COUNTING_PIVOTS = {"mat_mumps_icntl_13": 1}  # ScaLAPACK counts none
# Other options, such as static pivoting, could defeat a proof. So only those for output, ordering and memory pass.
_PRIVATE = "hpcocp_pivots_"
_USERS_ICNTLS = (4, 7, 14, 22, 23, 28, 29)


class Factorisation:
    """The factors LDLᵀ of a matrix that the caller owns. The caller must close them."""

    def __init__(self, comm: Comm, dimension: int, what: str, options: Mapping[str, object] | None = None) -> None:
        self._comm = comm
        self._what = f"the factorisation for {what}"
        self._options = {**MUMPS[dimension], **_users_options(), **_COUNTING_PIVOTS, **(options or {})}
        self.pc = PETSc.PC().create(comm)
        self.pc.setOptionsPrefix(_PRIVATE)
        self.pc.setType("cholesky")
        self.pc.setFactorSolverType("mumps")

    def factorise(self, matrix: Matrix) -> bool:
        """Factorise the matrix, and return False if that fails, as at a pivot of zero.

        If only the matrix's values have changed, the ordering is kept.
        """
        is_large = self._comm.size > 1 and matrix.getSize()[0] > MOST_ORDERED_ALONE
        with checked(self._what), default_options(_PRIVATE, (_IN_PARALLEL if is_large else {}) | self._options):
            self.pc.setOperators(matrix)
            self.pc.setUp()
        return not anywhere(self._comm, self.pc.getFailedReason())

    @property
    def negative_pivots(self) -> int:
        return int(self.pc.getFactorMatrix().getMumpsInfog(12))

    def solve(self, loads: Floats) -> Floats:
        """Solve for a vector, or for all rows of a block in one pass through the factors."""
        solutions = np.zeros(loads.shape)
        with checked(self._what), ExitStack() as cleanup:
            if loads.ndim == 1:
                return applied(self.pc.apply, loads, solutions, self._comm)
            sizes = (loads.shape[1], None), (None, len(loads))  # PETSc stores by columns, which are the block's rows
            blocks = [
                PETSc.Mat().createDense(sizes, array=each.ravel(), comm=self._comm) for each in (loads, solutions)
            ]
            for block in blocks:
                cleanup.callback(block.destroy)
            self.pc.matApply(*blocks)
        return solutions

    def close(self) -> None:
        self.pc.destroy()


def _users_options() -> dict[str, str]:
    options = PETSc.Options("inertia_")
    names = [f"mat_mumps_icntl_{number}" for number in _USERS_ICNTLS]
    return {name: options.getString(name) for name in names if name in options}
