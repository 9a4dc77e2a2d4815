"""The next level's mesh and degree: how much larger it may be, and how much it should gain. All collective."""

import numpy as np

from hpcocp.adaptivity.degree import has_room_to_rise, is_worth_raising
from hpcocp.adaptivity.forecast import Forecast
from hpcocp.adaptivity.level_result import LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.observed_cells import refined_at_the_sets, restored
from hpcocp.adaptivity.tetrahedra import Tetrahedra
from hpcocp.adaptivity.triangles import Triangles
from hpcocp.arrays import Floats
from hpcocp.mesh.refinement import count_unknowns, refine
from hpcocp.parallel.collective import total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem

GROWTH = 2.5  # of the cells per level, so that the last level dominates the cost
SMALL_GROWTH, SMALL = 5.0, 15_000  # the same up to so many unknowns, where a level's time is mostly overhead
LAST_GROWTH = 1.5  # how many times more a level may grow if that is forecast to meet the tolerance
LEAST_GROWTH = 1.25  # that is worth a level
LEAST_ROOM = 1.1  # a smaller growth that max_dofs leaves is used only by a level that may meet the tolerance
FULL = 0.85  # of the growth that max_dofs allows, which a last level should reach
WORK_OF_A_DEGREE = 1.8  # how many times longer a tetrahedron takes at the next degree
AIM = 0.6  # of the tolerance, for a last level
NEAR_AIM = 0.85  # the same after a near miss, since a short step errs less
LEAST_KEPT = 0.01  # of the gap, at which a level aims: the forecast reaches no further


def next_mesh(level: LevelResult, indicators: Floats, problem: Problem, watch: Watch) -> LevelState | None:
    """Refine a level whose gap is too wide, by indicators that are not all zero. Return None if max_dofs forbids it."""
    level_state, excess = level.level_state, level.remaining(problem)
    mesh, settings = level_state.mesh, problem.settings.at_degree(level_state.degree)
    widest = max(level.demands(problem).values(), key=lambda demand: demand.excess).interval
    rises = is_worth_raising(level_state, widest, excess, settings)
    if settings.refinement == "uniform":
        return level_state.raised() if rises else _uniformly_refined(level_state, settings.max_dofs)

    room = settings.max_dofs / level.record.dofs
    most_cells = min(room / GROWTH, GROWTH) * mesh.global_cells  # the errors' own cells come first
    at_the_sets = refined_at_the_sets(level_state, level.diagnosis.gap_parts, problem, most_cells, watch)
    shares = indicators * (at_the_sets.kept / total(mesh.comm, indicators))
    kind = Triangles if mesh.dimension == 2 else Tetrahedra
    start: Forecast = kind.of(level_state, min(settings.degree, settings.flux_degree), shares)
    for step in at_the_sets.steps:
        start = start.after(step)

    goal, degree = max(AIM, NEAR_AIM / excess**2) / excess, settings.degree
    least, most = (
        LEAST_GROWTH * mesh.global_cells / start.cells,
        np.clip(SMALL / level.record.dofs, GROWTH, SMALL_GROWTH),
    )
    if mesh.dimension == 3 and has_room_to_rise(start.level_state, degree + 1, settings):
        # The degree rises too if refinement alone, for as much work as that would take, is not enough.
        found = _sized(start, degree, goal, least, most := WORK_OF_A_DEGREE, settings.max_dofs)
        rises = found.error > goal
    elif not rises:
        found = _sized(start, degree, goal, least, most, settings.max_dofs)
    if rises:
        found = _sized(start.raised(), degree + 1, goal, 1.0, most, settings.max_dofs)
    elif found.cells == mesh.global_cells or (room < LEAST_ROOM and found.error * excess > 1):
        return None
    refined = found.level_state.balanced()
    return restored(refined.raised() if rises else refined, at_the_sets, problem, watch)


def _uniformly_refined(level_state: LevelState, max_dofs: int) -> LevelState | None:
    step = refine(level_state.mesh, np.ones(level_state.mesh.local_cells, dtype=bool))
    return level_state.refined(step) if count_unknowns(step.fine, level_state.degree) <= max_dofs else None


def _sized(start: Forecast, degree: int, goal: float, least: float, most: float, max_dofs: int) -> Forecast:
    """Refine towards the goal, by between the `least` and the `most` growth of the cells, as far as max_dofs allows."""
    room = max_dofs / count_unknowns(start.level_state.mesh, degree)
    if LEAST_GROWTH * most > room:  # this level may be the last
        most = room
    if LEAST_GROWTH * least > room:
        least = 1 + FULL * (most - 1)
    passes = [start, *start.passes(max(goal, LEAST_KEPT), least * start.cells, most * start.cells)]
    if (
        goal < passes[-1].error < goal * LAST_GROWTH ** (2 * start.degree / start.level_state.mesh.dimension)
        and most != WORK_OF_A_DEGREE
    ):
        passes += passes[-1].passes(goal, 0, min(LAST_GROWTH * most, room) * start.cells)
    fitting = (each for each in passes[::-1] if count_unknowns(each.level_state.mesh, degree) <= max_dofs)
    return next(fitting, start)
