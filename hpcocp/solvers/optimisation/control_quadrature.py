"""A control's data at the points of a fixed rule, on which its pointwise minimiser is cheap. All collective.

Arrays are [simplex of the support, point]. Nothing here enters a bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace, Parabola
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.optimisation.multipliers import MultiplierSearch, Rows, Usages

MULTIPLIER_ACCURACY = 1e-14
COARSE, COARSE_EXTRA = 5000, 4  # fewer simplices can afford, and need, a rule of so much higher a degree


class SampledParabola(NamedTuple):
    """A `Parabola` at the points. Each part is an array or a number."""

    numerator: Any
    denominator: Any = 1.0
    kink: Any = 0.0


def is_free(branches: Integers) -> Mask:
    """Return where neither the box nor the kink holds the minimum."""
    return np.abs(branches) == 1


class ControlQuadrature:
    """The box and the constraints of a `ControlSpace`, at the points of one quadrature rule."""

    def __init__(self, controls: ControlSpace, degree: int) -> None:
        """Take a rule that is exact for products of two polynomials of `degree`."""
        self.controls, self.simplices = controls, controls.simplices
        extra = COARSE_EXTRA if self.simplices.global_count < COARSE else 0
        self.points, self.weights = rule(self.simplices.dimension, 2 * degree + extra)
        self._jacobians = None if self.simplices.curved_cells is None else self.sample(self.simplices.jacobian)
        self.lower, self.upper = self.sample(controls.lower), self.sample(controls.upper)
        self.boxed = controls.control.has_box
        self.curvatures = np.array([constraint.curvature for constraint in controls.constraints])
        self.limits = np.array([constraint.limit.lower for constraint in controls.constraints])
        self._constraint_weights = [self.sample(weight) for weight in controls.weights]
        self.rows = Rows.of(controls.constraints)

    def add_rows(self, rows: Rows, weights: list[Any], limits: Floats) -> None:
        """Add linear conditions to the constraints. `weights` are their w at the points."""
        self.rows, self._constraint_weights = self.rows + rows, self._constraint_weights + weights
        self.curvatures, self.limits = np.append(self.curvatures, np.zeros(len(limits))), np.append(self.limits, limits)

    def sample(self, expression: Expr) -> Any:
        """Return the values at the points, or one number for a constant."""
        if expression.is_constant:
            return expression.value
        values = self.simplices.sample([expression], self.points)[0]
        values[np.isnan(values)] = 0
        return values

    def densities(self, values: Floats) -> Floats:
        """Return the values by the measure of the straight simplices."""
        return values if self._jacobians is None else values * self._jacobians

    def _local_integral(self, values: Floats) -> Any:
        return self.simplices.measures @ (self.densities(values) @ self.weights)

    def integral(self, values: Any, other: Any = None) -> float:
        """Integrate `values`, or their product with `other`."""
        return total(self.simplices.comm, self._local_integral(values if other is None else values * other))

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.lower, self.upper) if self.boxed else values

    def usages(self, control: Floats) -> tuple[Floats, Floats]:
        """Return G(v) of each constraint, and the same without cancellation."""
        pairs = zip(self.curvatures, self._constraint_weights, strict=True)
        densities = (control * (kappa * control + 2 * weight) for kappa, weight in pairs)
        local = [(self._local_integral(density), self._local_integral(np.abs(density))) for density in densities]
        usages, sizes = reduced(self.simplices.comm, np.reshape(local, (-1, 2))).T
        return usages, sizes

    def normals(self, control: Floats) -> list[Floats]:
        """Return half the derivative of each G at the control."""
        return [
            kappa * control + weight for kappa, weight in zip(self.curvatures, self._constraint_weights, strict=True)
        ]

    def gram(self, slope: Floats, normals: list[Floats]) -> Floats:
        """Return [i, j]: how far G_i/2 gives way per unit of μ_j, where `slope` is −∂v/∂p."""
        if not normals:
            return np.zeros((0, 0))
        weights = self.densities(slope) * self.simplices.measures[:, None] * self.weights
        rows = np.reshape(normals, (len(normals), weights.size))
        return reduced(self.simplices.comm, (rows * weights.ravel()) @ rows.T)

    def pull(self, multipliers: Floats) -> Any:
        """Return Σ μ_j w_j at the points."""
        return sum((mu * weight for mu, weight in zip(multipliers, self._constraint_weights, strict=True) if mu), 0.0)

    def free_minimum(self, parabola: SampledParabola, multipliers: Floats) -> Floats:
        """Return `ControlSpace.free_minimum` at the points."""
        numerator = parabola.numerator - self.pull(multipliers) if multipliers.any() else parabola.numerator
        if np.any(parabola.kink):
            numerator = numerator - np.clip(numerator, -parabola.kink, parabola.kink)
        return numerator / (parabola.denominator + multipliers @ self.curvatures)

    def branches(self, unclipped: Floats, kink: Any) -> Integers:
        """Return the smooth piece of v̂ at each point: ±2 on the box's limits, 0 at the kink, and otherwise ±1."""
        below, above = (unclipped < self.lower).view(np.int8), (unclipped > self.upper).view(np.int8)
        free = np.where(kink == 0, 1, np.sign(unclipped)).astype(np.int8) if np.any(kink) else 1
        return 2 * (above - below) + free * (1 - above - below)

    def projected(
        self, parabola: SampledParabola, limits: Floats, guess: Floats | None = None, insist: bool = True
    ) -> tuple[Floats, Integers, Floats]:
        """Return the clipped minimum, its `branches`, and the least multipliers that keep the limits."""

        def measure(multipliers: Floats) -> tuple[Floats, Floats]:
            usages, sizes = self.usages(self.clipped(self.free_minimum(parabola, multipliers)))
            return usages - self.rows.compliances @ multipliers, sizes + np.abs(self.rows.compliances) @ np.abs(
                multipliers
            )

        multipliers = (
            self._search(parabola, limits, measure, MULTIPLIER_ACCURACY).run(guess, insist) if len(limits) else limits
        )
        control = self.free_minimum(parabola, multipliers)
        branches = self.branches(control, parabola.kink)
        return np.clip(control, self.lower, self.upper, out=control), branches, multipliers

    def admitting_multipliers(
        self, parabola: Parabola, usages: Callable[[Floats], list[Usage]], accuracy: float, guess: Floats | None = None
    ) -> Floats:
        """Return the least multipliers whose enclosures `usages` keep the limits. This rule only guides the search."""

        def measure(multipliers: Floats) -> tuple[Floats, Floats]:
            found = usages(multipliers)
            sizes = [max(usage.size, usage.interval.width / 2 / accuracy) for usage in found]  # no finer than is known
            return np.array([usage.interval.upper for usage in found]), np.array(sizes)

        numerator, denominator, kink = map(self.sample, parabola)
        sampled = SampledParabola(numerator + np.zeros((len(self.simplices), len(self.weights))), denominator, kink)
        return self._search(sampled, self.limits, measure, accuracy).run(guess)

    def _search(self, parabola: SampledParabola, limits: Floats, measure: Usages, accuracy: float) -> MultiplierSearch:
        def response(multipliers: Floats) -> tuple[Floats, Floats]:
            unclipped = self.free_minimum(parabola, multipliers)
            slope = 2 / (parabola.denominator + multipliers @ self.curvatures)
            normals = self.normals(self.clipped(unclipped))
            if_free = np.array([self.integral(slope * normal, normal) for normal in normals])
            gram = self.gram(slope * is_free(self.branches(unclipped, parabola.kink)), normals)
            return gram + self.rows.compliances, if_free

        def free_sizes() -> Floats:
            return self.usages((np.abs(parabola.numerator) + parabola.kink) / parabola.denominator)[1]

        return MultiplierSearch(self.rows, limits, measure, response, free_sizes, accuracy)
