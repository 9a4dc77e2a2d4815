"""What the readers of serial files share. Only `read_on_root` is collective."""

import errno
import gzip
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.errors import HpcocpError, InputError, StorageError
from hpcocp.mesh.elements import MAX_GROUPS, UNNUMBERED, Block, RawMesh
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.parallel.exchange import row_numbers

MAX_BYTES = 2**32  # of a file that one rank reads, also once it is unpacked
SPARE_NODES = 0.05  # the share that reference points and the like may have
# Clauses for `RawMesh.unsupported`.
PERIODIC = {"periodic": "the file marks sides as periodic, and hpcocp cannot join them: each would be a boundary"}
ONE_PART = {"partition": "the file is one part of a partitioned mesh, whose other parts are in files that are not read"}
NO_END = {"no end": "the file lacks the keyword that ends such a file, so it may be truncated"}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_BAD_PATH = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
# How expat, HDF5, netCDF, C++ and the loader say so, without an error number.
_NO_MEMORY = re.compile(
    r"(?i)out of memory|memory allocation|(unable to|can't|cannot) allocate|bad_alloc|failed to map"
)
_HDF5_IN_USE = re.compile(r"unable to lock|file locking|already open")


class OutOfMemory(HpcocpError, MemoryError):
    """A file did not fit into the memory."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure into one that names the file and the cause. Only the file's own faults are bad input."""
    try:
        yield
    except HpcocpError as error:
        raise type(error)(f"{path.name}: {error}") from None
    except Exception as error:
        kind, cause = _cause(error, path)
        raise kind(f"{path.name}: {cause}") from None


def _cause(error: Exception, path: Path) -> tuple[type[HpcocpError], str]:
    number = error.errno if isinstance(error, OSError) else None
    # A library's own codes are negative, and a damaged offset makes a seek fail.
    if number is not None and (number <= 0 or number in (errno.EINVAL, errno.EOVERFLOW)):
        number = None
    if isinstance(error, MemoryError) or number == errno.ENOMEM or _NO_MEMORY.search(str(error)):
        return OutOfMemory, "the memory ran out while it was read; give the process more, or use a smaller file"
    if isinstance(error, ImportError):
        return StorageError, f"the library that reads it could not be loaded: {error}"
    if number == errno.EAGAIN or (isinstance(error, OSError) and _HDF5_IN_USE.search(str(error))):
        return StorageError, "a program has it, or its data, open and locked; close it there first"
    if number is None:
        return InputError, f"the file or its data is truncated or damaged, or laid out in an unknown way: {error}"
    culprit = getattr(error, "filename", None)
    subject = "" if culprit is None or Path(str(culprit)) == path else f"it needs {culprit}, which "
    return InputError if number in _BAD_PATH else StorageError, f"{subject}cannot be read: {os.strerror(number)}"


def require_small_enough(path: Path) -> None:
    if path.stat().st_size > MAX_BYTES:
        raise InputError("such a file may have at most 4 GiB; convert it to XDMF")


def plain_suffix(path: Path) -> str:
    """In lower case, and without a .gz after it."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def unpacked(path: Path, most_bytes: int = MAX_BYTES) -> Iterator[Path]:
    """The file itself or, if it is gzipped, a temporary copy of its content."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with ExitStack() as stack:
        source = stack.enter_context(gzip.open(path))
        try:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
            with copy.open("wb") as target:
                while chunk := source.read(2**20):
                    target.write(chunk)
                    if target.tell() > most_bytes:
                        raise InputError(f"it unpacks to more than {most_bytes / 2**30:g} GiB")
        except OSError as error:
            if error.errno not in (*_NO_ROOM, *_BAD_PATH):  # the archive's own fault, or its disk's
                raise
            raise StorageError(
                f"it could not be unpacked into the temporary folder: {error.strerror}. "
                "Set TMPDIR to a folder with room, or unpack it yourself"
            ) from None
        yield copy


def numbers_in(text: str | bytes) -> Floats:
    """All the numbers of a text that has nothing else."""
    return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)


def whole(values: Array) -> Integers:
    """Numbers of nodes, elements or groups that were read as text."""
    if values.dtype.kind == "f" and not np.all((values == np.rint(values)) & (np.abs(values) < 2**53)):
        raise InputError("the file is damaged: it has another number where a whole one belongs")
    return values.astype(np.int64)


def read_on_root(comm: Comm, path: Path, read: Callable[[Path], RawMesh]) -> RawMesh:
    """Rank 0 gets all rows."""
    with collectively(comm), reading(path):
        raw = read(path) if comm.rank == 0 else None

    def emptied(blocks: Sequence[Block]) -> list[Block]:
        return [Block(b.kind, b.nodes[:0], None if b.groups is None else b.groups[:0]) for b in blocks]

    outline = raw and replace(raw, points=raw.points[:0], cells=emptied(raw.cells), tagged=emptied(raw.tagged))
    outline = comm.bcast(outline)
    return raw or outline


def rows_of(ids: Integers, wanted: Integers) -> Integers:
    """The places of `wanted` among the `ids` that a file gives its nodes or elements; −1 for those that it lacks."""
    if not len(ids):
        return np.full(wanted.shape, -1)
    order = np.argsort(ids, kind="stable")
    places = order[np.searchsorted(ids[order], wanted).clip(max=len(ids) - 1)]
    return np.where(ids[places] == wanted, places, -1)


def require_known_nodes(points: Floats, blocks: Iterable[Block]) -> None:
    if any(np.any((block.nodes < 0) | (block.nodes >= len(points))) for block in blocks):
        raise InputError("an element refers to a node that the file does not have")


def assembled(
    points: Floats, blocks: Sequence[Block], tagged: Iterable[Block], advice: str = "", once_per_group: bool = False
) -> RawMesh:
    """The mesh whose cells are the elements of the highest dimension.

    Its `unsupported` has the other elements that are no part of a cell, and the repeated cells, unless the format
    lists an element `once_per_group`.
    """
    top = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    if top < 2:
        raise InputError(f"the mesh has no triangles or tetrahedra{advice}")
    require_known_nodes(points, blocks)
    cells, repeats = _distinct([block for block in blocks if block.dimension == top])
    unsupported = {}
    if repeats and not once_per_group:
        unsupported["repeats"] = (
            f"the file repeats cells ({_count_and_place(points, repeats)}), and each can count only once"
        )
    for dimension, name in ((2, "shells"), (1, "lines")):
        lower = [block for block in blocks if block.dimension == dimension < top]
        if found := [rows for block in lower if len(rows := block.corners[are_loose(block, cells)])]:
            unsupported[name] = (
                f"the file has {name} that lie on no {'solid' if top == 3 else 'plane'} cell "
                f"({_count_and_place(points, found)}), and only the cells are solved on{advice}"
            )
    kept = [Block(each.kind, each.corners, each.groups) for each in tagged if top - 1 <= each.dimension <= top]
    return RawMesh(np.ascontiguousarray(points, dtype=float), cells, kept, unsupported=unsupported)


def _distinct(blocks: Sequence[Block]) -> tuple[list[Block], list[Integers]]:
    """The blocks with the first copy of each element, and the corners of the other copies."""
    distinct, repeats = list(blocks), []
    for kind in dict.fromkeys(block.kind for block in blocks):
        indices = [index for index, block in enumerate(blocks) if block.kind == kind]
        corners = np.concatenate([blocks[index].corners for index in indices])
        is_first = np.zeros(len(corners), dtype=bool)
        is_first[np.unique(row_numbers(np.sort(corners, axis=1)), return_index=True)[1]] = True
        ends = np.cumsum([len(blocks[index].nodes) for index in indices])
        for index, kept in zip(indices, np.split(is_first, ends[:-1]), strict=True):
            distinct[index] = Block(kind, blocks[index].nodes[kept])
        if not is_first.all():
            repeats.append(corners[~is_first])
    return distinct, repeats


def are_loose(block: Block, cells: Sequence[Block]) -> Mask:
    """For each element, whether no single cell has all its corners."""
    from scipy.sparse import csr_array  # slow to import

    count = 1 + max(int(each.corners.max(initial=0)) for each in (block, *cells))

    def incidence(corners: Integers) -> csr_array:
        rows = np.repeat(np.arange(len(corners)), corners.shape[1])
        return csr_array((np.ones(len(rows), dtype=np.int8), (rows, corners.ravel())), (len(corners), count)).sign()

    own, loose = incidence(block.corners), np.ones(len(block.nodes), dtype=bool)
    touched = np.bincount(block.corners.ravel().astype(np.int64), minlength=count) > 0
    for each in cells:
        shared = (own @ incidence(each.corners[touched[each.corners].any(axis=1)]).T).tocoo()
        loose[shared.row[shared.data == np.diff(own.indptr)[shared.row]]] = False
    return loose


def _count_and_place(points: Floats, corners: Sequence[Integers]) -> str:
    place = describe_point(points[corners[0][0]].mean(axis=0))
    return f"{sum(map(len, corners)):,}, the first at {place}"


def with_named_sets(raw: RawMesh, sets: Mapping[str, Iterable[Block]]) -> RawMesh:
    """With groups that have a name and no id."""
    tagged, names = list(raw.tagged), dict(raw.names)
    first = max([UNNUMBERED, *(group + 1 for _, group in names)])
    for group, (name, blocks) in enumerate(sets.items(), first):
        for block in (each for each in blocks if len(each.nodes) and each.dimension >= raw.dimension - 1):
            tagged.append(Block(block.kind, block.corners, np.full(len(block.nodes), group)))
            names[block.dimension, group] = name
    return replace(raw, tagged=tagged, names=names)


def without_too_many_ids(raw: RawMesh) -> RawMesh:
    """For a format that numbers each face and body of the drawing. If those are too many, only their names are kept."""
    for dimension, what in ((raw.dimension, "cells"), (raw.dimension - 1, "facets")):
        own = [(b, b.groups) for b in raw.tagged if b.dimension == dimension and b.groups is not None]
        if len(np.unique(np.concatenate([[0], *(groups for _, groups in own)]))) <= MAX_GROUPS:
            continue
        ids = defaultdict(list)
        for (of, group), name in raw.names.items():
            if of == dimension:
                ids[name].append(group)
        raw = replace(
            raw,
            tagged=[block for block in raw.tagged if block.dimension != dimension],
            names={key: name for key, name in raw.names.items() if key[0] != dimension},
            notes=[*raw.notes, f"The mesh's {what} have too many ids, so a case cannot refer to them by id"],
        )
        sets = {name: [Block(b.kind, b.nodes[np.isin(groups, ids[name])]) for b, groups in own] for name in ids}
        raw = with_named_sets(raw, sets)
    return raw


def with_unsupported(raw: RawMesh, causes: Mapping[str, str]) -> RawMesh:
    """With these too, beside those that it has."""
    return replace(raw, unsupported={**raw.unsupported, **causes})
