"""Flux tracking in the energy norm of a symmetric form. All collective.

If ℓ + w is the state nearest to the target, then p = q_h − w. That halves the unknowns. The first flux balances the sum
of the state's and the adjoint's residuals, whose majorant the paper's algorithm minimises.
"""

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import polynomial
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.state import DiscreteSolution, FluxResidual
from hpcocp.solvers.warm_start import WarmStart


class FluxSystem(OptimalitySystem):
    def __init__(self, points: ControlCoupling, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        (term,) = self.assembly.problem.cost
        assert isinstance(term, FluxTerm)
        assembly = self.assembly
        self._target = assembly.flux_moments(term.target_on(assembly.geometry))
        absorbed = assembly.form.absorbed(term.excess(assembly.mesh, lifting.function))  # c(ℓ − y^d) and h(ℓ − y^d)
        self._absorbed = assembly.load(absorbed)
        self.fixed_load += absorbed
        pull = assembly.gradient_vector(self._target) - assembly.load_vector(self._absorbed)
        self._nearest = self.respond(pull)

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x - self._nearest)

    def start(self, carried: WarmStart) -> Floats:
        return self._nearest if carried.adjoint is None else self._nearest + self._vector_of(carried.adjoint)

    def solution(self, x: Floats) -> DiscreteSolution:
        space, adjoint_vector = self.assembly.space, x - self._nearest
        state, adjoint = self.discrete_state(x), space.function(space.gather(adjoint_vector))
        difference = polynomial(adjoint.data.coefficients - state.data.coefficients, space.degree)
        unlifted = self._target if self.lifting_moments is None else self._target - self.lifting_moments
        return DiscreteSolution(
            state_vector=x,
            adjoint_vector=adjoint_vector,
            adjoint=adjoint,
            flux=FluxResidual(adjoint, self._target, self._absorbed),
            adjoint_flux=FluxResidual(difference, unlifted, self._absorbed),
            start=WarmStart(adjoint=adjoint.data.coefficients),
        )
