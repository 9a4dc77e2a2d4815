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
from hpcocp.bounds.judge import judge_control
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import Expr
from hpcocp.problem.control import Parabola
from hpcocp.solvers.kkt.energy_tracking import EnergySystem
from hpcocp.solvers.kkt.select_system import optimality_system
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.outer_loops import exact_load
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.flux_equilibration import FluxSolver
from hpcocp.solvers.pde.state import DiscreteSolution
from hpcocp.solvers.proposal import Proposal, admitting_multipliers, certificate_for
from hpcocp.solvers.warm_start import WarmStart

LEAST_WEIGHT = 1e-9
FLUX_ACCURACY = 1e-8  # this bound is linear in the residuals, so it feels the solve's error far more


def best_weights(parts: Floats) -> Floats:
    """Return the minimiser over t, from the majorant's three terms. It gives β̂ = c_Ω‖r‖/‖τ − F‖."""
    return np.maximum(parts / (parts.sum() or 1), LEAST_WEIGHT)


def best_control(system: OptimalitySystem, solution: DiscreteSolution, coefficients: Floats, weights: Floats) -> Recipe:
    """Return the minimiser over U_ad of Λ(v) + γ‖v + d‖², where v + d is the residual that holds v."""
    assembly, controls = system.assembly, system.assembly.controls
    gamma = assembly.control_constant**2 / weights[2 if controls.on_boundary else 1]

    def parabola(adjoint: Expr, flux: Flux) -> Parabola:
        d = (system.lifting.data.load + assembly.form.balance(flux))[controls.measure]
        own = controls.parabola(adjoint)
        return Parabola(own.numerator - gamma * d, own.denominator + gamma, own.kink)

    own = parabola(solution.adjoint, assembly.discrete.fluxes.function(coefficients))
    multipliers = admitting_multipliers(system.points, own, lambda mu: controls.clipped(controls.free_minimum(own, mu)))
    return lambda adjoint, flux: controls.free_minimum(parabola(adjoint, flux), multipliers)


def paper_certificate(system: OptimalitySystem, control: Admissible, minimise_control: bool) -> Certificate:
    """Return the certificate of the paper's upper bound, whose adjoint is zero: for energy tracking, q = y^d.

    The certificate holds a control only with `minimise_control`.
    """
    if isinstance(system, EnergySystem):
        system = optimality_system(system.points, Lift.TARGET)
    solution = system.solution(system.start(WarmStart()))
    first = Proposal(system, solution, certificate_for(system, solution, exact_load(system, control.function)), 0)
    certificate, weights = _alternate(first, control.function, _equal_weights(system.assembly), fixed=control)
    if not minimise_control:
        return certificate
    # The control moves only now: at β = 1 its minimiser is far from the optimal one.
    return _alternate(replace(first, certificate=certificate), control.function, weights)[0]


def reaction_diffusion_certificate(newton: Proposal) -> Certificate:
    """Minimise over τ and an unconstrained v together. That gives the paper's majorant with its best ν."""
    assembly, points = newton.system.assembly, newton.system.points
    reaction = points.simplices.spread(1 / points.alphas, assembly.mesh)
    control = assembly.controls.minimiser(newton.solution.adjoint, ())
    return _alternate(newton, control, _equal_weights(assembly), reaction=reaction)[0]


def _equal_weights(assembly: Assembly) -> Floats:
    return best_weights(np.array([1.0, 1.0, 1.0 if assembly.trace else 0.0]))


def _alternate(
    first: Proposal, control: Expr, weights: Floats, fixed: Admissible | None = None, reaction: Floats | None = None
) -> tuple[Certificate, Floats]:
    """Return the best certificate and the last weights. `control` is the first, and moves unless it is `fixed`."""
    system, solution, assembly = first.system, first.solution, first.system.assembly
    load = exact_load(system, control)
    certificate = replace(first.certificate, split=False)
    best, least = certificate, np.inf
    for _ in range(assembly.problem.settings.bound_steps):
        compliance = (weights[1] / assembly.friedrichs**2 + (0 if reaction is None else reaction)) / weights[0]
        on_neumann = weights[2] / weights[0] / assembly.trace**2 if assembly.trace else 0.0
        with closing(FluxSolver(assembly, compliance, on_neumann)) as solver:
            flux = solver.solve(load, solution.flux.potential, solution.flux.flux_moments, FLUX_ACCURACY).coefficients
        recipe = None if fixed else best_control(system, solution, flux, weights)
        certificate = replace(certificate, flux=flux, control=recipe)
        judgement = judge_control(assembly.discrete, certificate, fixed)
        if not fixed and reaction is None:
            load = exact_load(system, judgement.candidate.control.function)
        assembly.watch.count("alternation", 1)
        upper = judgement.control_cost.upper
        weights = best_weights(judgement.majorant.parts)
        settled = least - upper <= assembly.problem.settings.bound_tolerance * judgement.majorant.parts.sum() ** 2
        if upper < least:
            best, least = certificate, upper
        if settled:
            break
    return best, weights
