"""L² tracking."""

from dataclasses import dataclass

from hpcocp.checks.integrability import is_analytic
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import Expr
from hpcocp.problem.cost_terms.term import Norm, StateTracking
from hpcocp.problem.data import Digest, Subset
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form


@dataclass(frozen=True)
class L2Term(StateTracking):
    """T(y) = ∫ w(y − y^d)², on cells or on boundary facets."""

    name = "l2"

    @property
    def norm(self) -> Norm:
        return Norm.TRACE if self.weight.subset.on_facets else Norm.L2

    def integrand(self, form: Form, state: Expr) -> Integrand:
        mesh = form.geometry.mesh
        return self.weight.integrand(mesh, (state - self.target.on(mesh)) ** 2)

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        mesh = form.geometry.mesh
        return Functional.of_load(self.weight.integrand(mesh, state - self.target.on(mesh)), mesh.dimension)

    def product(self, form: Form, first: Expr, second: Expr) -> Integrand:
        return self.weight.integrand(form.geometry.mesh, first * second)

    def l2_coercivity(self, subset: Subset) -> float:
        return self.weight.minimum if subset <= self.weight.subset else 0.0

    def target_in_h1(self, geometry: Geometry) -> Expr | None:
        target = self.target.on(geometry.mesh)
        # Off the observed cells it may be undefined.
        return target if self.weight.everywhere and is_analytic(geometry.cells, target).proved else None

    def target_digest(self) -> Digest:
        return [self.target.digest(), self.weight.subset.digest()]

    def describe(self) -> str:
        return "L² tracking on the boundary" if self.weight.subset.on_facets else "L² tracking"
