"""A new constraint or term needs only its own class. docs/contributing.md walks through these."""

from dataclasses import dataclass, replace
from math import pi

import pytest
from helpers import assembly_of, assert_encloses, best_proposal, refusal
from modes import Mode

import hpcocp
from hpcocp.bounds.judge import judge
from hpcocp.bounds.l2_error.duality_constant import duality_constant
from hpcocp.bounds.l2_error.h2_regularity import is_regular
from hpcocp.bounds.l2_error.weighted_norm import norm_of_term
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import Expr, constant
from hpcocp.problem.constraints import Constraint
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.data import Piecewise
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form, Operator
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


@dataclass(frozen=True)
class WithWind(Operator):
    """a(y, z) gains (b ∂y/∂x, z). For a constant b that is skew on V₀, if all of the boundary is Γ_D."""

    wind: Piecewise

    def on(self, geometry):
        return WindyForm(self, geometry)


class WindyForm(Form):
    @property
    def adjoint(self):
        return replace(self.operator, wind=Piecewise(tuple(-b for b in self.operator.wind.values))).on(self.geometry)

    @property
    def symmetric_part(self):
        return Operator(self.operator.conductivity, self.operator.reaction, self.operator.robin).on(self.geometry)

    def residual(self, functional, q):
        carried = self.operator.wind.on(self.geometry.mesh) * self.geometry.gradient(q)[0]
        return super().residual(functional, q) + Integrand({Measure.CELLS: -carried})


def with_wind(problem, speed):
    old = problem.state.operator
    operator = WithWind(old.conductivity, old.reaction, old.robin, Piecewise((constant(speed),)))
    return replace(problem, state=replace(problem.state, operator=operator))


def manufactured(comm, speed, state=None, cost=None):
    """With this wind, y = s and p = s/20 are optimal, where s = sin(πx) sin(πy)."""
    case = {
        "define": {"s": "sin(pi*x)*sin(pi*y)", "carried": f"{speed}*pi*cos(pi*x)*sin(pi*y)"},
        "mesh": {"shape": "rectangle", "cells": 12},
        "state": {"source": "2*pi^2*s + carried + s/20"} | (state or {}),
        "cost": cost or {"tracking": "l2", "target": "s - (2*pi^2*s - carried)/20", "alpha": 1},
    }
    return hpcocp.build_problem(case, comm=comm)


def test_a_form_that_is_not_symmetric_is_judged(comm):
    """The problem without wind has the same y and p, so its certificate is as good."""
    speed = 3
    with assembly_of(manufactured(comm, 0)) as assembly:
        certificate = replace(best_proposal(assembly).certificate, auxiliary=None)
    with assembly_of(with_wind(manufactured(comm, speed), speed)) as assembly:
        interval = judge(assembly.discrete, certificate).optimal_cost
    assert (4 * pi**4 + speed**2 * pi**2 + 1) / 1600 in interval
    assert interval.width < 1e-2 * interval.upper


@pytest.mark.parametrize("speed", [0, 3])
def test_a_new_term_turns_the_shortcuts_off(comm, speed):
    def problem(**sections):
        plain = manufactured(comm, 0, **sections)
        return with_wind(plain, speed) if speed else plain

    with assembly_of(problem()) as assembly:
        norm = norm_of_term(assembly.problem, assembly.problem.cost[0])
        taken = [is_regular(assembly.discrete), duality_constant(assembly.discrete.form, norm)]
    with assembly_of(problem(state={"reaction": 1e-4, "dirichlet": {}})) as assembly:
        taken.append(assembly.discrete.floating)
    taken.append(problem(cost={"tracking": "energy", "target": "s", "alpha": 1}).has_energy_identity)
    flux_tracking = problem(cost={"tracking": "flux", "target": ["s", 0], "alpha": 1})
    taken.append(flux_tracking.lone_term.is_in_energy(flux_tracking.state.operator))
    assert list(map(bool, taken)) == [speed == 0] * 5
