"""What Newton's method needs of a cost. All collective.

The unknown is a vector x. The control enters the state equation as a load vector, and the adjoint
leaves as values at the control points.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import total
from hpcocp.rounding import ROUNDOFF
from hpcocp.solvers.kkt.jacobian import Jacobian, SymmetricJacobian
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.state import DiscreteState, Fields
from hpcocp.solvers.warm_start import WarmStart

# Values of α relative to the domain. Lifting by y^d may win below the first, mostly does below the second, and
# surely does below the third.
MAY_FOLLOW, MOSTLY_FOLLOWS, SURELY_FOLLOWS = 0.5, 1e-2, 1e-3
COMPARE_BELOW = 5000  # cells; on larger meshes only one lifting is tried
BOTH_LIFTS = [Lift.BOUNDARY, Lift.TARGET_BY_PARTS]


def lifts_for_a_small_alpha(relative_alpha: float, compare: bool, was_lifted: bool | None) -> list[Lift]:
    """Lifting by y^d wins when α is small enough for the state to follow it. In doubt, the bounds decide."""
    if compare and relative_alpha > SURELY_FOLLOWS:
        return BOTH_LIFTS
    lifted = relative_alpha < MOSTLY_FOLLOWS if was_lifted is None else was_lifted
    return [Lift.TARGET_BY_PARTS if lifted else Lift.BOUNDARY]


class System(DiscreteState, ABC):
    size: int
    path_tolerance = 1e-3  # of the linear solves along the central path
    sees_the_mean = False  # whether the cost depends on the state's mean, and not only on its energy

    @classmethod
    def lifts(cls, assembly: Assembly, start: WarmStart) -> list[Lift]:
        """Those that are worth a try."""
        return [Lift.BOUNDARY]

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        super().__init__(points.assembly, lifting)
        self.points, assembly = points, self.assembly
        self.size = assembly.space.size
        # Newton's method aims well below the discretisation error. With a small α its own norm hides residuals.
        # The state's mean has little energy in a loosely held domain.
        friedrichs_ratio = assembly.friedrichs_ratio if self.sees_the_mean else 1.0
        reach = assembly.control_constant / assembly.friedrichs_ratio
        hidden = min(math.sqrt(assembly.problem.weighted_alpha) / reach, 1) / friedrichs_ratio
        self.accuracy = max(min(1e-7, 1e-3 * assembly.resolution * hidden), 1e-13)
        self.flux_data = lifting.data.load  # of the residual that the flux balances, without v and the potential
        # How much of the state's error the adjoint has, on each simplex of the support. v̂ magnifies that by 1/α.
        self.gain: Floats | float = 1.0

    def _free(self, coefficients: Floats) -> Floats:
        return self.assembly.space.free_values(self.assembly.space.nodal_values(coefficients))

    def _solve_poisson(self, load: Floats) -> Floats:
        return self.assembly.poisson.solve(load, max(1e-3 * self.accuracy, 1e-14))

    def state_part(self, x: Floats) -> Floats:
        return x

    def adjoint_part(self, x: Floats) -> Floats:
        """The part that changes as the adjoint does."""
        return x

    def residual(self, x: Floats, load: Floats) -> Floats:
        """`load` is the vector of the source, the Neumann data and the control."""
        return load + self.boundary_load - self.assembly.stiffness_times(self.state_part(x))

    def respond(self, load: Floats) -> Floats:
        """The x at which the residual vanishes for a given load."""
        return self._solve_poisson(load + self.boundary_load)

    def jacobian(self) -> Jacobian:
        return SymmetricJacobian(self.points, 1.0)

    @property
    def may_chatter(self) -> bool:
        """Whether some simplex is too large to resolve the layers of an L² term, whose width is about α^¼."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """If not, the system is that of a model of the cost, which `linearise` renews."""
        return True

    def linearise(self, x: Floats) -> None:
        """Take the model about x."""

    def correct(self, x: Floats) -> None:
        """Make the later models exact at x."""

    def step_towards(self, old: Floats, new: Floats, control_change: Floats) -> float:
        """The share of the way from the model's centre to its solution that lowers the true cost."""
        return 1.0

    def adjoint_change(self, step: Floats) -> Floats:
        return self.points.of_function(self.assembly.space.gather(self.adjoint_part(step)))

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x)

    def adjoint_function(self, x: Floats) -> Expr:
        """`Fields.adjoint`, for a kind that has a cheaper way to it."""
        return self.fields(x).adjoint

    def energy(self, x: Floats) -> float:
        """The energy of q_h's variation on each cell, which is the scale of the discretisation error."""
        if self.boundary_values is None and not self.assembly.form.operator.absorbs:
            return total(self.assembly.comm, x @ self.assembly.stiffness_times(x))
        values = self.nodal_state(x)
        terms, offsets = self.assembly.form.least_terms(self.assembly.space), values[:, :1].copy()
        values -= offsets
        # A constant part has no energy, but its rounding errors have. No accuracy below them is asked for.
        noise = (100 * ROUNDOFF / self.accuracy) ** 2 * np.sum(np.abs(terms[0].weights) * offsets**2)
        return total(self.assembly.comm, np.sum(values * self.assembly.space.act(terms, values)) + noise)

    @abstractmethod
    def start(self, carried: WarmStart) -> Floats:
        """x from the previous level's `Fields.start`, which is cold on the first level."""

    @abstractmethod
    def fields(self, x: Floats) -> Fields: ...
