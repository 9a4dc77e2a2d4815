"""An HDF5 file of distributed arrays and one JSON document, with checksums."""

import contextlib
import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError, StorageError
from hpcocp.hdf5 import open_hdf5
from hpcocp.io_errors import system_failure
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.parallel.exchange import offsets, share
from hpcocp.storage.folder import if_supported, partial_name, writing

FORMAT, CURVED_FORMAT = 1, 2  # the second has curved cells, which a release that knows only the first would misread
Document = dict[str, Any]
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ATTRIBUTES = re.compile(rb"sha256\0.{0,64}[0-9a-f]{64}", re.DOTALL)  # as they stand in the file's first bytes
_HEAD_BYTES = 1 << 16
_ROWS_AT_A_TIME, _WORDS_AT_A_TIME = 1 << 18, 1 << 16
_OVERHEAD, _MORE_OBJECTS = 2048, 8  # HDF5's bytes for each object, and the objects besides the arrays


class DamagedArchive(InputError):
    """A file that began as a result, and does not read as one."""


def _share_of_checksum(rows: Array, first: int) -> int:
    """Sum the words of the rows from `first` on, each with an odd weight given by its place in the global array."""
    words: Array = np.ascontiguousarray(rows).reshape(-1).view(np.uint64 if rows.itemsize == 8 else np.uint32)
    start, local = first * math.prod(rows.shape[1:]), 0
    for at in range(0, len(words), _WORDS_AT_A_TIME):
        part = words[at : at + _WORDS_AT_A_TIME]
        local += int(part @ np.arange(2 * (start + at) + 1, 2 * (start + at + len(part)), 2, dtype=np.uint64))
    return local


def _checksum(comm: Comm, rows: Array, first: int) -> int:
    """Return the checksum of the global array, however it is divided."""
    return sum(comm.allgather(_share_of_checksum(rows, first))) % 2**64


def write_archive(
    comm: Comm,
    path: Path,
    document: Mapping[str, Any],
    arrays: Mapping[str, Array],
    put: Callable[[Path, Path], object] = os.replace,
) -> None:
    """Write each rank's rows of each array, and the `document` of rank 0, which `put`s it in place. Collective."""
    starts = {name: offsets(comm, len(rows)) for name, rows in arrays.items()}
    checksums = {name: _checksum(comm, rows, int(starts[name][comm.rank])) for name, rows in arrays.items()}
    text = comm.bcast(json.dumps({**document, "checksums": checksums}).encode())
    size = comm.allreduce(sum(rows.nbytes for rows in arrays.values())) + len(text)
    size += _OVERHEAD * (len(arrays) + _MORE_OBJECTS)
    if comm.size > 1 and not h5py.get_config().mpi:
        raise StorageError("writing results from several ranks needs an h5py that was built with MPI")
    partial = on_root(comm, lambda: _reserve(path, size))
    options = {"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False}
    try:
        with collectively(comm), writing(path):  # HDF5's own collective calls fail on all ranks or on none
            file = h5py.File(partial, "w", **options)
        try:
            file.attrs["format"] = CURVED_FORMAT if "displacements" in arrays else FORMAT
            file.attrs["sha256"] = np.bytes_(hashlib.sha256(text).hexdigest())
            stored = file.create_dataset("document", (len(text),), np.uint8)
            datasets = {
                n: file.create_dataset(n, (starts[n][-1], *rows.shape[1:]), rows.dtype) for n, rows in arrays.items()
            }
            with collectively(comm), writing(path):
                if comm.rank == 0:
                    stored[:] = np.frombuffer(text, np.uint8)
                for name, rows in arrays.items():
                    if len(rows):
                        datasets[name][starts[name][comm.rank] : starts[name][comm.rank + 1]] = rows
        finally:
            with collectively(comm), writing(path):
                file.close()
        with collectively(comm), writing(path):
            if comm.rank == 0:
                put(partial, path)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def _reserve(path: Path, size: int) -> Path:
    """Find a full disk now, on one rank, and not in the middle of a parallel write."""
    partial = partial_name(path)
    with writing(path):
        try:
            with partial.open("xb") as file, if_supported():
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
        finally:
            partial.unlink(missing_ok=True)
    return partial


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open a result for reading, and blame the file only for what its contents cause."""
    head = b""
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file")
        with path.open("rb") as stream:
            head = stream.read(len(_SIGNATURE))
            with open_hdf5(stream) as file:
                yield file
    except InputError:
        raise
    except Exception as error:
        if failure := system_failure(error, path):
            raise type(failure)(f"{path}: {failure}") from None
        if head != _SIGNATURE:
            raise InputError(f"{path}: this is no result of hpcocp") from None
        raise DamagedArchive(f"{path}: the file is damaged: {error}") from None


def _document(path: Path, file: h5py.File) -> Document:
    if "format" not in file.attrs or "document" not in file:
        raise InputError(f"{path}: this is no result of hpcocp")
    if (found := int(file.attrs["format"])) not in (FORMAT, CURVED_FORMAT):
        raise InputError(f"{path}: this release reads results of format {FORMAT} and {CURVED_FORMAT}, not {found}")
    text = _dataset(file, "document")[:].tobytes()
    if hashlib.sha256(text).hexdigest().encode() != file.attrs["sha256"]:
        raise ValueError("its description does not match its checksum")
    return dict(json.loads(text))


def _dataset(file: h5py.File, name: str) -> h5py.Dataset:
    dataset = file[name]
    if name != "document" and dataset.dtype.itemsize not in (4, 8):
        raise ValueError(f"{name} has an unexpected type")
    if dataset.compression is None and dataset.nbytes > file.id.get_filesize():
        raise ValueError(f"{name} is larger than the file")
    return dataset


def read_archive(comm: Comm, path: Path) -> tuple[Document, dict[str, Array]]:
    """Read the document, and an even share of the rows of each array. Collective."""
    with collectively(comm), _opened(path) as file:
        document = _document(path, file)
        mine = {name: share(comm, len(file[name])) for name in document["checksums"]}
        arrays = {name: _dataset(file, name)[rows] for name, rows in mine.items()}
    for name, expected in document.pop("checksums").items():
        if _checksum(comm, arrays[name], mine[name].start) != expected:
            raise InputError(f"{path}: the file is damaged: {name} does not match its checksum")
    return document, arrays


def read_document(path: Path) -> Document:
    """Read the document, with a checksum for each array. Not collective."""
    with _opened(path) as file:
        return _document(path, file)


def is_as_written(path: Path) -> bool:
    """Tell whether the file holds just what `write_archive` wrote, or the start of that. Not collective."""
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    try:
        with _opened(path) as file:
            checksums = _document(path, file)["checksums"]
            return _has_only(file, {"document", *checksums}) and all(
                _serial_checksum(_dataset(file, name)) == expected for name, expected in checksums.items()
            )
    except DamagedArchive as error:
        return "truncated file" in str(error) and bool(_ATTRIBUTES.search(head))
    except InputError:
        return False


def _has_only(file: h5py.File, datasets: set[str]) -> bool:
    names: list[str] = []
    file.visit(names.append)
    groups = {name.partition("/")[0] for name in datasets}
    is_bare = set(file.attrs) == {"format", "sha256"} and not any(len(file[name].attrs) for name in names)
    return is_bare and set(names) == datasets | groups


def _serial_checksum(dataset: h5py.Dataset) -> int:
    starts = range(0, len(dataset), _ROWS_AT_A_TIME)
    return sum(_share_of_checksum(dataset[first : first + _ROWS_AT_A_TIME], first) for first in starts) % 2**64
