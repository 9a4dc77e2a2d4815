"""Certificates from Newton's method, and for a given control. All collective."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.following import Following, balancing_shift, stiff_simplices
from hpcocp.solvers.level import LOAD_ACCURACY, Level, Load
from hpcocp.solvers.newton import Iterate, Newton
from hpcocp.solvers.roots import find_multipliers
from hpcocp.solvers.start import Start
from hpcocp.solvers.systems.system import Fields, System

MAX_CORRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Proposal:
    system: System
    fields: Fields
    certificate: Certificate
    steps: int


def exact_load(system: System, control: Expr, accuracy: float = LOAD_ACCURACY) -> Load:
    return system.level.load(system.lifting.data.load + system.level.controls.density(control), accuracy)


def admitting_multipliers(
    level: Level, unclipped: Callable[[Floats], Expr], scale: float, guess: Floats | None = None
) -> Floats:
    """Nearly the least μ for which the judge will admit `unclipped(μ)`. `scale` is what μ is added to in it."""
    spaces, constraints = level.spaces, level.controls.constraints

    def usage(index: int, multipliers: Floats) -> float:
        return spaces.usage(index, level.controls.clipped(unclipped(multipliers))).upper

    with level.watch.phase("loads"):
        return find_multipliers(constraints, usage, scale, 2 * spaces.usage_accuracy, guess=guess)


def best_multipliers(level: Level, adjoint: Expr, guess: Floats | None = None) -> Floats:
    alpha = level.problem.control.smallest_alpha
    return admitting_multipliers(level, lambda mu: level.controls.unclipped_minimiser(adjoint, mu), alpha, guess)


def projection(level: Level, value: Expr) -> Callable[[Expr], Expr]:
    """The map that takes `value` to its projection onto the admissible set, but for the clipping."""
    multipliers = admitting_multipliers(level, lambda mu: level.controls.parabola_minimum(value, 1.0, mu), 1.0)
    return lambda same: level.controls.parabola_minimum(same, 1.0, multipliers)


def certificate_for(system: System, fields: Fields, load: Load, compliance: Floats | float = 0.0) -> Certificate:
    """Complete a state and an adjoint with the flux for the state's `load`, and the adjoint's if it needs one."""
    level, adjoint = system.level, fields.adjoint_flux

    def adjoint_flux(solver: FluxSolver) -> Floats | None:
        if adjoint is None or adjoint.load is None:
            return None
        return solver.solve(adjoint.load, adjoint.potential, adjoint.extra).coefficients

    with closing(FluxSolver(level, compliance)) as solver:
        whole = load if fields.flux.load is None else load + fields.flux.load
        flux, error_means = solver.solve(whole, fields.flux.potential, fields.flux.extra)
        made = Certificate(system.lifting.kind, fields.state_vector, flux, fields.adjoint_vector, None, error_means)
        if adjoint is None or np.ndim(compliance) == 0:
            return replace(made, adjoint_flux=adjoint_flux(solver))
    with closing(FluxSolver(level)) as solver:
        return replace(made, adjoint_flux=adjoint_flux(solver))


def propose_for_control(system: System, control: Expr) -> Proposal:
    """The state, the adjoint and the fluxes of an admissible control. The certificate does not hold the control."""
    level = system.level
    load = exact_load(system, control)
    with level.watch.phase("state"):
        fields = system.fields(system.respond(level.load_vector(load)))
    return Proposal(system, fields, certificate_for(system, fields, load), 0)


def propose_by_newton(system: System, start: Start) -> Proposal:
    level, points = system.level, system.points
    stiff = anywhere(level.comm, stiff_simplices(system, 0.0))
    with level.watch.phase("newton"), closing(Newton(system, stiff)) as newton:
        now, data = _solve_with_exact_loads(system, newton, start)
        fields, load = system.fields(now.x), data + points.load(now.control)
        following, multipliers = Following(system, now), now.multipliers
        energy = system.energy(now.x) if level.spaces.floating else 0.0
        del now, data
    certificate = certificate_for(system, fields, load, following.compliance)
    if not following.present:
        certificate = replace(certificate, multipliers=best_multipliers(level, fields.adjoint, multipliers))
        return Proposal(system, fields, certificate, newton.steps)

    assert certificate.flux is not None
    own_flux = level.spaces.fluxes.function(certificate.flux)
    unbalanced = system.flux_data - level.form.absorbed(fields.flux.potential)
    with level.watch.phase("loads"):
        wanted = following.wanted(own_flux, unbalanced)

    def shifted(adjoint: Expr, flux: Flux, shift: float) -> Expr:
        return following.control(level.controls.unclipped_minimiser(adjoint, multipliers) + shift, wanted(flux) + shift)

    with level.watch.phase("loads"):
        shift = balancing_shift(level, unbalanced, partial(shifted, fields.adjoint, own_flux), energy)
    control = partial(shifted, shift=shift)
    projected = projection(level, control(fields.adjoint, own_flux))
    certificate = replace(certificate, multipliers=multipliers, control=lambda p, flux: projected(control(p, flux)))
    return Proposal(system, fields, certificate, newton.steps)


def _solve_with_exact_loads(system: System, newton: Newton, start: Start) -> tuple[Iterate, Load]:
    """Newton's method on the fixed rule, with what that rule misses of v̂ moved into the data.

    Returns the solution and those data.
    """
    level, points, controls = system.level, system.points, system.level.controls
    data = exact_load(system, ZERO, np.inf)
    now, _ = newton.solve(
        newton.at(system.start(start)), level.load_vector(data), max(system.accuracy, 0.1 * level.resolution)
    )
    for _ in range(MAX_CORRECTIONS):
        following = Following(system, now)
        control = following.control(controls.minimiser(system.fields(now.x).adjoint, now.multipliers), ZERO)
        # Where the control will follow the flux, the fixed rule is all there is to it.
        ruled = now.control * ~following.follows[:, None] if following.present else now.control
        data = exact_load(system, control) - points.load(ruled)
        if newton.gave_up:
            break
        if controls.constraints and not now.interior:
            missed = [level.spaces.usage(j, control).upper - points.usage(j, ruled) for j in range(len(points.limits))]
            newton.limits = points.limits - np.minimum(missed, 0.5 * np.abs(points.limits))
            now = newton.at(now.x, now.adjoint)
        now, moved = newton.solve(now, level.load_vector(data), system.accuracy)
        if moved <= level.resolution / level.looseness or newton.gave_up:
            break
    return now, data
