"""Telling a failure of the system from a fault of the file that is being read."""

import errno
import os
import re
from pathlib import Path

from hpcocp.errors import HpcocpError, InputError, StorageError

BAD_PATH = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
_BAD_OFFSET = (errno.EINVAL, errno.EOVERFLOW)  # a damaged file makes a seek fail with these
# How expat, HDF5, netCDF, C++ and the loader say so, without an error number.
_NO_MEMORY = re.compile(
    r"(?i)out of memory|memory allocation|(unable to|can't|cannot) allocate|bad_alloc|failed to map"
)
_HDF5_IN_USE = re.compile(r"unable to lock|file locking|already open")


class OutOfMemory(HpcocpError, MemoryError):
    """A file did not fit into the memory."""


def system_failure(error: Exception, path: Path) -> HpcocpError | None:
    """Return the error to raise, whose message lacks the file's name; or None if the file's contents are to blame."""
    number = error.errno if isinstance(error, OSError) else None
    if isinstance(error, MemoryError) or number == errno.ENOMEM or _NO_MEMORY.search(str(error)):
        return OutOfMemory("the memory ran out while it was read; give the process more, or use a smaller file")
    if isinstance(error, ImportError):
        return StorageError(f"the library that reads it could not be loaded: {error}")
    if number == errno.EAGAIN or (isinstance(error, OSError) and _HDF5_IN_USE.search(str(error))):
        return StorageError("a program has it, or its data, open and locked; close it there first")
    if number is None or number <= 0 or number in _BAD_OFFSET:  # a library's own codes are negative
        return None
    culprit = getattr(error, "filename", None)
    subject = "" if culprit is None or Path(str(culprit)) == path else f"it needs {culprit}, which "
    kind = InputError if number in BAD_PATH else StorageError
    return kind(f"{subject}cannot be read: {os.strerror(number)}")
