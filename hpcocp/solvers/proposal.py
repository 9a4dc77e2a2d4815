"""Certificates from Newton's method, and for a given control. All collective."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate
from hpcocp.bounds.l2_error.regular import is_regular
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.control import Parabola
from hpcocp.problem.terms.term import Norm
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.optimisation.control_recovery import Following, balancing_shift, stiff_simplices
from hpcocp.solvers.optimisation.defect_correction import exact_load, solve_with_exact_loads
from hpcocp.solvers.optimisation.semismooth_newton import Newton
from hpcocp.solvers.pde.assembly import Load
from hpcocp.solvers.pde.auxiliary import AuxiliarySolver
from hpcocp.solvers.pde.flux_equilibration import FluxSolver
from hpcocp.solvers.pde.state import Fields
from hpcocp.solvers.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class Proposal:
    system: System
    fields: Fields
    certificate: Certificate
    steps: int
    gave_up: bool = False  # whether Newton's method did
    avoids_chatter: bool = False  # whether the control follows the flux for that reason alone


def admitting_multipliers(
    points: ControlPoints,
    parabola: Parabola,
    control: Callable[[Floats], Expr] | None = None,
    guess: Floats | None = None,
) -> Floats:
    """Nearly the least μ for which the judge will admit the parabola's minimum, or a `control` that resembles it."""
    assembly, controls = points.assembly, points.controls
    if not controls.constraints:
        return np.zeros(0)
    admitted = control or partial(controls.minimum, parabola)
    with assembly.watch.phase("loads"):
        accuracy = 2 * assembly.discrete.usage_accuracy
        return points.admitting_multipliers(
            parabola, lambda mu: assembly.discrete.usages(admitted(mu)), accuracy, guess
        )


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
    assembly, adjoint, auxiliary = system.assembly, fields.adjoint_flux, system.assembly.shared(AuxiliarySolver)
    whole, adjoint_flux = load if fields.flux.load is None else load + fields.flux.load, None
    # The plain solver is kept for the judge only if it may ask for a response. Otherwise its memory is freed.
    kept = any(term.norm is not Norm.ENERGY for term in assembly.problem.cost) and not is_regular(assembly.discrete)
    with ExitStack() as cleanup:

        def made(compliance: Floats | float) -> FluxSolver:
            cleanup.close()
            if kept and np.ndim(compliance) == 0:
                return auxiliary.flux_solver
            return cleanup.enter_context(closing(FluxSolver(assembly, compliance)))

        solver = made(compliance)
        flux, error_means = solver.solve(whole, fields.flux.potential, fields.flux.extra)
        if adjoint and adjoint.load is not None:
            solver = made(0.0) if np.ndim(compliance) else solver
            adjoint_flux = solver.solve_adjoint(adjoint.load, adjoint.potential, adjoint.extra).coefficients
    vectors = fields.state_vector, flux, fields.adjoint_vector, adjoint_flux, error_means
    return Certificate(system.lifting.kind, *vectors, auxiliary=auxiliary)


def propose_for_control(system: System, control: Expr) -> Proposal:
    """The state, the adjoint and the fluxes of an admissible control. The certificate does not hold the control."""
    assembly = system.assembly
    load = exact_load(system, control)
    with assembly.watch.phase("state"):
        fields = system.fields(system.respond(assembly.load_vector(load)))
    return Proposal(system, fields, certificate_for(system, fields, load), 0)


def proposals_by_newton(system: System, start: WarmStart) -> Iterator[Proposal]:
    """A control that follows the flux puts a polynomial in place of the data. If those vary, v̂ may be better."""
    yield (first := propose_by_newton(system, start))
    if first.avoids_chatter and not system.flux_data[system.assembly.controls.measure].is_constant:
        yield propose_by_newton(system, start, minds_chatter=False)


def propose_by_newton(system: System, start: WarmStart, minds_chatter: bool = True) -> Proposal:
    assembly, points = system.assembly, system.points
    stiff = anywhere(assembly.comm, stiff_simplices(system, 0.0))
    with assembly.watch.phase("newton"), closing(Newton(system, stiff)) as newton:
        now, data = solve_with_exact_loads(
            system, newton, start, minds_chatter and points.kinked and system.may_chatter
        )
        points.restore_ramps()
        fields, load = system.fields(now.x), data + points.load(now.control)
        following, multipliers = Following(system, now), now.multipliers
        energy = system.energy(now.x) if assembly.discrete.floating else 0.0
        del now, data
    certificate = certificate_for(system, fields, load, following.compliance)
    if not following.present:
        certificate = replace(certificate, multipliers=best_multipliers(points, fields.adjoint, multipliers))
        return Proposal(system, fields, certificate, newton.steps, newton.gave_up)

    assert certificate.flux is not None
    own_flux = assembly.discrete.fluxes.function(certificate.flux)
    unbalanced = system.flux_data - assembly.form.absorbed(fields.flux.potential)
    with assembly.watch.phase("loads"):
        wanted = following.wanted(own_flux, unbalanced)

    def shifted(adjoint: Expr, flux: Flux, shift: float) -> Expr:
        elsewhere = assembly.controls.unclipped_minimiser(adjoint, multipliers)
        return following.with_zeros(following.control(elsewhere + shift, wanted(flux) + shift))

    with assembly.watch.phase("loads"):
        shift = balancing_shift(assembly, unbalanced, partial(shifted, fields.adjoint, own_flux), energy)
    control = partial(shifted, shift=shift)
    projected = projection(points, control(fields.adjoint, own_flux), following.with_zeros)
    certificate = replace(certificate, multipliers=multipliers, control=lambda p, flux: projected(control(p, flux)))
    return Proposal(system, fields, certificate, newton.steps, newton.gave_up, newton.stays_interior and not stiff)
