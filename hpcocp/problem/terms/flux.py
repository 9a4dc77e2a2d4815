"""Flux tracking."""

from dataclasses import dataclass

from hpcocp.fields.expression import Expr, Vector, dot, minus
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Datum, Digest
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.operator import Form
from hpcocp.problem.terms.energy import WrittenTarget
from hpcocp.problem.terms.term import Norm, Term


@dataclass(frozen=True)
class FluxTerm(Term):
    """T(y) = ‖∇y − σ^d‖²_A"""

    target: tuple[Datum, ...]
    written: WrittenTarget | None = None  # if σ^d is the piecewise gradient of an energy target
    name = "flux"
    norm = Norm.ENERGY

    def target_on(self, mesh: Mesh) -> Vector:
        return tuple(component.on(mesh) for component in self.target)

    def density(self, form: Form, state: Expr) -> Density:
        misfit = minus(form.geometry.gradient(state), self.target_on(form.geometry.mesh))
        return Density(dot(misfit, form.conducted(misfit)))

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        return Functional(Density(), minus(self.target_on(form.geometry.mesh), form.geometry.gradient(state)))

    def digest(self) -> Digest:
        return self.written.gradient_digest() if self.written else [[part.digest() for part in self.target]]

    def other_digests(self) -> list[Digest]:
        return [self.written.energy_digest()] if self.written else []

    def describe(self) -> str:
        return "energy tracking, solved as flux tracking of the target's gradient" if self.written else "flux tracking"
