"""Flux tracking where a(·,·) has a c or an h, which the cost lacks: a(p, z) = (A(∇q − σ^d), ∇z). All collective."""

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.fields.expression import minus
from hpcocp.problem.functional import Density
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.coupled import GradientJacobian
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.start import Start
from hpcocp.solvers.systems.coupled import CoupledSystem
from hpcocp.solvers.systems.system import Fields, FluxData


class GradientSystem(CoupledSystem):
    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        level, (term,) = self.level, self.level.problem.cost
        assert isinstance(term, FluxTerm)
        self._target = level.flux_moments(minus(term.target_on(level.mesh), lifting.data.gradient))
        self.observe([level.coefficients.conduction(level.space)], -level.gradient_vector(self._target))

    def jacobian(self) -> Jacobian:
        return GradientJacobian(self.points, self.observation)

    def start(self, carried: Start) -> Floats:
        return self._joined(carried.state, carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        level, space = self.level, self.level.space
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self._state(vectors[0]), space.function(space.gather(vectors[1]))
        shortfall = self._target - level.flux_moments(level.geometry.gradient(state))
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, shortfall, level.load(Density()))
        return Fields(*vectors, adjoint, *fluxes, Start(state.data.coefficients, adjoint=adjoint.data.coefficients))
