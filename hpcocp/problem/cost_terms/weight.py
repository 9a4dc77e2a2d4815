"""Where a term of the cost looks, and how much it counts there."""

from dataclasses import dataclass

from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ONE, Expr, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Piecewise, Subset
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval


@dataclass(frozen=True)
class Weight:
    """w ≥ 0 on some cells, or on some boundary facets. Elsewhere it is zero."""

    subset: Subset
    values: Piecewise
    minimum: float  # at most w, all over the subset
    maximum: float  # at least w
    total: Interval  # holds ∫ w
    everywhere: bool  # whether the subset is Ω

    @property
    def is_one(self) -> bool:
        return set(self.values.values) == {ONE}

    def times(self, mesh: Mesh, value: Expr) -> Expr:
        """Return w × value. Off the subset that is zero, and `value` may be undefined."""
        return where(self.subset.indicator(mesh), self.values.on(mesh) * value, 0)

    def integrand(self, mesh: Mesh, value: Expr) -> Integrand:
        """Return the integrand of ∫ w × value."""
        weighted = self.times(mesh, value)
        measures = [Measure.NEUMANN, Measure.DIRICHLET] if self.subset.on_facets else [Measure.CELLS]
        return Integrand(dict.fromkeys(measures, weighted))
