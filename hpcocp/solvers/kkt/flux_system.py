"""Flux tracking in the energy norm: ℓ + w is the state nearest to the target, and p = q_h − w. All collective."""

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import polynomial
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.state import Fields, FluxData
from hpcocp.solvers.warm_start import WarmStart


class FluxSystem(System):
    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        (term,) = self.assembly.problem.cost
        assert isinstance(term, FluxTerm)
        assembly = self.assembly
        self._target = assembly.flux_moments(term.target_on(assembly.geometry))
        absorbed = assembly.form.absorbed(term.excess(assembly.mesh, lifting.function))  # c(ℓ − y^d) and h(ℓ − y^d)
        self._absorbed, self.flux_data = assembly.load(absorbed), self.flux_data + absorbed
        pull = assembly.gradient_vector(self._target) - assembly.load_vector(self._absorbed)
        self._nearest = self._solve_poisson(pull + self.boundary_load)

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x - self._nearest)

    def start(self, carried: WarmStart) -> Floats:
        return self._nearest if carried.adjoint is None else self._nearest + self._free(carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        space, adjoint_vector = self.assembly.space, x - self._nearest
        state, adjoint = self.discrete_state(x), space.function(space.gather(adjoint_vector))
        difference = polynomial(adjoint.data.coefficients - state.data.coefficients, space.degree)
        unlifted = self._target if self.lifting_moments is None else self._target - self.lifting_moments
        fluxes = FluxData(adjoint, self._target, self._absorbed), FluxData(difference, unlifted, self._absorbed)
        return Fields(x, adjoint_vector, adjoint, *fluxes, WarmStart(adjoint=adjoint.data.coefficients))
