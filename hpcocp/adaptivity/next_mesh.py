"""The next mesh, and how much larger it is. All collective."""

import itertools
from dataclasses import replace

import numpy as np

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import largest_share
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import Refinement, count_unknowns, rebalance, refine
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.settings import Settings

GROWTH = 2.5  # of the unknowns per level, so that the last level dominates the cost
AIM = 0.6  # of the tolerance, for a last level
NEAR_AIM = 0.85  # the same after a near miss, since a short step errs less
STRETCH = 0.4  # of a usual level's gap: the least at which a last level may aim
MOST_MARKED = 0.98  # of the indicators
LEAST_GROWTH, NEAR = 1.25, 16  # that is worth a level near max_dofs, or within so many times the tolerance
LEAST_ROOM = 1.1  # a smaller growth that max_dofs leaves is used only by a level that may meet the tolerance
FULL = 0.85  # of the growth that max_dofs allows, which a last level should reach
MOST_TRIES = 5
HALVED = 0.75  # of the marked indicators' sum, in 3D
SINGULAR = 0.2  # a cell that keeps this share of its parent's indicator lies at a singularity
FAR, FEW = 4, 0.02  # such cells are halved twice if the gap is so many times too wide, and their share is below this


def next_mesh(level_state: LevelState, indicators: Floats, excess: float, settings: Settings) -> LevelState | None:
    """Refine a mesh whose gap is `excess` times too wide, by indicators that are not all zero.

    Return None if max_dofs forbids it.
    """
    mesh, settings = level_state.mesh, settings.at_degree(level_state.degree)
    comm, degree = mesh.comm, min(settings.degree, settings.flux_degree)
    if settings.refinement == "uniform":
        step = refine(mesh, np.ones(mesh.local_cells, dtype=bool))
        fits = count_unknowns(step.fine, settings.degree) <= settings.max_dofs
        return _carried([step], level_state) if fits else None

    usual, finishing = GROWTH ** (-2 * degree / mesh.dimension), max(AIM, NEAR_AIM / excess**2) / excess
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
    return _carried(found.steps, replace(level_state, parent_indicators=of_parents))


class _TrialRefinement:
    """The refinement that one choice of marked cells gives."""

    def __init__(self, mesh: Mesh, indicators: Floats, marked: Mask, singular: Mask, degree: int) -> None:
        halved = marked
        # Conformity makes dozens of tetrahedra for each that is halved, so the lesser ones are only bisected.
        if mesh.dimension == 3:
            halved = marked & largest_share(mesh.comm, indicators, indicators * marked, HALVED)
        self.halved, self.singular = halved, singular & halved
        self.steps = [refine(mesh, halved, marked & ~halved)]
        if anywhere(mesh.comm, self.singular):
            self.steps.append(refine(self.steps[0].fine, self.singular[self.steps[0].parents]))
        self.count, self.unknowns = total(mesh.comm, marked), count_unknowns(self.steps[-1].fine, degree)


def _resized(
    mesh: Mesh, indicators: Floats, marked: Mask, singular: Mask, excess: float, settings: Settings
) -> _TrialRefinement | None:
    """Mark more cells or fewer, so that neither this level nor the next adds only a few percent of unknowns."""
    comm, most = mesh.comm, settings.max_dofs
    now = count_unknowns(mesh, settings.degree)
    trial = _TrialRefinement(mesh, indicators, marked, singular, settings.degree)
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
        trial = _TrialRefinement(mesh, indicators, marked, singular, settings.degree)
    return best


def _carried(steps: list[Refinement], level_state: LevelState) -> LevelState:
    """Carry a level's arrays through the refinements, and balance the last mesh."""
    arrays = level_state.arrays()
    for step in steps:
        arrays = step.carry(arrays)
    return level_state.on(*rebalance(steps[-1].fine, arrays))
