"""Candidates from Newton's method, and for a given control. All collective."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.candidate import Candidate
from hpcocp.discretisation.level import Level, Load
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.mesh.mesh import CellData
from hpcocp.parallel.collective import anywhere
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.following import Following, stiff_simplices
from hpcocp.solvers.newton import Iterate, Newton
from hpcocp.solvers.roots import multiplier_for
from hpcocp.solvers.systems import Fields, System

MAX_CORRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Proposal:
    system: System
    fields: Fields
    candidate: Candidate
    steps: int


def exact_load(system: System, control: Expr, accuracy: float = 3e-3) -> Load:
    level, lifting = system.level, system.lifting
    in_cells, on_neumann = level.support.in_cells(control), level.support.on_neumann(control)
    return level.load(lifting.source + in_cells, lifting.neumann + on_neumann, accuracy)


def inside_ball(level: Level, control: Callable[[float], Expr], guess: float, scale: float) -> float:
    """Nearly the least μ for which the judge will find `control(μ)` inside the ball."""
    support = level.support
    if support.radius is None:
        return 0.0
    limit = float(np.nextafter(np.nextafter(support.radius**2, 0), 0))
    with level.watch.phase("loads"):
        return multiplier_for(
            lambda mu: support.norm_squared(control(mu)).upper, limit, guess, scale, 2 * support.norm_accuracy
        )


def best_multiplier(level: Level, adjoint: Expr, guess: float) -> float:
    return inside_ball(
        level, lambda mu: level.support.minimiser(adjoint, mu), guess, level.problem.control.smallest_alpha
    )


def solve_fluxes(
    level: Level, fields: Fields, load: Load, compliance: Floats | float = 0.0
) -> tuple[Flux, Flux | None]:
    """The flux for the state's `load`, and the adjoint's if the cost has one."""
    adjoint, shared = fields.adjoint_flux, np.ndim(compliance) == 0
    with closing(FluxSolver(level, compliance)) as solver:
        flux = solver.solve(load, fields.flux.potential, fields.flux.extra)
        if adjoint is None:
            return flux, None
        assert adjoint.load is not None
        if shared:
            return flux, solver.solve(adjoint.load, adjoint.potential, adjoint.extra)
    with closing(FluxSolver(level)) as solver:
        return flux, solver.solve(adjoint.load, adjoint.potential, adjoint.extra)


def propose_for_fields(system: System, fields: Fields, control: Expr, load: Load | None = None) -> Candidate:
    """Complete a state, an adjoint and a control with their fluxes."""
    fluxes = solve_fluxes(system.level, fields, load or exact_load(system, control))
    return Candidate(system.lifting, fields.discrete_state, fields.adjoint, control, 0.0, *fluxes)


def propose_for_control(system: System, control: Expr) -> Proposal:
    """The state, the adjoint and the fluxes of a given control."""
    level = system.level
    load = exact_load(system, control)
    with level.watch.phase("state"):
        fields = system.fields(system.respond(level.load_vector(load)))
    return Proposal(system, fields, propose_for_fields(system, fields, control, load), 0)


def propose_by_newton(system: System, start: CellData) -> Proposal:
    level, points, support = system.level, system.points, system.level.support
    stiff = anywhere(level.comm, stiff_simplices(points, 0.0))
    with level.watch.phase("newton"), closing(Newton(system, stiff)) as newton:
        now, data = _solve_with_exact_loads(system, newton, start)
        fields, load = system.fields(now.x), data + points.load(now.control)
        following, multiplier = Following(points, now), now.multiplier
        del now, data
    fluxes = solve_fluxes(level, fields, load, following.compliance)
    if following.present:
        with level.watch.phase("loads"):
            wanted = following.wanted(system.lifting, fluxes[0])
        unclipped = support.unclipped(fields.adjoint, multiplier)

        def control_of(shrinkage: float) -> Expr:
            return following.control(*(support.clipped(part / (1 + shrinkage)) for part in (unclipped, wanted)))

        control = control_of(inside_ball(level, control_of, 0.0, 1.0))
    else:
        multiplier = best_multiplier(level, fields.adjoint, multiplier)
        control = support.minimiser(fields.adjoint, multiplier)
    candidate = Candidate(system.lifting, fields.discrete_state, fields.adjoint, control, multiplier, *fluxes)
    return Proposal(system, fields, candidate, newton.steps)


def _solve_with_exact_loads(system: System, newton: Newton, start: CellData) -> tuple[Iterate, Load]:
    """Newton's method on the fixed rule, with what that rule misses of v̂ moved into the data.

    Returns the solution and those data.
    """
    level, points, support = system.level, system.points, system.level.support
    data = exact_load(system, ZERO, np.inf)
    now, _ = newton.solve(
        newton.at(system.start(start)), level.load_vector(data), max(system.accuracy, 0.1 * level.resolution)
    )
    for _ in range(MAX_CORRECTIONS):
        following = Following(points, now)
        control = following.control(support.minimiser(system.fields(now.x).adjoint, now.multiplier), ZERO)
        # Where the control will follow the flux, the fixed rule is all there is to it.
        ruled = now.control * ~following.follows[:, None] if following.present else now.control
        data = exact_load(system, control) - points.load(ruled)
        if newton.gave_up:
            break
        if support.radius is not None and not now.interior:
            missed = support.norm_squared(control).upper - points.integral(ruled**2)
            newton.radius = np.sqrt(max(support.radius**2 - missed, 0.5 * support.radius**2))
            now = newton.at(now.x, now.adjoint)
        now, moved = newton.solve(now, level.load_vector(data), system.accuracy)
        if moved <= level.resolution or newton.gave_up:
            break
    return now, data
