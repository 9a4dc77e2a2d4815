"""The search for a place where an expression jumps. It can only refute. All collective."""

import operator
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.checks.subdivision import NOISE_MARGIN, Pieces, generic_point
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ONE, ZERO, Expr, substitute
from hpcocp.parallel.collective import anywhere
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

# Lengths relative to the coordinates. A jump is a difference between two sides that is alike at both distances.
FAR, CLOSE = 2.0**-36, 2.0**-44
SMALLEST_PIECE = 256 * FAR
ALIKE = 0.9
SEARCHED_PIECES = 300
FACET_RULE = 9  # the degree of the quadrature rule whose points are probed on a facet
BISECTIONS = 52  # locate a switch on a segment to the last bit


class Crossings(NamedTuple):
    """Masks [cell, facet]: where a jump on a facet counts too."""

    between_cells: Mask
    at_walls: Mask  # there the value on the facet must be the limit from inside


class _Probes(NamedTuple):
    """Points on a switch, each with a direction across it. Both are barycentric."""

    owners: Integers
    points: Floats
    directions: Floats
    backwards: Floats  # 1 to look on both sides of the point, 0 to look at the point itself


def find_jump(cells: Simplices, function: Expr, step: Expr, crossings: Crossings) -> str | None:
    """Return a place where the function jumps as the condition switches, if one is found."""
    both = zip(_inside_cells(cells, step), _on_facets(cells, step.arguments[0], crossings), strict=True)
    owners, points, directions, backwards = (np.concatenate(parts) for parts in both)
    vertices = cells.vertices[owners]
    lengths = np.linalg.norm(np.einsum("pc,pca->pa", directions, vertices), axis=1)
    unit = directions * (np.abs(vertices).max(axis=(1, 2), initial=0) / lengths)[:, None]

    def difference(distance: float) -> Floats:
        """Return the difference between the two sides, as far as rounding cannot explain it."""
        ahead = Pieces.points(cells, owners, points + distance * unit).ranges([function])
        behind = Pieces.points(cells, owners, points - distance * unit * backwards[:, None]).ranges([function])
        apart = np.maximum(ahead.lower - behind.upper, behind.lower - ahead.upper)
        return (apart - NOISE_MARGIN * (ahead.noise + behind.noise))[0]

    far, close = difference(FAR), difference(CLOSE)
    jumps = np.where((far > 0) & (close > ALIKE * far), close, 0.0)
    return Pieces.points(cells, owners, points).place_of_largest(jumps) if anywhere(cells.comm, jumps) else None


def find_switching_wall(facets: Simplices, function: Expr) -> str | None:
    """Find a facet on which a condition switches between different values, so that rounding decides its value."""
    points = Pieces.whole(facets).at(generic_point(facets.dimension))
    for step in conditions(function):
        branches = (substitute(function, {step: answer}) for answer in (ONE, ZERO))
        vanishes = points.ranges([step.arguments[0], operator.sub(*branches)]).may_be_zero(NOISE_MARGIN)
        if anywhere(facets.comm, found := vanishes[0] & ~vanishes[1]):
            return points.place_of_largest(found)
    return None


def _inside_cells(cells: Simplices, step: Expr) -> _Probes:
    """Follow some of the pieces on which the condition is open, and bisect segments on which it changes."""

    def holds(owners: Integers, points: Floats) -> Mask:
        return Pieces.points(cells, owners, points).ranges(step.arguments).lower[0] > 0

    size = cells.dimension + 1
    inner_corners = (np.eye(size) + generic_point(cells.dimension)) / 2
    pieces = Pieces.whole(cells)
    segments: list[tuple[Integers, Floats, Floats]] = []
    while not segments or pieces.global_count:
        cells.watch.poll()
        (lower,), (upper,), _ = pieces.ranges([step])
        pieces = pieces[(lower < upper) & (pieces.relative_sizes > SMALLEST_PIECE)]
        pieces = pieces[pieces.drawn(SEARCHED_PIECES)]
        points = inner_corners @ pieces.corners
        answers = holds(np.repeat(pieces.owners, size), points.reshape(-1, size)).reshape(-1, size)
        rows = np.flatnonzero(answers.any(axis=1) & ~answers.all(axis=1))
        ends = points[rows, answers[rows].argmax(axis=1)], points[rows, answers[rows].argmin(axis=1)]
        segments.append((pieces.owners[rows], *ends))
        pieces = pieces.halved().halved()

    owners, inside, outside = (np.concatenate(parts) for parts in zip(*segments, strict=True))
    directions = inside - outside
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = holds(owners, middle)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return _Probes(owners, inside, directions, np.ones(len(owners)))


def _on_facets(cells: Simplices, switch: Expr, crossings: Crossings) -> _Probes:
    """Return a few points on each facet that counts, in the cells that the switch touches."""
    (is_touched,) = Pieces.whole(cells).ranges([switch]).may_be_zero()
    between, walls = (mask[cells.cells] for mask in crossings)
    owners, facets = np.nonzero((between | walls) & is_touched[:, None])
    samples = rule(cells.dimension - 1, FACET_RULE)[0]
    on_facets = np.array([np.insert(samples, i, 0, axis=1) for i in range(cells.dimension + 1)])
    points = on_facets[facets].reshape(-1, cells.dimension + 1)
    owners, backwards = (np.repeat(each, len(samples)) for each in (owners, between[owners, facets]))
    return _Probes(owners, points, generic_point(cells.dimension) - points, backwards.astype(float))
