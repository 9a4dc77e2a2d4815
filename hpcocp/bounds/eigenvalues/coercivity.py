"""Whether a(·,·) is coercive: each piece of the domain needs Γ_D, a reaction or a Robin wall. All collective."""

import numpy as np

from hpcocp.arrays import Mask
from hpcocp.discretisation.geometry import Geometry
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Piecewise
from hpcocp.problem.operator import Operator
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.integrator import Integral, integrate, relative
from hpcocp.quadrature.simplices import Simplices

ACCURACY = 0.01
RESOLVED = 0.1  # of a coefficient's mean, which the constant below it must keep to count as an anchor
MOST_REFINEMENTS = 25


def integrals(operator: Operator, geometry: Geometry) -> tuple[Integral, Integral]:
    """Integrate c on each cell, and h on each facet of Γ_N."""

    def over(simplices: Simplices, coefficient: Piecewise) -> Integral:
        if (constants := coefficient.constants(geometry.mesh)) is None:
            return integrate(simplices, [coefficient.on(geometry.mesh)], relative(ACCURACY), 1)[0]
        values = simplices.pick(constants) * simplices.measures
        return Integral(values[:, None], np.zeros_like(values), np.zeros_like(values))

    return over(geometry.cells, operator.reaction), over(geometry.neumann, operator.robin)


def floating_cells(geometry: Geometry, reacting: Mask, robin: Mask, connected: bool) -> Mask:
    """Mark the cells that are joined neither to Γ_D, nor to a `reacting` cell, nor to a `robin` facet of Γ_N."""
    mesh = geometry.mesh
    seeds = (geometry.neumann.spread(robin, mesh) > 0) | reacting[:, None]
    seeds[geometry.dirichlet.cells, geometry.dirichlet.facets] = True
    if connected:
        return np.full(mesh.local_cells, not anywhere(mesh.comm, seeds))
    return unreached_cells(mesh, seeds)


def anchored(mesh: Mesh, state: StateEquation, watch: Watch, connected: bool) -> Mesh:
    """Refine the mesh until c_K or h_E anchors each piece. A narrow patch of c or h may hold no whole cell at first."""
    operator = state.operator
    if operator.reaction.constants(mesh) is not None and operator.robin.constants(mesh) is not None:
        return mesh
    for _ in range(MOST_REFINEMENTS):
        geometry = state.geometry(mesh, watch)
        form, cells, facets = operator.on(geometry).symmetric_part, geometry.cells, geometry.neumann
        reaction, robin = (found.values for found in integrals(operator, geometry))
        reacting = form.least_reaction * cells.measures > RESOLVED * np.abs(reaction)
        exchanging = form.least_robin * facets.measures > RESOLVED * np.abs(robin)
        floating = floating_cells(geometry, reacting, exchanging, connected)
        if not anywhere(mesh.comm, floating):
            break
        strengths = floating * (reaction + facets.per_cell(robin, len(cells))) / cells.measures
        mesh = refine(mesh, strengths > largest(mesh.comm, strengths) / 2).fine
    return mesh
