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
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.state import DiscreteSolution, DiscreteState
from hpcocp.solvers.warm_start import WarmStart

# The `relative_alpha` below which lifting by y^d may give the narrower interval, mostly does, and surely does.
TARGET_MAY_WIN, TARGET_MOSTLY_WINS, TARGET_SURELY_WINS = 0.5, 1e-2, 1e-3
COMPARE_BELOW = 5000  # cells; on larger meshes only one lifting is tried
BOTH_LIFTS = [Lift.BOUNDARY, Lift.TARGET_BY_PARTS]
LOOSEST_ACCURACY, TIGHTEST_ACCURACY, TIGHTEST_SOLVE = 1e-7, 1e-13, 1e-14
NEWTON_MARGIN = 1e-2  # of Newton's accuracy to the discretisation error. The gap sees its square
MARGIN = 1e-3  # of a plain solve's tolerance to that accuracy


def relative_alpha(assembly: Assembly) -> float:
    """Return α in the units of the domain, for a cost in the energy norm."""
    weight = max((term.weight.maximum for term in assembly.problem.cost), default=0.0) or 1.0
    return assembly.controls.least_convexity / weight * (assembly.friedrichs_ratio / assembly.control_constant) ** 2


def lifts_for_a_small_alpha(alpha: float, compare: bool, was_lifted: bool | None) -> list[Lift]:
    """Choose the lifting by y^d if the relative α lets the state follow that. In doubt, the bounds decide."""
    if compare and alpha > TARGET_SURELY_WINS:
        return BOTH_LIFTS
    lifted = alpha < TARGET_MOSTLY_WINS if was_lifted is None else was_lifted
    return [Lift.TARGET_BY_PARTS if lifted else Lift.BOUNDARY]


class OptimalitySystem(DiscreteState, ABC):
    """A discrete optimality system. The defaults are for one in which x holds q_h alone, and K is symmetric."""

    path_tolerance = 1e-3  # of the linear solves along the central path

    @classmethod
    def lifts(cls, assembly: Assembly, start: WarmStart) -> list[Lift]:
        """Return the liftings that are worth a try."""
        return [Lift.BOUNDARY]

    def __init__(self, points: ControlCoupling, lifting: Lifting) -> None:
        super().__init__(points.assembly, lifting)
        self.points, assembly = points, self.assembly
        self.size = assembly.space.size
        # Newton's own norm hides residuals if α is small. So it does the state's mean, if that has little energy.
        visible = min(math.sqrt(relative_alpha(assembly)), 1)
        if self.sees_the_mean:
            visible /= assembly.friedrichs_ratio
        self.accuracy = max(min(LOOSEST_ACCURACY, NEWTON_MARGIN * assembly.resolution * visible), TIGHTEST_ACCURACY)
        self._poisson_tolerance = max(MARGIN * self.accuracy, TIGHTEST_SOLVE)
        self.fixed_load = lifting.data.load  # of the residual that the flux balances, without v and the potential
        # How much of the state's error the adjoint has, on each simplex of the support. v̂ magnifies that by 1/α.
        self.gain: Floats | float = 1.0

    def _vector_of(self, coefficients: Floats) -> Floats:
        """Return the vector of a function in V₀, from its Bernstein coefficients [cell, function]."""
        return self.assembly.space.free_values(self.assembly.space.nodal_values(coefficients))

    def state_part(self, x: Floats) -> Floats:
        return x

    def adjoint_part(self, x: Floats) -> Floats:
        """Return the part of x that changes as the adjoint does."""
        return x

    def residual(self, x: Floats, load: Floats) -> Floats:
        """Return the residual at x, where `load` is the vector of the source, the Neumann data and the control."""
        return load + self.boundary_load - self.assembly.stiffness_times(self.state_part(x))

    def respond(self, load: Floats) -> Floats:
        """Return the x at which the residual vanishes for a given load."""
        return self.assembly.poisson.solve(load + self.boundary_load, self._poisson_tolerance)

    def jacobian(self) -> Jacobian:
        return SymmetricJacobian(self.points, 1.0)

    @property
    def sees_the_mean(self) -> bool:
        """Whether the cost weighs the state's mean by more than its energy."""
        return False

    @property
    def may_chatter(self) -> bool:
        """Whether some simplex is too large to resolve the layers of an L² term, whose width is about α^¼."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether the cost is quadratic. If not, the system is that of a model of it, which `linearise` renews."""
        return True

    def linearise(self, x: Floats) -> None:
        """Take the model about x."""

    def correct(self, x: Floats) -> None:
        """Make the later models exact at x."""

    def step_towards(self, old: Floats, new: Floats, control_change: Floats) -> float:
        """Return the share of the way from the model's centre to its solution that lowers the true cost."""
        return 1.0

    def adjoint_change(self, step: Floats) -> Floats:
        """Return the change in p [simplex, point] at the control points, for a step in x."""
        return self.points.of_function(self.assembly.space.gather(self.adjoint_part(step)))

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x) + self.points.offset

    def adjoint_function(self, x: Floats) -> Expr:
        """Return the adjoint p as an expression."""
        return self.solution(x).adjoint

    def energy(self, x: Floats) -> float:
        """Return the energy of q_h's variation on each cell, which is the scale of the discretisation error."""
        assembly, state = self.assembly, self.state_part(x)
        if self.boundary_values is None and assembly.form.operator.has_only("conductivity"):
            return total(assembly.comm, state @ assembly.stiffness_times(state))
        values, terms = self.nodal_state(state), assembly.form.least_terms(assembly.space)
        offsets = values[:, :1].copy()
        values -= offsets
        # A constant part has no energy, but its rounding errors have. No accuracy below them is asked for.
        noise = (100 * ROUNDOFF / self.accuracy) ** 2 * np.sum(np.abs(terms[0].weights) * offsets**2)
        return total(assembly.comm, np.sum(values * assembly.space.act(terms, values)) + noise)

    @abstractmethod
    def start(self, carried: WarmStart) -> Floats:
        """Return x from the previous level's `DiscreteSolution.start`, which is cold on the first level."""

    @abstractmethod
    def solution(self, x: Floats) -> DiscreteSolution:
        """Return the functions that x stands for, and what their fluxes must balance."""
