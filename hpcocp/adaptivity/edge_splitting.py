"""The next mesh of tetrahedra, by splitting the edges that promise most for the cells that they add. All collective.

It takes several passes, between which the indicators are forecast, so that one level can gain much. No shape is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcocp.adaptivity.degree import has_room_to_rise
from hpcocp.adaptivity.edge_gains import edge_gains
from hpcocp.adaptivity.grading import next_layer, parts_of, singular_edges
from hpcocp.adaptivity.growth import FULL, GROWTH, LEAST_GROWTH, LEAST_ROOM, finishing_share
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share, refinable
from hpcocp.adaptivity.observed_cells import Sharpening
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.bisection import MIDDLE, split_edges
from hpcocp.mesh.edges import Sharing, edge_vectors
from hpcocp.mesh.refinement import Refinement, count_unknowns
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.settings import Settings

LEAST_KEPT = 0.02  # of the gap, at which a level aims: the forecast reaches no further
MOST_PASSES = 12
PER_PASS = 0.8  # of the error: the most that the gains of one pass's edges may add up to. They overlap
OVERLAP = 1.3  # how many times more cells several edges make together than apart, and how much less they gain
KEPT_BY_A_LAYER = 0.25  # of the error at a singular edge: it falls about as the distance does
IN_THE_CORE = 0.85  # of that: the share of the cells that still hold the edge
CELLS_PER_LAYER = 6  # for each cell that holds the edge
MOST_ASPECT = 1e4  # no edge is split that is so many times shorter than another of its cell, since rounding would grow
NEARLY = 0.9  # of the growth that is allowed, at which no further pass is made
# What the next degree keeps of the error at a singular edge, and elsewhere.
KEPT_BY_A_DEGREE = 0.5, 0.15
WORK_OF_A_DEGREE = 1.8  # how many times longer a cell takes at the next degree


def with_split_edges(
    level_state: LevelState, indicators: Floats, excess: float, at_the_sets: Sharpening, settings: Settings
) -> LevelState | None:
    """Refine a mesh whose gap is `excess` times too wide. Return None if max_dofs forbids it.

    The degree rises too if refinement alone, for as much work as that would take, is not forecast to be enough.
    """
    mesh, degree = level_state.mesh, level_state.degree
    scaled = indicators * (at_the_sets.kept / total(mesh.comm, indicators))
    start = Forecast(replace(level_state, parent_indicators=None), scaled, singular_edges(mesh, indicators))
    for step in at_the_sets.steps:
        start = start.after(step)
    goal, can_rise = finishing_share(excess), has_room_to_rise(start.level_state, degree + 1, settings)
    growths = LEAST_GROWTH * mesh.global_cells / start.cells, WORK_OF_A_DEGREE if can_rise else GROWTH
    found = _sized(start, max(goal, LEAST_KEPT), growths, settings)
    if can_rise and found.error > goal:
        found = _sized(
            start.raised(),
            max(goal, LEAST_KEPT * KEPT_BY_A_DEGREE[0]),
            (1, WORK_OF_A_DEGREE),
            settings.at_degree(degree + 1),
        )
        return found.level_state.balanced().raised()
    is_too_little = settings.max_dofs < LEAST_ROOM * count_unknowns(mesh, degree) and found.error * excess > 1
    return None if is_too_little or found.cells == mesh.global_cells else found.level_state.balanced()


def _sized(start: "Forecast", goal: float, growths: tuple[float, float], settings: Settings) -> "Forecast":
    """Refine towards the goal, by between two `growths` of the cells as far as max_dofs allows."""
    (least, most), room = growths, settings.max_dofs / count_unknowns(start.level_state.mesh, settings.degree)
    if LEAST_GROWTH * most > room:  # this level may be the last
        most = room
    if LEAST_GROWTH * least > room:
        least = 1 + FULL * (most - 1)
    passes = start.refined(goal, least * start.cells, most * start.cells)
    fit = (each for each in passes[::-1] if count_unknowns(each.level_state.mesh, settings.degree) <= settings.max_dofs)
    return next(fit, start)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A mesh that has not been solved on, with the indicators that it is expected to have, as shares of the gap."""

    level_state: LevelState
    indicators: Floats
    singular: Mask  # [cell, edge]

    @property
    def cells(self) -> int:
        return self.level_state.mesh.global_cells

    @property
    def error(self) -> float:
        return total(self.level_state.mesh.comm, self.indicators)

    def raised(self) -> "Forecast":
        """Go to the next degree. The functions keep theirs, since their highest terms guide the splitting."""
        return replace(self, indicators=self.indicators * np.where(self.singular.any(axis=1), *KEPT_BY_A_DEGREE))

    def refined(self, goal: float, least_cells: float, most_cells: float) -> list["Forecast"]:
        """Return the mesh after each pass, until the error is at its goal with enough cells, or there are too many."""
        passes, enough = [self], self.cells + NEARLY * (most_cells - self.cells)
        while len(passes) <= MOST_PASSES:
            last = passes[-1]
            error, lacking = last.error, least_cells - last.cells
            if last.cells >= enough or (error <= goal and lacking <= 0):
                break
            wanted = PER_PASS * error if lacking > 0 else min(PER_PASS * error, OVERLAP * (error - NEARLY * goal))
            room = most_cells - last.cells if error > goal else min(OVERLAP * lacking / NEARLY, most_cells - last.cells)
            if (following := last._split(wanted, room / OVERLAP)) is None:
                break
            passes.append(following)
        return passes[1:]

    def _split(self, wanted: float, room: float) -> "Forecast | None":
        """Split the best edges, until their gains are what is `wanted` or their cells fill the `room`."""
        mesh, start = self.level_state.mesh, self.level_state.start
        edges, lengths = Sharing(mesh, 1), np.linalg.norm(edge_vectors(mesh), axis=2)
        may_split = ~edges.any((MOST_ASPECT * lengths < lengths.max(axis=1, keepdims=True)) | ~refinable(mesh)[:, None])
        singular = self.singular & ~edges.any(~may_split.all(axis=1, keepdims=True))

        # A singular edge stands for a layer around it, which alone can lower the error of its cells.
        gains, held = edge_gains(mesh, list(start.arrays().values())), singular.sum(axis=1, keepdims=True)
        shares = np.where(held > 0, singular * (1 - KEPT_BY_A_LAYER) / held.clip(min=1), gains)
        benefits, costs = self.indicators[:, None] * shares * may_split, np.where(singular, CELLS_PER_LAYER, 1.0)
        scores = edges.sum(benefits) / edges.sum(costs)
        if not anywhere(mesh.comm, scores > 0):
            return None
        chosen = np.ones(scores.shape, dtype=bool)
        for weights, most in ((benefits, wanted), (costs, room)):
            share = min(most / total(mesh.comm, weights), 1)
            chosen &= largest_share(mesh.comm, scores.ravel(), weights.ravel(), share).reshape(scores.shape)

        layer = next_layer(mesh, chosen & singular) * may_split
        places = np.where(layer > 0, layer, MIDDLE * (chosen & ~singular))
        kept = np.prod(1 - gains * (places > 0), axis=1)
        is_layered = (chosen & singular).any(axis=1)
        return self.after(
            split_edges(mesh, places), np.where(is_layered, KEPT_BY_A_LAYER, np.where(held[:, 0] > 0, 1, kept))
        )

    def after(self, step: Refinement, kept: Floats | float = 1.0) -> "Forecast":
        """Deal out to the children the share of each indicator that is `kept`."""
        singular, parents, count = parts_of(step, self.singular), step.parents, len(self.indicators)
        volumes, is_core = step.volumes, singular.any(axis=1)
        of_the_core = np.bincount(parents, volumes * is_core, count)[parents]
        in_the_core = IN_THE_CORE * (of_the_core > 0)
        shares = (1 - in_the_core) * volumes + in_the_core * volumes * is_core / np.where(is_core, of_the_core, 1)
        level_state = self.level_state.on(step.fine, step.carry(self.level_state.arrays()))
        return Forecast(level_state, (self.indicators * kept)[parents] * shares, singular)
