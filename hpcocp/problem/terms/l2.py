"""L² tracking."""

from dataclasses import dataclass

from hpcocp.checks.integrability import is_analytic
from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import Expr, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Datum, Digest, Subset
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.operator import Form
from hpcocp.problem.terms.term import Norm, Term


@dataclass(frozen=True)
class L2Term(Term):
    """T(y) = ‖y − y^d‖² on the observed cells."""

    target: Datum
    observed: Subset
    name = "l2"
    norm = Norm.L2

    def misfit(self, mesh: Mesh, state: Expr) -> Expr:
        return where(self.observed.indicator(mesh), state - self.target.on(mesh), 0)

    def density(self, form: Form, state: Expr) -> Density:
        return Density(self.misfit(form.geometry.mesh, state) ** 2)

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        return Functional.of_load(Density(self.misfit(form.geometry.mesh, state)), form.geometry.dimension)

    def observed_set(self) -> Subset:
        return self.observed

    def target_in_h1(self, geometry: Geometry) -> Expr | None:
        target = self.target.on(geometry.mesh)
        # Off the observed cells it may be undefined.
        return target if self.observed.is_domain(geometry.mesh) and is_analytic(geometry.cells, target).proved else None

    def digest(self) -> Digest:
        return [self.target.digest(), self.observed.digest()]

    def describe(self) -> str:
        return "L² tracking"
