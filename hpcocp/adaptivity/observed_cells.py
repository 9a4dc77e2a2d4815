"""Smaller cells at the sets S of the duality constants, which lower C_H whatever the error is there. All collective."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.arrays import Floats
from hpcocp.bounds.l2_error.constant_cache import is_cheap_to_renew
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm, norms_by_name
from hpcocp.discretisation.local_constants import interpolation_constants
from hpcocp.mesh.bisection import halve_longest_edges
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import Refinement, count_unknowns, refine
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem

BY_DUALITY = ("state", "other_controls", "outputs")  # the parts of a gap that C_H² may multiply
KEPT = 0.7  # of C_H², when the largest local term is halved. The rest of it falls more slowly
WORTH_IT = 0.25  # the share of more cells that one halving may add, if C_H² multiplies the whole gap
RESTORED = 1.25  # times a target, which is near enough
MOST_HALVINGS, MOST_PASSES = 3, 10  # on one level, and for one halving


class Sharpening(NamedTuple):
    steps: list[Refinement]
    kept: float  # about the share of the gap that they leave
    targets: list[tuple[WeightedNorm, float]]  # the largest local terms that they reach


def refined_at_the_sets(
    level_state: LevelState, parts: Mapping[str, float], problem: Problem, most_cells: float, watch: Watch
) -> Sharpening:
    """Halve the largest local terms as long as that is a cheap way to narrow a gap with these `parts`."""
    norms = [norm for name, norm in norms_by_name(problem).items() if _is_in_use(level_state, name)]
    mesh, steps, kept = level_state.mesh, list[Refinement](), 1.0
    targets: list[tuple[WeightedNorm, float]] = []
    if not norms or not is_cheap_to_renew(problem, 2 * mesh.global_cells):
        return Sharpening(steps, kept, targets)
    share = sum(parts.get(name, 0.0) for name in BY_DUALITY) / (sum(parts.values()) or 1) / len(norms)
    for norm in norms:
        own, local = share, level_state.dualities[norm.name].local
        for _ in range(MOST_HALVINGS):
            limit = min(mesh.global_cells * (1 + WORTH_IT * own / kept), most_cells)
            if (more := _shrunk(mesh, problem, norm, local / 2, limit, watch)) is None:
                break
            steps += more
            mesh = steps[-1].fine if steps else mesh
            kept, own, local = kept - (1 - KEPT) * own, KEPT * own, local / 2
        if own < share:
            targets.append((norm, local))
    return Sharpening(steps, kept, targets)


def restored(level_state: LevelState, sharpening: Sharpening, problem: Problem, watch: Watch) -> LevelState:
    """Reach the targets again on a later mesh, since halving some edges makes local terms larger."""
    for norm, target in sharpening.targets:
        mesh = level_state.mesh
        steps = _shrunk(mesh, problem, norm, RESTORED * target, (1 + WORTH_IT) * mesh.global_cells, watch)
        if steps and count_unknowns(steps[-1].fine, level_state.degree) <= problem.settings.max_dofs:
            level_state = level_state.refined(*steps)
    return level_state


def _is_in_use(level_state: LevelState, name: str) -> bool:
    return name in level_state.dualities and level_state.dualities[name].is_in_use


def _shrunk(
    mesh: Mesh, problem: Problem, norm: WeightedNorm, target: float, most_cells: float, watch: Watch
) -> list[Refinement] | None:
    """Return the refinements that bring all local terms down to the target, or None if that takes too many cells."""
    terms, steps = _local_terms(mesh, problem, norm, watch), list[Refinement]()
    for _ in range(MOST_PASSES):
        marked = terms > target
        if not anywhere(mesh.comm, marked):
            return steps
        if mesh.global_cells + mesh.comm.allreduce(marked.sum()) > most_cells:
            break
        steps.append(halve_longest_edges(mesh, marked) if mesh.dimension == 3 else refine(mesh, marked))
        if (mesh := steps[-1].fine).global_cells > most_cells:
            break
        terms = _local_terms(mesh, problem, norm, watch)
    return None


def _local_terms(mesh: Mesh, problem: Problem, norm: WeightedNorm, watch: Watch) -> Floats:
    """Return about the local terms of `duality_constant.py`, with all cells taken as straight."""
    geometry = problem.state.geometry(mesh, watch)
    simplices, metric = norm.simplices(geometry), problem.state.operator.conductivity.least(geometry)
    terms = interpolation_constants(metric, simplices) * norm.largest_weights(geometry, simplices)
    return simplices.per_cell(np.asarray(terms), mesh.local_cells)
