"""The discrete state equation with one lifting, and what its solution hands on. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.lifting import Lifting
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Assembly, Load
from hpcocp.solvers.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class FluxResidual:
    """The parts of a `Residual` that a flux is to balance. The state's flux gets the state's load as well."""

    potential: Expr
    flux_moments: Floats | None = None
    load: Load | None = None


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """The discrete state and adjoint, and what their fluxes must balance."""

    state_vector: Floats  # this and the next go into the certificate
    adjoint_vector: Floats | None
    adjoint: Expr
    flux: FluxResidual
    adjoint_flux: FluxResidual | None
    start: WarmStart  # for the next level


class DiscreteState:
    """The map from a vector to a state. The vector holds q_h at the nodes that are not on Γ_D."""

    def __init__(self, assembly: Assembly, lifting: Lifting, accuracy: float = LOAD_ACCURACY) -> None:
        self.assembly, self.lifting, space = assembly, lifting, assembly.space
        lifted = any(component is not ZERO for component in lifting.data.gradient)
        self.lifting_moments = assembly.flux_moments(lifting.data.gradient, accuracy) if lifted else None
        self.boundary_values = lifting.boundary_values
        # z ↦ −a(q, z) for a zero vector, but for what the lifting's load holds.
        self.boundary_load = np.zeros(space.size)
        if self.lifting_moments is not None:
            self.boundary_load -= assembly.gradient_vector(self.lifting_moments)
        if self.boundary_values is not None:
            stiffness = assembly.element_matrices.stiffness(space)
            self.boundary_load -= space.assemble(space.act(stiffness, self.boundary_values))

    def nodal_state(self, vector: Floats) -> Floats:
        """Return the values [cell, node] of q_h."""
        values = self.assembly.space.gather(vector)
        return values if self.boundary_values is None else values + self.boundary_values

    def discrete_state(self, vector: Floats) -> Expr:
        """Return q_h."""
        return self.assembly.space.function(self.nodal_state(vector), self.lifting.mismatch)

    def whole_state(self, vector: Floats) -> Expr:
        """Return q = ℓ + q_h."""
        return self.lifting.function + self.discrete_state(vector)
