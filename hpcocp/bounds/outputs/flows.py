"""The heat that is conducted out through some walls. All collective.

Let χ be 1 on those of the walls that lie on Γ_D, and 0 on the rest of Γ_D. Let d be χ, less 1 on those that lie on Γ_N.
Testing the state equation with χ, and using its condition on Γ_N, gives

    −∫ A∇y·n = ℓ(y) + (d, load),   ℓ(y) = −a(y, χ) + ∫ hy on the walls of Γ_N

where the load holds f, g + h y_a and the control.
"""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import LOADED, Geometry, Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions.expression import ZERO, Expr, polynomial, where
from hpcocp.parallel.collective import total
from hpcocp.problem.data import Subset
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import Purpose, enclose_integral, integrate, relative
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

EFFORT = 0.2  # of the integrator, for a value that is no bound


def facets_within(geometry: Geometry, measure: Measure, walls: Subset) -> Simplices:
    """Return the facets of a measure that lie on these walls."""
    facets = geometry.simplices[measure]
    return facets.subset(np.flatnonzero(facets.pick(walls.mask(geometry.mesh))))


class WallFlow:
    """The functional ℓ and the function d of one flow, on one mesh."""

    def __init__(self, form: Form, walls: Subset, cutoff: Floats | None) -> None:
        """`cutoff` has χ at the corners [cell, corner]. It is None if none of the walls lies on Γ_D."""
        geometry, mesh = form.geometry, form.geometry.mesh
        chi, on_the_walls = ZERO if cutoff is None else polynomial(cutoff, 1), walls.indicator(mesh)
        self._form = form
        self.direct = Integrand({Measure.CELLS: chi, Measure.NEUMANN: chi - on_the_walls})  # d
        cooling = Integrand({Measure.NEUMANN: where(on_the_walls, form.absorption[Measure.NEUMANN], 0)})
        self.functional = form.adjoint.residual(Functional.of_load(cooling, mesh.dimension), chi)  # ℓ

        beside = np.zeros(mesh.local_cells, dtype=bool) if cutoff is None else np.einsum("ck->c", cutoff) > 0
        reached = {Measure.CELLS: beside, Measure.NEUMANN: beside[:, None] | walls.mask(mesh)}
        self._supports = {
            measure: geometry.simplices[measure].subset(np.flatnonzero(geometry.simplices[measure].pick(mask)))
            for measure, mask in reached.items()
        }

    @classmethod
    def through(cls, form: Form, space: Lagrange, walls: Subset) -> "WallFlow":
        """Return the flow through walls that touch no other part of Γ_D."""
        held = facets_within(form.geometry, Measure.DIRICHLET, walls)
        return cls(form, walls, space.cutoff(held) if held.global_count else None)

    def of(self, function: Expr, load: Integrand, accuracy: float, degree: int) -> Interval:
        """Enclose ℓ(function) + (d, load)."""
        parts = (enclose_integral(*each, accuracy, degree) for each in self._integrands(function, load))
        return sum(parts, Interval(0.0, 0.0))

    def about(self, function: Expr, load: Integrand, accuracy: float, degree: int) -> float:
        """Return about the same number, sooner."""
        found = 0.0
        for simplices, integrand in self._integrands(function, load):
            (integral,) = integrate(
                simplices, [integrand], relative(accuracy), degree, purpose=Purpose.SOLVER, effort=EFFORT
            )
            found += total(simplices.comm, integral.values)
        return found

    def _integrands(self, function: Expr, load: Integrand) -> list[tuple[Simplices, Expr]]:
        of_function = self._form.value(self.functional, function)
        parts = {measure: of_function[measure] + self.direct[measure] * load[measure] for measure in LOADED}
        return [(self._supports[measure], integrand) for measure, integrand in parts.items() if integrand is not ZERO]
