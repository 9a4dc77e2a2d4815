"""a(y, z) = (A∇y, ∇z) + (cy, z) + (hy, z)_ΓN, and its energy norm |||z|||² = a(z, z)."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.checks.coefficient_bounds import least_values
from hpcocp.discretisation import local_constants
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import LOADED, Geometry, Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.metric import Metric
from hpcocp.discretisation.pulled_back import pulled_back
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import Expr, Vector, dot, minus, plus, transform
from hpcocp.problem.conductivity import Conductivity, Tensor
from hpcocp.problem.data import Digest, Piecewise, named_in
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True)
class Operator:
    """a(·,·), whatever the mesh. Each field is one term of it. The terms in c and h are called its absorption."""

    conductivity: Conductivity
    reaction: Piecewise  # c ≥ 0
    robin: Piecewise  # h ≥ 0; zero on Γ_D

    def has_only(self, *terms: str) -> bool:
        """Tell whether every term but these is zero.

        A shortcut names the terms for which it is proved. So a new term turns it off, until it is derived anew.
        """
        return all(field.name in terms or getattr(self, field.name).is_zero for field in fields(self))

    @property
    def is_symmetric(self) -> bool:
        return self.has_only("conductivity", "reaction", "robin")

    @property
    def absorption(self) -> dict[Measure, Piecewise]:
        """The coefficient of (y, z) for each measure."""
        return {Measure.CELLS: self.reaction, Measure.NEUMANN: self.robin}

    @property
    def absorbs(self) -> bool:
        return not all(coefficient.is_zero for coefficient in self.absorption.values())

    @property
    def uniform_conductivity(self) -> Floats | None:
        """The matrix A, if a(y, z) is (A∇y, ∇z) with one constant A."""
        constants = self.conductivity.constants
        is_uniform = self.conductivity.is_one_formula and self.has_only("conductivity")
        return constants[0] if constants is not None and is_uniform else None

    @property
    def uses_data(self) -> bool:
        """Whether a coefficient comes from [data]. If none does, they are formulas, which hold on any mesh."""
        entries = (entry for tensor in self.conductivity.tensors for row in tensor for entry in row)
        return bool(named_in(*entries, *self.reaction.values, *self.robin.values))

    def on(self, geometry: Geometry) -> "Form":
        return Form(self, geometry)

    def digest(self) -> Digest:
        if not self.absorbs:
            return self.conductivity.digest()
        return [part.digest() for part in (self.conductivity, self.reaction, self.robin)]


class Form:
    """a(·,·) on one mesh. Making it is collective, and so is the first use of `resisted`."""

    def __init__(self, operator: Operator, geometry: Geometry) -> None:
        mesh = geometry.mesh
        self.operator, self.geometry = operator, geometry
        self.conductivity = operator.conductivity.on(mesh)
        self.absorption = {measure: coefficient.on(mesh) for measure, coefficient in operator.absorption.items()}
        # Constants below them, on each cell and on each facet of Γ_N.
        self.least_conductivity: Metric = operator.conductivity.least(geometry)
        self.least_absorption = {
            measure: _least(geometry, geometry.simplices[measure], coefficient)
            for measure, coefficient in operator.absorption.items()
        }
        # The same for the form that the cells' map pulls back to the straight cells: A_K, and ĉ_K and ĥ_E.
        self.metric = pulled_back(self.least_conductivity)
        self.straight_absorption = {
            measure: frozen(least * geometry.simplices[measure].jacobian_bounds[0])
            for measure, least in self.least_absorption.items()
        }

    @property
    def cells_with_varying_conductivity(self) -> Simplices | None:
        """All cells if A varies, and otherwise the curved ones. It is None if no rank has any."""
        cells = self.geometry.cells
        if self.operator.conductivity.constants is None:
            return cells
        return None if cells.curved_cells is None else cells.curved_part

    @property
    def adjoint(self) -> "Form":
        """The form (p, z) ↦ a(z, p), whose `residual` is that of an adjoint equation."""
        return self._if_symmetric()

    @property
    def symmetric_part(self) -> "Form":
        """The form (a(y, z) + a(z, y))/2, which gives the energy norm, and so the majorant and all constants."""
        return self._if_symmetric()

    def _if_symmetric(self) -> "Form":
        if not self.operator.is_symmetric:
            raise NotImplementedError("a form that is not symmetric must define its adjoint and its symmetric part")
        return self

    @property
    def least_reaction(self) -> Floats:
        """The c_K."""
        return self.least_absorption[Measure.CELLS]

    @property
    def least_robin(self) -> Floats:
        """The h_E."""
        return self.least_absorption[Measure.NEUMANN]

    def conducted(self, gradient: Vector) -> Vector:
        """Return A times the gradient."""
        return transform(self.conductivity, gradient)

    def resisted(self, flux: Vector) -> Vector:
        """Return A⁻¹, or a larger matrix, times the flux."""
        return transform(self._resistivity[0], flux)

    @property
    def resistivity_error(self) -> Floats | float:
        """The relative rounding error in a vector's product with `resisted` of it, on each cell."""
        return self._resistivity[1]

    @cached_property
    def _resistivity(self) -> tuple[Tensor, Floats | float]:
        return self.operator.conductivity.resistivity(self.least_conductivity)

    def absorbed(self, value: Expr) -> Integrand:
        """Return the load of the absorption: c × value in the cells, and h × value on Γ_N."""
        return Integrand({measure: coefficient * value for measure, coefficient in self.absorption.items()})

    def gradient_energy(self, gradient: Vector) -> Expr:
        """Return |gradient|²_A."""
        return dot(gradient, self.conducted(gradient))

    def conduction(self, y: Expr, z: Expr) -> Expr:
        """Return A∇y·∇z."""
        return dot(self.conducted(self.geometry.gradient(y)), self.geometry.gradient(z))

    def energy(self, z: Expr) -> Integrand:
        """Return the integrand of a(z, z)."""
        return Integrand({Measure.CELLS: self.gradient_energy(self.geometry.gradient(z))}) + self.absorbed(z**2)

    def residual(self, functional: Functional, q: Expr) -> Functional:
        """Return z ↦ functional(z) − a(q, z)."""
        # A functional's gradient enters with a minus sign, so taking off a(q, z) adds ∇q to it.
        return Functional(functional.load - self.absorbed(q), plus(self.geometry.gradient(q), functional.gradient))

    def value(self, functional: Functional, z: Expr) -> Integrand:
        """Return the integrand of functional(z)."""
        work = dot(self.conducted(functional.gradient), self.geometry.gradient(z))
        return Integrand({measure: functional.load[measure] * z for measure in LOADED}) - Integrand(
            {Measure.CELLS: work}
        )

    def by_parts(self, functional: Functional, flux: Flux) -> tuple[Vector, Integrand]:
        """Return τ − F and (r, s) in functional(z) = (τ − F, ∇z) + (r, z) + (s, z)_ΓN, for z in V₀. Collective."""
        return minus(flux.field, self.conducted(functional.gradient)), functional.load + self.balance(flux)

    def balance(self, flux: Flux) -> Integrand:
        """Return the load of a flux: div τ in the cells, and −τ·n on Γ_N. Collective."""
        if not self.geometry.neumann.global_count:
            return Integrand({Measure.CELLS: flux.divergence})
        return Integrand({Measure.CELLS: flux.divergence, Measure.NEUMANN: -dot(flux.field, self.geometry.normal)})

    def least_terms(self, space: Lagrange, metric: Metric | None = None) -> list[MatrixTerm]:
        """Return the matrix of the form with A_K, ĉ_K and ĥ_E, the term of A_K first. It enters no bound."""
        terms = [space.stiffness((metric or self.metric).stiffness_weights)]
        for measure, coefficient in self.operator.absorption.items():
            if not coefficient.is_zero:
                simplices = self.geometry.simplices[measure]
                terms += space.mass(simplices, self.straight_absorption[measure] * simplices.measures)
        return terms

    def oscillation_constants(self, simplices: Simplices) -> Floats:
        """Return C_K² or C_E², the C² in ‖z − z̄‖ ≤ C‖∇z‖_{A,K}. The norm and the mean are the cell's or the facet's."""
        return local_constants.oscillation_constants(self.metric, simplices) * simplices.jacobian_bounds[1]


def largest_values(geometry: Geometry, simplices: Simplices, coefficient: Piecewise) -> Floats:
    """Bound the coefficient from above on each simplex. The bound may be infinite. Collective."""
    if (constants := coefficient.constants(geometry.mesh)) is not None:
        return simplices.pick(constants)
    return -least_values(geometry, simplices, -coefficient.on(geometry.mesh))


def _least(geometry: Geometry, simplices: Simplices, coefficient: Piecewise) -> Floats:
    if (constants := coefficient.constants(geometry.mesh)) is not None:
        return frozen(simplices.pick(constants))
    return frozen(np.maximum(least_values(geometry, simplices, coefficient.on(geometry.mesh)), 0))
