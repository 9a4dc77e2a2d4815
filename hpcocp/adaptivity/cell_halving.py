"""The next mesh of triangles, which keep their shapes. All collective."""

import itertools
from dataclasses import replace

import numpy as np

from hpcocp.adaptivity.growth import FULL, GROWTH, LEAST_GROWTH, LEAST_ROOM, finishing_share
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share
from hpcocp.adaptivity.observed_cells import Sharpening
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import count_unknowns, refine
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.settings import Settings

STRETCH = 0.4  # of a usual level's gap: the least at which a last level may aim
MOST_MARKED = 0.98  # of the indicators
NEAR = 16  # within so many times the tolerance, a level grows by the least that is worth it
MOST_TRIES = 5
SINGULAR = 0.2  # a cell that keeps this share of its parent's indicator lies at a singularity
FAR, FEW = 4, 0.02  # such cells are halved twice if the gap is so many times too wide, and their share is below this


def with_halved_cells(
    level_state: LevelState, indicators: Floats, excess: float, at_the_sets: Sharpening, settings: Settings
) -> LevelState | None:
    """Refine a mesh whose gap is `excess` times too wide. Return None if max_dofs forbids it."""
    for step in at_the_sets.steps:
        indicators = indicators[step.parents] * step.volumes**2
        level_state = level_state.on(step.fine, step.carry(level_state.arrays()))
    mesh, excess = level_state.mesh, max(excess * at_the_sets.kept, 1.0)
    comm, degree = mesh.comm, min(settings.degree, settings.flux_degree)
    usual, finishing = GROWTH ** (-2 * degree / mesh.dimension), finishing_share(excess)
    may_finish = finishing > STRETCH * usual
    if not may_finish and settings.max_dofs < LEAST_ROOM * count_unknowns(mesh, settings.degree):
        return None
    # Halving a cell where the solution is smooth divides its indicator by 4^k.
    fraction = (1 - (finishing if may_finish else usual)) / (1 - 4.0**-degree)
    marked = largest_share(comm, indicators, indicators, min(fraction, MOST_MARKED))
    # At a singularity one child keeps much of its parent's indicator. Halving it twice saves levels.
    parents = np.inf if level_state.parent_indicators is None else level_state.parent_indicators
    singular = marked & (indicators > SINGULAR * parents)
    if not (excess > FAR and total(comm, singular) < FEW * mesh.global_cells):
        singular[:] = False

    found = _resized(mesh, indicators, marked, singular, excess, settings)
    if found is None:
        return None
    of_parents = np.where(found.singular, SINGULAR, 1) * np.where(found.halved, indicators, np.inf)
    return replace(level_state, parent_indicators=of_parents).refined(*found.steps)


class _TrialRefinement:
    """The refinement that one choice of marked cells gives."""

    def __init__(self, mesh: Mesh, marked: Mask, singular: Mask, degree: int) -> None:
        self.halved, self.singular = marked, singular & marked
        self.steps = [refine(mesh, marked)]
        if anywhere(mesh.comm, self.singular):
            self.steps.append(refine(self.steps[0].fine, self.singular[self.steps[0].parents]))
        self.count, self.unknowns = total(mesh.comm, marked), count_unknowns(self.steps[-1].fine, degree)


def _resized(
    mesh: Mesh, indicators: Floats, marked: Mask, singular: Mask, excess: float, settings: Settings
) -> _TrialRefinement | None:
    """Mark more cells or fewer, so that neither this level nor the next adds only a few percent of unknowns."""
    comm, most = mesh.comm, settings.max_dofs
    now = count_unknowns(mesh, settings.degree)
    trial = _TrialRefinement(mesh, marked, singular, settings.degree)
    if trial.unknowns > most and most < LEAST_GROWTH * now:
        return None
    if LEAST_GROWTH * trial.unknowns > most:  # this level will be the last
        low, high = now + FULL * (most - now), float(most)
    elif excess < NEAR:
        low, high = LEAST_GROWTH * now, max(trial.unknowns, min(LEAST_GROWTH**2 * now, most))
    else:
        return trial

    best, counts = None, set[float]()
    candidates = (indicators > 0).astype(float)
    for tries in itertools.count():
        if trial.unknowns <= most and (best is None or trial.unknowns > best.unknowns):
            best = trial
        if low <= trial.unknowns <= high or (best and tries >= MOST_TRIES):
            break
        counts.add(trial.count)
        # Once the usual tries are spent, only a mesh that fits is sought.
        factor = ((low + high) / 2 - now) / (trial.unknowns - now) if tries < MOST_TRIES else 0.5
        marked = largest_share(comm, indicators, candidates, min(factor * trial.count / total(comm, candidates), 1))
        if total(comm, marked) in counts:  # the indicators tie
            break
        trial = _TrialRefinement(mesh, marked, singular, settings.degree)
    return best
