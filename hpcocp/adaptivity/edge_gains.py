"""How much halving each edge of a tetrahedron would lower its error. Nothing here enters a bound.

The computed functions' terms of the highest degree stand for the next ones, which make the error. In a thin layer they
vary across it, so only the edges that cross it gain much.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hpcocp.arrays import Floats, read_only
from hpcocp.discretisation.geometry import symmetric_pairs, symmetric_tensors
from hpcocp.expressions import bernstein
from hpcocp.mesh.edges import edge_ends, edge_vectors
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import total

BY_LENGTH = 0.3  # the gain of a cell's longest edge, where nothing else is known
DOUBT = 0.25  # the share of that which it keeps anyway, since the error may have other causes


def edge_gains(mesh: Mesh, functions: Sequence[Floats]) -> Floats:
    """Return the shares [cell, edge] of each cell's error that would go. The `functions` are Bernstein coefficients."""
    squares = np.sum(edge_vectors(mesh) ** 2, axis=2)
    by_length = BY_LENGTH * (squares / squares.max(axis=1, keepdims=True)) ** 2
    errors = np.zeros((mesh.local_cells, 1 + squares.shape[1]))
    cells = StraightSimplices(mesh.vertices)
    weights = [np.sum(cells.slopes[i] * cells.slopes[j], axis=0) * cells.measures for i, j in symmetric_pairs(3)]
    for coefficients in functions:
        if (degree := bernstein.degree_of(3, coefficients)) > 1:
            own = _errors((coefficients - coefficients[:, :1]) @ _highest_terms(degree), np.array(weights), degree)
            errors += own / (total(mesh.comm, own[:, 0]) or 1)
    whole = errors[:, :1]
    return np.where(
        whole > 0, np.maximum(1 - errors[:, 1:] / np.where(whole > 0, whole, 1), DOUBT * by_length), by_length
    )


def _errors(terms: Floats, weights: Floats, degree: int) -> Floats:
    """Return the energy [cell, way] that gradients of a degree less miss: on the cell, and with each edge halved."""
    errors = [np.einsum("pca,ca,pc->c", terms @ forms, terms, weights) for forms in _error_forms(degree)]
    return np.maximum(np.column_stack(errors), 0)


@cache
@read_only
def _highest_terms(degree: int) -> Floats:
    """Return orthonormal columns that take the polynomials of a lower degree to zero."""
    lower = bernstein.elevation(3, degree - 1, degree)
    return np.linalg.svd(lower)[2][len(lower) :].T


@cache
@read_only
def _error_forms(degree: int) -> Floats:
    """Return those errors as quadratic forms [way, pair of barycentric gradients, term, term]."""
    mass, lower = bernstein.mass(3, degree - 1, degree - 1), bernstein.elevation(3, degree - 2, degree - 1)
    missed = mass - mass @ lower.T @ np.linalg.solve(lower @ mass @ lower.T, lower @ mass)
    slopes, units = _highest_terms(degree).T @ bernstein.derivatives(3, degree), np.eye(4)

    def on(corners: Floats) -> Floats:
        values = bernstein.tabulate(degree - 1, bernstein.nodes(3, degree - 1) @ corners)
        restricted = slopes @ values.T @ bernstein.from_nodal(3, degree - 1)
        return symmetric_tensors(np.einsum("iab,jcb->ijac", restricted @ missed, restricted))

    forms = [on(units)]
    for ends in edge_ends(3):
        halves = (np.where(units[end, :, None] > 0, units[ends].mean(axis=0), units) for end in ends)
        forms.append(np.mean([on(half) for half in halves], axis=0))
    return np.array(forms)
