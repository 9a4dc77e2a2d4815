"""Energy tracking with a symmetric form: one monotone equation for q, whose adjoint is w(q − y^d). All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import ZERO
from hpcocp.solvers.kkt.jacobian import Jacobian, SymmetricJacobian
from hpcocp.solvers.kkt.system import (
    BOTH_LIFTS,
    COMPARE_BELOW,
    TARGET_MAY_WIN,
    OptimalitySystem,
    lifts_for_a_small_alpha,
    relative_alpha,
)
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.state import DiscreteSolution, FluxResidual
from hpcocp.solvers.warm_start import WarmStart


class EnergySystem(OptimalitySystem):
    @classmethod
    def lifts(cls, assembly: Assembly, start: WarmStart) -> list[Lift]:
        liftings, compare = assembly.discrete.liftings, assembly.mesh.global_cells < COMPARE_BELOW
        alpha = relative_alpha(assembly)
        if alpha <= TARGET_MAY_WIN and not liftings[Lift.TARGET].function.is_constant:
            return lifts_for_a_small_alpha(alpha, compare, None if start.is_cold else start.adjoint is not None)
        # A target that meets data beyond the space is the natural lifting of those data.
        return BOTH_LIFTS if compare and not liftings[Lift.BOUNDARY].function.is_constant else [Lift.BOUNDARY]

    def __init__(self, points: ControlCoupling, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        self.gain = self._weight = self.assembly.problem.cost[0].weight.maximum
        self._target = self.assembly.discrete.liftings[Lift.TARGET].function
        self._unlifted = self._target - lifting.function
        self._lifted = self._unlifted is ZERO  # then q_h is the adjoint
        self._offset = -points.sample(self._unlifted)
        if self.boundary_values is not None:
            self._offset = self._offset + points.of_function(self.boundary_values)

    def jacobian(self) -> Jacobian:
        return SymmetricJacobian(self.points, self._weight)

    def adjoint_part(self, x: Floats) -> Floats:
        return self._weight * x

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x) + self._weight * self._offset

    def start(self, carried: WarmStart) -> Floats:
        same, other = (carried.adjoint, carried.state) if self._lifted else (carried.state, carried.adjoint)
        if same is not None:
            return self._vector_of(same)
        if self._lifted and other is None:
            return np.zeros(self.size)
        target = self.assembly.space.free_values(self.assembly.space.interpolate(self._target))
        if other is None:
            return target
        return self._vector_of(other) - target if self._lifted else self._vector_of(other) + target

    def solution(self, x: Floats) -> DiscreteSolution:
        state = self.discrete_state(x)
        start = WarmStart(adjoint=state.data.coefficients) if self._lifted else WarmStart(state=state.data.coefficients)
        adjoint = self._weight * (state - self._unlifted)
        flux = FluxResidual(state, self.lifting_moments)
        return DiscreteSolution(x, adjoint_vector=None, adjoint=adjoint, flux=flux, adjoint_flux=None, start=start)
