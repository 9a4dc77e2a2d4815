"""One level's work: propose candidates, and have them judged. All collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from hpcocp.bounds.candidate import Candidate
from hpcocp.bounds.cost import Verdict, judge
from hpcocp.discretisation.level import Level
from hpcocp.discretisation.lifting import Lifting, can_lift_by, dirichlet_lifting, target_lifting
from hpcocp.fields.expression import Expr
from hpcocp.mesh.mesh import CellData
from hpcocp.problem.problem import EnergyTracking, L2Tracking
from hpcocp.quadrature.interval import Interval
from hpcocp.solvers.alternation import paper_candidate, reaction_diffusion_candidate
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.projected_gradient import ProjectedGradient
from hpcocp.solvers.proposal import Proposal, propose_by_newton, propose_for_control
from hpcocp.solvers.systems import optimality_system

COMPARE_BELOW = 5000  # cells; on larger meshes only one lifting is tried


@dataclass(frozen=True, eq=False)
class Outcome:
    candidate: Candidate  # holds the control v that is certified
    optimum: Verdict  # encloses J*, and J(v) too unless v was given
    given: Verdict | None  # encloses J(v) of a given control
    start: CellData
    steps: int
    iterates: tuple[Verdict, ...] = ()  # of the projected gradient method


def optimise(level: Level, start: CellData) -> Outcome:
    settings = level.problem.settings
    if settings.method == "projected-gradient":
        return _by_projected_gradient(level, start)
    points = ControlPoints(level)
    outcomes = [
        _judged(propose_by_newton(optimality_system(points, lifting), start)) for lifting in _liftings(level, start)
    ]
    return min(outcomes, key=lambda outcome: outcome.optimum.optimal_cost.width)


def certify(control: Callable[[Level, CellData], Expr], level: Level, start: CellData) -> Outcome:
    """`control` gives the admissible control on this level, from the data under the key "given"."""
    carried = {key: start[key] for key in start if key == "given"}
    best = optimise(level, {key: start[key] for key in start if key != "given"})
    proposal = propose_for_control(
        optimality_system(ControlPoints(level), dirichlet_lifting(level)), control(level, carried)
    )
    verdict = judge(level, proposal.candidate, optimum=False)
    if level.problem.settings.bound == "paper":
        verdict = _with_paper_bound(proposal, verdict, minimise_control=False)[1]
    return Outcome(proposal.candidate, best.optimum, verdict, best.start | carried, best.steps)


def _liftings(level: Level, start: CellData) -> list[Lifting]:
    """Lifting by y^d wins when α is small enough for the state to follow it. In doubt, the bounds decide."""
    tracking, compare = level.problem.tracking, level.mesh.global_cells < COMPARE_BELOW
    alpha = level.problem.control.smallest_alpha / level.support_constant**2  # relative to the domain
    if isinstance(tracking, L2Tracking):
        alpha /= level.friedrichs**2
        # Only a control on all of Ω can make the state follow this target.
        follows = level.support.simplices is level.geometry.cells and not tracking.target.is_constant
        follows = follows and alpha <= 0.5 and can_lift_by(level, tracking)
        compare, was_lifted = compare and not start, "misfit" in start
    else:
        follows = isinstance(tracking, EnergyTracking) and not tracking.target.is_constant and alpha <= 0.5
        was_lifted = "adjoint" in start

    if not follows:
        plain = dirichlet_lifting(level)
        # A target that meets data beyond the space is the natural lifting of those data.
        curved = isinstance(tracking, EnergyTracking) and not plain.function.is_constant
        return [plain, target_lifting(level, by_parts=True)] if curved and compare else [plain]
    if compare and alpha > 1e-3:
        return [dirichlet_lifting(level), target_lifting(level, by_parts=True)]
    lifted = was_lifted if start else alpha < 0.01
    return [target_lifting(level, by_parts=True) if lifted else dirichlet_lifting(level)]


def _judged(proposal: Proposal) -> Outcome:
    level, candidate = proposal.system.level, proposal.candidate
    settings = level.problem.settings
    if settings.bound == "reaction-diffusion":
        candidate = reaction_diffusion_candidate(proposal.system, proposal.fields, candidate)
    verdict = judge(level, candidate, split=settings.bound != "reaction-diffusion")
    if settings.bound == "paper":
        control, verdict = _with_paper_bound(proposal, verdict, settings.minimise_control)
        candidate = replace(candidate, control=control)
    return Outcome(candidate, verdict, None, proposal.fields.start, proposal.steps)


def _with_paper_bound(proposal: Proposal, shifted: Verdict, minimise_control: bool) -> tuple[Expr, Verdict]:
    """Keep the lower bounds, and take the upper ones from the paper's majorant."""
    candidate = paper_candidate(proposal.system, proposal.candidate.control, minimise_control)
    paper = judge(proposal.system.level, candidate, optimum=minimise_control, split=False)
    upper, least = paper.control_cost.upper, shifted.optimal_cost.lower
    # The excess of this bound is linear in the residuals.
    flux_term, *residual_terms = paper.state.parts
    weight = 2 * flux_term * sum(residual_terms) / (sum(term**2 for term in residual_terms) or 1)
    return candidate.control, Verdict(
        Interval(least if minimise_control else shifted.control_cost.lower, upper),
        Interval(least, upper),
        shifted.allowance + paper.allowance,
        shifted.rounding + paper.rounding,
        shifted.indicators + weight * paper.state.imbalance,
        paper.state,
    )


def _by_projected_gradient(level: Level, start: CellData) -> Outcome:
    points = ControlPoints(level, level.problem.settings.control_degree)
    verdicts = []
    for proposal in ProjectedGradient(optimality_system(points, dirichlet_lifting(level))).iterates(start):
        outcome = _judged(proposal)
        verdicts.append(outcome.optimum)
    level.watch.count("gradient", outcome.steps)
    best = Interval(max(v.optimal_cost.lower for v in verdicts), outcome.optimum.optimal_cost.upper)
    return replace(outcome, optimum=replace(outcome.optimum, optimal_cost=best), steps=0, iterates=tuple(verdicts))
