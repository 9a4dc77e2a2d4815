"""The paper's Algorithm 1: minimise its majorant in turn over τ, over β, and optionally over v. All collective.

The majorant (‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖)² is the minimum, over weights t that sum to 1, of
‖τ − F‖²/t₀ + c_Ω²‖r‖²/t₁ + c_Γ²‖s‖²/t₂. Without Γ_N, β = t₁/t₀.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Admissible
from hpcocp.bounds.certificate import Certificate, Lift, Recipe
from hpcocp.bounds.cost import judge
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import Expr
from hpcocp.problem.control import Parabola
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.level import Level
from hpcocp.solvers.optimum import exact_load
from hpcocp.solvers.proposal import Proposal, admitting_multipliers, certificate_for
from hpcocp.solvers.start import Start
from hpcocp.solvers.state import Fields
from hpcocp.solvers.systems import optimality_system
from hpcocp.solvers.systems.energy import EnergySystem
from hpcocp.solvers.systems.system import System

LEAST_WEIGHT = 1e-9
FLUX_ACCURACY = 1e-8  # this bound is linear in the residuals, so it feels the solve's error far more


def best_weights(parts: Floats) -> Floats:
    """The minimiser over t, from the majorant's three terms. It gives β̂ = c_Ω‖r‖/‖τ − F‖."""
    return np.maximum(parts / (parts.sum() or 1), LEAST_WEIGHT)


def best_control(system: System, fields: Fields, coefficients: Floats, weights: Floats) -> Recipe:
    """The minimiser over U_ad of Λ(v) + γ‖v + d‖², where v + d is the residual that holds v."""
    level, controls = system.level, system.level.controls
    gamma = level.control_constant**2 / controls.pick(weights[1], weights[2])

    def parabola(adjoint: Expr, flux: Flux) -> Parabola:
        d, own = controls.part_of(system.lifting.data.load + level.form.balance(flux)), controls.parabola(adjoint)
        return Parabola(own.numerator - gamma * d, own.denominator + gamma, own.kink)

    own = parabola(fields.adjoint, level.spaces.fluxes.function(coefficients))
    multipliers = admitting_multipliers(system.points, own, lambda mu: controls.clipped(controls.free_minimum(own, mu)))
    return lambda adjoint, flux: controls.free_minimum(parabola(adjoint, flux), multipliers)


def paper_certificate(system: System, control: Admissible, minimise_control: bool) -> Certificate:
    """The paper's upper bound is the one whose adjoint is zero: for energy tracking, q = y^d.

    The certificate holds a control only with `minimise_control`.
    """
    if isinstance(system, EnergySystem):
        system = optimality_system(system.points, Lift.TARGET)
    fields = system.fields(system.start(Start()))
    first = Proposal(system, fields, certificate_for(system, fields, exact_load(system, control.function)), 0)
    certificate, weights = _alternate(first, control.function, _equal_weights(system.level), fixed=control)
    if not minimise_control:
        return certificate
    # The control moves only now: at β = 1 its minimiser is far from the optimal one.
    return _alternate(replace(first, certificate=certificate), control.function, weights)[0]


def reaction_diffusion_certificate(newton: Proposal) -> Certificate:
    """Without constraints, τ and v are minimised together. That is the paper's majorant with its best ν."""
    level, points = newton.system.level, newton.system.points
    reaction = points.simplices.spread(1 / points.alphas, level.mesh)
    control = level.controls.minimiser(newton.fields.adjoint, ())
    return _alternate(newton, control, _equal_weights(level), reaction=reaction)[0]


def _equal_weights(level: Level) -> Floats:
    return best_weights(np.array([1.0, 1.0, 1.0 if level.trace else 0.0]))


def _alternate(
    first: Proposal, control: Expr, weights: Floats, fixed: Admissible | None = None, reaction: Floats | None = None
) -> tuple[Certificate, Floats]:
    """`control` gives the first load. It is minimised over, unless it is `fixed`."""
    system, fields, level = first.system, first.fields, first.system.level
    load, certificate = exact_load(system, control), first.certificate
    best, least = certificate, np.inf
    for _ in range(level.problem.settings.bound_steps):
        compliance = (weights[1] / level.friedrichs**2 + (0 if reaction is None else reaction)) / weights[0]
        on_neumann = weights[2] / weights[0] / level.trace**2 if level.trace else 0.0
        with closing(FluxSolver(level, compliance, on_neumann)) as solver:
            flux = solver.solve(load, fields.flux.potential, fields.flux.extra, FLUX_ACCURACY).coefficients
        recipe = None if fixed else best_control(system, fields, flux, weights)
        certificate = replace(certificate, flux=flux, control=recipe)
        verdict = judge(level.spaces, certificate, fixed, optimum=False, split=False)
        if not fixed and reaction is None:
            load = exact_load(system, verdict.candidate.control.function)
        level.watch.count("alternation", 1)
        upper, weights = verdict.control_cost.upper, best_weights(verdict.state.parts)
        settled = least - upper <= level.problem.settings.bound_tolerance * verdict.state.parts.sum() ** 2
        if upper < least:
            best, least = certificate, upper
        if settled:
            break
    return best, weights
