"""Pieces of simplices, on which interval arithmetic encloses expressions. All collective."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.collective import collectively, reduced, row_of_largest
from hpcocp.quadrature.simplices import Simplices

SMALLEST_PIECE = 2.0**-36  # that a proof halves, relative to its coordinates
SPECK = 2.0**-42  # relative to its coordinates, which is far above their rounding
NOISE_MARGIN = 4  # times the noise of a computed value: within this, it cannot be told from zero
_CHUNK = 1_000_000  # ranges that `hull` holds at a time


class Ranges(NamedTuple):
    """Enclosures of values, which lie between `lower` and `upper`. Computing one may err by `noise`."""

    lower: Floats
    upper: Floats
    noise: Floats

    def may_be_zero(self, margin: float = 1.0) -> Mask:
        """Tell where the values may lie within `margin` times their noise of zero."""
        return (self.lower <= margin * self.noise) & (self.upper >= -margin * self.noise)


def generic_point(dimension: int) -> Floats:
    """Return barycentric coordinates near the centre, off the simple lines where a condition might switch."""
    weights = np.sqrt([11.0, 13.0, 17.0, 19.0][: dimension + 1])
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Pieces:
    simplices: Simplices
    owners: Integers  # [piece]: the simplex that holds it
    corners: Floats  # [piece, corner, barycentric coordinate]

    @classmethod
    def whole(cls, simplices: Simplices) -> "Pieces":
        count, size = len(simplices), simplices.dimension + 1
        return cls(simplices, np.arange(count), np.broadcast_to(np.eye(size), (count, size, size)))

    @classmethod
    def points(cls, simplices: Simplices, owners: Integers, points: Floats) -> "Pieces":
        """Return pieces without extent, at barycentric `points` [piece, coordinate]."""
        return cls(simplices, owners, np.repeat(points[:, None], points.shape[1], axis=1))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, chosen: Any) -> "Pieces":
        return Pieces(self.simplices, self.owners[chosen], self.corners[chosen])

    @cached_property
    def global_count(self) -> int:
        return int(self.simplices.comm.allreduce(len(self)))

    @cached_property
    def vertices(self) -> Floats:
        """The pieces' coordinates [piece, corner, axis] in the straight simplices."""
        return self.corners @ self.simplices.vertices[self.owners]

    @property
    def measures(self) -> Floats:
        return np.abs(np.linalg.det(self.corners)) * self.simplices.measures[self.owners]

    @property
    def relative_sizes(self) -> Floats:
        """The extent of each piece over the size of its simplex's coordinates, which is what rounding sees."""
        magnitudes = np.abs(self.simplices.vertices[self.owners]).max(axis=(1, 2), initial=0)
        return np.ptp(self.vertices, axis=1).max(axis=1, initial=0) / magnitudes

    def at(self, point: Floats) -> "Pieces":
        """Return one point of each piece, given by its barycentric coordinates in the piece."""
        return Pieces.points(self.simplices, self.owners, point @ self.corners)

    def speck_at(self, point: Floats) -> "Pieces":
        """Return a tiny part of each piece, around that point of it."""
        centres = (point @ self.corners)[:, None]
        shrinkage = np.minimum(SPECK / self.relative_sizes, 1)
        return Pieces(self.simplices, self.owners, centres + shrinkage[:, None, None] * (self.corners - centres))

    def halved(self) -> "Pieces":
        """Split each piece in two, at its longest edge."""
        edges = np.array(list(itertools.combinations(range(self.simplices.dimension + 1), 2)))
        lengths = np.linalg.norm(self.vertices[:, edges[:, 0]] - self.vertices[:, edges[:, 1]], axis=2)
        first, second = edges[lengths.argmax(axis=1)].T
        rows = np.arange(len(self))
        halves = np.array([self.corners, self.corners])
        halves[0, rows, first] = halves[1, rows, second] = (self.corners[rows, first] + self.corners[rows, second]) / 2
        return Pieces(self.simplices, np.tile(self.owners, 2), np.concatenate(halves))

    def drawn(self, count: int) -> Mask:
        """Draw about `count` pieces of all ranks. Their places decide, so that the number of ranks does not matter."""
        lots = np.zeros(len(self), dtype=np.uint64)
        for column in np.ascontiguousarray(self.vertices.sum(axis=1).T).view(np.uint64):
            for _ in range(2):
                lots = (lots ^ column ^ (lots >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        return lots / 2.0**64 * self.global_count <= count

    def ranges(self, expressions: Sequence[Expr]) -> Ranges:
        """Enclose the expressions [expression, piece]. For a Python callable the ranges are a guess from samples."""
        with collectively(self.simplices.comm):
            found = self.simplices.bind(expressions).enclose(len(expressions), self.owners, self.corners)
        return Ranges(*found)

    def hull(self, expressions: Sequence[Expr]) -> Ranges:
        """Enclose the expressions [expression] over the pieces of all ranks."""
        tapes, step = self.simplices.bind(expressions), _CHUNK // len(expressions) + 1
        extremes = np.full((3, len(expressions)), -np.inf)
        for start in range(0, len(self), step):
            part = self[start : start + step]
            lower, upper, noise = tapes.enclose(len(expressions), part.owners, part.corners)
            extremes = np.maximum(extremes, np.max([-lower, upper, noise], axis=2))
        negated_lower, upper, noise = reduced(self.simplices.comm, extremes, MPI.MAX)
        return Ranges(-negated_lower, upper, noise)

    def place_of_largest(self, scores: Any) -> str:
        centres = self.simplices.placed[self.owners].each_at(self.corners.mean(axis=1))
        return describe_point(row_of_largest(self.simplices.comm, scores, centres))
