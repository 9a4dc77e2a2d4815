"""The points, elements and groups of a mesh, as a reader finds them. Not collective."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask, joined_ids
from hpcocp.mesh.named_points import NamedPoint

Kind = Literal["line", "triangle", "quadrilateral", "tetrahedron", "pyramid", "prism", "hexahedron"]
MAX_GROUPS = 1000
UNNUMBERED = 2**60  # ids from here on are those of groups that their file knows by name alone


class CellType(NamedTuple):
    dimension: int
    corners: int
    edges: int
    quadratic: tuple[int, ...]  # the numbers of nodes that its elements of second order have


CELLS: dict[Kind, CellType] = {
    "line": CellType(1, 2, 1, (3,)),
    "triangle": CellType(2, 3, 3, (6,)),
    "quadrilateral": CellType(2, 4, 4, (8, 9)),
    "tetrahedron": CellType(3, 4, 6, (10,)),
    "pyramid": CellType(3, 5, 8, (13, 14)),
    "prism": CellType(3, 6, 9, (12, 15, 18)),
    "hexahedron": CellType(3, 8, 12, (20, 27)),
}
# By the dimension and the number of nodes, up to the second order.
KINDS = {(cell.dimension, nodes): kind for kind, cell in CELLS.items() for nodes in (cell.corners, *cell.quadratic)}
# From the order in which dolfinx, and VTK's pixels and voxels, list their corners.
FROM_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]


@dataclass(frozen=True, eq=False)
class Block:
    """This rank's share of some elements.

    Corners come first: round the base, and then round the top or to the apex. The nodes on edges follow, and then any
    others, each in the order that the format's reader gives.
    """

    kind: Kind
    nodes: Integers  # [element, node]
    # Each of these has an entry for every element, or is empty.
    groups: Integers = field(default_factory=lambda: joined_ids([]))  # the id of its group
    numbers: Integers = field(default_factory=lambda: joined_ids([]))  # by which its file's sets and arrays refer to it
    places: Floats | None = None  # [node, axis] in the reference cell, if they need not be found from the coordinates

    @property
    def dimension(self) -> int:
        return CELLS[self.kind].dimension

    @property
    def corners(self) -> Integers:
        return self.nodes[:, : CELLS[self.kind].corners]

    @property
    def is_simplex(self) -> bool:
        return CELLS[self.kind].corners == self.dimension + 1

    def where(self, chosen: Mask | Integers | slice) -> "Block":
        """Return the chosen elements, with their groups and numbers."""
        groups, numbers = (ids[chosen] if len(ids) else ids for ids in (self.groups, self.numbers))
        return Block(self.kind, self.nodes[chosen], groups, numbers, self.places)

    def in_groups(self, ids: Integers | int) -> "Block":
        """Return the elements' corners as members of one group, or of the groups `ids` [element]."""
        return Block(self.kind, self.corners, np.full(len(self.nodes), ids, dtype=np.int64))


def face_block(corners: Integers) -> Block:
    """Return the lines, triangles or quadrilaterals with these corners [element, corner]."""
    return Block("line" if corners.shape[1] == 2 else KINDS[2, corners.shape[1]], corners)


def merged(blocks: Iterable[Block]) -> list[Block]:
    """Return one block for each kind and number of nodes, in the order in which those first occur."""
    alike = defaultdict(list)
    for block in blocks:
        alike[block.kind, block.nodes.shape[1]].append((block.nodes, block.groups, block.numbers))
    return [Block(kind, *map(np.concatenate, zip(*parts, strict=True))) for (kind, _), parts in alike.items()]


@dataclass(frozen=True, eq=False)
class RawMesh:
    """A mesh as its file has it. All ranks have the same lists of blocks and of sets, each with its own rows."""

    points: Floats  # this rank's block
    cells: Sequence[Block]
    tagged: Sequence[Block]  # cells and facets, once for each group that they are in
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)  # by dimension and id
    notes: Sequence[str] = ()  # sentences on how the file was read, without their full stop
    warnings: Sequence[str] = ()  # clauses on how the domain differs from the file's
    # What the file states and hpcocp cannot do, as a clause. It is refused unless `mesh.ignore` lists its short name.
    unsupported: Mapping[str, str] = field(default_factory=dict)
    # Why a name of the file stands for no one set, as a clause. A case that uses the name is refused.
    unusable: Mapping[str, str] = field(default_factory=dict)
    unusable_regions: Mapping[str, str] = field(default_factory=dict)  # the same, for a name of one kind only
    unusable_boundaries: Mapping[str, str] = field(default_factory=dict)
    named_points: Mapping[str, NamedPoint] = field(default_factory=dict)  # by name and by id; the same on all ranks

    @property
    def dimension(self) -> int:
        return self.cells[0].dimension

    def scaled(self, factor: float) -> "RawMesh":
        named_points = {name: point.scaled(factor) for name, point in self.named_points.items()}
        return replace(self, points=factor * self.points.astype(float), named_points=named_points)

    def with_notes(self, *notes: str) -> "RawMesh":
        return replace(self, notes=[*self.notes, *notes])

    def with_unsupported(self, causes: Mapping[str, str]) -> "RawMesh":
        return replace(self, unsupported={**self.unsupported, **causes})

    def with_named_sets(self, sets: Mapping[str, Iterable[Block]]) -> "RawMesh":
        """Return the mesh with more groups, which have a name and no id."""
        tagged, names = list(self.tagged), dict(self.names)
        first = max([UNNUMBERED, *(group + 1 for _, group in names)])
        for group, (name, blocks) in enumerate(sets.items(), first):
            for block in (each for each in blocks if len(each.nodes) and each.dimension >= self.dimension - 1):
                tagged.append(block.in_groups(group))
                names[block.dimension, group] = name
        return replace(self, tagged=tagged, names=names)
