"""One level's work: propose certificates, and have them judged. All collective."""

from dataclasses import dataclass, replace

from hpcocp.bounds.conclusions import Conclusion, Verdict
from hpcocp.bounds.cost import judge
from hpcocp.bounds.gap import Gap
from hpcocp.bounds.given import GivenAmplitudes, GivenControl
from hpcocp.solvers.alternation import paper_certificate, reaction_diffusion_certificate
from hpcocp.solvers.amplitudes import AmplitudeSolver
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.level import Level
from hpcocp.solvers.projected_gradient import ProjectedGradient
from hpcocp.solvers.proposal import Proposal, proposals_by_newton, propose_for_control
from hpcocp.solvers.start import Start
from hpcocp.solvers.systems import optimality_system, system_for
from hpcocp.solvers.systems.system import System


@dataclass(frozen=True, eq=False)
class Outcome:
    optimum: Verdict
    start: Start
    steps: int
    given: Verdict | None = None  # on a given control
    iterates: tuple[Conclusion, ...] = ()  # of the projected gradient method
    gave_up: bool = False  # whether Newton's method did

    @property
    def certified(self) -> Verdict:
        """The verdict on the control that the run delivers."""
        return self.given or self.optimum


def optimise(level: Level, start: Start) -> Outcome:
    if level.spaces.profiles:
        return _by_amplitudes(level)
    if level.problem.settings.method == "projected-gradient":
        return _by_projected_gradient(level, start)
    points, lifts = ControlPoints(level), system_for(level.problem).lifts(level, start)
    proposals = (each for lift in lifts for each in proposals_by_newton(optimality_system(points, lift), start))
    best = min(map(_judged, proposals), key=lambda outcome: outcome.optimum.optimal_cost.width)
    if best.gave_up:
        level.watch.warn("Newton's method did not converge on some mesh; the bounds hold, but are wider there")
    return best


def certify(given: GivenControl | GivenAmplitudes, level: Level, start: Start) -> Outcome:
    if isinstance(given, GivenAmplitudes):
        return _by_amplitudes(level, given)
    best, control = optimise(level, start), given.on(level.spaces)
    proposal = propose_for_control(optimality_system(ControlPoints(level)), control.function)
    verdict = judge(level.spaces, proposal.certificate, control, optimum=False)
    if level.problem.settings.bound == "paper":
        verdict = _with_paper_bound(proposal.system, verdict, minimise_control=False)
    return replace(best, given=verdict, iterates=())


def _by_amplitudes(level: Level, given: GivenAmplitudes | None = None) -> Outcome:
    solver, spaces = AmplitudeSolver(level), level.spaces
    optimum = judge(spaces, solver.optimal())
    verdict = judge(spaces, solver.certificate(given.values), given.on(spaces), optimum=False) if given else None
    return Outcome(optimum, Start(), solver.steps, verdict)


def _judged(proposal: Proposal) -> Outcome:
    spaces, settings = proposal.system.level.spaces, proposal.system.level.problem.settings
    if settings.bound == "reaction-diffusion":
        verdict = judge(spaces, reaction_diffusion_certificate(proposal), split=False)
    else:
        verdict = judge(spaces, proposal.certificate)
    if settings.bound == "paper":
        verdict = _with_paper_bound(proposal.system, verdict, settings.minimise_control)
    return Outcome(verdict, proposal.fields.start, proposal.steps, gave_up=proposal.gave_up)


def _with_paper_bound(system: System, shifted: Verdict, minimise_control: bool) -> Verdict:
    """Keep the lower bounds and the computed state, and take the upper bounds from the paper's majorant."""
    control = shifted.candidate.control
    certificate = paper_certificate(system, control, minimise_control)
    paper = judge(system.level.spaces, certificate, None if minimise_control else control, optimum=False, split=False)
    # The excess of this bound is linear in the residuals.
    flux_term, *residual_terms = paper.state.parts
    weight = 2 * flux_term * sum(residual_terms) / (sum(term**2 for term in residual_terms) or 1)
    gap = shifted.gap + Gap(paper.gap.allowance, paper.gap.rounding, weight * paper.state.imbalance)
    return replace(shifted.with_upper_bounds_of(paper), gap=gap)


def _by_projected_gradient(level: Level, start: Start) -> Outcome:
    points = ControlPoints(level, level.problem.settings.control_degree)
    iterates = []
    for proposal in ProjectedGradient(optimality_system(points)).iterates(start):
        outcome = _judged(proposal)
        iterates.append(outcome.optimum.conclusion)
    level.watch.count("gradient", outcome.steps)
    return replace(outcome, optimum=outcome.optimum.with_best_lower_bound(iterates), steps=0, iterates=tuple(iterates))
