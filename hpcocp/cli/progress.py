"""Standard output, with signs of life during a long level: a bar, or a line now and then. Nothing here uses MPI."""

import os
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from types import SimpleNamespace
from typing import Any

from hpcocp.parallel.watch import Watch

# In seconds.
BAR_AFTER, REDRAW_EVERY = 2.0, 0.25
LINE_AFTER, LONGEST_SILENCE = 15.0, 120.0
SILENCE_GROWTH = 1.25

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
_STAGE_OF = {phase: stage for stage, phases in enumerate(_STAGES, start=1) for phase in phases}


class Position:
    """How far the level of a watch has come, or the set-up if it has no level yet."""

    def __init__(self, watch: Watch | None = None) -> None:
        self.watch = watch
        self.level = watch.level if watch else None
        self.began = monotonic()
        self.phase = ""
        self.stage = 1
        self.passes = 1

    def enter(self, phase: str) -> None:
        """Move on to an outermost phase. A level that solves again after its bounds starts another pass."""
        stage = _STAGE_OF.get(phase, self.stage)
        if stage < self.stage == _STAGE_OF["bounds"]:
            self.stage = stage
            self.passes += 1
        self.phase = phase
        self.stage = max(stage, self.stage)

    def describe(self, with_stage: bool) -> str:
        """Say which level runs, what it does, and for how long it has run."""
        watch = self.watch
        seconds = f"{int(monotonic() - self.began)} s"
        doing = _WORDS.get(watch.current_phase) if watch else None
        if watch is None or self.level is None:
            return f"set-up: {doing or 'preparing'}, {seconds}"
        size = f", {watch.unknowns} unknowns" if watch.unknowns else ""
        again = f", pass {self.passes}" if self.passes > 1 else ""
        stage = f" (stage {self.stage} of {len(_STAGES)}{again})" if with_stage else again
        parts = [f"level {self.level}{size}: {doing or _WORDS.get(self.phase, 'preparing')}{stage}"]
        if steps := watch.krylov_steps:
            parts.append("1 iteration" if steps == 1 else f"{steps} iterations")
        return ", ".join([*parts, seconds])


class Display:
    """Shows a run's position once the output has been quiet for a while. Any thread may call it."""

    def __init__(self, with_bar: bool) -> None:
        self._with_bar = with_bar
        self._bar: Any = None
        self._position = Position()
        self.clear()

    def clear(self) -> None:
        """Erase the bar, and start the quiet time afresh."""
        self._quiet_since = monotonic()
        self._silence = BAR_AFTER if self._with_bar else LINE_AFTER
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def follow(self, watch: Watch, phase: str) -> None:
        """Take note that `watch` starts an outermost phase."""
        with _lock:
            if watch.level != self._position.level:
                self._position = Position(watch)
            self._position.watch = watch  # loading and the run each have their own
            self._position.enter(phase)
            self.tick()  # the phase may start with a long call into C, during which no other thread runs

    def tick(self) -> None:
        """Draw the bar or print a line, if that is due."""
        with _lock:
            if monotonic() < self._quiet_since + self._silence:
                return
            if self._with_bar:
                self._draw()
            else:
                _print(f"Working on {self._position.describe(with_stage=True)}\n")
                self._quiet_since = monotonic()
                self._silence = min(SILENCE_GROWTH * self._silence, LONGEST_SILENCE)

    def _draw(self) -> None:
        columns, rows = shutil.get_terminal_size()
        if self._bar is None:
            from tqdm import tqdm  # a short run must not pay for the import

            layout = f"[{{bar:{len(_STAGES)}}}] {{desc}}"
            output = SimpleNamespace(write=_print)  # tqdm keeps its lock for ever if a write raises
            self._bar = tqdm(total=len(_STAGES), bar_format=layout, ascii=".>#", file=output, leave=False, nrows=rows)
        self._bar.ncols = columns - 1  # some terminals wrap on reaching the last column
        # Half a step draws the running stage as `>`.
        self._bar.n = 0 if self._position.level is None else self._position.stage - 0.5
        self._bar.set_description_str(self._position.describe(with_stage=False))


_lock = threading.RLock()
_shown: list[Display] = []  # at most one, as there is one standard output


def write(text: str) -> None:
    """Erase the bar, and print `text` as a line."""
    with _lock:
        for display in _shown:
            display.clear()
        _print(f"{text}\n")


def _print(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError:  # a closed pipe, or a full disk under the log, must not end the run
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def showing(with_bar: bool) -> Iterator[Display]:
    """Show the body's progress. However it ends, no bar is left."""
    display = Display(with_bar)
    done = threading.Event()

    def keep_ticking() -> None:
        while not done.wait(REDRAW_EVERY):
            display.tick()

    thread = threading.Thread(target=keep_ticking, name="progress", daemon=True)
    thread.start()
    _shown.append(display)
    Watch.listener = display.follow
    try:
        yield display
    finally:
        Watch.listener = None
        done.set()
        thread.join()
        _shown.pop().clear()
