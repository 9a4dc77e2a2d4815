"""What long computations report to: the time per phase, warnings, assumptions, and requests to stop."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import ClassVar, TypeVar

from mpi4py import MPI

from hpcocp.parallel.collective import Comm, anywhere, on_root

T = TypeVar("T")


class Interrupted(Exception):
    """Raised on all ranks together when any of them was asked to stop."""


class Watch:
    """The record of one computation. Another thread may read its level, its counts and its current phase."""

    listener: ClassVar[Callable[["Watch", str], None] | None] = None  # hears of each outermost phase as it starts

    def __init__(
        self, comm: Comm, should_stop: Callable[[], bool] | None = None, spent: Mapping[str, float] | None = None
    ) -> None:
        """Start the clock. `spent` has the seconds of the phases that came before."""
        self.comm = comm
        self.level: int | None = None
        self.next_level = 0  # a resumed run starts higher
        self.unknowns: int | None = None
        self.krylov_steps = 0  # of this level, counted as they happen
        self.iterations: dict[str, int] = {}
        self.warnings: list[str] = []
        self.assumptions: list[str] = []
        self.notes: list[str] = []
        self.deadline: float | None = None  # in elapsed seconds
        self._should_stop = should_stop
        self._seconds = dict(spent or {})
        self._switched = time.perf_counter()
        self._started = self._switched - sum(self._seconds.values())
        self._phases = ["other"]

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def current_phase(self) -> str:
        return self._phases[-1]

    def begin_level(self) -> None:
        """Move on to the next level, whose size is not known yet."""
        self.level = self.next_level
        self.next_level += 1
        self.unknowns = None
        self.krylov_steps = 0

    def phases(self) -> dict[str, float]:
        """Return the seconds spent in each phase so far."""
        self._book()
        return dict(self._seconds)

    def stop_requested(self, ahead: float = 0.0) -> bool:
        """Tell whether any rank was asked to stop, or will be past the deadline so many seconds `ahead`. Collective."""
        if self._should_stop is None and self.deadline is None:
            return False
        late = self.deadline is not None and self.elapsed + ahead > self.deadline
        return anywhere(self.comm, late or (self._should_stop is not None and self._should_stop()))

    def poll(self, ahead: float = 0.0) -> None:
        """Raise `Interrupted` if a stop was requested, or the next step of so many seconds is too long. Collective."""
        if self.stop_requested(ahead):
            raise Interrupted

    def warn(self, message: str) -> None:
        """Record why an interval is wider or the run slower."""
        if message not in self.warnings:
            self.warnings.append(message)

    def note(self, sentence: str) -> None:
        """Record how an input was read."""
        self.notes.append(sentence)

    def assume(self, sentence: str) -> None:
        """Record something that the intervals rest on, and that could not be proved."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def on_root(self, work: Callable[["Watch"], T]) -> T:
        """Do `work` on rank 0 alone, with a watch of its own whose warnings and assumptions reach all. Collective."""
        alone = Watch(MPI.COMM_SELF)
        result, warnings, assumptions = on_root(self.comm, lambda: (work(alone), alone.warnings, alone.assumptions))
        for message in warnings:
            self.warn(message)
        for sentence in assumptions:
            self.assume(sentence)
        return result

    def count(self, name: str, iterations: int) -> None:
        """Add to the iterations of the solver `name`."""
        self.iterations[name] = self.iterations.get(name, 0) + iterations

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the body. Time spent in an inner phase counts for that one only."""
        self._book()
        is_outermost = len(self._phases) == 1
        self._phases.append(name)
        if is_outermost and Watch.listener:
            Watch.listener(self, name)
        try:
            yield
        finally:
            self._book()
            self._phases.pop()

    def _book(self) -> None:
        now = time.perf_counter()
        self._seconds[self.current_phase] = self._seconds.get(self.current_phase, 0.0) + now - self._switched
        self._switched = now
