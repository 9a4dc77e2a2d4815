"""Gmsh files of format 2.2 and 4.1, ASCII or binary. Not collective."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.errors import InputError
from hpcocp.formats.serial import assembled, decoded, rows_of, with_named_sets
from hpcocp.mesh.elements import Block, Kind, RawMesh

# The number of nodes of each element type. Points have no kind.
_TYPES: dict[Kind | None, dict[int, int]] = {
    None: {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
}
_NO_GROUP = -1
# By element type: node ids [element, node], and the physical group of each row.
_Elements = dict[int, list[tuple[Integers, Integers]]]
_PERIODIC = "the file marks sides as periodic, but they are not joined: each is a boundary with a condition of its own"


def read_gmsh(path: Path) -> RawMesh:
    try:
        return _parse(path.read_bytes())
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError):
        raise InputError("the file is damaged: its contents do not fit the Gmsh format") from None


def _bodies(data: bytes, name: str) -> list[bytes]:
    """What stands between $Name and $EndName. A section may be repeated."""
    bodies, end, opening = [], 0, re.compile(rb"\n\$" + name.encode() + rb"[ \t\r]*\n")
    while found := opening.search(data, end):
        end = data.find(b"$End" + name.encode(), found.end())
        if end < 0:
            raise InputError(f"the file is truncated in its ${name} section")
        bodies.append(data[found.end() : end])
    return bodies


def _sections(data: bytes, name: str, binary: str, required: bool = True) -> "list[_Section]":
    bodies = _bodies(data, name)
    if required and not bodies:
        raise InputError(f"the file has no ${name} section; it may be truncated")
    return [_Section(body, name, binary) for body in bodies]


class _Section:
    """The numbers of one section, in either encoding."""

    def __init__(self, body: bytes, name: str, binary: str) -> None:
        """`binary` is the byte order, or empty for ASCII."""
        self.body, self._name, self._binary, self._at = body, name, binary, 0
        self._numbers = np.zeros(0) if binary else np.fromstring(body, sep=" ")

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
        raise InputError(
            "this is not a Gmsh mesh, or it is truncated, and its name's ending is of no other known format"
        )
    version = float(header[1])
    order = "" if header[2] == b"0" else "<" if data[header.end()] == 1 else ">"
    elements: _Elements = defaultdict(list)
    if 2 <= version < 3:
        if b"$ParametricNodes" in data:
            raise InputError("it has parametric nodes; save it without Mesh.SaveParametric, or in format 4.1")
        nodes = [_nodes_2(section, order) for section in _sections(data, "Nodes", order)]
        for section in _sections(data, "Elements", order):
            _add_elements_2(section, bool(order), elements)
    elif version == 4.1:
        if b"$PartitionedEntities" in data:
            raise InputError("the mesh is partitioned; save it unpartitioned")
        size = f"u{int(header[3])}"
        groups = _groups_of_entities(_sections(data, "Entities", order, required=False), size)
        nodes = [block for section in _sections(data, "Nodes", order) for block in _nodes_4(section, size)]
        for section in _sections(data, "Elements", order):
            _add_elements_4(section, size, groups, elements)
    else:
        raise InputError(f"Gmsh format {version:g} is not supported; save the mesh in format 4.1 or 2.2")
    ids, points = (np.concatenate(arrays) for arrays in zip(*nodes, strict=True))
    raw = _assemble(ids, points, elements, _names(data), zero_is_a_group=version > 3)
    is_periodic = any(body.split()[:1] != [b"0"] for body in _bodies(data, "Periodic"))
    return replace(raw, warnings=[_PERIODIC] * is_periodic)


def _names(data: bytes) -> dict[tuple[int, int], str]:
    lines = unicodedata.normalize("NFC", decoded(b"\n".join(_bodies(data, "PhysicalNames"))))
    found = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', lines, re.MULTILINE)
    return {(int(dimension), int(group)): name for dimension, group, name in found}


def _kind(element_type: int) -> tuple[Kind | None, int]:
    for kind, sizes in _TYPES.items():
        if element_type in sizes:
            return kind, sizes[element_type]
    raise InputError(f"the mesh has elements of Gmsh type {element_type}, which is not supported")


def _nodes_2(section: _Section, order: str) -> tuple[Integers, Floats]:
    count = section.leading_count()
    if order:
        rows = section.take("V28", count).view([("id", order + "i4"), ("x", order + "f8", 3)])
        return rows["id"].astype(np.int64), rows["x"].astype(float)
    rows = section.take("f8", 4 * count).reshape(count, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _add_elements_2(section: _Section, binary: bool, elements: _Elements) -> None:
    remaining, numbers, at = section.leading_count(), section.rest(), 0
    listed = numbers.tolist()
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # of the tags, by type and number of tags
    sizes: dict[int, int] = {}
    while remaining > 0:
        if at + 3 > len(listed):
            raise InputError("the $Elements section is truncated: it is shorter than it announces")
        # A binary block has one header for several elements; an ASCII element carries its own.
        element_type, run, tags = listed[at : at + 3] if binary else (listed[at + 1], 1, listed[at + 2])
        length = tags + (sizes.get(element_type) or sizes.setdefault(element_type, _kind(element_type)[1])) + binary
        if run < 1 or tags < 0 or at + 3 + run * length > len(listed):
            raise InputError("the $Elements section is truncated or damaged")
        starts[element_type, tags] += range(at + 3 + binary, at + 3 + run * length, length)
        at, remaining = at + 3 + run * length, remaining - run
    if at != len(listed):
        raise InputError("the $Elements section is damaged: it is longer than it announces")
    for (element_type, tags), first in starts.items():
        connectivity = numbers[np.array(first)[:, None] + tags + np.arange(sizes[element_type])]
        elements[element_type].append(
            (connectivity, np.abs(numbers[first]) if tags else np.full(len(first), _NO_GROUP))
        )


def _groups_of_entities(sections: list[_Section], size: str) -> dict[tuple[int, int], list[int]]:
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for section in sections:
        for dimension, count in enumerate(section.integers(size, 4)):
            for _ in range(count):
                (entity,) = section.integers("i4", 1)
                section.take("f8", 6 if dimension else 3)
                groups[dimension, entity] += map(abs, section.integers("i4", *section.integers(size, 1)))
                if dimension:
                    section.take("i4", *section.integers(size, 1))
    return groups


def _nodes_4(section: _Section, size: str) -> list[tuple[Integers, Floats]]:
    blocks: list[tuple[Integers, Floats]] = [(np.zeros(0, dtype=np.int64), np.zeros((0, 3)))]
    for _ in range(section.integers(size, 4)[0]):
        (dimension, _, parametric), (count,) = section.integers("i4", 3), section.integers(size, 1)
        width = 3 + dimension * parametric
        blocks.append((section.take(size, count), section.take("f8", width * count).reshape(count, width)[:, :3]))
    return blocks


def _add_elements_4(
    section: _Section, size: str, groups: dict[tuple[int, int], list[int]], elements: _Elements
) -> None:
    for _ in range(section.integers(size, 4)[0]):
        (dimension, entity, element_type), (count,) = section.integers("i4", 3), section.integers(size, 1)
        width = 1 + _kind(element_type)[1]
        connectivity = section.take(size, width * count).reshape(count, width)[:, 1:]
        elements[element_type] += [
            (connectivity, np.full(count, group)) for group in groups.get((dimension, entity)) or [_NO_GROUP]
        ]


def _assemble(
    ids: Integers, points: Floats, elements: _Elements, names: dict[tuple[int, int], str], zero_is_a_group: bool
) -> RawMesh:
    """An element is listed once for each of its groups. In format 2.2 an unnamed group 0 is the rest."""
    if not np.array_equal(points[rows_of(ids, ids)], points, equal_nan=True):
        raise InputError("two nodes have the same number")
    blocks, tagged, rest = [], [], []
    for element_type, parts in elements.items():
        connectivity, groups = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if (kind := _kind(element_type)[0]) and len(groups):
            blocks.append(block := Block(kind, rows_of(ids, connectivity)))
            kept = groups >= (0 if zero_is_a_group or (block.dimension, 0) in names else 1)
            tagged.append(Block(kind, block.nodes[kept], groups[kept]))
            rest.append(Block(kind, block.nodes[(groups == 0) & ~kept]))
    advice = ". Gmsh saves only the elements of physical groups, so put the surfaces or volumes in one too"
    raw = replace(assembled(points, blocks, tagged, advice, once_per_group=True), names=names)
    if not any(len(block.nodes) for block in raw.tagged if block.dimension == raw.dimension):
        return raw
    return with_named_sets(raw, {"0": [block for block in rest if block.dimension == raw.dimension]})
