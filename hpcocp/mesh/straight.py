"""Straight simplices: their measures, and gradients on them, with the rounding errors of each. Nothing communicates."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, frozen, read_only
from hpcocp.expressions import bernstein
from hpcocp.expressions.bernstein import Polynomial


@dataclass(frozen=True, eq=False)
class StraightSimplices:
    """Simplices by their corners. Only cells have `slopes`, and all that follows from those."""

    vertices: Floats  # [simplex, corner, axis]
    drifts: Floats | None = None  # as for a mesh: at least the errors in `vertices`

    def __post_init__(self) -> None:
        frozen((self.vertices, self.drifts))

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1] - 1

    @cached_property
    @read_only
    def _determinants(self) -> tuple[Floats, Floats]:
        return _determinants(self.vertices)

    @cached_property
    @read_only
    def measures(self) -> Floats:
        """The measures of the straight simplices, even if a map curves them."""
        return self._determinants[0] / math.factorial(self.dimension)

    @cached_property
    @read_only
    def conditioning(self) -> Floats:
        """How much cancellation, and the drift of the vertices, amplify rounding errors in the measures."""
        drift = 0.0 if self.drifts is None else _added_by_drift(self.vertices, self.edge_drifts)
        return rounding.conditioning(*self._determinants, drift)

    @property
    def edge_drifts(self) -> Floats:
        """Bounds [simplex, axis] on the error in any edge, before that is rounded."""
        return np.zeros_like(self.vertices[:, 0]) if self.drifts is None else 2 * self.drifts.max(axis=1)

    @cached_property
    @read_only
    def edges(self) -> Floats:
        """The edges [i, axis, simplex] from corner 0 to corner i + 1."""
        corners = np.ascontiguousarray(self.vertices.transpose(1, 2, 0))
        return corners[1:] - corners[0]

    @cached_property
    @read_only
    def slopes(self) -> Floats:
        """The gradient [i, axis, cell] of barycentric coordinate i + 1."""
        return _dual_basis(self.edges)

    @cached_property
    @read_only
    def _slope_sizes(self) -> Floats:
        """The slopes without cancellation in the cofactors, which is what their rounding errors are relative to."""
        if self.dimension == 2:
            return np.abs(self.slopes)
        edges, sizes = np.abs(self.edges), np.empty_like(self.edges)
        for i, axis in np.ndindex(3, 3):
            first, second = edges[i - 2], edges[i - 1]
            sizes[i, axis] = first[axis - 2] * second[axis - 1] + first[axis - 1] * second[axis - 2]
        sizes /= 6 * self.measures
        return sizes

    def unit_normals(self, cells: Integers, facets: Integers) -> tuple[Floats, Floats]:
        """Return the outer normals [facet, axis] of one facet of each of these cells, and bounds on their errors."""
        slopes = self.slopes[..., cells]
        inward = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes])[facets, :, np.arange(len(cells))]
        lengths = np.linalg.norm(inward, axis=1)
        # Normalising at most doubles the relative error of a slope, which for facet 0 is a sum of the others.
        sizes = np.linalg.norm(self._slope_sizes[..., cells], axis=1).sum(axis=0)
        return -inward / lengths[:, None], 2 * rounding.gradient(self.conditioning[cells]) * sizes / lengths

    def gradient(self, field: Polynomial) -> tuple[Polynomial, ...]:
        """Return the derivative along each axis of a polynomial whose degree is positive."""
        # Differences first: a large constant part then causes no rounding error.
        picked = np.ascontiguousarray(field.coefficients.T)[bernstein.neighbours(self.dimension, field.degree)]
        along_edges = field.degree * (picked[1:] - picked[0])
        rises = np.abs(along_edges).max(axis=1)
        if self.drifts is not None:  # a drift mixes the edges
            rises[:] = rises.max(axis=0)
        noise = rounding.gradient(self.conditioning) * rises
        if field.uncertainty is not None:
            noise += 2 * field.degree * field.uncertainty
        return tuple(
            Polynomial(
                np.ascontiguousarray(np.einsum("ibc,ic->bc", along_edges, slopes).T),
                field.degree - 1,
                np.einsum("ic,ic->c", noise, sizes),
            )
            for slopes, sizes in zip(self.slopes.transpose(1, 0, 2), self._slope_sizes.transpose(1, 0, 2), strict=True)
        )


def _dual_basis(edges: Floats) -> Floats:
    if len(edges) == 2:
        cofactors = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        cofactors = np.array([np.cross(edges[i - 2], edges[i - 1], axis=0) for i in range(3)])
    return cofactors / np.einsum("ac,ac->c", cofactors[0], edges[0])


def _determinants(vertices: Floats) -> tuple[Floats, Floats]:
    """Return the measures times dimension!, and the same sums of products taken without cancellation."""
    axes = range(vertices.shape[2])
    edges = [[vertices[:, k, a] - vertices[:, 0, a] for a in axes] for k in range(1, vertices.shape[1])]
    if len(edges) == 1:
        length = np.hypot(*edges[0])
        return length, length
    u, v = edges[:2]
    pairs = [(1, 2), (2, 0), (0, 1)] if len(u) == 3 else [(0, 1)]
    products = [(u[i] * v[j], u[j] * v[i]) for i, j in pairs]
    cross, size = np.array([a - b for a, b in products]), np.array([abs(a) + abs(b) for a, b in products])
    if len(edges) == 2:
        return np.linalg.norm(cross, axis=0), np.linalg.norm(size, axis=0)
    return np.abs(np.sum(cross * edges[2], axis=0)), np.sum(size * np.abs(edges[2]), axis=0)


def _added_by_drift(vertices: Floats, drifts: Floats) -> Floats:
    """Return the most that errors of up to `drifts` [simplex, axis] in the edges change those products, summed."""
    sizes, added = np.abs(vertices[:, 1:] - vertices[:, :1]), np.zeros(len(vertices))
    for axes in itertools.permutations(range(vertices.shape[2]), vertices.shape[1] - 1):
        product, change = np.ones(len(vertices)), np.zeros(len(vertices))
        for edge, axis in enumerate(axes):
            size, drift = sizes[:, edge, axis], drifts[:, axis]
            product, change = product * size, change * (size + drift) + product * drift
        added += change
    return added
