"""What a solver proposes, and the judge examines."""

from dataclasses import dataclass

from hpcocp.bounds.majorant import Residual
from hpcocp.discretisation.level import Level
from hpcocp.discretisation.lifting import Lifting
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import Expr, plus


@dataclass(frozen=True, eq=False)
class Candidate:
    """Any values give true bounds, provided that they lie in the sets named here.

    `Lagrange.function`, `Support.clipped` and `RaviartThomas.function` see to that. The judge checks the ball.
    """

    lifting: Lifting
    discrete_state: Expr  # q_h: continuous, with the lifting's boundary values
    adjoint: Expr  # p: in V₀. For energy tracking it must be q − y^d
    control: Expr  # v: in the box
    multiplier: float  # μ ≥ 0, of the ball
    flux: Flux  # for the state's residual; with flux tracking, for the sum of both residuals
    adjoint_flux: Flux | None = None

    @property
    def state(self) -> Expr:
        return self.lifting.function + self.discrete_state

    def state_residual(self, level: Level, control: Expr) -> Residual:
        """ρ_v(z) = (f, z) + (g, z)_ΓN + (v, z)_ω − a(q, z)"""
        return Residual(
            self.lifting.source + level.support.in_cells(control),
            self.lifting.neumann + level.support.on_neumann(control),
            plus(level.geometry.gradient(self.discrete_state), self.lifting.gradient),
        )
