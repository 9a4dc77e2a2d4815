"""Where the control lives, what it may be, and what it costs."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.expressions.branches import by_branches
from hpcocp.expressions.expression import (
    ONE,
    ZERO,
    Expr,
    Op,
    apply,
    clip,
    constant,
    dot,
    greater,
    magnitude,
    minimum,
    where,
)
from hpcocp.parallel.collective import total
from hpcocp.problem.constraints import Constraint, Usage
from hpcocp.problem.data import Datum, Digest, Piecewise, Subset
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.integrator import BATCH, integrate
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

Multipliers = Floats | Sequence[float]  # one for each constraint
BREADTH_SHARE = 1 / 32  # of the gap between a budget's two ends, which is the most error that its integral aims at


@dataclass(frozen=True)
class Control:
    """A control on ω is admissible if it lies in the box and keeps the constraints. It costs ∫ α(v − u^d)² + β|v|."""

    support: Subset  # ω
    named: tuple[tuple[str, Subset], ...]  # the sets by which the case gives ω
    lower: Piecewise  # −∞ where there is no bound
    upper: Piecewise
    constraints: tuple[Constraint, ...]
    alpha: Piecewise
    target: Datum  # u^d
    sparsity: Piecewise  # β ≥ 0
    smallest_alpha: float = 0.0  # at most α, all over ω

    @property
    def has_box(self) -> bool:
        return not all(np.isinf(bound.value) for bound in self.lower.values + self.upper.values)

    @property
    def is_bounded(self) -> bool:
        """Whether it has both bounds all over ω."""
        return not any(math.isinf(bound.value) for bound in self.lower.values + self.upper.values)

    @property
    def places(self) -> tuple["Control", ...]:
        """The control itself. `Amplitudes` have up to two places, one on cells and one on facets."""
        return (self,)

    def on(self, geometry: Geometry) -> "ControlSpace":
        return ControlSpace(self, geometry)

    def digest(self) -> Digest:
        first, *others = [constraint.digest() for constraint in self.constraints] or [None]
        box = [self.support.digest(), self.lower.digest(), self.upper.digest()]
        sparsity = [] if self.sparsity.is_zero else [["sparsity", self.sparsity.digest()]]
        return [*box, first, self.alpha.digest(), self.target.digest(), *others, *sparsity]


class Parabola(NamedTuple):
    """v ↦ denominator × v² − 2 × numerator × v + 2 × kink × |v|, at each point. The default is for a projection."""

    numerator: Expr
    denominator: Expr = ONE
    kink: Expr = ZERO


class ControlSpace:
    """The controls on one mesh. On cells they add to f, and on Γ_N to g."""

    def __init__(self, control: Control, geometry: Geometry) -> None:
        mesh = geometry.mesh
        self.on_boundary = control.support.on_facets
        self.measure = Measure.NEUMANN if self.on_boundary else Measure.CELLS
        self.control, self.constraints, self.mask = control, control.constraints, frozen(control.support.mask(mesh))
        whole = control.support.is_domain(mesh)
        self.simplices = geometry.cells if whole else Simplices.of(mesh, geometry.watch, self.mask)
        self.lower, self.upper = control.lower.on(mesh), control.upper.on(mesh)
        self.alpha, self.target = control.alpha.on(mesh), control.target.on(mesh)
        self.sparsity = control.sparsity.on(mesh)
        self.weights = [constraint.weight(mesh, self.on_boundary) for constraint in self.constraints]
        self._indicator = control.support.indicator(mesh)
        self.regularisation = 0.0  # ε

    def regularised(self, epsilon: float) -> "ControlSpace":
        """Return the space whose `parabola` also holds ε(v − ψ₋)(v − ψ₊), which is nowhere positive in the box."""
        assert self.control.is_bounded or not epsilon
        space = copy.copy(self)
        space.regularisation = epsilon
        return space

    @property
    def least_convexity(self) -> float:
        """About a number below α + ε: it is rounded once."""
        return self.control.smallest_alpha + self.regularisation

    def regularisation_loss(self, control: Expr) -> Integrand:
        """Return ∫ ε(v − ψ₋)(ψ₊ − v), by which the regularised cost falls short of the true one."""
        if not self.regularisation:
            return Integrand()
        return self.integrand(self.regularisation * ((control - self.lower) * (self.upper - control)))

    def integrand(self, value: Expr) -> Integrand:
        """Return ∫_ω value. For a control, this is its load in the state equation."""
        return Integrand({self.measure: where(self._indicator, value, 0)})

    def quadratic_cost(self, control: Expr) -> Integrand:
        """Return ∫ α(v − u^d)²."""
        return self.integrand(self.alpha * (control - self.target) ** 2)

    def sparsity_cost(self, control: Expr) -> Integrand:
        """Return ∫ β|v|."""
        return Integrand() if self.sparsity is ZERO else self.integrand(self.sparsity * magnitude(control))

    def clipped(self, value: Expr) -> Expr:
        return clip(value, self.lower, self.upper)

    def curvature(self, multipliers: Multipliers) -> float:
        """Return μ = Σ μ_j κ_j."""
        return float(np.dot(multipliers, [constraint.curvature for constraint in self.constraints]))

    def pull(self, multipliers: Multipliers) -> Expr:
        """Return w = Σ μ_j w_j."""
        return dot(map(float, multipliers), self.weights)

    def free_minimum(self, parabola: Parabola, multipliers: Multipliers) -> Expr:
        """Return the v that minimises the parabola plus μv² + 2wv."""
        return self._minimum(parabola, multipliers, constant(-math.inf), constant(math.inf))

    def minimum(self, parabola: Parabola, multipliers: Multipliers) -> Expr:
        """Return the v in the box that minimises the parabola plus μv² + 2wv. It is the free minimum, clipped."""
        return self._minimum(parabola, multipliers, self.lower, self.upper)

    def _minimum(self, parabola: Parabola, multipliers: Multipliers, lower: Expr, upper: Expr) -> Expr:
        numerator = parabola.numerator - self.pull(multipliers)
        inverse = by_branches(1 / (parabola.denominator + self.curvature(multipliers)))
        if parabola.kink is ZERO:
            return clip(numerator * inverse, lower, upper)
        # clip(shrink(numerator, kink)/denominator), written so that every switching function is smooth.
        if_positive, if_negative = ((numerator + sign * parabola.kink) * inverse for sign in (-1, 1))
        at_rest = clip(ZERO, lower, upper)
        above = if_positive if upper.value == math.inf else minimum(if_positive, upper)
        return apply(Op.MAX, above, clip(if_negative, lower, at_rest), greater(if_positive, at_rest))

    def parabola(self, adjoint: Expr) -> Parabola:
        """Return 2pv + α(v − u^d)² + β|v| + ε(v − ψ₋)(v − ψ₊), but for a constant."""
        pull, convexity = self.alpha * self.target, self.alpha
        if epsilon := self.regularisation:
            pull, convexity = pull + epsilon * (0.5 * (self.lower + self.upper)), convexity + epsilon
        return Parabola(pull - adjoint, convexity, 0.5 * self.sparsity)

    def unclipped_minimiser(self, adjoint: Expr, multipliers: Multipliers) -> Expr:
        return self.free_minimum(self.parabola(adjoint), multipliers)

    def minimiser(self, adjoint: Expr, multipliers: Multipliers) -> Expr:
        """Return v̂, which minimises the `parabola` plus μv² + 2wv over the box at each point."""
        return self.minimum(self.parabola(adjoint), multipliers)

    def usages(self, control: Expr, accuracy: float, degree: int) -> list[Usage]:
        """Enclose the G_j(v). `accuracy` and `degree` are for the integrator. Collective."""
        comm, found = self.simplices.comm, []
        for start in range(0, len(self.constraints), BATCH):
            constraints, weights = self.constraints[start : start + BATCH], self.weights[start : start + BATCH]
            integrands = [
                each.curvature * control**2 + 2 * w * control for each, w in zip(constraints, weights, strict=True)
            ]
            most = BREADTH_SHARE * np.array([constraint.breadth for constraint in constraints])

            def tolerance(sizes: Floats, most: Floats = most) -> Floats:
                return np.minimum(accuracy * sizes, most)

            for integral in integrate(self.simplices, integrands, tolerance, degree):
                interval = Interval.of_sum(comm, integral.values, integral.allowance)
                found.append(Usage(interval, total(comm, np.abs(integral.values))))
        return found
