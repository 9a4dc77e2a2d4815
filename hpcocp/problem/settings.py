"""How a problem is to be solved."""

from dataclasses import dataclass, replace
from typing import Literal

from hpcocp.expressions.expression import ZERO, Expr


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
    degree_is_free: bool = False  # whether a run with a tolerance may take another degree than the default

    @property
    def has_tolerance(self) -> bool:
        return self.tolerance is not None or self.absolute_tolerance is not None

    def at_degree(self, degree: int) -> "Settings":
        return self if degree == self.degree else replace(self, degree=degree, flux_degree=degree)
