"""One level's work: propose certificates, and have them judged. All collective."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hpcocp.adaptivity import regularisation
from hpcocp.adaptivity.margins import Attempt, within_the_limits
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.certificate import Certificate, Conflict
from hpcocp.bounds.cost.conclusions import Conclusion, Judgement
from hpcocp.bounds.given_control import GivenAmplitudes, GivenControl
from hpcocp.bounds.indicators import Gap
from hpcocp.bounds.judge import judge, judge_conflict, judge_control, judge_outputs
from hpcocp.errors import SolverError
from hpcocp.solvers.amplitudes.optimum import AmplitudeSolver, BestAmplitudes
from hpcocp.solvers.kkt.select_system import optimality_system, system_for
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.optimisation.output_coupling import OutputCoupling
from hpcocp.solvers.paper.alternation import paper_certificate, reaction_diffusion_certificate
from hpcocp.solvers.paper.projected_gradient import ProjectedGradient
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.proposal import Proposal, proposals_by_newton, propose_for_control
from hpcocp.solvers.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class LevelJudgements:
    """What the judge has found on one level."""

    optimum: Judgement
    start: WarmStart
    steps: int
    given: Judgement | None = None  # on a given control
    iterates: tuple[Conclusion, ...] = ()  # of the projected gradient method
    gave_up: bool = False  # whether Newton's method did
    responses: Floats | None = None  # [output, amplitude]
    deviations: Floats | None = None  # [amplitude]

    @property
    def certified(self) -> Judgement:
        """The judgement on the control that the run delivers."""
        return self.given or self.optimum


def optimise(assembly: Assembly, start: WarmStart) -> LevelJudgements:
    """Solve the level by the case's method, and return the narrowest of the judged proposals."""
    if assembly.discrete.profiles:
        return _by_amplitudes(assembly)
    if assembly.problem.settings.method == "projected-gradient":
        return _by_projected_gradient(assembly, start)
    best = _by_newton(assembly, start) if assembly.problem.control.smallest_alpha else _without_alpha(assembly, start)
    if best.gave_up:
        assembly.watch.warn("Newton's method did not converge on some mesh; the bounds hold, but are wider there")
    return best


def _narrowest(candidates: Iterable[LevelJudgements]) -> LevelJudgements:
    """Choose by the gap. Whether a control keeps the limits is a matter of the margins, and does not count here."""
    return min(candidates, key=lambda each: each.optimum.width)


def _by_newton(assembly: Assembly, start: WarmStart) -> LevelJudgements:
    problem, discrete, points = assembly.problem, assembly.discrete, ControlCoupling(assembly)
    lifts = system_for(problem).lifts(assembly, start)
    if not problem.outputs_shape_the_optimum:
        systems = (optimality_system(points, lift) for lift in lifts)
        return _narrowest(_judged(each) for system in systems for each in proposals_by_newton(system, start))

    def attempt(margins: Floats | None, before: Attempt[LevelJudgements] | None) -> Attempt[LevelJudgements]:
        chosen = [before.found.optimum.candidate.lifting.kind] if before else lifts
        couplings = {lift: OutputCoupling(points, discrete.liftings[lift], margins) for lift in chosen}
        if before and all(coupling.conflict for coupling in couplings.values()):
            raise SolverError("the margins leave no control")  # the attempts end with those before
        systems = (optimality_system(coupling, lift) for lift, coupling in couplings.items())
        latest = before.found.start if before else start
        best = _narrowest(_judged(each) for system in systems for each in proposals_by_newton(system, latest))
        candidate = best.optimum.candidate
        return Attempt(best, best.optimum.outputs, candidate.slopes, couplings[candidate.lifting.kind].conflict)

    best = within_the_limits(attempt)
    return replace(best.found, optimum=_with_conflict(assembly, best.found.optimum, best.conflict))


def _without_alpha(assembly: Assembly, start: WarmStart) -> LevelJudgements:
    """Solve with a small ε in the place of α, and again if the gap shows that another would do much better."""
    epsilon, tried = start.regularisation or regularisation.first_regularisation(assembly), []
    for _ in range(regularisation.MOST_TRIES):
        assembly.regularisation = epsilon
        found = _by_newton(assembly, start)
        better = regularisation.better_regularisation(epsilon, found.optimum.gap.parts)
        tried.append(replace(found, start=replace(found.start, regularisation=regularisation.NEXT_LEVEL * better)))
        if _narrowest(tried) is not tried[-1] or not regularisation.is_worth_another(epsilon, better):
            break
        epsilon, start = better, found.start
    return _narrowest([each for each in tried if each.optimum.outputs.feasible] or tried)


def _with_conflict(assembly: Assembly, judgement: Judgement, conflict: Conflict | None) -> Judgement:
    if conflict is None or judgement.outputs.feasible:
        return judgement
    return judge_conflict(assembly.discrete, judgement, conflict)


def certify(given: GivenControl | GivenAmplitudes, assembly: Assembly, start: WarmStart) -> LevelJudgements:
    """Bound the cost of a given control, and the optimal cost."""
    if isinstance(given, GivenAmplitudes):
        return _by_amplitudes(assembly, given)
    best, control = optimise(assembly, start), given.on(assembly.discrete)
    proposal = propose_for_control(optimality_system(ControlCoupling(assembly)), control.function)
    judgement = judge_control(assembly.discrete, proposal.certificate, control)
    if assembly.problem.settings.bound == "paper":
        judgement = _with_paper_bound(proposal.system, judgement, minimise_control=False)
    return replace(best, given=judgement, iterates=())


def _by_amplitudes(assembly: Assembly, given: GivenAmplitudes | None = None) -> LevelJudgements:
    solver, discrete = AmplitudeSolver(assembly), assembly.discrete

    def attempt(margins: Floats | None, _: object) -> Attempt[tuple[BestAmplitudes, Certificate]]:
        certificate = solver.of_state(best := solver.best(margins))
        assert certificate.slopes is not None
        return Attempt((best, certificate), judge_outputs(discrete, certificate), certificate.slopes, best.conflict)

    if any(output.has_limits for output in assembly.problem.outputs) and not assembly.problem.is_evaluated:
        best, certificate = within_the_limits(attempt).found
    else:
        certificate = solver.of_state(best := solver.best())
    optimum = _with_conflict(assembly, judge(discrete, solver.with_adjoint(certificate)), best.conflict)
    judgement = judge_control(discrete, solver.certificate(given.values), given.on(discrete)) if given else None
    return LevelJudgements(
        optimum,
        _start_of(optimum.candidate),
        solver.steps,
        judgement,
        responses=solver.responses.matrix,
        deviations=solver.deviations(best),
    )


def _start_of(candidate: Candidate) -> WarmStart:
    """Keep the state and the adjoint of amplitudes. No solver needs them, but they guide the next mesh."""
    state, adjoint = (each.data and each.data.coefficients for each in (candidate.discrete_state, candidate.adjoint))
    return WarmStart(state=state, adjoint=adjoint)


def _judged(proposal: Proposal) -> LevelJudgements:
    discrete, settings = proposal.system.assembly.discrete, proposal.system.assembly.problem.settings
    if settings.bound == "reaction-diffusion":
        judgement = judge(discrete, reaction_diffusion_certificate(proposal))
    else:
        judgement = judge(discrete, proposal.certificate)
    if settings.bound == "paper":
        judgement = _with_paper_bound(proposal.system, judgement, settings.minimise_control)
    return LevelJudgements(judgement, proposal.solution.start, proposal.steps, gave_up=proposal.gave_up)


def _with_paper_bound(system: OptimalitySystem, shifted: Judgement, minimise_control: bool) -> Judgement:
    """Keep the lower bounds and the computed state, and take the upper bounds from the paper's majorant."""
    control = shifted.candidate.control
    certificate = paper_certificate(system, control, minimise_control)
    paper = judge_control(system.assembly.discrete, certificate, None if minimise_control else control)
    # The excess of this bound is linear in the residuals.
    flux_term, *residual_terms = paper.majorant.parts
    weight = 2 * flux_term * sum(residual_terms) / (sum(term**2 for term in residual_terms) or 1)
    gap = shifted.gap + Gap(paper.gap.allowance, paper.gap.rounding, weight * paper.majorant.imbalance)
    return replace(shifted.with_upper_bounds_of(paper), gap=gap)


def _by_projected_gradient(assembly: Assembly, start: WarmStart) -> LevelJudgements:
    points = ControlCoupling(assembly, assembly.problem.settings.control_degree)
    iterates = []
    for proposal in ProjectedGradient(optimality_system(points)).iterates(start):
        judgements = _judged(proposal)
        iterates.append(judgements.optimum.conclusion)
    assembly.watch.count("gradient", judgements.steps)
    return replace(
        judgements, optimum=judgements.optimum.with_best_lower_bound(iterates), steps=0, iterates=tuple(iterates)
    )
