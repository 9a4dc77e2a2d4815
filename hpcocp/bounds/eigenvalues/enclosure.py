"""The enclosure of c_Ω or of c_Γ on one mesh. All collective.

The upper end comes from the lowest eigenvalue of a form a_h on Crouzeix-Raviart elements, which a factorisation or an
M-matrix bounds from below. The lower end is a conforming Rayleigh quotient.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart, Eigenvalue
from hpcocp.bounds.eigenvalues.inertia import Pencil
from hpcocp.bounds.eigenvalues.m_matrix import by_m_matrix
from hpcocp.bounds.eigenvalues.rayleigh import Mode, lowest_mode
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.metric import Metric
from hpcocp.errors import SolverError
from hpcocp.parallel.collective import anywhere, largest, smallest, total
from hpcocp.problem.operator import Form
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

# Cells up to which a factorisation comes first, and up to which it is still tried if the M-matrix is not sharp.
CHEAP, AFFORDABLE = {2: 100_000, 3: 25_000}, {2: 400_000, 3: 100_000}
CONTRASTS = (1e8, 1e6, 1e4, 1e2, 1.0)  # to which the conductivities are lowered in turn, if rounding demands
CLOSE = 0.95  # a confirmed eigenvalue this close to the computed one ends that search


@dataclass(frozen=True)
class Goal:
    ratios: tuple[float, float]  # of the ends that suffice, for c_Ω and c_Γ
    most_cells: int  # of a mesh that is refined further
    patience: float  # the factor by which the M-matrix may miss such a ratio before a factorisation is tried
    settled: float  # how near the M-matrix's bound must come to its own eigenvalue

    def ratio(self, simplices: Simplices) -> float:
        return self.ratios[simplices.facets is not None]


@dataclass(frozen=True, eq=False)
class Enclosure:
    interval: Interval
    local_terms: Floats  # [cell]
    mode: Mode  # for the conductivities that gave the upper end


def enclose(form: Form, simplices: Simplices, goal: Goal) -> Enclosure:
    """Enclose the c in ‖z‖ ≤ c|||z|||, with the norm of the cells or of the facets in `simplices`.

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
        lower, nonconforming = max(lower, mode.lower), CrouzeixRaviart(form, metric)
        local_terms = nonconforming.local_terms(simplices)
        if by_absorption < math.inf:
            found.append((by_absorption, local_terms, mode))
        if CLOSE * by_absorption**2 <= mode.aim**2:
            break
        eigenvalue = _eigenvalue(nonconforming, linear, simplices, mode, goal)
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
    return Enclosure(Interval(lower, upper), local_terms, mode)


def _by_absorption(form: Form, simplices: Simplices) -> float:
    """Use c_Ω² ≤ 1/inf c and c_Γ² ≤ 1/inf h. A large c also confines the trace, however coarse the mesh."""
    cells, comm = form.geometry.cells, simplices.comm
    with np.errstate(divide="ignore", over="ignore"):
        if simplices.facets is None:
            return math.sqrt(largest(comm, (Bound.exact(1.0) / form.least_reaction).upper)) * rounding.upwards()
        inverse = Bound.exact(1.0) / simplices.pick(form.straight_absorption[Measure.CELLS])
        # ‖z‖²_E ≤ (|E|/|K|)(‖z‖²_K + (2h_K/d)‖z‖_K‖∇z‖_K), and 2‖z‖_K‖∇z‖_K ≤ |||z|||²_K/√c, on straight cells.
        layer = (simplices.pick(form.metric.diameters_squared) * inverse).sqrt() / cells.dimension
        ratios = simplices.measure_ratios(cells) * simplices.jacobian_bounds[1]
        by_reaction = (ratios * (inverse + layer)).per_cell(simplices, len(cells))
        by_robin = Bound.exact(1.0) / form.least_robin
    return math.sqrt(min(largest(comm, by_reaction.upper), largest(comm, by_robin.upper))) * rounding.upwards()


def _eigenvalue(
    nonconforming: CrouzeixRaviart, linear: Lagrange, simplices: Simplices, mode: Mode, goal: Goal
) -> Eigenvalue:
    """Bound λ by the route that suits the mesh's size, and by the other too if that disappoints."""
    cells, dimension = linear.geometry.mesh.global_cells, linear.geometry.dimension

    def by_inertia() -> Eigenvalue:
        return Pencil(nonconforming, linear, simplices).lowest_eigenvalue()

    def by_comparison() -> Eigenvalue:
        return by_m_matrix(nonconforming, linear, simplices, mode.values, goal.settled)

    if cells <= CHEAP[dimension]:
        first = by_inertia()
        return first if _is_close(first) else max(first, by_comparison())
    first, wanted = by_comparison(), (goal.patience * goal.ratio(simplices) * mode.aim) ** 2
    room = wanted - largest(simplices.comm, nonconforming.local_terms(simplices))  # for 1/λ, which is at least aim²
    could_gain = first.below == 0 or mode.aim**2 < room < 1 / first.below
    return max(first, by_inertia()) if could_gain and cells <= AFFORDABLE[dimension] else first


def _is_close(eigenvalue: Eigenvalue) -> bool:
    return eigenvalue.below >= CLOSE * eigenvalue.computed


def _lowered(form: Form) -> Iterator[Metric]:
    """Yield the A_K, and then each scaled down to some contrast above the poorest. Powers of 2 scale exactly."""
    yield form.metric
    geometry, comm = form.geometry, form.geometry.mesh.comm
    least = 1 / form.metric.largest_resistivity
    poorest = smallest(comm, least)
    if not geometry.dirichlet.global_count:  # a weak c or h acts like a poor conductor
        conductance = total(comm, form.least_reaction @ geometry.cells.measures)
        conductance += total(comm, form.least_robin @ geometry.neumann.measures)
        poorest = min(poorest, conductance / geometry.mesh.diameter() ** (geometry.dimension - 2) or poorest)
    for limit in CONTRASTS:
        excess = np.maximum(np.floor(np.log2(least) - math.log2(poorest * limit)), 0)
        if anywhere(comm, excess):
            yield form.metric.scaled(2.0**-excess)
