"""The form a_h on Crouzeix-Raviart elements that lies below a(·,·). All collective.

The interpolant Π keeps the means on facets. With the terms of this file,

    a(z, z) ≥ a_h(Πz, Πz) + Σ (1 − θ_K)‖∇(z − Πz)‖²_{A_K}

after X. Liu, "A framework of verified eigenvalue bounds for self-adjoint differential operators". All of it is on
the straight cells, where a true norm is at most that with the largest Jacobian of each simplex as its weight.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.local_constants import interpolation_constants
from hpcocp.discretisation.metric import Metric
from hpcocp.discretisation.raviart_thomas import Traces
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices

THETA = 0.5  # the share of ‖∇(z − Πz)‖² that a cell with a reaction spends on it


class Eigenvalue(NamedTuple):
    """The least a_h(w, w)/‖w‖², with the norm of some cells or facets."""

    below: float = 0.0  # proved
    computed: float = np.inf  # about what that would be without rounding


class CrouzeixRaviart:
    """a_h(w, w) is (A_K∇w, ∇w), plus `absorption` [cell, facet] times the square of w's mean on each facet."""

    def __init__(self, form: Form, metric: Metric) -> None:
        """Make a_h with this `metric`, which is the form's or a lower one."""
        self.geometry, self.metric = form.geometry, metric
        cells, facets, d = self.geometry.cells, self.geometry.neumann, self.geometry.dimension
        least_reaction, least_robin = (form.straight_absorption[each] for each in (Measure.CELLS, Measure.NEUMANN))
        self._thetas = np.where(least_reaction > 0, THETA, 0.0)
        # c‖z‖² + θ‖z − Πz‖²/κ_K² is at least this times ‖Πz‖², which in turn is at least its lumped value.
        reaction = least_reaction * THETA / (THETA + least_reaction * interpolation_constants(metric, cells))
        in_cells = reaction * cells.measures / (d + 1) / (rounding.upwards(8) + rounding.measure(cells.conditioning))
        on_facets = least_robin * facets.measures / (rounding.upwards(3) + rounding.measure(facets.conditioning))
        self.absorption = in_cells[:, None] + facets.spread(on_facets, self.geometry.mesh)

    @cached_property
    def space(self) -> Traces:
        return Traces(self.geometry, 0)

    def local_terms(self, simplices: Simplices) -> Floats:
        """Return a number for each cell, such that c² is at most 1/λ plus the largest."""
        cells = self.geometry.cells
        whole = cells if simplices.facets is None else simplices
        constants = interpolation_constants(self.metric, whole) * whole.jacobian_bounds[1]
        if simplices.facets is not None:
            constants = simplices.per_cell(constants, len(cells)) * rounding.upwards(3)
        return constants / (1 - self._thetas)
