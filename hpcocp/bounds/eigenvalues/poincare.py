"""Poincaré's constants of a floating domain: one without Γ_D whose c and h are weak. All collective.

At a small Biot number c_Ω and c_Γ are huge, but only because of the constant function. Let ⟨z⟩ = a(z, 1)/a(1, 1) be
the mean of z with the weights c and h. Then z − ⟨z⟩ obeys Poincaré's inequality, and a residual sees ⟨z⟩ only
through ρ(1).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Mask
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.eigenvalues.enclosure import Goal, enclose
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.parallel.collective import anywhere, smallest
from hpcocp.problem.data import Piecewise
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

ACCURACY = 1e-3  # of the integrals of c and h
NEARLY_CONSTANT = 0.98  # of c_Ω², which the constant function must reach for these bounds to be worth their time


@dataclass(frozen=True)
class PoincareConstants:
    """‖z − ⟨z⟩‖ ≤ in_cells ‖∇z‖_A, and ‖z − ⟨z⟩‖_ΓN ≤ on_facets ‖∇z‖_A."""

    in_cells: float  # P_Ω
    on_facets: float  # P_Γ
    anchor: float  # at most a(1, 1), and positive

    @property
    def constants(self) -> dict[Measure, float]:
        return {Measure.CELLS: self.in_cells, Measure.NEUMANN: self.on_facets}


def floating_constants(form: Form, friedrichs: Interval, connected: bool, goal: Goal) -> PoincareConstants | None:
    """Bound the constants, or return None where they do not apply or would gain little."""
    geometry, mesh = form.geometry, form.geometry.mesh
    cells, facets = geometry.cells, geometry.neumann
    if geometry.dirichlet.global_count or not form.operator.has_only("conductivity", "reaction", "robin"):
        return None
    anchor = (
        _integral(cells, form.absorption[Measure.CELLS]) + _integral(facets, form.absorption[Measure.NEUMANN])
    ).lower
    across = mesh.diameter() / math.pi * math.sqrt(smallest(mesh.comm, form.metric.largest_resistivity))
    if not 0 < NEARLY_CONSTANT * friedrichs.lower**2 * anchor <= volume(cells).upper or friedrichs.upper < 2 * across:
        return None
    pin = _pin(form)
    if not connected and anywhere(mesh.comm, unreached_cells(mesh, pin)):
        return None

    # Let z₀ be z less its mean on the pinned facet. The upper bounds on a constant need no more than
    # that this mean is zero, since it is all that the Crouzeix-Raviart interpolant sees of Γ_D.
    no_reaction, no_robin = Piecewise((ZERO,) * mesh.regions.count), Piecewise((ZERO,) * mesh.boundaries.count, True)
    pinned = replace(form.operator, reaction=no_reaction, robin=no_robin).on(Geometry(mesh, pin, geometry.watch))
    try:
        in_cells, on_facets = (enclose(pinned, simplices, goal).interval.upper for simplices in (cells, facets))
    except SolverError:
        return None
    # z − ⟨z⟩ = z₀ − ⟨z₀⟩, and |⟨z₀⟩| ≤ (‖c‖‖z₀‖ + ‖h‖‖z₀‖_ΓN)/a(1, 1).
    mean = (
        _norm(cells, form.absorption[Measure.CELLS]) * in_cells
        + _norm(facets, form.absorption[Measure.NEUMANN]) * on_facets
    ) / anchor
    return PoincareConstants(
        float((in_cells + volume(cells).sqrt() * mean).upper),
        float((on_facets + volume(facets).sqrt() * mean).upper),
        anchor,
    )


def volume(simplices: Simplices) -> Bound:
    """Bound the total volume, area or length of the simplices."""
    return Bound.exact(simplices.most_measures).widened(rounding.measure(simplices.conditioning)).total(simplices.comm)


def _integral(simplices: Simplices, function: Expr) -> Interval:
    return enclose_integral(simplices, function, ACCURACY, 1)


def _norm(simplices: Simplices, function: Expr) -> Bound:
    return Bound.exact(_integral(simplices, function**2).upper).sqrt()


def _pin(form: Form) -> Mask:
    """Mark one interior facet [cell, facet]. A large cell of a good conductor near the centre holds best."""
    mesh, comm = form.geometry.mesh, form.geometry.mesh.comm
    centres, interior = mesh.vertices.mean(axis=1), mesh.boundaries.labels == INTERIOR
    distances = np.linalg.norm(centres - np.mean(mesh.extent(), axis=0), axis=1) / mesh.diameter()
    holds = form.geometry.cells.measures ** (1 / mesh.dimension) / form.metric.largest_resistivity
    scores = np.where(interior.any(axis=1), holds * np.exp(-((4 * distances) ** 2)), 0)
    best = int(np.argmax(scores)) if len(scores) else None
    offers = comm.allgather(0.0 if best is None else scores[best])
    pin = np.zeros_like(interior)
    if best is not None and comm.rank == np.argmax(offers):
        pin[best, np.argmax(interior[best])] = True
    return pin
