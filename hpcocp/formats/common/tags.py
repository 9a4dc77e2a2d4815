"""Which cell arrays give the ids of a mesh's sets, and which ids are ambiguous. Collective, but for `marked`."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hpcocp.arrays import Array, Mask, joined_ids
from hpcocp.mesh.elements import MAX_GROUPS, UNNUMBERED, Block, RawMesh
from hpcocp.parallel.collective import Comm, anywhere
from hpcocp.parallel.exchange import checksum_of_rows

UNMARKED = np.iinfo(np.int64).max  # in place of an id
# Each is looked for in the words of an array's name, which are in lower case and divided by blanks.
_LIKE_TAGS = re.compile(
    r"(tag|mark|region|material|\bmat|\bref|reference|entity|index|zone|domain|block|group|label|attribute|boundary)"
    r"(s|ers?|ings?)?(ids?)?\b"
)
_BOOKKEEPING = re.compile(r"partition|\b(mpi)?ranks?\b|\bproc(ess|essor)?(id)?s?\b|owner|ghost|level|pedigree|original")
_NUMBERING = re.compile(r"(global|cell|elem|element) ?(ids?|index|indices|numbers?)\b")


class Likeness(IntEnum):
    """How surely an array holds the ids of sets, from most to least."""

    PHYSICAL = 0  # it is named after Gmsh's physical groups
    NAMED = 1  # it is named like tags
    INTEGERS = 2
    FIELD = 3  # its numbers may be whole by chance
    BOOKKEEPING = 4  # of the program that wrote it, such as ranks


@dataclass(frozen=True, eq=False)
class Tags:
    """An array that may give ids, on the elements that it marks. All ranks have the same list of blocks."""

    name: str
    blocks: Sequence[Block]
    likeness: Likeness


def marked(values: Array) -> Mask | None:
    """Mark the values that are ids, unlike legacy FEniCS's 2⁶⁴ − 1; return None if some are no whole numbers."""
    found = ~(values >= 2.0**63)
    return found if np.all((np.abs(values[found]) < 2**53) & (values[found] == np.rint(values[found]))) else None


def candidates(comm: Comm, blocks: Sequence[Block], arrays: Mapping[str, Array], any_whole_numbers: bool) -> list[Tags]:
    """Return the `arrays` most like tags. One of reals needs a name like theirs, unless `any_whole_numbers`."""
    found = []
    for name, values in arrays.items():
        # Gmsh's geometrical entities are no groups.
        if values.ndim != 1 or name.startswith(("vtk", "avt")) or "geometrical" in name.lower():
            continue
        given = [values[block.numbers] for block in blocks]
        kept = [marked(each) for each in given]
        if anywhere(comm, [each is None for each in kept]):
            continue
        parts = zip(blocks, given, kept, strict=True)
        tagged = [block.where(mask).in_groups(ids[mask]) for block, ids, mask in parts if mask is not None]
        distinct, count = len(ids_of(comm, tagged)), comm.allreduce(sum(len(block.nodes) for block in tagged))
        likeness = _likeness(name, values.dtype.kind in "iu", distinct == count)
        is_likely = any_whole_numbers or values.dtype.kind in "iu" or likeness <= Likeness.NAMED
        if is_likely and 0 < distinct <= MAX_GROUPS:
            found.append(Tags(name, tagged, likeness))
    return [tags for tags in found if tags.likeness == min(each.likeness for each in found)]


def _likeness(name: str, has_integers: bool, all_differ: bool) -> Likeness:
    words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
    if _BOOKKEEPING.search(words) or (all_differ and _NUMBERING.search(words)):
        return Likeness.BOOKKEEPING
    if "physical" in words:
        return Likeness.PHYSICAL
    if _LIKE_TAGS.search(words):
        return Likeness.NAMED
    return Likeness.INTEGERS if has_integers else Likeness.FIELD


def ids_of(comm: Comm, blocks: Sequence[Block]) -> list[int]:
    """Return the ids of the blocks' groups in order, or only some of them if they are more than a mesh may have."""
    own = np.unique(joined_ids(block.groups for block in blocks))
    return sorted(set(itertools.chain(*comm.allgather(own[: MAX_GROUPS + 1].tolist()))))


def with_tags(comm: Comm, raw: RawMesh, found: Sequence[Tags]) -> RawMesh:
    """Add the arrays' groups. An id in doubt is unusable, and each group then gets a name such as `material.2`."""
    cells, facets = (_of_dimension(found, dimension) for dimension in (raw.dimension, raw.dimension - 1))
    if not (taken := [*cells, *facets]):
        return raw
    doubts = _doubts(comm, facets) | _doubts(comm, cells)
    names = list(dict.fromkeys(repr(tags.name) for tags in taken))
    note = f"The mesh's ids are the values of the cell array{'s' if names[1:] else ''} {', '.join(names)}"
    tagged = [*raw.tagged, *(block for tags in taken for block in tags.blocks)]
    raw = replace(raw, tagged=tagged, unusable={**raw.unusable, **doubts}).with_notes(note)
    for rivals in (cells, facets) if doubts else ():
        raw = _with_qualified_names(comm, raw, rivals)
    return raw


def _of_dimension(found: Sequence[Tags], dimension: int) -> list[Tags]:
    """Return the tags of one dimension under distinct names. Fields and book-keeping are a last resort."""
    parts = [replace(tags, blocks=[b for b in tags.blocks if b.dimension == dimension]) for tags in found]
    parts = [tags for tags in parts if tags.blocks]
    least = max(min((tags.likeness for tags in parts), default=Likeness.INTEGERS), Likeness.INTEGERS)
    kept = [tags for tags in parts if tags.likeness <= least]
    names = [tags.name for tags in kept]
    return [
        replace(tags, name=f"{tags.name}_{names[: index + 1].count(tags.name)}") if names.count(tags.name) > 1 else tags
        for index, tags in enumerate(kept)
    ]


def _doubts(comm: Comm, rivals: Sequence[Tags]) -> dict[str, str]:
    """Return the reason why an id stands for no one set, for each such id."""
    holders: dict[int, list[Tags]] = {}
    for tags in rivals:
        for group in ids_of(comm, tags.blocks):
            holders.setdefault(group, []).append(tags)
    doubts = {}
    for group, arrays in holders.items():
        names = " and ".join(repr(tags.name) for tags in arrays)
        remedy = " or ".join(f'"{tags.name}.{group}"' for tags in arrays)
        if arrays[0].likeness == Likeness.BOOKKEEPING:
            doubts[str(group)] = (
                f"it comes from {names}, which seems to be the book-keeping of the program that wrote the mesh; "
                f"write {remedy} if that is meant"
            )
        elif len(arrays) > 1 and len({_checksum(comm, tags, group) for tags in arrays}) > 1:
            doubts[str(group)] = f"the mesh's arrays {names} give that id to different sets; write {remedy}"
    return doubts


def _checksum(comm: Comm, tags: Tags, group: int) -> int:
    """Return a checksum of the elements with that id, whatever their order."""
    members = [np.sort(block.nodes[block.groups == group], axis=1).astype(np.int64) for block in tags.blocks]
    return sum(checksum_of_rows(comm, np.ones(len(rows), dtype=np.int64), rows) for rows in members) % 2**64


def _with_qualified_names(comm: Comm, raw: RawMesh, rivals: Sequence[Tags]) -> RawMesh:
    """Name each group after its array and id, unless the mesh would then have too many groups."""
    ids = [ids_of(comm, tags.blocks) for tags in rivals]
    plain = set(itertools.chain(*ids))
    if len(plain) + sum(map(len, ids)) > MAX_GROUPS:
        crowded = "the mesh's arrays have too many ids to tell apart by name; keep only one, and call it 'tags'"
        return replace(raw, unusable={**raw.unusable, **dict.fromkeys(raw.unusable.keys() & map(str, plain), crowded)})
    tagged, names = list(raw.tagged), dict(raw.names)
    for tags, own in zip(rivals, ids, strict=True):
        first = max([UNNUMBERED, *(group + 1 for _, group in names)])
        tagged += [replace(block, groups=first + np.searchsorted(own, block.groups)) for block in tags.blocks]
        names |= {(tags.blocks[0].dimension, first + i): f"{tags.name}.{group}" for i, group in enumerate(own)}
    return replace(raw, tagged=tagged, names=names)
