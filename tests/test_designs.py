"""Budgets, the L¹ term, sums of terms and soft limits, against closed forms.

The rod is the unit square, held at 0 on the left and insulated elsewhere. Its state depends on x alone.
"""

import csv
import math

import h5py
import numpy as np
import pytest
from helpers import REFERENCES, assert_encloses, assert_reference, load, refusal, solve, summary_of
from modes import Mode
from mpi4py import MPI
from sweep import try_seed

import hpcocp
from hpcocp.presentation.description import describe_problem
from hpcocp.presentation.report import write_report
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import verdict

X = np.polynomial.Polynomial([0, 1])
HEATED = X - X**2 / 2  # the rod's state for f = 1
PINNED = {"lower": 0, "upper": 0}


def rod(comm, source=0, cells=4, solver=None, **sections):
    case = {"mesh": {"shape": "rectangle", "cells": cells}, "state": {"dirichlet": {"left": 0}, "source": source}}
    return hpcocp.build_problem(case | {"regions": {"far": "x > 0.5"}, "solver": solver or {}, **sections}, comm=comm)


def over(polynomial, low=0.0, high=1.0):
    return polynomial.integ(lbnd=low)(high)


QUICK_SEEDS = [140, 142, 143, 145, 146, 148, 150, 151, 154, 155]
SLOW_SEEDS = [147, 156, 160, 161, 162, 163, 164, 166, 168, 169, 174, 175, 176, 177, 179, 184, 185, 187, 188, 190]


@pytest.mark.parametrize("seed", QUICK_SEEDS + [pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS])
def test_manufactured_designs(seed):
    row = try_seed(seed, MPI.COMM_SELF, design=True)
    assert row.get("misses") == 0, row


@pytest.mark.parametrize("degree", [1, 2])
def test_each_term_and_its_true_misfit(comm, degree):
    """At degree 1 the computed state is not the true one, so only the misfits' intervals hold the true values."""
    start = 1 - math.sqrt(0.4)  # where the state passes 0.3
    terms = {
        "walls": {"on": ["left", "top"], "weight": "1 + x", "target": 0.1},
        "slope": {"tracking": "flux", "on": "far", "weight": "3*x", "target": [1, 0]},
        "energy": {"tracking": "energy", "weight": 2, "target": "x"},
        "hot": {"upper": 0.3, "lower": -1, "weight": {"far": 5, "default": 7}},
        "idle": {"weight": 0, "target": 9},
    }
    exact = {  # T, and the integral of the weight
        "walls": (0.01 + over((1 + X) * (HEATED - 0.1) ** 2), 2.5),
        "slope": (over(3 * X**3, 0.5), over(3 * X, 0.5)),
        "energy": (2 / 3, 2),
        "hot": (7 * over((HEATED - 0.3) ** 2, start, 0.5) + 5 * over((HEATED - 0.3) ** 2, 0.5), 6),
    }
    cost = {"alpha": "1 + y", "control_target": 2, "terms": terms}
    result = hpcocp.solve(rod(comm, 1, 8, {"degree": degree}, control=PINNED, cost=cost))
    assert 6 + sum(value for value, _ in exact.values()) in result.optimal_cost
    for name, (value, weight) in exact.items():
        assert math.sqrt(value / weight) in result.misfits[name]
        assert result.misfits[name].width < (0.2 if degree == 1 else 1e-6)
    wanted = {name: value for name, (value, _) in exact.items()} | {"idle": 0, "control": 6}
    assert result.terms == pytest.approx(wanted, rel=0.03 if degree == 1 else 1e-6)
    assert result.summary["misfits"]["idle"] is None
    assert result.summary["tracking"] == "l2"
    assert result.summary["excesses"] == pytest.approx({"hot": 0.2}, rel=0.02)
    assert vars(result.state_ranges["slope"]) == pytest.approx({"lower": 0.375, "upper": 0.5}, rel=0.02)
    assert "passes its soft limit by up to 0.2" in " ".join(verdict(result.summary))


@pytest.mark.slow
def test_amplitudes_in_a_region_and_on_a_wall(comm, folder):
    """They can meet the target exactly, with a = 3 and b = 1. The budget takes one unit from them."""
    amplitudes = {
        "a": {"normalised": True, "lower": 0, "upper": 9},
        "b": {"on": "right", "profile": 2, "lower": -9, "upper": 9},
    }
    control = {"amplitudes": amplitudes, "budgets": {"total": {"upper": 4}, "wall": {"on": "right", "lower": -50}}}
    problem = rod(comm, control=control, cost={"tracking": "l2", "target": "3*(x - x^2/2) + 2*x"})
    # With a + 2b = 4 the misfit is (a − 3)(HEATED − x) − x.
    a = 3 + over((HEATED - X) * X) / over((HEATED - X) ** 2)
    exact, b = over(((a - 3) * (HEATED - X) - X) ** 2), (4 - a) / 2
    for result in (hpcocp.solve(problem, out=folder), hpcocp.load_result(folder, comm=comm)):
        assert exact in result.optimal_cost
        assert result.optimal_cost.width < 1e-9 * exact
        assert result.amplitudes == pytest.approx({"a": a, "b": b})
        assert result.control_integrals == pytest.approx({"domain": a, "right": 2 * b})
        assert 4 - 1e-12 < result.budgets["total"].lower <= result.budgets["total"].upper <= 4
        assert result.active_limits == ["control.budgets.total.upper"]
        assert result.relative_control_distance is None
        assert result.control([[0.3, 0.3]]) == pytest.approx([a])
        assert result.boundary_control([[1, 0.3], [0.3, 0.3]]) == pytest.approx([2 * b, 0])
    write_report(comm, folder)
    assert (folder / "boundary-control.png").exists()
    assert "from -9 to 9, on right" in "\n".join(describe_problem(problem))


@pytest.mark.parametrize("alpha", ["where(x < 0.3, 1e-4, 1)", "1e-4 + 0.9999*(x > 0.3)"])
def test_alpha_may_jump_inside_cells(alpha):
    """With no weight on the state the control is u^d, clipped, wherever α jumps."""
    cost = {"tracking": "l2", "target": 0, "weight": 1e-30, "alpha": alpha, "control_target": "x"}
    result = hpcocp.solve(rod(None, control={"lower": 0.6}, cost=cost))
    exact = 1e-4 * over((X - 0.6) ** 2, 0, 0.3) + over((X - 0.6) ** 2, 0.3, 0.6)
    assert exact in result.optimal_cost
    assert result.optimal_cost.width < 1e-6 * exact
    assert not result.summary["warnings"]


def test_a_budget_just_within_what_the_box_allows(comm):
    control = {"lower": 0, "upper": 0.5, "budgets": {"total": {"lower": 0.5 - 1e-9}}}
    result = hpcocp.solve(rod(comm, control=control, cost={"tracking": "l2", "target": 0, "alpha": 1}))
    assert result.budgets["total"].lower >= 0.5 - 1e-9
    full = 0.25 + over((HEATED / 2) ** 2)  # the cost of v = 0.5; the room lowers it by less than 1e-8
    assert full - 1e-5 < result.optimal_cost.lower <= full - 1e-8 <= result.optimal_cost.upper < full + 1e-5


def test_profiles_that_are_nearly_alike_give_the_interval_of_orthogonal_ones(comm):
    def optimal_cost(polynomials):
        profiles = [" + ".join(f"({c:.17g})*x^{i}" for i, c in enumerate(each.coef)) for each in polynomials]
        control = {"amplitudes": {f"p{i}": {"profile": profile} for i, profile in enumerate(profiles)}}
        cost = {"tracking": "l2", "target": 2, "alpha": 1e-4}
        case = {"mesh": {"shape": "rectangle", "cells": 16}, "control": control, "cost": cost}
        return hpcocp.solve(hpcocp.build_problem(case, comm=comm)).optimal_cost

    alike = optimal_cost([X**i for i in range(8)])
    orthogonal = optimal_cost([np.polynomial.Legendre.basis(i, [0, 1])(X) for i in range(8)])
    assert alike.intersection(orthogonal)
    assert alike.width < 0.05 * alike.upper


def test_a_soft_limit_on_one_amplitude(comm):
    """y = ax, so J(a) = (a − 1)²/3 + 40 (a − 0.5)₊² on the right wall."""
    cost = {"tracking": "l2", "target": "x", "terms": {"hot": {"on": "right", "upper": 0.5, "weight": 40}}}
    result = hpcocp.solve(rod(comm, control={"amplitudes": {"a": {"on": "right", "lower": -5, "upper": 5}}}, cost=cost))
    best = (1 / 3 + 20) / (1 / 3 + 40)
    assert (best - 1) ** 2 / 3 + 40 * (best - 0.5) ** 2 in result.optimal_cost
    assert result.optimal_cost.width < 1e-9
    assert result.summary["excesses"]["hot"] == pytest.approx(best - 0.5)


def test_soft_limits_alone(comm):
    """A wall control v gives y = HEATED + vx. It costs v² + 3 (0.5 + v)² while that is positive."""
    cost = {"alpha": 1, "terms": {"hot": {"on": "right", "upper": 0, "weight": 3}}}
    result = hpcocp.solve(rod(comm, 1, control={"on": "right"}, cost=cost))
    assert 3 / 16 in result.optimal_cost
    assert result.optimal_cost.width < 1e-8
    assert result.summary["state_distance"] is None
    assert result.misfits["hot"].upper == pytest.approx(1 / 8)


@pytest.mark.parametrize("cost", ["energy", "l2"])
@pytest.mark.parametrize(
    ("admissible", "method"), [("free", "newton"), ("box", "projected-gradient"), ("ball", "newton")]
)
def test_a_budget_is_kept(comm, cost, method, admissible):
    mode = Mode(2, cost, admissible)
    problem = mode.problem(comm, cells=8, most=1.2, method=method, gradient_steps=3)
    result = hpcocp.solve(problem)
    assert_encloses(result.summary, mode.cost_of(1.2))
    assert result.optimal_cost.width < 1e-3 * mode.cost_of(1.2)
    assert 1.199 * mode.square < result.budgets["share"].lower <= result.budgets["share"].upper <= 1.2 * mode.square
    assert "control.budgets.share.upper" in result.active_limits


@pytest.mark.ranks
def test_budgets_with_close_ends_and_a_limit_of_zero(comm):
    """With no weight on the state, v is the point nearest to u^d = x with ∫v = 2 and ∫(x − ½)v = 0, which is 2."""
    budgets = {"total": {"lower": 2, "upper": 2 + 1e-8}, "tilt": {"weight": "x - 0.5", "lower": -1e-8, "upper": 0}}
    cost = {"tracking": "l2", "target": 0, "weight": 0, "alpha": 1, "control_target": "x"}
    result = hpcocp.solve(rod(comm, control={"budgets": budgets}, cost=cost))
    assert over((2 - X) ** 2) in result.optimal_cost
    assert result.optimal_cost.width < 1e-6
    assert 2 <= result.budgets["total"].lower <= result.budgets["total"].upper <= 2 + 1e-8
    assert -1e-8 <= result.budgets["tilt"].lower <= result.budgets["tilt"].upper <= 0


@pytest.mark.parametrize("weight", [1e-3, 1e3])
@pytest.mark.parametrize("tracking", ["energy", "flux", "l2"])
def test_a_weight_on_everything_scales_the_cost(tracking, weight):
    mode = Mode(2, tracking, "box")
    case = mode.case(cells=8)
    case["cost"] |= {"weight": weight, "alpha": weight * case["cost"]["alpha"]}
    cost = hpcocp.solve(hpcocp.build_problem(case)).optimal_cost
    assert weight * mode.optimal_cost in cost
    assert cost.width < 1e-3 * cost.upper


def test_a_sparse_control_is_exactly_zero(comm, folder):
    """With no weight on the state, v = clip(shrink(4x − 2, 1), −0.5, ∞). It is zero for x from ¼ to ¾."""
    cost = {"tracking": "l2", "target": 0, "weight": 0, "alpha": 1, "control_target": "4*x - 2", "sparsity": 2}
    result = hpcocp.solve(rod(comm, cells=[10, 2], control={"lower": -0.5}, cost=cost), out=folder)
    wanted = 4 * X - 2
    squares = over((wanted + 0.5) ** 2, 0, 0.125) + 0.125 + over(wanted**2, 0.25, 0.75) + 0.25
    magnitude = 0.0625 + over(-wanted - 1, 0.125, 0.25) + over(wanted - 1, 0.75)
    assert squares + 2 * magnitude in result.optimal_cost
    assert result.optimal_cost.width < 1e-9
    assert result.summary["sparsity_cost"] == pytest.approx(2 * magnitude)
    assert result.summary["active_shares"] == pytest.approx({"lower": 0.125, "upper": 0, "zero": 0.5}, abs=0.03)
    assert result.control([[0.26, 0.5], [0.74, 0.1], [0.8, 0.5]]).tolist() == [0, 0, pytest.approx(0.2)]
    with h5py.File(folder / "result.h5", locking=False) as file:
        centres = file["points"][:][file["cells"][:]].mean(axis=1)[:, 0]
        assert np.array_equal(file["cell_data/zero_set"][:], np.abs(centres - 0.5) < 0.25)


@pytest.mark.parametrize(
    "limits", [{}, {"control__lower": None, "control__upper": None, "control__budgets": {"net": {"upper": -3}}}]
)
def test_a_sparse_control_with_a_tiny_alpha(limits):
    """Newton follows the central path, and the control follows the flux. It must still have its zeros."""
    changes = {"cost__tracking": "energy", "cost__sparsity": 0.3, "cost__alpha": 1e-7, "mesh__cells": 12}
    result = solve("sparse", **changes, **limits)
    assert result.optimal_cost.width < 0.05 * result.optimal_cost.upper
    assert result.summary["active_shares"]["zero"] > 0.2
    assert not result.summary["warnings"]


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("sparse", {}),
        (
            "l2-box",
            {"cost__weight": "1 + x*y", "cost__alpha": "1e-2*exp(x)", "control__budgets": {"net": {"upper": 0.1}}},
        ),
        (
            "l2-mother",
            {"cost__terms": {"hot": {"upper": 0.01}, "flat": {"tracking": "flux", "weight": "x", "target": [0, 0]}}},
        ),
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_gap_falls_like_h_to_twice_the_degree(case, changes, degree):
    coarse, fine = (solve(case, mesh__cells=n, solver__degree=degree, **changes).optimal_cost.width for n in (10, 20))
    assert math.log2(coarse / fine) > 2 * degree - 0.4


@pytest.mark.ranks
def test_a_design_is_refined_resumed_and_gathered(comm, folder):
    def heaters(tolerance, **changes):
        return load("heaters", comm, solver__tolerance=tolerance, **changes)

    first = hpcocp.solve(heaters(0.95), out=folder)
    assert hpcocp.solve(heaters(0.95), out=folder, resume=True).summary["misfits"] == first.summary["misfits"]
    result = hpcocp.solve(heaters(1e-3), out=folder, resume=True)
    assert len(result.summary["levels"]) > 1
    assert_reference(summary_of(folder), "heaters")
    assert result.amplitudes == pytest.approx(REFERENCES["heaters"]["amplitudes"], rel=1e-4)
    assert result.active_limits == ["control.amplitudes.fourth.upper"]
    assert math.sqrt(REFERENCES["heaters"]["optimal_cost"] / 0.24) in result.misfits["cost"]
    for change in (
        {"control__amplitudes__first__upper": 499},
        {"control__amplitudes__first__normalised": False},
        {"control__budgets__power__upper": 1e4},
        {"cost__weight": 2},
        {"cost__terms__hot__upper": 400},
    ):
        assert "has changed" in refusal(hpcocp.solve, heaters(0.3, **change), out=folder, resume=True)
    if comm.rank == 0:
        gather_runs([folder], folder / "table", False)
        with (folder / "table" / "runs.csv").open() as file:
            (row,) = csv.DictReader(file)
        assert float(row["amplitude.third"]) == result.amplitudes["third"]
        assert float(row["misfit.cost.upper"]) == result.misfits["cost"].upper
        assert row["active_limits"] == "amplitudes.fourth.upper"


def test_the_distance_is_given_relative_to_the_controls_size():
    mode = Mode(2, "l2", "free")
    problem = mode.problem(None, cells=8, degree=3)
    optimum = hpcocp.solve(problem).summary["control_norm"]["upper"] / math.sqrt(mode.square)
    result = hpcocp.certify(problem, "5*s")
    assert 5 * math.sqrt(mode.square) in hpcocp.Interval(**result.summary["control_norm"])
    assert 1 - optimum / 5 < result.relative_control_distance.upper < 2 * (1 - optimum / 5)
