"""Any sum of terms: the state equation coupled with the adjoint of their quadratic model. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.fields.expression import Expr
from hpcocp.parallel.collective import anywhere, total
from hpcocp.parallel.krylov import product
from hpcocp.problem.terms.term import Norm
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.ladder import Ladder, rungs_for
from hpcocp.solvers.level import LOAD_ACCURACY, Level
from hpcocp.solvers.observation import TARGET_ACCURACY, AdjointLoad, Observation, damped_length, soft_limits
from hpcocp.solvers.start import Start
from hpcocp.solvers.state import Fields, FluxData
from hpcocp.solvers.systems.coupled import CoupledSystem
from hpcocp.solvers.systems.system import COMPARE_BELOW, MAY_FOLLOW, lifts_for_a_small_alpha

CHATTER = 10  # a margin on the side of chattering


class TrackingSystem(CoupledSystem):
    sees_the_mean = True

    @classmethod
    def lifts(cls, level: Level, start: Start) -> list[Lift]:
        first = level.problem.cost[0]
        alpha = level.problem.weighted_alpha * (level.looseness / level.control_constant) ** 2
        if first.norm is not Norm.ENERGY:
            alpha *= (level.looseness / level.friedrichs) ** 2
        # Only a control on all of Ω can make the state follow this target.
        if alpha > MAY_FOLLOW or not level.controls.control.support.is_domain(level.mesh):
            return [Lift.BOUNDARY]
        by_target = level.spaces.liftings.offer(Lift.TARGET_BY_PARTS)
        if by_target is None or by_target.function.is_constant:
            return [Lift.BOUNDARY]
        compare = start.is_cold and level.mesh.global_cells < COMPARE_BELOW
        return lifts_for_a_small_alpha(alpha, compare, None if start.is_cold else start.misfit is not None)

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        self._lifted = lifting.kind is not Lift.BOUNDARY
        # A soft limit's kink makes its load dear. So its models take rough loads, plus what those last missed.
        self._load_accuracy = TARGET_ACCURACY if self.is_quadratic else LOAD_ACCURACY
        self._rungs = rungs_for(self.level)
        self._missed: Floats | float = 0.0
        self.linearise(np.zeros(self.size))
        self.gain = points.simplices.pick(self._observation.gradient_weights)

    @property
    def is_quadratic(self) -> bool:
        return not soft_limits(self.level)

    @property
    def may_chatter(self) -> bool:
        level, points = self.level, self.points
        # About the largest δp that a unit δv on the simplex causes in it, and that the space cannot follow.
        weights = level.spaces.local_weights(points.simplices) / level.degree**2
        in_cells = points.simplices.pick(level.spaces.local_weights(level.geometry.cells)) / level.degree**2
        heaviest = max((term.weight.heaviest for term in level.problem.cost if term.norm is not Norm.ENERGY), default=0)
        return anywhere(level.comm, CHATTER * heaviest * weights * in_cells > points.alphas)

    def linearise(self, x: Floats) -> None:
        level, centre = self.level, self.state_part(x).copy()
        state = self.whole_state(centre) if self.matrix or self.boundary_values is not None else self.lifting.function
        self._observation = Observation(level, state)
        load = AdjointLoad.at(level, state, self._load_accuracy if self.is_quadratic else np.inf)
        self.observe(self._observation.terms(level.space), load.vector(level) + self._missed, centre)

    def correct(self, x: Floats) -> None:
        level, state = self.level, self.whole_state(self.state_part(x))
        exact, rough = (AdjointLoad.at(level, state, each).vector(level) for each in (self._load_accuracy, np.inf))
        self._missed = exact - rough

    def step_towards(self, old: Floats, new: Floats, control_change: Floats) -> float:
        comm, change = self.level.comm, self.state_part(new - old)
        curvature = total(comm, change @ product(comm, self.matrix, change))
        curvature += self.points.integral(self.points.alpha * control_change, control_change)
        first, second = (self.whole_state(self.state_part(x)) for x in (old, new))
        return damped_length(self.level, first, second, curvature)

    def respond(self, load: Floats) -> Floats:
        x = super().respond(load)
        if not self.is_quadratic:
            self.correct(x)
            self.linearise(x)
            self.adjoint_part(x)[:] = self._solve_poisson(self._adjoint_load(self.state_part(x)))
        return x

    def jacobian(self) -> Jacobian:
        return Ladder(self.points, self.matrix, self._observation, self._rungs)

    def start(self, carried: Start) -> Floats:
        return self._joined(carried.misfit if self._lifted else carried.state, carried.adjoint)

    def adjoint_function(self, x: Floats) -> Expr:
        return self.level.space.function(self.level.space.gather(self.adjoint_part(x)))

    def fields(self, x: Floats) -> Fields:
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self.discrete_state(vectors[0]), self.adjoint_function(x)
        q, p = state.data.coefficients, adjoint.data.coefficients
        load = AdjointLoad.at(self.level, self.lifting.function + state, self._load_accuracy)
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, load.gradient, load.load)
        start = Start(misfit=q, adjoint=p) if self._lifted else Start(state=q, adjoint=p)
        return Fields(*vectors, adjoint, *fluxes, start)
