"""How a problem is to be solved."""

from dataclasses import dataclass, replace
from typing import Literal

from hpcocp import kernels
from hpcocp.expressions.expression import ZERO, Expr

HIGHEST_ELEMENT_DEGREE = kernels.HIGHEST_DEGREE // 2  # the kernels must hold products of two functions
DERIVED = ("degree_is_free", "outputs_have_tolerances")  # these follow from the case, and are no keys of the section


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
    outputs_have_tolerances: bool = False

    @property
    def has_tolerance(self) -> bool:
        """Whether the run refines."""
        return self.tolerance is not None or self.absolute_tolerance is not None or self.outputs_have_tolerances

    @property
    def highest_degree(self) -> int:
        """The degree up to which a run may go."""
        return HIGHEST_ELEMENT_DEGREE if self.degree_is_free else self.degree

    def allowed_width(self, size: float) -> float | None:
        """Return how wide these tolerances let the interval for a number of this size be, or None if there are none."""
        if self.tolerance is None and self.absolute_tolerance is None:
            return None
        return max((self.tolerance or 0) * size, self.absolute_tolerance or 0)

    def at_degree(self, degree: int) -> "Settings":
        return self if degree == self.degree else replace(self, degree=degree, flux_degree=degree)
