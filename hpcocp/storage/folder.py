"""The names of a run's files, and what writing any of them takes."""

import contextlib
import csv
import errno
import hashlib
import io
import json
import os
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from hpcocp.errors import InputError, StorageError
from hpcocp.parallel.collective import Comm, on_root

SUMMARY, RESULT, FIELDS, HISTORY, ITERATES = "summary.json", "result.h5", "fields.xdmf", "history.csv", "iterates.csv"
RESPONSES, REPORT = "responses.csv", "report.html"
MISFIT_PICTURES = ("misfit", *(f"misfit-{number}" for number in range(2, 9)))  # one for each of the first terms
PICTURES = (  # PNG
    *("residuals", "control", "boundary-control", *MISFIT_PICTURES, "state", "state-in-regions", "state-on-walls"),
    *("mesh", "walls", "bounds", "gap", "phases"),
)
RUN_FILES = (SUMMARY, RESULT, FIELDS, HISTORY, ITERATES, RESPONSES)
REPORT_FILES = (*(f"{name}.png" for name in PICTURES), REPORT)
_PARTIAL = ".hpcocp-partial"
# What file systems answer to a call that they lack. The last is the kernel's own ENOTSUPP, which Cray's DVS lets out.
UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOLCK, 524)


def fresh_folder(comm: Comm, name: str) -> Path:
    """Create a new folder under `runs`. Collective."""

    def create() -> Path:
        path = first = Path("runs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
        attempts = count(2)
        try:
            path.parent.mkdir(exist_ok=True)
            while True:
                with contextlib.suppress(FileExistsError):
                    path.mkdir()
                    return path
                path = Path(f"{first}-{next(attempts)}")
        except OSError as error:
            raise InputError(f"{path}: cannot create the folder: {error.strerror}; choose one with --out") from None

    return on_root(comm, create)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write the file into a StorageError."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"{path}: cannot be written: {error.strerror or error}. Its previous version is kept"
        ) from None


@contextmanager
def if_supported() -> Iterator[None]:
    """Skip a precaution if the file system lacks the call for it, as some on clusters do."""
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def sync(file: BinaryIO) -> None:
    """Put an open file's contents on the disk."""
    file.flush()
    with if_supported():
        os.fsync(file.fileno())


def _with_checksum(stem: str) -> str:
    return f"{stem}.{hashlib.sha256(stem.encode(errors='replace')).hexdigest()[:16]}{_PARTIAL}"


def partial_name(path: Path) -> Path:
    """Make a name for a file while it is written. It holds its own checksum, so nobody else's file has it."""
    return path.with_name(_with_checksum(f".{path.name}.{secrets.token_hex(8)}"))


def remove_partial_files(folder: Path) -> None:
    """Remove what a run that was killed had not finished writing."""
    for path in folder.glob(f".*{_PARTIAL}"):
        if path.name == _with_checksum(path.name.removesuffix(_PARTIAL).rpartition(".")[0]):
            path.unlink(missing_ok=True)


def signed(page: bytes) -> bytes:
    """Return an HTML page with its own digest as its last line, which shows later that nobody has changed it."""
    return page + f"<!-- hpcocp {hashlib.sha256(page).hexdigest()} -->\n".encode()


def as_json(document: Mapping[str, Any]) -> str:
    return json.dumps(document, indent=1) + "\n"


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Format rows as CSV, with a column for each key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    return lines_as_csv([columns, *([row.get(column) for column in columns] for row in rows)])


def lines_as_csv(lines: Sequence[Sequence[Any]]) -> str:
    """Format lines as CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, line) for line in lines)
    return text.getvalue()
