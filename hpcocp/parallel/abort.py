"""Ending all ranks from one, without losing its message."""

import sys
import time

from mpi4py import MPI

FORWARDING_SECONDS = 1.0  # a launcher drops the output that it has not read when it hears of an abort


def abort_all(comm: MPI.Comm, status: int, message: str) -> None:
    """Write `message` to standard error, and end the whole job with `status`."""
    try:
        print(message, end="", file=sys.stderr, flush=True)
        time.sleep(FORWARDING_SECONDS)
    finally:
        comm.Abort(status)
