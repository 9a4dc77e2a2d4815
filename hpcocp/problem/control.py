"""Where the control lives, what it may be, and what it costs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import ZERO, Expr, Operand, clip, dot, where
from hpcocp.problem.constraints import Constraint
from hpcocp.problem.data import Datum, Digest, Piecewise, Subset
from hpcocp.problem.functional import Density
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

Multipliers = Floats | Sequence[float]  # one for each constraint


@dataclass(frozen=True)
class Control:
    """A control on ω is admissible if it lies in the box and keeps the constraints. It costs α‖v − u^d‖²."""

    support: Subset  # ω
    lower: Piecewise  # −∞ where there is no bound
    upper: Piecewise
    constraints: tuple[Constraint, ...]
    alpha: Piecewise
    target: Datum  # u^d

    @property
    def has_box(self) -> bool:
        return not all(np.isinf(bound.value) for bound in self.lower.values + self.upper.values)

    @property
    def smallest_alpha(self) -> float:
        return min(alpha.value for alpha in self.alpha.values)

    def on(self, geometry: Geometry) -> "ControlSpace":
        return (FacetControls if self.support.on_facets else CellControls)(self, geometry)

    def digest(self) -> Digest:
        first, *others = [constraint.digest() for constraint in self.constraints] or [None]
        box = [self.support.digest(), self.lower.digest(), self.upper.digest()]
        return [*box, first, self.alpha.digest(), self.target.digest(), *others]


class ControlSpace(ABC):
    """The controls on one mesh."""

    on_boundary: bool

    def __init__(self, control: Control, geometry: Geometry) -> None:
        mesh = geometry.mesh
        self.constraints, self.mask = control.constraints, frozen(control.support.mask(mesh))
        whole = control.support.is_domain(mesh)
        self.simplices = geometry.cells if whole else Simplices.of(mesh, geometry.watch, self.mask)
        self.lower, self.upper = control.lower.on(mesh), control.upper.on(mesh)
        self.alpha, self.target = control.alpha.on(mesh), control.target.on(mesh)
        self.weights = [constraint.weight.on(mesh) for constraint in self.constraints]
        self._indicator = control.support.indicator(mesh)

    @abstractmethod
    def density(self, value: Expr) -> Density:
        """∫_ω value. For a control, this is its load in the state equation."""

    @abstractmethod
    def part_of(self, density: Density) -> Expr:
        """The part to which a control adds."""

    @abstractmethod
    def pick(self, for_cells: float, for_facets: float) -> float:
        """The one that applies to ω. Of c_Ω and c_Γ, it is the c in ‖z‖_ω ≤ c|||z|||."""

    def clipped(self, value: Expr) -> Expr:
        return clip(value, self.lower, self.upper)

    def curvature(self, multipliers: Multipliers) -> float:
        """μ = Σ μ_j κ_j"""
        return float(np.dot(multipliers, [constraint.curvature for constraint in self.constraints]))

    def pull(self, multipliers: Multipliers) -> Expr:
        """w = Σ μ_j w_j"""
        return dot(map(float, multipliers), self.weights)

    def parabola_minimum(self, numerator: Expr, denominator: Operand, multipliers: Multipliers) -> Expr:
        """The v that minimises (denominator + μ)v² − 2(numerator − w)v. Clipped, it does so over the box."""
        return (numerator - self.pull(multipliers)) / (denominator + self.curvature(multipliers))

    def unclipped_minimiser(self, adjoint: Expr, multipliers: Multipliers) -> Expr:
        return self.parabola_minimum(self.alpha * self.target - adjoint, self.alpha, multipliers)

    def minimiser(self, adjoint: Expr, multipliers: Multipliers) -> Expr:
        """v̂, which minimises 2pv + α(v − u^d)² + μv² + 2wv over the box at each point."""
        return self.clipped(self.unclipped_minimiser(adjoint, multipliers))

    def usage(self, index: int, control: Expr, accuracy: float, degree: int) -> Interval:
        """Holds G(v) of one constraint. `accuracy` and `degree` are for the integrator. Collective."""
        density = self.constraints[index].curvature * control**2 + 2 * self.weights[index] * control
        return enclose_integral(self.simplices, density, accuracy, degree)


class CellControls(ControlSpace):
    """Functions on regions, which add to f."""

    on_boundary = False

    def density(self, value: Expr) -> Density:
        return Density(where(self._indicator, value, 0), ZERO)

    def part_of(self, density: Density) -> Expr:
        return density.cells

    def pick(self, for_cells: float, for_facets: float) -> float:
        return for_cells


class FacetControls(ControlSpace):
    """Functions on parts of Γ_N, which add to g."""

    on_boundary = True

    def density(self, value: Expr) -> Density:
        return Density(ZERO, where(self._indicator, value, 0))

    def part_of(self, density: Density) -> Expr:
        return density.facets

    def pick(self, for_cells: float, for_facets: float) -> float:
        return for_facets
