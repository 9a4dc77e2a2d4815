"""Certificates from Newton's method, and for a given control. All collective."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate, Recipe
from hpcocp.bounds.l2_error.h2_regularity import is_regular
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.control import Parabola
from hpcocp.problem.cost_terms.term import Norm
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.optimisation.control_recovery import (
    ControlRecovery,
    balancing_shift,
    control_recovery,
    stiff_simplices,
)
from hpcocp.solvers.optimisation.outer_loops import exact_load, solve_with_exact_loads
from hpcocp.solvers.optimisation.phases import Phase
from hpcocp.solvers.optimisation.semismooth_newton import Newton
from hpcocp.solvers.pde.assembly import Assembly, Load
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver
from hpcocp.solvers.pde.flux_equilibration import FluxSolver
from hpcocp.solvers.pde.observation import AdjointLoad
from hpcocp.solvers.pde.output_loads import OutputLoads
from hpcocp.solvers.pde.state import DiscreteSolution, FluxResidual
from hpcocp.solvers.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class Proposal:
    """A certificate, with the solution that it was made from."""

    system: OptimalitySystem
    solution: DiscreteSolution
    certificate: Certificate
    steps: int
    phase: Phase | None = None  # in which Newton's method ended

    @property
    def gave_up(self) -> bool:
        return self.phase is Phase.FAILED


def admitting_multipliers(
    points: ControlCoupling,
    parabola: Parabola,
    control: Callable[[Floats], Expr] | None = None,
    guess: Floats | None = None,
) -> Floats:
    """Return nearly the least μ for which the judge admits the parabola's minimum, or a `control` like it."""
    assembly, controls = points.assembly, points.controls
    if not controls.constraints:
        return np.zeros(0)
    admitted = control or partial(controls.minimum, parabola)
    with assembly.watch.phase("loads"):
        accuracy = 2 * assembly.discrete.usage_accuracy
        return points.admitting_multipliers(
            parabola, lambda mu: assembly.discrete.usages(admitted(mu)), accuracy, guess
        )


def best_multipliers(points: ControlCoupling, adjoint: Expr, guess: Floats | None = None) -> Floats:
    """Return nearly the least μ for which the judge admits v̂."""
    return admitting_multipliers(points, points.controls.parabola(adjoint), guess=guess)


def projection(
    points: ControlCoupling, value: Expr, finish: Callable[[Expr], Expr] = lambda v: v
) -> Callable[[Expr], Expr]:
    """Return the map that takes `value` to its projection onto the admissible set, but for the clipping.

    `finish` may put back parts of it that should not move.
    """
    controls = points.controls

    def moved(same: Expr, multipliers: Floats) -> Expr:
        return finish(controls.free_minimum(Parabola(same), multipliers))

    multipliers = admitting_multipliers(points, Parabola(value), lambda mu: controls.clipped(moved(value, mu)))
    return lambda same: moved(same, multipliers)


def _judge_may_ask(assembly: Assembly) -> bool:
    """Tell whether the judge may ask for a response. Only then are the solvers worth their memory."""
    needs_means = any(term.norm is not Norm.ENERGY for term in assembly.problem.cost)
    return bool(assembly.problem.outputs) or (needs_means and not is_regular(assembly.discrete))


def certificate_for(
    system: OptimalitySystem, solution: DiscreteSolution, load: Load, compliance: Floats | float = 0.0
) -> Certificate:
    """Complete a state and an adjoint with the flux for the state's `load`, and the adjoint's if it needs one."""
    assembly, adjoint, auxiliary = system.assembly, solution.adjoint_flux, system.assembly.shared(AuxiliarySolver)
    whole = load if solution.flux.load is None else load + solution.flux.load
    adjoint_flux = None
    with ExitStack() as cleanup:

        def flux_solver(compliance: Floats | float) -> FluxSolver:
            cleanup.close()
            if _judge_may_ask(assembly) and np.ndim(compliance) == 0:
                return auxiliary.flux_solver
            return cleanup.enter_context(closing(FluxSolver(assembly, compliance)))

        solver = flux_solver(compliance)
        flux, error_means = solver.solve(whole, solution.flux.potential, solution.flux.flux_moments)
        if adjoint and adjoint.load is not None:
            solver = flux_solver(0.0) if np.ndim(compliance) else solver
            adjoint_flux = solver.solve_adjoint(adjoint.load, adjoint.potential, adjoint.flux_moments).coefficients
    return Certificate(
        system.lifting.kind,
        state=solution.state_vector,
        flux=flux,
        adjoint=solution.adjoint_vector,
        adjoint_flux=adjoint_flux,
        error_means=error_means,
        regularisation=assembly.regularisation,
        auxiliary=auxiliary,
    )


def _with_outputs(assembly: Assembly, solution: DiscreteSolution, slopes: Floats) -> DiscreteSolution:
    """Add Σ γ_k ℓ_k to the adjoint's load. The solution's `adjoint` becomes the pressure that the control sees."""
    if not slopes.any():
        return solution
    outputs, space, own = assembly.shared(OutputLoads), assembly.space, solution.adjoint_flux
    assert solution.adjoint_vector is not None and own and own.load
    vector = solution.adjoint_vector + outputs.dual(slopes)
    adjoint, load = space.function(space.gather(vector)), AdjointLoad(own.load, own.flux_moments) + outputs.load(slopes)
    pressure = adjoint + assembly.discrete.outputs.direct(slopes)[assembly.controls.measure]
    flux = FluxResidual(adjoint, load.gradient, load.load)
    return replace(solution, adjoint_vector=vector, adjoint=pressure, adjoint_flux=flux)


def propose_for_control(system: OptimalitySystem, control: Expr) -> Proposal:
    """Solve for the state, the adjoint and the fluxes of an admissible control, which the certificate leaves out."""
    assembly = system.assembly
    load = exact_load(system, control)
    with assembly.watch.phase("state"):
        solution = system.solution(system.respond(assembly.load_vector(load)))
    slopes: Floats = np.zeros(len(assembly.problem.outputs))
    if assembly.problem.outputs_shape_the_optimum:
        outputs, whole_load = (
            assembly.shared(OutputLoads),
            assembly.discrete.data.load + assembly.controls.integrand(control),
        )
        slopes = outputs.slopes_at(outputs.values(system.whole_state(solution.state_vector), whole_load))
    solution = _with_outputs(assembly, solution, slopes)
    return Proposal(system, solution, replace(certificate_for(system, solution, load), slopes=slopes), 0)


def proposals_by_newton(system: OptimalitySystem, start: WarmStart) -> Iterator[Proposal]:
    """Yield Newton's proposal, and a second one with v̂ if the first avoided v̂ only because it chatters.

    A recovered control puts a polynomial in place of the data. If those vary, v̂ may still be better.
    """
    yield (first := propose_by_newton(system, start))
    data = system.fixed_load[system.assembly.controls.measure]
    if first.phase is Phase.INTERIOR and not data.is_constant and not _is_stiff(system):
        yield propose_by_newton(system, start, avoid_chatter=False)


def _is_stiff(system: OptimalitySystem) -> bool:
    return anywhere(system.assembly.comm, stiff_simplices(system, 0.0))


def propose_by_newton(system: OptimalitySystem, start: WarmStart, avoid_chatter: bool = True) -> Proposal:
    """Solve the optimality system, and return the certificate for its optimum."""
    assembly, points = system.assembly, system.points
    may_chatter = avoid_chatter and points.kinked and system.may_chatter
    with assembly.watch.phase("newton"), closing(Newton(system, _is_stiff(system))) as newton:
        iterate, data = solve_with_exact_loads(system, newton, start, may_chatter)
        points.restore_ramps()
        slopes, multipliers = points.slopes(iterate.multipliers), iterate.multipliers[: len(points.plain.limits)]
        solution = _with_outputs(assembly, system.solution(iterate.x), slopes)
        load = data + points.load(iterate.control)
        recovery = control_recovery(system, iterate, newton.phase)
        energy = system.energy(iterate.x) if assembly.discrete.floating else 0.0
    steps, phase = newton.steps, newton.phase
    del newton, iterate, data
    if not _judge_may_ask(assembly):
        assembly.free_the_stiffness()
    certificate = certificate_for(system, solution, load, recovery.compliance if recovery else 0.0)
    certificate = replace(certificate, slopes=slopes)
    if recovery:
        assert certificate.flux is not None
        recipe = _recovered_control(system, recovery, solution, certificate.flux, multipliers, energy)
        certificate = replace(certificate, multipliers=multipliers, control=recipe)
    else:
        certificate = replace(certificate, multipliers=best_multipliers(points.plain, solution.adjoint, multipliers))
    return Proposal(system, solution, certificate, steps, phase)


def _recovered_control(
    system: OptimalitySystem,
    recovery: ControlRecovery,
    solution: DiscreteSolution,
    coefficients: Floats,
    multipliers: Floats,
    energy: float,
) -> Recipe:
    """Return the admissible control that balances the flux with these coefficients where it is stiff."""
    assembly = system.assembly
    own_flux = assembly.discrete.fluxes.function(coefficients)
    unbalanced = system.fixed_load - assembly.form.absorbed(solution.flux.potential)

    def shifted(adjoint: Expr, flux: Flux, shift: float) -> Expr:
        elsewhere = assembly.controls.unclipped_minimiser(adjoint, multipliers)
        return recovery.with_zeros(recovery.control(elsewhere + shift, balancing(flux) + shift))

    with assembly.watch.phase("loads"):
        balancing = recovery.balancing_control(own_flux, unbalanced)
        shift = balancing_shift(assembly, unbalanced, partial(shifted, solution.adjoint, own_flux), energy)
    projected = projection(system.points.plain, shifted(solution.adjoint, own_flux, shift), recovery.with_zeros)
    return lambda adjoint, flux: projected(shifted(adjoint, flux, shift))
