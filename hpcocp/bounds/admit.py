"""From a solver's numbers to functions that meet the hypotheses of the bounds. All collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.certificate import Auxiliary, Certificate, Lift, Recipe, Response, Solved
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.lifting import Lifting
from hpcocp.bounds.proposed_control import own_copy
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.linear_functional import Functional, Integrand

LEAST_REGULARISATION = 1e-100


@dataclass(frozen=True, eq=False)
class Admissible:
    """A control that is shown to lie in the box, and to keep every constraint. Only the judge makes one.

    Whether its state keeps the outputs' hard limits is known only once that has a majorant.
    """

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
    multipliers: Floats  # μ_j ≥ 0, the same on all ranks, like the next two
    slopes: Floats  # γ_k, for which each output's cost less 2γ_k O has a least value within its limits
    regularisation: float  # ε ≥ 0; zero unless the control is a function within a box
    flux: Flux  # in H(div), like the next
    adjoint_flux: Flux
    error_means: Floats | None
    response: Response | None  # this and the next are solvers, whose answers are admitted in turn
    auxiliary: Auxiliary | None
    split: bool  # as in the certificate, and the same on all ranks

    @property
    def state(self) -> Expr:
        return self.lifting.function + self.discrete_state

    def controls(self, discrete: DiscreteProblem) -> ControlSpace:
        """Return the space of a control that is a function, with this ε."""
        return discrete.controls.regularised(self.regularisation)

    def whole_adjoint(self, discrete: DiscreteProblem) -> Expr:
        """Return p with the values that flows through Γ_D give the adjoint there."""
        return _pressure(discrete, Measure.CELLS, self.adjoint, self.slopes)

    def pressure(self, discrete: DiscreteProblem, place: ControlSpace) -> Expr:
        """Return p + Σ γ_k d_k in one of the control's places. Λ holds twice its product with the control."""
        return _pressure(discrete, place.measure, self.adjoint, self.slopes)

    def slack(self, discrete: DiscreteProblem) -> Bound:
        """Bound Σ μ_j (L_j − G_j(v))."""
        constraints = zip(self.multipliers, discrete.problem.control.constraints, self.control.usages, strict=True)
        return sum((mu * Bound.exact((each.limit - usage.interval).upper) for mu, each, usage in constraints), NOTHING)

    def state_residual(self, discrete: DiscreteProblem) -> Functional:
        """Return ρ_v(z) = (f, z) + (g, z)_ΓN + (v, z)_ω − a(q, z)."""
        return discrete.form.residual(self.lifting.data + self.control.load, self.discrete_state)

    def adjoint_residual(self, discrete: DiscreteProblem) -> Functional:
        """Return ρ*(z) = Σ (C_j q − t_j, C_j z) + Σ γ_k ℓ_k(z) − a(z, p)."""
        of_terms = self.adjoint_residual_of_terms(discrete)
        return of_terms + discrete.outputs.functional(self.slopes) if self.slopes.any() else of_terms

    def adjoint_residual_of_terms(self, discrete: DiscreteProblem) -> Functional:
        """Return ρ* without the outputs."""
        loads = (term.adjoint_load(discrete.form, self.state) for term in discrete.problem.cost)
        return discrete.form.adjoint.residual(sum(loads, Functional.zero(discrete.mesh.dimension)), self.adjoint)


def admit(discrete: DiscreteProblem, certificate: Certificate, control: Admissible | None = None) -> Candidate:
    """Make a candidate of the certificate, or refuse it. A `control` that was admitted before replaces its own."""
    lifting = discrete.liftings[discrete.comm.bcast(certificate.lift)]
    multipliers, slopes = admit_multipliers(discrete, certificate.multipliers), _slopes(discrete, certificate)
    regularisation = _regularisation(discrete, certificate)
    state, adjoint = _state_and_adjoint(discrete, certificate, lifting)
    flux, adjoint_flux = _flux(discrete, certificate.flux), _flux(discrete, certificate.adjoint_flux)
    error_means = _numbers(discrete, certificate.error_means, (discrete.fluxes.traces.free_facets,), "error means")
    if control is None and discrete.profiles:
        control = admit_amplitudes(discrete, certificate.amplitudes)
    elif control is None:
        controls = discrete.controls.regularised(regularisation)
        pressure = _pressure(discrete, controls.measure, adjoint, slopes)
        function = _in_the_box(discrete, controls, certificate.control, lifting, pressure, flux, multipliers)
        control = Admissible(discrete.places, (function,), _kept(discrete, discrete.usages(function)))
    if control.places is not discrete.places:
        raise SolverError("the control was admitted on another mesh")
    return Candidate(
        lifting=lifting,
        discrete_state=state,
        adjoint=adjoint,
        control=control,
        multipliers=multipliers,
        slopes=slopes,
        regularisation=regularisation,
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
    return admit_function(discrete, state, "response"), _flux(discrete, flux)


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
    return q_h, admit_function(discrete, certificate.adjoint, "adjoint")


def admit_function(discrete: DiscreteProblem, values: Floats | None, name: str) -> Expr:
    """Make a function in V₀ of its values at the free nodes."""
    numbers = _numbers(discrete, values, (discrete.states.size,), name)
    return ZERO if numbers is None else discrete.states.function(discrete.states.gather(numbers))


def _flux(discrete: DiscreteProblem, coefficients: Floats | None) -> Flux:
    """Make a flux of the coefficients. Averaging across the facets puts it in H(div)."""
    numbers = _numbers(discrete, coefficients, (discrete.mesh.local_cells, len(discrete.fluxes.basis)), "flux")
    return Flux((ZERO,) * discrete.mesh.dimension, ZERO) if numbers is None else discrete.fluxes.function(numbers)


def admit_multipliers(discrete: DiscreteProblem, values: object) -> Floats:
    """Return the multipliers of rank 0, raised to zero. Any such give a lower bound."""
    return np.maximum(numbers_of_root(discrete, values, len(discrete.problem.control.constraints), "multipliers"), 0.0)


def numbers_of_root(discrete: DiscreteProblem, values: object, count: int, name: str) -> Floats:
    """Return a copy of rank 0's finite numbers, or zeros if there are none."""
    given = _numbers(discrete, values, (count,), name)
    return np.zeros(count) if given is None else np.array(discrete.comm.bcast(given))


def _slopes(discrete: DiscreteProblem, certificate: Certificate) -> Floats:
    """Return the slopes of rank 0. Without a target, 2γ may differ from the price only on the side of a limit."""
    slopes = numbers_of_root(discrete, certificate.slopes, len(discrete.problem.outputs), "outputs' slopes")
    for k, output in enumerate(discrete.problem.outputs):
        if not output.weight and math.isinf(output.upper if slopes[k] > output.price / 2 else output.lower):
            slopes[k] = output.price / 2
    return frozen(slopes)


def _regularisation(discrete: DiscreteProblem, certificate: Certificate) -> float:
    """Return rank 0's ε where the box allows one. Without α the best control is only defined with a positive one."""
    control = discrete.problem.control
    if isinstance(control, Amplitudes) or control.smallest_alpha:
        return 0.0
    (epsilon,) = numbers_of_root(discrete, [certificate.regularisation], 1, "regularisation")
    return max(float(epsilon), LEAST_REGULARISATION)


def _pressure(discrete: DiscreteProblem, measure: Measure, adjoint: Expr, slopes: Floats) -> Expr:
    return adjoint + discrete.outputs.direct(slopes)[measure] if slopes.any() else adjoint


def _in_the_box(
    discrete: DiscreteProblem,
    controls: ControlSpace,
    recipe: Recipe | None,
    lifting: Lifting,
    adjoint: Expr,
    flux: Flux,
    multipliers: Floats,
) -> Expr:
    """Return v̂, or else the recipe's function, clipped."""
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
