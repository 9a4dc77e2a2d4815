"""The discrete optimum: the loops around Newton's method, for ramps, exact loads and soft limits. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.optimisation.control_recovery import Following
from hpcocp.solvers.optimisation.semismooth_newton import Iterate, Newton
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Load
from hpcocp.solvers.warm_start import WarmStart

MAX_WIDENINGS, MAX_CORRECTIONS, MAX_MODELS = 6, 3, 60
DYING_DOWN, SLIGHT = 0.1, 2e-3  # a last correction that shows no chatter: relative to the first, or to the solution
SETTLED_MODEL = 0.1  # the error of a new model's start, relative to the discretisation's, that ends its renewal


def exact_load(system: System, control: Expr, accuracy: float = LOAD_ACCURACY) -> Load:
    return system.assembly.load(system.lifting.data.load + system.assembly.controls.integrand(control), accuracy)


def solve_with_exact_loads(system: System, newton: Newton, start: WarmStart, may_chatter: bool) -> tuple[Iterate, Load]:
    """Newton's method on the fixed rule, with what that rule misses of v̂ moved into the data.

    Returns the solution and those data. If v̂ `may_chatter`, and seems to, the control stays on the central path.
    """
    assembly = system.assembly
    data = exact_load(system, ZERO, np.inf)
    vector, rough = assembly.load_vector(data), max(system.accuracy, 0.1 * assembly.resolution)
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
    return corrected, data


def _corrected(system: System, newton: Newton, now: Iterate) -> tuple[Iterate, Load, bool]:
    """The solution, its data, and whether the corrections were dying down."""
    assembly, points, controls = system.assembly, system.points, system.assembly.controls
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
                np.array([usage.interval.upper for usage in assembly.discrete.usages(control)])
                - points.usages(ruled)[0]
            )
            now = newton.with_limits(now, points.limits - np.minimum(missed, 0.5 * points.usages(now.control)[1]))
        now, moved = _solve(system, newton, now, assembly.load_vector(data), system.accuracy)
        moves.append(moved)
        if moved <= assembly.resolution / assembly.friedrichs_ratio or newton.gave_up:
            return now, data, not newton.gave_up
    return now, data, not newton.gave_up and moves[-1] < max(DYING_DOWN * moves[0], SLIGHT)


def _solve(system: System, newton: Newton, now: Iterate, data: Floats, accuracy: float) -> tuple[Iterate, float]:
    """As `Newton.solve`. With soft limits, each solution is the centre of the next quadratic model."""
    if system.is_quadratic:
        return newton.solve(now, data, accuracy)
    assembly, errors = system.assembly, list[float]()
    x, control = now.x, now.control
    for _ in range(MAX_MODELS):
        newton.linearise_cost(x)
        had_taken_it = newton.took_the_path
        now, error = newton.solve(newton.at(x), data, accuracy)
        errors.append(error)
        settled = error <= max(SETTLED_MODEL * assembly.resolution / assembly.friedrichs_ratio, accuracy)
        if settled or now.interior or newton.gave_up:
            break
        # Full steps are faster as long as they gain. The first centre need not even meet the state equation.
        gains = error <= min(errors) or newton.took_the_path != had_taken_it
        length = 1.0 if gains else system.step_towards(x, now.x, now.control - control)
        x, control = x + length * (now.x - x), control + length * (now.control - control)
    else:
        assembly.watch.warn(
            "the soft limits' iteration did not converge on some mesh; the bounds hold, but are wider there"
        )
    return now, errors[0]
