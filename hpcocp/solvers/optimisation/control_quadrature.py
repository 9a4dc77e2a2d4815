"""A control's data at the points of a fixed rule, on which its pointwise minimiser is cheap. All collective.

Arrays are [simplex of the support, point]. Nothing here enters a bound.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace, Parabola
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.optimisation.multipliers import Search

MULTIPLIER_ACCURACY = 1e-14
COARSE = 5000  # simplices; fewer can afford, and need, a denser rule


class Sampled(NamedTuple):
    """A `Parabola` at the points. Each part is an array or a number."""

    numerator: Any
    denominator: Any = 1.0
    kink: Any = 0.0


class RuledControls:
    def __init__(self, controls: ControlSpace, degree: int) -> None:
        """The rule is exact for products of two polynomials of `degree`."""
        self.controls, self.simplices = controls, controls.simplices
        self.points, self.weights = rule(
            self.simplices.dimension, 2 * degree + 4 * (self.simplices.global_count < COARSE)
        )
        self.lower, self.upper = self.sample(controls.lower), self.sample(controls.upper)
        self.boxed = controls.control.has_box
        self.curvatures = np.array([constraint.curvature for constraint in controls.constraints])
        self.limits = np.array([constraint.limit.lower for constraint in controls.constraints])
        self._constraint_weights = [self.sample(weight) for weight in controls.weights]

    def sample(self, expression: Expr) -> Any:
        if expression.is_constant:
            return expression.value
        values = self.simplices.sample([expression], self.points)[0]
        values[np.isnan(values)] = 0
        return values

    def sampled(self, parabola: Parabola) -> Sampled:
        numerator, denominator, kink = map(self.sample, parabola)
        return Sampled(numerator + np.zeros((len(self.simplices), len(self.weights))), denominator, kink)

    def _local_integral(self, values: Floats) -> Any:
        return self.simplices.measures @ (values @ self.weights)

    def integral(self, values: Any, other: Any = None) -> float:
        """Of `values`, or of their product with `other`."""
        return total(self.simplices.comm, self._local_integral(values if other is None else values * other))

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.lower, self.upper) if self.boxed else values

    def usages(self, control: Floats) -> tuple[Floats, Floats]:
        """G(v) of each constraint, and the same without cancellation."""
        pairs = zip(self.curvatures, self._constraint_weights, strict=True)
        densities = (control * (kappa * control + 2 * weight) for kappa, weight in pairs)
        local = [(self._local_integral(density), self._local_integral(np.abs(density))) for density in densities]
        usages, sizes = reduced(self.simplices.comm, np.reshape(local, (-1, 2))).T
        return usages, sizes

    def normals(self, control: Floats) -> list[Floats]:
        """Half the derivative of each G at the control."""
        return [
            kappa * control + weight for kappa, weight in zip(self.curvatures, self._constraint_weights, strict=True)
        ]

    def gram(self, slope: Floats, normals: list[Floats]) -> Floats:
        """[i, j]: how far G_i/2 gives way per unit of μ_j, where `slope` is −∂v/∂p."""
        weights = slope * self.simplices.measures[:, None] * self.weights
        local = [[np.vdot(weighted, b) for b in normals] for weighted in (weights * a for a in normals)]
        return reduced(self.simplices.comm, np.reshape(local, (len(normals), len(normals))))

    def free_minimum(self, parabola: Sampled, multipliers: Floats) -> Floats:
        """As `ControlSpace.free_minimum`."""
        numerator = parabola.numerator
        for mu, weight in zip(multipliers, self._constraint_weights, strict=True):
            numerator = numerator - mu * weight if mu else numerator
        if np.any(parabola.kink):
            numerator = numerator - np.clip(numerator, -parabola.kink, parabola.kink)
        return numerator / (parabola.denominator + multipliers @ self.curvatures)

    def moves(self, unclipped: Floats, kink: Any) -> Mask:
        """Where neither the box nor the kink holds the minimum."""
        return (self.clipped(unclipped) == unclipped) & ((unclipped != 0) | (kink == 0))

    def best_multipliers(self, parabola: Sampled, limits: Floats, guess: Floats | None = None) -> Floats:
        """The least for which the clipped minimum keeps the limits on this rule."""
        if not len(limits):
            return np.zeros(0)

        def measure(multipliers: Floats) -> tuple[Floats, Floats]:
            return self.usages(self.clipped(self.free_minimum(parabola, multipliers)))

        return self._search(parabola, limits, measure, MULTIPLIER_ACCURACY).run(guess)

    def admitting_multipliers(
        self, parabola: Parabola, usages: Callable[[Floats], list[Usage]], accuracy: float, guess: Floats | None = None
    ) -> Floats:
        """The same for true integrals, whose enclosures `usages` gives. This rule only says which way to go."""

        def measure(multipliers: Floats) -> tuple[Floats, Floats]:
            found = usages(multipliers)
            return np.array([usage.interval.upper for usage in found]), np.array([usage.size for usage in found])

        return self._search(self.sampled(parabola), self.limits, measure, accuracy).run(guess)

    def _search(
        self, parabola: Sampled, limits: Floats, measure: Callable[[Floats], tuple[Floats, Floats]], accuracy: float
    ) -> Search:
        ones = np.ones_like(parabola.numerator)
        scale = self.integral(ones, parabola.denominator) / self.integral(ones)
        return Search(self.controls.constraints, limits, measure, partial(self._response, parabola), accuracy, scale)

    def _response(self, parabola: Sampled, multipliers: Floats) -> tuple[Floats, Floats]:
        unclipped = self.free_minimum(parabola, multipliers)
        slope, normals = (
            2 / (parabola.denominator + multipliers @ self.curvatures),
            self.normals(self.clipped(unclipped)),
        )
        if_free = np.array([self.integral(slope * normal, normal) for normal in normals])
        return self.gram(slope * self.moves(unclipped, parabola.kink), normals), if_free
