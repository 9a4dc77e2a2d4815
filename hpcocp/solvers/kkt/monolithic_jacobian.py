"""A preconditioner for [[K, W], [−M, K]] that treats state and adjoint together. All collective.

It needs no balance of W against M, so it does not mind where the box is active, or how small the observed set is. The
system is factorised on a coarse space. Unless that is the state's own, each node's two unknowns are smoothed together.
"""

import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.linalg.factorisation import WITHOUT_MATCHING, Factorisation
from hpcocp.linalg.krylov import Matrix, applied, diagonal_of, product
from hpcocp.parallel.collective import total
from hpcocp.solvers.kkt.coupled_jacobian import CoupledJacobian, balance
from hpcocp.solvers.kkt.jacobian import TooSlow
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.observation import Observation

POWER_STEPS = 6
SMOOTHED = (0.12, 1.25)  # the part of Jacobi's spectrum that Chebyshev's method damps, relative to its estimated top


def halves(vector: Floats) -> Floats:
    return vector.reshape(2, len(vector) // 2)


class MonolithicJacobian(CoupledJacobian):
    loosest = 1e-3

    def __init__(self, points: ControlPoints, matrix: Matrix, observation: Observation, coarse: Lagrange) -> None:
        super().__init__(points, matrix, 0.0)
        self._model, self._coarse, self._is_direct = observation, coarse, coarse is points.assembly.space
        self._factors = Factorisation(
            self._assembly.comm, self._assembly.dimension, "the coupled solve", WITHOUT_MATCHING
        )
        self._factorised: Matrix = None

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        assembly, self._corrections = self._assembly, corrections
        if not self._is_new(slope):
            return
        self._scale = balance(self._points, self._model, slope)
        reaction, assembler = self._points.reaction(self._scale * slope), assembly.space.assembler
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = assembler.without_zeros(assembler.entries(reaction(assembly.space)))  # here it is σW alone
        self._factorise(reaction(self._coarse))
        if self._is_direct:
            return
        k, w, m = map(diagonal_of, (assembly.stiffness, self._matrix, self._observation))
        m /= self._scale
        self._inverses = np.array([[k, -w], [m, k]]) / (k * k + w * m)
        vector: Floats = np.random.default_rng(0).standard_normal(2 * assembly.space.size)
        for _ in range(POWER_STEPS):
            vector = self._jacobi(self._plain(vector / math.sqrt(total(assembly.comm, vector**2))))
        self._top = math.sqrt(total(assembly.comm, vector**2))

    def _factorise(self, control: list[MatrixTerm]) -> None:
        """[[−M, K], [K, W]], which is symmetric."""
        assembly, space, assembler = self._assembly, self._coarse, self._coarse.assembler
        with ExitStack() as cleanup:
            first = assembler.matrix(assembler.entries(self._model.terms(space, -1 / self._scale)))
            stiffness, last = assembly.matrix(space, []), assembler.matrix(assembler.entries(control))
            nest = PETSc.Mat().createNest([[first, stiffness], [stiffness, last]], comm=assembly.comm)
            whole = nest.convert("aij", PETSc.Mat())
            for owned in (first, stiffness, last, nest):
                cleanup.callback(owned.destroy)
            if self._factorised is None:
                self._factorised = whole
            else:  # the same matrix keeps its ordering
                cleanup.callback(whole.destroy)
                whole.copy(self._factorised, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        assembly.watch.count("factorisations", 1)
        if not self._factors.factorise(self._factorised):
            raise TooSlow

    def _plain(self, x: Floats) -> Floats:
        """The operator without the constraints' terms."""
        (state, adjoint), comm, stiffness = halves(x), self._assembly.comm, self._assembly.stiffness
        first = product(comm, stiffness, state) + product(comm, self._matrix, adjoint)
        return np.concatenate(
            [first, product(comm, stiffness, adjoint) - product(comm, self._observation, state) / self._scale]
        )

    def _operator(self, x: Floats) -> Floats:
        result = self._plain(x)
        result[: len(x) // 2] -= self._corrected(x[len(x) // 2 :])
        return result

    def _precondition(self, residual: Floats) -> Floats:
        if self._is_direct:
            return self._factors.solve(halves(residual)[::-1].ravel())
        comm, prolongation, size = self._assembly.comm, self._assembly.prolongation, self._assembly.space.size
        x = self._smoothed(residual)
        left = halves(residual - self._plain(x))
        loads = [applied(prolongation.multTranspose, part, np.empty(self._coarse.size), comm) for part in left[::-1]]
        coarse = halves(self._factors.solve(np.concatenate(loads)))
        x += np.concatenate([applied(prolongation.mult, part, np.empty(size), comm) for part in coarse])
        return x + self._smoothed(residual - self._plain(x))

    def _jacobi(self, residual: Floats) -> Floats:
        return np.einsum("ijn,jn->in", self._inverses, halves(residual)).ravel()

    def _smoothed(self, residual: Floats) -> Floats:
        """Chebyshev's iteration from zero, with as many steps as the degree."""
        low, high = (share * self._top for share in SMOOTHED)
        centre, radius = (high + low) / 2, (high - low) / 2
        step, ratio = self._jacobi(residual) / centre, radius / centre
        x = step.copy()
        for _ in range(self._assembly.degree - 1):
            residual = residual - self._plain(step)
            following = 1 / (2 * centre / radius - ratio)
            step, ratio = following * (ratio * step + 2 / radius * self._jacobi(residual)), following
            x += step
        return x

    def close(self) -> None:
        self._factors.close()
        for matrix in (self._matrix, self._factorised):
            if matrix is not None:
                matrix.destroy()
