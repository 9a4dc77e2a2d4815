"""CG or GMRES with a two-level preconditioner: Chebyshev smoothing, and algebraic multigrid on linear elements."""

from petsc4py import PETSc

from hpcocp.linalg.krylov import Krylov, Matrix
from hpcocp.parallel.watch import Watch

_ALGEBRAIC: dict[int, dict[str, object]] = {
    2: {"strong_threshold": 0.25},
    3: {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4},
}


class Multigrid(Krylov):
    """A solver that owns `matrix` and `coarse`, but not `prolongation`. Without `coarse` it is wholly algebraic."""

    def __init__(
        self,
        watch: Watch,
        name: str,
        dimension: int,
        matrix: Matrix,
        coarse: Matrix | None = None,
        prolongation: Matrix | None = None,
        smoothing: int = 2,
        *,
        symmetric: bool = True,
        light: bool = False,
        dominant: bool = False,
    ) -> None:
        """Set up the solver, with `smoothing` steps before and after the coarse solve.

        `light` suits a few rough solves: in 3D it coarsens faster, which halves the set-up.
        A `dominant` diagonal puts the spectrum of Jacobi's method below 2, so that it needs no estimate.
        """
        method = "cg" if symmetric else "gmres"
        super().__init__(watch, name, method)
        self.matrix, self._coarse = matrix, coarse
        self.ksp.setOperators(matrix)
        is_cg = PETSc.Options().getString(f"{name}_ksp_type", method) == "cg"
        options: dict[str, object] = {"ksp_norm_type": "natural"} if is_cg else {}  # other methods lack that norm
        algebraic = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _ALGEBRAIC[dimension].items()}
        if light and dimension == 3:
            algebraic["pc_hypre_boomeramg_agg_nl"] = 1
        if matrix.getSize()[0] == 0 or (coarse is not None and coarse.getSize()[0] == 0):
            options["pc_type"] = "jacobi"
        elif coarse is None:
            options |= algebraic
        else:
            self.use_two_levels(prolongation, coarse)
            options |= {f"mg_coarse_{key}": value for key, value in algebraic.items()}
            options |= {
                "mg_coarse_ksp_type": "preonly",
                "mg_levels_ksp_type": "chebyshev",
                "mg_levels_ksp_max_it": smoothing,
                "mg_levels_pc_type": "pbjacobi" if matrix.getBlockSize() > 1 else "jacobi",
            }
            if dominant:
                options["mg_levels_ksp_chebyshev_eigenvalues"] = "0.3,2.05"
            else:
                # Tetrahedra of a high degree leave more of the spectrum to the smoother.
                damped = "0,0.08,0,1.15" if dimension == 3 and smoothing > 2 else "0,0.2,0,1.15"
                options |= {"mg_levels_esteig_ksp_type": method, "mg_levels_ksp_chebyshev_esteig": damped}
        self.set_up(options)

    def use_operator(self, operator: Matrix) -> None:
        """Solve with another operator, and keep the preconditioner."""
        self.ksp.setOperators(operator, self.matrix)

    def close(self) -> None:
        super().close()
        self.matrix.destroy()
        if self._coarse is not None:
            self._coarse.destroy()
