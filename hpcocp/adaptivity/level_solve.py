"""One level's work: propose certificates, and have them judged. All collective."""

from dataclasses import dataclass, replace

from hpcocp.bounds.cost.conclusions import Conclusion, Judgement
from hpcocp.bounds.given_control import GivenAmplitudes, GivenControl
from hpcocp.bounds.indicators import Gap
from hpcocp.bounds.judge import judge, judge_control
from hpcocp.solvers.amplitudes.responses import AmplitudeSolver
from hpcocp.solvers.kkt.select_system import optimality_system, system_for
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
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
    points, lifts = ControlCoupling(assembly), system_for(assembly.problem).lifts(assembly, start)
    proposals = (each for lift in lifts for each in proposals_by_newton(optimality_system(points, lift), start))
    best = min(map(_judged, proposals), key=lambda judgements: judgements.optimum.optimal_cost.width)
    if best.gave_up:
        assembly.watch.warn("Newton's method did not converge on some mesh; the bounds hold, but are wider there")
    return best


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
    optimum = judge(discrete, solver.optimal())
    judgement = judge_control(discrete, solver.certificate(given.values), given.on(discrete)) if given else None
    return LevelJudgements(optimum, WarmStart(), solver.steps, judgement)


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
