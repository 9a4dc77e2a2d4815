"""The control at the points of a fixed rule, on which Newton's method is cheap. All collective.

Arrays are [simplex of the support, point]. Nothing here enters a bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields import bernstein
from hpcocp.fields.expression import Expr
from hpcocp.parallel.collective import total
from hpcocp.problem.functional import Density
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.level import Level, Load
from hpcocp.solvers.roots import find_multipliers

MULTIPLIER_ACCURACY = 1e-14


class ControlPoints:
    def __init__(self, level: Level, degree: int | None = None) -> None:
        """The rule is exact for products of two polynomials of `degree`, by default the state's."""
        self.level, support = level, level.controls
        self.simplices = simplices = support.simplices
        # Coarse meshes can afford, and need, a denser rule.
        extra = 4 if simplices.global_count < 5000 else 0
        self.points, self.weights = rule(simplices.dimension, 2 * max(degree or 0, level.degree) + extra)
        self.alpha, self.target, self.lower, self.upper = map(
            self.sample, (support.alpha, support.target, support.lower, support.upper)
        )
        self.alphas = self.alpha if np.ndim(self.alpha) == 0 else self.alpha[:, 0]  # [simplex]
        self.curvatures = np.array([constraint.curvature for constraint in support.constraints])
        self.limits = np.array([constraint.limit.lower for constraint in support.constraints])
        self._constraint_weights = [self.sample(weight) for weight in support.weights]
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
        load = level.load(Density())
        if level.controls.on_boundary:
            rows = level.geometry.neumann.pick(level.controls.mask)
            load.facets[rows] = values @ table * self.simplices.measures[:, None]
        else:
            load.cells[self.simplices.cells] = values @ table * self.simplices.measures[:, None]
        return load

    def reaction(self, coefficient: Floats) -> Callable[[Lagrange], list[MatrixTerm]]:
        """The matrix (coefficient y, z), for any Lagrange space."""
        simplices, weights = self.simplices, coefficient * self.simplices.measures[:, None]

        def tensors(degree: int, points: Floats) -> Floats:
            basis = bernstein.lagrange(degree, points)
            return np.einsum("q,qa,qb->qab", self.weights, basis, basis).reshape(len(points), -1)

        def terms(space: Lagrange) -> list[MatrixTerm]:
            if simplices.facets is None:
                return [MatrixTerm(weights, tensors(space.degree, self.points), simplices.cells)]
            groups = [(i, simplices.facets == i) for i in range(simplices.dimension + 2)]
            cells = np.asarray(simplices.cells)
            return [
                MatrixTerm(weights[g], tensors(space.degree, np.insert(self.points, i, 0, axis=1)), cells[g])
                for i, g in groups
            ]

        return terms

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.lower, self.upper) if self.boxed else values

    def usage(self, index: int, control: Floats) -> float:
        """G(v) of one constraint."""
        return self.integral(control, self.curvatures[index] * control + 2 * self._constraint_weights[index])

    def normals(self, control: Floats) -> list[Floats]:
        """Half the derivative of each G at the control."""
        return [
            kappa * control + weight for kappa, weight in zip(self.curvatures, self._constraint_weights, strict=True)
        ]

    def gram(self, slope: Floats, normals: list[Floats]) -> Floats:
        """[i, j]: how far G_i/2 gives way per unit of μ_j, where `slope` is −∂v/∂p."""
        return np.array([[self.integral(slope * a, b) for a in normals] for b in normals]).reshape(
            len(normals), len(normals)
        )

    def corrections(self, slope: Floats, normals: list[Floats], gram: Floats) -> list[Floats]:
        """Vectors b such that the constraints, by keeping their usage, take Σ b bᵀ from the Jacobian."""
        sizes, axes = np.linalg.eigh(gram)
        loads = np.array([self.tested(slope * normal) for normal in normals])
        kept = sizes > MULTIPLIER_ACCURACY * sizes.max(initial=0)
        return [axis @ loads / np.sqrt(size) for size, axis in zip(sizes[kept], axes.T[kept], strict=True)]

    def parabola_minimum(self, numerator: Floats, denominator: Any, multipliers: Floats) -> Floats:
        """As `ControlSpace.parabola_minimum`."""
        for mu, weight in zip(multipliers, self._constraint_weights, strict=True):
            numerator = numerator - mu * weight
        return numerator / (denominator + multipliers @ self.curvatures)

    def projected(self, numerator: Floats, denominator: Any, limits: Floats) -> tuple[Floats, Floats, Floats]:
        """The clipped minimum, the same before clipping, and the least multipliers that keep the limits."""
        multipliers: Floats = np.zeros(0)
        if len(limits):

            def usage(index: int, trial: Floats) -> float:
                return self.usage(index, self.clipped(self.parabola_minimum(numerator, denominator, trial)))

            ones = np.ones_like(numerator)
            scale = self.integral(ones, denominator) / self.integral(ones)
            multipliers = find_multipliers(self.level.controls.constraints, usage, scale, MULTIPLIER_ACCURACY, limits)
        unclipped = self.parabola_minimum(numerator, denominator, multipliers)
        return self.clipped(unclipped), unclipped, multipliers
