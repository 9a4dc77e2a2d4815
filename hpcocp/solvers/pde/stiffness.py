"""The matrix of a(·,·), from the moments of A, c and h. Nothing here enters a bound. Making it is collective."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import symmetric_pairs
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, ZERO, Expr
from hpcocp.problem.data import Piecewise
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices

# For each expression, its integrals [simplex, function] against the Bernstein basis of a degree.
Moments = Callable[[Simplices, Sequence[Expr], int], list[Floats]]


class Coefficients:
    """It serves Lagrange spaces up to `degree`. A coefficient that is constant on each label has only its integrals."""

    def __init__(self, form: Form, degree: int, moments: Moments) -> None:
        geometry, operator = form.geometry, form.operator
        self._form, self._degree = form, degree

        def of_scalar(simplices: Simplices, coefficient: Piecewise) -> Floats:
            if (constants := coefficient.constants(geometry.mesh)) is not None:
                return simplices.pick(constants) * simplices.measures
            return moments(simplices, [coefficient.on(geometry.mesh)], 2 * degree)[0]

        self._reaction = of_scalar(geometry.cells, operator.reaction)
        self._robin = of_scalar(geometry.neumann, operator.robin)
        self._conduction = None if operator.conductivity.constants is not None else of_tensor(form, degree, moments)

    @property
    def integrals(self) -> tuple[Floats, Floats]:
        """Of c on each cell, and of h on each facet of Γ_N."""
        reaction, robin = (each.sum(axis=1) if each.ndim == 2 else each for each in (self._reaction, self._robin))
        return reaction, robin

    def terms(self, space: Lagrange) -> list[MatrixTerm]:
        return [self.conduction(space), *self.absorption(space)]

    def conduction(self, space: Lagrange) -> MatrixTerm:
        """(A∇y, ∇z)"""
        if self._conduction is None:
            return space.stiffness(self._form.metric.stiffness_weights)
        lowering = bernstein.elevation(space.geometry.dimension, 2 * space.degree - 2, 2 * self._degree - 2)
        return space.stiffness(self._conduction if space.degree == self._degree else self._conduction @ lowering.T)

    def absorption(self, space: Lagrange) -> list[MatrixTerm]:
        """(cy, z) + (hy, z)_ΓN"""
        geometry, operator, terms = space.geometry, self._form.operator, []
        for simplices, coefficient, moments in (
            (geometry.cells, operator.reaction, self._reaction),
            (geometry.neumann, operator.robin, self._robin),
        ):
            if not coefficient.is_zero:
                lowering = bernstein.elevation(simplices.dimension, 2 * space.degree, 2 * self._degree)
                terms += space.mass(simplices, moments @ lowering.T if moments.ndim == 2 else moments)
        return terms


def of_tensor(form: Form, degree: int, moments: Moments, weight: Expr = ONE) -> Floats:
    """[cell, pair, function]: the moments of weight × A∇λ_i·∇λ_j."""
    geometry, tensor = form.geometry, form.conductivity
    entries = list(dict.fromkeys(entry for row in tensor for entry in row if entry is not ZERO))
    first, second = (geometry.slopes[list(each)] for each in zip(*symmetric_pairs(geometry.dimension), strict=True))
    weights = 0
    for entry, values in zip(
        entries, moments(geometry.cells, [weight * entry for entry in entries], 2 * degree - 2), strict=True
    ):
        places = np.array([[each is entry for each in row] for row in tensor], dtype=float)
        weights = (
            weights + np.einsum("pac,ab,pbc->cp", first, places, second, optimize=True)[..., None] * values[:, None]
        )
    return np.ascontiguousarray(weights)
