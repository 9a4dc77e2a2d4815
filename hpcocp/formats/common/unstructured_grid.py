"""The elements and arrays of a file, and the mesh that they make. Not collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.formats.common.files import assembled, require_known_nodes
from hpcocp.formats.common.tags import candidates, ids_of, with_tags
from hpcocp.mesh.elements import CELLS, Block, Kind, RawMesh

# The arrays by which VTK and VisIt mark entries, and the bits of the first.
GHOST_TYPE, VALID = "vtkGhostType", "vtkValidPointMask"
GHOST_ARRAYS = (GHOST_TYPE, "vtkGhostLevels", "avtGhostZones")
_DUPLICATE, _HIDDEN_POINT, _REFINED_CELL, _HIDDEN_CELL = 1, 2, 8, 32
# Of elements with extra nodes on their faces or inside: how many nodes the plain quadratic element has.
_WITHOUT_BUBBLES = {("triangle", 7): 6, ("tetrahedron", 15): 10, ("prism", 21): 18, ("pyramid", 19): 13}


@dataclass(frozen=True, eq=False)
class Piece:
    """The elements of a file, or of one part of it, and its arrays [entry] or [entry, component]."""

    points: Floats
    blocks: Sequence[Block]
    rows: Sequence[Integers]  # of each block's elements, in the arrays of `cellwise`
    nodal: Mapping[str, Array] = field(default_factory=dict)
    cellwise: Mapping[str, Array] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()  # names that the file gives to several arrays, of which one is here

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def without(self, masks: Sequence[Mask]) -> "Piece":
        """Without some elements of each block."""
        kept = [(b, r, ~mask) for b, r, mask in zip(self.blocks, self.rows, masks, strict=True) if not mask.all()]
        return replace(self, blocks=[Block(b.kind, b.nodes[k]) for b, _, k in kept], rows=[r[k] for _, r, k in kept])

    def ghost_cells(self) -> list[Mask]:
        """In each block, the elements for which others stand: those of another piece, or finer ones."""
        return [_is_ghost(self.cellwise, rows, _DUPLICATE | _REFINED_CELL) for rows in self.rows]

    def ghost_points(self) -> Mask:
        """The copies of another piece's points."""
        return _is_ghost(self.nodal, np.arange(len(self.points)), _DUPLICATE)

    def hidden_points(self) -> Mask:
        return _has_bits(self.nodal, np.arange(len(self.points)), _HIDDEN_POINT)

    def hidden_cells(self, by_points: bool = True) -> list[Mask]:
        """In each block, the elements that are blanked. If `by_points`, a blanked point hides its elements too."""
        points = self.hidden_points() & by_points
        return [
            _has_bits(self.cellwise, rows, _HIDDEN_CELL) | points[block.nodes].any(axis=1)
            for block, rows in zip(self.blocks, self.rows, strict=True)
        ]


def _has_bits(arrays: Mapping[str, Array], rows: Integers, bits: int) -> Mask:
    if GHOST_TYPE not in arrays:
        return np.zeros(len(rows), dtype=bool)
    return arrays[GHOST_TYPE][rows].astype(np.int64) & bits != 0


def _is_ghost(arrays: Mapping[str, Array], rows: Integers, bits: int) -> Mask:
    levels = [arrays[name][rows] > 0 for name in GHOST_ARRAYS[1:] if name in arrays]
    return np.any([_has_bits(arrays, rows, bits), *levels], axis=0)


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


def segments(polylines: Integers, rows: Integers) -> tuple[Block, Integers]:
    """The lines between consecutive nodes [polyline, node], and their rows."""
    ends = np.stack([polylines[:, :-1], polylines[:, 1:]], axis=2)
    return Block("line", ends.reshape(-1, 2)), np.repeat(rows, ends.shape[1])


def visible(piece: Piece) -> tuple[Piece, list[str]]:
    """Without its ghost cells and its hidden cells, and notes that say so."""
    require_known_nodes(piece.points, piece.blocks)
    notes = []
    for kind, find in (("ghost", Piece.ghost_cells), ("hidden", Piece.hidden_cells)):
        masks = find(piece)
        if count := sum(map(np.count_nonzero, masks)):
            piece = piece.without(masks)
            notes.append(f"The mesh file's {kind} cells, {count:,} in all, are left out")
    return piece, notes


def bare_mesh(piece: Piece) -> RawMesh:
    """Without groups. A cell may be listed once for each of its ids."""
    blocks = [Block(b.kind, b.nodes[:, : _WITHOUT_BUBBLES.get((b.kind, b.nodes.shape[1]))]) for b in piece.blocks]
    return assembled(piece.points, blocks, [], once_per_group=True)


def mesh_of(piece: Piece) -> RawMesh:
    """Its visible cells, with the groups that its cell arrays give."""
    piece, notes = visible(piece)
    found = candidates(MPI.COMM_SELF, piece.blocks, piece.rows, piece.cellwise, any_whole_numbers=False)
    unusable = {
        str(group): f"the mesh has several arrays called {tags.name!r}; rename all but one"
        for tags in found
        if tags.name in piece.repeated
        for group in ids_of(MPI.COMM_SELF, tags.blocks)
    }
    return with_tags(MPI.COMM_SELF, replace(bare_mesh(piece), notes=notes, unusable=unusable), found)
