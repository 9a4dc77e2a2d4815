"""The refinement of triangles, by halving them, and by rings around singular corners. All collective."""

from typing import Self

import numpy as np

from hpcocp.adaptivity.forecast import Forecast
from hpcocp.adaptivity.grading import away_from, singular_corners
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share, refinable
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.bisection import split_edges
from hpcocp.mesh.edges import Sharing, edge_ends
from hpcocp.mesh.refinement import QUARTERS, Refinement, refine
from hpcocp.parallel.collective import anywhere, smallest, total

CELLS_PER_HALVING = 4  # that a marked cell adds, with those that keep its neighbours' shapes
RINGS_FROM = 3  # the degree from which their few cells repay their poor shapes. Below, cells at a corner are halved
CELLS_PER_RING = 2  # for each cell at the corner
WORTH_A_PASS = 0.01  # of what all chosen refinements gain: corners that gain less get no pass of their own
AT_A_CORNER = 0.8  # the power of the area by which the error at a singular corner falls
IN_A_RING = 1 / 3  # to the power of the degree: the share of that error which a ring keeps


class Triangles(Forecast):
    @classmethod
    def of(cls, level_state: LevelState, degree: int, indicators: Floats) -> Self:
        return cls(level_state, degree, indicators, singular_corners(level_state.mesh, indicators))

    def refined(self, wanted: float, room: float) -> Self | None:
        mesh, held = self.level_state.mesh, self.singular.sum(axis=1, keepdims=True)
        corners, indicators = Sharing(mesh, 0), (self.indicators * refinable(mesh))[:, None]
        # There is a choice for each cell, and one for each corner.
        has_rings = self.degree >= RINGS_FROM
        kept = QUARTERS ** (-2 * AT_A_CORNER) + IN_A_RING**self.degree if has_rings else 4.0**-AT_A_CORNER
        by_halving = indicators * (held == 0) * (1 - 4.0**-self.degree)
        at_corners = indicators * self.singular * (1 - kept) / held.clip(min=1)
        benefits = np.hstack([by_halving, at_corners]).ravel()
        cells_added = [CELLS_PER_HALVING, *[CELLS_PER_RING if has_rings else CELLS_PER_HALVING] * 3]
        costs = np.tile(cells_added, len(held)).astype(float)
        scores = np.hstack([by_halving, corners.sum(at_corners) / corners.counts]).ravel() / costs
        if not anywhere(mesh.comm, scores > 0):
            return None
        chosen = largest_share(mesh.comm, scores, benefits, wanted) & largest_share(mesh.comm, scores, costs, room)
        # Corners get passes of their own, and first, since a pass takes as long as the mesh is large.
        at_a_corner = np.tile([False, True, True, True], len(held))
        needs_more = kept * scores > smallest(mesh.comm, scores[chosen])
        first = chosen & at_a_corner & (has_rings | needs_more)
        if total(mesh.comm, benefits[first]) <= WORTH_A_PASS * total(mesh.comm, benefits[chosen]):
            return self.after(refine(mesh, (chosen & ~(has_rings & at_a_corner)).reshape(-1, 4).any(axis=1)))
        graded = first.reshape(-1, 4)[:, 1:]
        if not has_rings:
            return self.after(refine(mesh, graded.any(axis=1)))
        step = split_edges(mesh, away_from(graded[:, edge_ends(2)]))
        return self.after(step, IN_A_RING**self.degree * graded.any(axis=1)[step.parents])

    def after(self, step: Refinement, in_rings: Floats | float = 0.0) -> Self:
        singular, volumes = _same_corners(step, self.singular), step.volumes
        holders = np.bincount(step.parents, singular.any(axis=1), len(self.indicators))[step.parents]
        at_corners = volumes**AT_A_CORNER / holders.clip(min=1)
        elsewhere = np.where(in_rings, in_rings * volumes, volumes ** (self.degree + 1))
        shares = np.where(singular.any(axis=1), at_corners, elsewhere)
        return self._on(step, self.indicators[step.parents] * shares, singular)


def _same_corners(step: Refinement, corners: Mask) -> Mask:
    """Mark the children's corners [cell, corner] that are these corners of their parents."""
    rows, found = np.flatnonzero(corners.any(axis=1)[step.parents]), np.zeros((len(step.parents), 3), dtype=bool)
    found[rows] = np.any((step.corners[rows] == QUARTERS) & corners[step.parents[rows], None], axis=2)
    return found
