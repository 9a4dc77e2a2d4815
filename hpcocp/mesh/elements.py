"""Someone's points, elements and groups, as a reader finds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hpcocp.arrays import Floats, Integers

Kind = Literal["line", "triangle", "quadrilateral", "tetrahedron", "pyramid", "prism", "hexahedron"]
MAX_GROUPS = 1000
UNNUMBERED = 2**60  # ids from here on are those of groups that their file knows by name alone


class Cell(NamedTuple):
    dimension: int
    corners: int
    edges: int


CELLS: dict[Kind, Cell] = {
    "line": Cell(1, 2, 1),
    "triangle": Cell(2, 3, 3),
    "quadrilateral": Cell(2, 4, 4),
    "tetrahedron": Cell(3, 4, 6),
    "pyramid": Cell(3, 5, 8),
    "prism": Cell(3, 6, 9),
    "hexahedron": Cell(3, 8, 12),
}
# From the order in which dolfinx, and VTK's pixels and voxels, list their corners.
FROM_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]


@dataclass(frozen=True, eq=False)
class Block:
    """This rank's share of some elements.

    Corners come first: round the base, and then round the top or to the apex. The nodes on edges follow.
    """

    kind: Kind
    nodes: Integers
    groups: Integers | None = None  # an id for each element

    @property
    def dimension(self) -> int:
        return CELLS[self.kind].dimension

    @property
    def corners(self) -> Integers:
        return self.nodes[:, : CELLS[self.kind].corners]

    @property
    def is_simplex(self) -> bool:
        return CELLS[self.kind].corners == self.dimension + 1


@dataclass(frozen=True, eq=False)
class RawMesh:
    """All ranks have the same lists of blocks and of sets, each with its own rows."""

    points: Floats  # this rank's block
    cells: Sequence[Block]
    tagged: Sequence[Block]  # cells and facets, once for each group that they are in
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)  # by dimension and id
    notes: Sequence[str] = ()  # sentences on how the file was read, without their full stop
    # What the file states and hpcocp cannot do, as a clause. It is refused unless `mesh.ignore` lists its short name.
    unsupported: Mapping[str, str] = field(default_factory=dict)
    # Why a name of the file stands for no one set, as a clause. A case that uses the name is refused.
    unusable: Mapping[str, str] = field(default_factory=dict)
    unusable_regions: Mapping[str, str] = field(default_factory=dict)  # the same, for a name of one kind only
    unusable_boundaries: Mapping[str, str] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.cells[0].dimension
