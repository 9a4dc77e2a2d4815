"""Joining the pieces of a mesh that was written in parallel, without closing a crack. Not collective."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Array, Floats, Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.node_sets import SIDES
from hpcocp.formats.common.tags import UNMARKED
from hpcocp.formats.common.unstructured_grid import GHOST_ARRAYS, Piece, mesh_of
from hpcocp.mesh.connectivity import connected_components
from hpcocp.mesh.elements import CELLS, Block, RawMesh, merged
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.exchange import row_numbers

SAME_POINT = 1e-6  # of the extent, by which two pieces may differ on a point that has one global id
_ID_ARRAYS = ("vtkglobalids", "globalnodeid", "globalnodeids", "globalpointids", "globalids", "vtkoriginalpointids")
_MOST_LIPS = 2  # a crack doubles a point; more copies show a writer that gives each cell points of its own


def mesh_of_pieces(pieces: Sequence[Piece]) -> RawMesh:
    """Join the pieces by global ids, or else through their ghost cells, or else where their facets coincide."""
    whole = concatenated(pieces)
    cells = [block for block in whole.blocks if block.dimension == whole.dimension]
    uses = np.bincount(joined_ids(block.corners for block in cells))
    if whole.dimension < 2 or (len(pieces) == 1 and uses.max() > 1):
        return mesh_of(whole)
    owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    places, corners = _places(whole.points), np.flatnonzero(uses)

    def most_in_a_piece(numbers: Integers) -> int:
        return int(np.bincount(row_numbers(np.column_stack([owners, numbers])[corners])).max())

    doubt, notes = "", []
    if uses.max() == 1 and most_in_a_piece(places) > _MOST_LIPS:
        numbers, doubt = places, "it gives each cell points of its own"
    elif len(pieces) == 1:
        return mesh_of(whole)
    elif (ids := _global_ids(pieces, whole.points)) is not None:
        numbers = ids
    else:
        solids = [piece for piece in pieces if piece.dimension == whole.dimension]
        by_ghosts = all(any(mask.any() for mask in piece.ghost_cells()) for piece in solids)
        numbers = _linked(cells, places, owners, by_ghosts)
        if most_in_a_piece(numbers) > 1:
            numbers, doubt = places, "its pieces meet along a crack, and have no global ids of their points"
        else:
            numbers = _with_the_other_points(whole, numbers, places, corners)
        way = "through their ghost cells" if by_ghosts else "wherever their facets coincide"
        notes.append(f"The mesh's {len(pieces):,} pieces have no global ids of their points, and are joined {way}")
    raw = mesh_of(_renumbered(whole, numbers, places))
    cause = f"{doubt}, so the cells can be joined only by their coordinates, which closes any crack"
    return replace(raw, notes=[*notes, *raw.notes]).with_unsupported({"cracks": cause} if doubt else {})


def concatenated(pieces: Sequence[Piece]) -> Piece:
    """Put the pieces one after the other, with their scalar cell arrays and the marks of their points."""
    if len(pieces) == 1:
        return pieces[0]
    sizes = [len(piece.points) for piece in pieces]
    counts = [1 + int(joined_ids(block.numbers for block in piece.blocks).max(initial=-1)) for piece in pieces]
    blocks = merged(
        Block(block.kind, first_point + block.nodes, numbers=first_row + block.numbers)
        for piece, first_point, first_row in zip(pieces, np.cumsum([0, *sizes]), np.cumsum([0, *counts]), strict=False)
        for block in piece.blocks
    )

    def gathered(name: str, holders: Sequence[dict[str, Array]], lengths: Sequence[int]) -> Array:
        lacking = 0 if name in GHOST_ARRAYS else UNMARKED
        parts = zip(holders, lengths, strict=True)
        return np.concatenate([each.get(name, np.full(length, lacking))[:length] for each, length in parts])

    cellwise = [{name: each for name, each in piece.cellwise.items() if each.ndim == 1} for piece in pieces]
    nodal = [{name: each for name, each in piece.nodal.items() if name in GHOST_ARRAYS} for piece in pieces]
    return Piece(
        np.concatenate([piece.points for piece in pieces]),
        blocks,
        nodal={name: gathered(name, nodal, sizes) for name in dict.fromkeys(itertools.chain(*nodal))},
        cellwise={name: gathered(name, cellwise, counts) for name in dict.fromkeys(itertools.chain(*cellwise))},
        repeated=frozenset().union(*(piece.repeated for piece in pieces)),
    )


def _places(points: Floats) -> Integers:
    """Give equal points equal numbers, which rise with x, then y, then z."""
    return np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()


def _global_ids(pieces: Sequence[Piece], points: Floats) -> Integers | None:
    """Return the global ids of all pieces' points, from 0, or None unless an array gives each id to one place."""
    arrays = [{name.lower().replace("_", ""): each for name, each in piece.nodal.items()} for piece in pieces]
    for name in (name for name in _ID_ARRAYS if all(name in each and each[name].ndim == 1 for each in arrays)):
        _, first, ids = np.unique(
            np.concatenate([each[name] for each in arrays]), return_index=True, return_inverse=True
        )
        if np.abs(points - points[first[ids]]).max() <= SAME_POINT * np.ptp(points, axis=0).max():
            return ids
    return None


def _linked(cells: Sequence[Block], places: Integers, owners: Integers, by_whole_cells: bool) -> Integers:
    """Return a number for each point, so that a facet or a cell has the corners of its twin in another piece."""
    is_shared = _spans_pieces(places, owners)
    links = [np.zeros((0, 2), dtype=np.int64)]
    by_size: dict[int, list[Integers]] = {}
    for block in cells:
        for face in [list(range(CELLS[block.kind].corners))] if by_whole_cells else SIDES[block.kind]:
            nodes = block.nodes[:, face]
            by_size.setdefault(len(face), []).append(nodes[is_shared[nodes].all(axis=1)])
    for nodes in map(np.concatenate, by_size.values()):
        nodes = np.take_along_axis(nodes, np.argsort(places[nodes], axis=1), axis=1)
        twins = row_numbers(places[nodes])
        crossing, first = _spans_pieces(twins, owners[nodes[:, 0]]), np.unique(twins, return_index=True)[1]
        links.append(np.column_stack([nodes[crossing].ravel(), nodes[first[twins[crossing]]].ravel()]))
    return connected_components(np.concatenate(links), len(places))


def _spans_pieces(numbers: Integers, owners: Integers) -> Array:
    """Tell for each entry whether its number also occurs in another piece."""
    some_owner = np.zeros(numbers.max(initial=0) + 1, dtype=int)
    some_owner[numbers] = owners
    return np.isin(numbers, numbers[some_owner[numbers] != owners])


def _with_the_other_points(whole: Piece, numbers: Integers, places: Integers, corners: Integers) -> Integers:
    """Give the points that are no corners of cells, as in a piece of facets, the number at their place."""
    at_place = np.zeros(places.max() + 1, dtype=int)
    at_place[places] = numbers
    at_place[places[corners]] = numbers[corners]
    result = at_place[places]
    is_unclear = np.isin(places, places[corners][result[corners] != numbers[corners]])
    result[corners], is_unclear[corners] = numbers[corners], False
    for block in (each for each in whole.blocks if each.dimension == whole.dimension - 1):
        if len(unclear := block.corners[is_unclear[block.corners]]):
            raise InputError(
                f"a facet at {describe_point(whole.points[unclear[0]])} may belong to either side of a crack; "
                "save the mesh in one piece, or with the global ids of its points"
            )
    return result


def _renumbered(whole: Piece, numbers: Integers, places: Integers) -> Piece:
    """Return the piece with one point for each number, in the order of their places."""
    _, first, numbers = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(places[first], kind="stable")
    new = np.argsort(order)[numbers]
    blocks = [replace(block, nodes=new[block.nodes]) for block in whole.blocks]
    nodal = {name: each[first[order]] for name, each in whole.nodal.items()}
    return replace(whole, points=whole.points[first[order]] + 0.0, blocks=blocks, nodal=nodal)


def with_the_owners_values(pieces: Sequence[Piece], values: Sequence[Floats]) -> list[Floats]:
    """Return the nodal `values` of each piece, with its ghost points' stale ones taken from their owners."""
    ghosts = np.concatenate([piece.ghost_points() for piece in pieces])
    if not ghosts.any():
        return list(values)
    points, joined = np.concatenate([piece.points for piece in pieces]), np.concatenate(values)
    ids = _global_ids(pieces, points)
    ids = _places(points) if ids is None else ids
    low, high = np.full(len(points), np.inf), np.full(len(points), -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, ids[~ghosts], joined[~ghosts])
        np.maximum.at(high, ids[~ghosts], joined[~ghosts])
    is_clear = (low == high) | np.isnan(low)  # the two sides of a crack may differ
    return np.split(np.where(ghosts & is_clear[ids], low[ids], joined), np.cumsum([len(each) for each in values])[:-1])
