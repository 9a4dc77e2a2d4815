"""The discrete optimality system of each cost, as far as it is linear. All collective.

The unknown is a vector x. The control enters the state equation as a load vector, and the adjoint
leaves as values at the control points.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.bounds.tracking import energy_adjoint
from hpcocp.discretisation.level import Load
from hpcocp.discretisation.lifting import Lifting
from hpcocp.fields import bernstein
from hpcocp.fields.expression import ZERO, Expr, polynomial, where
from hpcocp.mesh.mesh import CellData
from hpcocp.parallel.collective import total
from hpcocp.parallel.krylov import product
from hpcocp.problem.problem import EnergyTracking, FluxTracking, L2Tracking
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.jacobians import CoupledJacobian, Jacobian, SymmetricJacobian


@dataclass(frozen=True, eq=False)
class FluxData:
    """What a flux solve needs besides the state's load: see `FluxSolver.solve`."""

    potential: Expr
    extra: Floats | None = None
    load: Load | None = None


@dataclass(frozen=True, eq=False)
class Fields:
    """The functions that a vector x stands for."""

    discrete_state: Expr
    adjoint: Expr
    flux: FluxData
    adjoint_flux: FluxData | None
    start: CellData  # for the next level


class System(ABC):
    size: int

    def __init__(self, points: ControlPoints, lifting: Lifting) -> None:
        self.points, self.lifting, self.level = points, lifting, points.level
        level, space = self.level, self.level.space
        self.size = space.size
        # Newton's method aims well below the discretisation error. With a small α its own norm hides residuals.
        hidden = min(math.sqrt(level.problem.control.smallest_alpha) / level.support_constant, 1)
        self.accuracy = max(min(1e-7, 1e-3 * level.resolution * hidden), 1e-13)
        lifted = any(component is not ZERO for component in lifting.gradient)
        self.lifting_moments = level.vector_moments(lifting.gradient) if lifted else None
        self.boundary_values = lifting.boundary_values
        self.boundary_load = np.zeros(space.size)  # z ↦ −a(q, z) for x = 0
        if self.lifting_moments is not None:
            self.boundary_load -= level.gradient_vector(self.lifting_moments)
        if self.boundary_values is not None:
            self.boundary_load -= space.assemble(space.act(space.stiffness, self.boundary_values))

    def stiffness_times(self, vector: Floats) -> Floats:
        return product(self.level.comm, self.level.stiffness, vector)

    def _nodal_state(self, vector: Floats) -> Floats:
        values = self.level.space.gather(vector)
        return values if self.boundary_values is None else values + self.boundary_values

    def _state(self, vector: Floats) -> Expr:
        return self.level.space.function(self._nodal_state(vector), self.lifting.mismatch)

    def _free(self, coefficients: Floats) -> Floats:
        return self.level.space.free_values(self.level.space.nodal_values(coefficients))

    def _solve_poisson(self, load: Floats) -> Floats:
        return self.level.poisson.solve(load, max(1e-3 * self.accuracy, 1e-14))

    def state_part(self, x: Floats) -> Floats:
        return x

    def adjoint_part(self, x: Floats) -> Floats:
        """The part that changes as the adjoint does."""
        return x

    def residual(self, x: Floats, load: Floats) -> Floats:
        """`load` is the vector of the source, the Neumann data and the control."""
        return load + self.boundary_load - self.stiffness_times(self.state_part(x))

    def respond(self, load: Floats) -> Floats:
        """The x at which the residual vanishes for a given load."""
        return self._solve_poisson(load + self.boundary_load)

    def jacobian(self) -> Jacobian:
        return SymmetricJacobian(self.points)

    def adjoint_change(self, step: Floats) -> Floats:
        return self.points.of_function(self.level.space.gather(self.adjoint_part(step)))

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x)

    def energy(self, x: Floats) -> float:
        """|||q_h|||², which is the scale of the discretisation error."""
        if self.boundary_values is None:
            return total(self.level.comm, x @ self.stiffness_times(x))
        values = self._nodal_state(x)
        stiffness, offsets = self.level.space.stiffness, values[:, :1].copy()
        values -= offsets
        # A constant part has no energy, but its rounding errors have. No accuracy below them is asked for.
        noise = (100 * ROUNDOFF / self.accuracy) ** 2 * np.sum(np.abs(stiffness.weights) * offsets**2)
        return total(self.level.comm, np.sum(values * self.level.space.act(stiffness, values)) + noise)

    @abstractmethod
    def start(self, carried: CellData) -> Floats:
        """x from the previous level's `Fields.start`, which is empty on the first level."""

    @abstractmethod
    def fields(self, x: Floats) -> Fields: ...


class EnergySystem(System):
    """One monotone equation for q; the adjoint is q − y^d."""

    def __init__(self, points: ControlPoints, lifting: Lifting, tracking: EnergyTracking) -> None:
        super().__init__(points, lifting)
        self._tracking, self._unlifted = tracking, tracking.target - lifting.function
        self._offset = -points.sample(self._unlifted)
        if self.boundary_values is not None:
            self._offset = self._offset + points.of_function(self.boundary_values)
        self._carried = "adjoint" if self._unlifted is ZERO else "state"

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x) + self._offset

    def start(self, carried: CellData) -> Floats:
        if self._carried in carried:
            return self._free(carried[self._carried])
        if self._carried == "adjoint" and "state" not in carried:
            return np.zeros(self.size)
        target = self.level.space.free_values(self.level.space.interpolate(self._tracking.target))
        if self._carried == "adjoint":
            return self._free(carried["state"]) - target
        return target + self._free(carried["adjoint"]) if "adjoint" in carried else target

    def fields(self, x: Floats) -> Fields:
        state = self._state(x)
        adjoint = energy_adjoint(self._tracking, self.lifting.function, state)
        return Fields(
            state, adjoint, FluxData(state, self.lifting_moments), None, {self._carried: state.data.coefficients}
        )


class FluxSystem(System):
    """The same equation with p = q_h − w, where ℓ + w is the state whose gradient is nearest to σ^d."""

    def __init__(self, points: ControlPoints, lifting: Lifting, tracking: FluxTracking) -> None:
        super().__init__(points, lifting)
        self._target = self.level.vector_moments(tracking.target)
        self._nearest = self._solve_poisson(self.level.gradient_vector(self._target) + self.boundary_load)

    def adjoint_at_points(self, x: Floats) -> Floats:
        return self.adjoint_change(x - self._nearest)

    def start(self, carried: CellData) -> Floats:
        return self._nearest + self._free(carried["adjoint"]) if carried else self._nearest

    def fields(self, x: Floats) -> Fields:
        space = self.level.space
        state, adjoint = self._state(x), space.function(space.gather(x - self._nearest))
        difference = polynomial(adjoint.data.coefficients - state.data.coefficients, space.degree)
        unlifted = self._target if self.lifting_moments is None else self._target - self.lifting_moments
        adjoint_flux = FluxData(difference, unlifted, self.level.load(ZERO))
        return Fields(
            state, adjoint, FluxData(adjoint, self._target), adjoint_flux, {"adjoint": adjoint.data.coefficients}
        )


class L2System(System):
    """The state equation coupled with a(p, z) = (q − y^d, z)_O. x holds q_h, then p."""

    def __init__(self, points: ControlPoints, lifting: Lifting, tracking: L2Tracking) -> None:
        super().__init__(points, lifting)
        level = self.level
        self.size *= 2
        self._carried = ("misfit" if lifting.function is tracking.target else "state", "adjoint")
        self._observed = Simplices.of(level.mesh, level.watch, tracking.observed.mask(level.mesh))
        self._target = level.load(
            where(tracking.observed.indicator(level.mesh), lifting.function - tracking.target, 0), accuracy=1e-4
        )
        self._target_vector = level.load_vector(self._target)
        if self.boundary_values is not None:
            self._target_vector += level.space.assemble(
                level.space.act(level.space.mass(self._observed), self.boundary_values)
            )

    @cached_property
    def _mass(self) -> object:
        assembler = self.level.space.assembler
        return self.level.own(assembler.matrix(assembler.entries([self.level.space.mass(self._observed)])))

    def state_part(self, x: Floats) -> Floats:
        return x[: self.size // 2]

    def adjoint_part(self, x: Floats) -> Floats:
        return x[self.size // 2 :]

    def _adjoint_load(self, state: Floats) -> Floats:
        return self._target_vector + product(self.level.comm, self._mass, state)

    def residual(self, x: Floats, load: Floats) -> Floats:
        adjoint = self._adjoint_load(self.state_part(x)) - self.stiffness_times(self.adjoint_part(x))
        return np.concatenate([super().residual(x, load), adjoint])

    def respond(self, load: Floats) -> Floats:
        state = super().respond(load)
        return np.concatenate([state, self._solve_poisson(self._adjoint_load(state))])

    def jacobian(self) -> Jacobian:
        return CoupledJacobian(self.points, self._observed, self._mass)

    def energy(self, x: Floats) -> float:
        return super().energy(self.state_part(x))

    def start(self, carried: CellData) -> Floats:
        if self._carried[0] not in carried:
            return np.zeros(self.size)
        return np.concatenate([self._free(carried[name]) for name in self._carried])

    def fields(self, x: Floats) -> Fields:
        level, space, observed = self.level, self.level.space, self._observed
        state, adjoint = self._state(self.state_part(x)), space.function(space.gather(self.adjoint_part(x)))
        moments = self._target.cells.copy()
        products = bernstein.mass(level.dimension, space.degree, level.moment_degree)
        moments[observed.cells] += observed.measures[:, None] * (state.data.coefficients[observed.cells] @ products)
        adjoint_flux = FluxData(adjoint, None, Load(moments, self._target.facets))
        start = dict(zip(self._carried, (state.data.coefficients, adjoint.data.coefficients), strict=True))
        return Fields(state, adjoint, FluxData(state, self.lifting_moments), adjoint_flux, start)


def optimality_system(points: ControlPoints, lifting: Lifting) -> System:
    match tracking := points.level.problem.tracking:
        case EnergyTracking():
            return EnergySystem(points, lifting, tracking)
        case FluxTracking():
            return FluxSystem(points, lifting, tracking)
        case L2Tracking():
            return L2System(points, lifting, tracking)
