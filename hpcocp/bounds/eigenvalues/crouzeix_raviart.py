"""The form a_h on Crouzeix-Raviart elements that lies below a(·,·). All collective.

The interpolant Π keeps the means on facets. With the terms of this file,

    a(z, z) ≥ a_h(Πz, Πz) + Σ (1 − θ_K)‖∇(z − Πz)‖²_{A_K}

after X. Liu, "A framework of verified eigenvalue bounds for self-adjoint differential operators".
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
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
        self._thetas = np.where(form.least_reaction > 0, THETA, 0.0)
        # c‖z‖² + θ‖z − Πz‖²/κ_K² is at least this times ‖Πz‖², which in turn is at least its lumped value.
        reaction = form.least_reaction * THETA / (THETA + form.least_reaction * self._interpolation_constants(cells))
        in_cells = reaction * cells.measures / (d + 1) / (rounding.upwards(8) + rounding.measure(cells.conditioning))
        on_facets = form.least_robin * facets.measures / (rounding.upwards(3) + rounding.measure(facets.conditioning))
        self.absorption = in_cells[:, None] + facets.spread(on_facets, self.geometry.mesh)

    @cached_property
    def space(self) -> Traces:
        return Traces(self.geometry, 0)

    def local_terms(self, simplices: Simplices) -> Floats:
        """Return a number for each cell, such that c² is at most 1/λ plus the largest."""
        return self._interpolation_constants(simplices) / (1 - self._thetas)

    def _interpolation_constants(self, simplices: Simplices) -> Floats:
        """Return each cell's C² in ‖z − Πz‖ ≤ C‖∇(z − Πz)‖_{A_K}, for the cell or its facets on Γ_N."""
        cells = self.geometry.cells
        if simplices.facets is None:
            return interpolation_constants(self.metric, cells)
        return simplices.per_cell(interpolation_constants(self.metric, simplices), len(cells)) * rounding.upwards(3)
