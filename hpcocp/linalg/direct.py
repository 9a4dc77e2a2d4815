"""Solves with a positive definite matrix by its Cholesky factors, for many right-hand sides at once. All collective."""

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Floats
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import Matrix, NotConverged, diagonal_of, product
from hpcocp.parallel.collective import reduced
from hpcocp.parallel.watch import Watch

BACKWARD_ERROR = 1e-11  # that a solution may have, once the diagonal is scaled to 1
NESTED_DISSECTION = 5  # MUMPS's number for METIS


class Direct:
    """A solver that owns its matrix once `factorise` has succeeded. Its solves count as one iteration each."""

    def __init__(self, watch: Watch, name: str, dimension: int, matrix: Matrix) -> None:
        self._watch, self._name, self.matrix = watch, name, matrix
        options: dict[str, object] = {"mat_mumps_icntl_8": 0}  # it needs no scaling
        if (block := matrix.getBlockSize()) > 1:  # ordering the blocks is far quicker
            options["mat_mumps_icntl_15"] = -block
            if dimension == 3:
                options["mat_mumps_icntl_7"] = NESTED_DISSECTION
        self._factors = Factorisation(watch.comm, dimension, f"the {name} solve", options)

    def factorise(self) -> bool:
        """Tell whether the factors could be made, and show the matrix to be definite. If not, they are dropped."""
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        if self._factors.factorise(self.matrix) and not self._factors.negative_pivots:
            self._scales = np.sqrt(diagonal_of(self.matrix))
            return True
        self._factors.close()
        return False

    def solve(self, right_hand_sides: Floats, tolerance: float) -> Floats:
        """Solve for a vector, or for each row of a block. Whatever the `tolerance`, only rounding is left."""
        self._watch.poll()
        comm, solutions = self._watch.comm, self._factors.solve(right_hand_sides)
        residuals = right_hand_sides - product(comm, self.matrix, solutions)
        sizes = [np.abs(each).sum(axis=-1) for each in (residuals / self._scales, solutions * self._scales)]
        errors, allowed = reduced(comm, sizes)
        self._watch.count(self._name, errors.size)
        if not np.all(errors <= BACKWARD_ERROR * allowed):
            raise NotConverged(f"the {self._name} solve failed: its factors leave a residual that is not rounding")
        return solutions

    def close(self) -> None:
        self._factors.close()
        self.matrix.destroy()
