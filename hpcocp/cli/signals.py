"""Signals as a request to stop at the next safe point."""

import os
import signal

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Call it to learn whether a signal has come."""

    def __init__(self) -> None:
        self._received: list[int] = []
        self.listen()
        # Keeps PETSc from installing handlers that abort, in the moment before `listen` can undo that.
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"

    def listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, lambda number, _: self._received.append(number))

    def ignore(self) -> None:
        """For commands that have nothing to save: let signals end the process."""
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        if self._received:
            signal.raise_signal(self._received[0])

    def __call__(self) -> bool:
        return bool(self._received)
