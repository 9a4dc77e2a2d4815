"""The element matrices of a(·,·), term by term. Nothing here enters a bound. Making them is collective."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure, symmetric_pairs
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, ZERO, Expr
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices

# For each expression, its integrals [simplex, function] against the Bernstein basis of a degree.
Moments = Callable[[Simplices, Sequence[Expr], int], list[Floats]]


class StiffnessTerms:
    """The terms of one form, for Lagrange spaces up to `degree`. A new term of a(·,·) goes into `lower_order`."""

    def __init__(self, form: Form, degree: int, moments: Moments) -> None:
        geometry, operator = form.geometry, form.operator
        if not operator.has_only("conductivity", "reaction", "robin"):
            raise NotImplementedError("a(·,·) has a term whose element matrices are not assembled")
        self._form, self._degree = form, degree
        self._absorption: dict[Measure, Floats] = {}
        for measure, coefficient in operator.absorption.items():
            simplices = geometry.simplices[measure]
            if (constants := coefficient.constants(geometry.mesh)) is not None:
                self._absorption[measure] = simplices.pick(constants) * simplices.measures
            else:
                (self._absorption[measure],) = moments(simplices, [form.absorption[measure]], 2 * degree)
        self._conduction = (
            conduction_moments(form, degree, moments) if operator.conductivity.constants is None else None
        )

    def stiffness(self, space: Lagrange) -> list[MatrixTerm]:
        """Return all terms of a(y, z)."""
        return [self.conduction(space), *self.lower_order(space)]

    def conduction(self, space: Lagrange) -> MatrixTerm:
        """Return the term (A∇y, ∇z)."""
        moments = self._form.metric.stiffness_weights if self._conduction is None else self._conduction
        return conduction_term(space, moments, self._degree)

    def lower_order(self, space: Lagrange) -> list[MatrixTerm]:
        """Return all other terms, which are (cy, z) and (hy, z)_ΓN."""
        terms = []
        for measure, coefficient in self._form.operator.absorption.items():
            if not coefficient.is_zero:
                terms += mass_terms(space, space.geometry.simplices[measure], self._absorption[measure], self._degree)
        return terms

    def mean_absorption(self, measure: Measure) -> Floats:
        """Return the mean of c on each cell, or of h on each facet."""
        return means(self._form.geometry.simplices[measure], self._absorption[measure])


def means(simplices: Simplices, moments: Floats) -> Floats:
    """Return a weight's mean on each simplex, from its `moments` as `mass_terms` takes them."""
    return (moments.sum(axis=1) if moments.ndim == 2 else moments) / simplices.measures


def mass_terms(space: Lagrange, simplices: Simplices, moments: Floats, degree: int) -> list[MatrixTerm]:
    """Return the element matrices of (wy, z), in a space of at most `degree`.

    The `moments` [simplex, function] of w are of twice that degree. If w is constant on each simplex, its integrals
    [simplex] will do.
    """
    if moments.ndim == 2 and space.degree < degree:
        moments = moments @ bernstein.elevation(simplices.dimension, 2 * space.degree, 2 * degree).T
    return space.mass(simplices, moments)


def conduction_term(space: Lagrange, moments: Floats, degree: int) -> MatrixTerm:
    """Return the element matrices of (wA∇y, ∇z), in a space of at most `degree`.

    The `moments` are the `conduction_moments` of that degree. If wA is constant on each cell, their sums [cell, pair]
    will do.
    """
    if moments.ndim == 3 and space.degree < degree:
        moments = moments @ bernstein.elevation(space.geometry.dimension, 2 * space.degree - 2, 2 * degree - 2).T
    return space.stiffness(moments)


def conduction_moments(form: Form, degree: int, moments: Moments, weight: Expr = ONE) -> Floats:
    """Return the moments [cell, pair, function] of weight × A∇λ_i·∇λ_j, for spaces up to `degree`."""
    geometry, tensor = form.geometry, form.conductivity
    entries = list(dict.fromkeys(entry for row in tensor for entry in row if entry is not ZERO))
    of_entries = moments(geometry.cells, [weight * entry for entry in entries], 2 * degree - 2)
    first, second = geometry.slopes[np.transpose(symmetric_pairs(geometry.dimension))]
    result = np.zeros((len(geometry.cells), len(first), of_entries[0].shape[1]))
    for entry, values in zip(entries, of_entries, strict=True):
        places = np.array([[each is entry for each in row] for row in tensor], dtype=float)
        products = np.einsum("pac,ab,pbc->cp", first, places, second, optimize=True)
        result += products[..., None] * values[:, None]
    return result
