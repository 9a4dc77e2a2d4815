"""The state equation coupled with an adjoint equation a(p, z) = (Cq − t, Cz). x holds q_h, then p. All collective."""

from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.parallel.krylov import Matrix, product
from hpcocp.solvers.systems.system import System


class CoupledSystem(System):
    def observe(self, terms: list[MatrixTerm], load: Floats) -> None:
        """Each kind calls this once, with the matrix of (Cy, Cz) and the vector of (Cℓ − t, Cz)."""
        space = self.level.space
        self.size, self._terms, self._load = 2 * space.size, terms, load
        if self.boundary_values is not None:
            self._load = load + space.assemble(space.act(terms, self.boundary_values))

    @cached_property
    def observation(self) -> Matrix:
        assembler = self.level.space.assembler
        return self.level.own(assembler.matrix(assembler.entries(self._terms)))

    def state_part(self, x: Floats) -> Floats:
        return x[: self.size // 2]

    def adjoint_part(self, x: Floats) -> Floats:
        return x[self.size // 2 :]

    def _adjoint_load(self, state: Floats) -> Floats:
        return self._load + product(self.level.comm, self.observation, state)

    def residual(self, x: Floats, load: Floats) -> Floats:
        adjoint = self._adjoint_load(self.state_part(x)) - self.level.stiffness_times(self.adjoint_part(x))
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
