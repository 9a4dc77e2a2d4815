"""The bar and the lines that a long level shows."""

import contextlib
import os
import re
import subprocess
import sys
import termios
from itertools import pairwise

import pytest
from helpers import load, summary_of
from mpi4py import MPI

import hpcocp
from hpcocp.cli import progress
from hpcocp.parallel.watch import Watch

# With no quiet time, each phase shows its progress at once, however fast the machine is.
EAGER = """
import hpcocp.startup
hpcocp.startup.start_petsc()
from hpcocp.cli import main, progress
progress.BAR_AFTER = progress.LINE_AFTER = 0
raise SystemExit(main())
"""


def eager(*words):
    return [sys.executable, "-c", EAGER, *map(str, words)]


def screen(output):
    """Return the lines that a terminal is left with."""
    lines = []
    for line in output.split("\n"):
        shown = ""
        for text in line.split("\r"):
            shown = text + shown[len(text) :]
        lines.append(shown.rstrip())
    return lines


def rows(lines):
    return [int(line.split()[0]) for line in lines if re.match(r" *\d+ ", line)]


@pytest.fixture
def clock(monkeypatch):
    """Let the test set the display's time, and be the only one to make it tick."""
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "REDRAW_EVERY", 1e6)
    return now


def test_the_bar_comes_after_a_quiet_time_fits_and_makes_way(clock, capsys, monkeypatch):
    output = []

    def screen_at(seconds):
        clock[0] = seconds
        display.tick()
        output.append(capsys.readouterr().out)
        return screen("".join(output))

    monkeypatch.setenv("COLUMNS", "80")
    watch = Watch(MPI.COMM_SELF)
    with progress.showing(with_bar=True) as display:
        assert screen_at(1.9) == [""]
        assert screen_at(2) == ["[......] set-up: preparing, 2 s"]
        watch.begin_level()
        watch.unknowns, watch.krylov_steps = 103109, 41
        for stage, phase in enumerate(["refinement", "spaces", "newton", "flux"]):
            with watch.phase(phase):
                assert screen_at(2)[0].startswith(f"[{'#' * stage}>{'.' * (5 - stage)}] level 0")
        assert screen_at(7) == ["[###>..] level 0, 103109 unknowns: computing fluxes, 41 iterations, 5 s"]
        progress.write("row")
        assert screen_at(8) == ["row", ""]
        monkeypatch.setenv("COLUMNS", "17")
        assert screen_at(9) == ["row", "[###>..] level 0"]
    assert screen("".join(output) + capsys.readouterr().out) == ["row", ""]


def test_lines_come_ever_more_seldom_until_the_next_row(clock, capsys):
    with progress.showing(with_bar=False) as display:
        for clock[0] in range(2000):
            display.tick()
        times = [0] + [int(line.split()[-2]) for line in capsys.readouterr().out.splitlines()]
        progress.write("row")
        for clock[0] in (2013, 2014):
            display.tick()
    silences = [later - earlier for earlier, later in pairwise(times)]
    assert silences == sorted(silences)
    assert (silences[:3], silences[-1]) == ([15, 19, 24], 120)
    assert capsys.readouterr().out == "row\nWorking on set-up: preparing, 2014 s\n"


@pytest.mark.parametrize(
    ("phases", "words"),
    [
        ("refinement", "refining the mesh (stage 1 of 6)"),
        ("spaces newton flux loads", "integrating data (stage 4 of 6)"),
        ("spaces state newton state flux bounds", "computing bounds (stage 5 of 6)"),
        ("spaces newton flux bounds loads state flux", "computing fluxes (stage 4 of 6, pass 2)"),
        ("spaces newton flux bounds output output", "saving results (stage 6 of 6)"),
    ],
)
def test_stages_go_back_only_with_a_new_pass(clock, capsys, phases, words):
    watch = Watch(MPI.COMM_SELF)
    with progress.showing(with_bar=False) as display:
        watch.begin_level()
        for phase in phases.split():
            with watch.phase(phase):
                pass
        clock[0] = 19
        display.tick()
    assert capsys.readouterr().out == f"Working on level 0: {words}, 19 s\n"


def test_a_run_reports_its_levels_and_goes_on_counting_when_resumed(clock, capsys, tmp_path):
    def tick(_):
        clock[0] += progress.LONGEST_SILENCE
        display.tick()

    for tolerance in (1e-2, 1e-3):
        with progress.showing(with_bar=False) as display:
            problem = load("lshape", solver__degree=1, solver__tolerance=tolerance)
            result = hpcocp.solve(problem, out=tmp_path, resume=True, on_level=tick)
    assert capsys.readouterr().out.splitlines() == [
        f"Working on level {number}, {level['dofs']} unknowns: saving results (stage 6 of 6), "
        f"{sum(level['iterations'].values())} iterations, 120 s"
        for number, level in enumerate(result.summary["levels"])
    ]


def on_a_terminal(command, columns=60):
    """Return the exit status and the output, with a pseudo-terminal that takes only ASCII."""
    master, slave = os.openpty()
    termios.tcsetwinsize(slave, (24, columns))
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "COLUMNS": ""}
    output = b""
    with subprocess.Popen(command, stdin=slave, stdout=slave, stderr=slave, env=environment) as job:
        os.close(slave)
        with contextlib.suppress(OSError):  # that is how Linux reports the end
            while chunk := os.read(master, 4096):
                output += chunk
        os.close(master)
        return job.wait(60), output.decode("ascii")


def test_a_terminal_gets_a_bar_that_leaves_no_trace(tmp_path):
    status, output = on_a_terminal(eager("solve", "lshape", "--set", "solver.tolerance=1e-2", "--out", tmp_path))
    assert status == 0
    assert max(map(len, re.findall(r"\[#*>\.*\] level [^\r]*", output))) == 59
    assert not re.search(r"level \d|set-up", "\n".join(screen(output)))
    assert rows(screen(output)) == [level["dofs"] for level in summary_of(tmp_path)["levels"]]
    assert "in L\\xb2" in output


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "sign"), [("auto", "] set-up"), ("lines", "Working on set-up"), ("none", None)])
def test_the_flag_overrules_a_terminal_and_an_error_gets_a_clean_line(tmp_path, mode, sign):
    words = ["certify", "paper", "--control", "-4*x", "--out", tmp_path, "--progress", mode]
    status, output = on_a_terminal(eager(*words))
    assert status == 2
    assert set(re.findall(r"\] set-up|Working on set-up", output)) == {sign} - {None}
    assert screen(output)[-2].startswith("hpcocp: ")


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "sign"), [("auto", "\nWorking on level 0, "), ("bar", "] level 0, ")])
def test_ranks_write_plain_lines_unless_a_bar_is_forced(tmp_path, mode, sign):
    words = ["certify", "paper", "--control", "optimum", "--out", tmp_path, "--progress", mode]
    command = ["mpirun", "-n", "2", *eager(*words)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=100)
    output = done.stdout.decode()
    assert (done.returncode, done.stderr) == (0, b"")
    assert sign in output
    assert ("\r" in output) == (mode == "bar")
    assert rows(screen(output)) == [level["dofs"] for level in summary_of(tmp_path)["levels"]]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["bar", "lines"])
def test_a_full_disk_under_the_log_does_not_end_the_run(tmp_path, mode):
    with open("/dev/full", "wb") as log:
        command = eager("solve", "paper", "--out", tmp_path, "--progress", mode)
        done = subprocess.run(command, stdout=log, stderr=subprocess.PIPE, timeout=100)
    assert (done.returncode, done.stderr) == (0, b"")
    assert summary_of(tmp_path)["status"] == "done"
