"""Bernstein bases on simplices. Points are barycentric; functions and nodes are in lattice order."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Array, Floats, Integers, frozen, read_only


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial on each local cell, by its Bernstein coefficients [cell, function].

    `uncertainty` bounds, per cell, the rounding error in the coefficients. If `per_facet`, the
    array instead holds one constant for each facet of the cell, and the function is zero inside.
    """

    coefficients: Floats
    degree: int
    uncertainty: Floats | None = None
    per_facet: bool = False
    limits: Floats | None = None  # [cell, 2]: its exact values lie between them

    def __post_init__(self) -> None:
        frozen((self.coefficients, self.uncertainty, self.limits))


@cache
@read_only
def lattice(dimension: int, degree: int) -> Integers:
    """Return the multi-indices of the basis functions."""
    return kernels.lattice(dimension, degree).reshape(-1, dimension + 1)


def nodes(dimension: int, degree: int) -> Floats:
    """Return the equispaced interpolation nodes."""
    return lattice(dimension, degree) / degree if degree else np.full((1, dimension + 1), 1 / (dimension + 1))


def positions(dimension: int, degree: int, indices: Integers) -> Integers:
    """Return the places of multi-indices in the lattice."""
    digits = (degree + 1) ** np.arange(dimension)
    return np.searchsorted(lattice(dimension, degree)[:, 1:] @ digits, indices[..., 1:] @ digits)


def tabulate(degree: int, points: Floats) -> Floats:
    """Return the basis's values [..., function] at points [..., corner]."""
    indices = lattice(points.shape[-1] - 1, degree)
    factors = [math.factorial(degree) / math.prod(map(math.factorial, index)) for index in indices]
    return np.array(factors) * np.prod(points[..., None, :] ** indices, axis=-1)


@cache
@read_only
def from_nodal(dimension: int, degree: int) -> Floats:
    """Return the `interpolation` at the equispaced nodes."""
    return interpolation(degree, nodes(dimension, degree))


def interpolation(degree: int, points: Floats) -> Floats:
    """Return the matrix M for which the values at these points @ M are the coefficients of the interpolant."""
    matrix = np.linalg.inv(tabulate(degree, points)).T
    # Exact zeros keep the coefficients on a facet independent of the values off it.
    matrix[np.abs(matrix) < 1e-10] = 0
    return matrix


def lagrange(degree: int, points: Floats) -> Floats:
    """Return the nodal basis's values [..., function] at points [..., corner]."""
    return tabulate(degree, points) @ from_nodal(points.shape[-1] - 1, degree).T


@cache
@read_only
def elevation(dimension: int, low: int, high: int) -> Floats:
    """Return the matrix M for which coefficients @ M writes a polynomial of degree `low` in degree `high`."""
    matrix = np.eye(len(lattice(dimension, low)))
    for degree in range(low, high):
        indices = lattice(dimension, degree)
        step = np.zeros((len(indices), len(lattice(dimension, degree + 1))))
        for corner, raised in enumerate(neighbours(dimension, degree + 1)):
            step[np.arange(len(indices)), raised] = (indices[:, corner] + 1) / (degree + 1)
        matrix = matrix @ step
    return matrix


@cache
@read_only
def neighbours(dimension: int, degree: int) -> Integers:
    """Return for each [corner, function of one degree less] the function whose index is one higher at that corner."""
    raised = lattice(dimension, degree - 1) + np.eye(dimension + 1, dtype=int)[:, None]
    return positions(dimension, degree, raised)


@cache
@read_only
def derivatives(dimension: int, degree: int) -> Floats:
    """Return matrices D for which coefficients @ D[i] is the derivative along the edge from corner 0 to i + 1."""
    picks = np.eye(len(lattice(dimension, degree)))[:, neighbours(dimension, degree)].transpose(1, 0, 2)
    return degree * (picks[1:] - picks[0])


@cache
@read_only
def on_facets(dimension: int, degree: int) -> Integers:
    """Return the cell's function for each [facet, function of the facet]. Facet i is opposite corner i."""
    indices = lattice(dimension - 1, degree)
    return np.array([positions(dimension, degree, np.insert(indices, i, 0, axis=1)) for i in range(dimension + 1)])


@cache
@read_only
def mass(dimension: int, degree: int, other: int) -> Floats:
    """Return the means of the products of two bases."""
    choices = _choices(dimension, degree, other)
    return choices / (math.comb(degree + other, degree) * math.comb(degree + other + dimension, dimension))


def _choices(dimension: int, degree: int, other: int) -> Integers:
    first, second = lattice(dimension, degree), lattice(dimension, other)
    return np.vectorize(math.comb)(first[:, None] + second, first[:, None]).prod(axis=-1)


@cache
@read_only
def products(dimension: int, degree: int, varies: bool) -> Floats:
    """Return T [n, a, b], with which ∫ c B_a B_b is the sum over n of T times a moment of c.

    If c `varies` those are against the basis of twice the degree. Otherwise the one moment is ∫ c.
    """
    means = mass(dimension, degree, degree)
    if not varies:
        return means[None]
    indices = lattice(dimension, degree)
    count = len(lattice(dimension, 2 * degree))
    # Each product is a multiple of one function of that basis, all of which have the mean 1/count.
    places = positions(dimension, 2 * degree, indices[:, None] + indices)
    return np.where(places == np.arange(count)[:, None, None], count * means, 0.0)


@cache
@read_only
def product_weights(dimension: int, degree: int, other: int) -> tuple[Integers, Floats]:
    """Return for each pair [a, b] of two bases the function of which B_a B_b is a multiple, and that factor."""
    places = positions(dimension, degree + other, lattice(dimension, degree)[:, None] + lattice(dimension, other))
    return places, _choices(dimension, degree, other) / math.comb(degree + other, degree)


def _step(coefficients: Floats, degree: int, points: Floats) -> Floats:
    """Take one step of de Casteljau's algorithm, which leaves a degree less."""
    return np.einsum("ncf,nc->nf", coefficients[:, neighbours(points.shape[1] - 1, degree)], points)


def evaluate(coefficients: Floats, points: Floats) -> Floats:
    """Evaluate each polynomial [n, function] at its own point [n, corner]."""
    for degree in range(degree_of(points.shape[1] - 1, coefficients), 0, -1):
        coefficients = _step(coefficients, degree, points)
    return coefficients[:, 0]


def restricted(coefficients: Floats, corners: Floats) -> Floats:
    """Return the polynomials' coefficients on the simplices with barycentric `corners` [n, corner, :]."""
    degree, columns = degree_of(corners.shape[2] - 1, coefficients), []
    for index in lattice(corners.shape[1] - 1, degree):
        remaining = coefficients
        for done, corner in enumerate(np.repeat(np.arange(len(index)), index)):
            remaining = _step(remaining, degree - done, corners[:, corner])
        columns.append(remaining[:, 0])
    return np.column_stack(columns)


def degree_of(dimension: int, coefficients: Array) -> int:
    """Return the degree of coefficients [cell, function]; a plain array [cell] has degree 0."""
    size = math.prod(coefficients.shape[1:])
    return next(degree for degree in range(size) if math.comb(degree + dimension, dimension) == size)
