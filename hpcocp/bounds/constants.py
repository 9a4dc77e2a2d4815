"""Enclosures of the constants in ‖z‖ ≤ c_Ω|||z||| and ‖z‖_ΓN ≤ c_Γ|||z||| on V₀. All collective.

The upper ends are those of X. Liu, "A framework of verified eigenvalue bounds for self-adjoint
differential operators", from Crouzeix-Raviart elements. The lower ends are conforming Rayleigh quotients.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.coarse import coarse_domain
from hpcocp.bounds.eigenvalue import Pencil
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import SolverError
from hpcocp.fields.expression import Expr
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, largest, on_root
from hpcocp.parallel.watch import Watch
from hpcocp.problem.diffusion import Diffusion
from hpcocp.problem.operator import Form, Operator
from hpcocp.problem.problem import Problem
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

KAPPA = {2: 0.1893, 3: 0.3804}  # ‖z − Πz‖ ≤ κh‖∇(z − Πz)‖ for the Crouzeix-Raviart interpolant Π
CONTRASTS = (math.inf, 1e8, 1e6, 1e4, 1e2, 1.0)  # to which the conductivities are lowered in turn, if rounding demands
CLOSE = 0.95  # a confirmed eigenvalue this close to the computed one ends that search
FEWEST_CELLS = 64
LOCAL_SHARE = 0.6  # of the width that the goal allows; a cell whose local term takes more is refined


@dataclass(frozen=True)
class Constants:
    friedrichs: Interval
    trace: Interval | None  # None if Γ_N is empty

    def contradict(self, other: "Constants") -> bool:
        pairs = (self.friedrichs, other.friedrichs), (self.trace, other.trace)
        return any(a and b and a.intersection(b) is None for a, b in pairs)


@dataclass(frozen=True)
class _Goal:
    ratios: tuple[float, float]  # of the ends that suffice, for c_Ω and c_Γ
    most_cells: int  # of a mesh that is refined further


TIGHT, LOOSE = _Goal((1.045, 1.2), 20_000), _Goal((1.2, 1.6), 3000)


@dataclass(frozen=True, eq=False)
class _Enclosure:
    interval: Interval
    local_terms: Floats  # [cell]
    aim: float  # a lower end for the conductivities that gave the upper end


def domain_constants(problem: Problem, watch: Watch, tight: bool = True) -> Constants:
    comm, goal = problem.comm, TIGHT if tight else LOOSE
    with watch.phase("constants"):
        coarse = coarse_domain(problem)
        if not anywhere(comm, coarse is not None):
            return _by_refinement(problem.mesh, problem.state, watch, goal)
        mesh = coarse or problem.mesh  # only rank 0 has it, and only rank 0 uses it
        return on_root(comm, lambda: _by_refinement(mesh, problem.state, Watch(mesh.comm), goal))


def _constant(operator: Operator, geometry: Geometry, simplices: Simplices) -> _Enclosure:
    """c in ‖z‖ ≤ c|||z|||, with the norm of the cells or of the facets in `simplices`.

    Lowering A can only raise c. That serves where the contrast is so large that rounding hides the eigenvalue.
    """
    linear, lower = Lagrange(geometry, 1), 0.0
    found: list[tuple[float, Floats, float]] = []
    for weaker in _lowered(operator.least_conductivities):
        geometry.watch.poll()
        form = weaker.on(geometry)
        eigenvalue = Pencil(form, linear, simplices).lowest_eigenvalue()
        if eigenvalue is None:
            continue
        aim = _rayleigh_quotient(form, simplices, eigenvalue.mode)
        unchanged = weaker.conductivities is operator.plain_conductivities
        lower = max(lower, aim if unchanged else _rayleigh_quotient(operator.on(geometry), simplices, eigenvalue.mode))
        if eigenvalue.below is None:
            continue
        local_terms = _interpolation_constants(form, simplices)
        upper = (Bound.exact(1.0) / eigenvalue.below + largest(geometry.mesh.comm, local_terms)).sqrt().upper
        found.append((float(upper), local_terms, aim))
        if eigenvalue.below >= CLOSE * eigenvalue.computed:
            break
    if not found:
        raise SolverError(
            "the domain's constants could not be bounded: the lowest eigenvalue was not found, or rounding hides it. "
            "The domain may be too slender, or its conductivity too anisotropic"
        )
    upper, local_terms, aim = min(found, key=lambda each: each[0])
    return _Enclosure(Interval(lower, upper), local_terms, aim)


def _common(first: Interval, second: Interval) -> Interval:
    common = first.intersection(second)
    if common is None or common.upper == math.inf:
        raise SolverError("the bounds on the domain's constants contradict each other, so none is reported")
    return common


def _lowered(conductivities: Floats) -> list[Diffusion]:
    """These, and then each scaled down to at most some contrast above the poorest. Powers of 2 scale exactly."""
    least = np.linalg.eigvalsh(conductivities)[:, 0]
    excesses = [np.maximum(np.floor(np.log2(least / least.min()) - math.log2(limit)), 0) for limit in CONTRASTS]
    scaled = [conductivities / 2.0 ** excess[:, None, None] for excess in excesses if excess.any()]
    return [Diffusion(matrices) for matrices in (conductivities, *scaled)]


def _interpolation_constants(form: Form, simplices: Simplices) -> Floats:
    """Per cell, C² in ‖z − Πz‖ ≤ C|||z − Πz|||_K, with the norm of the cell or of its facets on Γ_N."""
    cells, dimension = form.geometry.cells, form.geometry.dimension
    kappa, h2 = KAPPA[dimension], form.diameters_squared
    if simplices.facets is None:
        return kappa**2 * h2 * rounding.upwards(3)
    ratios = simplices.per_cell(simplices.measure_ratios(cells), len(cells))
    return ratios * h2 * (kappa**2 + 2 * kappa / dimension) * rounding.upwards(10)


def _rayleigh_quotient(form: Form, simplices: Simplices, z: Expr) -> float:
    """At most ‖z‖/|||z|||, and so at most c, for z in V₀."""

    def integral(over: Simplices, density: Expr) -> Interval:
        return enclose_integral(over, density, math.inf, 1)

    density = form.energy(z)
    energy = integral(form.geometry.cells, density.cells) + integral(form.geometry.neumann, density.facets)
    square = max(integral(simplices, z**2).lower, 0.0)
    return math.sqrt(square / energy.upper) / rounding.upwards(2) if energy.upper > 0 else 0.0


def _by_refinement(mesh: Mesh, state: StateEquation, watch: Watch, goal: _Goal) -> Constants:
    """Every mesh of the domain gives true enclosures. This refines one until they are narrow enough."""
    while mesh.global_cells < FEWEST_CELLS:
        mesh = refine(mesh, np.ones(mesh.local_cells, dtype=bool)).fine
    found: dict[int, Interval] = {}
    settled: set[int] = set()
    while True:
        geometry = state.geometry(mesh, watch)
        sets = [geometry.cells, geometry.neumann] if geometry.neumann.global_count else [geometry.cells]
        marked = np.zeros(mesh.local_cells, dtype=bool)
        for i in sorted(set(range(len(sets))) - settled):
            try:
                enclosure = _constant(state.operator, geometry, sets[i])
            except SolverError:
                if i not in found:
                    raise
                settled.add(i)  # rounding grows as the mesh is refined, so the coarser enclosure stays
                continue
            found[i] = _common(enclosure.interval, found.get(i, enclosure.interval))
            if enclosure.interval.upper <= goal.ratios[i] * enclosure.aim:
                settled.add(i)
                continue
            too_large = enclosure.local_terms > LOCAL_SHARE * (goal.ratios[i] ** 2 - 1) * enclosure.aim**2
            marked |= too_large if anywhere(mesh.comm, too_large) else True
        if mesh.global_cells > goal.most_cells or not anywhere(mesh.comm, marked):
            return Constants(found[0], found.get(1))
        mesh = refine(mesh, marked).fine
