"""What the verdict, the report and `gather` say of outputs, hard limits and amplitudes.

The rod −y″ = a + b, with y(0) = 0 and no flow at x = 1, has its heaters on the two halves. A unit of a gives the halves
the means 1/6 and 1/4; a unit of b gives them 1/4 and 2/3.
"""

import copy
import csv
import html
import math
import re
from decimal import Decimal

import numpy as np
import pytest
import tomli_w
from helpers import run
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.presentation import maps
from hpcocp.presentation.amplitudes import amplitudes_of
from hpcocp.presentation.digits import bracketed, outwards, to_place
from hpcocp.presentation.page import Pictures, page
from hpcocp.presentation.report import write_report
from hpcocp.presentation.scenes import Scenes
from hpcocp.presentation.standing import can_resume, tone
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import verdict
from hpcocp.storage.own_files import LEDGER, OwnFiles
from hpcocp.storage.result import solution_of

ROD = {
    "mesh": {"shape": "rectangle", "cells": 4},
    "regions": {"near": "x < 0.5", "far": "x > 0.5"},
    "state": {"dirichlet": {"left": 0}},
    "labels": {"title": "A rod", "state": "°C", "amplitudes": "W", "flow": "W", "length": "m"},
}
AWKWARD = "<b>$\\x{$ 熱"


def heaters(**more):
    common = {"normalised": True, "lower": 0, "upper": 300} | more
    return {"amplitudes": {"a": {"on": "near"} | common, "b": {"on": "far"} | common}}


def most_power(**limit):
    """With the far half at most at 100, the answer is a = 300 and b = 37.5."""
    return ROD | {"control": heaters(price=-1), "outputs": {"tip": {"on": "far"} | (limit or {"upper": 100})}}


def readings(count, **more):
    """Sensors that read the state of a = b = 100, with errors of ±0.5 in turn."""
    outputs = {}
    for number, x in enumerate(np.linspace(0.2, 0.8, count).tolist()):
        target = 200 * x - 100 * x**2 + 0.5 * (-1) ** number
        outputs[f"s{number}"] = {"at": [x, 0.5], "radius": 0.05, "target": target} | more
    return ROD | {"control": heaters(), "outputs": outputs}


def evaluation(**limit):
    state = {"dirichlet": {"left": 0}, "source": "exp(x + y)"}
    return ROD | {"state": state, "outputs": {"tip": {"on": "far"} | limit, "loss": {"flow": "left"}}}


def solved(case, out=None, comm=MPI.COMM_SELF):
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm), out=out).summary


def said(summary):
    return "\n".join(verdict(summary))


def shown(summary):
    """The report's text above the case, with a bar between the cells of a table."""
    body = page(summary, "run", Pictures([], [], [])).partition("<body>")[2].partition("<h2>Case")[0]
    return html.unescape(re.sub("<[^>]*>", "", re.sub("</t[dh]>", "|", body)))


@pytest.fixture(scope="module")
def power():
    return solved(most_power() | {"solver": {"tolerance": 1e-4}})


@pytest.fixture(scope="module")
def fit():
    return solved(readings(5, noise=0.5))


@given(st.floats(-1e9, 1e9), st.floats(0, 1e9))
def test_intervals_of_either_sign_are_rounded_outwards(lower, width):
    printed = [*map(Decimal, outwards(lower, lower + width))]
    assert printed[0] <= Decimal(lower) <= Decimal(lower + width) <= printed[1]


def test_infinite_ends_and_round_numbers():
    assert outwards(-812.345678, None) == outwards(-812.345678, math.inf) == ("-812.35", "inf")
    assert bracketed({"lower": -0.0, "upper": 5000.0}) == "[0, 5000]"


@pytest.mark.parametrize(
    ("value", "place", "text"),
    [(39.21161, 0, "39"), (1234.5, 1, "1230"), (-0.04, 0, "0"), (9.996, -2, "10.00"), (1.23456e9, 7, "1.23e+09")],
)
def test_a_value_is_rounded_to_its_place(value, place, text):
    assert to_place(value, place) == text


@pytest.mark.parametrize(
    ("optimal", "deviations", "text"),
    [
        ((39.2, 39.22), {"a": 10.4}, "39 ± 10"),
        ((0, 300), {"a": 0.062}, "39.21 ± 0.06"),
        ((39.2, 39.22), {}, "39.212"),
        ((0, None), {}, "39.21"),
        ((0, 300), {"a": None}, "39.21 (not determined by the sensors)"),
    ],
)
def test_an_amplitude_has_the_digits_that_mean_something(fit, optimal, deviations, text):
    intervals = {"a": dict(zip(("lower", "upper"), optimal, strict=True))}
    summary = fit | {"amplitudes": {"a": 39.21161}, "optimal_amplitudes": intervals, "amplitude_deviations": deviations}
    assert f"Amplitudes, in W: a = {text}." in verdict(summary)
    assert amplitudes_of(summary | {"command": "certify"})[0].text == "39.21161"


def test_the_most_power(power):
    lines = verdict(power)
    assert lines[:2] == ["A rod", "The tolerance is met."]
    lower, upper = re.search(r"largest total that keeps the limits lies in \[(.*), (.*)\] W", said(power)).groups()
    assert float(lower) <= 337.5 <= float(upper)
    assert f"Output tip lies in {bracketed(power['outputs']['tip'])} °C, and keeps its upper limit of 100." in lines
    assert "summary.json has all digits" in said(power)
    assert "control's integral" not in said(power)


def test_another_cost_is_not_called_a_total(power):
    summary = copy.deepcopy(power)
    summary["case"]["control"]["amplitudes"]["b"]["price"] = -2
    assert "largest total" not in said(summary) + said(power | {"case": power["case"] | {"cost": {"alpha": 1}}})


def test_the_report_leads_with_the_answers(power):
    text = shown(power)
    parts = [
        "A rod",
        "The tolerance is met",
        "tip|met|at most 100 °C|",
        "the optimal cost|met|",
        "a|300|",
        "total|337.5",
    ]
    places = [text.index(part) for part in [*parts, "through left||337.5|100.0%", "Levels"]]
    assert places == sorted(places)
    assert f"|{power['amplitudes']['b']!r}|" in text
    assert "integral of the control" not in text


def test_only_a_met_tolerance_is_green(power):
    unrefined = power | {"ending": "solved", "tolerances": {}}
    wide = unrefined | {"optimal_cost": {"lower": -600.0, "upper": -300.0}}
    tones = [tone(each) for each in (power, unrefined, wide, power | {"proved": False})]
    assert tones == ["good", "plain", "open", "open"]


def test_a_wide_gap_is_traced_to_its_term(power):
    gap = {"gap_parts": {"outputs": 200.0, "state": 100.0}, "gap_terms": {"cost": 3.0, "outputs.tip": 180.0}}
    summary = power | gap | {"ending": "solved", "tolerances": {}, "optimal_cost": {"lower": -600.0, "upper": -300.0}}
    for text in (said(summary), shown(summary)):
        assert "What dominates the gap is the width of the outputs' intervals." in text
        assert "These add the most to the gap by their own errors: outputs.tip 60%." in text


@pytest.mark.parametrize("ending", ["limits_unproved", "max_dofs", "stopped"])
def test_a_limit_that_is_not_proved_is_not_called_met(power, ending):
    unknown = dict.fromkeys(["control_error_squared", "control_distance", "state_distance"])
    summary = power | unknown | {"ending": ending, "status": "limit", "feasible": False}
    summary |= {"outputs": {"tip": {"lower": 99.0, "upper": 100.1}}, "optimal_cost": {"lower": -340.0, "upper": None}}
    assert "The limits are not proved to be kept" in said(summary) and "J* is at least -340." in said(summary)
    assert "tip|not proved|" in shown(summary)
    assert "largest total" not in said(summary)
    assert (tone(summary), can_resume(summary)) == ("open", True)


def test_limits_out_of_reach_are_named(tmp_path):
    (tmp_path / "case.toml").write_text(tomli_w.dumps(most_power(lower=500)), encoding="utf-8")
    done = run("solve", tmp_path / "case.toml", "--out", tmp_path / "run")
    assert done.returncode == 3
    assert "No control within its bounds can keep this limit: outputs.tip.lower." in done.stdout
    assert done.stdout.splitlines()[1].split()[2:4] == ["inf", "inf"]
    assert "--resume" not in done.stdout and "J*" not in done.stdout
    assert '<div class="verdict bad">' in write_report(MPI.COMM_SELF, tmp_path / "run").read_text()


def test_a_given_control_that_breaks_a_limit():
    summary = hpcocp.certify(hpcocp.build_problem(most_power()), "a=300, b=300").summary
    assert "The given control breaks outputs.tip.upper." in verdict(summary)
    assert re.search(r"The given control costs \[-600(\.000001)?, -(600|599\.999999)\]\.\n", said(summary))
    assert "tip|not met|" in shown(summary)


def test_residuals_have_their_signs(fit):
    signs = re.findall(r"s\d ([+-])", said(fit))
    assert signs == ["-", "+", "-", "+", "-"]
    assert "times their noise" in said(fit) and "statistics, not a proof" in shown(fit)


def test_many_sensors_leave_the_verdict_short(fit):
    names = [f"probes.{number}" for number in range(1, 201)]
    details = {name: fit["output_details"]["s0"] | {"computed": 1.0, "target": 1.1} for name in names}
    details["probes.77"] |= {"target": -4.0}
    summary = fit | {"outputs": dict.fromkeys(names, fit["outputs"]["s0"]), "output_details": details}
    assert len(said(summary)) < len(said(fit))
    assert "in °C: probes.77 +5.00, probes.1 -0.100" in said(summary)
    assert all(f"{name}|" in shown(summary) for name in names)


def test_an_evaluated_run_says_nothing_of_a_cost(tmp_path):
    case = evaluation(tolerance=1e-3) | {"solver": {"degree": 1}}
    (tmp_path / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    done = run("solve", tmp_path / "case.toml", "--out", folder := tmp_path / "run")
    assert done.returncode == 0
    assert "widest output" in done.stdout and "Output loss lies in" in done.stdout
    report = write_report(MPI.COMM_SELF, folder).read_text()
    assert not re.search(r"\b(cost|control)\b|J\*", done.stdout + re.sub('src="[^"]*"', "", report))
    pictures = {path.stem for path in folder.glob("*.png")} - {"phases"}
    assert pictures == {"state", "state-in-regions", "mesh", "walls", "gap"}


def test_a_wide_output_is_named():
    summary = solved(evaluation())
    summary["outputs"]["loss"] = {"lower": 2.0, "upper": 4.0}
    assert "The interval of loss is the widest, at 50% of its size." in said(summary)
    assert tone(summary) == "open"


def test_an_evaluated_state_that_breaks_a_limit():
    summary = solved(evaluation(upper=0.1))
    assert verdict(summary)[1] == "The state breaks outputs.tip.upper."
    assert (tone(summary), can_resume(summary)) == ("bad", False)


@pytest.mark.ranks
def test_labels_and_names_stay_text(comm, folder):
    case = readings(4) | {"labels": dict.fromkeys(ROD["labels"], AWKWARD)}
    case["outputs"] |= {f"{AWKWARD} 1": {"on": "right", "upper": 500}, AWKWARD: case["outputs"].pop("s0")}
    solved(case, folder, comm)
    report = write_report(comm, folder).read_text()
    assert "<b>" not in report and f"<h1>{html.escape(AWKWARD)}</h1>" in report
    pictures = {path.stem for path in folder.glob("*.png")} - {"phases"}
    assert pictures == {"residuals", "control", "state", "state-on-walls", "mesh", "walls"}


@pytest.mark.parametrize(("stem", "is_cut"), [(0.01, True), (100, False)])
def test_a_cold_wall_does_not_give_the_part_one_colour(stem, is_cut):
    case = {
        "mesh": {"shape": "rectangle", "cells": 8},
        "regions": {"stem": "x < 0.125", "plate": "x > 0.5"},
        "state": {"conductivity": {"stem": stem, "default": 100}, "dirichlet": {"left": 0}},
        "control": {"amplitudes": {"a": {"on": "plate", "lower": 0, "upper": 1e6}}},
        "cost": {"tracking": "l2", "on": "right", "target": 100},
    }
    solution = solution_of(hpcocp.solve(hpcocp.build_problem(case)), "state")
    (scene,) = (each for each in Scenes(MPI.COMM_SELF, solution).all() if each.name == "state")
    scale = maps.colour_scale(scene).norm
    assert (scale.vmin > 99) == is_cut
    assert scale.vmax == pytest.approx(100, rel=1e-3)


def test_gather_has_the_outputs_and_the_error_bars(tmp_path):
    cases = {"1": most_power(upper=100), "2": most_power(lower=500), "3": readings(3, noise=0.5), "4": evaluation()}
    first, _, third, fourth = (solved(case, tmp_path / name) for name, case in cases.items())
    printed = gather_runs([tmp_path], tmp_path / "table", False)
    with (tmp_path / "table" / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["outputs.tip.upper"] for row in rows] == ["100", "", "", ""]
    assert [row["feasible"] for row in rows] == ["true", "false", "true", "true"]
    assert [bool(row["upper"]) for row in rows] == [True, False, True, False]
    assert rows[1]["out_of_reach"] == "outputs.tip.lower"
    assert float(rows[0]["optimal.b.lower"]) == first["optimal_amplitudes"]["b"]["lower"]
    assert float(rows[2]["deviation.a"]) == third["amplitude_deviations"]["a"]
    assert float(rows[3]["output.loss.upper"]) == fourth["outputs"]["loss"]["upper"]
    assert set(outwards(**fourth["outputs"]["loss"])) <= set(printed.split())
    (tmp_path / "table" / LEDGER).unlink()
    assert OwnFiles(tmp_path / "table").holds("runs.csv")
