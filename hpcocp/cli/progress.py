"""Signs of life during a long level: a bar on a terminal, and a line now and then in a log. Nothing here uses MPI."""

import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from hpcocp.cli.terminal import Terminal, find_terminal
from hpcocp.kernels import Ticker
from hpcocp.parallel.watch import Activity, following

# In seconds.
BAR_AFTER, REDRAW_EVERY = 2.0, 0.25
LINE_AFTER, LONGEST_SILENCE = 15.0, 120.0
TICKER_AFTER = 1.0  # how late Python's thread must be for the ticker to stand in
FORWARDING_TIME = 0.1  # for a launcher to pass on the erasure before an error, which takes another pipe
SILENCE_GROWTH = 1.25
SECONDS_COLUMNS = 7  # kept free for the count and its unit, which the ticker lengthens

_ERASE = "\r\x1b[K"
_FLUSH = "\x1bM\n"  # up and down again: a newline that leaves the cursor where it is
_PRINTING_OPTIONS = ("monitor", "view", "converged_reason", "-info")  # of PETSc, whose lines would run into a bar

_WORDS = {
    "mesh": "preparing the mesh",
    "checks": "checking the data",
    "constants": "finding the domain's constants",
    "refinement": "refining the mesh",
    "spaces": "numbering unknowns",
    "loads": "integrating data",
    "newton": "optimising",
    "gradient": "optimising",
    "state": "solving for states",
    "flux": "computing fluxes",
    "bounds": "computing bounds",
    "output": "saving results",
}
_STAGES = (("refinement",), ("spaces",), ("newton", "gradient", "state", "loads"), ("flux",), ("bounds",), ("output",))
_STAGE_OF = {phase: stage for stage, phases in enumerate(_STAGES) for phase in phases}


def _position(phases: Sequence[str]) -> tuple[int, int]:
    """The stage and the pass after these outermost phases. A level that solves again after its bounds starts a pass."""
    stage, passes = 0, 1
    for entered in (_STAGE_OF[phase] for phase in phases if phase in _STAGE_OF):
        if entered < stage == _STAGE_OF["bounds"]:
            stage, passes = entered, passes + 1
        stage = max(stage, entered)
    return stage, passes


def describe(activity: Activity, columns: int | None = None) -> str:
    """What goes before the seconds: a log's line, or else a bar that leaves room for them in `columns`."""
    # The run goes on meanwhile, so each is read once.
    level, unknowns, iterations = activity.level, activity.unknowns, activity.iterations
    entered, running = activity.entered[:], activity.running[-1:]
    stage, passes = _position(entered)
    latest = running or ([] if level is None else entered[-1:])  # between its phases, a level is still at the last
    doing = _WORDS.get("".join(latest), "preparing")
    name = "set-up" if level is None else f"level {level}"
    size = "" if unknowns is None else f", {unknowns} unknowns"
    again = f", pass {passes}" * (passes > 1)
    count = f", {iterations} iteration{'s' * (iterations > 1)}" * (iterations > 0)
    if columns is None:
        where = "" if level is None else f" (stage {stage + 1} of {len(_STAGES)}{again})"
        return f"Working on {name}{size}: {doing}{where}{count}, "
    bar = "" if level is None else f"[{'#' * stage}>{'.' * (len(_STAGES) - stage - 1)}] "
    room = max(columns - 1 - SECONDS_COLUMNS, 0)  # some terminals wrap on reaching the last column
    texts = (
        f"{bar}{name}{size}: {doing}{again}{count}, ",
        f"{bar}{name}{size}: {doing}{again}{count.partition('erations')[0]}, ",
        f"{bar}{name}{size}: {doing}{again}, ",
        f"{bar}{name}: {doing}, ",
        f"{bar}{name}, ",
    )
    return next((text for text in texts if len(text) <= room), "")


class Display:
    """Draws a bar if there is a `terminal`, and otherwise writes lines. All of it is ASCII."""

    def __init__(
        self, activity: Activity, descriptor: int, terminal: Terminal | None, stopping: Callable[[], bool]
    ) -> None:
        self._activity, self._descriptor, self._terminal, self._stopping = activity, descriptor, terminal, stopping
        self._flush = _FLUSH if terminal and terminal.by_lines else ""
        self._lock, self._ticker = threading.RLock(), Ticker(descriptor)
        self._drawn = self._closed = False
        self._start_silence()
        # A phase may go straight into a long call, during which the ticker must not name the one before.
        activity.on_phase = lambda: self.tick(write=False)

    def tick(self, write: bool = True) -> None:
        """Write what is due. Leave word with the ticker, since a call into C may keep the next tick from coming."""
        with self._lock:
            if self._closed:
                return
            activity, terminal = self._activity, self._terminal
            if self._ticker.disarm():
                self._written()
            if terminal and self._stopping():
                self._erase()
                return
            if terminal:
                # The cursor rests at the start, so that others' output, such as the echo of Ctrl-C, covers the bar.
                before, after = "\r" + describe(activity, terminal.columns()), " s\x1b[K\r" + self._flush
            else:
                before, after = describe(activity), " s\n"
            now = activity.clock()
            seconds = now - activity.began
            if write and now >= self._due and self._write(f"{before}{int(seconds)}{after}", patient=False):
                self._written()
            delay = max(self._due - now, 0.0) + TICKER_AFTER
            self._ticker.arm(before, seconds, after, delay, TICKER_AFTER if terminal else self._silence)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Make way for other output."""
        with self._lock:
            self._erase()
            try:
                yield
            finally:
                self._start_silence()
                self.tick()

    def close(self) -> bool:
        """Whether there was a bar to erase."""
        with self._lock:
            self._closed, self._activity.on_phase = True, None
            return self._erase()

    def _start_silence(self) -> None:
        self._silence = BAR_AFTER if self._terminal else LINE_AFTER
        self._due = self._activity.clock() + self._silence

    def _written(self) -> None:
        if self._terminal:
            self._drawn = True
        else:
            self._silence = min(SILENCE_GROWTH * self._silence, LONGEST_SILENCE)
            self._due = self._activity.clock() + self._silence

    def _erase(self) -> bool:
        if self._ticker.disarm():
            self._written()
        drawn, self._drawn = self._drawn, False
        return drawn and self._write(_ERASE + self._flush, patient=True)

    def _write(self, text: str, patient: bool) -> bool:
        """A closed pipe or a full disk must not end the run, nor a stalled reader hold it up for a sign of life."""
        with suppress(OSError):
            output = select.poll()
            output.register(self._descriptor, select.POLLOUT)
            if patient or output.poll(0):
                return os.write(self._descriptor, text.encode("ascii")) > 0
        return False


_shown: list[Display] = []  # at most one, as there is one standard output


def aside() -> AbstractContextManager[None]:
    """Other output goes in here."""
    return _shown[-1].aside() if _shown else nullcontext()


def _terminal(mode: str, descriptor: int) -> Terminal | None:
    if mode == "bar":
        return find_terminal(descriptor) or Terminal()
    petsc_prints = any(word in os.environ.get("PETSC_OPTIONS", "") for word in _PRINTING_OPTIONS)
    return None if mode == "lines" or petsc_prints else find_terminal(descriptor)


@contextmanager
def showing(mode: str, stopping: Callable[[], bool]) -> Iterator[None]:
    """Show the body's progress, as --progress asks. However it ends, no bar is left."""
    activity, done, display = Activity(), threading.Event(), None

    def keep_ticking(display: Display) -> None:
        while not done.wait(REDRAW_EVERY):
            display.tick()

    if mode != "none":
        with suppress(OSError, RuntimeError):  # without a descriptor, or a thread to spare, the run goes on unseen
            descriptor = sys.stdout.fileno()
            made = Display(activity, descriptor, _terminal(mode, descriptor), stopping)
            threading.Thread(target=keep_ticking, args=(made,), name="progress", daemon=True).start()
            display = made
    if display is None:
        yield
        return
    _shown.append(display)
    try:
        display.tick(write=False)
        with following(activity):
            yield
    finally:
        done.set()
        if _shown.pop().close():
            time.sleep(FORWARDING_TIME)
