"""Flux tracking."""

from dataclasses import dataclass

from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr, Vector, dot, minus
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.cost_terms.energy import WrittenTarget
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.data import Datum, Digest
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form, Operator


@dataclass(frozen=True)
class FluxTerm(Term):
    """T(y) = ∫ w|∇y − σ^d|²_A, on cells.

    With `values` it is the whole energy, and w is a number: w‖y − y^d‖²_c + w‖y − y^d‖²_h are added.
    """

    target: tuple[Datum, ...]
    written: WrittenTarget | None = None  # if σ^d is the piecewise gradient of an energy target
    values: Datum | None = None  # that target, if there is a c or an h
    potential: Datum | None = None  # that target in place of σ^d, if it names data, whose gradient needs a mesh
    name = "flux"
    norm = Norm.ENERGY

    @property
    def gradient_coercivity(self) -> float:
        return self.weight.minimum if self.weight.everywhere else 0.0

    def is_in_energy(self, operator: Operator) -> bool:
        """Tell whether ‖Ce‖ = |||e|||."""
        tracked = ("conductivity",) if self.values is None else ("conductivity", "reaction", "robin")
        return self.weight.is_one and self.weight.everywhere and operator.has_only(*tracked)

    @property
    def targets(self) -> tuple[Datum, ...]:
        return (self.potential,) if self.potential else self.target

    def target_on(self, geometry: Geometry) -> Vector:
        if self.potential:
            return geometry.gradient(self.potential.on(geometry.mesh))
        return tuple(component.on(geometry.mesh) for component in self.target)

    def misfit(self, geometry: Geometry, state: Expr) -> Expr:
        apart = minus(geometry.gradient(state), self.target_on(geometry))
        return dot(apart, apart) ** 0.5

    def excess(self, mesh: Mesh, state: Expr) -> Expr:
        """Return y − y^d, as far as the terms in c and h track it."""
        return ZERO if self.values is None else state - self.values.on(mesh)

    def integrand(self, form: Form, state: Expr) -> Integrand:
        mesh = form.geometry.mesh
        misfit = minus(form.geometry.gradient(state), self.target_on(form.geometry))
        in_gradient = self.weight.integrand(mesh, form.gradient_energy(misfit))
        return in_gradient + self.weight.maximum * form.absorbed(self.excess(mesh, state) ** 2)

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        mesh = form.geometry.mesh
        missing_gradient = minus(self.target_on(form.geometry), form.geometry.gradient(state))
        weighted = tuple(self.weight.times(mesh, component) for component in missing_gradient)
        return Functional(self.weight.maximum * form.absorbed(self.excess(mesh, state)), weighted)

    def product(self, form: Form, first: Expr, second: Expr) -> Integrand:
        in_gradient = self.weight.integrand(form.geometry.mesh, form.conduction(first, second))
        return in_gradient + self.weight.maximum * form.absorbed(ZERO if self.values is None else first * second)

    def target_digest(self) -> Digest:
        if self.written is None:
            return [[part.digest() for part in self.target]]
        return self.written.gradient_digest() if self.values is None else self.written.energy_digest()

    def describe(self) -> str:
        return "energy tracking, solved as flux tracking of the target's gradient" if self.written else "flux tracking"
