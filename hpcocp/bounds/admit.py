"""From a solver's numbers to functions that meet the hypotheses of the bounds. All collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Auxiliary, Certificate, Lift, Recipe, Response, Solved
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.lifting import Lifting
from hpcocp.bounds.proposed_control import own_copy
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.linear_functional import Functional, Integrand


@dataclass(frozen=True, eq=False)
class Admissible:
    """A control that is shown to lie in the box, and to keep every constraint. Only the judge makes one."""

    places: tuple[ControlSpace, ...]  # of the mesh on which it was admitted
    functions: tuple[Expr, ...]  # v in each place
    usages: tuple[Usage, ...]  # for each constraint
    amplitudes: Floats | None = None

    @property
    def function(self) -> Expr:
        """The v of a control that lies in one place."""
        (function,) = self.functions
        return function

    def summed(self, integrand: Callable[[ControlSpace, Expr], Integrand]) -> Integrand:
        """Add up an integrand of v over the control's places."""
        return sum((integrand(place, v) for place, v in zip(self.places, self.functions, strict=True)), Integrand())

    @property
    def load(self) -> Integrand:
        return self.summed(lambda place, v: place.integrand(v))


@dataclass(frozen=True, eq=False)
class Candidate:
    """The functions of a certificate, once they meet the hypotheses of the bounds."""

    lifting: Lifting
    discrete_state: Expr  # q_h: continuous, and q_lift + q_h = y_D on Γ_D
    adjoint: Expr  # p: in V₀
    control: Admissible  # v
    multipliers: Floats  # μ_j ≥ 0, the same on all ranks
    flux: Flux  # in H(div), like the next
    adjoint_flux: Flux
    error_means: Floats | None
    response: Response | None  # this and the next are solvers, whose answers are admitted in turn
    auxiliary: Auxiliary | None
    split: bool  # as in the certificate, and the same on all ranks

    @property
    def state(self) -> Expr:
        return self.lifting.function + self.discrete_state

    def slack(self, discrete: DiscreteProblem) -> Bound:
        """Bound Σ μ_j (L_j − G_j(v))."""
        constraints = zip(self.multipliers, discrete.problem.control.constraints, self.control.usages, strict=True)
        return sum((mu * Bound.exact((each.limit - usage.interval).upper) for mu, each, usage in constraints), NOTHING)

    def state_residual(self, discrete: DiscreteProblem) -> Functional:
        """Return ρ_v(z) = (f, z) + (g, z)_ΓN + (v, z)_ω − a(q, z)."""
        return discrete.form.residual(self.lifting.data + self.control.load, self.discrete_state)

    def adjoint_residual(self, discrete: DiscreteProblem) -> Functional:
        """Return ρ*(z) = Σ (C_j q − t_j, C_j z) − a(z, p)."""
        first, *others = (term.adjoint_load(discrete.form, self.state) for term in discrete.problem.cost)
        return discrete.form.adjoint.residual(sum(others, first), self.adjoint)


def admit(discrete: DiscreteProblem, certificate: Certificate, control: Admissible | None = None) -> Candidate:
    """Make a candidate of the certificate, or refuse it. A `control` that was admitted before replaces its own."""
    lifting = discrete.liftings[discrete.comm.bcast(certificate.lift)]
    multipliers = _multipliers(discrete, certificate)
    state, adjoint = _state_and_adjoint(discrete, certificate, lifting)
    flux, adjoint_flux = _flux(discrete, certificate.flux), _flux(discrete, certificate.adjoint_flux)
    error_means = _numbers(discrete, certificate.error_means, (discrete.fluxes.traces.free_facets,), "error means")
    if control is None and discrete.profiles:
        control = admit_amplitudes(discrete, certificate.amplitudes)
    elif control is None:
        function = _in_the_box(discrete, certificate.control, lifting, adjoint, flux, multipliers)
        control = Admissible(discrete.places, (function,), _kept(discrete, discrete.usages(function)))
    if control.places is not discrete.places:
        raise SolverError("the control was admitted on another mesh")
    return Candidate(
        lifting=lifting,
        discrete_state=state,
        adjoint=adjoint,
        control=control,
        multipliers=multipliers,
        flux=flux,
        adjoint_flux=adjoint_flux,
        error_means=error_means,
        response=certificate.response,
        auxiliary=certificate.auxiliary,
        split=discrete.comm.bcast(certificate.split),
    )


def admit_amplitudes(discrete: DiscreteProblem, values: Floats | None) -> Admissible:
    """Clip the amplitudes of rank 0 to their box, and refuse them unless they keep the budgets."""
    amplitudes = discrete.problem.control
    assert isinstance(amplitudes, Amplitudes) and discrete.profiles
    shape = (len(amplitudes.members),)
    given = _numbers(discrete, values, shape, "amplitudes")
    clipped = frozen(np.clip(np.zeros(shape) if given is None else discrete.comm.bcast(given), *amplitudes.box))
    return Admissible(
        discrete.places, discrete.profiles.control(clipped), _kept(discrete, amplitudes.usages(clipped)), clipped
    )


def admit_response(discrete: DiscreteProblem, solved: Solved) -> tuple[Expr, Flux]:
    """Make a function in V₀, and a flux in H(div), of a solver's numbers."""
    state, flux = solved
    return _in_v0(discrete, state, "response"), _flux(discrete, flux)


def admit_linear(discrete: DiscreteProblem, values: Floats | None) -> tuple[Floats, Expr]:
    """Return the values at the free vertices, and the linear function in V₀ that has them."""
    linear = discrete.linear
    given = _numbers(discrete, values, (linear.size,), "projection")
    own = np.zeros(linear.size) if given is None else given.copy()
    return own, linear.function(linear.gather(own))


def energy_misfit(discrete: DiscreteProblem, lifting: Lifting, discrete_state: Expr) -> Expr:
    """Return q − y^d, which lies in V₀ since both meet y_D. This order cancels a lifting by y^d exactly."""
    return discrete_state - (discrete.liftings[Lift.TARGET].function - lifting.function)


def _state_and_adjoint(discrete: DiscreteProblem, certificate: Certificate, lifting: Lifting) -> tuple[Expr, Expr]:
    """Return q_h and p, which are continuous since each node has one value. On Γ_D it is the lifting's, and zero."""
    space, shape = discrete.states, (discrete.states.size,)
    state = _numbers(discrete, certificate.state, shape, "state")
    values = space.gather(np.zeros(shape) if state is None else state)
    if lifting.boundary_values is not None:
        values += lifting.boundary_values
    q_h = space.function(values, lifting.mismatch)
    if discrete.problem.has_energy_identity:
        return q_h, discrete.problem.cost[0].weight.maximum * energy_misfit(discrete, lifting, q_h)
    return q_h, _in_v0(discrete, certificate.adjoint, "adjoint")


def _in_v0(discrete: DiscreteProblem, values: Floats | None, name: str) -> Expr:
    numbers = _numbers(discrete, values, (discrete.states.size,), name)
    return ZERO if numbers is None else discrete.states.function(discrete.states.gather(numbers))


def _flux(discrete: DiscreteProblem, coefficients: Floats | None) -> Flux:
    """Make a flux of the coefficients. Averaging across the facets puts it in H(div)."""
    numbers = _numbers(discrete, coefficients, (discrete.mesh.local_cells, len(discrete.fluxes.basis)), "flux")
    return Flux((ZERO,) * discrete.mesh.dimension, ZERO) if numbers is None else discrete.fluxes.function(numbers)


def _multipliers(discrete: DiscreteProblem, certificate: Certificate) -> Floats:
    """Return the multipliers of rank 0, raised to zero. Any such give a lower bound."""
    shape = (len(discrete.problem.control.constraints),)
    given = _numbers(discrete, certificate.multipliers, shape, "multipliers")
    return np.zeros(shape) if given is None else np.maximum(discrete.comm.bcast(given), 0.0)


def _in_the_box(
    discrete: DiscreteProblem, recipe: Recipe | None, lifting: Lifting, adjoint: Expr, flux: Flux, multipliers: Floats
) -> Expr:
    """Return v̂, or else the recipe's function, clipped."""
    controls = discrete.controls
    if recipe is None:
        return controls.minimiser(adjoint, multipliers)
    data = controls.lower, controls.upper, lifting.data.load[controls.measure], *controls.weights
    trusted = controls.unclipped_minimiser(adjoint, multipliers), *flux.field, flux.divergence, *data
    return controls.clipped(own_copy(recipe(adjoint, flux), trusted, discrete.mesh, controls.simplices))


def _kept(discrete: DiscreteProblem, usages: list[Usage]) -> tuple[Usage, ...]:
    """Return the usages, or refuse the control if it is not shown to keep some constraint."""
    for constraint, usage in zip(discrete.problem.control.constraints, usages, strict=True):
        if not usage.interval.upper <= constraint.limit.lower:
            raise SolverError(f"the proposed control could not be shown to keep {constraint.key}")
    return tuple(usages)


def _numbers(discrete: DiscreteProblem, values: object, shape: tuple[int, ...], name: str) -> Floats | None:
    """Check that the values are finite and have this shape. Return None only if no rank has any."""
    if not anywhere(discrete.comm, values is not None):
        return None
    array = np.zeros(shape) if values is None else np.asarray(values, dtype=float)
    if anywhere(discrete.comm, array.shape != shape or not np.isfinite(array).all()):
        raise SolverError(f"the solver broke down: its numbers for the {name} are not finite, or do not fit the mesh")
    return array
