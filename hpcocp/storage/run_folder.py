"""The folder of one run. Its files are replaced atomically, and only one live run uses it. All collective."""

import fcntl
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from hpcocp.arrays import Array
from hpcocp.errors import HpcocpError, InputError
from hpcocp.parallel.collective import Comm, on_root
from hpcocp.storage.archive import write_archive
from hpcocp.storage.folder import REPORT_FILES, RESULT, RUN_FILES, if_supported, partial_name, remove_partial_files
from hpcocp.storage.own_files import OwnFiles


class RunFolder:
    """A folder that one command has claimed. Closing it lets another in."""

    _own: OwnFiles  # on rank 0

    def __init__(
        self,
        comm: Comm,
        path: Path,
        *,
        resume: bool = False,
        force: bool = False,
        files: Sequence[str] | None = None,
        inputs: Sequence[Path] = (),
    ) -> None:
        """Claim the folder. A command that writes no run names its `files`; a run calls `reserve` later."""
        self.comm, self.path = comm, path
        self._lock: BinaryIO | None = None
        self._superseded: list[str] = []

        def claim() -> bool:
            try:
                self._take(resume, force)
                self._own = OwnFiles(path, inputs)
                return self._supersede(resume, force, files)
            except BaseException as error:
                self.close()
                if isinstance(error, OSError) and not isinstance(error, HpcocpError):
                    raise InputError(f"{path}: cannot write in this folder: {error.strerror}") from None
                raise

        self.replaces_a_run = on_root(comm, claim)

    def _take(self, resume: bool, force: bool) -> None:
        if resume and force:
            raise InputError("--resume continues a run and --force replaces it; give only one of them")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = (self.path / ".hpcocp-lock").open("ab")
        try:
            with if_supported():  # the kernel drops this lock when the process dies, however it dies
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{self.path}: another run is using this folder now") from None
        remove_partial_files(self.path)
        probe = partial_name(self.path / "probe")
        probe.touch()
        probe.unlink()

    def _supersede(self, resume: bool, force: bool, files: Sequence[str] | None) -> bool:
        """Refuse a folder that holds a run, unless that is resumed or forced out. Tell whether it is forced out."""
        self._own.require_free(files or ())
        present = [] if resume else [name for name in files or RUN_FILES if self._own.holds(name)]
        if present and not force:
            raise InputError(
                f"{self.path}: this folder holds a run ({present[0]}); "
                "use another folder, --force to replace it, or solve --resume to continue it"
            )
        if force and files is None:
            self._superseded = [*present, *REPORT_FILES]
        return bool(present)

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse now, before the work, if one of these files could not be written without a loss."""
        on_root(self.comm, lambda: self._own.require_free(names))

    def drop_report(self) -> None:
        """Remove the report, whose bounds the run has left behind."""

        def drop() -> None:
            for name in REPORT_FILES:
                self._own.remove(name)

        on_root(self.comm, drop)

    def write_result(self, document: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        """Write result.h5, for which each rank gives its rows of each array."""
        write_archive(self.comm, self.path / RESULT, document, arrays, lambda new, old: self._own.put(new, old))
        self._superseded = [name for name in self._superseded if name != RESULT]

    def write(self, name: str, content: str | bytes) -> None:
        """Write a file. A run that is being replaced goes only now, when the new one has something to show."""

        def replace() -> None:
            self._own.write(name, content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            while self._superseded:
                if (old := self._superseded.pop()) != name:
                    self._own.remove(old)

        on_root(self.comm, replace)

    def holds(self, name: str) -> bool:
        return on_root(self.comm, (self.path / name).exists)

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()
