"""Constants that lie below a function, or below a matrix of functions, on each simplex. All collective.

For a matrix A and a constant positive definite C, the answer is a θ with A(x) − θC positive semidefinite.
A function is a matrix of one row, with C = 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.checks.subdivision import SMALLEST_PIECE, Pieces, generic_point
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ONE, ZERO, Expr, Vector, substitute
from hpcocp.parallel.collective import anywhere, largest, smallest, total
from hpcocp.quadrature.simplices import Simplices

SHARP = 0.75  # a piece is halved while its bound is below this share of its simplex's least sample
SHARP_ENOUGH = 0.97  # of a piece's sample, from which intervals need no help from the mean value theorem
HALVINGS_PER_AXIS = 3  # after which only a proof of positivity goes on
MOST_PIECES = 20_000  # that may be open at once, besides one for each simplex
MOST_FOR_A_PROOF = 300_000  # that a proof of positivity may halve in all, besides ten for each simplex
MOST_OPEN_CONDITIONS = 3  # on one piece, whose cases a matrix is taken in
HEADROOM, MOST_CEILINGS = 2.0, 40  # an upper bound is sought at this multiple of the largest sample, so many times


class Least(NamedTuple):
    proved: Floats  # [simplex]: θ; −∞ if there is none
    seen: Floats  # [simplex]: the least θ at the points that were sampled


def least_values(geometry: Geometry, simplices: Simplices, function: Expr) -> Floats:
    """Return a constant [simplex] below the function on each simplex, or −∞."""
    return least_of_function(geometry, simplices, function).proved


def least_of_function(geometry: Geometry, simplices: Simplices, function: Expr, positive: bool = False) -> Least:
    """Return `least_factors` for a function."""
    return least_factors(geometry, simplices, [(function,)], np.ones((len(simplices), 1, 1)), positive)


def upper_bound(geometry: Geometry, simplices: Simplices, function: Expr) -> float:
    """Return a number that the function nowhere exceeds, if it is not negative, or inf if none is found."""
    comm = simplices.comm
    first = least_of_function(geometry, simplices, -function)
    bound, seen = -smallest(comm, first.proved), largest(comm, -first.seen[np.isfinite(first.seen)], 0.0)
    for _ in range(MOST_CEILINGS):
        if not seen > 0 or bound <= HEADROOM * seen:
            break
        ceiling = HEADROOM * seen
        room = least_of_function(geometry, simplices, ceiling - function, positive=True)
        bound = min(bound, (ceiling - smallest(comm, room.proved)) * rounding.upwards())
        seen = ceiling - smallest(comm, room.seen[np.isfinite(room.seen)])
        if seen < ceiling:
            break
    return bound


def least_factors(
    geometry: Geometry, simplices: Simplices, matrix: Sequence[Vector], shapes: Floats, positive: bool = False
) -> Least:
    """Find θ for the `shapes` C [simplex, row, column]. With `positive`, far more effort goes into θ > 0."""
    comm = simplices.comm
    enclosure = _MatrixEnclosure(geometry, matrix, shapes)
    proved, seen = np.full((2, len(simplices)), np.inf)
    pieces, halvings = Pieces.whole(simplices), 0
    budget = MOST_FOR_A_PROOF + 10.0 * simplices.global_count
    while pieces.global_count:
        simplices.watch.poll()
        bound, sample = enclosure.on(pieces)
        np.minimum.at(seen, pieces.owners, sample)
        is_open = (bound < SHARP * seen[pieces.owners]) & (seen[pieces.owners] > 0)
        too_many = total(comm, is_open) > MOST_PIECES + simplices.global_count
        if too_many or halvings >= HALVINGS_PER_AXIS * simplices.dimension:
            is_open &= positive & (bound <= 0) & (pieces.relative_sizes > SMALLEST_PIECE)
            budget -= total(comm, is_open)
            is_open &= budget >= 0
        if positive and anywhere(comm, seen <= 0):
            is_open[:] = False
        np.minimum.at(proved, pieces.owners[~is_open], bound[~is_open])
        pieces, halvings = pieces[is_open].halved(), halvings + 1
    return Least(proved, seen)


class _MatrixEnclosure:
    """The bounds θ of one matrix of functions. Arrays of its entries are [piece, row, column]."""

    def __init__(self, geometry: Geometry, matrix: Sequence[Vector], shapes: Floats, depth: int = 0) -> None:
        self._geometry, self._matrix, self._shapes, self._depth = geometry, matrix, shapes, depth
        self._cases: dict[Expr, list[_MatrixEnclosure]] = {}
        self._size, self._entries = len(matrix), [entry for row in matrix for entry in row]
        self._slopes = [slope for entry in self._entries for slope in geometry.straight_gradient(entry)]
        self._conditions = list(dict.fromkeys(step for entry in self._entries for step in conditions(entry)))
        if self._size > 1:
            values, axes = np.linalg.eigh(shapes)
            self._whitening = axes / np.sqrt(values)[:, None]  # its transpose, times C, times itself is the identity
            self._error = rounding.least_eigenvalue(values[:, -1] / values[:, 0])
            self._scales = np.sqrt(np.einsum("sii->si", shapes))

    def on(self, pieces: Pieces) -> tuple[Floats, Floats]:
        """Return for each piece a θ that holds all over it, and the θ of one point."""
        centres = pieces.at(generic_point(pieces.simplices.dimension))
        with np.errstate(invalid="ignore", over="ignore"):
            value, noise = self._middle_and_radius(centres)
            sample = self._least(pieces, value, np.zeros_like(value))
            bound = self._by_intervals(pieces)
            loose = np.flatnonzero(bound < SHARP_ENOUGH * sample)
            sharper = self._by_mean_value(pieces[loose], centres[loose], value[loose], noise[loose])
        bound[loose] = np.maximum(bound[loose], sharper)
        if self._size > 1 and self._conditions and self._depth < MOST_OPEN_CONDITIONS:
            failed = np.flatnonzero((bound <= 0) & (sample > 0))
            bound[failed] = np.maximum(bound[failed], self._by_cases(pieces[failed]))
        return bound, sample

    def _by_cases(self, pieces: Pieces) -> Floats:
        """Return the lesser θ of the two sides of a switch. Intervals miss that entries jump together."""
        lower, upper, _ = pieces.ranges(self._conditions)
        bound, is_left = np.full(len(pieces), -np.inf), np.ones(len(pieces), dtype=bool)
        for step, is_open in zip(self._conditions, lower < upper, strict=True):
            if anywhere(pieces.simplices.comm, chosen := is_left & is_open):
                bound[chosen] = np.minimum(*(case.on(pieces[chosen])[0] for case in self._cases_of(step)))
                is_left &= ~chosen
        return bound

    def _cases_of(self, step: Expr) -> list["_MatrixEnclosure"]:
        if step not in self._cases:
            matrices = (
                [tuple(substitute(entry, {step: answer}) for entry in row) for row in self._matrix]
                for answer in (ONE, ZERO)
            )
            self._cases[step] = [
                _MatrixEnclosure(self._geometry, each, self._shapes, self._depth + 1) for each in matrices
            ]
        return self._cases[step]

    def _by_intervals(self, pieces: Pieces) -> Floats:
        if self._size > 1:
            return self._least(pieces, *self._middle_and_radius(pieces))
        (lower,), _, (noise,) = pieces.ranges(self._entries)  # a function need not be bounded above
        return self._least(pieces, lower[:, None, None], noise[:, None, None])

    def _by_mean_value(self, pieces: Pieces, centres: Pieces, value: Floats, noise: Floats) -> Floats:
        """Return the least θ at the corners. It is concave, and A(x) is affine up to a second-order remainder."""
        lower, upper, slope_noise = pieces.ranges([*self._slopes, *self._conditions])
        count, shape = len(self._slopes), (self._size, self._size, pieces.vertices.shape[2], len(pieces))
        slopes = ((lower + upper)[:count] / 2).reshape(shape)
        radii = ((upper - lower) / 2 + slope_noise)[:count].reshape(shape)
        # The offsets below are rounded relative to the coordinates.
        misplaced = 2 * rounding.CENTRE * np.abs(pieces.simplices.vertices[pieces.owners]).max(axis=1, initial=0)
        misplaced += pieces.simplices.edge_drifts[pieces.owners]
        noise = noise + np.einsum("ijap,pa->pij", np.abs(slopes) + radii, misplaced)
        at_corners = [
            self._least(
                pieces,
                value + np.einsum("ijap,pa->pij", slopes, offsets),
                noise + np.einsum("ijap,pa->pij", radii, np.abs(offsets)),
            )
            for offsets in (pieces.vertices - centres.vertices).transpose(1, 0, 2)
        ]
        is_smooth = np.all(lower[count:] == upper[count:], axis=0)
        return np.where(is_smooth, np.min(at_corners, axis=0), -np.inf)

    def _middle_and_radius(self, pieces: Pieces) -> tuple[Floats, Floats]:
        lower, upper, noise = (each.T.reshape(-1, self._size, self._size) for each in pieces.ranges(self._entries))
        return (lower + upper) / 2, (upper - lower) / 2 + noise

    def _least(self, pieces: Pieces, middle: Floats, radius: Floats) -> Floats:
        """Return a θ that holds for every symmetric matrix whose entries are within `radius` of `middle`."""
        radius = radius + rounding.CONSTANT * (np.abs(middle) + radius)
        finite = np.isfinite(radius).all(axis=(1, 2))
        if self._size == 1:
            return np.where(finite, (middle - radius)[:, 0, 0], -np.inf)
        # By Gershgorin's theorem, with any positive scales, this diagonal outweighs every such deviation.
        scales, whitening = self._scales[pieces.owners], self._whitening[pieces.owners]
        outweighing = scales * np.sum(radius / scales[:, None], axis=2)
        lowered = middle - outweighing[:, None] * np.eye(self._size)
        whitened = whitening.transpose(0, 2, 1) @ lowered @ whitening
        finite &= np.isfinite(whitened).all(axis=(1, 2))
        values = np.linalg.eigvalsh(np.where(finite[:, None, None], whitened, 0))
        return np.where(finite, values[:, 0] - self._error[pieces.owners] * np.abs(values).max(axis=1), -np.inf)
