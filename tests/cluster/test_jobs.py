"""The scripts in jobs/, on a real SLURM."""

import csv
import os
import re
import shlex
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from faults import ranks_of
from helpers import ROOT, assert_reference, command_line, run, summary_of, wait_until
from private_slurm import Cluster, obstacle

pytestmark = pytest.mark.slurm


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


def test_a_dead_rank_ends_the_job(cluster, tmp_path):
    out, endless = tmp_path / "run", ["--set", "solver.degree=1", "--set", "solver.tolerance=1e-9"]
    job = submit(cluster, tmp_path, "--ntasks=2", "solve", "lshape", out, *endless)
    wait_until((out / "history.csv").exists)
    listed = cluster.run("scontrol", "listpids", f"{job}.0").stdout.splitlines()[1:]
    ranks = sorted({rank for line in listed for rank in ranks_of(int(line.split()[0]))})
    assert len(ranks) == 2
    for memory in set(re.findall(r"/dev/shm/mpich_\w+", Path(f"/proc/{ranks[0]}/maps").read_text())):
        Path(memory).unlink(missing_ok=True)  # the ranks keep it, and will have no time to remove it
    os.kill(ranks[-1], signal.SIGKILL)
    wait_until(lambda: cluster.describe(job)["JobState"] not in ("RUNNING", "COMPLETING"), 60)
    state = cluster.describe(job)
    assert (state["JobState"], state["Restarts"]) == ("FAILED", "0")


def test_an_array_over_alpha_keeps_its_settings_and_requeues_each_task_alone(cluster, tmp_path):
    """The last task has the array's own number. It alone needs a second level, and stops after each."""
    settings = ["--set", "solver.max_seconds=0", "--set=solver.absolute_tolerance=0.028", "--set", "solver.degree=1"]
    words = ["lshape", tmp_path / "runs", "cost.alpha", 0.01, 0.1, 1, *settings]
    job = submit(cluster, tmp_path, "--ntasks=1 --array=0-2", "sweep", *words)
    cluster.wait()
    states = [cluster.describe(f"{job}_{task}") for task in range(3)]
    assert [(state["JobState"], state["Restarts"]) for state in states] == [("COMPLETED", count) for count in "001"]
    assert [summary_of(folder)["degree"] for folder in (tmp_path / "runs").iterdir()] == [1, 1, 1]
    assert run("gather", tmp_path / "runs", "--out", tmp_path).returncode == 0
    rows = table(tmp_path / "runs.csv")
    assert [row["cost.alpha"] for row in rows] == ["0.01", "0.1", "1"]
    assert float(rows[2]["lower"]) > float(rows[1]["upper"]) > float(rows[1]["lower"]) > float(rows[0]["upper"])


@pytest.mark.parametrize(("kind", "dofs"), [("strong", ["441", "441"]), ("weak", ["441", "841"])])
def test_a_scaling_study(cluster, tmp_path, kind, dofs):
    (tmp_path / "study" / "ranks-64").mkdir(parents=True)  # of another study
    words = [kind, "paper", tmp_path / "study", 2, 20, "--set", "solver.degree=1"]
    submit(cluster, tmp_path, "--ntasks=2", "scaling", *words)
    cluster.wait()
    rows = table(tmp_path / "study" / "scaling.csv")
    assert [row["dofs"] for row in rows] == dofs
    rates = [int(row["dofs"]) / int(row["ranks"]) / float(row["seconds"]) for row in rows]
    assert [float(row["total_efficiency"]) for row in rows] == pytest.approx([1, rates[1] / rates[0]])
    assert (tmp_path / "study" / "scaling.png").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve paper out cost.alpha=1", "Unexpected argument: cost.alpha=1"),
        ("solve paper out --out elsewhere", "not --out"),
        ("sweep paper out cost.alpha 1 --set cost.alpha=2", "varies cost.alpha"),
        ("sweep paper out cost.alpha 1 --set", "needs a value"),
        ("scaling weak paper out 2 20 cost.alpha=1", "whole number"),
        ("scaling weak paper out 2 20 4", "has 2 tasks"),
    ],
)
def test_no_argument_of_a_job_is_dropped(tmp_path, words, cause):
    script, *arguments = words.split()
    (tmp_path / "site.sh").write_text("launch=(false) hpcocp=()\n")
    (tmp_path / "common.sh").symlink_to(ROOT / "jobs" / "common.sh")
    environment = os.environ | {"HPCOCP_JOBS": str(tmp_path), "SLURM_ARRAY_TASK_ID": "0", "SLURM_NTASKS": "2"}
    command = ["bash", ROOT / "jobs" / f"{script}.sbatch", *arguments]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, cause in done.stderr) == (2, True)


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
