"""The refinement of tetrahedra, by splitting the edges that promise most for the cells that they add. All collective.

No shape is kept, so the cells become thin across singular edges and layers, and stay long along them.
"""

from typing import Self

import numpy as np

from hpcocp.adaptivity.edge_gains import edge_gains
from hpcocp.adaptivity.forecast import Forecast
from hpcocp.adaptivity.grading import next_layer, parts_of, singular_edges
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share, refinable
from hpcocp.arrays import Floats
from hpcocp.mesh.bisection import MIDDLE, split_edges
from hpcocp.mesh.edges import Sharing, edge_vectors
from hpcocp.mesh.refinement import Refinement
from hpcocp.parallel.collective import anywhere

OVERLAP = 1.3  # how many times more cells several edges make together than apart
KEPT_BY_A_LAYER = 0.25  # of the error at a singular edge: it falls about as the distance does
IN_THE_CORE = 0.85  # of that: the share of the cells that still hold the edge
CELLS_PER_LAYER = 6  # for each cell that holds the edge
MOST_ASPECT = 1e4  # no edge is split that is so many times shorter than another of its cell, since rounding would grow


class Tetrahedra(Forecast):
    @classmethod
    def of(cls, level_state: LevelState, degree: int, indicators: Floats) -> Self:
        return cls(level_state, degree, indicators, singular_edges(level_state.mesh, indicators))

    def refined(self, wanted: float, room: float) -> Self | None:
        mesh, start = self.level_state.mesh, self.level_state.start
        edges, lengths = Sharing(mesh, 1), np.linalg.norm(edge_vectors(mesh), axis=2)
        may_split = ~edges.any((MOST_ASPECT * lengths < lengths.max(axis=1, keepdims=True)) | ~refinable(mesh)[:, None])
        singular = self.singular & ~edges.any(~may_split.all(axis=1, keepdims=True))

        # A singular edge stands for a layer around it, which alone can lower the error of its cells.
        gains, held = edge_gains(mesh, list(start.arrays().values())), singular.sum(axis=1, keepdims=True)
        shares = np.where(held > 0, singular * (1 - KEPT_BY_A_LAYER) / held.clip(min=1), gains)
        benefits, costs = self.indicators[:, None] * shares * may_split, np.where(singular, CELLS_PER_LAYER, 1.0)
        scores = (edges.sum(benefits) / edges.sum(costs)).ravel()
        if not anywhere(mesh.comm, scores > 0):
            return None
        chosen = largest_share(mesh.comm, scores, benefits.ravel(), wanted)
        chosen = (chosen & largest_share(mesh.comm, scores, costs.ravel(), room / OVERLAP)).reshape(singular.shape)

        layer = next_layer(mesh, chosen & singular) * may_split
        places = np.where(layer > 0, layer, MIDDLE * (chosen & ~singular))
        kept = np.where(held[:, 0] > 0, 1, np.prod(1 - gains * (places > 0), axis=1))
        return self.after(split_edges(mesh, places), np.where((chosen & singular).any(axis=1), KEPT_BY_A_LAYER, kept))

    def after(self, step: Refinement, kept: Floats | float = 1.0) -> Self:
        singular, parents, volumes = parts_of(step, self.singular), step.parents, step.volumes
        is_core = singular.any(axis=1)
        of_the_core = np.bincount(parents, volumes * is_core, len(self.indicators))[parents]
        in_the_core = IN_THE_CORE * (of_the_core > 0)
        shares = (1 - in_the_core) * volumes + in_the_core * volumes * is_core / np.where(is_core, of_the_core, 1)
        return self._on(step, (self.indicators * kept)[parents] * shares, singular)
