"""The bar and the lines that a long level shows."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import sys
import termios
from itertools import pairwise

import pytest
from helpers import load, run, summary_of

import hpcocp
from hpcocp.cli import progress
from hpcocp.cli.progress import Display, describe
from hpcocp.cli.terminal import Terminal
from hpcocp.parallel.watch import Activity, Watch, following

SHORT = ["solve", "lshape", "--set", "solver.tolerance=1e-2"]
ENDLESS = ["solve", "lshape", "--set", "solver.degree=1", "--set", "solver.tolerance=1e-9"]
# With no quiet time, each row is followed at once by progress, however fast the machine is.
EAGER = """
import hpcocp.startup
hpcocp.startup.start_petsc()
from hpcocp.cli import main
from hpcocp.cli import progress
progress.BAR_AFTER = progress.LINE_AFTER = 0
raise SystemExit(main())
"""
MPIRUN = ["mpirun", "-n", "2"]
LAUNCHES = pytest.mark.parametrize("launcher", [[], MPIRUN], ids=["alone", "mpirun"])


def eager(*words):
    return [sys.executable, "-c", EAGER, *map(str, words)]


def screen(output):
    """The lines that a terminal is left with."""
    lines, row, column = [""], 0, 0
    for token in re.findall(r"\x1b\[K|\x1bM|.", output, re.DOTALL):
        if token == "\x1b[K":
            lines[row] = lines[row][:column]
        elif token in ("\r", "\n", "\x1bM"):
            row, column = row + (token == "\n") - (token == "\x1bM"), 0
            lines += [""] * (row == len(lines))
        else:
            lines[row], column = lines[row][:column] + token + lines[row][column + 1 :], column + 1
    return lines


class Bench:
    """A display that writes to a file, by a clock that the test sets."""

    def __init__(self, file, terminal):
        self.now, self.stopping, self.file = 0.0, False, file
        self.activity = Activity(lambda: self.now)
        self.display = Display(self.activity, file.fileno(), terminal, lambda: self.stopping)

    def at(self, now):
        self.now = now
        self.display.tick()
        return self.output()

    def output(self):
        return os.pread(self.file.fileno(), 1 << 20, 0).decode("ascii")

    def say(self, line):
        with self.display.aside():
            self.file.write(line.encode() + b"\n")


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "TICKER_AFTER", 1e6)  # it runs by the real clock
    monkeypatch.delenv("COLUMNS", raising=False)
    with contextlib.ExitStack() as cleanup:

        def make(terminal):
            made = Bench(cleanup.enter_context(open(tmp_path / "output", "w+b", buffering=0)), terminal)
            cleanup.callback(made.display.close)
            return made

        yield make


def in_level(*phases):
    activity = Activity()
    activity.next_level = 12
    activity.begin_level()
    activity.entered, activity.running = list(phases), list(phases[-1:])
    activity.unknowns, activity.iterations = 12345678, 2345
    return activity


@pytest.mark.parametrize("by_lines", [False, True])
def test_the_bar_comes_after_a_quiet_time_and_makes_way(bench, by_lines):
    shown = bench(Terminal(by_lines=by_lines))
    shown.say("first")
    assert shown.at(1.9) == "first\n"
    assert screen(shown.at(2)) == ["first", "set-up: preparing, 2 s"]
    assert screen(shown.at(30)) == ["first", "set-up: preparing, 30 s"]
    assert shown.output().endswith("\n") == by_lines
    shown.say("row")
    assert screen(shown.at(31)) == ["first", "row", ""]
    assert screen(shown.at(32))[-1]
    shown.display.close()
    assert screen(shown.at(99)) == ["first", "row", ""]


def test_a_signal_takes_the_bar_away(bench):
    shown = bench(Terminal(by_lines=False))
    assert screen(shown.at(5)) != [""]
    shown.stopping = True
    assert screen(shown.at(6)) == screen(shown.at(60)) == [""]


def test_lines_come_ever_more_seldom_until_the_next_row(bench):
    shown = bench(None)
    for second in range(2000):
        shown.at(second)
    times = [0] + [int(line.split()[-2]) for line in shown.output().splitlines()]
    silences = [later - earlier for earlier, later in pairwise(times)]
    assert silences == sorted(silences)
    assert (silences[:3], silences[-1]) == ([15, 19, 24], 120)
    shown.say("row")
    assert shown.at(2013).endswith("row\n")
    assert shown.at(2014).endswith("row\nWorking on set-up: preparing, 2014 s\n")


def test_the_bar_fits_any_width():
    activity = in_level("spaces", "newton", "flux", "bounds", "state")
    for columns in range(9, 130):
        assert len(describe(activity, columns) + "99999 s") < columns
    assert describe(activity, 120) == (
        "[##>...] level 12, 12345678 unknowns: solving for states, pass 2, 2345 iterations, "
    )
    assert "2345 it" in describe(in_level("newton"), 80)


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
def test_stages_go_back_only_with_a_new_pass(phases, words):
    assert words in describe(in_level(*phases.split()))


@pytest.mark.parametrize("terminal", [None, Terminal(by_lines=False)], ids=["lines", "bar"])
def test_output_goes_on_while_a_call_into_c_keeps_the_interpreter(monkeypatch, terminal):
    for name in ("BAR_AFTER", "LINE_AFTER", "TICKER_AFTER"):
        monkeypatch.setattr(progress, name, 0.01)
    reader, writer = os.pipe()
    activity = Activity(lambda: 0.0)  # by this clock, nothing is ever due
    display = Display(activity, writer, terminal, lambda: False)
    activity.enter("checks")
    received = ctypes.create_string_buffer(4096)
    ctypes.PyDLL(None).read(reader, received, 4095)  # PyDLL keeps the interpreter's lock, as PETSc does
    assert re.search(rb"set-up: checking the data, \d+ s", received.value)
    assert display.close() == (terminal is not None)
    os.close(reader)
    os.close(writer)


@pytest.mark.parametrize("fault", ["closed", "stalled", "full"])
def test_output_that_fails_neither_ends_nor_holds_up_the_run(fault):
    with contextlib.ExitStack() as cleanup:
        reader, writer = (
            cleanup.enter_context(open(*end, buffering=0)) for end in zip(os.pipe(), ("rb", "wb"), strict=True)
        )
        if fault == "closed":
            reader.close()
        elif fault == "full":
            writer = cleanup.enter_context(open("/dev/full", "wb", buffering=0))
        now = [0.0]
        display = Display(Activity(lambda: now[0]), writer.fileno(), None, lambda: False)
        for _ in range(5000):  # more than a pipe holds
            now[0] += progress.LONGEST_SILENCE
            display.tick()
        display.close()


def test_a_run_reports_its_levels_and_goes_on_counting_when_resumed(comm, folder):
    seen = []
    for tolerance in (1e-2, 1e-3):
        activity = Activity()

        def note(level, activity=activity):
            assert activity.unknowns == level["dofs"]
            assert activity.iterations == sum(level["iterations"].values())
            assert "saving results (stage 6 of 6)" in describe(activity)
            seen.append(activity.level)

        with following(activity):
            problem = load("lshape", comm, solver__degree=1, solver__tolerance=tolerance)
            assert (activity.level, activity.entered) == (None, ["mesh", "checks"])
            result = hpcocp.solve(problem, out=folder, resume=True, on_level=note)
        assert activity.level is not None
    assert seen == list(range(len(result.summary["levels"])))
    assert Watch(comm).activity is not activity


def on_a_terminal(command, columns=60, signal_at_bar=None):
    """The exit status and the output, with a pseudo-terminal as the controlling one."""
    master, slave = os.openpty()
    termios.tcsetwinsize(slave, (24, columns))
    login = [sys.executable, "-c", "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"]
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "ascii"}
    output = b""
    with subprocess.Popen([*login, *command], stdin=slave, env=environment) as job:
        os.close(slave)
        try:
            with contextlib.suppress(OSError):  # that is how Linux reports the end
                while chunk := os.read(master, 4096):
                    output += chunk
                    if signal_at_bar and b"] level" in output:
                        job.send_signal(signal_at_bar)
                        signal_at_bar = None
            return job.wait(60), output.decode("ascii")
        finally:
            job.kill()
            os.close(master)


def is_progress(line):
    return bool(re.search(r"level \d|set-up|\d s$", line))


def rows(lines):
    return [int(line.split()[0]) for line in lines if re.match(r" *\d+ ", line)]


@LAUNCHES
def test_a_terminal_gets_a_bar_that_leaves_no_trace(tmp_path, launcher):
    status, output = on_a_terminal([*launcher, *eager(*SHORT, "--out", tmp_path)])
    assert status == 0
    bars = re.findall(r"\r([^\r]+)\x1b\[K", output)
    assert any(re.match(r"\[#+>+\.*\] level 0", bar) for bar in bars)
    assert max(map(len, bars)) < 60
    assert not any(map(is_progress, screen(output)))
    assert rows(screen(output)) == [level["dofs"] for level in summary_of(tmp_path)["levels"]]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_leaves_no_bar(tmp_path, number):
    status, output = on_a_terminal(eager(*ENDLESS, "--out", tmp_path), signal_at_bar=number)
    assert status == 75
    assert not any(map(is_progress, screen(output)))


def test_an_error_gets_a_clean_line(tmp_path):
    # The note about the snapped region is what starts the bar.
    snapped = ["--set", "regions.west=x < 0.5 + 1e-9", "--set", "state.reaction.west=0"]
    status, output = on_a_terminal(eager("certify", "paper", "--control", "-4*x", *snapped, "--out", tmp_path))
    assert status == 2
    assert "set-up" in output
    assert screen(output)[-2].startswith("hpcocp: ")
    assert output.partition("hpcocp: ")[0].endswith("\r\x1b[K")


@pytest.mark.parametrize(
    "wrapper",
    [
        ["sh", "-c", '"$@" | cat', "sh"],
        ["sh", "-c", '"$@" | cat', "sh", *MPIRUN],
        [*MPIRUN, "sh", "-c", '"$@" | cat', "sh"],
        [*MPIRUN, "-prepend-rank"],
        ["env", "OMPI_COMM_WORLD_RANK=0"],  # Open MPI's pseudo-terminal, with the launcher on another node
        ["env", "TERM=dumb"],
    ],
)
def test_a_terminal_that_is_in_doubt_gets_no_bar(wrapper):
    code = "from hpcocp.cli.terminal import find_terminal; print('found', find_terminal(1))"
    status, output = on_a_terminal([*wrapper, sys.executable, "-c", code])
    assert status == 0
    assert "None" in output
    assert "Terminal" not in output


@LAUNCHES
def test_a_log_gets_plain_lines_that_are_no_rows(tmp_path, launcher):
    command = [*launcher, *eager("certify", "paper", "--control", "optimum", "--out", tmp_path)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, b"")
    assert not re.search(rb"[\x00-\x09\x0b-\x1f\x7f]", done.stdout)
    lines = done.stdout.decode().splitlines()
    assert any(line.startswith("Working on level 0, ") for line in lines)
    assert rows(lines) == [level["dofs"] for level in summary_of(tmp_path)["levels"]]


@pytest.mark.parametrize("mode", ["none", "lines"])
def test_the_flag_overrules_a_terminal(tmp_path, mode):
    status, output = on_a_terminal(eager(*SHORT, "--out", tmp_path, "--progress", mode))
    assert (status, "\x1b" in output, "Working on" in output) == (0, False, mode == "lines")


def test_the_flag_forces_a_bar_and_refuses_other_modes(tmp_path):
    command = eager(*SHORT, "--out", tmp_path, "--progress", "bar")
    assert b"] level 0" in subprocess.run(command, capture_output=True, timeout=200, check=True).stdout
    assert run(*SHORT, "--progress", "dots").returncode == 2
