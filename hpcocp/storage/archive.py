"""An HDF5 file of distributed arrays and one JSON document, with checksums. All collective."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError, StorageError
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.parallel.exchange import offsets, share
from hpcocp.storage.folder import commit, if_supported, partial_name, writing

FORMAT = 1


def _checksum(comm: Comm, rows: Array, first: int) -> int:
    """Of the global array, however it is divided. Each word counts with an odd weight given by its place."""
    words: Array = np.ascontiguousarray(rows).reshape(-1).view(np.uint64 if rows.itemsize == 8 else np.uint32)
    start, local = first * math.prod(rows.shape[1:]), 0
    for at in range(0, len(words), 1 << 16):
        part = words[at : at + (1 << 16)]
        local += int(part @ np.arange(2 * (start + at) + 1, 2 * (start + at + len(part)), 2, dtype=np.uint64))
    return sum(comm.allgather(local)) % 2**64


def write_archive(comm: Comm, path: Path, document: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Each rank gives its rows of each array. `document` is taken from rank 0."""
    starts = {name: offsets(comm, len(rows)) for name, rows in arrays.items()}
    checksums = {name: _checksum(comm, rows, int(starts[name][comm.rank])) for name, rows in arrays.items()}
    text = comm.bcast(json.dumps({**document, "checksums": checksums}).encode())
    size = comm.allreduce(sum(rows.nbytes for rows in arrays.values())) + len(text) + 2048 * (len(arrays) + 8)
    if comm.size > 1 and not h5py.get_config().mpi:
        raise StorageError("writing results from several ranks needs an h5py that was built with MPI")
    partial = on_root(comm, lambda: _reserve(path, size))
    try:
        with collectively(comm), writing(path):  # HDF5's own collective calls fail on all ranks or on none
            file = h5py.File(
                partial, "w", **({"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False})
            )
        try:
            file.attrs["format"] = FORMAT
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
                commit(partial, path)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def _reserve(path: Path, size: int) -> Path:
    """Find a full disk now, on one rank, and not in the middle of a parallel write."""
    partial = partial_name(path)
    with writing(path):
        try:
            with partial.open("wb") as file, if_supported():
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
        finally:
            partial.unlink(missing_ok=True)
    return partial


def read_archive(comm: Comm, path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The document, and an even share of the rows of each array."""
    damaged = f"{path}: the file is damaged"
    with collectively(comm):
        if not path.is_file():
            raise InputError(f"{path}: there is no such file")
        try:
            with h5py.File(path, "r", locking=False) as file:
                if (found := int(file.attrs["format"])) != FORMAT:
                    raise InputError(f"{path}: this release reads results of format {FORMAT}, not {found}")
                text = file["document"][:].tobytes()
                if hashlib.sha256(text).hexdigest().encode() != file.attrs["sha256"]:
                    raise InputError(f"{damaged}: its description does not match its checksum")
                document = json.loads(text)
                mine = {name: share(comm, len(file[name])) for name in document["checksums"]}
                arrays = {name: file[name][rows] for name, rows in mine.items()}
                if any(rows.itemsize not in (4, 8) for rows in arrays.values()):
                    raise InputError(f"{damaged}: an array has an unexpected type")
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{damaged}, or is no result of hpcocp: {error}") from None
    for name, expected in document.pop("checksums").items():
        if _checksum(comm, arrays[name], mine[name].start) != expected:
            raise InputError(f"{damaged}: {name} does not match its checksum")
    return document, arrays
