"""Gmsh files of format 2.2 and 4.1, ASCII or binary. Rank 0 reads them."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.errors import InputError
from hpcocp.mesh.imported import DIMENSION, Block, Kind, RawMesh
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.parallel.exchange import row_numbers

# The number of nodes of each element type.
_TYPES: dict[str, dict[int, int]] = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedra": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prisms": {6: 6, 13: 18, 18: 15},
    "pyramids": {7: 5, 14: 14, 19: 13},
}
# By element type: node ids [element, node], and the physical group of each row, or 0.
_Elements = dict[int, list[tuple[Integers, Integers]]]


def read_gmsh(comm: Comm, path: Path) -> RawMesh:
    """Collective."""
    with collectively(comm):
        raw = _read(path) if comm.rank == 0 else None

    def emptied(blocks: "list[Block] | tuple[Block, ...]") -> list[Block]:
        return [Block(b.kind, b.nodes[:0], None if b.groups is None else b.groups[:0]) for b in blocks]

    outline = comm.bcast(
        raw and replace(raw, points=raw.points[:0], cells=emptied([*raw.cells]), tagged=emptied([*raw.tagged]))
    )
    return raw or outline


def _read(path: Path) -> RawMesh:
    try:
        return _parse(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except OSError as error:
        raise InputError(f"{path.name}: cannot be read: {error.strerror}") from None
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"{path.name}: the file is damaged: its contents do not fit the Gmsh format") from None


class _Section:
    """The numbers between $Name and $EndName, in either encoding."""

    def __init__(self, data: bytes, name: str, binary: str) -> None:
        """`binary` is the byte order, or empty for ASCII."""
        opening = re.search(rb"(?:^|\n)\$" + name.encode() + rb"[ \t\r]*\n", data)
        if opening is None:
            raise InputError(f"the file has no ${name} section; it may be truncated")
        end = data.find(b"$End" + name.encode(), opening.end())
        if end < 0:
            raise InputError(f"the file is truncated in its ${name} section")
        self.body, self._name, self._binary, self._at = data[opening.end() : end], name, binary, 0
        self._numbers = np.zeros(0) if binary or name == "PhysicalNames" else np.fromstring(self.body, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        """`kind` is the binary type; integers come as 64-bit ones."""
        dtype = np.dtype(self._binary + kind)
        end = self._at + count * (dtype.itemsize if self._binary else 1)
        if count < 0 or end > len(self.body if self._binary else self._numbers):
            raise InputError(f"the ${self._name} section is truncated: it is shorter than it announces")
        values = np.frombuffer(self.body, dtype, count, self._at) if self._binary else self._numbers[self._at : end]
        self._at = end
        return values if dtype.kind in "fV" else values.astype(np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def leading_count(self) -> int:
        """Format 2.2 writes this as text in both encodings."""
        if not self._binary:
            return self.integers("i4", 1)[0]
        self._at = self.body.index(b"\n") + 1
        return int(self.body[: self._at])

    def rest(self) -> Integers:
        return self.take("i4", (len(self.body) - self._at) // 4 if self._binary else len(self._numbers) - self._at)


def _parse(data: bytes) -> RawMesh:
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)[ \t\r]*\n", data[:65536])
    if header is None:
        raise InputError("this is not a Gmsh mesh, or it is truncated; a mesh file is Gmsh (.msh) or XDMF (.xdmf)")
    version = float(header[1])
    order = "" if header[2] == b"0" else "<" if data[header.end()] == 1 else ">"
    if 2 <= version < 3:
        ids, points, elements = _format_2(data, order)
    elif version == 4.1:
        ids, points, elements = _format_4(data, order, f"u{int(header[3])}")
    else:
        raise InputError(f"Gmsh format {version:g} is not supported; save the mesh in format 4.1 or 2.2")
    return _assemble(ids, points, elements, _names(data) if b"$PhysicalNames" in data else {})


def _names(data: bytes) -> dict[tuple[int, int], str]:
    body = _Section(data, "PhysicalNames", "").body
    try:
        lines = body.decode()
    except UnicodeDecodeError:
        lines = body.decode("latin-1")
    found = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', unicodedata.normalize("NFC", lines), re.MULTILINE)
    return {(int(dimension), int(group)): name for dimension, group, name in found}


def _kind(element_type: int) -> tuple[str, int]:
    for kind, sizes in _TYPES.items():
        if element_type in sizes:
            if kind not in DIMENSION and kind != "point":
                raise InputError(f"the mesh has {kind}; only tetrahedra are supported in 3D")
            return kind, sizes[element_type]
    raise InputError(f"the mesh has elements of Gmsh type {element_type}, which is not supported")


def _format_2(data: bytes, order: str) -> tuple[Integers, Floats, _Elements]:
    if b"$ParametricNodes" in data:
        raise InputError("it has parametric nodes; save it without Mesh.SaveParametric, or in format 4.1")
    nodes = _Section(data, "Nodes", order)
    count = nodes.leading_count()
    if order:
        rows = nodes.take("V28", count).view([("id", order + "i4"), ("x", order + "f8", 3)])
        ids, points = rows["id"], rows["x"]
    else:
        rows = nodes.take("f8", 4 * count).reshape(count, 4)
        ids, points = rows[:, 0], rows[:, 1:]

    section = _Section(data, "Elements", order)
    remaining, numbers, at = section.leading_count(), section.rest(), 0
    listed = numbers.tolist()
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # of the tags, by type and number of tags
    sizes: dict[int, int] = {}
    while remaining > 0:
        if at + 3 > len(listed):
            raise InputError("the $Elements section is truncated: it is shorter than it announces")
        # A binary block has one header for several elements; an ASCII element carries its own.
        element_type, run, tags = listed[at : at + 3] if order else (listed[at + 1], 1, listed[at + 2])
        length = (
            tags + (sizes.get(element_type) or sizes.setdefault(element_type, _kind(element_type)[1])) + bool(order)
        )
        if run < 1 or tags < 0 or at + 3 + run * length > len(listed):
            raise InputError("the $Elements section is truncated or damaged")
        starts[element_type, tags] += range(at + 3 + bool(order), at + 3 + run * length, length)
        at, remaining = at + 3 + run * length, remaining - run
    if at != len(listed):
        raise InputError("the $Elements section is damaged: it is longer than it announces")
    elements: _Elements = defaultdict(list)
    for (element_type, tags), first in starts.items():
        connectivity = numbers[np.array(first)[:, None] + tags + np.arange(sizes[element_type])]
        elements[element_type].append((connectivity, np.abs(numbers[first]) * (tags > 0)))
    return ids.astype(np.int64), points.astype(float), elements


def _format_4(data: bytes, order: str, size: str) -> tuple[Integers, Floats, _Elements]:
    if b"$PartitionedEntities" in data:
        raise InputError("the mesh is partitioned; save it unpartitioned")
    groups: dict[tuple[int, int], list[int]] = {}
    if b"$Entities" in data:
        entities = _Section(data, "Entities", order)
        for dimension, count in enumerate(entities.integers(size, 4)):
            for _ in range(count):
                (entity,) = entities.integers("i4", 1)
                entities.take("f8", 6 if dimension else 3)
                groups[dimension, entity] = [
                    abs(group) for group in entities.integers("i4", *entities.integers(size, 1))
                ]
                if dimension:
                    entities.take("i4", *entities.integers(size, 1))

    nodes, ids, points = _Section(data, "Nodes", order), [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(nodes.integers(size, 4)[0]):
        (dimension, _, parametric), (count,) = nodes.integers("i4", 3), nodes.integers(size, 1)
        ids.append(nodes.take(size, count))
        width = 3 + dimension * parametric
        points.append(nodes.take("f8", width * count).reshape(count, width)[:, :3])

    section = _Section(data, "Elements", order)
    elements: _Elements = defaultdict(list)
    for _ in range(section.integers(size, 4)[0]):
        (dimension, entity, element_type), (count,) = section.integers("i4", 3), section.integers(size, 1)
        width = 1 + _kind(element_type)[1]
        connectivity = section.take(size, width * count).reshape(count, width)[:, 1:]
        elements[element_type] += [
            (connectivity, np.full(count, group)) for group in groups.get((dimension, entity)) or [0]
        ]
    return np.concatenate(ids), np.concatenate(points), elements


def _assemble(ids: Integers, points: Floats, elements: _Elements, names: dict[tuple[int, int], str]) -> RawMesh:
    order = np.argsort(ids)
    if np.any(np.diff(ids[order]) == 0):
        raise InputError("two nodes have the same number")
    blocks = []
    for element_type, parts in elements.items():
        connectivity, groups = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        kind: Kind = _kind(element_type)[0]  # type: ignore[assignment]
        if kind in DIMENSION and len(groups):
            places = order[np.searchsorted(ids[order], connectivity).clip(max=len(ids) - 1)]
            blocks.append(Block(kind, np.where(ids[places] == connectivity, places, -1), groups))
    top = max((DIMENSION[block.kind] for block in blocks), default=0)
    if top < 2:
        raise InputError(
            "the mesh has no triangles or tetrahedra. Gmsh saves only the elements of physical groups, "
            "so put the surfaces or volumes in one too"
        )
    cells, tagged = [], []
    for block in blocks:
        assert block.groups is not None
        if DIMENSION[block.kind] == top:  # an element is listed once for each of its groups
            first = np.unique(row_numbers(np.sort(block.corners, axis=1)), return_index=True)[1]
            cells.append(Block(block.kind, block.nodes[np.sort(first)]))
        if DIMENSION[block.kind] >= top - 1:
            tagged.append(Block(block.kind, block.corners[block.groups != 0], block.groups[block.groups != 0]))
    return RawMesh(np.ascontiguousarray(points, dtype=float), cells, tagged, names)
