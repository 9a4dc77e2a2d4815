"""What is to be solved. Data is given per label, so it holds on every refinement of the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.fields.expression import ONE, ZERO, Expr, Vector, cellwise, where
from hpcocp.mesh.mesh import INTERIOR, Mesh, Parts
from hpcocp.parallel.collective import Comm


def _parts(mesh: Mesh, on_facets: bool) -> Parts:
    return mesh.boundaries if on_facets else mesh.regions


@dataclass(frozen=True)
class Piecewise:
    """One expression for each label of the cells, or of the boundary facets."""

    values: tuple[Expr, ...]
    on_facets: bool = False

    def on(self, mesh: Mesh) -> Expr:
        labels = _parts(mesh, self.on_facets).labels
        first, *others = dict.fromkeys(self.values)
        if others and all(value.is_constant for value in self.values):
            return cellwise(np.array([value.value for value in self.values])[labels])
        for value in others:
            first = where(cellwise(np.array([other is value for other in self.values])[labels]), value, first)
        return first


@dataclass(frozen=True)
class Subset:
    """Some of the cells, or some of the boundary facets."""

    labels: frozenset[int]
    on_facets: bool = False

    def mask(self, mesh: Mesh) -> Mask:
        return _parts(mesh, self.on_facets).mask(self.labels)

    def indicator(self, mesh: Mesh) -> Expr:
        count = _parts(mesh, self.on_facets).count
        return Piecewise(tuple(ONE if i in self.labels else ZERO for i in range(count)), self.on_facets).on(mesh)


@dataclass(frozen=True, eq=False)
class StateEquation:
    """−div A∇y = f, with y = y_D on Γ_D and A∇y·n = g on the rest of the boundary."""

    conductivity: Floats  # [label, axis, axis]
    source: Piecewise
    held: Subset  # Γ_D
    dirichlet: Piecewise
    neumann: Piecewise

    def free_facets(self, mesh: Mesh) -> Mask:
        """Γ_N"""
        return (mesh.boundaries.labels != INTERIOR) & ~self.held.mask(mesh)

    def dirichlet_parts(self) -> dict[Expr, Subset]:
        """Γ_D, divided by the expression of y_D."""
        values, labels = self.dirichlet.values, sorted(self.held.labels)
        return {values[i]: Subset(frozenset(j for j in labels if values[j] is values[i]), True) for i in labels}


@dataclass(frozen=True)
class Control:
    """Where the control lives, what it may be, and what it costs: α‖v − u^d‖²."""

    support: Subset
    lower: Piecewise  # −∞ where there is no bound
    upper: Piecewise
    radius: float | None
    alpha: Piecewise
    target: Expr

    @property
    def has_box(self) -> bool:
        return not all(np.isinf(bound.value) for bound in self.lower.values + self.upper.values)

    @property
    def smallest_alpha(self) -> float:
        return min(alpha.value for alpha in self.alpha.values)


@dataclass(frozen=True)
class EnergyTracking:
    """T(y) = |||y − y^d|||², where y^d equals y_D on Γ_D."""

    name: ClassVar[str] = "energy"
    target: Expr


@dataclass(frozen=True)
class FluxTracking:
    """T(y) = ‖∇y − σ^d‖²_A"""

    name: ClassVar[str] = "flux"
    target: Vector


@dataclass(frozen=True)
class L2Tracking:
    """T(y) = ‖y − y^d‖² on the observed cells."""

    name: ClassVar[str] = "l2"
    target: Expr
    observed: Subset


Tracking = EnergyTracking | FluxTracking | L2Tracking


@dataclass(frozen=True)
class Settings:
    """The `[solver]` section of a case."""

    degree: int = 2
    flux_degree: int = 2
    bound: Literal["shifted", "paper", "reaction-diffusion"] = "shifted"
    method: Literal["newton", "projected-gradient"] = "newton"
    tolerance: float | None = None
    absolute_tolerance: float | None = None
    refinement: Literal["adaptive", "uniform"] = "adaptive"
    max_dofs: int = 2_000_000
    max_seconds: float | None = None
    bound_steps: int = 30
    bound_tolerance: float = 1e-5
    minimise_control: bool = False
    first_control: Expr = ZERO
    control_degree: int = 1
    longest_step: float | None = None
    gradient_steps: int = 50
    gradient_tolerance: float = 1e-6
    search_steps: int = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked case on its first mesh. Make one with `load_problem` or `build_problem`.

    Only `comm` and `case` are public.
    """

    mesh: Mesh
    state: StateEquation
    control: Control
    tracking: Tracking
    settings: Settings
    case: Mapping[str, Any]  # as given, with overrides applied
    definitions: Mapping[str, Expr]
    # A small mesh of the same domain, with the same A and Γ_D, that rank 0 alone holds.
    coarse: tuple[Mesh, StateEquation] | None = None
    warnings: tuple[str, ...] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)  # that building it took

    @property
    def comm(self) -> Comm:
        return self.mesh.comm
