"""Targets, prices and hard limits, and α = 0, against closed forms."""

import math

import numpy as np
import pytest
from helpers import refusal, summary_of
from known_outputs import (
    CENTRES,
    FUNCTIONS,
    NEAR,
    PROFILES,
    ROD,
    SQUARE,
    amplitudes,
    bang_bang,
    built,
    least_source,
    most_power,
    readings,
    sensor_row,
)
from mpi4py import MPI
from scipy.optimize import lsq_linear
from sweep import try_seed

import hpcocp
from hpcocp.storage.summary import interval_of

REFERENCE_ERROR = hpcocp.Interval(-1e-12, 1e-12)


def assert_all_levels_hold(result, exact):
    assert all(exact in interval_of(level) + REFERENCE_ERROR for level in result.summary["levels"])


@pytest.mark.ranks
@pytest.mark.parametrize("known", [most_power, readings])
def test_the_best_amplitudes_and_their_error_bars(comm, known):
    case, cost, best, rows = known()
    result = hpcocp.solve(built(case, comm, tolerance=1e-4))
    assert_all_levels_hold(result, cost)
    assert (result.status, result.feasible, result.proved) == ("done", True, True)
    assert result.optimal_cost.width <= 1e-4 * abs(cost) * 1.001
    delivered = np.array(list(result.amplitudes.values()))
    for name, true in zip(case["outputs"], rows @ delivered, strict=True):
        assert true in result.outputs[name] + REFERENCE_ERROR
    for interval, value in zip(result.optimal_amplitudes.values(), best, strict=True):
        assert value in interval
        assert interval.width < 0.02 * np.abs(best).max()
    computed = [list(row.values()) for row in result.responses.values()]
    assert np.array(computed) == pytest.approx(rows, abs=1e-5 * np.abs(rows).max())


@pytest.mark.ranks
@pytest.mark.parametrize("known", FUNCTIONS)
def test_the_best_function(comm, known):
    case, cost = known()
    result = hpcocp.solve(built(case, comm, tolerance=1e-3))
    assert_all_levels_hold(result, cost)
    assert (result.status, result.feasible, result.proved) == ("done", True, True)
    assert result.optimal_cost.width <= 1.01e-3 * abs(cost)
    binding = [
        f"outputs.{name}.{end}"
        for name, keys in case.get("outputs", {}).items()
        for end in keys
        if end in ("lower", "upper")
    ]
    assert [key for key in result.active_limits if key.startswith("outputs")] == binding


def test_without_alpha_the_gap_keeps_falling():
    case, cost = bang_bang()
    result = hpcocp.solve(built(case, tolerance=1e-7, max_dofs=20_000))
    assert_all_levels_hold(result, cost)
    assert result.status == "done"
    assert result.control([[0.2, 0.5], [0.8, 0.5]]) == pytest.approx([2, -1])
    assert result.summary["control_distance"] is None


def test_the_adjoint_of_a_flow_has_its_multiplier_on_the_wall():
    result, points = hpcocp.solve(built(least_source()[0], degree=3)), [[0.0, 0.5], [0.6, 0.5]]
    assert result.control(points) == pytest.approx(45 / 13 * np.array([1, 0.6]), rel=1e-6)
    assert result.adjoint(points) == pytest.approx(-0.5 * result.control(points), rel=1e-6)


def test_the_deviations_are_those_of_repeated_readings():
    case, _, _, rows = readings(noise=0.01)
    noisy = np.random.default_rng(0).normal(0, 0.01, (3, 4000))
    spread = np.linalg.lstsq(rows, noisy, rcond=None)[0].std(axis=1)
    found = hpcocp.solve(built(case, cells=8, degree=3)).amplitude_deviations
    assert list(found.values()) == pytest.approx(spread, rel=0.05)


def test_deviations_of_amplitudes_that_are_held_or_not_determined():
    case, _, _, rows = readings()
    held = case | {"control": amplitudes(lower=-99, upper=99)}
    held["control"]["amplitudes"]["b"]["upper"] = 1
    expected = {"a": 0.1 / np.linalg.norm(rows[:, 0]), "b": 0}
    assert hpcocp.solve(built(held, degree=3)).amplitude_deviations == pytest.approx(expected, rel=1e-2)
    alone = case | {"outputs": {"s0": case["outputs"]["s0"]}}
    assert hpcocp.solve(built(alone)).amplitude_deviations == {"a": math.inf, "b": math.inf}


def test_an_amplitude_without_bounds_has_an_interval_by_its_alpha():
    """The cost is a²/4 + b²/4 − 3a + b."""
    control = amplitudes(price=-3)
    control["amplitudes"]["b"]["price"] = 1
    result = hpcocp.solve(built(SQUARE | {"control": control, "cost": {"alpha": 1}}))
    assert -10 in result.optimal_cost
    for interval, value in zip(result.optimal_amplitudes.values(), (6, -2), strict=True):
        assert value in interval
        assert interval.width < 1e-2


def test_many_sensors_take_the_solves_of_few_amplitudes():
    centres = np.random.default_rng(1).uniform(0.1, 0.9, (90, 2)).tolist()
    rows = np.array([sensor_row(centre, 0.05) for centre in centres])
    targets = rows @ [20, 30] + np.random.default_rng(2).normal(0, 0.05, len(rows))
    outputs = {f"s{k}": {"at": each, "radius": 0.05, "target": targets[k]} for k, each in enumerate(centres)}
    result = hpcocp.solve(
        built(SQUARE | {"control": amplitudes(lower=0, upper=99), "outputs": outputs}, tolerance=1e-2)
    )
    best = lsq_linear(rows, targets)
    assert_all_levels_hold(result, 2 * best.cost)
    assert result.status == "done"
    for level in result.summary["levels"]:
        assert (level["iterations"]["responses"], level["iterations"].get("duals")) == (2, None)
    for interval, value in zip(result.optimal_amplitudes.values(), best.x, strict=True):
        assert value in interval
        assert interval.width < 0.2 * value


@pytest.mark.ranks
@pytest.mark.parametrize("alpha", [0, 1])
def test_many_amplitudes_take_the_solves_of_few_outputs(comm, alpha):
    """Strip i of the rod sends its mean of ψ to the left. The cheapest strips for 1.5 there are the first."""
    count, shares = 60, 1 - 2 * (np.arange(60) + 0.5) / 60 / 3
    regions = {f"r{i}": f"x > {i / count} and x < {(i + 1) / count}" for i in range(count)}
    keys = {"normalised": True, "lower": 0, "upper": 0.1, "price": 1 - alpha}
    control = {"amplitudes": {f"a{i}": {"on": f"r{i}"} | keys for i in range(count)}}
    case = ROD | {"regions": regions, "control": control, "cost": {"alpha": alpha}}
    result = hpcocp.solve(built(case | {"outputs": {"left": {"flow": "left", "lower": 1.5}}}, comm, cells=[count, 1]))
    full = np.searchsorted(np.cumsum(0.1 * shares), 1.5 + 2 / 3)
    cost = 0.1 * full + (1.5 + 2 / 3 - 0.1 * shares[:full].sum()) / shares[full]
    assert (count * (1.5 + 2 / 3) ** 2 / np.sum(shares**2) if alpha else cost) in result.optimal_cost + REFERENCE_ERROR
    assert result.optimal_cost.width < 1e-4
    (level,) = result.summary["levels"]
    assert level["iterations"]["duals"] == 1
    assert level["iterations"].get("responses", 0) <= 40


CONFLICTS = {
    "amplitudes": ({"control": amplitudes(lower=0, upper=10, price=-1)}, []),
    "budget": (
        {"control": amplitudes(lower=0, upper=99, price=-1) | {"budgets": {"heat": {"upper": 1}}}},
        ["control.budgets.heat.upper"],
    ),
    "box": ({"control": {"lower": 0, "upper": 5}, "cost": {"alpha": 1}}, []),
    "ball": ({"control": {"radius": 1}, "cost": {"alpha": 1}}, ["control.radius"]),
}


@pytest.mark.ranks
@pytest.mark.parametrize("kind", CONFLICTS)
def test_limits_out_of_reach_are_proved_and_named(comm, kind):
    sections, others = CONFLICTS[kind]
    outputs = {"near": {"on": "near", "lower": 1}, "mean": {"upper": 50}}
    result = hpcocp.solve(built(SQUARE | sections | {"outputs": outputs}, comm, tolerance=1e-2))
    assert result.summary["out_of_reach"] == ["outputs.near.lower", *others]
    assert (result.status, result.feasible, result.optimal_cost.upper) == ("limit", False, math.inf)
    assert result.summary["optimal_cost"]["upper"] is None
    assert result.control_error_squared is None


@pytest.mark.parametrize(("share", "ending"), [(0.999, "tolerance"), (1.001, "out_of_reach")])
def test_a_limit_near_the_most_that_can_be_had_is_decided(share, ending):
    outputs = {"near": {"on": "near", "lower": share * 10 * NEAR.sum()}}
    case = SQUARE | {"control": amplitudes(lower=0, upper=10, price=1), "outputs": outputs}
    result = hpcocp.solve(built(case, degree=1, tolerance=0.5))
    assert result.summary["ending"] == ending
    assert result.summary["levels"][0]["upper"] is None


@pytest.mark.parametrize(("upper", "is_out_of_reach"), [(0, False), (-1, True)])
def test_a_limit_that_no_control_can_move(upper, is_out_of_reach):
    """The wall is held at zero. A tiny α in a box takes the central path, on which each limit needs room."""
    sections = {"control": {"lower": -20, "upper": 20}, "cost": {"tracking": "l2", "target": 1, "alpha": 1e-8}}
    free = hpcocp.solve(built(SQUARE | sections))
    result = hpcocp.solve(built(SQUARE | sections | {"outputs": {"wall": {"on": "left", "upper": upper}}}))
    assert result.summary["out_of_reach"] == ["outputs.wall.upper"] * is_out_of_reach
    assert result.control_cost.intersection(free.control_cost)
    assert result.control_cost.width < 2 * free.control_cost.width


def test_limits_that_are_too_close_for_the_mesh_are_not_called_kept():
    outputs = {"near": {"on": "near", "lower": 0.9999, "upper": 1}, "far": {"on": "far", "lower": 0.3}}
    case = most_power()[0] | {"outputs": outputs}
    result = hpcocp.solve(built(case))
    assert (result.summary["ending"], result.status, result.feasible) == ("limits_unproved", "limit", False)
    assert 0.9999 <= result.summary["output_details"]["near"]["computed"] <= 1
    assert result.outputs["far"].lower >= 0.3
    assert hpcocp.solve(built(case, tolerance=0.1)).feasible


@pytest.mark.ranks
@pytest.mark.parametrize(("a", "ending"), [(1 - 1e-4, "tolerance"), (1 + 1e-4, "limits_broken")])
def test_certify_refines_until_it_knows_whether_the_limits_are_kept(comm, a, ending):
    case, cost, _, _ = most_power()
    result = hpcocp.certify(built(case, comm, tolerance=1e-2), {"a": a / NEAR[0], "b": 0})
    assert (result.summary["ending"], result.feasible) == (ending, a < 1)
    assert -a / NEAR[0] in result.control_cost
    assert cost in result.optimal_cost


def test_certify_a_function_with_targets_and_limits():
    outputs = {
        "probe": {"at": CENTRES[0], "radius": 0.15, "target": 1, "price": -2},
        "near": {"on": "near", "upper": 1},
    }
    result = hpcocp.certify(
        built(SQUARE | {"cost": {"alpha": 0.1}, "outputs": outputs}, tolerance=1e-4), f"9*{PROFILES['a']}"
    )
    probe = 9 * sensor_row(CENTRES[0])[0]
    assert (probe - 1) ** 2 - 2 * probe + 0.1 * 81 / 4 in result.control_cost
    assert result.feasible
    assert result.control_cost.width < 1.01e-4 * result.control_cost.size


@pytest.mark.ranks
def test_a_run_without_a_feasible_control_resumes(comm, folder):
    case, cost, _, _ = most_power()
    case["outputs"]["near"]["lower"] = 0.9999
    first = hpcocp.solve(built(case, comm), out=folder)
    assert hpcocp.load_result(folder, comm=comm).optimal_cost == first.optimal_cost
    assert summary_of(folder)["levels"][0]["upper"] is None
    case["outputs"]["loss"]["tolerance"], case["labels"] = 1e-3, {"title": "Again"}
    second = hpcocp.solve(built(case, comm, tolerance=1e-3), out=folder, resume=True)
    assert second.summary["levels"][0] == first.summary["levels"][0]
    assert (second.status, second.feasible, second.summary["unproved_levels"]) == ("done", True, 0)
    assert cost in second.optimal_cost
    assert second.outputs["loss"].width <= 1e-3
    assert (folder / "responses.csv").read_text().splitlines()[0] == "output,a,b"

    for changed in ({"near": case["outputs"]["near"] | {"upper": 2}}, {"more": {}}):
        other = case | {"outputs": case["outputs"] | changed}
        assert "the table of outputs has changed" in refusal(hpcocp.solve, built(other, comm), out=folder, resume=True)


@pytest.mark.parametrize("seed", [4, 8, 12, 14, 23, 26, 31, 37, 43, 54])
def test_manufactured_problems_with_outputs(seed):
    row = try_seed(seed, MPI.COMM_SELF, design=seed % 2 == 0, outputs=True)
    assert (row.get("error"), row["misses"], row["proved"]) == (None, 0, True)


@pytest.mark.parametrize("seed", [25, 28, 31, 41, 43, 47, 94])
def test_manufactured_problems_without_alpha(seed):
    row = try_seed(seed, MPI.COMM_SELF, no_alpha=True, curved=seed == 94)
    assert (row.get("error"), row["misses"], row["proved"]) == (None, 0, True)
    assert row["effectivity"] < 50
