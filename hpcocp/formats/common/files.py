"""Opening a user's file, which may be gzipped, and saying why that failed. Only `read_on_root` is collective."""

import gzip
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

from hpcocp.errors import HpcocpError, InputError
from hpcocp.io_errors import system_failure
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.parallel.collective import Comm, collectively

MAX_BYTES = 2**32  # of a file that one rank reads, also once it is unpacked


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure into one that names the file and the cause. Only the file's own faults are bad input."""
    try:
        yield
    except HpcocpError as error:
        raise type(error)(f"{path.name}: {error}") from None
    except Exception as error:
        damage = f"the file or its data is truncated or damaged, or laid out in an unknown way: {error}"
        failure = system_failure(error, path) or InputError(damage)
        raise type(failure)(f"{path.name}: {failure}") from None


def is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def plain_path(path: Path) -> Path:
    """Return the path without a .gz at its end."""
    return path.with_suffix("") if is_gzipped(path) else path


def opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    """Open the file for reading its unpacked content."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def require_small_enough(path: Path, most_bytes: int = MAX_BYTES) -> None:
    """Refuse a file that is too large for one rank, without holding any of it in memory."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError("such a file may have at most 4 GiB; convert it to XDMF")
    if is_gzipped(path):
        with opened(path) as file:
            if file.seek(most_bytes + 1) > most_bytes:
                raise InputError(f"it unpacks to more than {most_bytes / 2**30:g} GiB")


def read_bytes(path: Path, most_bytes: int = MAX_BYTES) -> bytes:
    """Return the file's unpacked content."""
    require_small_enough(path, most_bytes)
    with opened(path) as file:
        return file.read()


def read_on_root(comm: Comm, path: Path, read: Callable[[], RawMesh]) -> RawMesh:
    """Read a mesh on rank 0. The other ranks get the same blocks and names, without rows."""
    with collectively(comm), reading(path):
        raw = read() if comm.rank == 0 else None
    outline = raw and replace(raw, points=raw.points[:0], cells=emptied(raw.cells), tagged=emptied(raw.tagged))
    outline = comm.bcast(outline)
    return raw or outline


def emptied(blocks: Sequence[Block]) -> list[Block]:
    """Return the same blocks without elements, for the ranks that read none."""
    return [block.where(slice(0)) for block in blocks]
