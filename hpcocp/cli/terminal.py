"""Whether standard output ends on a terminal. A launcher hides that: MPICH gives each rank a pipe, and Open MPI
gives it a pseudo-terminal even on the way to a file. So this looks at the launcher's own output, where Linux shows it.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LAUNCHERS = {"mpirun", "mpiexec", "mpiexec.hydra", "prterun", "orterun"}
# With these options a launcher labels the ranks' output, or sends it elsewhere.
_REWRITING = {"l", "prepend-rank", "prepend-pattern", "outfile", "outfile-pattern"}
_REWRITING |= {"output", "output-filename", "tag-output", "timestamp-output", "xml"}
DEFAULT_COLUMNS = 80


@dataclass(frozen=True)
class Terminal:
    """The defaults suit a terminal of which nothing is known."""

    device: Path | None = None
    by_lines: bool = True  # whether something on the way may hold text back until a newline

    def columns(self) -> int:
        """Asked each time, since the window may change."""
        stated = os.environ.get("COLUMNS", "")
        return (self.device and _columns(self.device)) or (stated.isdecimal() and int(stated)) or DEFAULT_COLUMNS


def find_terminal(descriptor: int) -> Terminal | None:
    """The terminal on which `descriptor` ends, if that is certain and the job is in its foreground."""
    if os.environ.get("TERM") == "dumb":
        return None
    open_mpi = "OMPI_COMM_WORLD_RANK" in os.environ
    with suppress(OSError):
        if not open_mpi and os.tcgetpgrp(descriptor) == os.getpgrp():
            return Terminal(Path(os.ttyname(descriptor)), by_lines=False)
    with suppress(OSError):
        # A wrapper script may have redirected this rank's output, which then never reaches the launcher.
        forwarded = open_mpi and os.isatty(descriptor)
        for process in _ancestors():
            program, *words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            name = os.path.basename(program)
            if name == "hydra_pmi_proxy":
                forwarded = _holds(process, descriptor)
            elif name in _LAUNCHERS:
                options = {word.lstrip("-").partition("=")[0] for word in words if word.startswith("-")}
                device = process / "fd" / "1"
                if forwarded and not options & _REWRITING and _in_foreground(process) and _columns(device) is not None:
                    return Terminal(device, by_lines=open_mpi)
                break
    return None


def _columns(device: Path) -> int | None:
    """None if it is no terminal, and 0 if it does not know."""
    with suppress(OSError):
        if stat.S_ISCHR(device.stat().st_mode):
            descriptor = os.open(device, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
            try:
                return os.get_terminal_size(descriptor).columns
            finally:
                os.close(descriptor)
    return None


def _status(process: Path) -> list[bytes]:
    """The fields that follow the name, which may itself hold spaces and brackets."""
    return (process / "stat").read_bytes().rpartition(b")")[2].split()


def _ancestors() -> Iterator[Path]:
    number = os.getppid()
    while number > 0:
        yield (process := Path("/proc", str(number)))
        _state, parent, *_ = _status(process)
        number = int(parent)


def _in_foreground(process: Path) -> bool:
    _state, _parent, group, _session, _terminal, foreground, *_ = _status(process)
    return group == foreground


def _holds(process: Path, descriptor: int) -> bool:
    for link in (process / "fd").iterdir():
        with suppress(OSError):  # it may have been closed meanwhile
            if os.path.samestat(link.stat(), os.fstat(descriptor)):
                return True
    return False
