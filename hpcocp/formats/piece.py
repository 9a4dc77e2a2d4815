"""The elements and arrays of a file, and the mesh that they make. Not collective."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.formats.serial import assembled
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, Block, Kind, RawMesh

_TAG_WORDS = ("physical", "tag", "mark", "region")  # in the name of an array of group ids
_MORE_TAG_WORDS = ("material", "ref", "entity", "index", "zone", "domain", "block", "group")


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
