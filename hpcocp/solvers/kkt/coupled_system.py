"""The state equation coupled with an adjoint equation a(p, z) = (Cq − t, Cz). x holds q_h, then p. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.linalg.krylov import Matrix, product
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.control_points import ControlPoints


class CoupledSystem(System):
    path_tolerance = 1e-5

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        self.size = 2 * self.assembly.space.size
        self.matrix: Matrix = None

    def observe(self, terms: list[MatrixTerm], load: Floats, centre: Floats | float = 0.0) -> None:
        """Each kind calls this with the matrix of (Cy, Cz), and the vector of (Cq − t, Cz) at the state `centre`."""
        if self.matrix is not None:
            self.matrix.destroy()
        assembler = self.assembly.space.assembler
        self.matrix, self._load, self._centre = (
            self.assembly.own(assembler.without_zeros(assembler.entries(terms))),
            load,
            centre,
        )

    def state_part(self, x: Floats) -> Floats:
        return x[: self.size // 2]

    def adjoint_part(self, x: Floats) -> Floats:
        return x[self.size // 2 :]

    def _adjoint_load(self, state: Floats) -> Floats:
        return self._load + product(self.assembly.comm, self.matrix, state - self._centre)

    def residual(self, x: Floats, load: Floats) -> Floats:
        adjoint = self._adjoint_load(self.state_part(x)) - self.assembly.stiffness_times(self.adjoint_part(x))
        return np.concatenate([super().residual(x, load), adjoint])

    def respond(self, load: Floats) -> Floats:
        state = super().respond(load)
        return np.concatenate([state, self._solve_poisson(self._adjoint_load(state))])

    def energy(self, x: Floats) -> float:
        return super().energy(self.state_part(x))

    def _joined(self, state: Floats | None, adjoint: Floats | None) -> Floats:
        """x from Bernstein coefficients; zero if either is missing."""
        if state is None or adjoint is None:
            return np.zeros(self.size)
        return np.concatenate([self._free(state), self._free(adjoint)])
