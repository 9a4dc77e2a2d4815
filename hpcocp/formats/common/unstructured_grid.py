"""The elements and arrays of a file, and the mesh that they make. Not collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import assembled, require_known_nodes
from hpcocp.formats.common.tags import candidates, ids_of, with_tags
from hpcocp.mesh.elements import CELLS, Block, Kind, RawMesh

# The arrays by which VTK and VisIt mark entries, and the bits of the first.
GHOST_TYPE, VALID = "vtkGhostType", "vtkValidPointMask"
GHOST_ARRAYS = (GHOST_TYPE, "vtkGhostLevels", "avtGhostZones")
_DUPLICATE, _HIDDEN_POINT, _REFINED_CELL, _HIDDEN_CELL = 1, 2, 8, 32


class ArrayHeader(NamedTuple):
    """One of a file's arrays, whatever the step."""

    name: str
    centre: str  # "point", "cell", or what else a file may say
    components: int


@dataclass(frozen=True, eq=False)
class Piece:
    """The elements of a file, or of one part of it, and its arrays [entry] or [entry, component]."""

    points: Floats
    blocks: Sequence[Block]  # whose `numbers` are rows of the arrays in `cellwise`
    nodal: Mapping[str, Array] = field(default_factory=dict)
    cellwise: Mapping[str, Array] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()  # names that the file gives to several arrays, of which one is here
    off_by: float = 0.0  # how far its rational cells lie from the polynomial ones that stand for them

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def without(self, masks: Sequence[Mask]) -> "Piece":
        """Return the piece without the masked elements of each block."""
        kept = [block.where(~mask) for block, mask in zip(self.blocks, masks, strict=True) if not mask.all()]
        return replace(self, blocks=kept)

    def ghost_cells(self) -> list[Mask]:
        """Mark in each block the elements for which others stand: those of another piece, or finer ones."""
        return [_is_ghost(self.cellwise, block.numbers, _DUPLICATE | _REFINED_CELL) for block in self.blocks]

    def ghost_points(self) -> Mask:
        """Mark the copies of another piece's points."""
        return _is_ghost(self.nodal, np.arange(len(self.points)), _DUPLICATE)

    def hidden_points(self) -> Mask:
        return _has_bits(self.nodal, np.arange(len(self.points)), _HIDDEN_POINT)

    def hidden_cells(self, by_points: bool = True) -> list[Mask]:
        """Mark the blanked elements of each block. If `by_points`, a blanked point hides its elements too."""
        points = self.hidden_points() & by_points
        return [_has_bits(self.cellwise, b.numbers, _HIDDEN_CELL) | points[b.nodes].any(axis=1) for b in self.blocks]


def _has_bits(arrays: Mapping[str, Array], rows: Integers, bits: int) -> Mask:
    if GHOST_TYPE not in arrays:
        return np.zeros(len(rows), dtype=bool)
    return arrays[GHOST_TYPE][rows].astype(np.int64) & bits != 0


def _is_ghost(arrays: Mapping[str, Array], rows: Integers, bits: int) -> Mask:
    levels = [arrays[name][rows] > 0 for name in GHOST_ARRAYS[1:] if name in arrays]
    return np.any([_has_bits(arrays, rows, bits), *levels], axis=0)


def blocks_by_type(
    types: Integers, starts: Integers, sizes: Integers, nodes: Integers, kinds: Mapping[int, Kind]
) -> list[Block]:
    """Return the blocks of a `Piece`, from one list of all elements' nodes. Types without a kind are left out."""
    blocks = []
    for code in (code for code in np.unique(types).tolist() if code in kinds):
        for size in np.unique(sizes[types == code]).tolist():
            if size < CELLS[kinds[code]].corners:
                raise InputError(f"it has a {kinds[code]} of {size} nodes")
            rows = np.flatnonzero((types == code) & (sizes == size))
            blocks.append(Block(kinds[code], nodes[starts[rows, None] + np.arange(size)], numbers=rows))
    return blocks


def unchained(chains: Block) -> Block:
    """Return the lines of polylines, or the triangles of strips, each with the number of its chain."""
    windows = np.lib.stride_tricks.sliding_window_view(chains.nodes, CELLS[chains.kind].corners, axis=1)
    return Block(chains.kind, windows.reshape(-1, windows.shape[2]), numbers=chains.numbers.repeat(windows.shape[1]))


def visible(piece: Piece) -> tuple[Piece, list[str]]:
    """Return the piece without its ghost cells and its hidden cells, and notes that say so."""
    require_known_nodes(piece.points, piece.blocks)
    notes = []
    for kind, find in (("ghost", Piece.ghost_cells), ("hidden", Piece.hidden_cells)):
        masks = find(piece)
        if count := sum(map(np.count_nonzero, masks)):
            piece = piece.without(masks)
            notes.append(f"The mesh file's {kind} cells, {count:,} in all, are left out")
    return piece, notes


def bare_mesh(piece: Piece) -> RawMesh:
    """Return the piece's mesh without groups. A cell may be listed once for each of its ids."""
    return assembled(piece.points, piece.blocks, [], once_per_group=True)


def mesh_of(piece: Piece) -> RawMesh:
    """Return the piece's visible cells, with the groups that its cell arrays give."""
    piece, notes = visible(piece)
    found = candidates(MPI.COMM_SELF, piece.blocks, piece.cellwise, any_whole_numbers=False)
    unusable = {
        str(group): f"the mesh has several arrays called {tags.name!r}; rename all but one"
        for tags in found
        if tags.name in piece.repeated
        for group in ids_of(MPI.COMM_SELF, tags.blocks)
    }
    return with_tags(MPI.COMM_SELF, replace(bare_mesh(piece), notes=notes, unusable=unusable), found)
