"""The element matrices of a(·,·), term by term. Nothing here enters a bound. Making them is collective."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure, symmetric_pairs
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, ZERO, Expr, dot
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices

# For each expression, its integrals [simplex, function] against the Bernstein basis of a degree.
Moments = Callable[[Simplices, Sequence[Expr], int], list[Floats]]


class StiffnessTerms:
    """The terms of one form, for Lagrange spaces up to `degree`. A new term of a(·,·) goes into `lower_order`."""

    def __init__(self, form: Form, degree: int, moments: Moments, of_conductivity: Moments) -> None:
        geometry, operator = form.geometry, form.operator
        if not operator.has_only("conductivity", "reaction", "robin"):
            raise NotImplementedError("a(·,·) has a term whose element matrices are not assembled")
        self._geometry = geometry
        self._absorption = {
            measure: MassTerms(
                geometry.simplices[measure], form.absorption[measure], each.constants(geometry.mesh), degree, moments
            )
            for measure, each in operator.absorption.items()
            if not each.is_zero
        }
        self._conduction = ConductionTerms(form, ONE, np.ones(len(geometry.cells)), degree, of_conductivity)

    def stiffness(self, space: Lagrange) -> list[MatrixTerm]:
        """Return all terms of a(y, z)."""
        return [*self._conduction.terms(space), *self.lower_order(space)]

    def lower_order(self, space: Lagrange) -> list[MatrixTerm]:
        """Return all terms but (A∇y, ∇z). They are (cy, z) and (hy, z)_ΓN."""
        return [term for mass in self._absorption.values() for term in mass.terms(space)]

    def mean_absorption(self, measure: Measure) -> Floats:
        """Return the mean of c on each cell, or of h on each facet."""
        if measure not in self._absorption:
            return np.zeros(len(self._geometry.simplices[measure]))
        return self._absorption[measure].means


class MassTerms:
    """The element matrices of (wy, z) on some simplices, for Lagrange spaces up to `degree`."""

    def __init__(
        self, simplices: Simplices, weight: Expr, constants: Floats | None, degree: int, moments: Moments
    ) -> None:
        """`constants` are the weight's values [cell] or [cell, facet], unless it varies on the simplices."""
        self.simplices, self._degree = simplices, degree
        self._parts: list[tuple[Simplices, Floats]] = []
        if constants is None:
            (found,) = moments(simplices, [weight], 2 * degree)
            self._parts.append((simplices, found))
            integrals = found.sum(axis=1)
        else:
            integrals = simplices.pick(constants) * simplices.measures
            self._parts.append((simplices, integrals * ~simplices.is_curved))
            if simplices.curved_cells is not None:
                (found,) = moments(simplices.curved_part, [weight], 2 * degree)
                self._parts.append((simplices.curved_part, found))
                integrals[simplices.is_curved] = found.sum(axis=1)
        self.means = integrals / simplices.measures  # of the weight times the Jacobian

    def terms(self, space: Lagrange) -> list[MatrixTerm]:
        terms = []
        for simplices, moments in self._parts:
            if moments.ndim == 2 and space.degree < self._degree:
                moments = moments @ bernstein.elevation(simplices.dimension, 2 * space.degree, 2 * self._degree).T
            terms += space.mass(simplices, moments)
        return terms


class ConductionTerms:
    """The element matrices of (wA∇y, ∇z), for Lagrange spaces up to `degree`."""

    def __init__(self, form: Form, weight: Expr, constants: Floats | None, degree: int, moments: Moments) -> None:
        """`constants` are the weight's values [cell], unless it varies on the cells."""
        cells, self._degree = form.geometry.cells, degree
        varying = cells if constants is None else form.cells_with_varying_conductivity
        self._constant: Floats | None = None
        if constants is not None and varying is not cells:
            self._constant = form.metric.stiffness_weights * (constants * ~cells.is_curved)[:, None]
        self._varying = (
            None if varying is None else (varying, _conduction_moments(form, varying, weight, degree, moments))
        )

    def terms(self, space: Lagrange) -> list[MatrixTerm]:
        terms = [] if self._constant is None else [space.stiffness(self._constant)]
        if self._varying is not None:
            cells, moments = self._varying
            if space.degree < self._degree:
                moments = moments @ bernstein.elevation(cells.dimension, 2 * space.degree - 2, 2 * self._degree - 2).T
            terms.append(space.stiffness(moments)._replace(cells=cells.cells))
        return terms


def _conduction_moments(form: Form, cells: Simplices, weight: Expr, degree: int, moments: Moments) -> Floats:
    """Return the moments [cell, pair, function] of weight × A∇λ_i·∇λ_j."""
    cell_map, axes = form.geometry.map, range(cells.dimension)
    gradients = [cell_map.gradient(tuple(ONE if axis == own else ZERO for axis in axes)) for own in axes]
    tensor = [[dot(gradients[min(a, b)], form.conducted(gradients[max(a, b)])) for b in axes] for a in axes]
    entries = list(dict.fromkeys(entry for row in tensor for entry in row if entry is not ZERO))
    of_entries = moments(cells, [weight * entry for entry in entries], 2 * degree - 2)
    first, second = cells.slopes[np.transpose(symmetric_pairs(cells.dimension))]
    places = np.array([[[each is entry for each in row] for row in tensor] for entry in entries], dtype=float)
    return np.einsum("pac,eab,pbc->cpe", first, places, second, optimize=True) @ np.stack(of_entries, axis=1)
