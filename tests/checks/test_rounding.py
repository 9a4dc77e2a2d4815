"""What counts as rounding does not depend on the units, nor on large values elsewhere."""

from functools import cache

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import refusal
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.checks import comparison
from hpcocp.checks.coefficient_bounds import least_factors
from hpcocp.checks.comparison import SLIGHT_DOUBT, agrees_to_rounding, at_most
from hpcocp.checks.continuity import check_in_h1
from hpcocp.checks.jumps import Crossings
from hpcocp.expressions.parser import parse
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Field, with_visible_sign

SELF = MPI.COMM_SELF


def problem_of(comm=SELF, size=1, **sections):
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    case = {"mesh": {"shape": "rectangle", "size": size, "cells": 4}, "cost": cost} | sections
    return hpcocp.build_problem(case, comm=comm)


class Units:
    """X and Y run from 0 to 1. N is the field 0.3 X + 0.7 Y, in its own unit."""

    def __init__(self, length=1.0, value=1.0, field=1.0):
        problem = problem_of(size=length)
        self.geometry, self.value = problem.state.geometry(problem.mesh, Watch(SELF)), value
        datum, carrier = Field.added_to(problem.mesh, "N", field * (problem.mesh.vertices / length) @ [0.3, 0.7])
        self.names = {name: parse(f"{name.lower()}/{length}", 2) for name in "XY"} | {"N": datum.on(carrier) / field}

    def read(self, text):
        return parse(f"{self.value}*({text})", 2, self.names)

    def order(self, value, limit):
        return at_most(self.geometry, self.geometry.cells, self.read(value), self.read(limit)).answer.name

    def agreement(self, first, second):
        return agrees_to_rounding(self.geometry.dirichlet, self.read(first), self.read(second)).answer.name

    def continuity(self, text):
        inside = self.geometry.mesh.boundaries.labels == INTERIOR
        try:
            found = check_in_h1(self.geometry, self.geometry.cells, self.read(text), Crossings(inside, inside & False))
        except hpcocp.InputError:
            return "REFUTED"
        return found.finding.answer.name

    def positivity(self, text):
        cells = self.geometry.cells
        function = with_visible_sign(self.geometry, cells, self.read(text))
        found = least_factors(self.geometry, cells, [(function,)], np.ones((len(cells), 1, 1)), positive=True)
        return "PROVED" if found.proved.min() > 0 else "REFUTED"


plain = cache(Units)
ANSWERS = [
    ("order", ("N", "0.3*X + 0.7*Y"), "PROVED"),
    ("order", ("0", "1 - N"), "PROVED"),
    ("order", ("N", "1 - 1e-9"), "REFUTED"),
    ("order", ("20*N*sin(pi*X)*sin(pi*Y)", "1"), "REFUTED"),
    ("order", ("0", "(X/0.3 - 1)*(X > 0.3)*sin(pi*Y)"), "PROVED"),
    ("order", ("0.1*3*X", "0.3*X"), "PROVED"),
    ("order", ("0.3*X*(1 + 1e-11)", "0.3*X"), "REFUTED"),
    ("agreement", ("N + sin(pi*X)*sin(pi*Y)", "0.3*X + 0.7*Y"), "PROVED"),
    ("agreement", ("0.1*3*exp(X)", "0.3*exp(X)"), "PROVED"),
    ("agreement", ("N + 1e-11", "0.3*X + 0.7*Y"), "REFUTED"),
    ("continuity", ("where(X < 0.3, X/0.3, (1 - X)/0.7)",), "PROVED"),
    ("continuity", ("where(sqrt(X^2 + Y^2 + 1) < 1.2, 0.44 - X^2 - Y^2, 0)",), "PROVED"),
    ("continuity", ("where(X < 0.3, X/0.3, 1 + 1e-6)",), "REFUTED"),
    ("positivity", ("(X < 0.37) + 10*(X > 0.37)",), "PROVED"),
    ("positivity", ("N - 1e-9",), "REFUTED"),
]
units = st.floats(-25, 25).map(lambda exponent: 10**exponent)


def test_each_check_gives_its_answer():
    assert [getattr(plain(), check)(*texts) for check, texts, _ in ANSWERS] == [answer for *_, answer in ANSWERS]


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-8, 8).map(lambda exponent: 10**exponent), units, units)
def test_a_change_of_units_changes_no_answer(length, value, field):
    changed = Units(length, value, field)
    assert [getattr(changed, check)(*texts) for check, texts, _ in ANSWERS] == [answer for *_, answer in ANSWERS]


@pytest.mark.parametrize(
    ("check", "texts"),
    [
        ("order", ("where(X > 2*Y + 3, 1e20*N, 2*N)", "1")),
        ("order", ("min(1e20*N + 5, 2*N)", "1")),
        ("order", ("(1e20*X + 5*Y) - 1e20*X", "1")),
        ("order", ("1e18*(N - 0.3*X - 0.7*Y) + 1e5", "1")),
        ("agreement", ("1e20*max(X - 0.5, 0)*sin(pi*X)*sin(pi*Y) + max(0.25 - X, 0)", "0")),
        ("continuity", ("where(Y > 0.5, (X > 0.4)*(Y - 0.5), 1e20*(0.5 - Y))",)),
        ("continuity", ("1e22*Y^8 + (X > 0.4)",)),
    ],
)
def test_a_large_value_hides_no_violation(check, texts):
    assert getattr(plain(), check)(*texts) == "REFUTED"


def test_a_large_value_elsewhere_does_not_lessen_the_doubt(monkeypatch):
    monkeypatch.setattr(comparison, "MOST_PIECES", 1000)
    geometry, read = plain().geometry, plain().read
    hidden_zero, large = "(sin(1e5*X*Y)^2 + cos(1e5*X*Y)^2 > 1.001)", "1e9*(X > 0.75)"
    assert (
        at_most(geometry, geometry.cells, read(f"{hidden_zero} + {large}"), read(f"0.1 + 2*{large}")).amount
        > SLIGHT_DOUBT
    )


@settings(max_examples=3)
@given(st.floats(-9, 9))
def test_an_earlier_control_is_judged_alike_for_any_unit_of_alpha(exponent):
    """With the conductivity k, the control is k times that of k = 1, for α = 0.01/k². That one peaks near 4."""
    k = 10**exponent
    cost = {"tracking": "l2", "target": "sin(pi*x)*sin(pi*y)", "alpha": 0.01 / k**2}
    case = {"state": {"conductivity": k}, "cost": cost, "solver": {"tolerance": 0.5}}
    boxed = problem_of(**case, control={"upper": 2 * k})
    result = hpcocp.solve(boxed)
    assert hpcocp.certify(boxed, result).summary["proved"]
    assert "above control.upper" in refusal(hpcocp.certify, problem_of(**case, control={"upper": 1.999 * k}), result)


def test_asymmetry_is_measured_by_the_entries_own_row_and_column():
    def conductivity(entry):
        matrix = [[1e11, 0, 0], [0, 1, 0.3], [0, entry, 1]]
        case = {"mesh": {"shape": "box", "cells": 1}, "state": {"conductivity": matrix}}
        return problem_of(**case).state.operator.conductivity.constants[0]

    assert conductivity(0.1 * 3)[1, 2] == pytest.approx(0.3)
    assert "symmetric" in refusal(conductivity, 0.30001)


def test_a_ball_does_not_shrink_what_a_large_part_of_the_control_dwarfs():
    """The box holds the left half, which fills the ball. Keeping it would take most of the right half away."""
    control = {"lower": "where(x < 0.5, 1e6, 0)", "radius": float(np.sqrt(0.5e12 + 0.3))}
    problem = problem_of(control=control)
    assert "control.radius" in refusal(hpcocp.certify, problem, "where(x < 0.5, 1e6, 0.78)")


@pytest.mark.parametrize("top", ["0.3 - 0.1*3*x", "sin(pi*x)", "exp(40*(1 - x))*x*(1 - x)"])
def test_walls_meet_if_their_data_agree_to_rounding(comm, top):
    assert problem_of(comm, state={"dirichlet": {"top": top, "right": 0}}).assumptions == ()
    assert "cannot be met" in refusal(problem_of, comm, state={"dirichlet": {"top": top, "right": 1e-6}})


def test_a_field_rests_on_a_limit_that_passes_through_zero():
    function = fem.Function(fem.functionspace(mesh.create_unit_square(SELF, 4, 4), ("Lagrange", 2)))
    function.interpolate(lambda x: 1e9 * (0.3 * x[0] - 0.21 * x[1]))
    assert hpcocp.certify(problem_of(control={"upper": "1e9*(0.3*x - 0.21*y)"}), function).summary["proved"]


def test_an_earlier_control_keeps_a_limit_that_is_a_field(tmp_path):
    ticks = np.linspace(0, 1, 5)
    rows = [f"{x},{y},{1e22 * (1 + x * y + np.sin(3 * x))}" for x in ticks for y in ticks]
    (table := tmp_path / "doping.csv").write_text("\n".join(["x,y,N", *rows]))
    case = {"data": {"N": str(table)}, "cost": {"tracking": "l2", "target": 1, "alpha": 1e-2}}
    problem = problem_of(**case, control={"upper": "1e-22*N"}, solver={"tolerance": 0.5})
    result = hpcocp.solve(problem)
    assert hpcocp.certify(problem, result).summary["proved"]
    assert "above" in refusal(hpcocp.certify, problem_of(**case, control={"upper": "0.999999e-22*N"}), result)


def test_a_large_control_elsewhere_does_not_hide_what_a_budget_moves():
    """The box holds the part with a large weight, so the budget's last digits must come from the middle."""
    weight = "where(x < 0.25, 1, 1e-9*(x < 0.5))"
    control = {"lower": "x < 0.25", "budgets": {"heat": {"weight": weight, "upper": 0.25 + 0.25e-9 - 4e-15}}}
    given = "where(x < 0.5, 1, 1e18)"
    assert "cannot be shown to keep" in refusal(hpcocp.certify, problem_of(control=control), given)


def test_an_infinite_slope_allows_no_large_excess():
    """The limit is 0 for x > 0.5."""
    upper = "where(x > 0.5, acos(min(2*x, 1)), 1e20)"
    assert "above control.upper" in refusal(hpcocp.certify, problem_of(control={"upper": upper}), "5")
    assert "exceeds control.upper" in refusal(problem_of, control={"lower": 5, "upper": upper})


@pytest.mark.parametrize(
    ("lower", "limited"),
    [
        (1e-3, "x > 0.5, (1 - min(2*x, 1))^0.1"),
        (1e-3, "x > 0.99, (1 - min(x/0.99, 1))^0.1"),
        (0, "x > 0.5, (1 - min(2*x, 1))^0.1 - 1e-3"),
        (0, "x > 0.5, sqrt(sqrt(sqrt(1 - min(2*x, 1)))) - 1e-3"),
    ],
)
def test_a_limit_that_stands_for_none_allows_no_excess_elsewhere(lower, limited):
    """The root is 0 where it is chosen, and magnifies the rounding of its base to some 0.01."""
    control = {"lower": lower, "upper": f"where({limited}, 1e20)"}
    assert "exceeds control.upper" in refusal(problem_of, control=control)


@pytest.mark.parametrize(
    "upper",
    [
        "where(x > 0.5, tanh(1e15*(1 - min(2*x, 1))) - 1e-3, 1e20)",
        "where(x > 0.99, atan(1e15*(1 - min(x/0.99, 1))) - 1e-3, 1e20)",
        "where(x > 0.5, exp(1e15*(1 - min(2*x, 1))) - 1.001, 1e20)",
        "where(x > 0.5, (1 + 1e13*(1 - min(2*x, 1)))^20 - 1.001, 1e20)",
        pytest.param("where(x > 0.5, 1e15*(1 - min(2*x, 1)) - 1e-3, 1e20)", marks=pytest.mark.slow),
        "(x > 0.5)*(sin(1e15*(1 - min(2*x, 1))) - 1e-3) + 1e20*(x <= 0.5)",
        "tanh(1e15*(1 - min(2*x, 1))) - 1e-3 + 1e20*max(0.5 - x, 0)",
        "1e15*(1 - min(2*x, 1)) - 1e-3",
        "min(1e15*max(1 - 2*x, 0) - 1e-3, 1e20)",
    ],
)
def test_magnified_rounding_hides_no_empty_box(upper):
    """The limit is -1e-3 beside the right wall."""
    assert "control.upper" in refusal(problem_of, control={"lower": 0, "upper": upper})


@pytest.mark.parametrize(
    "branch",
    ["x > 0.5, 0.3 - 0.1*3*min(2*x, 1)", "x > 0.3, tanh(100*(x/0.3 - 1))", "abs(x - 0.3) < 1e-4, sin(pi*x)*sin(pi*y)"],
)
@pytest.mark.ranks
def test_a_branch_may_touch_its_limit_to_its_own_rounding(comm, branch):
    assert problem_of(comm, control={"lower": 0, "upper": f"where({branch}, 1e20)"}).assumptions == ()
