"""What the readers of serial files share. Only `read_on_root` is collective."""

import errno
import gzip
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.errors import HpcocpError, InputError, StorageError
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, UNNUMBERED, Block, Kind, RawMesh
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.parallel.exchange import row_numbers

MAX_BYTES = 2**32  # of a file that one rank reads, also once it is unpacked
SPARE_NODES = 0.05  # the share that reference points and the like may have
_BAD_PATH = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
# How expat, HDF5, netCDF, C++ and the loader say so, without an error number.
_NO_MEMORY = re.compile(
    r"(?i)out of memory|memory allocation|(unable to|can't|cannot) allocate|bad_alloc|failed to map"
)
_HDF5_IN_USE = re.compile(r"unable to lock|file locking|already open")
_TAG_WORDS = ("physical", "tag", "mark", "region")  # in the name of an array of group ids
_MORE_TAG_WORDS = ("material", "ref", "entity", "index", "zone", "domain", "block", "group")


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
            if error.errno is None:  # gzip's own complaint
                raise
            raise StorageError(
                f"it could not be unpacked into the temporary folder: {error.strerror}. "
                "Set TMPDIR to a folder with room, or unpack it yourself"
            ) from None
        yield copy


def decoded(data: bytes) -> str:
    """Text in UTF-8 or UTF-16, or else in Windows' Western code page."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_on_root(comm: Comm, path: Path, read: Callable[[Path], RawMesh]) -> RawMesh:
    """Rank 0 gets all rows."""
    with collectively(comm), reading(path):
        raw = read(path) if comm.rank == 0 else None

    def emptied(blocks: Sequence[Block]) -> list[Block]:
        return [Block(b.kind, b.nodes[:0], None if b.groups is None else b.groups[:0]) for b in blocks]

    outline = raw and replace(
        raw,
        points=raw.points[:0],
        cells=emptied(raw.cells),
        tagged=emptied(raw.tagged),
        node_sets={name: nodes[:0] for name, nodes in raw.node_sets.items()},
    )
    outline = comm.bcast(outline)
    return raw or outline


def rows_of(ids: Integers, wanted: Integers) -> Integers:
    """The places of `wanted` among the `ids` that a file gives its nodes or elements; −1 for those that it lacks."""
    if not len(ids):
        return np.full(wanted.shape, -1)
    order = np.argsort(ids, kind="stable")
    places = order[np.searchsorted(ids[order], wanted).clip(max=len(ids) - 1)]
    return np.where(ids[places] == wanted, places, -1)


def assembled(points: Floats, blocks: Sequence[Block], tagged: Iterable[Block], advice: str = "") -> RawMesh:
    """Its cells are the elements of the highest dimension, each taken once."""
    top = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    if top < 2:
        raise InputError(f"the mesh has no triangles or tetrahedra{advice}")
    cells = []
    for block in (each for each in blocks if each.dimension == top):
        first = np.unique(row_numbers(np.sort(block.corners, axis=1)), return_index=True)[1]
        cells.append(Block(block.kind, block.nodes[np.sort(first)]))
    kept = [Block(each.kind, each.corners, each.groups) for each in tagged if top - 1 <= each.dimension <= top]
    return RawMesh(np.ascontiguousarray(points, dtype=float), cells, kept)


def with_named_sets(raw: RawMesh, sets: Mapping[str, Iterable[Block]]) -> RawMesh:
    """With groups that have a name and no id."""
    tagged, names = list(raw.tagged), dict(raw.names)
    for group, (name, blocks) in enumerate(sets.items(), UNNUMBERED):
        for block in (each for each in blocks if len(each.nodes) and each.dimension >= raw.dimension - 1):
            tagged.append(Block(block.kind, block.corners, np.full(len(block.nodes), group)))
            names[block.dimension, group] = name
    return replace(raw, tagged=tagged, names=names)


def with_a_warning_if_cut_short(raw: RawMesh) -> RawMesh:
    """For a format that neither counts its elements nor marks its end. Its nodes come before its cells."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.cells]))
    if (spare := len(raw.points) - len(used)) <= SPARE_NODES * len(raw.points):
        return raw
    warning = f"{spare:,} of the mesh file's {len(raw.points):,} nodes belong to no cell; was the file cut short?"
    return replace(raw, warnings=[*raw.warnings, warning])


def by_likeness_to_tags(names: Iterable[str]) -> list[str]:
    """Those that are named like physical groups go first. Gmsh's geometrical entities are no groups."""
    usable = [name for name in names if "geometrical" not in name.lower()]
    return sorted(usable, key=lambda name: not any(word in name.lower() for word in _TAG_WORDS))


def marked(values: Array) -> Mask | None:
    """Which of them are ids; None if some are no whole numbers. Legacy FEniCS gives 2⁶⁴ − 1 to the unmarked."""
    found = ~(values >= 2.0**63)
    return found if np.all((np.abs(values[found]) < 2**53) & (values[found] == np.rint(values[found]))) else None


@dataclass(frozen=True, eq=False)
class Piece:
    """The elements of a file, or of one part of it, and its scalar arrays."""

    points: Floats
    blocks: Sequence[Block]
    rows: Sequence[Integers]  # of each block's elements, in the arrays of `cellwise`
    nodal: Mapping[str, Array] = field(default_factory=dict)
    cellwise: Mapping[str, Array] = field(default_factory=dict)


def blocks_by_type(
    types: Integers, starts: Integers, sizes: Integers, nodes: Integers, kinds: Mapping[int, Kind]
) -> tuple[list[Block], list[Integers]]:
    """The blocks and rows of a `Piece`, from one list of all elements' nodes. Types without a kind are left out."""
    blocks, rows = list[Block](), list[Integers]()
    for code in (code for code in np.unique(types).tolist() if code in kinds):
        for size in np.unique(sizes[types == code]).tolist():
            if size < CELLS[kinds[code]].corners:
                raise InputError(f"it has a {kinds[code]} of {size} nodes")
            rows.append(np.flatnonzero((types == code) & (sizes == size)))
            blocks.append(Block(kinds[code], nodes[starts[rows[-1], None] + np.arange(size)]))
    return blocks, rows


def mesh_of(piece: Piece) -> RawMesh:
    """Its groups are those of the first cell array that is named like ids, or has their type."""
    for name in by_likeness_to_tags(piece.cellwise):
        values = piece.cellwise[name]
        likely = values.dtype.kind in "iu" or any(word in name.lower() for word in _TAG_WORDS + _MORE_TAG_WORDS)
        if likely and (kept := marked(values)) is not None and len(np.unique(values)) <= MAX_GROUPS:
            tagged = [
                Block(block.kind, block.nodes[kept[rows]], values[rows][kept[rows]].astype(np.int64))
                for block, rows in zip(piece.blocks, piece.rows, strict=True)
            ]
            return assembled(piece.points, piece.blocks, tagged)
    return assembled(piece.points, piece.blocks, [])


def joined(pieces: Sequence[Piece]) -> Piece:
    """The parts of a mesh that was written in parallel. Points with the same coordinates become one."""
    if len(pieces) == 1:
        return pieces[0]
    points, numbers = np.unique(np.concatenate([piece.points for piece in pieces]) + 0.0, axis=0, return_inverse=True)
    parts: dict[tuple[Kind, int], list[tuple[Integers, Integers]]] = {}
    names = [name for name in pieces[0].cellwise if all(name in piece.cellwise for piece in pieces)]
    first_point = first_row = 0
    for piece in pieces:
        for block, rows in zip(piece.blocks, piece.rows, strict=True):
            own = numbers.ravel()[first_point : first_point + len(piece.points)]
            parts.setdefault((block.kind, block.nodes.shape[1]), []).append((own[block.nodes], first_row + rows))
        first_point += len(piece.points)
        first_row += len(piece.cellwise[names[0]]) if names else 0
    return Piece(
        points,
        [Block(kind, np.concatenate([nodes for nodes, _ in each])) for (kind, _), each in parts.items()],
        [np.concatenate([rows for _, rows in each]) for each in parts.values()],
        cellwise={name: np.concatenate([piece.cellwise[name] for piece in pieces]) for name in names},
    )
