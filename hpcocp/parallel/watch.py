"""What long computations report to: the time per phase, warnings, assumptions, and requests to stop."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from mpi4py import MPI

from hpcocp.parallel.collective import Comm, anywhere, on_root

T = TypeVar("T")


class Interrupted(Exception):
    """Raised on all ranks together when any of them was asked to stop."""


class Activity:
    """Where a run is, in plain attributes that another thread may read."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.on_phase: Callable[[], None] | None = None  # called as an outermost one starts
        self.running: list[str] = []  # the phases that have not ended, outermost first
        self.next_level = 0  # a resumed run starts higher
        self._begin(None)

    def enter(self, phase: str) -> None:
        self.running.append(phase)
        if len(self.running) == 1:
            self.entered.append(phase)
            if self.on_phase:
                self.on_phase()

    def begin_level(self) -> None:
        self._begin(self.next_level)
        self.next_level += 1

    def _begin(self, level: int | None) -> None:
        self.entered: list[str] = []  # the level's outermost phases so far
        self.unknowns: int | None = None
        self.iterations = 0  # of Krylov solvers, as they happen
        self.level, self.began = level, self.clock()


_followed: ContextVar[Activity | None] = ContextVar("followed", default=None)


@contextmanager
def following(activity: Activity) -> Iterator[None]:
    """Every Watch that is made in the body reports to `activity`. Loading, the constants and a run have their own."""
    token = _followed.set(activity)
    try:
        yield
    finally:
        _followed.reset(token)


class Watch:
    def __init__(
        self, comm: Comm, should_stop: Callable[[], bool] | None = None, spent: Mapping[str, float] | None = None
    ) -> None:
        """`spent` are the seconds of phases that came before."""
        self.comm = comm
        self.activity = _followed.get() or Activity()
        self.iterations: dict[str, int] = {}
        self.warnings: list[str] = []
        self.assumptions: list[str] = []
        self.notes: list[str] = []
        self.deadline: float | None = None  # in elapsed seconds
        self._should_stop, self._seconds = should_stop, dict(spent or {})
        self._switched = time.perf_counter()
        self._started = self._switched - sum(self._seconds.values())
        self._phases = ["other"]

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def phases(self) -> dict[str, float]:
        self._book()
        return dict(self._seconds)

    def stop_requested(self) -> bool:
        """Collective."""
        if self._should_stop is None and self.deadline is None:
            return False
        late = self.deadline is not None and self.elapsed > self.deadline
        return anywhere(self.comm, late or (self._should_stop is not None and self._should_stop()))

    def poll(self) -> None:
        """Collective."""
        if self.stop_requested():
            raise Interrupted

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def tell(self, sentence: str) -> None:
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
        self.iterations[name] = self.iterations.get(name, 0) + iterations

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the body. Time spent in an inner phase counts for that one only."""
        self._book()
        self._phases.append(name)
        self.activity.enter(name)
        try:
            yield
        finally:
            self._book()
            self._phases.pop()
            self.activity.running.pop()

    def _book(self) -> None:
        now, name = time.perf_counter(), self._phases[-1]
        self._seconds[name] = self._seconds.get(name, 0.0) + now - self._switched
        self._switched = now
