"""A new constraint or term needs only its own class. docs/contributing.md walks through these."""

from dataclasses import dataclass, replace

import pytest
from helpers import assert_encloses, best_proposal, level_of, refusal
from modes import Mode

import hpcocp
from hpcocp.bounds.cost import judge
from hpcocp.fields.expression import Expr
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.terms.term import Norm, Term


@pytest.mark.parametrize("cost", ["energy", "l2"])
@pytest.mark.parametrize("method", ["newton", "projected-gradient"])
@pytest.mark.parametrize(("admissible", "most"), [("free", 1.2), ("box", 1.2)])
def test_a_budget_is_solved_for(comm, cost, method, admissible, most):
    mode = Mode(2, cost, admissible)
    problem = mode.with_budget(mode.problem(comm, cells=8, method=method, gradient_steps=3), most)
    result = hpcocp.solve(problem)
    assert_encloses(result.summary, mode.cost_of(most))
    assert result.optimal_cost.width < 1e-3 * mode.cost_of(most)
    assert "overspends" in refusal(hpcocp.certify, problem, "1.3*s")
    assert mode.cost_of(most) == pytest.approx(hpcocp.certify(problem, "1.3*s", project=True).control_cost.upper, 1e-3)


@pytest.mark.parametrize("most", [1.2, 1.8])
def test_a_budget_beside_a_ball(comm, most):
    mode = Mode(2, "energy", "ball")
    result = hpcocp.solve(mode.with_budget(mode.problem(comm, cells=8), most))
    assert_encloses(result.summary, mode.cost_of(min(most, 1.5)))
    assert result.optimal_cost.width < 1e-3 * result.optimal_cost.upper


@dataclass(frozen=True)
class Faint(Term):
    """T(y) = ‖(y − y^d)/2‖²"""

    target: Expr
    name = "faint"
    norm = Norm.L2

    def density(self, form, state):
        return Density((state - self.target) ** 2 / 4)

    def adjoint_load(self, form, state):
        return Functional.of_load(Density((state - self.target) / 4), form.geometry.dimension)

    def digest(self):
        return ["faint"]

    def describe(self):
        return "faint tracking"


def test_a_term_is_judged(comm):
    """Four of them are L² tracking, so that one's certificate is as good for them."""
    mode = Mode(2, "l2", "box")
    problem = mode.problem(comm, cells=8)
    with level_of(problem) as level:
        certificate = best_proposal(level).certificate
    with level_of(replace(problem, cost=(Faint(problem.cost[0].target.expression),) * 4)) as level:
        interval = judge(level.spaces, certificate).optimal_cost
    assert mode.optimal_cost in interval
    assert interval.width < 1e-3 * interval.upper
