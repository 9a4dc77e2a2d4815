"""The shape functions of elements of any kind and order. Not collective.

A cell's reference coordinates run from 0 to 1. A pyramid is a cube whose face at the last coordinate 0 has collapsed.
"""

import itertools
from functools import cache

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.elements import CELLS, Kind

MAX_DEGREE = 6
ON_THE_LATTICE = 0.005  # of a cell's size: a node so close to its regular place lies there but for rounding
_ROUNDING = 1e-11  # a shape function so near to 0 or 1 has that value
_MOST_CONDITION = 1e9  # of the matrix that gives the shape functions
_NEWTON_STEPS, _LONGEST_STEP, _LAST_STEP, _DAMPING = 30, 0.25, 1e-7, 1e-14

_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CORNERS: dict[Kind, Floats] = {
    "line": np.eye(2)[:, 1:],
    "triangle": np.eye(3)[:, 1:],
    "tetrahedron": np.eye(4)[:, 1:],
    "quadrilateral": np.array(_SQUARE, dtype=float),
    "hexahedron": np.array([[*corner, level] for level in (0.0, 1.0) for corner in _SQUARE]),
    "prism": np.array([[*corner, level] for level in (0.0, 1.0) for corner in ([0, 0], [1, 0], [0, 1])]),
    "pyramid": np.array([*([*corner, 1.0] for corner in _SQUARE), [0.5, 0.5, 0.0]]),
}


class ShapeFunctions:
    """The shape functions of a cell that is no simplex, whose nodes lie at some `places` [node, reference axis]."""

    def __init__(self, kind: Kind, places: Floats) -> None:
        self.kind, self.places = kind, places
        self._exponents = _exponents(kind, places)
        # Powers are taken of coordinates that run from −1 to 1, which keeps their matrix well conditioned.
        self._origin = np.array([0.5, 0.5, 0.0]) if kind == "pyramid" else np.full(places.shape[1], 0.5)
        matrix = self._monomials(places, self._exponents).T
        if len(self._exponents) != len(places) or not np.linalg.cond(matrix) < _MOST_CONDITION:
            raise not_understood(kind, len(places))
        self._inverse = np.linalg.inv(matrix)

    @property
    def full_degree(self) -> int:
        """The total degree of the shape functions on an affine cell."""
        return 2 * int(self._exponents.max()) if self.kind == "pyramid" else int(self._exponents.sum(axis=1).max())

    @property
    def degree(self) -> int:
        """The degree of the polynomials on the simplices. If it is not full, their nodes include all of these."""
        order = int(self._exponents.max())
        return self.full_degree if self.full_degree <= MAX_DEGREE else MAX_DEGREE // order * order

    def _monomials(self, places: Floats, exponents: Integers) -> Floats:
        """Return the monomials' values [monomial, point]."""
        result, centred = np.ones((len(exponents), len(places))), 2 * (places - self._origin).T.copy()
        for monomial, powers in zip(result, exponents, strict=True):
            for axis in np.repeat(np.arange(len(powers)), powers):
                monomial *= centred[axis]
        return result

    def at(self, places: Floats) -> Floats:
        """Return the values [point, node] at places [point, reference axis]."""
        return snapped(self._monomials(places, self._exponents).T @ self._inverse)

    def places_of(self, nodes: Floats, points: Floats, guesses: Floats) -> Floats:
        """Find the places of `points`, each in its cell with those `nodes` [point, node, axis], by Newton.

        A point that a distorted cell does not reach keeps its guess.
        """
        coefficients = np.tensordot(self._inverse, nodes - nodes[:, :1], (1, 1)).transpose(0, 2, 1).copy()
        targets, places, active = (points - nodes[:, 0]).T, guesses.copy(), np.arange(len(points))
        axes = np.eye(places.shape[1], dtype=int)

        def image(exponents: Integers, factors: Floats) -> Floats:
            monomials = factors[:, None] * self._monomials(places[active], exponents)
            return np.einsum("mp,map->ap", monomials, coefficients)

        for _ in range(_NEWTON_STEPS):
            misses = targets[:, active] - image(self._exponents, np.ones(len(self._exponents)))
            slopes = np.array([image(np.maximum(self._exponents - a, 0), 2.0 * self._exponents @ a) for a in axes])
            # The normal equations serve a surface in space too, and the damping a collapsed edge.
            normal = np.einsum("iap,jap->pij", slopes, slopes)
            normal += (_DAMPING * np.einsum("pii->p", normal) + np.finfo(float).tiny)[:, None, None] * axes
            steps = np.linalg.solve(normal, np.einsum("iap,ap->pi", slopes, misses)[..., None])[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            places[active] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            active, coefficients = active[lengths > _LAST_STEP], coefficients[..., lengths > _LAST_STEP]
            if not len(active):
                break
        places[active] = guesses[active]
        return places


class SimplexShapeFunctions:
    """The shape functions of a simplex whose nodes are those of a complete element, or lie on its edges alone."""

    def __init__(self, kind: Kind, places: Floats) -> None:
        self.places, self._dimension = places, places.shape[1]
        on_edges = np.count_nonzero(linear_weights(kind, places), axis=1) == 2
        self.degree = self.full_degree = int(on_edges.sum()) // CELLS[kind].edges + 1
        self._inverse = np.linalg.inv(self._basis(places, len(places)))

    def _basis(self, places: Floats, size: int) -> Floats:
        points = _barycentric(places)
        if size == len(bernstein.lattice(self._dimension, self.degree)):
            return bernstein.tabulate(self.degree, points)
        pairs, powers = itertools.combinations(points.T, 2), range(self.degree - 1)
        return np.column_stack([points, *(a * b * (b - a) ** power for a, b in pairs for power in powers)])

    def at(self, places: Floats) -> Floats:
        """Return the values [point, node] at places [point, reference axis]."""
        return snapped(self._basis(places, len(self.places)) @ self._inverse)


def _barycentric(places: Floats) -> Floats:
    return np.column_stack([1 - places.sum(axis=1), places])


def _is_simplex(kind: Kind) -> bool:
    return CELLS[kind].corners == CELLS[kind].dimension + 1


def shape_functions_of(kind: Kind, places: Floats) -> ShapeFunctions | SimplexShapeFunctions:
    return (SimplexShapeFunctions if _is_simplex(kind) else ShapeFunctions)(kind, places)


def linear_weights(kind: Kind, places: Floats) -> Floats:
    """Return the values [point, corner] of the shape functions of first order. Those that vanish are exactly zero."""
    return snapped(_barycentric(places)) if _is_simplex(kind) else _first_order(kind).at(places)


@cache
def _first_order(kind: Kind) -> ShapeFunctions:
    return ShapeFunctions(kind, CORNERS[kind])


def not_understood(kind: Kind, nodes: int) -> InputError:
    return InputError(
        f"the nodes of its cells, each a {kind} with {nodes}, are not those of a Lagrange or serendipity element of "
        f"order at most {MAX_DEGREE}; save it with other cells"
    )


def _exponents(kind: Kind, places: Floats) -> Integers:
    """Return the exponents of the element's monomials, as the nodes on the edges from its first corner show them."""
    is_off = np.abs(places - places[0]) > ON_THE_LATTICE
    orders = [int(np.sum(~np.delete(is_off, axis, axis=1).any(axis=1))) - 1 for axis in range(places.shape[1])]
    if not 1 <= max(orders) <= MAX_DEGREE:
        raise not_understood(kind, len(places))
    if kind == "pyramid":
        found = np.array([each for each in np.ndindex((orders[0] + 1,) * 3) if max(each[:2]) <= each[2]])
        return found[:-1] if len(found) == len(places) + 1 else found
    found = np.array(list(np.ndindex(*(order + 1 for order in orders))))
    degrees = found  # on each factor of the cell
    if kind == "prism":
        found = found[found[:, :2].sum(axis=1) <= orders[0]]
        degrees = np.column_stack([found[:, :2].sum(axis=1), found[:, 2]])
    return found if len(found) == len(places) else found[np.sum(degrees >= 2, axis=1) <= 1]  # serendipity


def lattice(kind: Kind, order: int) -> Floats:
    """Return the places of a complete element's nodes. The first is the first corner."""
    if _is_simplex(kind):
        return bernstein.nodes(CELLS[kind].dimension, order)[:, 1:]
    if kind == "pyramid":
        layers = [(i / k, j / k, k / order) for k in range(order, 0, -1) for i, j in np.ndindex(k + 1, k + 1)]
        return np.array([*layers, CORNERS[kind][-1]])
    indices = np.array(list(itertools.product(range(order + 1), repeat=CORNERS[kind].shape[1])))
    return (indices[indices[:, :2].sum(axis=1) <= order] if kind == "prism" else indices) / order


def snapped(weights: Floats) -> Floats:
    """Round nearly whole weights, so that a node's value comes through exactly, and a missing one stays local."""
    whole = np.rint(weights)
    return np.where(np.abs(weights - whole) < _ROUNDING, whole, weights)


def combined(weights: Floats, values: Floats) -> Floats:
    """Return the sums [cell, point] with `weights` [..., point, node], or NaN where a missing value has a weight."""
    known = np.isfinite(values)
    result = (weights @ np.where(known, values, 0)[..., None])[..., 0]
    if not known.all():
        result[((weights != 0) @ ~known[..., None])[..., 0]] = np.nan
    return result
