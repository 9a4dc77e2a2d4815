"""The bilinear form a(·,·) of the state equation, and its energy norm |||z|||² = a(z, z)."""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields.expression import Expr, Vector, dot, minus
from hpcocp.problem.data import Digest
from hpcocp.problem.functional import Density, Functional
from hpcocp.quadrature.simplices import Simplices


class Operator(ABC):
    """a(·,·), whatever the mesh."""

    @abstractmethod
    def on(self, geometry: Geometry) -> "Form": ...

    @abstractmethod
    def digest(self) -> Digest: ...

    @property
    @abstractmethod
    def least_conductivities(self) -> Floats:
        """Constant matrices A_K [label, axis, axis] with a(z, z) ≥ (A_K∇z, ∇z). The constants are found from them."""

    @property
    def plain_conductivities(self) -> Floats | None:
        """The same, if a(y, z) is exactly (A_K∇y, ∇z). Every shortcut asks for this, and is off without it."""
        return None

    @property
    def uniform_conductivity(self) -> Floats | None:
        """The matrix A, if a(y, z) is (A∇y, ∇z) with one constant A."""
        matrices = self.plain_conductivities
        return matrices[0] if matrices is not None and np.all(matrices == matrices[0]) else None


class Form(ABC):
    """a(·,·) on one mesh. A is its conductivity, and A_K ≤ A is constant on each cell."""

    geometry: Geometry
    anisotropy: float  # the largest condition number of A

    @abstractmethod
    def conducted(self, gradient: Vector) -> Vector:
        """A times it."""

    @abstractmethod
    def resisted(self, flux: Vector) -> Vector:
        """A⁻¹ times it."""

    @abstractmethod
    def energy(self, z: Expr) -> Density:
        """a(z, z)"""

    @abstractmethod
    def residual(self, functional: Functional, q: Expr) -> Functional:
        """z ↦ functional(z) − a(q, z)"""

    @abstractmethod
    def matrix_terms(self, space: Lagrange) -> list[MatrixTerm]:
        """The matrix of a(·,·). Only solvers read it."""

    @abstractmethod
    def conducted_slopes(self) -> Floats:
        """[i, axis, cell]: A_K∇λ_i"""

    @property
    @abstractmethod
    def metric(self) -> Floats:
        """[pair, cell]: A_K⁻¹e_i·e_j for the edges e"""

    @property
    @abstractmethod
    def diameters_squared(self) -> Floats:
        """[cell]: at least h_K², where h_K is the longest edge in the metric A_K⁻¹"""

    @property
    @abstractmethod
    def largest_resistivity(self) -> Floats:
        """[cell]: ‖A_K⁻¹‖"""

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

    def oscillation_constants(self, simplices: Simplices) -> Floats:
        """C² in ‖z − z̄‖ ≤ C|||z|||_K: (h_K/π)² on cells, and C_E² on facets."""
        h2 = simplices.pick(self.diameters_squared)
        if simplices.facets is None:
            return h2 / math.pi**2 * rounding.upwards(3)
        ratio = simplices.measure_ratios(self.geometry.cells)
        return ratio * h2 * (1 / math.pi**2 + 2 / (self.geometry.dimension * math.pi)) * rounding.upwards(8)
