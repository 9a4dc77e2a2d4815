"""Ending all ranks from one, without losing its last words."""

import fcntl
import os
import stat
import sys
import termios
import time
from contextlib import suppress

from mpi4py import MPI

STDOUT, STDERR = 1, 2
POLL_SECONDS = 0.005


def abort_all(comm: MPI.Comm, status: int, message: str, patience_seconds: float = 5.0) -> None:
    """A launcher drops the output that it has not read when it hears of an abort, so wait until it has."""
    try:
        with suppress(OSError):
            sys.stdout.flush()
        sys.stderr.write(message)
        sys.stderr.flush()
        deadline = time.monotonic() + patience_seconds
        while (_unread_bytes(STDOUT) or _unread_bytes(STDERR)) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
    finally:
        comm.Abort(status)


def _unread_bytes(descriptor: int) -> int:
    if not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        return 0
    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
