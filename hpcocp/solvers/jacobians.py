"""The linear systems of Newton's method, with their preconditioners. All collective.

W is the matrix of z ↦ (slope · δp, z), where slope = −∂v/∂p. Each active constraint subtracts some b bᵀ from it.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.parallel.collective import largest, reduced, total
from hpcocp.parallel.krylov import Krylov, Matrix, product, shell_matrix
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.multigrid import Multigrid


class Jacobian(ABC):
    loosest: float  # the Krylov tolerance far from the solution

    def __init__(self, points: ControlPoints, name: str, scale: float) -> None:
        """The multigrid is for K + scale · W."""
        self._points, self._level, self._name, self._scale = points, points.level, name, scale
        self._multigrid: Multigrid | None = None
        self._matrix: Matrix = None
        self._slope: Floats | None = None
        self._preconditioned_slope: Floats = np.zeros(0)
        self._corrections: list[Floats] = []

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        level, points = self._level, self._points
        self._corrections = corrections
        if self._slope is not None and largest(level.comm, not np.array_equal(slope, self._slope)) == 0:
            return
        self._slope = slope
        reaction = points.reaction(self._scale * slope)
        self._release_matrix()
        if self._multigrid is not None and self._still_preconditions(slope):
            self._matrix = level.matrix(level.space, reaction(level.space))
            return
        if self._multigrid is not None:
            self._multigrid.close()
        self._multigrid, self._preconditioned_slope = level.multigrid(self._name, reaction), slope
        self._matrix = self._multigrid.matrix

    def _still_preconditions(self, slope: Floats) -> bool:
        """Whether the change in W is at most of the size of K."""
        level = self._level
        constant = level.control_constant
        change = self._scale * np.abs(slope - self._preconditioned_slope)
        if largest(level.comm, change, 0.0) * constant**2 <= 2:
            return True
        # A change on a thin set of cells counts with their width, not with the domain's.
        widths = self._points.simplices.pick(level.form.diameters_squared) ** 0.5
        changed = change.max(axis=1, initial=0)
        few = total(level.comm, changed > 0) <= 4 * self._points.simplices.global_count ** (1 - 1 / level.dimension)
        return few and not level.controls.on_boundary and largest(level.comm, changed * widths, 0.0) * constant <= 2

    def _release_matrix(self) -> None:
        if self._multigrid is not None and self._matrix is not self._multigrid.matrix:
            self._matrix.destroy()

    def _times(self, vector: Floats) -> Floats:
        """(K + scale · W) vector"""
        result = product(self._level.comm, self._matrix, vector)
        for b in self._corrections:
            result -= self._scale * total(self._level.comm, b @ vector) * b
        return result

    @abstractmethod
    def solve(self, residual: Floats, tolerance: float) -> Floats: ...

    @abstractmethod
    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        """An estimate of the error in x, from one application of the preconditioner."""

    def close(self) -> None:
        self._release_matrix()
        if self._multigrid is not None:
            self._multigrid.close()


class SymmetricJacobian(Jacobian):
    """K + W, by CG."""

    loosest = 1e-2

    def __init__(self, points: ControlPoints) -> None:
        super().__init__(points, "newton", 1.0)

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        assert self._multigrid is not None
        shell = shell_matrix(self._level.comm, len(residual), self._times) if self._corrections else None
        try:
            self._multigrid.use_operator(self._matrix if shell is None else shell)
            return self._multigrid.solve(residual, tolerance)
        finally:
            self._multigrid.use_operator(self._multigrid.matrix)
            if shell is not None:
                shell.destroy()

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        assert self._multigrid is not None
        error = abs(total(self._level.comm, residual @ self._multigrid.precondition(residual)))
        return math.sqrt(error / (abs(state_energy) + error)) if error else 0.0


class CoupledJacobian(Jacobian):
    """[[K, W], [−M, K]] for (δq, δp), by GMRES.

    Scaling δp by σ, which is √α without constraints, balances W against M. The preconditioner adds both
    to the last block, and then factors into K + σW and K + M/σ. If control and observation cover Ω it is
    the PRESB preconditioner, whose spectrum lies in [1/2, 1] for every α and h.
    """

    loosest = 1e-4

    def __init__(self, points: ControlPoints, observed: Simplices, mass: Matrix) -> None:
        super().__init__(points, "coupled_control", 0.0)
        self._observed, self._mass = observed, mass
        self._observation: Multigrid | None = None

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        level, points = self._level, self._points
        support = total(level.comm, points.simplices.measures)
        thickness = total(level.comm, level.geometry.cells.measures) / support if level.controls.on_boundary else 1
        sigma = 1 / max(points.integral(np.sqrt(slope / thickness)) / support, 0.1 / level.friedrichs**2)
        if not 0.5 * sigma < self._scale < 2 * sigma:
            self.close()
            self._multigrid, self._slope, self._scale = None, None, sigma
            self._observation = level.multigrid(
                "coupled_observation", lambda space: [space.mass(self._observed, 1 / sigma)]
            )
        super().update(slope, corrections)

    def _operator(self, x: Floats) -> Floats:
        (state, adjoint), comm = np.split(x, 2), self._level.comm
        stiff_adjoint = product(comm, self._level.stiffness, adjoint)
        first = product(comm, self._level.stiffness, state) + self._times(adjoint) - stiff_adjoint
        return np.concatenate([first, stiff_adjoint - product(comm, self._mass, state) / self._scale])

    def _precondition(self, residual: Floats) -> Floats:
        assert self._multigrid is not None and self._observation is not None
        first, second = np.split(residual, 2)
        difference = self._observation.precondition(first - second)
        adjoint = self._multigrid.precondition(first - product(self._level.comm, self._level.stiffness, difference))
        return np.concatenate([difference + adjoint, adjoint])

    def _scaled(self, vector: Floats, factor: float) -> Floats:
        first, second = np.split(vector, 2)
        return np.concatenate([first, factor * second])

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        krylov = Krylov(self._level.watch, "coupled", "gmres")
        operator = shell_matrix(self._level.comm, len(residual), self._operator)
        try:
            krylov.ksp.setOperators(operator)
            # Restarts stall when α is tiny and the box is active, so keep what vectors memory allows.
            krylov.ksp.setGMRESRestart(int(np.clip(2e7 / largest(self._level.comm, len(residual), 1), 100, 1000)))
            krylov.use_preconditioner(self._precondition)
            krylov.set_up({"ksp_gmres_cgs_refinement_type": "refine_ifneeded"})
            # Rounding may allow no more than this; Newton's next step refines the result.
            return self._scaled(
                krylov.solve(self._scaled(residual, 1 / self._scale), max(tolerance, 1e-7)), self._scale
            )
        finally:
            krylov.close()
            operator.destroy()

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        comm = self._level.comm
        error = self._scaled(self._precondition(self._scaled(residual, 1 / self._scale)), self._scale)
        parts = [*np.split(error, 2), np.split(x, 2)[1]]
        state, adjoint, adjoint_energy = np.abs(
            reduced(comm, [v @ product(comm, self._level.stiffness, v) for v in parts])
        )
        # Each is measured against itself, unless it is negligible beside the other.
        state_energy = abs(state_energy)  # at a huge contrast, rounding can make it negative
        balance = 1e-8 * (state_energy + adjoint_energy / self._scale**2)
        ratios = [(state, state_energy), (adjoint / self._scale**2, adjoint_energy / self._scale**2)]
        return max(math.sqrt(e / (e + size + balance)) if e else 0.0 for e, size in ratios)

    def close(self) -> None:
        super().close()
        if self._observation is not None:
            self._observation.close()
