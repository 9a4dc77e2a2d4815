"""The nodes and elements in the sections of a Gmsh file. Not collective."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.records import NumberStream, whole
from hpcocp.mesh.elements import Kind

POINT = 15  # its element type
# The number of nodes of each element type. Points have no kind.
_TYPES: dict[Kind | None, dict[int, int]] = {
    None: {POINT: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 99: 32, 92: 64, 93: 125, 94: 216},
    "prism": {6: 6, 13: 18, 18: 15, 111: 24, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 125: 21, 118: 30},
}
_NO_GROUP = -1
_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)")


@dataclass
class Contents:
    nodes: list[tuple[Integers, Floats]] = field(default_factory=list)  # ids and coordinates
    # By element type: node ids [element, node], and the physical group of each row.
    elements: dict[int, list[tuple[Integers, Integers]]] = field(default_factory=lambda: defaultdict(list))
    partitions: int = 0  # the mesh has at least so many
    owners: set[int] = field(default_factory=set)  # the partitions that have elements in this file


@cache
def kind_of(element_type: int) -> tuple[Kind | None, int]:
    """Return the kind of a Gmsh element type, and the number of its nodes."""
    for kind, sizes in _TYPES.items():
        if element_type in sizes:
            return kind, sizes[element_type]
    raise InputError(f"the mesh has elements of Gmsh type {element_type}, which is not supported")


class _Section(NumberStream):
    """The numbers of one section, in either encoding."""

    def counted(self, size: str) -> list[int]:
        """Return a list of integers that follows its length, which has the type `size`."""
        return self.integers("i4", *self.integers(size, 1))

    def numbered_points(self, count: int, width: int) -> tuple[Integers, Floats]:
        """Return the ids and the points in rows of an id and `width` coordinates."""
        ids, points = self.records(count, ("i4", 1), ("f8", width))
        return whole(ids[:, 0]), points[:, :3]

    def leading_count(self) -> int:
        """Return the first number, which format 2.2 writes as text in both encodings."""
        if not self.order:
            return self.integers("i4", 1)[0]
        self.at = self.data.index(b"\n") + 1
        return int(self.data[: self.at])

    def rest(self) -> Integers:
        return self.take("i4", (len(self.data) - self.at) // (4 if self.order else 1))

    def finish(self) -> None:
        if bytes(self.data[self.at :]).strip() if self.order else self.at < len(self.data):
            raise InputError(f"{self.name} is damaged: it is longer than it announces")


class Sections:
    """What stands between each $Name and its $EndName. A section may be repeated."""

    def __init__(self, data: bytes) -> None:
        self.bodies: dict[str, list[bytes]] = {}
        data, end = data.removeprefix(b"\xef\xbb\xbf"), 0
        if data.lstrip().startswith((b"$NOD", b"$NOE")):
            raise InputError("Gmsh format 1 is not supported; save the mesh in format 4.1 or 2.2")
        is_gmsh = b"$MeshFormat" in data  # other formats have lines that begin with $ too
        while is_gmsh and (found := _OPENING.search(data, end)):
            name, closing = found[1].decode(), b"$End" + found[1]
            if (end := data.find(closing, found.end())) < 0:
                raise InputError(f"the file is truncated in its ${name} section")
            self.bodies.setdefault(name, []).append(data[found.end() : end])
            end += len(closing)
        header = re.match(rb"\s*([\d.]+)\s+([01])\s+([48])[ \t\r]*\n", self.bodies.get("MeshFormat", [b""])[0])
        if header is None:
            raise InputError(
                "this is not a Gmsh mesh, or it is truncated, and its name's ending is of no other known format"
            )
        self.version, self.size = float(header[1]), f"u{int(header[3])}"
        self.order = ""  # of the bytes, if it is binary
        if header[2] == b"1":
            self.order = "<" if header.string[header.end() :].startswith(b"\1") else ">"

    def each(self, name: str, required: bool = True) -> list[_Section]:
        """Return the sections of that name."""
        if required and name not in self.bodies:
            raise InputError(f"the file has no ${name} section; it may be truncated")
        return [_Section(body, f"the ${name} section", self.order) for body in self.bodies.get(name, [])]


def read_version_2(sections: Sections) -> Contents:
    """Read a file whose elements carry their own tags."""
    contents, parametric = Contents(), sections.each("ParametricNodes", required=False)
    for section in parametric:
        for _ in range(section.leading_count()):
            contents.nodes.append(section.numbered_points(1, 3))
            dimension, _ = section.integers("i4", 2)
            section.take("f8", dimension % 3)  # a volume has no parameters
        section.finish()
    for section in sections.each("Nodes", required=not parametric):
        contents.nodes.append(section.numbered_points(section.leading_count(), 3))
        section.finish()
    for section in sections.each("Elements"):
        _add_elements_2(section, contents)
    return contents


def _add_elements_2(section: _Section, contents: Contents) -> None:
    remaining, numbers = section.leading_count(), section.rest()
    listed, at = numbers.tolist(), 0
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)  # of the tags, by type and number of tags
    while remaining > 0:
        if at + 3 > len(listed):
            raise InputError("the $Elements section is truncated: it is shorter than it announces")
        if section.order:  # several elements share a header, and each starts with its number
            element_type, run, tags = listed[at : at + 3]
            lead = 1
        else:
            _, element_type, tags = listed[at : at + 3]
            run, lead = 1, 0
        length = lead + tags + kind_of(element_type)[1]
        if run < 1 or tags < 0 or at + 3 + run * length > len(listed):
            raise InputError("the $Elements section is truncated or damaged")
        starts[element_type, tags] += range(at + 3 + lead, at + 3 + run * length, length)
        at, remaining = at + 3 + run * length, remaining - run
    if at != len(listed):
        raise InputError("the $Elements section is damaged: it is longer than it announces")
    for (element_type, tags), places in starts.items():
        first = np.array(places)[:, None]
        connectivity = numbers[first + tags + np.arange(kind_of(element_type)[1])]
        groups = np.abs(numbers[places]) if tags else np.full(len(first), _NO_GROUP)
        contents.elements[element_type].append((connectivity, groups))
        # After the group and the entity come the number of partitions, the owner, and the negated ones of its ghosts.
        if tags > 3:
            partitions = numbers[first + np.arange(3, tags)][numbers[first[:, 0] + 2] == tags - 3]
            contents.owners.update(np.unique(partitions[partitions > 0]).tolist())
            contents.partitions = max(contents.partitions, int(np.abs(partitions).max(initial=0)))


class _Entity(NamedTuple):
    groups: list[int]
    owners: list[int]  # its partitions


def read_version_4(sections: Sections) -> Contents:
    """Read a file whose elements belong to entities, which have the tags."""
    contents = Contents(nodes=[(np.zeros(0, dtype=np.int64), np.zeros((0, 3)))])
    old, size, node_sections = sections.version == 4, sections.size, sections.each("Nodes")
    if old and sections.order == "<" and any(sections.bodies["Nodes"][0][4:8]):
        size = "u4"  # format 4.0 counts with C's long, which is shorter on Windows
    entities: dict[tuple[int, int], _Entity] = defaultdict(lambda: _Entity([], []))
    ghosts = set[int]()
    for section in sections.each("Entities", required=False):
        _add_entities(section, size, old, entities, partitioned=False)
    for section in sections.each("PartitionedEntities", required=False):
        contents.partitions, count = section.integers("i4" if old else size, 2)
        ghosts.update(section.integers("i4", 2 * count)[::2])
        _add_entities(section, size, old, entities, partitioned=True)
    top = max((dimension for dimension, _ in entities), default=0)

    for section in node_sections:
        for _ in range(section.integers(size, 2 if old else 4)[0]):
            dimension, _, parametric, count = _block_header(section, size, old)
            width = 3 + dimension if parametric else 3
            if old:
                contents.nodes.append(section.numbered_points(count, width))
            else:
                ids = section.take(size, count)
                contents.nodes.append((ids, section.take("f8", width * count).reshape(count, width)[:, :3]))
        section.finish()
    for section in sections.each("Elements"):
        for _ in range(section.integers(size, 2 if old else 4)[0]):
            dimension, tag, element_type, count = _block_header(section, size, old)
            width = 1 + kind_of(element_type)[1]
            connectivity = section.take("i4" if old else size, width * count).reshape(count, width)[:, 1:]
            if dimension == top and tag in ghosts:
                continue
            groups, owners = entities[dimension, tag]
            contents.elements[element_type] += [(connectivity, np.full(count, each)) for each in groups or [_NO_GROUP]]
            if count and len(owners) == 1:
                contents.owners.update(owners)
        section.finish()
    return contents


def _block_header(section: _Section, size: str, old: bool) -> tuple[int, int, int, int]:
    """Return an entity's dimension and tag, a type, and a count. Format 4.0 swaps the first two."""
    (first, second, kind), (count,) = section.integers("i4", 3), section.integers(size, 1)
    return (second, first, kind, count) if old else (first, second, kind, count)


def _add_entities(
    section: _Section, size: str, old: bool, entities: dict[tuple[int, int], _Entity], partitioned: bool
) -> None:
    for dimension, count in enumerate(section.integers(size, 4)):
        for _ in range(count):
            entity, parent_dimension = entities[dimension, section.integers("i4", 1)[0]], dimension
            if partitioned:
                parent_dimension, _ = section.integers("i4", 2)
                entity.owners.extend(section.counted("i4" if old else size))
            section.take("f8", 6 if dimension or old else 3)
            groups = section.counted(size)
            if parent_dimension == dimension:  # a cut between partitions may have the groups of what it cuts
                entity.groups.extend(map(abs, groups))  # the sign is an orientation
            if dimension:
                section.counted(size)
    section.finish()
