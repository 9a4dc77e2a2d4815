"""A new constraint or term needs only its own class. docs/contributing.md walks through these."""

from dataclasses import dataclass, replace

import pytest
from helpers import assembly_of, assert_encloses, best_proposal, refusal
from modes import Mode

import hpcocp
from hpcocp.bounds.judge import judge
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import Expr
from hpcocp.problem.constraints import Constraint
from hpcocp.problem.functional import Functional, Integrand
from hpcocp.problem.terms.term import Norm, Term
from hpcocp.quadrature.interval import Interval


@dataclass(frozen=True)
class Ellipse(Constraint):
    """∫ (v² + 2wv) ≤ most: a ball about −w."""

    shift: Expr
    most: float
    key = "the ellipse"
    curvature = 1.0

    @property
    def limit(self):
        return Interval(self.most, self.most)

    def weight(self, mesh, on_facets):
        return self.shift

    def digest(self):
        return ["ellipse", self.most]

    def describe(self):
        return "a shifted ball"

    def describe_excess(self, usage):
        return f"it overspends by {usage - self.most:.3g}"


@pytest.mark.parametrize("cost", ["energy", "l2"])
def test_a_constraint_is_solved_for(comm, cost):
    """‖v + s‖ ≤ 2.2‖s‖ is c ≤ 1.2."""
    mode = Mode(2, cost, "box")
    problem, ellipse = mode.problem(comm, cells=8), Ellipse(mode.control(1), (2.2**2 - 1) * mode.square)
    problem = replace(problem, control=replace(problem.control, constraints=(ellipse,)))
    result = hpcocp.solve(problem)
    assert_encloses(result.summary, mode.cost_of(1.2))
    assert result.optimal_cost.width < 1e-3 * mode.cost_of(1.2)
    assert "overspends" in refusal(hpcocp.certify, problem, "1.3*s")
    assert mode.cost_of(1.2) == pytest.approx(hpcocp.certify(problem, "1.3*s", project=True).control_cost.upper, 1e-3)


@dataclass(frozen=True)
class Faint(Term):
    """T(y) = ‖(y − y^d)/2‖²"""

    target: Expr
    name = "faint"
    norm = Norm.L2

    def integrand(self, form, state):
        return Integrand({Measure.CELLS: (state - self.target) ** 2 / 4})

    def adjoint_load(self, form, state):
        return Functional.of_load(Integrand({Measure.CELLS: (state - self.target) / 4}), form.geometry.dimension)

    def target_digest(self):
        return ["faint"]

    def describe(self):
        return "faint tracking"


def test_a_term_is_judged(comm):
    """Four of them are L² tracking, so that one's certificate is as good for them."""
    mode = Mode(2, "l2", "box")
    problem = mode.problem(comm, cells=8)
    with assembly_of(problem) as assembly:
        certificate = best_proposal(assembly).certificate
    (term,) = problem.cost
    with assembly_of(replace(problem, cost=(Faint(term.label, term.weight, term.target.expression),) * 4)) as assembly:
        interval = judge(assembly.discrete, certificate).optimal_cost
    assert mode.optimal_cost in interval
    assert interval.width < 1e-3 * interval.upper
