"""The next level's mesh and degree. All collective."""

import numpy as np

from hpcocp.adaptivity.cell_halving import with_halved_cells
from hpcocp.adaptivity.degree import is_worth_raising
from hpcocp.adaptivity.edge_splitting import with_split_edges
from hpcocp.adaptivity.growth import GROWTH
from hpcocp.adaptivity.level_result import LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.observed_cells import refined_at_the_sets, restored
from hpcocp.arrays import Floats
from hpcocp.mesh.refinement import count_unknowns, refine
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem


def next_mesh(level: LevelResult, indicators: Floats, problem: Problem, watch: Watch) -> LevelState | None:
    """Refine a level whose gap is too wide, by indicators that are not all zero. Return None if max_dofs forbids it."""
    level_state, excess = level.level_state, level.remaining(problem)
    mesh, settings = level_state.mesh, problem.settings.at_degree(level_state.degree)
    widest = max(level.demands(problem).values(), key=lambda demand: demand.excess).interval
    if is_worth_raising(level_state, widest, excess, settings):
        return level_state.raised()
    if settings.refinement == "uniform":
        step = refine(mesh, np.ones(mesh.local_cells, dtype=bool))
        return level_state.refined(step) if count_unknowns(step.fine, settings.degree) <= settings.max_dofs else None
    room = min(settings.max_dofs / level.record.dofs / GROWTH, GROWTH)  # the errors' own cells come first
    at_the_sets = refined_at_the_sets(level_state, level.diagnosis.gap_parts, problem, room * mesh.global_cells, watch)
    by_the_errors = with_halved_cells if mesh.dimension == 2 else with_split_edges
    refined = by_the_errors(level_state, indicators, excess, at_the_sets, settings)
    return refined and restored(refined, at_the_sets, problem, watch)
