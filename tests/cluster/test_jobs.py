"""The scripts in jobs/, on a real SLURM."""

import csv
import os
import shlex
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT, assert_reference, command_line, run, summary_of, wait_until
from private_slurm import Cluster, obstacle


@pytest.fixture(scope="module")
def cluster():
    if reason := obstacle():
        (pytest.fail if os.environ.get("HPCOCP_REQUIRE_SLURM") else pytest.skip)(f"no private SLURM: {reason}")
    with tempfile.TemporaryDirectory() as home, Cluster(Path(home)) as started:
        os.chmod(home, 0o755)  # munged wants its socket reachable
        started.start()
        yield started


def submit(cluster, tmp_path, options, script, *arguments):
    words = ["--parsable", f"--output={tmp_path}/log", *options.split(), f"jobs/{script}.sbatch", *arguments]
    return cluster.run("sbatch", *words, cwd=ROOT).stdout.strip()


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_solve_is_signalled_requeued_and_resumed(cluster, tmp_path):
    case, out = tmp_path / "my case.toml", tmp_path / "my run"
    text = run("examples", "lshape").stdout + "[solver]\ndegree = 1\ntolerance = {}\n"
    case.write_text(text.format(1e-9))
    job = submit(cluster, tmp_path, "--ntasks=2", "solve", case, out)
    wait_until((out / "history.csv").exists)
    case.write_text(text.format(2e-4))  # the first start cannot finish; the second can
    cluster.run("scancel", "--signal=USR1", job)
    cluster.wait()
    state, log = cluster.describe(job), (tmp_path / "log").read_text()
    assert (state["JobState"], state["Restarts"]) == ("COMPLETED", "1"), log
    assert log.index("Stopped before") < log.index("Requeueing") < log.index("The tolerance is met")
    assert (summary_of(out)["status"], summary_of(out)["ranks"]) == ("done", 2)
    assert_reference(summary_of(out), "lshape")


def test_a_start_that_finishes_no_level_is_not_requeued(cluster, tmp_path):
    job = submit(cluster, tmp_path, "--ntasks=2", "solve", "paper", tmp_path / "run", "--set", "mesh.cells=500")
    wait_until((tmp_path / "run").exists)
    cluster.run("scancel", "--signal=USR1", job)
    cluster.wait()
    state = cluster.describe(job)
    assert (state["ExitCode"], state["Restarts"]) == ("75:0", "0")
    assert "this start finished no level" in (tmp_path / "log").read_text()


def test_an_array_over_alpha(cluster, tmp_path):
    submit(
        cluster, tmp_path, "--ntasks=1 --array=0-2", "sweep", "lshape", tmp_path / "runs", "cost.alpha", 1, 0.1, 0.01
    )
    cluster.wait()
    assert run("gather", tmp_path / "runs", "--out", tmp_path).returncode == 0
    rows = table(tmp_path / "runs.csv")
    assert [row["cost.alpha"] for row in rows] == ["1", "0.1", "0.01"]
    assert float(rows[0]["lower"]) > float(rows[1]["upper"]) > float(rows[1]["lower"]) > float(rows[2]["upper"])


@pytest.mark.parametrize(("kind", "dofs"), [("strong", ["1681", "1681"]), ("weak", ["1681", "3249"])])
def test_a_scaling_study(cluster, tmp_path, kind, dofs):
    submit(cluster, tmp_path, "--ntasks=2", "scaling", kind, "paper", tmp_path / "study", 2, 20)
    cluster.wait()
    rows = table(tmp_path / "study" / "scaling.csv")
    assert [row["dofs"] for row in rows] == dofs
    rates = [int(row["dofs"]) / int(row["ranks"]) / float(row["seconds"]) for row in rows]
    assert [float(row["total_efficiency"]) for row in rows] == pytest.approx([1, rates[1] / rates[0]])
    assert (tmp_path / "study" / "scaling.png").exists()


def test_independent_copies_are_refused(cluster, tmp_path):
    done = cluster.run("srun", "--mpi=none", "--ntasks=3", *command_line("solve", "paper"), check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("--mpi=pmi2") == 1
    assert not list(tmp_path.iterdir())


def test_a_terminal_inside_a_step_of_several_tasks_is_no_copy(cluster, tmp_path):
    """`script` stands in for the user's terminal. Each task is a shell, and the user types into one of them."""
    for words, expected in ((["--help"], "usage"), (["solve", "lshape"], "The optimal cost")):
        typed = f"if [ -t 0 ]; then {shlex.join(command_line(*words))}; fi"
        command = shlex.join(["srun", "--mpi=none", "--ntasks=2", "--pty", "bash", "-c", typed])
        done = cluster.run("script", "--quiet", "--return", "--command", command, "/dev/null", cwd=tmp_path)
        assert expected in done.stdout
