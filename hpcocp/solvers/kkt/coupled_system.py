"""The optimality system of any cost and any form. All collective.

The state equation is coupled with the adjoint equation a(z, p) = Σ (C_j q − t_j, C_j z) of the terms' quadratic model.
The vector x holds q_h, then p.
"""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import Expr
from hpcocp.linalg.krylov import Matrix, product
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.cost_terms.term import Norm
from hpcocp.solvers.kkt.coupled_jacobian import CoupledJacobian
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.preconditioners import halves, preconditioners_for
from hpcocp.solvers.kkt.system import (
    COMPARE_BELOW,
    TARGET_MAY_WIN,
    OptimalitySystem,
    lifts_for_a_small_alpha,
    relative_alpha,
)
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Assembly
from hpcocp.solvers.pde.observation import (
    TARGET_ACCURACY,
    AdjointLoad,
    Observation,
    damped_length,
    sees_only_gradients,
    soft_limits,
)
from hpcocp.solvers.pde.state import DiscreteSolution, FluxResidual
from hpcocp.solvers.warm_start import WarmStart

CHATTER = 10  # a margin on the side of chattering


class CoupledSystem(OptimalitySystem):
    path_tolerance = 1e-5

    @classmethod
    def lifts(cls, assembly: Assembly, start: WarmStart) -> list[Lift]:
        if not assembly.problem.cost:
            return [Lift.BOUNDARY]
        alpha = relative_alpha(assembly)
        if assembly.problem.cost[0].norm is not Norm.ENERGY:
            alpha *= (assembly.friedrichs_ratio / assembly.friedrichs) ** 2
        # Only a control on all of Ω can make the state follow this target.
        if alpha > TARGET_MAY_WIN or not assembly.controls.control.support.is_domain(assembly.mesh):
            return [Lift.BOUNDARY]
        by_target = assembly.discrete.liftings.offer(Lift.TARGET_BY_PARTS)
        if by_target is None or by_target.function.is_constant:
            return [Lift.BOUNDARY]
        compare = start.is_cold and assembly.mesh.global_cells < COMPARE_BELOW
        return lifts_for_a_small_alpha(alpha, compare, None if start.is_cold else start.misfit is not None)

    def __init__(self, points: ControlCoupling, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        self.size = 2 * self.assembly.space.size
        self._lifted = lifting.kind is not Lift.BOUNDARY
        # A soft limit's kink makes its load dear. So its models take rough loads, plus what those last missed.
        self._load_accuracy = TARGET_ACCURACY if self.is_quadratic else LOAD_ACCURACY
        self._missed: Floats | float = 0.0
        self._preconditioners = preconditioners_for(self.assembly)
        self._matrix: Matrix = None  # M
        self.linearise(np.zeros(self.size))
        self.gain = points.simplices.pick(self._observation.gradient_weights)

    @property
    def sees_the_mean(self) -> bool:
        return not sees_only_gradients(self.assembly)

    @property
    def is_quadratic(self) -> bool:
        return not soft_limits(self.assembly)

    @property
    def may_chatter(self) -> bool:
        assembly, points = self.assembly, self.points
        # About the largest δp that a unit δv on the simplex causes in it, and that the space cannot follow.
        weights = assembly.discrete.local_weights(points.simplices) / assembly.degree**2
        in_cells = points.simplices.pick(assembly.discrete.local_weights(assembly.geometry.cells)) / assembly.degree**2
        on_values = [term.weight.maximum for term in assembly.problem.cost if term.norm is not Norm.ENERGY]
        return anywhere(assembly.comm, CHATTER * max(on_values, default=0) * weights * in_cells > points.alphas)

    def state_part(self, x: Floats) -> Floats:
        return halves(x)[0]

    def adjoint_part(self, x: Floats) -> Floats:
        return halves(x)[1]

    def linearise(self, x: Floats) -> None:
        assembly, assembler = self.assembly, self.assembly.space.assembler
        self._centre = self.state_part(x).copy()
        is_zero = self.boundary_values is None and not anywhere(assembly.comm, self._centre)
        state = self.lifting.function if is_zero else self.whole_state(self._centre)
        self._observation = Observation(assembly, state)
        load = AdjointLoad.at(assembly, state, self._load_accuracy if self.is_quadratic else np.inf)
        self._load_at_centre = load.vector(assembly) + self._missed
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = assembly.own(assembler.without_zeros(assembler.entries(self._observation.terms(assembly.space))))

    def _adjoint_load(self, state: Floats) -> Floats:
        # Where M misses constants, the change's mean and the load's sum bring only rounding, which a weak h magnifies.
        change = self._observation.scale_unseen_mean(state - self._centre, 0)
        load = self._load_at_centre + product(self.assembly.comm, self._matrix, change)
        return self._observation.scale_unseen_mean(load, 0)

    def residual(self, x: Floats, load: Floats) -> Floats:
        state, adjoint = halves(x)
        of_adjoint = self._adjoint_load(state) - self.assembly.adjoint.stiffness_times(adjoint)
        return np.concatenate([super().residual(x, load), of_adjoint])

    def respond(self, load: Floats) -> Floats:
        x = np.concatenate([super().respond(load), np.zeros(len(load))])
        if not self.is_quadratic:
            self.correct(x)
            self.linearise(x)
        adjoint_load = self._adjoint_load(self.state_part(x))
        self.adjoint_part(x)[:] = self.assembly.adjoint.poisson.solve(adjoint_load, self._poisson_tolerance)
        return x

    def correct(self, x: Floats) -> None:
        assembly, state = self.assembly, self.whole_state(self.state_part(x))
        exact = AdjointLoad.at(assembly, state, self._load_accuracy).vector(assembly)
        self._missed = exact - AdjointLoad.at(assembly, state, np.inf).vector(assembly)

    def step_towards(self, old: Floats, new: Floats, control_change: Floats) -> float:
        comm, change = self.assembly.comm, self.state_part(new - old)
        curvature = total(comm, change @ product(comm, self._matrix, change))
        curvature += self.points.integral(self.points.alpha * control_change, control_change)
        first, second = (self.whole_state(self.state_part(x)) for x in (old, new))
        return damped_length(self.assembly, first, second, curvature)

    def jacobian(self) -> Jacobian:
        return CoupledJacobian(self.points, self._observation, self._matrix, self._preconditioners)

    def start(self, carried: WarmStart) -> Floats:
        state = carried.misfit if self._lifted else carried.state
        if state is None or carried.adjoint is None:
            return np.zeros(self.size)
        return np.concatenate([self._vector_of(state), self._vector_of(carried.adjoint)])

    def adjoint_function(self, x: Floats) -> Expr:
        return self.assembly.space.function(self.assembly.space.gather(self.adjoint_part(x)))

    def solution(self, x: Floats) -> DiscreteSolution:
        state, adjoint = self.discrete_state(self.state_part(x)), self.adjoint_function(x)
        q, p = state.data.coefficients, adjoint.data.coefficients
        load = AdjointLoad.at(self.assembly, self.lifting.function + state, self._load_accuracy)
        return DiscreteSolution(
            state_vector=self.state_part(x),
            adjoint_vector=self.adjoint_part(x),
            adjoint=adjoint,
            flux=FluxResidual(state, self.lifting_moments),
            adjoint_flux=FluxResidual(adjoint, load.gradient, load.load),
            start=WarmStart(misfit=q, adjoint=p) if self._lifted else WarmStart(state=q, adjoint=p),
        )
