"""From a solver's numbers to functions that meet the hypotheses of the bounds. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.bounds.lifting import Lifting
from hpcocp.bounds.recipe import own_copy
from hpcocp.bounds.spaces import Spaces
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import SolverError
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.functional import Functional
from hpcocp.problem.terms.energy import EnergyTerm


@dataclass(frozen=True, eq=False)
class Admissible:
    """A control that is shown to lie in the box, and to keep every constraint. Only the judge makes one."""

    controls: ControlSpace  # of the mesh on which it was admitted
    function: Expr
    rooms: tuple[float, ...]  # for each constraint, at least L − G(v)


@dataclass(frozen=True, eq=False)
class Candidate:
    lifting: Lifting
    discrete_state: Expr  # q_h: continuous, and ℓ + q_h = y_D on Γ_D
    adjoint: Expr  # p: in V₀
    control: Admissible  # v
    multipliers: Floats  # μ_j ≥ 0, the same on all ranks
    flux: Flux  # in H(div), like the next
    adjoint_flux: Flux
    error_means: Floats | None

    @property
    def state(self) -> Expr:
        return self.lifting.function + self.discrete_state

    @property
    def slack(self) -> Bound:
        """Σ μ_j (L_j − G_j(v))"""
        return sum(
            (mu * Bound.exact(room) for mu, room in zip(self.multipliers, self.control.rooms, strict=True)), NOTHING
        )

    def state_residual(self, spaces: Spaces) -> Functional:
        """ρ_v(z) = (f, z) + (g, z)_ΓN + (v, z)_ω − a(q, z)"""
        load = self.lifting.data + spaces.controls.density(self.control.function)
        return spaces.form.residual(load, self.discrete_state)


def admit(spaces: Spaces, certificate: Certificate, control: Admissible | None = None) -> Candidate:
    """A `control` that was admitted before takes the place of the certificate's own."""
    lifting = spaces.liftings[spaces.comm.bcast(certificate.lift)]
    multipliers = _multipliers(spaces, certificate)
    state, adjoint = _state_and_adjoint(spaces, certificate, lifting)
    flux, adjoint_flux = _flux(spaces, certificate.flux), _flux(spaces, certificate.adjoint_flux)
    error_means = _numbers(spaces, certificate.error_means, (spaces.fluxes.traces.free_facets,), "error means")
    if control is None:
        controls = spaces.controls
        wanted = controls.unclipped_minimiser(adjoint, multipliers)
        if certificate.control:
            data = controls.lower, controls.upper, controls.part_of(lifting.data.load)
            trusted = wanted, *flux.field, flux.divergence, *data
            wanted = own_copy(certificate.control(adjoint, flux), trusted, spaces.mesh, controls.simplices)
        control = _admissible(spaces, wanted)
    if control.controls is not spaces.controls:
        raise SolverError("the control was admitted on another mesh")
    return Candidate(lifting, state, adjoint, control, multipliers, flux, adjoint_flux, error_means)


def _state_and_adjoint(spaces: Spaces, certificate: Certificate, lifting: Lifting) -> tuple[Expr, Expr]:
    """Both are continuous since each node has one value. The values on Γ_D are the lifting's, and zero."""
    space, shape = spaces.states, (spaces.states.size,)
    state = _numbers(spaces, certificate.state, shape, "state")
    values = space.gather(np.zeros(shape) if state is None else state)
    if lifting.boundary_values is not None:
        values += lifting.boundary_values
    discrete = space.function(values, lifting.mismatch)
    match spaces.problem.cost:
        case (EnergyTerm(),):
            # p = q − y^d, which lies in V₀ since both meet y_D. This order cancels a lifting by y^d exactly.
            return discrete, discrete - (spaces.liftings[Lift.TARGET].function - lifting.function)
    adjoint = _numbers(spaces, certificate.adjoint, shape, "adjoint")
    return discrete, ZERO if adjoint is None else space.function(space.gather(adjoint))


def _flux(spaces: Spaces, coefficients: Floats | None) -> Flux:
    """Averaging across the facets puts it in H(div)."""
    numbers = _numbers(spaces, coefficients, (spaces.mesh.local_cells, len(spaces.fluxes.basis)), "flux")
    return Flux((ZERO,) * spaces.mesh.dimension, ZERO) if numbers is None else spaces.fluxes.function(numbers)


def _multipliers(spaces: Spaces, certificate: Certificate) -> Floats:
    """Any that are not negative give a lower bound, provided that all ranks use the same."""
    shape = (len(spaces.controls.constraints),)
    given = _numbers(spaces, certificate.multipliers, shape, "multipliers")
    return np.zeros(shape) if given is None else np.maximum(spaces.comm.bcast(given), 0.0)


def _admissible(spaces: Spaces, unprojected: Expr) -> Admissible:
    """Clipping puts it in the box. A constraint that it is not shown to keep is a refusal."""
    control, rooms = spaces.controls.clipped(unprojected), []
    for index, constraint in enumerate(spaces.controls.constraints):
        usage = spaces.usage(index, control)
        if not usage.upper <= constraint.limit.lower:
            raise SolverError(f"the proposed control could not be shown to keep {constraint.key}")
        rooms.append((constraint.limit - usage).upper)
    return Admissible(spaces.controls, control, tuple(rooms))


def _numbers(spaces: Spaces, values: object, shape: tuple[int, ...], name: str) -> Floats | None:
    """None only if no rank has any."""
    if not anywhere(spaces.comm, values is not None):
        return None
    array = np.zeros(shape) if values is None else np.asarray(values, dtype=float)
    if anywhere(spaces.comm, array.shape != shape or not np.isfinite(array).all()):
        raise SolverError(f"the solver broke down: its numbers for the {name} are not finite, or do not fit the mesh")
    return array
