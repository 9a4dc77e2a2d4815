"""Simplices where they truly lie, for sampling, locating and drawing. No bound rests on this. Not collective."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Mask, read_only
from hpcocp.expressions import bernstein

NEWTON_STEPS, LONGEST_STEP, LAST_STEP = 30, 0.5, 1e-8  # in barycentric coordinates
DAMPING = 1e-14  # keeps a step finite where the map folds over
PLAY = 0.01  # of the largest coefficient of a displacement, which is twice the sag of a parabola


@dataclass(frozen=True, eq=False)
class PlacedSimplices:
    """Straight simplices of any dimension, each moved by a polynomial."""

    corners: Floats  # [simplex, corner, axis]
    displacements: Floats | None = None  # [simplex, Bernstein function, axis]

    @classmethod
    def joined(cls, parts: Sequence["PlacedSimplices"]) -> "PlacedSimplices":
        """Join simplices of one dimension, in the highest of their degrees."""
        corners = np.concatenate([part.corners for part in parts])
        if all(part.displacements is None for part in parts):
            return cls(corners)
        dimension, degree = parts[0].dimension, max(part.degree for part in parts)
        own = (0 * part.corners if part.displacements is None else part.displacements for part in parts)
        raising = (bernstein.elevation(dimension, part.degree, degree).T for part in parts)
        return cls(corners, np.concatenate([matrix @ each for matrix, each in zip(raising, own, strict=True)]))

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, chosen: Any) -> "PlacedSimplices":
        return PlacedSimplices(self.corners[chosen], None if self.displacements is None else self.displacements[chosen])

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def degree(self) -> int:
        return 1 if self.displacements is None else bernstein.degree_of(self.dimension, self.displacements[..., 0])

    @property
    def is_curved(self) -> Mask:
        return np.zeros(len(self), dtype=bool) if self.displacements is None else self.displacements.any(axis=(1, 2))

    @property
    def vertices(self) -> Floats:
        """Where the corners truly lie."""
        return self.corners if self.displacements is None else self.at(np.eye(self.dimension + 1))

    @property
    def control_points(self) -> Floats:
        """Points [simplex, point, axis] whose convex hull holds the simplex."""
        if self.displacements is None:
            return self.corners
        return bernstein.nodes(self.dimension, self.degree) @ self.corners + self.displacements

    @property
    def bends(self) -> Floats:
        """The displacements [simplex, function, axis] from the straight simplices on the true corners."""
        return self.control_points - bernstein.nodes(self.dimension, self.degree) @ self.vertices

    @property
    def play(self) -> Floats:
        """The share of each simplex's size by which its curved sides may miss the round ones that they stand for."""
        if self.displacements is None:
            return np.zeros(len(self))
        return PLAY * np.abs(self.displacements).max(axis=(1, 2)) / np.ptp(self.corners, axis=1).max(axis=1)

    @property
    def centres(self) -> Floats:
        return self.corners.mean(axis=1) + self.moved(bernstein.nodes(self.dimension, 0))[:, 0]

    def moved(self, nodes: Floats) -> Floats:
        """Return the displacements [simplex, node, axis] at barycentric `nodes`, [node] or [simplex, node]."""
        if self.displacements is None:
            return np.zeros((len(self), nodes.shape[-2], self.corners.shape[2]))
        return bernstein.tabulate(self.degree, nodes) @ self.displacements

    def at(self, nodes: Floats) -> Floats:
        """Return the points [simplex, node, axis] at barycentric `nodes`, [node] or [simplex, node]."""
        straight = np.einsum("nc,sca->sna" if nodes.ndim == 2 else "snc,sca->sna", nodes, self.corners)
        return straight if self.displacements is None else straight + self.moved(nodes)

    def each_at(self, coordinates: Floats) -> Floats:
        """Return the points [simplex, axis] at one barycentric point of each simplex."""
        return self.at(coordinates[:, None])[:, 0]

    def face(self, corners: list[int]) -> "PlacedSimplices":
        """Return the face of each simplex that has these corners."""
        if self.displacements is None or len(corners) == 1:
            return PlacedSimplices(self.vertices[:, corners])
        indices = bernstein.lattice(len(corners) - 1, self.degree) @ np.eye(self.dimension + 1, dtype=int)[corners]
        functions = bernstein.positions(self.dimension, self.degree, indices)
        return PlacedSimplices(self.corners[:, corners], self.displacements[:, functions])

    def projected(self, axes: list[int], directions: Floats) -> "PlacedSimplices":
        """Return the simplices in the coordinates along `directions` [one of the `axes`, direction]."""
        moved = None if self.displacements is None else self.displacements[..., axes] @ directions
        return PlacedSimplices(self.corners[..., axes] @ directions, moved)

    def coordinates_of(self, points: Floats, straight: Floats) -> Floats:
        """Return the barycentric coordinates of one point for each simplex, or of its foot on that.

        `straight` are those on the straight simplices. Where Newton's method does not settle, they are NaN.
        """
        found, active = straight.copy(), np.flatnonzero(self.is_curved)
        if not len(active):
            return found
        # Beyond its simplex a polynomial map soon folds over, so the search starts inside.
        found[active] = found[active].clip(0) / found[active].clip(0).sum(axis=1, keepdims=True)
        derivatives = bernstein.derivatives(self.dimension, self.degree)
        for _ in range(NEWTON_STEPS):
            own, at = self[active], found[active]
            slopes = np.einsum("ifg,pg->pif", derivatives, bernstein.tabulate(self.degree - 1, at))
            edges = own.corners[:, 1:] - own.corners[:, :1]
            missed = points[active] - own.corners[:, 0] - (at[:, None, 1:] @ edges + own.moved(at[:, None]))[:, 0]
            tangents = edges + slopes @ own.displacements
            gram = tangents @ tangents.transpose(0, 2, 1)
            gram += DAMPING * gram.max(axis=(1, 2), keepdims=True) * np.eye(self.dimension)
            steps = np.linalg.solve(gram, tangents @ missed[..., None])[..., 0]
            lengths = np.abs(steps).max(axis=1)
            steps /= np.maximum(lengths / LONGEST_STEP, 1)[:, None]
            found[active] += np.column_stack([-steps.sum(axis=1), steps])
            is_astray = found[active].min(axis=1) < -1
            found[active[is_astray]] = np.nan
            active = active[(lengths > LAST_STEP) & ~is_astray]
            if not len(active):
                break
        found[active] = np.nan
        return found


@cache
@read_only
def subdivision(dimension: int, parts: int) -> Floats:
    """Return the barycentric corners [piece, corner, :] of equal pieces, which cut each edge into so many parts."""
    # Kuhn's simplices of a grid of cubes, as far as they lie where the coordinates fall.
    paths = [np.cumsum([[0] * dimension, *order], axis=0) for order in itertools.permutations(np.eye(dimension))]
    pieces = np.array([path + cube for cube in np.ndindex((parts,) * dimension) for path in paths]) / parts
    coordinates = -np.diff(pieces, axis=2, prepend=1.0, append=0.0)
    return coordinates[np.all(coordinates >= 0, axis=(1, 2))]
