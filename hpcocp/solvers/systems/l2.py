"""L² tracking: the state equation coupled with a(p, z) = (q − y^d, z)_O. All collective."""

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.fields import bernstein
from hpcocp.problem.functional import Density
from hpcocp.problem.terms.l2 import L2Term
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.coupled import L2Jacobian
from hpcocp.solvers.jacobians import Jacobian
from hpcocp.solvers.level import Level, Load
from hpcocp.solvers.start import Start
from hpcocp.solvers.systems.coupled import CoupledSystem
from hpcocp.solvers.systems.system import COMPARE_BELOW, MAY_FOLLOW, Fields, FluxData, lifts_for_a_small_alpha

TARGET_ACCURACY = 1e-4  # of its load, relative to the discretisation error


class L2System(CoupledSystem):
    smooth_adjoint = True

    @classmethod
    def lifts(cls, level: Level, start: Start) -> list[Lift]:
        control = level.problem.control
        alpha = control.smallest_alpha * (level.looseness**2 / (level.control_constant * level.friedrichs)) ** 2
        # Only a control on all of Ω can make the state follow this target.
        if alpha > MAY_FOLLOW or not control.support.is_domain(level.mesh):
            return [Lift.BOUNDARY]
        by_target = level.spaces.liftings.offer(Lift.TARGET_BY_PARTS)
        if by_target is None or by_target.function.is_constant:
            return [Lift.BOUNDARY]
        compare = start.is_cold and level.mesh.global_cells < COMPARE_BELOW
        return lifts_for_a_small_alpha(alpha, compare, None if start.is_cold else start.misfit is not None)

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points, lifting)
        level, space = self.level, self.level.space
        (term,) = level.problem.cost
        assert isinstance(term, L2Term)
        self._lifted = lifting.kind is not Lift.BOUNDARY
        self._observed = Simplices.of(level.mesh, level.watch, term.observed.mask(level.mesh))
        self._target = level.load(Density(term.misfit(level.mesh, lifting.function)), TARGET_ACCURACY)
        self.observe(space.mass(self._observed, self._observed.measures), level.load_vector(self._target))

    def jacobian(self) -> Jacobian:
        return L2Jacobian(self.points, self.observation, self._observed)

    def start(self, carried: Start) -> Floats:
        return self._joined(carried.misfit if self._lifted else carried.state, carried.adjoint)

    def fields(self, x: Floats) -> Fields:
        level, space, observed = self.level, self.level.space, self._observed
        vectors = self.state_part(x), self.adjoint_part(x)
        state, adjoint = self._state(vectors[0]), space.function(space.gather(vectors[1]))
        q, p = state.data.coefficients, adjoint.data.coefficients
        moments = self._target.cells.copy()
        products = bernstein.mass(level.dimension, space.degree, level.moment_degree)
        moments[observed.cells] += observed.measures[:, None] * (q[observed.cells] @ products)
        fluxes = FluxData(state, self.lifting_moments), FluxData(adjoint, None, Load(moments, self._target.facets))
        start = Start(misfit=q, adjoint=p) if self._lifted else Start(state=q, adjoint=p)
        return Fields(*vectors, adjoint, *fluxes, start)
