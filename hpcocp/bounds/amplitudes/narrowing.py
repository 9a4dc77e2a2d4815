"""Where the optimal amplitudes can lie, beside those of a control that keeps all limits. Nothing here communicates.

The optimal change δ costs no more than none, so the brackets, the squares and the slacks in the lower bound add up to
at most the known gap. That limits δ. A narrower range for δ limits the brackets, and so δ again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.amplitudes.directions import Direction
from hpcocp.problem.amplitudes import Enclosed

MOST_ROUNDS, SETTLED = 60, 0.98  # a round that leaves every range above this share of itself is the last
SHIFTS = (1.0, 1e-3, 1e-9)  # of the matrix that is inverted. A large one suits amplitudes that their range pins down
LARGEST_SHIFT = 1e100  # of one more, which suits squares that are much blurred
LEAST_SHIFT = 1e-14  # relative to the diagonal


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """A sum of squares of affine functions of δ, whose root is at least ‖δ‖_H − offset − Σ losses_i |δ_i|."""

    matrix: Enclosed  # holds H, which is positive semidefinite
    offset: float
    losses: Floats

    @classmethod
    def none(cls, count: int) -> "SumOfSquares":
        return cls(Enclosed(*np.zeros((2, count, count))), 0.0, np.zeros(count))

    @classmethod
    def of_rows(cls, weights: Floats, rows: Enclosed, offsets: Floats) -> "SumOfSquares":
        """Return Σ_k weight_k (row_k·δ + a number of at most offset_k in size)²."""
        upwards = rounding.upwards(len(weights) + 4)
        sizes = np.abs(rows.centre).T @ (weights[:, None] * np.abs(rows.centre))
        noise = (len(weights) + 2) * rounding.ROUNDOFF * sizes * upwards
        matrix = Enclosed(rows.centre.T @ (weights[:, None] * rows.centre), noise)
        return cls(matrix, math.sqrt(weights @ offsets**2) * upwards, np.sqrt(weights @ rows.radius**2) * upwards)

    def blurred(self, offset: float, losses: Floats) -> "SumOfSquares":
        """Allow for further errors of these norms in the functions."""
        upwards = rounding.upwards()
        return SumOfSquares(self.matrix, (self.offset + offset) * upwards, (self.losses + losses) * upwards)

    def __add__(self, other: "SumOfSquares") -> "SumOfSquares":
        upwards, centre = rounding.upwards(4), self.matrix.centre + other.matrix.centre
        radius = (self.matrix.radius + other.matrix.radius + rounding.ROUNDOFF * np.abs(centre)) * upwards
        offset, losses = math.hypot(self.offset, other.offset), np.hypot(self.losses, other.losses)
        return SumOfSquares(Enclosed(centre, radius), offset * upwards, losses * upwards)

    def in_units(self, lengths: Floats, value: float) -> "SumOfSquares":
        """Return the sum divided by `value`², as a function of δ_i/length_i."""
        upwards, factors = rounding.upwards(8), lengths / value
        centre, radius = (each * factors * factors[:, None] for each in self.matrix)
        matrix = Enclosed(centre, (radius + 4 * rounding.ROUNDOFF * np.abs(centre)) * upwards + rounding.UNDERFLOW)
        return SumOfSquares(matrix, self.offset / value * upwards, self.losses * factors * upwards)


class Narrowed(NamedTuple):
    rooms: list[tuple[float, float]]  # at least the fall and the rise from each amplitude to its optimal value
    gain: float  # at least what the optimal δ gains in the brackets, the squares and the slacks


def narrowed(
    directions: Sequence[Direction], known_gap: float, squares: SumOfSquares | None, slacks: SumOfSquares | None
) -> Narrowed:
    """Narrow the rooms until they settle. `slacks` is the sum of the squares of terms that are not negative."""
    gain = math.inf
    for _ in range(MOST_ROUNDS):
        before = np.array([each.rooms for each in directions])
        brackets = math.fsum(each.gain().value.upper for each in directions) * rounding.upwards()
        gain, most = min(gain, brackets), (known_gap + brackets) * rounding.upwards()
        if not math.isfinite(most):
            break
        directions = [each.below(most) for each in directions]
        if squares and slacks and most:
            reaches, by_squares = _by_squares(directions, known_gap, squares, slacks)
            directions = [each.within(reach, reach) for each, reach in zip(directions, reaches.tolist(), strict=True)]
            gain = float(np.fmin(gain, by_squares))
        if np.all(np.array([each.rooms for each in directions]) >= SETTLED * before):
            break
    return Narrowed([each.rooms for each in directions], gain)


def _by_squares(
    directions: Sequence[Direction], known_gap: float, squares: SumOfSquares, slacks: SumOfSquares
) -> tuple[Floats, float]:
    """Bound each |δ_i|, and the gain, in units in which the ranges and `most` are 1.

    The squares, the slacks and Σ max(d_i, 0) δ_i² add up to at `most` the known gap and the brackets' linear parts.
    So a slack s is at least s²/most.
    """
    count, upwards = len(directions), rounding.upwards(len(directions) + 8)
    rooms, rates = np.array([each.rooms for each in directions]), np.array([each.rates for each in directions])
    most = (known_gap + 2 * np.max(np.maximum(rates, 0) * rooms, axis=1).sum()) * upwards + rounding.UNDERFLOW
    lengths, root = rooms.max(axis=1), math.sqrt(most) * rounding.upwards()
    convex = Enclosed(np.diag([max(each.convexity, 0.0) for each in directions]), np.zeros((count, count)))
    whole = (squares + SumOfSquares(convex, 0.0, np.zeros(count))).in_units(lengths, root) + slacks.in_units(
        lengths, most
    )
    blur = float(whole.offset + whole.losses.sum()) * upwards  # ‖δ‖_H is at most the sum's root plus this
    ends = np.maximum(rates, 0) * rooms / most  # half of what each bracket gains there
    slopes = np.max(np.maximum(rates, 0) * (rooms > 0), axis=1) * lengths / most
    heights, tilts = _secants(rooms / np.where(lengths > 0, lengths, 1)[:, None], ends)

    reaches, gain = np.ones(count), math.inf
    for shift in (*SHIFTS, min(1 + blur * blur, LARGEST_SHIFT)) if np.isfinite(whole.matrix.centre).all() else ():
        spreads, rests = _inverse_bounds(whole.matrix, shift, np.column_stack([np.eye(count), tilts]))
        reaches = np.fmin(reaches, (spreads[:-1] * (1 + blur) + rests[:-1]) * upwards)
        # The brackets gain at most 2(rest + steepness t), with t = ‖δ‖_H. The squares take max(t − blur, 0)² off that.
        for rest, steepness in ((slopes @ rests[:-1], slopes @ spreads[:-1]), (heights.sum() + rests[-1], spreads[-1])):
            gain = float(np.fmin(gain, most * (2 * rest + 2 * steepness * blur + steepness**2) * upwards**3))
    return reaches * lengths * rounding.upwards(), gain


def _secants(rooms: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return lines height + tilt × u above convex functions, which have the values `ends` at u = −fall and at u = rise.

    Their sum sees that amplitudes near their lower bounds cannot all rise, if the squares hold the total.
    """
    places, widths = rooms * [-1, 1], rooms.sum(axis=1)
    tilts = (ends[:, 1] - ends[:, 0]) / np.where(widths > 0, widths, 1)
    rises = tilts[:, None] * places
    noise = 6 * rounding.ROUNDOFF * (ends + np.abs(rises))  # of `ends`, of `places`, and of these lines
    return np.maximum(ends - rises + noise, 0).max(axis=1), tilts


def _inverse_bounds(matrix: Enclosed, shift: float, columns: Floats) -> tuple[Floats, Floats]:
    """Return numbers with |c·u| ≤ spread ‖u‖_H + rest for each column c, and all u whose entries are at most 1 in size.

    For any x, c·u = xᵀHu + (c − Hx)ᵀu. LAPACK only proposes x, as about the inverse times c.
    """
    centre, radius = matrix
    inverse = np.linalg.solve(centre + np.diag(shift + LEAST_SHIFT * np.abs(np.diag(centre))), columns)
    doubt = (radius + (2 * len(centre) + 2) * rounding.ROUNDOFF * np.abs(centre)) @ np.abs(inverse)
    product, upwards = centre @ inverse, rounding.upwards(2 * len(centre) + 6)
    energies = np.maximum(np.sum(inverse * product, axis=0), 0) + np.sum(np.abs(inverse) * doubt, axis=0)
    return np.sqrt(energies) * upwards, np.sum(np.abs(columns - product) + doubt, axis=0) * upwards
