"""A penalty on a state that passes a limit."""

from dataclasses import dataclass

from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr, maximum
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.data import Datum, Digest
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form


@dataclass(frozen=True)
class SoftLimit(Term):
    """T(y) = ∫ w(y − clip(y, lower, upper))², on cells or on boundary facets. It needs lower ≤ upper."""

    lower: Datum | None
    upper: Datum | None
    name = "l2"
    has_target = False

    @property
    def norm(self) -> Norm:
        return Norm.TRACE if self.weight.subset.on_facets else Norm.L2

    def overshoots(self, mesh: Mesh, state: Expr) -> dict[int, Expr]:
        """Return y − upper for the sign 1, and lower − y for the sign −1."""
        below = {} if self.lower is None else {-1: self.lower.on(mesh) - state}
        return below | ({} if self.upper is None else {1: state - self.upper.on(mesh)})

    def excess(self, mesh: Mesh, state: Expr) -> Expr:
        """Return y − clip(y, lower, upper)."""
        return sum((sign * maximum(overshoot, 0) for sign, overshoot in self.overshoots(mesh, state).items()), ZERO)

    @property
    def targets(self) -> tuple[Datum, ...]:
        return tuple(filter(None, (self.lower, self.upper)))

    def misfit(self, geometry: Geometry, state: Expr) -> Expr:
        return self.excess(geometry.mesh, state)

    def integrand(self, form: Form, state: Expr) -> Integrand:
        mesh = form.geometry.mesh
        return self.weight.integrand(mesh, self.excess(mesh, state) ** 2)

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        mesh = form.geometry.mesh
        return Functional.of_load(self.weight.integrand(mesh, self.excess(mesh, state)), mesh.dimension)

    def target_digest(self) -> Digest:
        limits = [limit and limit.digest() for limit in (self.lower, self.upper)]
        return ["soft limit", *limits, self.weight.subset.digest()]

    def describe(self) -> str:
        return "a soft limit on the state" + (" on the boundary" if self.weight.subset.on_facets else "")
