"""For each cost, how far J can lie from the computable Λ(v) = T(q) + 2ρ_v(p) + α‖v − u^d‖².

With e = y(v) − q and T(y) = ‖Cy − d‖², exactly J(v) = Λ(v) + 2ρ*(e) + ‖Ce‖², where
ρ*(z) = (Cq − d, Cz) − a(p, z) is the adjoint's residual. Everything here is collective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.candidate import Candidate
from hpcocp.bounds.duality import error_by_duality, is_regular
from hpcocp.bounds.majorant import SAFE, Majorant, NormSum, Residual, majorant
from hpcocp.discretisation.level import Level
from hpcocp.fields.expression import ZERO, Expr, Vector, dot, minus, plus, transform, where
from hpcocp.problem.problem import EnergyTracking, FluxTracking, L2Tracking


@dataclass(frozen=True, eq=False)
class Remainder:
    """Λ(v) − below ≤ J(v) ≤ Λ(v) + above, and min Λ − below − for_optimum ≤ J*. Arrays are over stages."""

    density: Expr  # of T(q)
    below: Floats
    above: Floats
    shares: Floats  # [cell]: of below + above + for_optimum
    state: Majorant
    # Of a bound on (α + μ)‖v − v̂‖², where v̂ minimises Λ.
    for_optimum: Callable[[Floats], Floats] = np.zeros_like


@singledispatch
def remainder(tracking: object, level: Level, candidate: Candidate, split: bool) -> Remainder:
    raise TypeError(tracking)


def _energy_density(level: Level, field: Vector) -> Expr:
    return dot(field, transform(level.geometry.conductivity, field))


@remainder.register
def _energy(tracking: EnergyTracking, level: Level, candidate: Candidate, split: bool) -> Remainder:
    """p = q − y^d makes ρ* vanish, which leaves Mikhlin's identity J(v) = Λ(v) + |||e|||²."""
    if candidate.adjoint is not energy_adjoint(tracking, candidate.lifting.function, candidate.discrete_state):
        raise ValueError("for energy tracking the adjoint must be q − y^d")
    state = majorant(level, candidate.state_residual(level, candidate.control), candidate.flux, split)
    density = _energy_density(level, level.geometry.gradient(candidate.adjoint))
    return Remainder(density, np.zeros(3), state.value**2, state.shares, state)


def energy_adjoint(tracking: EnergyTracking, lifted: Expr, discrete_state: Expr) -> Expr:
    """q − y^d, in an order that cancels a lifting by y^d exactly."""
    return discrete_state - (tracking.target - lifted)


@remainder.register
def _flux(tracking: FluxTracking, level: Level, candidate: Candidate, split: bool) -> Remainder:
    """With e* the Riesz representative of ρ*, J(v) = Λ(v) + |||e + e*|||² − |||e*|||²."""
    assert candidate.adjoint_flux is not None
    state_slope, adjoint_slope = map(level.geometry.gradient, (candidate.state, candidate.adjoint))
    wanted = plus(adjoint_slope, tracking.target)
    # The data themselves, not the lifting's: in the sum of the two residuals q cancels.
    support = level.support
    both = Residual(
        level.source + support.in_cells(candidate.control),
        level.neumann + support.on_neumann(candidate.control),
        wanted,
    )
    combined = majorant(level, both, candidate.flux, split)
    adjoint = majorant(level, Residual(ZERO, ZERO, minus(wanted, state_slope)), candidate.adjoint_flux)
    below, above = adjoint.value**2, combined.value**2
    shares = _blend((below, adjoint), (above, combined))
    return Remainder(_energy_density(level, minus(state_slope, tracking.target)), below, above, shares, combined)


@remainder.register
def _l2(tracking: L2Tracking, level: Level, candidate: Candidate, split: bool) -> Remainder:
    """|ρ*(e)| ≤ M_p M_y and ‖e‖ ≤ E, which is c_Ω M_y or better."""
    assert candidate.adjoint_flux is not None
    misfit = where(tracking.observed.indicator(level.mesh), candidate.state - tracking.target, 0)
    residual = candidate.state_residual(level, candidate.control)
    state = majorant(level, residual, candidate.flux, split)
    adjoint = majorant(
        level, Residual(misfit, ZERO, level.geometry.gradient(candidate.adjoint)), candidate.adjoint_flux
    )
    m_y, m_p = state.value, adjoint.value
    cross, error = 2 * m_p * m_y, NormSum(level.friedrichs * m_y, state.shares, state.parts)
    if split and error.value[SAFE] ** 2 > 0.5 * cross[SAFE] and is_regular(level):  # else it is not worth its time
        error = min(error, error_by_duality(level, residual, candidate.flux), key=lambda bound: bound.value[SAFE])
    error_squared = error.value**2

    # Moving the control by d changes the state by at most c‖d‖ in energy, and costs (α + μ)‖d‖².
    control = level.problem.control
    c = level.support_constant
    convexity = control.smallest_alpha + candidate.multiplier
    stability = c**2 / convexity
    if not control.support.on_facets and control.support.labels <= tracking.observed.labels:
        stability = min(stability, 0.5 / math.sqrt(convexity))

    def for_optimum(distance_squared: Floats) -> Floats:
        return stability * m_p**2 + 2 * m_p * c * np.sqrt(distance_squared / convexity)

    shares = _blend((cross, state), (error_squared, error), (cross + stability * m_p**2, adjoint))
    return Remainder(misfit**2, cross, cross + error_squared, shares, state, for_optimum)


def _blend(*parts: tuple[Floats, NormSum]) -> Floats:
    whole = sum(size[SAFE] for size, _ in parts)
    return np.sum([size[SAFE] / (whole or 1) * part.shares for size, part in parts], axis=0)
