"""The folder of one run. Its files are replaced atomically, and only one live run uses it."""

import contextlib
import csv
import errno
import fcntl
import io
import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from hpcocp.errors import InputError, StorageError
from hpcocp.parallel.collective import Comm, collectively, on_root

SUMMARY, RESULT, FIELDS, HISTORY, ITERATES = "summary.json", "result.h5", "fields.xdmf", "history.csv", "iterates.csv"
REPORT = "report.html"
MISFIT_PICTURES = ("misfit", *(f"misfit-{number}" for number in range(2, 9)))  # one for each of the first terms
PICTURES = ("control", "boundary-control", *MISFIT_PICTURES, "state", "mesh", "walls", "bounds", "gap", "phases")  # PNG
RUN_FILES = (SUMMARY, RESULT, FIELDS, HISTORY, ITERATES)
_PARTIAL = ".hpcocp-partial"
# What file systems answer to a call that they lack. The last is the kernel's own ENOTSUPP, which Cray's DVS lets out.
UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOLCK, 524)


def fresh_folder(comm: Comm, name: str) -> Path:
    """A new folder under `runs`. Collective."""

    def create() -> Path:
        for attempt in count(1):
            path = Path("runs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}" + (f"-{attempt}" if attempt > 1 else ""))
            try:
                path.parent.mkdir(exist_ok=True)
                with contextlib.suppress(FileExistsError):
                    path.mkdir()
                    return path
            except OSError as error:
                raise InputError(f"{path}: cannot create the folder: {error.strerror}; choose one with --out") from None
        raise AssertionError

    return on_root(comm, create)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, StorageError):
            raise
        raise StorageError(
            f"{path}: cannot be written: {error.strerror or error}. Its previous version is kept"
        ) from None


@contextmanager
def if_supported() -> Iterator[None]:
    """For a precaution that some cluster file systems cannot take."""
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}{_PARTIAL}")


def commit(partial: Path, path: Path) -> None:
    """Put a finished file in place, so that a crash leaves either the old one or the new one."""
    with partial.open("rb") as file, if_supported():
        os.fsync(file.fileno())
    partial.replace(path)


def write_text(path: Path, text: str) -> None:
    """Not collective."""
    partial = partial_name(path)
    with writing(path):
        try:
            partial.write_text(text, encoding="utf-8", newline="")
            commit(partial, path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()


def as_json(document: Mapping[str, Any]) -> str:
    return json.dumps(document, indent=1) + "\n"


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    columns, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [map(inert, columns), *([inert(row.get(c)) for c in columns] for row in rows)]
    )
    return text.getvalue()


class RunFolder:
    """Collective. Close it to let another run in."""

    def __init__(
        self, comm: Comm, path: Path, *, resume: bool = False, force: bool = False, files: Iterable[str] = RUN_FILES
    ) -> None:
        self.comm, self.path = comm, path
        self._lock: BinaryIO | None = None
        self._superseded: list[Path] = []
        with collectively(comm):
            if comm.rank == 0:
                try:
                    self._claim(resume, force, [path / name for name in files])
                except BaseException as error:
                    self.close()
                    if isinstance(error, OSError):
                        raise InputError(f"{path}: cannot write in this folder: {error.strerror}") from None
                    raise
        self.replaces_a_run: bool = on_root(comm, lambda: any(map(os.path.lexists, self._superseded)))

    def _claim(self, resume: bool, force: bool, files: list[Path]) -> None:
        if resume and force:
            raise InputError("--resume continues a run and --force replaces it; give only one of them")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = (self.path / ".hpcocp-lock").open("ab")
        try:
            with if_supported():  # the kernel drops this lock when the process dies, however it dies
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{self.path}: another run is using this folder now") from None
        if not (resume or force) and (present := [file.name for file in files if os.path.lexists(file)]):
            raise InputError(
                f"{self.path}: this folder holds a run ({present[0]}); "
                "use another folder, --force to replace it, or solve --resume to continue it"
            )
        for stale in self.path.glob(f".*{_PARTIAL}"):
            stale.unlink()
        probe = partial_name(self.path / "probe")
        probe.touch()
        probe.unlink()
        if force:
            self._superseded = [*files, *self._report()]

    def _report(self) -> list[Path]:
        """Its files. Without the page, pictures of these names are someone else's."""
        names = (*(f"{name}.png" for name in PICTURES), REPORT) if (self.path / REPORT).exists() else ()
        return [self.path / name for name in names]

    def drop_report(self) -> None:
        """It shows bounds that the run has left behind."""

        def drop() -> None:
            for file in self._report():
                with writing(file):
                    file.unlink(missing_ok=True)

        on_root(self.comm, drop)

    def keep(self, name: str) -> None:
        """Say that this run has written the file by other means."""
        self._superseded = [file for file in self._superseded if file.name != name]

    def write(self, name: str, text: str) -> None:
        """A run that is being replaced goes only now, when the new one has something to show."""

        def replace() -> None:
            write_text(self.path / name, text)
            self.keep(name)
            while self._superseded:
                with writing(self._superseded[-1]):
                    self._superseded.pop().unlink(missing_ok=True)

        on_root(self.comm, replace)

    def holds(self, name: str) -> bool:
        return on_root(self.comm, (self.path / name).exists)

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()
