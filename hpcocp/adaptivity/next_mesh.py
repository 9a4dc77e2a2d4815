"""The next level's mesh and degree. All collective."""

from dataclasses import replace

import numpy as np

from hpcocp.adaptivity.cell_halving import with_halved_cells
from hpcocp.adaptivity.degree import highest_degree_in_3d, is_worth_raising
from hpcocp.adaptivity.edge_splitting import Forecast
from hpcocp.adaptivity.growth import FULL, GROWTH, LEAST_GROWTH, LEAST_ROOM, finishing_share
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.arrays import Floats
from hpcocp.mesh.refinement import count_unknowns, refine
from hpcocp.problem.problem import Problem
from hpcocp.problem.settings import Settings

LEAST_KEPT = 0.04  # of the gap, at which a level in 3D aims: the forecast reaches no further


def next_mesh(level_state: LevelState, indicators: Floats, excess: float, problem: Problem) -> LevelState | None:
    """Refine a mesh whose gap is `excess` times too wide, by indicators that are not all zero.

    Return None if max_dofs forbids it.
    """
    mesh, settings = level_state.mesh, problem.settings.at_degree(level_state.degree)
    if settings.refinement == "uniform":
        step = refine(mesh, np.ones(mesh.local_cells, dtype=bool))
        return level_state.refined(step) if count_unknowns(step.fine, settings.degree) <= settings.max_dofs else None
    if mesh.dimension == 2:
        return with_halved_cells(level_state, indicators, excess, settings)
    now = Forecast.of(replace(level_state, parent_indicators=None), indicators)
    unknowns, higher = (count_unknowns(mesh, settings.degree + more) for more in (0, 1))
    goal = max(finishing_share(excess), LEAST_KEPT)
    may_rise = level_state.may_rise and settings.degree < highest_degree_in_3d(problem)
    may_rise = may_rise and 2 * higher <= settings.max_dofs
    found = _with_split_edges(now, goal, unknowns, LEAST_GROWTH * unknowns, (higher if may_rise else GROWTH * unknowns), settings)
    if may_rise and found and found.error > goal:
        raised = now.raised()
        found = _with_split_edges(raised, goal, higher, higher, 1.5 * higher, settings.at_degree(settings.degree + 1)) or raised
        print("forecast", found.error, goal)
        return found.level_state.balanced().raised()
    if found is None or (settings.max_dofs < LEAST_ROOM * unknowns and found.error * excess > 1):
        return None
    print("forecast", found.error, goal)
    return found.level_state.balanced()


def _with_split_edges(
    start: Forecast, goal: float, unknowns: int, least: float, most: float, settings: Settings
) -> Forecast | None:
    if LEAST_GROWTH * most > settings.max_dofs:  # this level may be the last
        most = settings.max_dofs
    if LEAST_GROWTH * least > most:
        least = unknowns + FULL * (most - unknowns)
    passes = start.refined(goal, start.cells * least / unknowns, start.cells * most / unknowns)
    fitting = (each for each in passes[::-1] if count_unknowns(each.level_state.mesh, settings.degree) <= settings.max_dofs)
    return next(fitting, None)
