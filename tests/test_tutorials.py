"""The tutorials print what their pages say, and the gallery shows every built-in case."""

import csv
import re
import subprocess
import sys

import gallery
import numpy as np
import pytest
from helpers import ROOT, run, summary_of
from scipy.optimize import linprog

import hpcocp
from hpcocp import examples

TUTORIAL = ROOT / "docs" / "tutorial"


def quoted_in(page, output):
    """The intervals that a page prints must overlap those of today's run, and be about as narrow."""
    number = r"([\d.e+-]+)"
    pattern = rf"(?:lies in |J\(v\) +|J\* +)\[{number}, {number}"
    wanted, found = (re.findall(pattern, text) for text in ((ROOT / "docs" / page).read_text(), output))
    assert len(wanted) == len(found) > 0
    for (low, high), (lower, upper) in zip(
        *([map(float, pair) for pair in side] for side in (wanted, found)), strict=True
    ):
        assert max(low, lower) <= min(high, upper)
        assert upper - lower < 5 * (high - low)


@pytest.mark.slow
def test_the_plate_tutorial(tmp_path):
    case = TUTORIAL / "plate.toml"
    assert run("check", case).returncode == 0
    solved = run("solve", case, "--out", tmp_path, ranks=2)
    assert summary_of(tmp_path)["status"] == "done"
    quoted_in("tutorial-plate.md", solved.stdout)
    assert run("report", tmp_path).returncode == 0
    guard, north, south, sample = hpcocp.load_result(tmp_path).control(
        [[0.08, 0.05], [0.15, 0.085], [0.15, 0.015], [0.15, 0.05]]
    )
    assert 0 <= guard <= 2e6
    assert 0 <= north <= 8e5
    assert 0 <= south <= 6e5
    assert sample == 0


def test_the_dolfinx_tutorial():
    script = TUTORIAL / "certify_dolfinx.py"
    command = ["mpirun", "-n", "2", sys.executable, script]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=200, check=True)
    quoted_in("tutorial-certify.md", done.stdout)


@pytest.mark.slow
def test_the_hot_plate_tutorial(tmp_path):
    case = TUTORIAL / "hot-plate.toml"
    assert "Extent: 0.22 × 0.22 × 0.056" in run("check", case).stdout
    solved = run("solve", case, "--set", "solver.tolerance=0.5", "--out", tmp_path, ranks=2)
    quoted_in("tutorial-hot-plate.md", solved.stdout)
    watts = summary_of(tmp_path)["amplitudes"]
    assert watts == pytest.approx({"inner": 35.056, "middle": 8.91, "outer": 59.586}, abs=0.02)
    # The air takes 10 W/(m² K) over 105 K from all but the stem, and the stem at most what it would if it were bare.
    air, stem = 10 * 105 * (0.0893 - 0.0025), 16 * 3.15e-4 * 100 / 0.04 + 10 * 105 * 0.0025
    assert air < sum(watts.values()) < air + stem
    assert run("report", tmp_path).returncode == 0
    assert hpcocp.certify(case, "inner=35, middle=9, outer=60").misfits["cost"].lower > 0.25
    assert hpcocp.certify(case, "inner=33.26, middle=10.11, outer=59.07").misfits["cost"].lower > 1


@pytest.mark.slow
def test_the_module_tutorial(tmp_path):
    case, page = TUTORIAL / "module.toml", (ROOT / "docs" / "tutorial-module.md").read_text()
    assert case.read_text().partition("\n\n")[2] in page
    listed = "Outputs:" + page.partition("    Outputs:")[2].partition("\n\n")[0].replace("\n    ", "\n")
    assert listed in run("check", case).stdout
    solved = run("solve", case, "--set", "solver.tolerance=0.01", "--out", tmp_path)
    assert solved.returncode == 0
    quoted_in("tutorial-module.md", "\n".join(re.findall(r"^The largest total.*|.*and keeps.*", solved.stdout, re.M)))
    result = hpcocp.load_result(tmp_path)
    assert result.feasible
    assert result.amplitudes == pytest.approx({"T1": 211, "T2": 154, "diode": 58}, abs=1.5)

    # Without power the part is nearly even, at the mean of the two ambients by their walls' conductances in W/K.
    water, air = 8000 * 1232e-6, 10 * 2072e-6
    unheated = (65 * water + 40 * air) / (water + air)
    with (tmp_path / "responses.csv").open(newline="") as file:
        rows = {row.pop("output"): [float(row[die]) for die in result.amplitudes] for row in csv.DictReader(file)}
    assert rows["T1"] == pytest.approx([0.30, 0.11, 0.06], abs=0.006)
    rises = np.array([150, 150, 125]) - unheated
    best = linprog([-1] * 3, [rows[die] for die in result.amplitudes], rises, bounds=[(0, 300), (0, 300), (20, 300)])
    assert best.fun in result.optimal_cost
    assert all(watts in result.optimal_amplitudes[die] for die, watts in zip(result.amplitudes, best.x, strict=True))
    # The air takes what the water does not, from a surface whose mean lies between 100 and 125 °C.
    to_the_air = -result.outputs["water"] + sum(result.amplitudes.values())
    assert air * (100 - 40) < to_the_air.lower <= to_the_air.upper < air * (125 - 40)
    assert result.heat_balance["walls"]["air"] == pytest.approx(to_the_air.lower, abs=0.01)

    def solve_with(key, value):
        return hpcocp.solve(hpcocp.load_problem(case, {"solver.tolerance": 0.01, key: value}))

    assert sum(solve_with("outputs.water.upper", 350).amplitudes.values()) == pytest.approx(351, abs=0.5)
    too_much = solve_with("control.amplitudes.diode.lower", 250)
    assert too_much.summary["out_of_reach"] == ["outputs.diode.upper"]
    assert too_much.outputs["diode"].lower > 180
    assert run("report", tmp_path).returncode == 0


@pytest.mark.slow
def test_certifying_watts_for_the_module():
    problem = hpcocp.load_problem(TUTORIAL / "module.toml", {"solver.tolerance": 0.1})
    assert hpcocp.certify(problem, "T1=200, T2=150, diode=50").feasible
    assert hpcocp.certify(problem, "T1=200, T2=150, diode=70").summary["ending"] == "limits_broken"


def test_the_example_of_outputs(tmp_path):
    case = tmp_path / "strip.toml"
    case.write_text((ROOT / "docs" / "outputs.md").read_text().partition("```toml\n")[2].partition("```")[0])
    solved = run("solve", case, "--out", tmp_path / "run")
    assert solved.returncode == 0
    quoted_in("outputs.md", solved.stdout)


@pytest.mark.slow
def test_the_source_tutorial(tmp_path):
    """Its table comes from a cosine series, for two parts of known power and place."""
    solved = run("solve", TUTORIAL / "board.toml", "--out", tmp_path)
    quoted_in("tutorial-source.md", solved.stdout)
    result = hpcocp.load_result(tmp_path)
    watts = {half: 1.6e-3 * integral for half, integral in result.control_integrals.items()}
    assert watts == pytest.approx({"west": 0.9, "east": 0.4}, abs=0.002)
    for left, place in ((0, (25, 38)), (40, (58, 18))):
        points = np.mgrid[left : left + 40, 0:60].reshape(2, -1).T
        assert points[result.control(1e-3 * points).argmax()] == pytest.approx(place, abs=1)


@pytest.mark.slow
def test_the_gallery(tmp_path):
    page = (ROOT / "docs" / "gallery.md").read_text()
    assert re.findall(r"^## `(.*)`", page, re.MULTILINE) == examples.names()
    assert sorted(file.stem for file in (ROOT / "docs" / "gallery").iterdir()) == examples.names()
    gallery.main(["--out", str(tmp_path), "ball"])
    assert (tmp_path / "gallery" / "ball.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "gallery.md").read_text().partition("- J")[0].partition("## ")[2] in page
