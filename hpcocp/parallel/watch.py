"""What long computations report to: the time per phase, warnings, assumptions, and requests to stop."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from hpcocp.parallel.collective import Comm, anywhere


class Interrupted(Exception):
    """Raised on all ranks together when any of them was asked to stop."""


class Watch:
    def __init__(
        self, comm: Comm, should_stop: Callable[[], bool] | None = None, spent: Mapping[str, float] | None = None
    ) -> None:
        """`spent` are the seconds of phases that came before."""
        self.comm = comm
        self.iterations: dict[str, int] = {}
        self.warnings: list[str] = []
        self.assumptions: list[str] = []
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

    def assume(self, sentence: str) -> None:
        """Record something that the intervals rest on, and that could not be proved."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def count(self, name: str, iterations: int) -> None:
        self.iterations[name] = self.iterations.get(name, 0) + iterations

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the body. Time spent in an inner phase counts for that one only."""
        self._book()
        self._phases.append(name)
        try:
            yield
        finally:
            self._book()
            self._phases.pop()

    def _book(self) -> None:
        now, name = time.perf_counter(), self._phases[-1]
        self._seconds[name] = self._seconds.get(name, 0.0) + now - self._switched
        self._switched = now
