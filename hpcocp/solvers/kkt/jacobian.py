"""The linear systems of Newton's method, with their preconditioners. All collective.

W is the matrix of z ↦ (slope · δp, z), where slope = −∂v/∂p. Each active constraint subtracts some b bᵀ from it.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.linalg.krylov import Matrix, product, shell_matrix
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.solvers.optimisation.control_points import ControlPoints


class TooSlow(Exception):
    """A preconditioner has failed, or run out of patience."""


class Jacobian(ABC):
    loosest: float  # the Krylov tolerance far from the solution

    @abstractmethod
    def update(self, slope: Floats, corrections: list[Floats]) -> None: ...

    @abstractmethod
    def solve(self, residual: Floats, tolerance: float) -> Floats: ...

    @abstractmethod
    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        """An estimate of the error in x, from one application of the preconditioner."""

    @abstractmethod
    def close(self) -> None: ...


class AssembledJacobian(Jacobian):
    def __init__(self, points: ControlPoints, name: str, scale: float) -> None:
        """The multigrid is for K + scale · W."""
        self._points, self._assembly, self._name, self._scale = points, points.assembly, name, scale
        self._multigrid: Multigrid | None = None
        self._matrix: Matrix = None
        self._slope: Floats | None = None
        self._preconditioned_slope: Floats = np.zeros(0)
        self._corrections: list[Floats] = []

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        assembly, points = self._assembly, self._points
        self._corrections = corrections
        if not self._is_new(slope):
            return
        reaction = points.reaction(self._scale * slope)
        self._release_matrix()
        if self._multigrid is not None and self._still_preconditions(slope):
            self._matrix = assembly.matrix(assembly.space, reaction(assembly.space))
            return
        if self._multigrid is not None:
            self._multigrid.close()
        self._multigrid, self._preconditioned_slope = assembly.multigrid(self._name, reaction), slope
        self._matrix = self._multigrid.matrix

    def _is_new(self, slope: Floats) -> bool:
        before, self._slope = self._slope, slope
        return before is None or anywhere(self._assembly.comm, not np.array_equal(slope, before))

    def _still_preconditions(self, slope: Floats) -> bool:
        """Whether the change in W is at most of the size of K."""
        assembly = self._assembly
        constant = assembly.control_constant
        change = self._scale * np.abs(slope - self._preconditioned_slope)
        if largest(assembly.comm, change, 0.0) * constant**2 <= 2:
            return True
        # A change on a thin set of cells counts with their width, not with the domain's.
        widths = self._points.simplices.pick(assembly.form.metric.diameters_squared) ** 0.5
        changed = change.max(axis=1, initial=0)
        few = total(assembly.comm, changed > 0) <= 4 * self._points.simplices.global_count ** (
            1 - 1 / assembly.dimension
        )
        return (
            few and not assembly.controls.on_boundary and largest(assembly.comm, changed * widths, 0.0) * constant <= 2
        )

    def _release_matrix(self) -> None:
        if self._multigrid is not None and self._matrix is not self._multigrid.matrix:
            self._matrix.destroy()

    def _times(self, vector: Floats) -> Floats:
        """(K + scale · W) vector"""
        result = product(self._assembly.comm, self._matrix, vector)
        return result - self._corrected(vector) if self._corrections else result

    def _corrected(self, vector: Floats) -> Floats | float:
        """What the active constraints take from that."""
        return sum((self._scale * total(self._assembly.comm, b @ vector) * b for b in self._corrections), 0.0)

    def close(self) -> None:
        self._release_matrix()
        if self._multigrid is not None:
            self._multigrid.close()


class SymmetricJacobian(AssembledJacobian):
    """K + weight × W, by CG."""

    loosest = 1e-2

    def __init__(self, points: ControlPoints, weight: float) -> None:
        super().__init__(points, "newton", weight)

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        assert self._multigrid is not None
        shell = shell_matrix(self._assembly.comm, len(residual), self._times) if self._corrections else None
        try:
            self._multigrid.use_operator(self._matrix if shell is None else shell)
            return self._multigrid.solve(residual, tolerance)
        finally:
            self._multigrid.use_operator(self._multigrid.matrix)
            if shell is not None:
                shell.destroy()

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        assert self._multigrid is not None
        error = abs(total(self._assembly.comm, residual @ self._multigrid.precondition(residual)))
        return math.sqrt(error / (abs(state_energy) + error)) if error else 0.0
