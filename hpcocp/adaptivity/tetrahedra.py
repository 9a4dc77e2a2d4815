"""The refinement of tetrahedra, by splitting the edges that promise most for the cells that they add. All collective.

Cells become thin across singular edges and layers, and stay long along them. Others keep their shapes.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hpcocp.adaptivity.forecast import Forecast
from hpcocp.adaptivity.grading import HAS_END, edges_of_layers, next_layer, parts_of, singular_edges
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share, refinable
from hpcocp.adaptivity.variation import variation
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.bisection import MIDDLE, keeping_shapes, split_edges
from hpcocp.mesh.edges import Sharing, edge_vectors
from hpcocp.mesh.refinement import Refinement
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import anywhere

OVERLAP = 1.6  # how many times more cells some edges make together, and with those that keep shapes, than apart
THIN, SLIGHT = 5, 0.5  # an aspect ratio; and the variation along the longest edge, relative to the most along any
KEPT_BY_A_LAYER = 0.25  # of the error at a singular edge: it falls about as the distance does
IN_THE_CORE = 0.85  # of that: the share of the cells that still hold the edge
CELLS_PER_LAYER = 6  # for each cell that holds the edge
MOST_ASPECT = 3000  # beyond it only long edges are split, since rounding grows


class _Metrics(NamedTuple):
    """How each cell's edges are measured."""

    are_stretched: Mask  # if not, by their lengths
    matrices: Floats
    squares: Floats  # [cell, edge]


class Tetrahedra(Forecast):
    @classmethod
    def of(cls, level_state: LevelState, degree: int, indicators: Floats) -> Self:
        singular = singular_edges(level_state.mesh, indicators) | edges_of_layers(level_state, indicators)
        return cls(level_state, degree, indicators, singular)

    def refined(self, wanted: float, room: float) -> Self | None:
        mesh, edges, squares = self.level_state.mesh, Sharing(self.level_state.mesh, 1), self._squares
        is_long = 4 * squares >= squares.max(axis=1, keepdims=True)
        may_split = ~edges.any(((self._aspects > MOST_ASPECT)[:, None] & ~is_long) | ~refinable(mesh)[:, None])
        singular = self.singular & ~edges.any(~may_split.all(axis=1, keepdims=True))

        # A singular edge stands for a layer around it, which alone can lower the error of its cells.
        held = singular.sum(axis=1, keepdims=True)
        gains = np.where(held > 0, singular * (1 - KEPT_BY_A_LAYER) / held.clip(min=1), self._gains())
        benefits, costs = self.indicators[:, None] * gains * may_split, np.where(singular, CELLS_PER_LAYER, 1.0)
        scores = (edges.sum(benefits) / edges.sum(costs)).ravel()
        if not anywhere(mesh.comm, scores > 0):
            return None
        chosen = largest_share(mesh.comm, scores, benefits.ravel(), wanted)
        chosen = (chosen & largest_share(mesh.comm, scores, costs.ravel(), room / OVERLAP)).reshape(singular.shape)

        may_be_thin = self._metrics.are_stretched | Sharing(mesh, 0).any(singular @ HAS_END).any(axis=1)
        halved = keeping_shapes(mesh, chosen & ~singular, may_be_thin)
        layer = next_layer(mesh, chosen & singular) * may_split
        return self.after(split_edges(mesh, np.where(layer > 0, layer, MIDDLE * halved)), chosen & singular)

    def after(self, step: Refinement, layered: Mask | None = None) -> Self:
        """Deal out the indicators. `layered` are the singular edges that the step has put a layer around."""
        singular, parents, volumes = parts_of(step, self.singular), step.parents, step.volumes
        sizes = _squares_in(self._metrics.matrices[parents], edge_vectors(step.fine)).sum(axis=1)
        smooth = volumes * (sizes / self._metrics.squares.sum(axis=1)[parents]) ** self.degree

        is_core = singular.any(axis=1)
        of_the_core = np.bincount(parents, volumes * is_core, len(self.indicators))[parents]
        shares = (1 - IN_THE_CORE) * volumes + IN_THE_CORE * volumes * is_core / np.where(is_core, of_the_core, 1)
        if layered is not None:
            shares[layered.any(axis=1)[parents]] *= KEPT_BY_A_LAYER
        return self._on(step, self.indicators[parents] * np.where(of_the_core > 0, shares, smooth), singular)

    @cached_property
    def _cells(self) -> StraightSimplices:
        return StraightSimplices(self.level_state.mesh.vertices)

    @cached_property
    def _squares(self) -> Floats:
        return np.sum(edge_vectors(self.level_state.mesh) ** 2, axis=2)

    @cached_property
    def _aspects(self) -> Floats:
        return np.sqrt(self._squares.max(axis=1) * np.sum(self._cells.slopes**2, axis=1).max(axis=0))

    @cached_property
    def _metrics(self) -> _Metrics:
        """Measure a thin cell by the functions' variation, if that is slight along its longest edge."""
        thin, matrices = np.flatnonzero(self._aspects > THIN), np.tile(np.eye(3), (len(self.indicators), 1, 1))
        own = variation(self.level_state, self._cells, thin)
        own += np.eye(3) / (self._aspects[thin, None, None] * THIN) ** 2  # lest the long edges count for nothing
        squares, by_variation = self._squares.copy(), _squares_in(own, edge_vectors(self.level_state.mesh)[thin])
        is_slight = by_variation[np.arange(len(thin)), squares[thin].argmax(axis=1)] < SLIGHT * by_variation.max(axis=1)
        matrices[thin[is_slight]], squares[thin[is_slight]] = own[is_slight], by_variation[is_slight]
        return _Metrics(np.isin(np.arange(len(squares)), thin[is_slight]), matrices, squares)

    def _gains(self) -> Floats:
        """Return the share [cell, edge] of a smooth error that halving each edge removes, with the longest favoured.

        That error goes with the sum of the edges' squares, to the power of the degree. The halves lose 5/4 of one.
        """
        squares = self._metrics.squares
        kept = (1 - 1.25 * squares / squares.sum(axis=1, keepdims=True)) ** self.degree
        return (1 - kept) * squares / squares.max(axis=1, keepdims=True)


def _squares_in(metrics: Floats, vectors: Floats) -> Floats:
    return np.sum(vectors @ metrics * vectors, axis=2)
