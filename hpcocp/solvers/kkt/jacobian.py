"""The linear systems of Newton's method, and the one that has no adjoint equation. All collective.

W is the matrix of z ↦ (slope · δp, z), where slope = −∂v/∂p. Each active constraint subtracts some b bᵀ from it.
"""

import math
from abc import ABC, abstractmethod
from contextlib import ExitStack

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.linalg.krylov import product, shell_matrix
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import anywhere, largest, reduced, total
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling

STALE = 2  # the size of a change in W, relative to K, beyond which a multigrid is made anew


class Jacobian(ABC):
    """The derivative of a system's residual, with its solver. The caller must close it."""

    loosest: float  # the Krylov tolerance far from the solution

    def __init__(self, points: ControlCoupling) -> None:
        self._points, self._assembly = points, points.assembly
        self._slope: Floats | None = None
        self._corrections: list[Floats] = []
        self._matrices = ExitStack()  # destroys those that were made for the present slope

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        """Take the `slope` [simplex, point] at the control points, and the active constraints' vectors b."""
        before, self._slope, self._corrections = self._slope, slope, corrections
        if before is None or anywhere(self._assembly.comm, not np.array_equal(slope, before)):
            self._matrices.close()
            self._assemble(slope)

    def _constraint_terms(self, vector: Floats) -> Floats | float:
        """Return Σ b bᵀ times the vector."""
        if not self._corrections:
            return 0.0
        products = reduced(self._assembly.comm, [b @ vector for b in self._corrections])
        return sum((factor * b for factor, b in zip(products, self._corrections, strict=True)), 0.0)

    @abstractmethod
    def _assemble(self, slope: Floats) -> None: ...

    @abstractmethod
    def solve(self, residual: Floats, tolerance: float) -> Floats:
        """Return Newton's step."""

    @abstractmethod
    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        """Estimate the error in x, by one application of the preconditioner."""

    @abstractmethod
    def close(self) -> None: ...


class LaggedMultigrid:
    """Multigrid for K + W, which is kept while W changes little. The caller must close it."""

    solver: Multigrid

    def __init__(self, points: ControlCoupling, name: str, weight: float = 1.0) -> None:
        """W is taken `weight` times."""
        self._points, self._name, self._weight = points, name, weight
        self._slope: Floats | None = None
        self.is_slight = True  # whether W is so beside K

    def update(self, slope: Floats) -> bool:
        """Make the solver anew if it does not suit this slope, and tell whether that was so."""
        assembly = self._points.assembly
        slight = STALE / (self._weight * assembly.control_constant**2)
        is_slight = largest(assembly.comm, slope, 0.0) <= slight
        if self._slope is not None and (
            (is_slight and self.is_slight) or largest(assembly.comm, np.abs(slope - self._slope), 0.0) <= slight
        ):
            return False
        self.close()
        self.solver = assembly.multigrid(self._name, self._points.reaction(slope, self._weight), is_slight)
        self._slope, self.is_slight = slope, is_slight
        return True

    def close(self) -> None:
        if self._slope is not None:
            self.solver.close()
        self._slope = None


class SymmetricJacobian(Jacobian):
    """K + weight × W for a symmetric K, solved by CG."""

    loosest = 1e-2

    def __init__(self, points: ControlCoupling, weight: float) -> None:
        super().__init__(points)
        self._weight = weight
        self._multigrid = LaggedMultigrid(points, "newton", weight)
        self._measured: tuple[Floats, Multigrid, Floats] | None = None  # a residual, and what a solver made of it
        self._assembled: tuple[Floats, Floats] | None = None  # a slope, and its matrix's entries

    def _assemble(self, slope: Floats) -> None:
        assembly, space, reaction = self._assembly, self._assembly.space, self._points.reaction
        if self._multigrid.update(slope):
            self._assembled = None
            if not self._multigrid.is_slight:
                self._matrix = self._multigrid.solver.matrix
                return
        if self._assembled is None:
            entries = assembly.entries(space, reaction(slope, self._weight)(space))
        else:  # few cells change, and by too little to cost digits
            before, entries = self._assembled
            space.assembler.add(reaction(slope - before, self._weight)(space), entries)
        self._matrix, self._assembled = space.assembler.matrix(entries), (slope, entries)
        self._matrices.callback(self._matrix.destroy)

    def _times(self, vector: Floats) -> Floats:
        return product(self._assembly.comm, self._matrix, vector) - self._weight * self._constraint_terms(vector)

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        solver, operator = self._multigrid.solver, self._matrix
        with ExitStack() as cleanup:
            if self._corrections:
                operator = shell_matrix(self._assembly.comm, len(residual), self._times)
                cleanup.callback(operator.destroy)
            solver.use_operator(operator)
            cleanup.callback(solver.use_operator, solver.matrix)
            if self._measured is None or self._measured[0] is not residual or self._measured[1] is not solver:
                return solver.solve(residual, tolerance)
            return self._after_a_step(residual, self._measured[2], tolerance)

    def _after_a_step(self, residual: Floats, direction: Floats, tolerance: float) -> Floats:
        """Solve, with the preconditioned residual that `relative_error` has left as the first step."""
        comm, change = self._assembly.comm, self._times(direction)
        square, curvature = reduced(comm, [residual @ direction, change @ direction])
        length = square / curvature if curvature else 0.0
        enough = tolerance * math.sqrt(abs(square))
        rest = self._multigrid.solver.solve(residual - length * change, 0.0, enough, is_checked_later=True)
        return length * direction + rest

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        solver = self._multigrid.solver
        self._measured = residual, solver, solver.precondition(residual)
        error = abs(total(self._assembly.comm, residual @ self._measured[2]))
        return math.sqrt(error / (abs(state_energy) + error)) if error else 0.0

    def close(self) -> None:
        self._matrices.close()
        self._multigrid.close()
