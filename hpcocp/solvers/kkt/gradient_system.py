"""Flux tracking where a(·,·) has a c or an h, which the cost lacks: a(p, z) = (A(∇q − σ^d), ∇z). All collective."""

import math

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import minus
from hpcocp.parallel.collective import total
from hpcocp.problem.functional import Integrand
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.kkt.coupled_jacobian import GradientJacobian
from hpcocp.solvers.kkt.coupled_system import CoupledSystem
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.state import Fields, FluxData
from hpcocp.solvers.warm_start import WarmStart


class GradientSystem(CoupledSystem):
    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        assembly, (term,) = self.assembly, self.assembly.problem.cost
        assert isinstance(term, FluxTerm)
        self._target = assembly.flux_moments(minus(term.target_on(assembly.geometry), lifting.data.gradient))
        conduction, load = (
            [assembly.element_matrices.conduction(assembly.space)],
            -assembly.gradient_vector(self._target),
        )
        if self.boundary_values is not None:
            load += assembly.space.assemble(assembly.space.act(conduction, self.boundary_values))
        self.observe(conduction, load)
        # Without Γ_D the adjoint has a(p, 1) = 0. A weak c or h holds it to that too feebly for floating point, so
        # a multiple of a(p, 1)a(z, 1) is added to its equation.
        self._holding: Floats = np.zeros(assembly.space.size)
        if not assembly.geometry.dirichlet.global_count:
            self._holding = assembly.stiffness_times_one * math.sqrt(
                (assembly.friedrichs_ratio**2 - 1) / total(assembly.comm, assembly.stiffness_times_one)
            )

    def _adjoint_load(self, state: Floats) -> Floats:
        return super()._adjoint_load(state - self.assembly.constant_part(state))

    def residual(self, x: Floats, load: Floats) -> Floats:
        residual = super().residual(x, load)
        self.adjoint_part(residual)[:] -= (
            total(self.assembly.comm, self._holding @ self.adjoint_part(x)) * self._holding
        )
        return residual

    def jacobian(self) -> Jacobian:
        return GradientJacobian(self.points, self.matrix, self._holding)

    def start(self, carried: WarmStart) -> Floats:
        return self._joined(carried.state, carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        assembly, space = self.assembly, self.assembly.space
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self.discrete_state(vectors[0]), space.function(space.gather(vectors[1]))
        shortfall = self._target - assembly.flux_moments(assembly.geometry.gradient(state))
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, shortfall, assembly.load(Integrand()))
        return Fields(*vectors, adjoint, *fluxes, WarmStart(state.data.coefficients, adjoint=adjoint.data.coefficients))
