"""Any sum of terms: the state equation coupled with the adjoint of their quadratic model. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import Expr
from hpcocp.linalg.krylov import product
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.terms.term import Norm
from hpcocp.solvers.kkt.coupled_system import CoupledSystem
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.preconditioner_fallback import Ladder, rungs_for
from hpcocp.solvers.kkt.system import COMPARE_BELOW, MAY_FOLLOW, lifts_for_a_small_alpha
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Assembly
from hpcocp.solvers.pde.observation import TARGET_ACCURACY, AdjointLoad, Observation, damped_length, soft_limits
from hpcocp.solvers.pde.state import Fields, FluxData
from hpcocp.solvers.warm_start import WarmStart

CHATTER = 10  # a margin on the side of chattering


class TrackingSystem(CoupledSystem):
    sees_the_mean = True

    @classmethod
    def lifts(cls, assembly: Assembly, start: WarmStart) -> list[Lift]:
        first = assembly.problem.cost[0]
        alpha = assembly.problem.weighted_alpha * (assembly.friedrichs_ratio / assembly.control_constant) ** 2
        if first.norm is not Norm.ENERGY:
            alpha *= (assembly.friedrichs_ratio / assembly.friedrichs) ** 2
        # Only a control on all of Ω can make the state follow this target.
        if alpha > MAY_FOLLOW or not assembly.controls.control.support.is_domain(assembly.mesh):
            return [Lift.BOUNDARY]
        by_target = assembly.discrete.liftings.offer(Lift.TARGET_BY_PARTS)
        if by_target is None or by_target.function.is_constant:
            return [Lift.BOUNDARY]
        compare = start.is_cold and assembly.mesh.global_cells < COMPARE_BELOW
        return lifts_for_a_small_alpha(alpha, compare, None if start.is_cold else start.misfit is not None)

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        self._lifted = lifting.kind is not Lift.BOUNDARY
        # A soft limit's kink makes its load dear. So its models take rough loads, plus what those last missed.
        self._load_accuracy = TARGET_ACCURACY if self.is_quadratic else LOAD_ACCURACY
        self._rungs = rungs_for(self.assembly)
        self._missed: Floats | float = 0.0
        self.linearise(np.zeros(self.size))
        self.gain = points.simplices.pick(self._observation.gradient_weights)

    @property
    def is_quadratic(self) -> bool:
        return not soft_limits(self.assembly)

    @property
    def may_chatter(self) -> bool:
        assembly, points = self.assembly, self.points
        # About the largest δp that a unit δv on the simplex causes in it, and that the space cannot follow.
        weights = assembly.discrete.local_weights(points.simplices) / assembly.degree**2
        in_cells = points.simplices.pick(assembly.discrete.local_weights(assembly.geometry.cells)) / assembly.degree**2
        heaviest = max(
            (term.weight.heaviest for term in assembly.problem.cost if term.norm is not Norm.ENERGY), default=0
        )
        return anywhere(assembly.comm, CHATTER * heaviest * weights * in_cells > points.alphas)

    def linearise(self, x: Floats) -> None:
        assembly, centre = self.assembly, self.state_part(x).copy()
        state = self.whole_state(centre) if self.matrix or self.boundary_values is not None else self.lifting.function
        self._observation = Observation(assembly, state)
        load = AdjointLoad.at(assembly, state, self._load_accuracy if self.is_quadratic else np.inf)
        self.observe(self._observation.terms(assembly.space), load.vector(assembly) + self._missed, centre)

    def correct(self, x: Floats) -> None:
        assembly, state = self.assembly, self.whole_state(self.state_part(x))
        exact, rough = (
            AdjointLoad.at(assembly, state, each).vector(assembly) for each in (self._load_accuracy, np.inf)
        )
        self._missed = exact - rough

    def step_towards(self, old: Floats, new: Floats, control_change: Floats) -> float:
        comm, change = self.assembly.comm, self.state_part(new - old)
        curvature = total(comm, change @ product(comm, self.matrix, change))
        curvature += self.points.integral(self.points.alpha * control_change, control_change)
        first, second = (self.whole_state(self.state_part(x)) for x in (old, new))
        return damped_length(self.assembly, first, second, curvature)

    def respond(self, load: Floats) -> Floats:
        x = super().respond(load)
        if not self.is_quadratic:
            self.correct(x)
            self.linearise(x)
            self.adjoint_part(x)[:] = self._solve_poisson(self._adjoint_load(self.state_part(x)))
        return x

    def jacobian(self) -> Jacobian:
        return Ladder(self.points, self.matrix, self._observation, self._rungs)

    def start(self, carried: WarmStart) -> Floats:
        return self._joined(carried.misfit if self._lifted else carried.state, carried.adjoint)

    def adjoint_function(self, x: Floats) -> Expr:
        return self.assembly.space.function(self.assembly.space.gather(self.adjoint_part(x)))

    def fields(self, x: Floats) -> Fields:
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self.discrete_state(vectors[0]), self.adjoint_function(x)
        q, p = state.data.coefficients, adjoint.data.coefficients
        load = AdjointLoad.at(self.assembly, self.lifting.function + state, self._load_accuracy)
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, load.gradient, load.load)
        start = WarmStart(misfit=q, adjoint=p) if self._lifted else WarmStart(state=q, adjoint=p)
        return Fields(*vectors, adjoint, *fluxes, start)
