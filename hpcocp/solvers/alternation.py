"""The paper's Algorithm 1: minimise its majorant in turn over τ, over β, and optionally over v. All collective.

The majorant (‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖)² is the minimum, over weights t that sum to 1, of
‖τ − F‖²/t₀ + c_Ω²‖r‖²/t₁ + c_Γ²‖s‖²/t₂. Without Γ_N, β = t₁/t₀.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.candidate import Candidate
from hpcocp.bounds.cost import judge
from hpcocp.discretisation.level import Level
from hpcocp.discretisation.lifting import target_lifting
from hpcocp.fields.expression import Expr, dot
from hpcocp.problem.problem import EnergyTracking
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.proposal import exact_load, inside_ball, propose_for_fields
from hpcocp.solvers.systems import Fields, System, optimality_system


def best_weights(parts: Floats) -> Floats:
    """The minimiser over t, from the majorant's three terms. It gives β̂ = c_Ω‖r‖/‖τ − F‖."""
    return np.maximum(parts / (parts.sum() or 1), 1e-9)


def best_control(level: Level, candidate: Candidate, weights: Floats) -> Expr:
    """The minimiser over U_ad of Λ(v) + γ‖v + d‖², where v + d is the residual that holds v."""
    support, lifting, flux = level.support, candidate.lifting, candidate.flux
    if support.on_boundary:
        gamma, d = level.trace**2 / weights[2], lifting.neumann - dot(flux.field, level.geometry.normal)
    else:
        gamma, d = level.friedrichs**2 / weights[1], lifting.source + flux.divergence

    def control(mu: float) -> Expr:
        return support.clipped(
            (support.alpha * support.target - candidate.adjoint - gamma * d) / (support.alpha + gamma + mu)
        )

    return control(inside_ball(level, control, 0.0, gamma))


def paper_candidate(system: System, control: Expr, minimise_control: bool) -> Candidate:
    """The paper's upper bound is the one whose adjoint is zero: for energy tracking, q = y^d."""
    level = system.level
    if isinstance(level.problem.tracking, EnergyTracking):
        system = optimality_system(system.points, target_lifting(level, by_parts=False))
    fields = system.fields(system.start({}))
    candidate, weights = _alternate(system, fields, propose_for_fields(system, fields, control), _equal_weights(level))
    # The control moves only now: at β = 1 its minimiser is far from the optimal one.
    return _alternate(system, fields, candidate, weights, minimise_control=True)[0] if minimise_control else candidate


def reaction_diffusion_candidate(system: System, fields: Fields, newton: Candidate) -> Candidate:
    """Without constraints, τ and v are minimised together. That is the paper's majorant with its best ν."""
    level = system.level
    alpha = np.array([value.value for value in level.problem.control.alpha.values])[level.mesh.regions.labels]
    return _alternate(system, fields, newton, _equal_weights(level), True, level.support.mask / alpha)[0]


def _equal_weights(level: Level) -> Floats:
    return best_weights(np.array([1.0, 1.0, 1.0 if level.trace else 0.0]))


def _alternate(
    system: System,
    fields: Fields,
    candidate: Candidate,
    weights: Floats,
    minimise_control: bool = False,
    reaction: Floats | None = None,
) -> tuple[Candidate, Floats]:
    level, settings = system.level, system.level.problem.settings
    load = exact_load(system, candidate.control if reaction is None else level.support.minimiser(fields.adjoint, 0.0))
    best, least = candidate, np.inf
    for _ in range(settings.bound_steps):
        compliance = (weights[1] / level.friedrichs**2 + (0 if reaction is None else reaction)) / weights[0]
        on_neumann = weights[2] / weights[0] / level.trace**2 if level.trace else 0.0
        with closing(FluxSolver(level, compliance, on_neumann)) as solver:
            candidate = replace(candidate, flux=solver.solve(load, fields.flux.potential, fields.flux.extra, 1e-8))
        if minimise_control:
            candidate = replace(candidate, control=best_control(level, candidate, weights))
            load = exact_load(system, candidate.control) if reaction is None else load
        verdict = judge(level, candidate, optimum=False, split=False)
        level.watch.count("alternation", 1)
        upper, weights = verdict.control_cost.upper, best_weights(verdict.state.parts)
        settled = least - upper <= settings.bound_tolerance * verdict.state.parts.sum() ** 2
        if upper < least:
            best, least = candidate, upper
        if settled:
            break
    return best, weights
