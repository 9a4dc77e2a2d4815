"""Certificates from Newton's method, and for a given control. All collective."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.regular import is_regular
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.control import Parabola
from hpcocp.problem.terms.term import Norm
from hpcocp.solvers.auxiliary import AuxiliarySolver
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.following import Following, balancing_shift, stiff_simplices
from hpcocp.solvers.level import LOAD_ACCURACY, Load
from hpcocp.solvers.newton import Iterate, Newton
from hpcocp.solvers.start import Start
from hpcocp.solvers.state import Fields
from hpcocp.solvers.systems.system import System

MAX_WIDENINGS, MAX_CORRECTIONS, MAX_MODELS = 6, 3, 60
DYING_DOWN, SLIGHT = 0.1, 2e-3  # a last correction that shows no chatter: relative to the first, or to the solution
SETTLED_MODEL = 0.1  # the error of a new model's start, relative to the discretisation's, that ends its renewal


@dataclass(frozen=True, eq=False)
class Proposal:
    system: System
    fields: Fields
    certificate: Certificate
    steps: int


def exact_load(system: System, control: Expr, accuracy: float = LOAD_ACCURACY) -> Load:
    return system.level.load(system.lifting.data.load + system.level.controls.density(control), accuracy)


def admitting_multipliers(
    points: ControlPoints,
    parabola: Parabola,
    control: Callable[[Floats], Expr] | None = None,
    guess: Floats | None = None,
) -> Floats:
    """Nearly the least μ for which the judge will admit the parabola's minimum, or a `control` that resembles it."""
    level, controls = points.level, points.controls
    if not controls.constraints:
        return np.zeros(0)
    admitted = control or partial(controls.minimum, parabola)
    with level.watch.phase("loads"):
        accuracy = 2 * level.spaces.usage_accuracy
        return points.admitting_multipliers(parabola, lambda mu: level.spaces.usages(admitted(mu)), accuracy, guess)


def best_multipliers(points: ControlPoints, adjoint: Expr, guess: Floats | None = None) -> Floats:
    return admitting_multipliers(points, points.controls.parabola(adjoint), guess=guess)


def projection(
    points: ControlPoints, value: Expr, finish: Callable[[Expr], Expr] = lambda v: v
) -> Callable[[Expr], Expr]:
    """The map that takes `value` to its projection onto the admissible set, but for the clipping.

    `finish` may put back parts of it that should not move.
    """
    controls = points.controls

    def moved(same: Expr, multipliers: Floats) -> Expr:
        return finish(controls.free_minimum(Parabola(same), multipliers))

    multipliers = admitting_multipliers(points, Parabola(value), lambda mu: controls.clipped(moved(value, mu)))
    return lambda same: moved(same, multipliers)


def certificate_for(system: System, fields: Fields, load: Load, compliance: Floats | float = 0.0) -> Certificate:
    """Complete a state and an adjoint with the flux for the state's `load`, and the adjoint's if it needs one."""
    level, adjoint, auxiliary = system.level, fields.adjoint_flux, system.level.shared(AuxiliarySolver)
    whole, adjoint_flux = load if fields.flux.load is None else load + fields.flux.load, None
    # The plain solver is kept for the judge only if it may ask for a response. Otherwise its memory is freed.
    kept = any(term.norm is not Norm.ENERGY for term in level.problem.cost) and not is_regular(level.spaces)
    with ExitStack() as cleanup:

        def made(compliance: Floats | float) -> FluxSolver:
            cleanup.close()
            if kept and np.ndim(compliance) == 0:
                return auxiliary.flux_solver
            return cleanup.enter_context(closing(FluxSolver(level, compliance)))

        solver = made(compliance)
        flux, error_means = solver.solve(whole, fields.flux.potential, fields.flux.extra)
        if adjoint and adjoint.load is not None:
            solver = made(0.0) if np.ndim(compliance) else solver
            adjoint_flux = solver.solve(adjoint.load, adjoint.potential, adjoint.extra).coefficients
    vectors = fields.state_vector, flux, fields.adjoint_vector, adjoint_flux, error_means
    return Certificate(system.lifting.kind, *vectors, auxiliary=auxiliary)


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
        points.restore_ramps()
        fields, load = system.fields(now.x), data + points.load(now.control)
        following, multipliers = Following(system, now), now.multipliers
        energy = system.energy(now.x) if level.spaces.floating else 0.0
        del now, data
    certificate = certificate_for(system, fields, load, following.compliance)
    if not following.present:
        certificate = replace(certificate, multipliers=best_multipliers(points, fields.adjoint, multipliers))
        return Proposal(system, fields, certificate, newton.steps)

    assert certificate.flux is not None
    own_flux = level.spaces.fluxes.function(certificate.flux)
    unbalanced = system.flux_data - level.form.absorbed(fields.flux.potential)
    with level.watch.phase("loads"):
        wanted = following.wanted(own_flux, unbalanced)

    def shifted(adjoint: Expr, flux: Flux, shift: float) -> Expr:
        elsewhere = level.controls.unclipped_minimiser(adjoint, multipliers)
        return following.with_zeros(following.control(elsewhere + shift, wanted(flux) + shift))

    with level.watch.phase("loads"):
        shift = balancing_shift(level, unbalanced, partial(shifted, fields.adjoint, own_flux), energy)
    control = partial(shifted, shift=shift)
    projected = projection(points, control(fields.adjoint, own_flux), following.with_zeros)
    certificate = replace(certificate, multipliers=multipliers, control=lambda p, flux: projected(control(p, flux)))
    return Proposal(system, fields, certificate, newton.steps)


def _solve_with_exact_loads(system: System, newton: Newton, start: Start) -> tuple[Iterate, Load]:
    """Newton's method on the fixed rule, with what that rule misses of v̂ moved into the data.

    Returns the solution and those data.
    """
    level = system.level
    data, may_chatter = exact_load(system, ZERO, np.inf), system.points.kinked and system.may_chatter
    vector, rough = level.load_vector(data), max(system.accuracy, 0.1 * level.resolution)
    now, _ = newton.widened(newton.at(system.start(start)))
    for attempt in range(MAX_WIDENINGS):
        newton.suspects_chatter = may_chatter and (attempt > 0 or not start.is_cold)
        now, _ = _solve(system, newton, now, vector, rough)
        now, unsettled = newton.widened(now)
        if not unsettled:
            break
    newton.suspects_chatter = False
    corrected, data, settled = _corrected(system, newton, now)
    if not settled and may_chatter and not corrected.interior:
        now, _ = newton.solve(newton.restart_interior(now, vector), vector, rough)
        corrected, data, _ = _corrected(system, newton, now)
    if newton.gave_up:
        level.watch.warn("Newton's method did not converge on some mesh; the bounds hold, but are wider there")
    return corrected, data


def _corrected(system: System, newton: Newton, now: Iterate) -> tuple[Iterate, Load, bool]:
    """The solution, its data, and whether the corrections were dying down."""
    level, points, controls = system.level, system.points, system.level.controls
    moves = list[float]()
    for _ in range(MAX_CORRECTIONS):
        following = Following(system, now)
        control = following.control(controls.minimiser(system.adjoint_function(now.x), now.multipliers), ZERO)
        # Where the control will follow the flux, the fixed rule is all there is to it.
        ruled = now.control * ~following.follows[:, None] if following.present else now.control
        data = exact_load(system, control) - points.load(ruled)
        if newton.gave_up:
            break
        if not system.is_quadratic:
            system.correct(now.x)
        if controls.constraints and not now.interior:
            missed = (
                np.array([usage.interval.upper for usage in level.spaces.usages(control)]) - points.usages(ruled)[0]
            )
            now = newton.with_limits(now, points.limits - np.minimum(missed, 0.5 * points.usages(now.control)[1]))
        now, moved = _solve(system, newton, now, level.load_vector(data), system.accuracy)
        moves.append(moved)
        if moved <= level.resolution / level.looseness or newton.gave_up:
            return now, data, not newton.gave_up
    return now, data, not newton.gave_up and moves[-1] < max(DYING_DOWN * moves[0], SLIGHT)


def _solve(system: System, newton: Newton, now: Iterate, data: Floats, accuracy: float) -> tuple[Iterate, float]:
    """As `Newton.solve`. With soft limits, each solution is the centre of the next quadratic model."""
    if system.is_quadratic:
        return newton.solve(now, data, accuracy)
    level, errors = system.level, list[float]()
    x, control = now.x, now.control
    for _ in range(MAX_MODELS):
        newton.linearise_cost(x)
        had_taken_it = newton.took_the_path
        now, error = newton.solve(newton.at(x), data, accuracy)
        errors.append(error)
        settled = error <= max(SETTLED_MODEL * level.resolution / level.looseness, accuracy)
        if settled or now.interior or newton.gave_up:
            break
        # Full steps are faster as long as they gain. The first centre need not even meet the state equation.
        gains = error <= min(errors) or newton.took_the_path != had_taken_it
        length = 1.0 if gains else system.step_towards(x, now.x, now.control - control)
        x, control = x + length * (now.x - x), control + length * (now.control - control)
    else:
        level.watch.warn(
            "the soft limits' iteration did not converge on some mesh; the bounds hold, but are wider there"
        )
    return now, errors[0]
