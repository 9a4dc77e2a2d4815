"""The command line, as separate processes."""

import os
import signal
import subprocess
import sys

import pytest
from faults import ranks_of, run_with_kills
from helpers import REFERENCES, assert_reference, command_line, run, summary_of, wait_until

from hpcocp import examples
from hpcocp.presentation.digits import bracketed


def test_without_arguments_it_solves_the_papers_example(tmp_path):
    done = run(ranks=2, cwd=tmp_path)
    (out,) = (tmp_path / "runs").iterdir()
    assert (done.returncode, done.stderr) == (0, "")
    assert_reference(summary_of(out), "paper")
    assert done.stdout.count(bracketed(summary_of(out)["optimal_cost"])) == 1
    assert "--help" in done.stdout


def test_a_limit_gives_status_3_and_a_line_per_level(tmp_path):
    done = run("solve", "lshape", "--set", "solver.tolerance=1e-9", "--set", "solver.max_dofs=900", "--out", tmp_path)
    assert done.returncode == 3
    printed = [int(line.split()[0]) for line in done.stdout.splitlines() if line.split()[0].isdigit()]
    assert printed == [level["dofs"] for level in summary_of(tmp_path)["levels"]]


@pytest.mark.slow
def test_a_run_that_met_a_limit_has_a_report(tmp_path):
    run("solve", "lshape", "--set", "solver.tolerance=1e-9", "--set", "solver.max_dofs=900", "--out", tmp_path)
    assert run("report", tmp_path).returncode == 0
    assert "The tolerance is not met" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["solve", "papr"], "'paper'"),
        pytest.param(["solve", "paper", "--set", "cost.alpha=-1"], "cost.alpha", marks=pytest.mark.slow),
        pytest.param(["solve", "paper", "--resume"], "--out", marks=pytest.mark.slow),
        (["solve", "paper", "--progress", "dots"], "'dots'"),
        (["solve", "paper", "--tolerance", "1"], "--tolerance"),
        (["certify", "paper", "--control", "-4*x"], "below control.lower"),
        pytest.param(["report", "nowhere"], "summary.json", marks=pytest.mark.slow),
    ],
)
def test_bad_input_gets_one_message(tmp_path, words, cause):
    done = run(*words, ranks=2, cwd=tmp_path)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert cause in message
    assert not list(tmp_path.glob("runs/*"))


def test_a_printed_example_is_a_case_file(tmp_path):
    assert [line.split()[0] for line in run("examples").stdout.splitlines()] == list(examples.names())
    (tmp_path / "mine.toml").write_text(run("examples", "neumann").stdout)
    assert "The case is valid" in run("check", tmp_path / "mine.toml").stdout


def test_constants_and_certify(tmp_path):
    assert run("constants", "lshape", "--out", tmp_path).returncode == 0
    summary = summary_of(tmp_path)
    assert set(summary) == {"format", "constants"}
    assert (
        summary["constants"]["friedrichs"]["lower"]
        < 9.6397238440219**-0.5
        < summary["constants"]["friedrichs"]["upper"]
    )
    assert run("certify", "paper", "--control", "optimum", "--out", tmp_path, "--force").returncode == 0
    cost = summary_of(tmp_path)["control_cost"]
    assert cost["lower"] <= REFERENCES["paper"]["optimal_cost"] <= cost["upper"]


def test_a_solve_that_fails_gives_status_1(tmp_path):
    done = run("solve", "paper", ranks=2, cwd=tmp_path, env=os.environ | {"PETSC_OPTIONS": "-flux_ksp_max_it 1"})
    assert (done.returncode, done.stderr) == (1, "hpcocp: the flux solve failed after 1 iterations: DIVERGED_MAX_IT\n")


def python(code, ranks=1, **options):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-c", code]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=100, **options)


def test_a_bug_on_one_rank_ends_all(tmp_path):
    code = """
import hpcocp.cli, hpcocp.solvers.pde.flux_equilibration
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    hpcocp.solvers.pde.flux_equilibration.FluxSolver.solve = lambda *_: 1 / 0
raise SystemExit(hpcocp.cli.main([]))
"""
    done = python(code, ranks=3, cwd=tmp_path)
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr


def test_the_library_leaves_the_process_alone_and_compiles_nothing(tmp_path):
    code = """
import re, sys
from mpi4py import MPI
def handlers():
    return re.findall("SigCgt.*", open("/proc/self/status").read()), sys.excepthook
before = handlers()
import hpcocp
hpcocp.solve("l2-box", out="run")
assert handlers() == before
assert "matplotlib" not in sys.modules
"""
    done = python(code, cwd=tmp_path, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")})
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.glob("cache/**/*.so"))


@pytest.mark.parametrize("number", [signal.SIGUSR1, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_a_signal_to_one_rank_stops_the_run_with_its_bounds(tmp_path, number):
    endless = ["solve", "lshape", "--set", "solver.degree=1", "--out", tmp_path, "--set", "solver.tolerance=1e-9"]
    with subprocess.Popen(command_line(*endless, ranks=2), stdin=subprocess.DEVNULL) as job:
        try:
            wait_until((tmp_path / "history.csv").exists)
            os.kill(ranks_of(job.pid)[-1], number)
            assert job.wait(60) == 75
        finally:
            job.kill()
    assert summary_of(tmp_path)["status"] == "interrupted"
    assert run(*endless[:-1], "solver.tolerance=1e-2", "--resume").returncode == 0
    assert_reference(summary_of(tmp_path), "lshape")


@pytest.mark.slow
def test_runs_survive_kills(tmp_path):
    assert run_with_kills(5, 0, tmp_path)["kills"] == 5
