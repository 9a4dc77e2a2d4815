"""Signals as a request to stop at the next safe point."""

import signal

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Call it to learn whether a signal has come."""

    def __init__(self) -> None:
        self._received: list[int] = []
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
