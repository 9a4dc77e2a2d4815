"""Energy tracking."""

from dataclasses import dataclass

from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.expressions.calculus import gradient
from hpcocp.expressions.expression import Expr
from hpcocp.problem.cost_terms.term import Norm, StateTracking
from hpcocp.problem.data import Digest, Formula, named_in
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form


@dataclass(frozen=True)
class WrittenTarget:
    """An energy target as the case gives it. What can be proved of it decides whether its gradient is tracked."""

    expression: Expr
    dimension: int

    def energy_digest(self) -> Digest:
        return [Formula(self.expression).digest()]

    def gradient_digest(self) -> Digest:
        if named_in(self.expression):
            return ["gradient", *self.energy_digest()]
        return [[Formula(part).digest() for part in gradient(self.expression, self.dimension)]]


@dataclass(frozen=True)
class EnergyTerm(StateTracking):
    """T(y) = w|||y − y^d|||², for a number w.

    The target is proved to be continuous and in H¹, and to equal y_D on Γ_D.
    """

    written: WrittenTarget
    name = "energy"
    norm = Norm.ENERGY

    @property
    def gradient_coercivity(self) -> float:
        return self.weight.minimum

    def integrand(self, form: Form, state: Expr) -> Integrand:
        return self.weight.maximum * form.symmetric_part.energy(state - self.target.on(form.geometry.mesh))

    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        nothing = Functional.zero(form.geometry.dimension)
        misfit = self.weight.maximum * (self.target.on(form.geometry.mesh) - state)
        return form.symmetric_part.residual(nothing, misfit)

    def product(self, form: Form, first: Expr, second: Expr) -> Integrand:
        symmetric = form.symmetric_part
        conduction = Integrand({Measure.CELLS: symmetric.conduction(first, second)})
        return self.weight.maximum * (conduction + symmetric.absorbed(first * second))

    def target_in_h1(self, geometry: Geometry) -> Expr:
        return self.target.on(geometry.mesh)

    def target_digest(self) -> Digest:
        return self.written.energy_digest()

    def describe(self) -> str:
        return "energy tracking"
