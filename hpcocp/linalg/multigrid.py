"""CG or GMRES with a two-level preconditioner: Chebyshev smoothing, and algebraic multigrid on linear elements."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpcocp.arrays import Floats, Mask
from hpcocp.errors import SolverError
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import Krylov, Matrix, precondition_by, use_two_levels
from hpcocp.parallel.collective import collectively
from hpcocp.parallel.watch import Watch

_ALGEBRAIC: dict[int, dict[str, object]] = {
    2: {"strong_threshold": 0.25},
    3: {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4},
}


class Multigrid(Krylov):
    """A solver that owns `matrix` and a `coarse` matrix. Without `coarse` it is wholly algebraic.

    It does not own `prolongation`, nor a solver that is given as `coarse`.
    """

    def __init__(
        self,
        watch: Watch,
        name: str,
        dimension: int,
        matrix: Matrix,
        coarse: "Matrix | Multigrid | None" = None,
        prolongation: Matrix | None = None,
        smoothing: int = 2,
        *,
        symmetric: bool = True,
        light: bool = False,
        dominant: bool = False,
        together: Mask | None = None,
    ) -> None:
        """Set up the solver, with `smoothing` steps before and after the coarse solve.

        `light` suits a few rough solves: in 3D it coarsens faster, which halves the set-up.
        A `dominant` diagonal puts the spectrum of Jacobi's method below 2, so that it needs no estimate.
        Each rank's unknowns that are `together` are solved for exactly, before and after each cycle.
        """
        method = "cg" if symmetric else "gmres"
        super().__init__(watch, name, method)
        borrowed = coarse if isinstance(coarse, Multigrid) else None
        self.matrix = matrix
        self._coarse: Matrix | None = None if borrowed else coarse
        coarse_matrix: Matrix | None = borrowed.matrix if borrowed else self._coarse
        self._block: _Block | None = None
        self.ksp.setOperators(matrix)
        is_cg = PETSc.Options().getString(f"{name}_ksp_type", method) == "cg"
        options: dict[str, object] = {"ksp_norm_type": "natural"} if is_cg else {}  # other methods lack that norm
        algebraic = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _ALGEBRAIC[dimension].items()}
        if light and dimension == 3:
            algebraic["pc_hypre_boomeramg_agg_nl"] = 1
        if matrix.getSize()[0] == 0 or (coarse_matrix is not None and coarse_matrix.getSize()[0] == 0):
            options["pc_type"] = "jacobi"
        elif coarse is None:
            options |= algebraic
        else:
            cycle = self.ksp.pc if together is None else self._between_block_solves(together)
            _, coarse_solver = use_two_levels(cycle, prolongation, coarse_matrix)
            if borrowed:
                precondition_by(coarse_solver.pc, borrowed.precondition)
            else:
                options |= {f"mg_coarse_{key}": value for key, value in algebraic.items()}
            options |= {
                "mg_coarse_ksp_type": "preonly",
                "mg_levels_ksp_type": "chebyshev",
                "mg_levels_ksp_max_it": smoothing,
                "mg_levels_pc_type": "jacobi",
            }
            if dominant:
                options["mg_levels_ksp_chebyshev_eigenvalues"] = "0.3,2.05"
            else:
                # Tetrahedra leave more of the spectrum to the smoother, above all at a high degree.
                damped = f"0,{0.2 if dimension == 2 else 0.12 if smoothing <= 2 else 0.08},0,1.15"
                options |= {"mg_levels_esteig_ksp_type": method, "mg_levels_ksp_chebyshev_esteig": damped}
                options["mg_levels_ksp_chebyshev_esteig_steps"] = 6 if symmetric and smoothing == 2 else 10
        self.set_up(options)

    def _between_block_solves(self, together: Mask) -> Any:
        """Return a preconditioner that acts between two solves for some unknowns, and takes this solver's options."""
        with collectively(self._watch.comm):
            self._block = _Block(self.matrix, together)
        whole = self.ksp.pc
        whole.setType("composite")
        whole.setCompositeType(PETSc.PC.CompositeType.SYMMETRIC_MULTIPLICATIVE)
        for kind in ("python", "mg"):
            whole.addCompositePCType(kind)
        precondition_by(whole.getCompositePC(0), self._block.solve)
        inner = whole.getCompositePC(1)
        inner.setOptionsPrefix(self.ksp.getOptionsPrefix())
        inner.setOperators(self.matrix)
        return inner

    def use_operator(self, operator: Matrix) -> None:
        """Solve with another operator, and keep the preconditioner."""
        self.ksp.setOperators(operator, self.matrix)

    def close(self) -> None:
        super().close()
        self.matrix.destroy()
        if self._coarse is not None:
            self._coarse.destroy()
        if self._block:
            self._block.close()


class _Block:
    """The factors of a matrix's block on some of this rank's unknowns. Nothing here communicates."""

    def __init__(self, matrix: Matrix, members: Mask) -> None:
        self._members = members
        chosen = PETSc.IS().createGeneral(np.flatnonzero(members).astype(PETSc.IntType), comm=MPI.COMM_SELF)
        self._matrix = matrix.getDiagonalBlock().createSubMatrix(chosen, chosen)
        chosen.destroy()
        self._factors = Factorisation(MPI.COMM_SELF, 3, "the thin cells")
        if members.any() and not self._factors.factorise(self._matrix):
            raise SolverError("the factorisation for the thin cells failed")

    def solve(self, residual: Floats) -> Floats:
        correction = np.zeros_like(residual)
        if self._members.any():
            correction[self._members] = self._factors.solve(residual[self._members])
        return correction

    def close(self) -> None:
        self._factors.close()
        self._matrix.destroy()
