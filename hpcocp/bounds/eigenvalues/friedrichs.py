"""Enclosures of the constants in ‖z‖ ≤ c_Ω|||z||| and ‖z‖_ΓN ≤ c_Γ|||z||| on V₀. All collective."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Mask
from hpcocp.bounds.eigenvalues.coarse_mesh import coarse_domain
from hpcocp.bounds.eigenvalues.coercivity import anchored
from hpcocp.bounds.eigenvalues.enclosure import CHEAP, Enclosure, Goal, enclose
from hpcocp.bounds.eigenvalues.poincare import PoincareConstants, floating_constants
from hpcocp.errors import SolverError
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.interval import Interval

FEWEST_CELLS = 64
LOCAL_SHARE = 0.6  # of the width that the goal allows; a cell whose local term takes more is refined
FEW_MARKED, SPILL = 0.02, 2.5  # refining a cell can double its neighbour's local term, so a few are refined with more
MOST_REFINEMENTS = 25
TIGHT = Goal(ratios=(1.045, 1.2), most_cells=20_000, patience=1.0, settled=1.02)
LOOSE = Goal(ratios=(1.2, 1.6), most_cells=3000, patience=1.25, settled=1.15)


@dataclass(frozen=True)
class Constants:
    friedrichs: Interval
    trace: Interval | None  # None if Γ_N is empty
    floating: PoincareConstants | None = None


def domain_constants(problem: Problem, watch: Watch, tight: bool = True) -> Constants:
    """Enclose c_Ω and c_Γ. Without `tight`, wider enclosures are found in less time."""
    comm, goal = problem.comm, TIGHT if tight else LOOSE
    with watch.phase("constants"):
        coarse = coarse_domain(problem)
        if not anywhere(comm, coarse is not None):
            return _on_mesh(problem.mesh, problem, watch, goal)
        mesh = coarse or problem.mesh  # only rank 0 has it, and only rank 0 uses it
        return watch.on_root(lambda alone: _on_mesh(mesh, problem, alone, goal))


def is_worth_tightness(problem: Problem) -> bool:
    """Tell whether a run wants tight constants. The paper's bounds always do, and others only if that is cheap."""
    mesh, operator = problem.mesh, problem.state.operator
    small = problem.shape is not None or mesh.global_cells <= CHEAP[2]
    plain = operator.conductivity.constants is not None and not operator.absorbs
    return problem.settings.bound != "shifted" or (mesh.dimension == 2 and small and plain)


def _on_mesh(mesh: Mesh, problem: Problem, watch: Watch, goal: Goal) -> Constants:
    while mesh.global_cells < FEWEST_CELLS:
        mesh = refine(mesh, np.ones(mesh.local_cells, dtype=bool)).fine
    state, connected = problem.state, problem.shape is not None
    form = state.operator.on(state.geometry(anchored(mesh, state, watch, connected), watch))
    friedrichs, trace = _by_refinement(form.symmetric_part, state, goal)
    return Constants(friedrichs, trace, floating_constants(form, friedrichs, connected, goal))


def _common(first: Interval, second: Interval) -> Interval:
    common = first.intersection(second)
    if common is None or common.upper == math.inf:
        raise SolverError("the bounds on the domain's constants contradict each other, so none is reported")
    return common


def _by_refinement(form: Form, state: StateEquation, goal: Goal) -> tuple[Interval, Interval | None]:
    """Refine the form's mesh until the enclosures are narrow enough. Every mesh of the domain gives true ones."""
    found: dict[int, Interval] = {}
    settled: set[int] = set()
    for refinements in itertools.count():
        geometry, mesh = form.geometry, form.geometry.mesh
        sets = [geometry.cells, geometry.neumann] if geometry.neumann.global_count else [geometry.cells]
        marked = np.zeros(mesh.local_cells, dtype=bool)
        for i in sorted(set(range(len(sets))) - settled):
            try:
                enclosure = enclose(form, sets[i], goal)
            except SolverError:
                if i not in found:
                    raise
                settled.add(i)  # rounding grows as the mesh is refined, so the coarser enclosure stays
                continue
            found[i] = _common(enclosure.interval, found.get(i, enclosure.interval))
            if found[i].upper <= goal.ratio(sets[i]) * enclosure.mode.aim:
                settled.add(i)
            else:
                marked |= _to_refine(mesh, enclosure, LOCAL_SHARE * (goal.ratio(sets[i]) ** 2 - 1))
        if mesh.global_cells > goal.most_cells or refinements == MOST_REFINEMENTS or not anywhere(mesh.comm, marked):
            break
        form = state.operator.on(state.geometry(refine(mesh, marked).fine, geometry.watch)).symmetric_part
    return found[0], found.get(1)


def _to_refine(mesh: Mesh, enclosure: Enclosure, allowed: float) -> Mask:
    """Mark the cells whose local term, or whose coefficients' variation, adds more than the share `allowed` to c²."""
    most, losses = allowed * enclosure.mode.aim**2, enclosure.mode.losses()
    marked = enclosure.local_terms > most
    if 0 < total(mesh.comm, marked) < FEW_MARKED * mesh.global_cells:
        marked = enclosure.local_terms > most / SPILL
    if (lost := total(mesh.comm, losses)) > allowed:
        marked |= losses > lost / mesh.global_cells / 2
    return marked if anywhere(mesh.comm, marked) else np.ones_like(marked)
