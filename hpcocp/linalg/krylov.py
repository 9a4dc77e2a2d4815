"""PETSc solves on numpy arrays, each one checked. All collective.

A vector holds this rank's unknowns. A block [right-hand side, unknown] has one vector in each row.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Floats
from hpcocp.errors import SolverError
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.watch import Interrupted, Watch

Matrix = Any
LinearMap = Callable[[Floats], Floats]
LEAST_RESIDUAL = 1e-300  # in place of an absolute tolerance, since the data may have any scale
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class NotConverged(SolverError):
    """A solve has not reached its tolerance. This is raised on all ranks together."""


class LibraryError(SolverError):
    """PETSc has failed. This may be raised on some ranks only, so none can go on after it."""


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Set, for the body only, those PETSc options that the user has not set."""
    options = PETSc.Options(prefix)
    ours = [name for name in defaults if name not in options]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]


@contextmanager
def checked(what: str) -> Iterator[None]:
    """Report an error of PETSc's in one line, with its own words for the cause."""
    try:
        yield
    except PETSc.Error as error:
        cause = re.sub(r"^\[\d+\] *", "", str(error).strip().splitlines()[-1])
        raise LibraryError(f"{what} failed with PETSc error {error.ierr}: {cause}") from error


def applied(action: Callable[[Any, Any], None], argument: Floats, result: Floats, comm: Any) -> Floats:
    """Run a PETSc method of the form action(x, y) on arrays, and return `result`."""
    vectors = [PETSc.Vec().createWithArray(array, comm=comm) for array in (argument, result)]
    try:
        action(*vectors)
    finally:
        for vector in vectors:
            vector.destroy()
    return result


def product(comm: Comm, matrix: Matrix, vectors: Floats) -> Floats:
    """Multiply a vector, or each row of a block, by a square matrix."""
    result = np.empty(vectors.shape)
    for vector, row in zip(np.atleast_2d(vectors), np.atleast_2d(result), strict=True):
        applied(matrix.mult, vector, row, comm)
    return result


class _Shell:
    """A function of arrays, as PETSc's Python matrix or preconditioner."""

    def __init__(self, operator: LinearMap) -> None:
        self._operator = operator

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._operator(x.array_r.copy())

    apply = mult


def in_plain_storage(matrix: Matrix) -> Matrix:
    """Replace a matrix of blocks by one of single entries, as algebraic multigrid needs it."""
    plain = matrix.convert("aij", PETSc.Mat())
    plain.setBlockSize(1)
    matrix.destroy()
    return plain


def diagonal_of(matrix: Matrix) -> Floats:
    vector = matrix.getDiagonal()
    try:
        return np.array(vector.array_r)
    finally:
        vector.destroy()


def shell_matrix(comm: Comm, size: int, operator: LinearMap) -> Matrix:
    """Return a matrix that applies `operator` to this rank's `size` unknowns. The caller destroys it."""
    return PETSc.Mat().createPython(((size, None), (size, None)), _Shell(operator), comm=comm).setUp()


def precondition_by(pc: Any, operator: LinearMap) -> None:
    pc.setType("python")
    pc.setPythonContext(_Shell(operator))


def use_two_levels(pc: Any, prolongation: Matrix, coarse: Matrix) -> tuple[Any, Any]:
    """Make a preconditioner a two-level cycle, and return the KSPs of its smoother and of its coarse solve."""
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    pc.getMGCoarseSolve().setOperators(coarse)
    return pc.getMGSmoother(1), pc.getMGCoarseSolve()


class _StoppingTest:
    """Counts a KSP's steps, and ends a solve on request or after a step that is expected to suffice.

    It comes before PETSc's own test. It holds no solver, since a cycle would leave their clean-up to the collector.
    """

    def __init__(self, watch: Watch) -> None:
        self._watch, self._step = watch, 0
        self._first_norm = self._norm = 0.0
        self._contraction = 1.0  # by the latest step, of this solve or an earlier one
        self.may_foresee = self.has_foreseen = self.is_interrupted = False

    def __call__(self, ksp: Any, step: int, norm: float) -> int | None:
        self._watch.krylov_steps += step > self._step  # a restart tests the same step again
        self._step, self.is_interrupted = step, self._watch.stop_requested()
        if self.is_interrupted:
            return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        if self.has_foreseen:
            return PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if step == 0:
            self._first_norm = norm
        elif self._norm:
            self._contraction = norm / self._norm
        self._norm, aim = norm, max(ksp.rtol * self._first_norm, ksp.atol)
        if self.may_foresee and self._contraction * norm <= aim < norm:
            self.has_foreseen = True
            ksp.setNormType(PETSc.KSP.NormType.NONE)  # which saves CG the preconditioner's last application
        return None


class Krylov:
    """One KSP. Its options have the prefix `name_`, and its iterations are counted under `name`."""

    def __init__(self, watch: Watch, name: str, method: str) -> None:
        self._watch, self._name, self._test = watch, name, _StoppingTest(watch)
        self.ksp = PETSc.KSP().create(watch.comm)
        self.ksp.setOptionsPrefix(f"{name}_")
        self.ksp.setType(method)
        self.ksp.setTolerances(divtol=1e30, max_it=20_000)
        self.ksp.addConvergenceTest(self._test, prepend=True)

    def set_up(self, defaults: Mapping[str, object]) -> None:
        """Set up the solver with the user's options, and with `defaults` where there are none."""
        with default_options(f"{self._name}_", defaults), checked(f"setting up the {self._name} solve"):
            self.ksp.setFromOptions()
            self.ksp.setUp()
            if self.ksp.pc.getType() == "composite":  # its parts would wait until the options are gone
                self.ksp.pc.getCompositePC(1).setUp()

    def precondition(self, residual: Floats) -> Floats:
        """Apply the preconditioner to one vector."""
        with checked(f"the preconditioner of the {self._name} solve"):
            return applied(self.ksp.pc.apply, residual, np.zeros(len(residual)), self._watch.comm)

    def solve(
        self, right_hand_sides: Floats, tolerance: float, enough: float = 0.0, *, is_checked_later: bool = False
    ) -> Floats:
        """Solve for a vector, or for each row of a block, until each residual is `tolerance` times its own load.

        One whose norm is small `enough` does too. If it `is_checked_later` by the caller, CG leaves the last residual
        unmeasured.
        """
        self.ksp.setTolerances(atol=max(enough, LEAST_RESIDUAL))
        if f"{self._name}_ksp_rtol" not in PETSc.Options():
            self.ksp.setTolerances(rtol=tolerance)
        norm = self.ksp.getNormType()
        self._test.may_foresee = is_checked_later and self.ksp.getType() == "cg" and norm == PETSc.KSP.NormType.NATURAL
        solutions = np.zeros(right_hand_sides.shape)
        # For CG and GMRES, KSPMatSolve is the same loop, and tells only how the last row ended.
        for right_hand_side, solution in zip(np.atleast_2d(right_hand_sides), np.atleast_2d(solutions), strict=True):
            with checked(f"the {self._name} solve"):
                applied(self.ksp.solve, right_hand_side, solution, self._watch.comm)
            if self._test.has_foreseen:
                self._test.has_foreseen = False
                self.ksp.setNormType(norm)
            self._check_convergence()
        return solutions

    def _check_convergence(self) -> None:
        if self._test.is_interrupted:
            raise Interrupted
        steps, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        self._watch.count(self._name, steps)
        if reason <= 0:
            raise NotConverged(
                f"the {self._name} solve failed after {steps} iterations: {_REASONS.get(reason, reason)}"
            )

    def close(self) -> None:
        self.ksp.destroy()
