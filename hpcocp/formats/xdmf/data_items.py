"""The numbers of an XDMF file's DataItems. Each rank of a `comm` reads its own rows, without communicating."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from lxml.etree import _Element as Element
from mpi4py import MPI

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.xdmf.xpointer import children
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.exchange import share

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}
_FIXED_PRECISIONS = {"char": 1, "uchar": 1, "short": 2, "ushort": 2}


def stated(element: Element, *keys: str, default: str = "") -> str:
    """Return the first of these attributes that the element has, in lower case."""
    return next((element.attrib[key].strip().lower() for key in keys if element.get(key)), default)


def shape_of(item: Element) -> list[int]:
    return [int(word) for word in item.attrib["Dimensions"].split()]


def rows_of_item(folder: Path, item: Element, comm: Comm = MPI.COMM_SELF, width: int | None = None) -> Array:
    """Return this rank's rows [row, column] of the numbers, with the given `width` or else the stated one."""
    kind, storage = stated(item, "ItemType", "Type", default="uniform"), stated(item, "Format", default="xml")
    if kind not in ("uniform", "hyperslab"):
        raise InputError(
            f"it has a DataItem of the type {kind!r}, which is not supported; store the numbers themselves"
        )
    if stated(item, "Major", default="row") != "row":
        raise InputError("it has a DataItem in column-major order, which is not supported")
    shape, text = shape_of(item), "".join([item.text or "", *(child.tail or "" for child in item)]).strip()
    width = max(width or math.prod(shape[1:]), 1)
    count, rest = divmod(math.prod(shape), width)
    if rest:
        raise InputError(f"an array of {math.prod(shape):,} numbers cannot have rows of {width}")
    mine = share(comm, count)
    if kind == "hyperslab":
        values = _hyperslab(folder, item)
    elif storage == "xml":
        values = np.array(text.split(), dtype=float)
        if _number_type(item).kind != "f" and np.all((np.abs(values) < 2**53) & (values == np.rint(values))):
            values = values.astype(np.int64)
    elif storage == "binary":
        return _binary(_existing(folder, text), item, count, width)[mine].copy()
    elif storage == "hdf":
        return _hdf(folder, text, count, width, mine)
    else:
        raise InputError(f"data in the format {storage.upper()} is not supported; use HDF, XML or Binary")
    if values.size != count * width:
        raise InputError(
            f"the file is truncated or damaged: a DataItem has {values.size:,} of {count * width:,} numbers"
        )
    return values.reshape(count, width)[mine]


def _number_type(item: Element) -> np.dtype:
    name = stated(item, "NumberType", "DataType", default="float")
    order = {"big": ">", "little": "<"}.get(stated(item, "Endian"), "=")
    return np.dtype(f"{order}{_NUMBER_TYPES.get(name, 'f')}{_FIXED_PRECISIONS.get(name, item.get('Precision') or 4)}")


def _hyperslab(folder: Path, item: Element) -> Array:
    """Cut a window from the item's second DataItem. Its first has the start, stride and count along each axis."""
    selection, source = children(item, "DataItem")
    starts, strides, counts = rows_of_item(folder, selection).astype(int).reshape(3, -1)
    window = tuple(map(slice, starts, starts + strides * counts, strides))
    return rows_of_item(folder, source).reshape(shape_of(source))[window]


def _existing(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise InputError(f"its data file {name} is missing")
    return folder / name


def _binary(path: Path, item: Element, count: int, width: int) -> Array:
    if stated(item, "Compression", default="raw") != "raw":
        raise InputError(f"binary data compressed with {item.get('Compression')} is not supported; use HDF")
    dtype, start = _number_type(item), int(item.get("Seek") or 0)
    if path.stat().st_size < start + count * width * dtype.itemsize:
        raise InputError(f"its data file {path.name} is truncated")
    return np.asarray(np.memmap(path, dtype, "r", start, (count, width)), dtype.newbyteorder("="))


def _hdf(folder: Path, text: str, count: int, width: int, mine: slice) -> Array:
    if "|" in text:
        raise InputError(f"it selects a part of {text.partition('|')[0]} with '|', which is not supported")
    name, _, dataset = text.rpartition(":")
    with _opened(_existing(folder, name)) as file:
        if not isinstance(stored := file.get(dataset), h5py.Dataset):
            raise InputError(f"{name} does not match it: it has no array {dataset}")
        if stored.size != count * width:
            raise InputError(f"{name} does not match it: {dataset} has another length")
        if stored.ndim == 1:
            return stored[mine.start * width : mine.stop * width].reshape(-1, width)
        fits = math.prod(stored.shape[1:]) == width
        return stored[mine].reshape(-1, width) if fits else stored[:].reshape(-1, width)[mine]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.Group]:
    """Open an HDF5 file. If this process has it open, only that handle may be used, and sees the latest writes."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        if os.path.exists(handle.name) and path.samefile(os.fsdecode(handle.name)):
            yield h5py.Group(h5py.h5g.open(handle, b"/"))
            return
    with h5py.File(path, "r", locking=False) as file:
        yield file
