"""Flux tracking in the energy norm: ℓ + w is the state nearest to the target, and p = q_h − w. All collective."""

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.fields.expression import polynomial
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.start import Start
from hpcocp.solvers.state import Fields, FluxData
from hpcocp.solvers.systems.system import System


class FluxSystem(System):
    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        (term,) = self.level.problem.cost
        assert isinstance(term, FluxTerm)
        level = self.level
        self._target = level.flux_moments(term.target_on(level.geometry))
        absorbed = level.form.absorbed(term.excess(level.mesh, lifting.function))  # c(ℓ − y^d) and h(ℓ − y^d)
        self._absorbed, self.flux_data = level.load(absorbed), self.flux_data + absorbed
        pull = level.gradient_vector(self._target) - level.load_vector(self._absorbed)
        self._nearest = self._solve_poisson(pull + self.boundary_load)

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x - self._nearest)

    def start(self, carried: Start) -> Floats:
        return self._nearest if carried.adjoint is None else self._nearest + self._free(carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        space, adjoint_vector = self.level.space, x - self._nearest
        state, adjoint = self.discrete_state(x), space.function(space.gather(adjoint_vector))
        difference = polynomial(adjoint.data.coefficients - state.data.coefficients, space.degree)
        unlifted = self._target if self.lifting_moments is None else self._target - self.lifting_moments
        fluxes = FluxData(adjoint, self._target, self._absorbed), FluxData(difference, unlifted, self._absorbed)
        return Fields(x, adjoint_vector, adjoint, *fluxes, Start(adjoint=adjoint.data.coefficients))
