"""What a solver hands to the judge: none of it is trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from hpcocp.arrays import Floats
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import Expr
from hpcocp.problem.control import Multipliers
from hpcocp.problem.linear_functional import Integrand

# From the admitted adjoint, as the control sees it, and the flux, any function on ω.
# The judge copies it, checks it and clips it.
Recipe = Callable[[Expr, Flux], Expr]
Solved = tuple[Floats | None, Floats | None]  # a function in V₀ by its free nodes, and a flux for its residual
# For an amplitude's number, the response to its profile alone. The judge asks for one at a time, so that no two fluxes
# need be held at once.
Response = Callable[[int], Solved]


class Auxiliary(Protocol):
    """Further solves that the judge may ask for."""

    def response(self, load: Integrand) -> Solved:
        """Solve the state equation for this load alone."""

    def dual(self, slopes: Floats) -> Solved:
        """Solve a(z, φ) = Σ γ_k ℓ_k(z), for the outputs' functionals ℓ_k and these γ_k."""

    def projection(self, residuals: Floats) -> Floats | None:
        """Return the linear ξ in V₀ for which a(ξ, φ_i) has these values on the hat functions."""


class Lift(Enum):
    """The choice of q_lift in the state q = q_lift + q_h."""

    BOUNDARY = auto()  # next to Γ_D and to walls with a huge h: what the space misses of y_D and y_a
    TARGET = auto()  # y^d
    TARGET_BY_PARTS = auto()  # y^d, and where it is smooth enough the flux gets A∇y^d exactly


@dataclass(frozen=True, eq=False)
class Certificate:
    """Whatever these hold, the judge's intervals are true or it refuses. Good values make them narrow.

    Arrays hold this rank's share. One that is None counts as zero.
    """

    lift: Lift
    state: Floats | None  # q_h at the nodes that are not on Γ_D
    flux: Floats | None  # [cell, function]: for the state's residual; with flux tracking, for the sum of both residuals
    adjoint: Floats | None = None  # p at the same nodes. With energy tracking the judge takes q − y^d instead
    adjoint_flux: Floats | None = None
    error_means: Floats | None = None  # [facet not on Γ_D]: a guess at the means of y(v) − q
    multipliers: Multipliers | None = None
    slopes: Floats | None = None  # [output]: the γ_k with which the adjoint's load holds the outputs
    regularisation: float = 0.0  # ε, which stands in for α within a box
    control: Recipe | None = None  # None for the pointwise minimiser v̂
    amplitudes: Floats | None = None  # in place of `control`, if the problem has them
    response: Response | None = None
    auxiliary: Auxiliary | None = None
    split: bool = True  # whether the majorant may split the residual into its means and the rest; the paper's does not


@dataclass(frozen=True, eq=False)
class Conflict:
    """Multipliers of the hard limits and of the constraints, by which the judge may show that no control keeps all."""

    slopes: Floats  # [output]: positive for an upper limit, and negative for a lower one
    multipliers: Floats
