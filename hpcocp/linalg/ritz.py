"""SLEPc's guesses at extreme eigenvalues. They prove nothing. All collective."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcocp.arrays import Floats
from hpcocp.linalg.factorisation import MUMPS
from hpcocp.linalg.krylov import Krylov, LinearMap, Matrix, checked, default_options, shell_matrix
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Interrupted, Watch

# The rough ones are for iterative solves with K. A Rayleigh quotient errs by only the square of the vector's error.
TOLERANCE, ROUGH_TOLERANCE = 1e-3, 0.03
SUBSPACE, ROUGH_SUBSPACE = 8, 4
MOST_RESTARTS, MOST_OPERATOR_RESTARTS = 1000, 30
INNER_TOLERANCE = 1e-2
MOST_INNER_STEPS = 300
_FACTORISING = {"st_ksp_type": "preonly", "st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}


class RitzPair(NamedTuple):
    value: float
    vector: Floats
    factor_entries: int  # of K, if MUMPS factorised it


def lowest_ritz_pair(
    watch: Watch, dimension: int, stiffness: Matrix, mass: Matrix, solver: Krylov | None = None
) -> RitzPair | None:
    """Return the lowest eigenpair of K x = λ M x, or None if it is not found.

    K is factorised, unless there is a `solver` for it, which must not stop on request.
    """
    eps, vector = SLEPc.EPS().create(watch.comm), stiffness.createVecRight()
    with ExitStack() as cleanup:
        cleanup.callback(eps.destroy)
        cleanup.callback(vector.destroy)
        # The largest eigenvalue of the reversed pencil, since M is singular for the trace.
        eps.setOperators(mass, stiffness)
        vector.set(1)
        eps.setInitialSpace([vector])
        try:
            _solve(eps, watch, dimension, solver)
        except (PETSc.Error, SystemError):  # as when rounding makes K indefinite. slepc4py wraps the one in the other
            eps.incRef()  # SLEPc cannot destroy a solver that failed in the middle of a step
            return None
        if eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.CONVERGED_USER:
            raise Interrupted
        largest_value = eps.getEigenpair(0, vector).real if eps.getConverged() else 0.0
        mode = vector.array_r.copy()
        if not 0 < largest_value < np.inf or anywhere(watch.comm, ~np.isfinite(mode)):
            return None
        return RitzPair(1 / largest_value, mode, factor_entries(eps.getST().getKSP().getPC()))


def _solve(eps: Any, watch: Watch, dimension: int, solver: Krylov | None) -> None:
    def ending(_: Any, restarts: int, most: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if watch.stop_requested():
            return int(reasons.CONVERGED_USER)
        if converged >= wanted:
            return int(reasons.CONVERGED_TOL)
        return int(reasons.DIVERGED_ITS if restarts >= most else reasons.CONVERGED_ITERATING)

    eps.setOptionsPrefix("constants_")
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setTolerances(TOLERANCE if solver is None else ROUGH_TOLERANCE, MOST_RESTARTS)
    eps.setStoppingTest(ending)
    options: dict[str, object] = {"eps_ncv": SUBSPACE if solver is None else ROUGH_SUBSPACE}
    if solver is None:
        options |= _FACTORISING | {f"st_{key}": value for key, value in MUMPS[dimension].items()}
    with default_options("constants_", options):
        eps.setFromOptions()
        if solver is not None:
            solver.ksp.setTolerances(rtol=INNER_TOLERANCE, max_it=MOST_INNER_STEPS)
            eps.getST().setKSP(solver.ksp)
        eps.solve()


def dominant_pair(watch: Watch, operator: LinearMap, start: Floats, tolerance: float) -> tuple[float, Floats] | None:
    """Return the largest eigenpair of an operator whose spectrum is real, or None if it is not found."""
    eps, shell = SLEPc.EPS().create(watch.comm), shell_matrix(watch.comm, len(start), operator)
    vector = shell.createVecRight()
    with ExitStack() as cleanup, checked("the search for an eigenvalue"):
        for owned in (eps, shell, vector):
            cleanup.callback(owned.destroy)
        vector.array[:] = start
        eps.setOperators(shell)
        eps.setInitialSpace([vector])
        eps.setDimensions(1, min(SUBSPACE, shell.getSize()[0]))
        eps.setTolerances(tolerance, MOST_OPERATOR_RESTARTS)
        eps.solve()
        value = eps.getEigenpair(0, vector).real if eps.getConverged() else 0.0
        return (value, vector.array_r.copy()) if 0 < value < np.inf else None


def factor_entries(pc: Any) -> int:
    """Return the number of entries in the factors, or zero for a solver other than MUMPS."""
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return 0
    count = pc.getFactorMatrix().getMumpsInfog(29)
    return int(count if count >= 0 else (1 - count) * 10**6)  # a negative count is in millions
