"""a(y, z) = (A∇y, ∇z) + (cy, z) + (hy, z)_ΓN, and its energy norm |||z|||² = a(z, z)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.checks.least import least_values
from hpcocp.discretisation import local_constants
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.metric import Metric
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields.expression import Expr, Vector, dot, minus, plus, transform
from hpcocp.problem.conductivity import Conductivity, Tensor
from hpcocp.problem.data import Digest, Piecewise, named_in
from hpcocp.problem.functional import Density, Functional
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True)
class Operator:
    """a(·,·), whatever the mesh. The terms in c and h are called its absorption."""

    conductivity: Conductivity
    reaction: Piecewise  # c ≥ 0
    robin: Piecewise  # h ≥ 0; zero on Γ_D

    @property
    def absorbs(self) -> bool:
        return not (self.reaction.is_zero and self.robin.is_zero)

    @property
    def uniform_conductivity(self) -> Floats | None:
        """The matrix A, if a(y, z) is (A∇y, ∇z) with one constant A."""
        constants = self.conductivity.constants
        return constants[0] if constants is not None and self.conductivity.is_one_formula and not self.absorbs else None

    @property
    def uses_data(self) -> bool:
        """If not, its coefficients are formulas, which hold on any mesh."""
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
        self.reaction, self.robin = operator.reaction.on(mesh), operator.robin.on(mesh)
        # Constants below them: A_K and c_K on each cell, and h_E on each facet of Γ_N.
        self.metric: Metric = operator.conductivity.least(geometry)
        self.least_reaction = _least(geometry, geometry.cells, operator.reaction)
        self.least_robin = _least(geometry, geometry.neumann, operator.robin)

    def conducted(self, gradient: Vector) -> Vector:
        """A times it."""
        return transform(self.conductivity, gradient)

    def resisted(self, flux: Vector) -> Vector:
        """A⁻¹, or a larger matrix, times it."""
        return transform(self._resistivity[0], flux)

    @property
    def resistivity_error(self) -> Floats | float:
        """The relative rounding error in a vector's product with `resisted` of it, on each cell."""
        return self._resistivity[1]

    @cached_property
    def _resistivity(self) -> tuple[Tensor, Floats | float]:
        return self.operator.conductivity.resistivity(self.metric)

    def absorbed(self, value: Expr) -> Density:
        """(c × value, h × value)"""
        return Density(self.reaction * value, self.robin * value)

    def gradient_energy(self, gradient: Vector) -> Density:
        """‖gradient‖²_A"""
        return Density(dot(gradient, self.conducted(gradient)))

    def conduction(self, y: Expr, z: Expr) -> Expr:
        """A∇y·∇z"""
        return dot(self.conducted(self.geometry.gradient(y)), self.geometry.gradient(z))

    def energy(self, z: Expr) -> Density:
        """a(z, z)"""
        return self.gradient_energy(self.geometry.gradient(z)) + self.absorbed(z**2)

    def residual(self, functional: Functional, q: Expr) -> Functional:
        """z ↦ functional(z) − a(q, z)"""
        # A functional's gradient enters with a minus sign, so taking off a(q, z) adds ∇q to it.
        return Functional(functional.load - self.absorbed(q), plus(self.geometry.gradient(q), functional.gradient))

    def value(self, functional: Functional, z: Expr) -> Density:
        """functional(z)"""
        work = dot(self.conducted(functional.gradient), self.geometry.gradient(z))
        return Density(functional.load.cells * z - work, functional.load.facets * z)

    def by_parts(self, functional: Functional, flux: Flux) -> tuple[Vector, Density]:
        """τ − F and (r, s) in functional(z) = (τ − F, ∇z) + (r, z) + (s, z)_ΓN, for z in V₀. Collective."""
        return minus(flux.field, self.conducted(functional.gradient)), functional.load + self.balance(flux)

    def balance(self, flux: Flux) -> Density:
        """(div τ, −τ·n). Collective."""
        if not self.geometry.neumann.global_count:
            return Density(flux.divergence)
        return Density(flux.divergence, -dot(flux.field, self.geometry.normal))

    def least_terms(self, space: Lagrange, metric: Metric | None = None) -> list[MatrixTerm]:
        """The matrix of the form with A_K, c_K and h_E. The first term is that of A_K. It enters no bound."""
        cells, facets = self.geometry.cells, self.geometry.neumann
        terms = [space.stiffness((metric or self.metric).stiffness_weights)]
        if not self.operator.reaction.is_zero:
            terms += space.mass(cells, self.least_reaction * cells.measures)
        if not self.operator.robin.is_zero:
            terms += space.mass(facets, self.least_robin * facets.measures)
        return terms

    def oscillation_constants(self, simplices: Simplices) -> Floats:
        """C² in ‖z − z̄‖ ≤ C‖∇z‖_{A,K}: C_K² on cells, and C_E² on facets. The mean is that of the cell or facet."""
        return local_constants.oscillation_constants(self.metric, simplices)


def largest_values(geometry: Geometry, simplices: Simplices, coefficient: Piecewise) -> Floats:
    """[simplex]: at least the coefficient, all over it. It may be infinite. Collective."""
    if (constants := coefficient.constants(geometry.mesh)) is not None:
        return simplices.pick(constants)
    return -least_values(geometry, simplices, -coefficient.on(geometry.mesh))


def _least(geometry: Geometry, simplices: Simplices, coefficient: Piecewise) -> Floats:
    if (constants := coefficient.constants(geometry.mesh)) is not None:
        return frozen(simplices.pick(constants))
    return frozen(np.maximum(least_values(geometry, simplices, coefficient.on(geometry.mesh)), 0))
