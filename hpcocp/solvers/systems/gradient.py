"""Flux tracking where a(·,·) has a c or an h, which the cost lacks: a(p, z) = (A(∇q − σ^d), ∇z). All collective."""

import math

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.fields.expression import minus
from hpcocp.parallel.collective import total
from hpcocp.problem.functional import Density
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.coupled import GradientJacobian
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.start import Start
from hpcocp.solvers.state import Fields, FluxData
from hpcocp.solvers.systems.coupled import CoupledSystem


class GradientSystem(CoupledSystem):
    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        level, (term,) = self.level, self.level.problem.cost
        assert isinstance(term, FluxTerm)
        self._target = level.flux_moments(minus(term.target_on(level.geometry), lifting.data.gradient))
        conduction, load = [level.coefficients.conduction(level.space)], -level.gradient_vector(self._target)
        if self.boundary_values is not None:
            load += level.space.assemble(level.space.act(conduction, self.boundary_values))
        self.observe(conduction, load)
        # Without Γ_D the adjoint has a(p, 1) = 0. A weak c or h holds it to that too feebly for floating point, so
        # a multiple of a(p, 1)a(z, 1) is added to its equation.
        self._holding: Floats = np.zeros(level.space.size)
        if not level.geometry.dirichlet.global_count:
            self._holding = level.anchoring * math.sqrt((level.looseness**2 - 1) / total(level.comm, level.anchoring))

    def _adjoint_load(self, state: Floats) -> Floats:
        return super()._adjoint_load(state - self.level.constant_part(state))

    def residual(self, x: Floats, load: Floats) -> Floats:
        residual = super().residual(x, load)
        self.adjoint_part(residual)[:] -= total(self.level.comm, self._holding @ self.adjoint_part(x)) * self._holding
        return residual

    def jacobian(self) -> Jacobian:
        return GradientJacobian(self.points, self.matrix, self._holding)

    def start(self, carried: Start) -> Floats:
        return self._joined(carried.state, carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        level, space = self.level, self.level.space
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self.discrete_state(vectors[0]), space.function(space.gather(vectors[1]))
        shortfall = self._target - level.flux_moments(level.geometry.gradient(state))
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, shortfall, level.load(Density()))
        return Fields(*vectors, adjoint, *fluxes, Start(state.data.coefficients, adjoint=adjoint.data.coefficients))
