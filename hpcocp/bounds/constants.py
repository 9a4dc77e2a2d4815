"""Enclosures of the constants in ‖z‖ ≤ c_Ω|||z||| and ‖z‖_ΓN ≤ c_Γ|||z||| on V₀. All collective.

The upper ends come from the lowest eigenvalue of a form a_h on Crouzeix-Raviart elements, which a factorisation or an
M-matrix bounds from below. The lower ends are conforming Rayleigh quotients.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.bounds.anchors import anchored
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.coarse import coarse_domain
from hpcocp.bounds.floating import Floating, floating_constants
from hpcocp.bounds.inertia import Pencil
from hpcocp.bounds.m_matrix import by_m_matrix
from hpcocp.bounds.mode import Mode, lowest_mode
from hpcocp.bounds.relaxation import Eigenvalue, Relaxation
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.metric import Metric
from hpcocp.errors import SolverError
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, largest, on_root, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

# Cells up to which a factorisation comes first, and up to which it is still tried if the M-matrix is not sharp.
CHEAP, AFFORDABLE = {2: 100_000, 3: 25_000}, {2: 400_000, 3: 100_000}
CONTRASTS = (1e8, 1e6, 1e4, 1e2, 1.0)  # to which the conductivities are lowered in turn, if rounding demands
CLOSE = 0.95  # a confirmed eigenvalue this close to the computed one ends that search
FEWEST_CELLS = 64
LOCAL_SHARE = 0.6  # of the width that the goal allows; a cell whose local term takes more is refined
FEW_MARKED, SPILL = 0.02, 2.5  # refining a cell can double its neighbour's local term, so a few are refined with more
MOST_REFINEMENTS = 25


@dataclass(frozen=True)
class Constants:
    friedrichs: Interval
    trace: Interval | None  # None if Γ_N is empty
    floating: Floating | None = None

    def contradict(self, other: "Constants") -> bool:
        pairs = (self.friedrichs, other.friedrichs), (self.trace, other.trace)
        return any(a and b and a.intersection(b) is None for a, b in pairs)


@dataclass(frozen=True)
class _Goal:
    ratios: tuple[float, float]  # of the ends that suffice, for c_Ω and c_Γ
    most_cells: int  # of a mesh that is refined further
    patience: float  # the factor by which the M-matrix may miss such a ratio before a factorisation is tried
    settled: float  # how near the M-matrix's bound must come to its own eigenvalue

    def ratio(self, simplices: Simplices) -> float:
        return self.ratios[simplices.facets is not None]


TIGHT, LOOSE = _Goal((1.045, 1.2), 20_000, 1.0, 1.02), _Goal((1.2, 1.6), 3000, 1.25, 1.15)


@dataclass(frozen=True, eq=False)
class _Enclosure:
    interval: Interval
    local_terms: Floats  # [cell]
    mode: Mode  # for the conductivities that gave the upper end


def domain_constants(problem: Problem, watch: Watch, tight: bool = True) -> Constants:
    comm, goal = problem.comm, TIGHT if tight else LOOSE
    with watch.phase("constants"):
        coarse = coarse_domain(problem)
        if not anywhere(comm, coarse is not None):
            return _on_mesh(problem.mesh, problem, watch, goal)
        mesh = coarse or problem.mesh  # only rank 0 has it, and only rank 0 uses it
        return on_root(comm, lambda: _on_mesh(mesh, problem, watch.alone(), goal))


def is_worth_tightness(problem: Problem) -> bool:
    """For a run. Only the paper's bounds depend much on the constants, so others ask for it only where it is cheap."""
    mesh, operator = problem.mesh, problem.state.operator
    small = problem.shape is not None or mesh.global_cells <= CHEAP[2]
    plain = operator.conductivity.constants is not None and not operator.absorbs
    return problem.settings.bound != "shifted" or (mesh.dimension == 2 and small and plain)


def _on_mesh(mesh: Mesh, problem: Problem, watch: Watch, goal: _Goal) -> Constants:
    while mesh.global_cells < FEWEST_CELLS:
        mesh = refine(mesh, np.ones(mesh.local_cells, dtype=bool)).fine
    state, connected = problem.state, problem.shape is not None
    form = state.operator.on(state.geometry(anchored(mesh, state, watch, connected), watch))
    friedrichs, trace = _by_refinement(form, state, goal)
    floating = floating_constants(
        form, friedrichs, connected, lambda of, over: _constant(of, over, goal).interval.upper
    )
    return Constants(friedrichs, trace, floating)


def _constant(form: Form, simplices: Simplices, goal: _Goal) -> _Enclosure:
    """c in ‖z‖ ≤ c|||z|||, with the norm of the cells or of the facets in `simplices`.

    Lowering A can only raise c. That serves where the contrast is so large that rounding hides the eigenvalue.
    """
    geometry, comm = form.geometry, simplices.comm
    linear, lower, by_absorption = Lagrange(geometry, 1), 0.0, _by_absorption(form, simplices)
    found: list[tuple[float, Floats, Mode]] = []
    for metric in _lowered(form):
        geometry.watch.poll()
        mode = lowest_mode(form, metric, linear, simplices, geometry.mesh.global_cells <= CHEAP[geometry.dimension])
        if mode is None:
            continue
        lower, relaxation = max(lower, mode.lower), Relaxation(form, metric)
        local_terms = relaxation.local_terms(simplices)
        if by_absorption < math.inf:
            found.append((by_absorption, local_terms, mode))
        if CLOSE * by_absorption**2 <= mode.aim**2:
            break
        eigenvalue = _eigenvalue(relaxation, linear, simplices, mode, goal)
        if eigenvalue.below > 0:
            upper = (Bound.exact(1.0) / eigenvalue.below + largest(comm, local_terms)).sqrt().upper
            found.append((float(upper), local_terms, mode))
        if _is_close(eigenvalue):
            break
    if not found:
        raise SolverError(
            "the domain's constants could not be bounded: the lowest eigenvalue was not found, or rounding hides it. "
            "The domain may be too slender, or its conductivity too anisotropic"
        )
    upper, local_terms, mode = min(found, key=lambda each: each[0])
    return _Enclosure(Interval(lower, upper), local_terms, mode)


def _by_absorption(form: Form, simplices: Simplices) -> float:
    """c_Ω² ≤ 1/inf c, and c_Γ² ≤ 1/inf h. A large c also confines the trace, however coarse the mesh."""
    cells, comm = form.geometry.cells, simplices.comm
    with np.errstate(divide="ignore", over="ignore"):
        inverse = Bound.exact(1.0) / simplices.pick(form.least_reaction)
        if simplices.facets is None:
            return math.sqrt(largest(comm, inverse.upper)) * rounding.upwards()
        # ‖z‖²_E ≤ (|E|/|K|)(‖z‖²_K + (2h_K/d)‖z‖_K‖∇z‖_K), and 2‖z‖_K‖∇z‖_K ≤ |||z|||²_K/√c.
        layer = (simplices.pick(form.metric.diameters_squared) * inverse).sqrt() / cells.dimension
        by_reaction = (simplices.measure_ratios(cells) * (inverse + layer)).per_cell(simplices, len(cells))
        by_robin = Bound.exact(1.0) / form.least_robin
    return math.sqrt(min(largest(comm, by_reaction.upper), largest(comm, by_robin.upper))) * rounding.upwards()


def _eigenvalue(relaxation: Relaxation, linear: Lagrange, simplices: Simplices, mode: Mode, goal: _Goal) -> Eigenvalue:
    """By the route that suits the mesh's size, and by the other too if that disappoints."""
    cells, dimension = linear.geometry.mesh.global_cells, linear.geometry.dimension

    def by_inertia() -> Eigenvalue:
        return Pencil(relaxation, linear, simplices).lowest_eigenvalue()

    def by_comparison() -> Eigenvalue:
        return by_m_matrix(relaxation, linear, simplices, mode.values, goal.settled)

    if cells <= CHEAP[dimension]:
        first = by_inertia()
        return first if _is_close(first) else max(first, by_comparison())
    first, wanted = by_comparison(), (goal.patience * goal.ratio(simplices) * mode.aim) ** 2
    room = wanted - largest(simplices.comm, relaxation.local_terms(simplices))  # for 1/λ, which is at least aim²
    could_gain = first.below == 0 or mode.aim**2 < room < 1 / first.below
    return max(first, by_inertia()) if could_gain and cells <= AFFORDABLE[dimension] else first


def _is_close(eigenvalue: Eigenvalue) -> bool:
    return eigenvalue.below >= CLOSE * eigenvalue.computed


def _common(first: Interval, second: Interval) -> Interval:
    common = first.intersection(second)
    if common is None or common.upper == math.inf:
        raise SolverError("the bounds on the domain's constants contradict each other, so none is reported")
    return common


def _lowered(form: Form) -> Iterator[Metric]:
    """The A_K, and then each scaled down to at most some contrast above the poorest. Powers of 2 scale exactly."""
    yield form.metric
    geometry, comm = form.geometry, form.geometry.mesh.comm
    least = 1 / form.metric.largest_resistivity
    poorest = -largest(comm, -least)
    if not geometry.dirichlet.global_count:  # a weak c or h acts like a poor conductor
        conductance = total(comm, form.least_reaction @ geometry.cells.measures)
        conductance += total(comm, form.least_robin @ geometry.neumann.measures)
        poorest = min(poorest, conductance / geometry.mesh.diameter() ** (geometry.dimension - 2) or poorest)
    for limit in CONTRASTS:
        excess = np.maximum(np.floor(np.log2(least) - math.log2(poorest * limit)), 0)
        if anywhere(comm, excess):
            yield form.metric.scaled(2.0**-excess)


def _by_refinement(form: Form, state: StateEquation, goal: _Goal) -> tuple[Interval, Interval | None]:
    """Every mesh of the domain gives true enclosures. This refines the form's until they are narrow enough."""
    found: dict[int, Interval] = {}
    settled: set[int] = set()
    for refinements in itertools.count():
        geometry, mesh = form.geometry, form.geometry.mesh
        sets = [geometry.cells, geometry.neumann] if geometry.neumann.global_count else [geometry.cells]
        marked = np.zeros(mesh.local_cells, dtype=bool)
        for i in sorted(set(range(len(sets))) - settled):
            try:
                enclosure = _constant(form, sets[i], goal)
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
        form = state.operator.on(state.geometry(refine(mesh, marked).fine, geometry.watch))
    return found[0], found.get(1)


def _to_refine(mesh: Mesh, enclosure: _Enclosure, allowed: float) -> Mask:
    """The cells whose local term, or whose coefficients' variation, adds more than the share `allowed` to c²."""
    most, losses = allowed * enclosure.mode.aim**2, enclosure.mode.losses
    marked = enclosure.local_terms > most
    if 0 < total(mesh.comm, marked) < FEW_MARKED * mesh.global_cells:
        marked = enclosure.local_terms > most / SPILL
    if (lost := total(mesh.comm, losses)) > allowed:
        marked |= losses > lost / mesh.global_cells / 2
    return marked if anywhere(mesh.comm, marked) else np.ones_like(marked)
