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


class Krylov:
    """One KSP. Its options have the prefix `name_`, and its iterations are counted under `name`."""

    def __init__(self, watch: Watch, name: str, method: str) -> None:
        self._watch, self._name = watch, name
        self._interrupted = interrupted = [False]  # not self: a cycle would leave clean-up to the collector

        counted = 0

        def stop_on_request(_: Any, step: int, *__: Any) -> int | None:
            nonlocal counted
            watch.krylov_steps += step > counted  # a restart tests the same step again
            counted = step
            interrupted[0] = watch.stop_requested()
            return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN if interrupted[0] else None

        self.ksp = PETSc.KSP().create(watch.comm)
        self.ksp.setOptionsPrefix(f"{name}_")
        self.ksp.setType(method)
        self.ksp.setTolerances(divtol=1e30, max_it=20_000)
        self.ksp.addConvergenceTest(stop_on_request, prepend=True)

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

    def solve(self, right_hand_sides: Floats, tolerance: float, enough: float = 0.0) -> Floats:
        """Solve for a vector, or for each row of a block, until each residual is `tolerance` times its own load.

        One whose norm is small `enough` does too.
        """
        self.ksp.setTolerances(atol=max(enough, LEAST_RESIDUAL))
        if f"{self._name}_ksp_rtol" not in PETSc.Options():
            self.ksp.setTolerances(rtol=tolerance)
        solutions = np.zeros(right_hand_sides.shape)
        # For CG and GMRES, KSPMatSolve is the same loop, and tells only how the last row ended.
        for right_hand_side, solution in zip(np.atleast_2d(right_hand_sides), np.atleast_2d(solutions), strict=True):
            with checked(f"the {self._name} solve"):
                applied(self.ksp.solve, right_hand_side, solution, self._watch.comm)
            self._check_convergence()
        return solutions

    def _check_convergence(self) -> None:
        if self._interrupted[0]:
            raise Interrupted
        steps, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        self._watch.count(self._name, steps)
        if reason <= 0:
            raise NotConverged(
                f"the {self._name} solve failed after {steps} iterations: {_REASONS.get(reason, reason)}"
            )

    def close(self) -> None:
        self.ksp.destroy()
