"""Which files of a folder hpcocp wrote. It replaces and removes no others. Not collective.

A file is known by its contents. Its digest goes into the folder's ledger before it gets its name, and stays there, so
a kill between any two writes leaves every file known. result.h5 may be vast, and carries its own checksums instead.
"""

import contextlib
import hashlib
import os
import re
import stat
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcocp.errors import InputError, StorageError
from hpcocp.storage.archive import is_as_written
from hpcocp.storage.folder import RESULT, partial_name, sync, writing
from hpcocp.storage.without_ledger import recognised

LEDGER = ".hpcocp-files"
_HEADING = b"# The SHA-256 of each file that hpcocp has written here. It replaces and removes no others.\n"
_ENTRY = re.compile(rb"([0-9a-f]{64})  ([\w.-]+)\n")  # a line that a kill cut short does not match
_FOREIGN = "hpcocp did not write this file, or it has been changed since"
_KINDS = {stat.S_IFLNK: "link", stat.S_IFDIR: "folder"}
Entry = tuple[str, str]  # a digest and a name


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class OwnFiles:
    """The files of a folder that hpcocp may replace. The command's `inputs` are never among them."""

    def __init__(self, folder: Path, inputs: Sequence[Path] = ()) -> None:
        self._folder, self._inputs = folder, inputs
        self._known_result: tuple[int, ...] | None = None
        # These are known by one another, so they enter the ledger before any of them changes.
        self._unlisted: set[Entry] = set()
        listed = {name for _, name in self._entries()}
        self._unlisted = {(hashlib.sha256(content).hexdigest(), name) for name, content in recognised(folder, listed)}

    def holds(self, name: str) -> bool:
        """Tell whether there is a file of that name that hpcocp may replace."""
        return os.path.lexists(self._folder / name) and self._objection(name) is None

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse if any of these files is there, and must not be replaced."""
        objections = {name: objection for name in names if (objection := self._objection(name))}
        if objections:
            first, *others = objections
            likewise = f". Also in the way: {', '.join(others)}" if others else ""
            raise InputError(f"{self._folder / first}: {objections[first]}{likewise}")

    def write(self, name: str, content: bytes) -> None:
        path = self._folder / name
        partial = partial_name(path)
        with writing(path):
            try:
                with partial.open("xb") as file:
                    file.write(content)
                self.put(partial, path)
            finally:
                with contextlib.suppress(OSError):
                    partial.unlink()

    def put(self, partial: Path, path: Path) -> None:
        """Put a finished file in place, so that a crash leaves either the old one or the new one."""
        with partial.open("rb") as file:
            sync(file)
        self._enter(set() if path.name == RESULT else {(_digest(partial), path.name)})
        self.require_free([path.name])
        partial.replace(path)
        if path.name == RESULT:
            self._known_result = _identity(path.lstat())

    def remove(self, name: str) -> None:
        """Remove the file of that name, unless it is someone else's."""
        if self.holds(name):
            with writing(self._folder / name):
                self._enter(set())
                (self._folder / name).unlink(missing_ok=True)

    def _objection(self, name: str) -> str | None:
        """Say why a file of that name must not be written; or return None if it may be."""
        path = self._folder / name
        try:
            status = path.lstat()
            if any(_is_same_place(path, each) for each in self._inputs):
                return "this run reads the file, and would replace it; choose another folder with --out"
            if not stat.S_ISREG(status.st_mode):
                kind = _KINDS.get(stat.S_IFMT(status.st_mode), "special file")
                return f"hpcocp did not make this {kind}, and will not replace it; move it away"
            if name != RESULT:
                is_own = (_digest(path), name) in self._entries()
            elif is_own := _identity(status) == self._known_result or is_as_written(path):
                self._known_result = _identity(status)
        except FileNotFoundError:
            return None
        except StorageError:
            raise
        except OSError as error:
            return f"cannot be read, and so will not be replaced: {error.strerror}"
        return None if is_own else f"{_FOREIGN}, so it will not be replaced; move it away"

    def _ledger(self) -> bytes:
        path = self._folder / LEDGER
        if not os.path.lexists(path):
            return b""
        try:
            text = path.read_bytes() if stat.S_ISREG(path.lstat().st_mode) else None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if text is None or not _HEADING.startswith(text[: len(_HEADING)]):
            raise InputError(f"{path}: {_FOREIGN}, and hpcocp needs its name; move it away")
        return text

    def _entries(self) -> set[Entry]:
        """Read the ledger's entries anew, as `report` may add some while a run goes on."""
        return self._unlisted | {(digest.decode(), name.decode()) for digest, name in _ENTRY.findall(self._ledger())}

    def _enter(self, entries: set[Entry]) -> None:
        path, text = self._folder / LEDGER, self._ledger()
        lines = [f"{digest}  {name}\n".encode() for digest, name in sorted(entries | self._unlisted)]
        if new := [line for line in lines if line not in text]:
            if text and path.stat().st_nlink > 1:  # a snapshot shares the file, and must not change with it
                (copy := partial_name(path)).write_bytes(text)
                copy.replace(path)
            with path.open("ab") as file:
                file.write(b"".join([_HEADING[len(text) :], *new]))
                sync(file)


def _is_same_place(path: Path, read: Path) -> bool:
    """Tell whether replacing `path` changes what is read there. A hard link elsewhere keeps its contents."""
    read = Path(os.path.realpath(read))
    return read.exists() and path.exists() and read.samefile(path) and read.parent.samefile(path.parent)
