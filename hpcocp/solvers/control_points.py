"""The control at the points of a fixed rule, on which Newton's method is cheap. All collective.

Arrays are [simplex of the support, point]. Nothing here enters a bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.level import Level, Load
from hpcocp.discretisation.unknowns import Term
from hpcocp.fields import bernstein
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.parallel.collective import total
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.roots import multiplier_for


class ControlPoints:
    def __init__(self, level: Level, degree: int | None = None) -> None:
        """The rule is exact for products of two polynomials of `degree`, by default the state's."""
        self.level, support = level, level.support
        self.simplices = simplices = support.simplices
        # Coarse meshes can afford, and need, a denser rule.
        extra = 4 if simplices.global_count < 5000 else 0
        self.points, self.weights = rule(simplices.dimension, 2 * max(degree or 0, level.degree) + extra)
        self.alpha, self.target, self.lower, self.upper = map(
            self.sample, (support.alpha, support.target, support.lower, support.upper)
        )
        self.alphas = self.alpha if np.ndim(self.alpha) == 0 else self.alpha[:, 0]  # [simplex]
        self.boxed = level.problem.control.has_box
        self._basis = bernstein.lagrange(level.degree, self.points)
        self._functions = simplices.functions(level.degree)

    def sample(self, expression: Expr) -> Any:
        if expression.is_constant:
            return expression.value
        values = self.simplices.sample([expression], self.points)[0]
        values[np.isnan(values)] = 0
        return values

    def integral(self, values: Any, other: Any = None) -> float:
        """Of `values`, or of their product with `other`."""
        return total(
            self.level.comm, self.simplices.measures @ ((values if other is None else values * other) @ self.weights)
        )

    def of_function(self, nodal_values: Floats) -> Floats:
        return nodal_values[self._functions] @ self._basis.T

    def tested(self, values: Floats) -> Floats:
        """The load vector z ↦ (values, z)."""
        local = values @ (self.weights[:, None] * self._basis)
        local *= self.simplices.measures[:, None]
        if not isinstance(self._functions, slice):
            local, parts = np.zeros(self.level.space.dofs.shape), local
            np.add.at(local, self._functions, parts)
        return self.level.space.assemble(local)

    def load(self, values: Floats) -> Load:
        level = self.level
        table = self.weights[:, None] * bernstein.tabulate(level.moment_degree, self.points)
        load = level.load(ZERO)
        if level.support.on_boundary:
            rows = level.geometry.neumann.pick(level.support.mask)
            load.facets[rows] = values @ table * self.simplices.measures[:, None]
        else:
            load.cells[self.simplices.cells] = values @ table * self.simplices.measures[:, None]
        return load

    def reaction(self, coefficient: Floats) -> Callable[[Lagrange], list[Term]]:
        """The matrix (coefficient y, z), for any Lagrange space."""
        simplices, weights = self.simplices, coefficient * self.simplices.measures[:, None]

        def tensors(degree: int, points: Floats) -> Floats:
            basis = bernstein.lagrange(degree, points)
            return np.einsum("q,qa,qb->qab", self.weights, basis, basis).reshape(len(points), -1)

        def terms(space: Lagrange) -> list[Term]:
            if simplices.facets is None:
                return [Term(weights, tensors(space.degree, self.points), simplices.cells)]
            groups = [(i, simplices.facets == i) for i in range(simplices.dimension + 2)]
            cells = np.asarray(simplices.cells)
            return [
                Term(weights[g], tensors(space.degree, np.insert(self.points, i, 0, axis=1)), cells[g])
                for i, g in groups
            ]

        return terms

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.lower, self.upper) if self.boxed else values

    def projected(self, numerator: Floats, denominator: Any, radius: float | None) -> tuple[Floats, Floats, float]:
        """clip(numerator / (denominator + μ)), the same before clipping, and the least μ that the ball needs."""
        multiplier = 0.0
        if radius is not None:

            def norm_squared(mu: float) -> float:
                return self.integral(self.clipped(numerator / (denominator + mu)) ** 2)

            scale = self.integral(np.broadcast_to(denominator, numerator.shape)) / self.integral(
                np.ones_like(numerator)
            )
            multiplier = multiplier_for(norm_squared, radius**2, 0.0, scale, 1e-14)
        unclipped = numerator / (denominator + multiplier)
        return self.clipped(unclipped), unclipped, multiplier
