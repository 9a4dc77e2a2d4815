"""The next level's mesh and degree: how much larger it may be, and how much it should gain. All collective."""

from typing import NamedTuple

import numpy as np

from hpcocp.adaptivity.degree import has_room_to_rise, is_worth_raising
from hpcocp.adaptivity.forecast import Forecast
from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.observed_cells import refined_at_the_sets, restored
from hpcocp.adaptivity.tetrahedra import Tetrahedra
from hpcocp.adaptivity.triangles import Triangles
from hpcocp.arrays import Floats
from hpcocp.mesh.refinement import count_unknowns, refine
from hpcocp.parallel.collective import total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem
from hpcocp.problem.settings import Settings

GROWTH = 2.5  # of the cells per level, so that the last level dominates the cost
SMALL_GROWTH, SMALL = 5.0, 15_000  # the same up to so many unknowns, where a level's time is mostly overhead
LAST_GROWTH = 1.5  # how many times more a level may grow if that is forecast to meet the tolerance
LEAST_GROWTH = 1.25  # that is worth a level. If max_dofs leaves less, the level must be forecast to meet the tolerance
FULL = 0.85  # of the growth that max_dofs allows, which a last level should reach
WORK_OF_A_DEGREE = 1.8  # how many times longer a tetrahedron takes at the next degree
AIM = 0.6  # of the tolerance, for a last level
NEAR_AIM = 0.85  # the same after a near miss, since a short step errs less
LEAST_KEPT = 0.01  # of the gap, at which a level aims: the forecast reaches no further


class Growths(NamedTuple):
    """Factors of the number of cells."""

    least: float
    most: float
    longest: float  # for a level that can then meet the tolerance


def next_mesh(level: LevelResult, indicators: Floats, problem: Problem, watch: Watch) -> LevelState | None:
    """Refine a level whose gap is too wide, by indicators that are not all zero. Return None if max_dofs forbids it."""
    level_state, excess = level.level_state, level.remaining(problem)
    mesh, settings = level_state.mesh, problem.settings.at_degree(level_state.degree)
    widest = max(level.demands(problem).values(), key=lambda demand: demand.excess).interval
    rises = is_worth_raising(level_state, widest, excess, settings)
    if settings.refinement == "uniform":
        return level_state.raised() if rises else _uniformly_refined(level_state, settings.max_dofs)

    most_cells = min(settings.max_dofs / level.record.dofs / GROWTH, GROWTH) * mesh.global_cells
    at_the_sets = refined_at_the_sets(level_state, level.diagnosis.gap_parts, problem, most_cells, watch)
    kind = Triangles if mesh.dimension == 2 else Tetrahedra
    shares = indicators * (at_the_sets.kept / total(mesh.comm, indicators))
    start: Forecast = kind.of(level_state, min(settings.degree, settings.flux_degree), shares)
    for step in at_the_sets.steps:
        start = start.after(step)
    refined = _by_forecast(start, level.record, excess, rises, settings)
    return refined and restored(refined, at_the_sets, problem, watch)


def _by_forecast(
    start: Forecast, last: LevelRecord, excess: float, rises: bool, settings: Settings
) -> LevelState | None:
    """Refine a gap that is `excess` times too wide, and raise the degree if it `rises`.

    In 3D it rises if refinement alone, for as much work as the next degree would take, is not forecast to be enough.
    """
    goal, degree, max_dofs = max(AIM, NEAR_AIM / excess**2) / excess, settings.degree, settings.max_dofs
    least = LEAST_GROWTH * last.cells / start.cells
    if start.level_state.mesh.dimension == 3 and has_room_to_rise(start.level_state, degree + 1, settings):
        most = longest = WORK_OF_A_DEGREE
        found = _sized(start, degree, goal, Growths(least, most, longest), max_dofs)
        rises = found.error > goal
    else:
        most = float(np.clip(SMALL / last.dofs, GROWTH, SMALL_GROWTH))
        longest = LAST_GROWTH * most
        found = start if rises else _sized(start, degree, goal, Growths(least, most, longest), max_dofs)
    if rises:
        found = _sized(start.raised(), degree + 1, goal, Growths(1.0, most, longest), max_dofs)
        return found.level_state.balanced().raised()
    is_too_little = max_dofs < LEAST_GROWTH * last.dofs and found.error * excess > 1
    return None if is_too_little or found.cells == last.cells else found.level_state.balanced()


def _uniformly_refined(level_state: LevelState, max_dofs: int) -> LevelState | None:
    step = refine(level_state.mesh, np.ones(level_state.mesh.local_cells, dtype=bool))
    return level_state.refined(step) if count_unknowns(step.fine, level_state.degree) <= max_dofs else None


def _sized(start: Forecast, degree: int, goal: float, growths: Growths, max_dofs: int) -> Forecast:
    """Refine towards the goal, as far as the growths and max_dofs allow."""
    mesh, (least, most, longest) = start.level_state.mesh, growths
    room = max_dofs / count_unknowns(mesh, degree)
    if LEAST_GROWTH * most > room:  # this level may be the last
        most = room
    if LEAST_GROWTH * least > room:
        least = 1 + FULL * (most - 1)
    limit = room * start.cells
    passes = [start, *start.passes(max(goal, LEAST_KEPT), least * start.cells, most * start.cells, limit)]
    longest = min(longest, room)
    if longest > most and passes[-1].error < goal * (longest / most) ** (2 * start.degree / mesh.dimension):
        passes += passes[-1].passes(goal, 0, longest * start.cells, limit)
    fitting = (each for each in passes[::-1] if count_unknowns(each.level_state.mesh, degree) <= max_dofs)
    return next(fitting, start)
