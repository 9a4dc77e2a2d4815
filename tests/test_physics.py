"""Whole runs with a reaction, Robin walls and conductivities that vary."""

import math

import pytest
from helpers import REFERENCES, assert_encloses, assert_reference, load, refusal
from modes import Mode
from mpi4py import MPI

import hpcocp
from hpcocp.case.overrides import overridden
from hpcocp.presentation.description import describe_problem
from hpcocp.presentation.report import write_report

PINNED = {"lower": 0, "upper": 0}


def problem_of(comm, state, cells=4, **sections):
    case = {"mesh": {"shape": "rectangle", "cells": cells}, "state": state}
    case["cost"] = {"tracking": "energy", "target": 0, "alpha": 1}
    return hpcocp.build_problem(case | sections, comm=comm)


# y = exp(x + y/2) solves each of these with v = 0.
Y = "exp(x + y/2)"
OUTFLOW = {"left": f"-{Y}", "right": Y, "bottom": f"-{Y}/2", "top": f"{Y}/2"}
SMOOTH = {
    "reaction": {
        "reaction": "2 + sin(3*x*y)",
        "source": f"(0.75 + sin(3*x*y))*{Y}",
        "neumann": OUTFLOW,
        "dirichlet": {},
    },
    "robin": {
        "source": f"-1.25*{Y}",
        "robin": {side: {"coefficient": "2 + x*y", "ambient": f"{Y} + {g}/(2 + x*y)"} for side, g in OUTFLOW.items()},
    },
    "graded": {"conductivity": "exp(x)", "source": f"-2.25*exp(x)*{Y}", "dirichlet": Y},
    "matrix": {
        "conductivity": [["2 + x", "y - y^2"], ["y - y^2", 2]],
        "source": f"(y + y^2 - x - 4.5)*{Y}",
        "dirichlet": Y,
    },
}
TARGETS = {"energy": Y, "l2": Y, "flux": [Y, f"{Y}/2"]}


@pytest.mark.parametrize("term", SMOOTH)
@pytest.mark.parametrize("tracking", TARGETS)
def test_a_state_that_meets_its_target_costs_nothing(comm, term, tracking):
    cost = {"tracking": tracking, "target": TARGETS[tracking], "alpha": 1}
    found = hpcocp.solve(problem_of(comm, SMOOTH[term], cost=cost, solver={"degree": 3})).optimal_cost
    assert found.lower == 0 <= found.upper < 1e-5


@pytest.mark.parametrize("term", SMOOTH)
@pytest.mark.parametrize("tracking", TARGETS)
@pytest.mark.parametrize(
    "degree", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)]
)
def test_the_gap_falls_like_h_to_twice_the_degree(term, tracking, degree):
    """The bump is flat at the walls, so that the corners cause no singularity."""
    bump = "(sin(pi*x)*sin(pi*y))^4/10"
    target = [f"{Y} + {bump}", f"{Y}/2"] if tracking == "flux" else f"{Y} + {bump}"
    sections = {"cost": {"tracking": tracking, "target": target, "alpha": 1}, "solver": {"degree": degree}}
    coarse, fine = (hpcocp.solve(problem_of(MPI.COMM_SELF, SMOOTH[term], n, **sections)).optimal_cost for n in (10, 20))
    assert math.log2(coarse.width / fine.width) > 2 * degree - 0.4


def extreme(tracking, state, cells=16):
    target = ["cos(pi*x)*sin(pi*y)", "sin(pi*x)"] if tracking == "flux" else "1 + x + cos(pi*x)*cos(pi*y)"
    sections = {"cost": {"tracking": tracking, "target": target, "alpha": 1e-2}, "control": {"upper": 8}}
    summary = hpcocp.solve(problem_of(MPI.COMM_SELF, state, cells, **sections)).summary
    assert not summary["warnings"]
    (level,) = summary["levels"]
    return (level["upper"] - level["lower"]) / level["upper"], sum(level["iterations"].values())


@pytest.mark.parametrize("tracking", TARGETS)
@pytest.mark.parametrize("biot", [1e-6, 1e-3, 1, 1e4, 1e8])
def test_any_biot_number_is_sharp_and_takes_few_iterations(tracking, biot):
    gap, iterations = extreme(
        tracking, {"source": "cos(3*x)", "robin": {"coefficient": biot, "ambient": "sin(2*x + y)"}}
    )
    assert gap < 3e-3
    assert iterations < 120


@pytest.mark.parametrize("tracking", TARGETS)
@pytest.mark.parametrize("reaction", [1e-6, 1, 1e3, 1e6])
def test_any_reaction_is_sharp_and_takes_few_iterations(tracking, reaction):
    gap, iterations = extreme(tracking, {"source": f"{1 + reaction}*cos(pi*x)", "reaction": reaction, "dirichlet": {}})
    assert gap < 3e-3
    assert iterations < 120


@pytest.mark.parametrize("tracking", ["flux", "l2"])
def test_a_huge_robin_coefficient_is_as_sharp_as_dirichlet_data(tracking):
    dirichlet, _ = extreme(tracking, {"dirichlet": "sin(2*x + y)"})
    nearly, _ = extreme(tracking, {"robin": {"coefficient": 1e8, "ambient": "sin(2*x + y)"}})
    assert nearly < 3 * dirichlet


@pytest.mark.parametrize("cost", ["energy", "l2"])
@pytest.mark.parametrize("method", ["newton", "projected-gradient"])
@pytest.mark.parametrize(("dimension", "admissible"), [(2, "box and ball"), (3, "ball")])
def test_closed_forms_with_robin_walls(comm, cost, method, dimension, admissible):
    mode = Mode(dimension, cost, admissible, reaction=2, biot=5)
    problem = mode.problem(comm, method=method, gradient_steps=2)
    result = hpcocp.solve(problem)
    assert_encloses(result.summary, mode.optimal_cost)
    assert result.optimal_cost.width < 0.2 * mode.optimal_cost
    assert mode.cost_of(0.5) in hpcocp.certify(problem, "0.5*s").control_cost


@pytest.mark.ranks
@pytest.mark.parametrize("tracking", ["energy", "flux"])
def test_a_control_on_a_robin_wall(comm, tracking):
    """The state is (v + h y_a)x/(1 + h), so J = k((v + 6)/4 − 1)² + v²/8, with k = 1 + h in energy and 1 in flux."""
    state = {"dirichlet": {"left": 0}, "robin": {"right": {"coefficient": 3, "ambient": 2}}}
    cost = {"tracking": tracking, "target": "x" if tracking == "energy" else [1, 0], "alpha": 0.125}
    found = hpcocp.solve(problem_of(comm, state, control={"on": "right"}, cost=cost)).optimal_cost
    assert (1 / 3 if tracking == "energy" else 1 / 6) in found
    assert found.width < 1e-9


def test_an_energy_target_that_misses_the_dirichlet_data_keeps_its_terms_in_c_and_h(comm):
    """The state is 1, so the cost is 1 + c∫(1 + x)² + h·2²."""
    state = {"dirichlet": {"left": 1}, "reaction": 3, "source": 3, "robin": {"right": {"coefficient": 5, "ambient": 1}}}
    found = hpcocp.solve(
        problem_of(comm, state, control=PINNED, cost={"tracking": "energy", "target": "2 + x", "alpha": 1})
    ).optimal_cost
    assert 1 + 7 + 20 in found
    assert found.width < 1e-3


@pytest.mark.ranks
def test_a_conductivity_that_jumps_inside_cells(comm):
    """A unit flux runs through two layers, so the energy is their resistance."""
    state = {"conductivity": "where(x < 0.37, 1, 50)", "dirichlet": {"left": 0}, "neumann": {"right": 1}}
    result = hpcocp.solve(problem_of(comm, state, control=PINNED, solver={"tolerance": 0.1}))
    assert result.status == "done"
    assert_encloses(result.summary, 0.37 + 0.63 / 50)


@pytest.mark.slow
def test_the_papers_bound_takes_a_conductivity_that_varies(comm):
    cost = {"tracking": "energy", "target": f"{Y} + sin(pi*x)*sin(pi*y)", "alpha": 0.1}
    excesses = []
    for cells in (6, 12):
        shifted, paper = (
            hpcocp.solve(problem_of(comm, SMOOTH["graded"], cells, cost=cost, solver={"bound": bound})).optimal_cost
            for bound in ("shifted", "paper")
        )
        excesses.append(paper.upper - shifted.lower)
    assert 0 < excesses[1] < excesses[0] / 2


@pytest.mark.slow
def test_a_floating_run_resumes_with_its_constants_and_notices_changed_walls(comm, folder):
    def run(**overrides):
        return hpcocp.solve(load("cooled-plate", comm, **overrides), out=folder, resume=True).summary

    first, last = run(solver__max_seconds=0), run(solver__tolerance=1e-3)
    assert first["constants"]["floating"] == last["constants"]["floating"]
    assert len(last["levels"]) > 1
    assert "friedrichs" in write_report(comm, folder).read_text()
    assert_reference(last, "cooled-plate")
    assert REFERENCES["cooled-plate"]["friedrichs"] < last["constants"]["friedrichs"]["upper"]
    for key, value in [
        ("robin__default__ambient", 294),
        ("robin__default__coefficient", 11),
        ("reaction", "x"),
        ("conductivity", "205 + x"),
    ]:
        assert "state equation has changed" in refusal(run, **{f"state__{key}": value})


def test_a_flux_run_is_not_resumed_as_an_energy_run(comm, folder):
    state = {"reaction": 5, "dirichlet": {}, "source": 1}
    hpcocp.solve(problem_of(comm, state, cost={"tracking": "flux", "target": [1, 0], "alpha": 1}), out=folder)
    energy = problem_of(comm, state, cost={"tracking": "energy", "target": "x", "alpha": 1})
    assert "target has changed" in refusal(hpcocp.solve, energy, out=folder, resume=True)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("where(x*(0.5 - x) > 0, 0.5 - x, 0)", "it jumps near (0, "),
        ("where(sin(2*pi*x) > 0, 1 + cos(2*pi*x), 0)", "it jumps near (0, "),
        ("where(exp(x*(0.5 - x)) > 1, 0.5 - x, 0)", "on the Robin wall at (0, "),
    ],
)
def test_an_energy_target_must_not_jump_at_a_robin_wall(comm, target, words):
    assert words in refusal(
        problem_of, comm, {"robin": ROBIN}, cost={"tracking": "energy", "target": target, "alpha": 1}
    )


ROBIN = {"coefficient": 1}


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"reaction": -1}, "state.reaction: the reaction must not be negative, but is -1 near"),
        ({"reaction": "1 - 2*exp(-1e6*((x - 0.3)^2 + (y - 0.7)^2))"}, "near (0.29"),
        ({"reaction": "1/x"}, "state.reaction"),
        ({"robin": {"top": {"coefficient": "x - 0.1"}}}, "state.robin: the Robin coefficient must not be negative"),
        ({"robin": {"top": {"coefficient": 1, "ambient": "log(x - 0.5)"}}}, "state.robin: the expression is undefined"),
        ({"robin": {"top": {"coefficient": 1, "ambiant": 3}}}, "'ambient'"),
        ({"robin": {"top": {"ambient": 3}}}, "`coefficient` is required"),
        ({"robin": {"top": 3}}, "expected a table"),
        ({"robin": {"tpo": ROBIN}}, "'top'"),
        ({"robin": {"top": ROBIN, "all": {"coefficient": 2}}}, "overlap"),
        ({"robin": {"top": ROBIN}, "dirichlet": {"all": 0}}, "state.dirichlet holds too"),
        ({"robin": ROBIN, "dirichlet": 0}, "state.dirichlet holds too"),
        ({"robin": {"coefficient": 0}}, "nothing fixes its state"),
        ({"robin": {"top": {"coefficient": "1 - y"}}}, "nothing fixes its state"),
        ({"reaction": "where(x > 2, 1, 0)", "dirichlet": {}}, "nothing fixes its state"),
        ({"conductivity": "x - 0.1"}, "it is not positive near"),
        ({"conductivity": "x"}, "cannot be shown to be positive near"),
        ({"conductivity": "(x - 0.3)^2 + (y - 0.7)^2"}, "positive near (0.3"),
        ({"conductivity": "1 - 2*exp(-1e8*((x - 0.3)^2 + (y - 0.7)^2))"}, "not positive near (0.3"),
        ({"conductivity": "1 + sqrt(x - 0.5)"}, "undefined"),
        ({"conductivity": [[1, "2*x*y"], ["2*x*y", 1]]}, "not positive definite near"),
        ({"conductivity": [[1, "x/2"], ["y/2", 1]]}, "must be symmetric"),
    ],
)
def test_bad_physics_is_refused_with_its_cause(comm, state, words):
    message = refusal(problem_of, comm, state)
    assert words in message
    assert "\n" not in message


@pytest.mark.parametrize("bound", ["paper", "reaction-diffusion"])
@pytest.mark.parametrize("state", [{"reaction": 1}, {"robin": ROBIN}])
def test_the_papers_bounds_say_that_they_do_not_extend(comm, bound, state):
    assert "do not extend" in refusal(problem_of, comm, state, solver={"bound": bound})


def test_a_matrix_may_be_symmetric_in_another_spelling(comm):
    one, other = (
        hpcocp.solve(problem_of(comm, {"source": 1, "conductivity": [[2, "x*y/3"], [entry, 1]]})).optimal_cost
        for entry in ("x*y/3", "y/3*x")
    )
    assert one.upper == pytest.approx(other.upper, rel=1e-9)


def test_check_prints_each_walls_condition(comm):
    robin = {"top": {"coefficient": 3, "ambient": "2 - x"}, "right": {"coefficient": 0.5}}
    state = {"dirichlet": {"default": 7}, "neumann": {"right": 4, "bottom": 0}, "robin": robin}
    lines = describe_problem(problem_of(comm, state))
    assert "Extent: 1 × 1, from (0, 0) to (1, 1)." in lines
    assert lines[lines.index("Walls:") + 1 :][:4] == [
        "  left    Dirichlet: y = 7",
        "  right   Robin: h = 0.5, ambient = 0, g = 4",
        "  top     Robin: h = 3, ambient = 1 to 2",
        "  bottom  insulated",
    ]


@pytest.mark.parametrize(("key", "name"), [("top", "top"), ("a.b", "a.b"), ('"a.b"', "a.b")])
def test_an_override_reaches_into_a_wall(key, name):
    case = {"state": {"robin": {name: {"coefficient": 1, "ambient": 2}}}}
    changed = overridden(case, {f"state.robin.{key}.coefficient": 5})
    assert changed["state"]["robin"] == {name: {"coefficient": 5, "ambient": 2}}
