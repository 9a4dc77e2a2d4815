"""The discrete optimum: the loops around Newton's method, for ramps, exact loads and soft limits. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_recovery import control_recovery
from hpcocp.solvers.optimisation.phases import Event, Phase
from hpcocp.solvers.optimisation.semismooth_newton import Iterate, Newton
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Load
from hpcocp.solvers.warm_start import WarmStart

MAX_WIDENINGS, MAX_CORRECTIONS, MAX_MODELS = 6, 3, 60
ROUGH = 0.3  # the accuracy before the first correction, relative to the discretisation error
DYING_DOWN, SLIGHT = 0.1, 2e-3  # a last correction that shows no chatter: relative to the first, or to the solution
CANCELLING = 0.3  # a control that leaves less of the data's load is integrated with the data, for their errors' sake
SETTLED_MODEL = 0.1  # the error of a new model's start, relative to the discretisation's, that ends its renewal


def exact_load(system: OptimalitySystem, control: Expr, accuracy: float = LOAD_ACCURACY) -> Load:
    """Return the load of the data and a control, integrated adaptively and not by the fixed rule."""
    return system.assembly.load(system.lifting.data.load + system.assembly.controls.integrand(control), accuracy)


def solve_with_exact_loads(
    system: OptimalitySystem, newton: Newton, start: WarmStart, may_chatter: bool
) -> tuple[Iterate, Load]:
    """Solve on the fixed rule, with what that rule misses of v̂ moved into the data. Return the solution and the data.

    If v̂ `may_chatter`, two signs are taken for it: a crawl from a good start, and corrections that do not die down.
    """
    assembly = system.assembly
    fixed = exact_load(system, ZERO, _load_accuracy(system))
    vector = assembly.load_vector(fixed)
    accuracy = max(system.accuracy, ROUGH * assembly.resolution)
    now, _ = newton.widen_ramps(newton.at(system.start(start)))
    for attempt in range(MAX_WIDENINGS):
        good_start = attempt > 0 or not start.is_cold
        on_crawl = Event.CHATTER if may_chatter and good_start else Event.CRAWL
        now, _ = _solve(system, newton, now, vector, accuracy, on_crawl, is_checked_later=not may_chatter)
        now, unsettled = newton.widen_ramps(now)
        if not unsettled:
            break
    corrected, data, settled = _correct(system, newton, now, fixed)
    if may_chatter and not settled and newton.phase is not Phase.INTERIOR:
        now, _ = newton.solve(newton.follow_central_path(now, vector, Event.CHATTER), vector, accuracy, Event.CRAWL)
        corrected, data, _ = _correct(system, newton, now, fixed)
    return corrected, data


def _load_accuracy(system: OptimalitySystem) -> float:
    return LOAD_ACCURACY if system.points is system.points.plain else system.assembly.fine_accuracy


def _correct(system: OptimalitySystem, newton: Newton, now: Iterate, fixed: Load) -> tuple[Iterate, Load, bool]:
    """Return the corrected solution, its data, and whether the corrections were dying down."""
    assembly = system.assembly
    corrections = list[float]()
    for _ in range(MAX_CORRECTIONS):
        now, data = _corrected_data(system, newton, now, fixed)
        if newton.phase is Phase.FAILED:
            return now, data, False
        now, correction = _solve(system, newton, now, assembly.load_vector(data), system.accuracy, Event.CRAWL)
        corrections.append(correction)
        if newton.phase is Phase.FAILED or correction <= assembly.resolution / assembly.friedrichs_ratio:
            return now, data, newton.phase is not Phase.FAILED
    return now, data, corrections[-1] < max(DYING_DOWN * corrections[0], SLIGHT)


def _corrected_data(system: OptimalitySystem, newton: Newton, now: Iterate, fixed: Load) -> tuple[Iterate, Load]:
    """Move what the rule misses at an iterate into the limits and the data. `fixed` is the load without a control."""
    assembly, points = system.assembly, system.points
    exact, sampled = points.best_control(system.adjoint_function(now.x), now.multipliers), now.control
    if recovery := control_recovery(system, now, newton.phase):  # a recovered control needs no correction
        exact, sampled = recovery.control(exact, ZERO), np.where(recovery.from_flux[:, None], 0.0, sampled)
    by_the_rule = points.load(sampled)
    if (fixed + by_the_rule).size(assembly.comm) < CANCELLING * fixed.size(assembly.comm):
        load = exact_load(system, exact, _load_accuracy(system))
    else:
        load = fixed + assembly.load(assembly.controls.integrand(exact), _load_accuracy(system))
    if newton.phase is not Phase.FAILED:
        if not system.is_quadratic:
            system.correct(now.x)
        if len(points.limits) and newton.phase is not Phase.INTERIOR:
            usages = points.exact_usages(exact, load)
            missed = np.minimum(usages - points.usages(sampled)[0], points.usages(now.control)[1] / 2)
            now = newton.change_limits(now, points.limits - missed)
    return now, load - by_the_rule


def _solve(
    system: OptimalitySystem,
    newton: Newton,
    now: Iterate,
    data: Floats,
    accuracy: float,
    on_crawl: Event,
    is_checked_later: bool = False,
) -> tuple[Iterate, float]:
    """Call `Newton.solve`. With soft limits, repeat it with each solution as the centre of the next quadratic model."""
    if system.is_quadratic:
        return newton.solve(now, data, accuracy, on_crawl, is_checked_later)
    assembly, errors = system.assembly, list[float]()
    settled = max(SETTLED_MODEL * assembly.resolution / assembly.friedrichs_ratio, accuracy)
    x, control = now.x, now.control
    for _ in range(MAX_MODELS):
        newton.renew_model(x)
        earlier_phase = newton.phase
        now, error = newton.solve(newton.at(x), data, accuracy, on_crawl)
        errors.append(error)
        if error <= settled or newton.phase in (Phase.INTERIOR, Phase.FAILED):
            break
        # Full steps are faster as long as they gain. The first centre need not even meet the state equation.
        gains = error <= min(errors) or newton.phase is not earlier_phase
        length = 1.0 if gains else system.step_towards(x, now.x, now.control - control)
        x, control = x + length * (now.x - x), control + length * (now.control - control)
    else:
        assembly.watch.warn(
            "the soft limits' iteration did not converge on some mesh; the bounds hold, but are wider there"
        )
    return now, errors[0]
