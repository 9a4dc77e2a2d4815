"""Signals as a request to stop at the next safe point."""

import signal

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Handlers that only take note of a signal. Calling the object tells whether one has come."""

    def __init__(self) -> None:
        self._received: list[int] = []
        for number in SIGNALS:
            signal.signal(number, lambda number, _: self._received.append(number))

    def restore_defaults(self) -> None:
        """Let signals end the process, as suits a command that has nothing to save."""
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        if self._received:
            signal.raise_signal(self._received[0])

    def __call__(self) -> bool:
        return bool(self._received)
