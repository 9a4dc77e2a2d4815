"""From a solver's numbers to functions that meet the hypotheses of the bounds. All collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Auxiliary, Certificate, Lift, Recipe, Solved
from hpcocp.bounds.lifting import Lifting
from hpcocp.bounds.recipe import own_copy
from hpcocp.bounds.spaces import Spaces
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import SolverError
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.terms.energy import EnergyTerm


@dataclass(frozen=True, eq=False)
class Admissible:
    """A control that is shown to lie in the box, and to keep every constraint. Only the judge makes one."""

    places: tuple[ControlSpace, ...]  # of the mesh on which it was admitted
    functions: tuple[Expr, ...]  # v in each place
    usages: tuple[Usage, ...]  # for each constraint
    amplitudes: Floats | None = None

    @property
    def function(self) -> Expr:
        """Of a control that lies in one place."""
        (function,) = self.functions
        return function

    def summed(self, density: Callable[[ControlSpace, Expr], Density]) -> Density:
        return sum((density(place, v) for place, v in zip(self.places, self.functions, strict=True)), Density())

    @property
    def load(self) -> Density:
        return self.summed(lambda place, v: place.density(v))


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
    auxiliary: Auxiliary | None

    @property
    def state(self) -> Expr:
        return self.lifting.function + self.discrete_state

    def slack(self, spaces: Spaces) -> Bound:
        """Σ μ_j (L_j − G_j(v))"""
        constraints = zip(self.multipliers, spaces.problem.control.constraints, self.control.usages, strict=True)
        return sum((mu * Bound.exact((each.limit - usage.interval).upper) for mu, each, usage in constraints), NOTHING)

    def state_residual(self, spaces: Spaces) -> Functional:
        """ρ_v(z) = (f, z) + (g, z)_ΓN + (v, z)_ω − a(q, z)"""
        return spaces.form.residual(self.lifting.data + self.control.load, self.discrete_state)

    def adjoint_residual(self, spaces: Spaces) -> Functional:
        """ρ*(z) = Σ (C_j q − t_j, C_j z) − a(p, z)"""
        first, *others = (term.adjoint_load(spaces.form, self.state) for term in spaces.problem.cost)
        return spaces.form.residual(sum(others, first), self.adjoint)


def admit(spaces: Spaces, certificate: Certificate, control: Admissible | None = None) -> Candidate:
    """A `control` that was admitted before takes the place of the certificate's own."""
    lifting = spaces.liftings[spaces.comm.bcast(certificate.lift)]
    multipliers = _multipliers(spaces, certificate)
    state, adjoint = _state_and_adjoint(spaces, certificate, lifting)
    flux, adjoint_flux = _flux(spaces, certificate.flux), _flux(spaces, certificate.adjoint_flux)
    error_means = _numbers(spaces, certificate.error_means, (spaces.fluxes.traces.free_facets,), "error means")
    if control is None and spaces.profiles:
        control = admit_amplitudes(spaces, certificate.amplitudes)
    elif control is None:
        function = _in_the_box(spaces, certificate.control, lifting, adjoint, flux, multipliers)
        control = Admissible(spaces.places, (function,), _kept(spaces, spaces.usages(function)))
    if control.places is not spaces.places:
        raise SolverError("the control was admitted on another mesh")
    return Candidate(
        lifting, state, adjoint, control, multipliers, flux, adjoint_flux, error_means, certificate.auxiliary
    )


def admit_amplitudes(spaces: Spaces, values: Floats | None) -> Admissible:
    """Those of rank 0, clipped."""
    amplitudes = spaces.problem.control
    assert isinstance(amplitudes, Amplitudes) and spaces.profiles
    shape = (len(amplitudes.members),)
    given = _numbers(spaces, values, shape, "amplitudes")
    clipped = frozen(np.clip(np.zeros(shape) if given is None else spaces.comm.bcast(given), *amplitudes.box))
    return Admissible(
        spaces.places, spaces.profiles.control(clipped), _kept(spaces, amplitudes.usages(clipped)), clipped
    )


def admit_response(spaces: Spaces, solved: Solved) -> tuple[Expr, Flux]:
    """A function in V₀, and a flux in H(div)."""
    state, flux = solved
    return _in_v0(spaces, state, "response"), _flux(spaces, flux)


def admit_linear(spaces: Spaces, values: Floats | None) -> tuple[Floats, Expr]:
    """A linear function in V₀, with its values at the free vertices."""
    linear = spaces.linear
    given = _numbers(spaces, values, (linear.size,), "projection")
    own = np.zeros(linear.size) if given is None else given.copy()
    return own, linear.function(linear.gather(own))


def energy_misfit(spaces: Spaces, lifting: Lifting, discrete_state: Expr) -> Expr:
    """q − y^d, which lies in V₀ since both meet y_D. This order cancels a lifting by y^d exactly."""
    return discrete_state - (spaces.liftings[Lift.TARGET].function - lifting.function)


def _state_and_adjoint(spaces: Spaces, certificate: Certificate, lifting: Lifting) -> tuple[Expr, Expr]:
    """Both are continuous since each node has one value. The values on Γ_D are the lifting's, and zero."""
    space, shape = spaces.states, (spaces.states.size,)
    state = _numbers(spaces, certificate.state, shape, "state")
    values = space.gather(np.zeros(shape) if state is None else state)
    if lifting.boundary_values is not None:
        values += lifting.boundary_values
    discrete = space.function(values, lifting.mismatch)
    if isinstance(term := spaces.problem.lone_term, EnergyTerm):
        return discrete, term.weight.heaviest * energy_misfit(spaces, lifting, discrete)
    return discrete, _in_v0(spaces, certificate.adjoint, "adjoint")


def _in_v0(spaces: Spaces, values: Floats | None, name: str) -> Expr:
    numbers = _numbers(spaces, values, (spaces.states.size,), name)
    return ZERO if numbers is None else spaces.states.function(spaces.states.gather(numbers))


def _flux(spaces: Spaces, coefficients: Floats | None) -> Flux:
    """Averaging across the facets puts it in H(div)."""
    numbers = _numbers(spaces, coefficients, (spaces.mesh.local_cells, len(spaces.fluxes.basis)), "flux")
    return Flux((ZERO,) * spaces.mesh.dimension, ZERO) if numbers is None else spaces.fluxes.function(numbers)


def _multipliers(spaces: Spaces, certificate: Certificate) -> Floats:
    """Any that are not negative give a lower bound, provided that all ranks use the same."""
    shape = (len(spaces.problem.control.constraints),)
    given = _numbers(spaces, certificate.multipliers, shape, "multipliers")
    return np.zeros(shape) if given is None else np.maximum(spaces.comm.bcast(given), 0.0)


def _in_the_box(
    spaces: Spaces, recipe: Recipe | None, lifting: Lifting, adjoint: Expr, flux: Flux, multipliers: Floats
) -> Expr:
    """v̂, or else the recipe's function, clipped."""
    controls = spaces.controls
    if recipe is None:
        return controls.minimiser(adjoint, multipliers)
    data = controls.lower, controls.upper, controls.part_of(lifting.data.load), *controls.weights
    trusted = controls.unclipped_minimiser(adjoint, multipliers), *flux.field, flux.divergence, *data
    return controls.clipped(own_copy(recipe(adjoint, flux), trusted, spaces.mesh, controls.simplices))


def _kept(spaces: Spaces, usages: list[Usage]) -> tuple[Usage, ...]:
    """A constraint that the control is not shown to keep is a refusal."""
    for constraint, usage in zip(spaces.problem.control.constraints, usages, strict=True):
        if not usage.interval.upper <= constraint.limit.lower:
            raise SolverError(f"the proposed control could not be shown to keep {constraint.key}")
    return tuple(usages)


def _numbers(spaces: Spaces, values: object, shape: tuple[int, ...], name: str) -> Floats | None:
    """None only if no rank has any."""
    if not anywhere(spaces.comm, values is not None):
        return None
    array = np.zeros(shape) if values is None else np.asarray(values, dtype=float)
    if anywhere(spaces.comm, array.shape != shape or not np.isfinite(array).all()):
        raise SolverError(f"the solver broke down: its numbers for the {name} are not finite, or do not fit the mesh")
    return array
