"""Curved cells, each the image of a straight one under Φ(x̂) = x̂ + U(x̂). Nothing here communicates.

The displacement U is a polynomial on each cell, and continuous. A cell on which it vanishes is straight.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hpcocp import kernels, rounding
from hpcocp.arrays import Floats, Integers, frozen, read_only
from hpcocp.expressions import bernstein
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.mesh.straight import StraightSimplices

SHARP = 0.8  # a piece is halved while its bound on j is below this share of the least value that was seen in its cell
HALVINGS_PER_AXIS = 8
RECIPROCAL_DEGREE = 2  # of the polynomial above 1/j. It is within 2% of that where j varies by 40% each way
MOST_PIECES = 20_000  # that may be open at once, besides one for each cell

Matrix = tuple[tuple[Polynomial, ...], ...]


@dataclass(frozen=True, eq=False)
class CurvedCells:
    """This rank's curved cells. Arrays and polynomials have a row for each, and none for the straight ones."""

    rows: Integers  # [cell of the mesh]: its row here, or −1
    straight: StraightSimplices
    displacements: Floats  # [row, function, axis]: the Bernstein coefficients of U
    errors: Floats  # at least the rounding error in each of those

    def __post_init__(self) -> None:
        frozen((self.rows, self.displacements, self.errors))

    @classmethod
    def among(cls, cells: StraightSimplices, displacements: Floats, errors: Floats) -> "CurvedCells":
        """Pick the curved ones from all cells."""
        is_curved = displacements.any(axis=(1, 2)) | errors.any(axis=(1, 2))
        rows = np.where(is_curved, np.cumsum(is_curved) - 1, -1)
        straight = StraightSimplices(
            cells.vertices[is_curved], None if cells.drifts is None else cells.drifts[is_curved]
        )
        return cls(rows, straight, displacements[is_curved], errors[is_curved])

    @property
    def degree(self) -> int:
        return bernstein.degree_of(self.straight.dimension, self.displacements[..., 0])

    @cached_property
    def deformation(self) -> Matrix:
        """F = I + ∇U."""
        rows = []
        for axis in range(self.straight.dimension):
            component = Polynomial(self.displacements[..., axis], self.degree, self.errors[..., axis].max(axis=1))
            row = list(self.straight.gradient(component))
            row[axis] = _sum([row[axis], Polynomial(np.ones_like(row[axis].coefficients), self.degree - 1)])
            rows.append(tuple(row))
        return tuple(rows)

    @cached_property
    def cofactors(self) -> Matrix:
        """The matrix cof F = jF⁻ᵀ."""
        f = self.deformation
        if len(f) == 2:
            return (f[1][1], _negated(f[1][0])), (_negated(f[0][1]), f[0][0])

        def minor(a: int, b: int) -> Polynomial:
            main, other = _product(3, f[a - 2][b - 2], f[a - 1][b - 1]), _product(3, f[a - 2][b - 1], f[a - 1][b - 2])
            return _sum([main, _negated(other)])

        return tuple(tuple(minor(a, b) for b in range(3)) for a in range(3))

    @cached_property
    def determinant(self) -> Polynomial:
        """The Jacobian j = det F."""
        pairs = zip(self.deformation[0], self.cofactors[0], strict=True)
        return _sum([_product(self.straight.dimension, entry, cofactor) for entry, cofactor in pairs])

    @cached_property
    @read_only
    def determinant_bounds(self) -> tuple[Floats, Floats]:
        """Numbers below and above j on each cell. The first is not positive where the map may fold over."""
        j = self.determinant
        return _least(self.straight.dimension, j), (j.coefficients.max(axis=1) + _doubt(j)) * rounding.upwards()

    @cached_property
    def over_determinant(self) -> Polynomial:
        """A polynomial w ≥ 1/j. It is fitted to 1/j, and divided by the least coefficient of its product with j."""
        j, d = self.determinant, self.straight.dimension
        degree = min(RECIPROCAL_DEGREE, kernels.HIGHEST_DEGREE - j.degree)
        at_points, to_coefficients = _least_squares(d, j.degree, degree)
        fit = 1 / (j.coefficients @ at_points) @ to_coefficients
        product = _product(d, Polynomial(fit, degree), j)
        least = (product.coefficients.min(axis=1) - _doubt(product)) / rounding.upwards()

        constant = np.full_like(fit, rounding.upwards()) / self.determinant_bounds[0][:, None]
        fits = least * constant[:, 0] > fit.mean(axis=1)  # or else the constant has the smaller mean
        coefficients = np.divide(fit, least[:, None], out=constant, where=fits[:, None])
        coefficients += 4 * rounding.ROUNDOFF * np.abs(coefficients)
        limits = np.column_stack([1 / self.determinant_bounds[1] / rounding.upwards(), coefficients.max(axis=1)])
        return Polynomial(coefficients, degree, limits=limits)


@dataclass(frozen=True, eq=False)
class CurvedSimplices:
    """Some curved cells, or one facet of each. Its polynomials are restricted to those simplices."""

    cells: CurvedCells
    rows: Integers
    facets: Integers | None
    straight: StraightSimplices

    def restrict(self, field: Polynomial) -> Polynomial:
        """Restrict a polynomial of the curved cells."""
        coefficients = field.coefficients[self._functions(field.degree)]
        limits = None if field.limits is None else field.limits[self.rows]
        return Polynomial(coefficients, field.degree, _doubt(field)[self.rows], limits=limits)

    def _functions(self, degree: int) -> tuple[Integers, ...]:
        if self.facets is None:
            return (self.rows,)
        return self.rows[:, None], bernstein.on_facets(self.cells.straight.dimension, degree)[self.facets]

    @property
    def displacements(self) -> Floats:
        return self.cells.displacements[self._functions(self.cells.degree)]

    def coordinate(self, axis: int) -> Polynomial:
        """Return a component of Φ. One that is constant on a facet, as on a flat wall, stays exact."""
        degree, straight = self.cells.degree, self.straight
        corners, functions = straight.vertices[..., axis], self._functions(degree)
        edges, displacements = corners - corners[:, :1], self.cells.displacements[..., axis][functions]
        coefficients = corners[:, :1] + (edges @ bernstein.nodes(straight.dimension, degree).T + displacements)
        varying = np.abs(edges).max(axis=1) + np.abs(displacements).max(axis=1)
        errors = rounding.CURVED_POINT * varying + (varying > 0) * rounding.ROUNDOFF * np.abs(coefficients).max(axis=1)
        inherited = self.cells.errors[..., axis][functions]
        drifts = np.zeros_like(corners) if straight.drifts is None else straight.drifts[..., axis]
        errors = (errors + inherited.max(axis=1) + drifts.max(axis=1)) * rounding.upwards(4)

        # A coefficient that nothing moves is a mean of some corners. So no range passes a flat wall.
        supports = bernstein.lattice(straight.dimension, degree) > 0
        is_plain = (displacements == 0) & (inherited == 0) & ~((drifts > 0) @ supports.T)

        def least(sign: int) -> Floats:
            of_corners = np.where(supports, sign * corners[:, None], np.inf).min(axis=2)
            return np.where(is_plain, of_corners, np.nextafter(sign * coefficients - errors[:, None], -np.inf)).min(
                axis=1
            )

        return Polynomial(coefficients, degree, errors, limits=np.column_stack([least(1), -least(-1)]))

    @cached_property
    def area_vector(self) -> tuple[Polynomial, tuple[Polynomial, ...]]:
        """The part n̂·ν of ν = cof F n̂ along the straight normal, and the rest of ν, on facets."""
        assert self.facets is not None
        normals, errors = self.cells.straight.unit_normals(self.rows, self.facets)
        normal, dimension = [Polynomial(each[:, None], 0, errors) for each in normals.T], self.straight.dimension

        def along_the_normal(vector: list[Polynomial]) -> Polynomial:
            return _sum([_product(dimension, *pair) for pair in zip(vector, normal, strict=True)])

        vector = [along_the_normal(list(map(self.restrict, row))) for row in self.cells.cofactors]
        part = along_the_normal(vector)
        rest = (_sum([each, _negated(_product(dimension, part, n))]) for each, n in zip(vector, normal, strict=True))
        return part, tuple(rest)

    def jacobian_bounds(self) -> tuple[Floats, Floats]:
        """Return numbers below and above j, or j_s, on each simplex."""
        least, most = (each[self.rows] for each in self.cells.determinant_bounds)
        if self.facets is None:
            return least, most
        part, rest = self.area_vector
        # A length is convex, so it is largest at a coefficient. And j_s = j|F⁻ᵀn̂| is at least j/‖F‖.
        most = _largest_length([part, *rest])
        stretch = _largest_length([self.restrict(entry) for row in self.cells.deformation for entry in row])
        by_the_part = part.coefficients.min(axis=1) - _doubt(part)
        return np.maximum(by_the_part, least / stretch) / rounding.upwards(), most


@cache
@read_only
def _least_squares(dimension: int, given: int, fitted: int) -> tuple[Floats, Floats]:
    """Return the matrices that sample a polynomial of one degree, and that fit one of another to such samples."""
    points = bernstein.nodes(dimension, 2 * RECIPROCAL_DEGREE)
    return bernstein.tabulate(given, points).T, np.linalg.pinv(bernstein.tabulate(fitted, points)).T


def _doubt(field: Polynomial) -> Floats:
    return np.zeros(len(field.coefficients)) if field.uncertainty is None else field.uncertainty


def _size(field: Polynomial) -> Floats:
    return np.abs(field.coefficients).max(axis=1)


def _largest_length(components: list[Polynomial]) -> Floats:
    squares = sum((np.abs(each.coefficients) + _doubt(each)[:, None]) ** 2 for each in components)
    return np.sqrt(np.max(squares, axis=1)) * rounding.upwards(len(components) + 2)


def _negated(field: Polynomial) -> Polynomial:
    return Polynomial(-field.coefficients, field.degree, field.uncertainty)


def _sum(terms: list[Polynomial]) -> Polynomial:
    """Add polynomials of one degree."""
    errors = sum(_doubt(each) + (len(terms) - 1) * rounding.ROUNDOFF * _size(each) for each in terms)
    coefficients = np.sum([each.coefficients for each in terms], axis=0)
    return Polynomial(coefficients, terms[0].degree, np.asarray(errors) * rounding.upwards(2 * len(terms)))


def _product(dimension: int, first: Polynomial, second: Polynomial) -> Polynomial:
    """Multiply polynomials. Each coefficient of the product is a mean of products of theirs."""
    places, weights = bernstein.product_weights(dimension, first.degree, second.degree)
    degree, left, right = (
        first.degree + second.degree,
        first.coefficients.T,
        np.ascontiguousarray(second.coefficients.T),
    )
    coefficients = np.zeros((len(bernstein.lattice(dimension, degree)), right.shape[1]))
    for factor, own_places, own_weights in zip(left, places, weights, strict=True):
        coefficients[own_places] += own_weights[:, None] * factor * right
    a, b = _size(first), _size(second)
    errors = (a + _doubt(first)) * _doubt(second) + _doubt(first) * b + rounding.product(len(left)) * a * b
    return Polynomial(np.ascontiguousarray(coefficients.T), degree, errors * rounding.upwards(6))


def _least(dimension: int, field: Polynomial) -> Floats:
    """Bound a polynomial from below on each cell. Where its coefficients fall far below its values, it is halved."""
    corners = bernstein.positions(dimension, field.degree, field.degree * np.eye(dimension + 1, dtype=int))
    pieces, owners = field.coefficients, np.arange(len(field.coefficients))
    proved, seen = np.full((2, len(pieces)), np.inf)
    most_halvings = HALVINGS_PER_AXIS * dimension
    for halvings in range(most_halvings + 1):
        np.minimum.at(seen, owners, pieces[:, corners].min(axis=1))
        bounds = pieces.min(axis=1)
        is_open = (bounds < SHARP * seen[owners]) & (seen[owners] > 0)
        is_open &= halvings < most_halvings and is_open.sum() <= MOST_PIECES + len(seen)
        noise = halvings * rounding.restriction(pieces.shape[1]) * _size(field)[owners]
        np.minimum.at(proved, owners[~is_open], (bounds - noise)[~is_open])
        if not is_open.any():
            break
        pieces = np.concatenate([pieces[is_open] @ half for half in _halves(dimension, field.degree)])
        owners = np.tile(owners[is_open], 2)
    return (proved - _doubt(field) * rounding.upwards() - rounding.ROUNDOFF * np.abs(proved)) / rounding.upwards()


@cache
@read_only
def _halves(dimension: int, degree: int) -> tuple[Floats, ...]:
    """Return the exact matrices that halve the edge between the first two corners. Its midpoint becomes the last."""
    units, size = np.eye(dimension + 1), len(bernstein.lattice(dimension, degree))
    halves = (np.vstack([units[end], units[2:], (units[0] + units[1]) / 2]) for end in (0, 1))
    return tuple(bernstein.restricted(np.eye(size), np.tile(half, (size, 1, 1))) for half in halves)
