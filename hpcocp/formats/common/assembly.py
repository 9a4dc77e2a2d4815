"""From a file's elements of all dimensions to a `RawMesh`. Not collective."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask, joined_ids
from hpcocp.errors import InputError
from hpcocp.mesh.elements import MAX_GROUPS, Block, RawMesh
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.exchange import row_numbers

# Clauses for `RawMesh.unsupported`.
PERIODIC = {"periodic": "the file marks sides as periodic, and hpcocp cannot join them: each would be a boundary"}
ONE_PART = {"partition": "the file is one part of a partitioned mesh, whose other parts are in files that are not read"}
NO_END = {"no end": "the file lacks the keyword that ends such a file, so it may be truncated"}


def unknown(what: str, name: str) -> dict[str, str]:
    """Return the clause for a keyword or a section that the reader does not know."""
    return {name.lower(): f"the file has {what} {name}, which hpcocp does not know"}


def rows_of(ids: Integers, wanted: Integers) -> Integers:
    """Return the places of `wanted` among the `ids` of a file's nodes or elements, and −1 for those that it lacks."""
    if not len(ids):
        return np.full(wanted.shape, -1)
    order = np.argsort(ids, kind="stable")
    places = order[np.searchsorted(ids[order], wanted).clip(max=len(ids) - 1)]
    return np.where(ids[places] == wanted, places, -1)


def require_known_nodes(points: Floats, blocks: Iterable[Block]) -> None:
    if any(np.any((block.nodes < 0) | (block.nodes >= len(points))) for block in blocks):
        raise InputError("an element refers to a node that the file does not have")


def assembled(
    points: Floats, blocks: Sequence[Block], tagged: Iterable[Block], advice: str = "", once_per_group: bool = False
) -> RawMesh:
    """Return the mesh whose cells are the elements of the highest dimension.

    Its `unsupported` has the other elements that are no part of a cell, and the repeated cells, unless the format
    lists an element `once_per_group`.
    """
    top = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    if top < 2:
        raise InputError(f"the mesh has no triangles or tetrahedra{advice}")
    require_known_nodes(points, blocks)
    cells, repeats = _distinct([block for block in blocks if block.dimension == top])
    unsupported = {}
    if repeats and not once_per_group:
        unsupported["repeats"] = (
            f"the file repeats cells ({_count_and_place(points, repeats)}), and each can count only once"
        )
    for dimension, name in ((2, "shells"), (1, "lines")):
        lower = [block for block in blocks if block.dimension == dimension < top]
        if found := [rows for block in lower if len(rows := block.corners[are_loose(block, cells)])]:
            unsupported[name] = (
                f"the file has {name} that lie on no {'solid' if top == 3 else 'plane'} cell "
                f"({_count_and_place(points, found)}), and only the cells are solved on{advice}"
            )
    kept = [each.in_groups(each.groups) for each in tagged if top - 1 <= each.dimension <= top]
    return RawMesh(np.ascontiguousarray(points, dtype=float), cells, kept, unsupported=unsupported)


def _distinct(blocks: Sequence[Block]) -> tuple[list[Block], list[Integers]]:
    """Return the blocks with the first copy of each element, and the corners of the other copies."""
    distinct, repeats = list(blocks), []
    for kind in dict.fromkeys(block.kind for block in blocks):
        indices = [index for index, block in enumerate(blocks) if block.kind == kind]
        corners = np.concatenate([blocks[index].corners for index in indices])
        is_first = np.zeros(len(corners), dtype=bool)
        is_first[np.unique(row_numbers(np.sort(corners, axis=1)), return_index=True)[1]] = True
        ends = np.cumsum([len(blocks[index].nodes) for index in indices])
        for index, kept in zip(indices, np.split(is_first, ends[:-1]), strict=True):
            distinct[index] = Block(kind, blocks[index].nodes[kept])
        if not is_first.all():
            repeats.append(corners[~is_first])
    return distinct, repeats


def are_loose(block: Block, cells: Sequence[Block]) -> Mask:
    """Mark the elements whose corners do not all belong to one cell."""
    from scipy.sparse import csr_array  # slow to import

    count = 1 + max(int(each.corners.max(initial=0)) for each in (block, *cells))

    def incidence(corners: Integers) -> csr_array:
        rows = np.repeat(np.arange(len(corners)), corners.shape[1])
        return csr_array((np.ones(len(rows), dtype=np.int8), (rows, corners.ravel())), (len(corners), count)).sign()

    own, loose = incidence(block.corners), np.ones(len(block.nodes), dtype=bool)
    touched = np.bincount(block.corners.ravel().astype(np.int64), minlength=count) > 0
    for each in cells:
        shared = (own @ incidence(each.corners[touched[each.corners].any(axis=1)]).T).tocoo()
        loose[shared.row[shared.data == np.diff(own.indptr)[shared.row]]] = False
    return loose


def _count_and_place(points: Floats, corners: Sequence[Integers]) -> str:
    place = describe_point(points[corners[0][0]].mean(axis=0))
    return f"{sum(map(len, corners)):,}, the first at {place}"


def without_too_many_ids(raw: RawMesh) -> RawMesh:
    """Keep only the names of the groups if their ids are too many, as where each face of the drawing has one."""
    for dimension, what in ((raw.dimension, "cells"), (raw.dimension - 1, "facets")):
        own = [block for block in raw.tagged if block.dimension == dimension]
        if len(np.union1d(joined_ids(block.groups for block in own), [0])) <= MAX_GROUPS:
            continue
        ids = defaultdict(list)
        for (of, group), name in raw.names.items():
            if of == dimension:
                ids[name].append(group)
        tagged = [block for block in raw.tagged if block.dimension != dimension]
        names = {key: name for key, name in raw.names.items() if key[0] != dimension}
        raw = replace(raw, tagged=tagged, names=names).with_named_sets({name: members(own, ids[name]) for name in ids})
        raw = raw.with_notes(f"The mesh's {what} have too many ids, so a case cannot refer to them by id")
    return raw


def members(blocks: Iterable[Block], groups: Sequence[int] | Integers) -> list[Block]:
    """Return the elements that are in any of these groups, without empty blocks."""
    found = (block.where(np.isin(block.groups, groups)) for block in blocks)
    return [block for block in found if len(block.nodes)]
