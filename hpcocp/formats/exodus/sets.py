"""The names by which a case refers to the blocks and sets of an Exodus file. Not collective.

Exodus numbers and names each kind of set by itself. Blocks are regions and side sets are boundary parts, by id and by
name. The others go by name, and by id where no other set has it. A title like nodeset_1 tells them apart.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.arrays import Integers, joined_ids
from hpcocp.formats.common.node_sets import with_node_sets
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.mesh.named_points import NamedPoint


@dataclass(frozen=True, eq=False)
class ExodusSet:
    word: str  # block, sideset, elemset or nodeset
    id: int
    name: str
    blocks: Sequence[Block] = ()
    nodes: Integers | None = None  # of a node set
    fault: str = ""  # why it cannot be used, as a clause

    @property
    def title(self) -> str:
        return f"{self.word}_{self.id}"

    @property
    def labels(self) -> list[str]:
        return [label for label in dict.fromkeys([str(self.id), self.name]) if label]


def with_sets(raw: RawMesh, sets: Sequence[ExodusSet]) -> RawMesh:
    """Add those sets, and the reason against each id or name that could mean several."""
    top = raw.dimension
    sets = [_checked(each, top) for each in sets]
    regions = [each for each in sets if not each.fault and {block.dimension for block in each.blocks} == {top}]
    others = [each for each in sets if each not in regions]
    boundaries = [each for each in others if each.blocks or each.fault or each.word == "nodeset"]
    tagged, names, node_sets, reasons = [], {}, defaultdict(list), []
    named: dict[str, list[Block]] = defaultdict(list)
    for dimension, own, main in ((top, regions, "block"), (top - 1, boundaries, "sideset")):
        rivals = _rivals(raw, own)
        titles = {label: " or ".join(each.title for each in group) for label, group in rivals.items()}
        faults = {label: each.fault for each in own if each.fault for label in (*each.labels, each.title)}
        reasons.append({label: f"it could mean {titles[label]}; write that" for label in rivals} | faults)
        for each in (each for each in own if not each.fault):
            labels = [each.title] if any(each in group for group in rivals.values()) else []
            if each.word == main:
                tagged += [block.in_groups(each.id) for block in each.blocks]
                names[dimension, each.id] = each.name or str(each.id)
            elif sum(other.id == each.id for other in sets) == 1:
                labels += each.labels
            else:
                labels.append(each.name or each.title)
            for label in dict.fromkeys(labels):
                if each.nodes is None:
                    named[label] += each.blocks
                else:
                    node_sets[label].append(each.nodes)
    raw = replace(raw, tagged=tagged, names=names, unusable_regions=reasons[0], unusable_boundaries=reasons[1])
    raw = with_node_sets(raw.with_named_sets(named), {label: joined_ids(nodes) for label, nodes in node_sets.items()})
    return replace(raw, named_points=_named_points(raw, sets))


def _named_points(raw: RawMesh, sets: Sequence[ExodusSet]) -> dict[str, NamedPoint]:
    """Return the node sets as points. No other kind of set can be meant, so each goes by its id, name and title."""
    listed = defaultdict(list)
    for each in sets:
        if each.nodes is not None:
            for label in (*each.labels, each.title):
                listed[label].append(each.nodes)
    return {label: NamedPoint.of_nodes(raw.points, joined_ids(nodes)) for label, nodes in listed.items()}


def _checked(each: ExodusSet, top: int) -> ExodusSet:
    dimensions = {block.dimension for block in each.blocks}
    if len(dimensions) > 1:
        return replace(each, fault="it mixes members of different dimensions, such as a shell's faces and edges")
    if dimensions == {top - 2}:
        return replace(each, blocks=(), fault="it holds edges, and no faces" if each.word == "sideset" else "")
    return each


def _rivals(raw: RawMesh, sets: Sequence[ExodusSet]) -> dict[str, list[ExodusSet]]:
    """Return the sets of each id or name that differing sets of different kinds have."""
    claims = defaultdict(list)
    for each in sets:
        for label in each.labels:
            claims[label].append(each)
    shared = {label: own for label, own in claims.items() if len({each.word for each in own}) > 1}
    return {label: own for label, own in shared.items() if not _are_alike(raw, own)}


def _are_alike(raw: RawMesh, sets: Sequence[ExodusSet]) -> bool:
    """Tell whether the sets have the same members. A node set is like a side set with the same vertices."""
    of_elements = [each.blocks for each in sets if each.nodes is None]
    members = [{frozenset(row) for block in blocks for row in block.corners.tolist()} for blocks in of_elements]
    vertices = joined_ids(block.corners for block in raw.cells)
    listed = [set(each.nodes[np.isin(each.nodes, vertices)].tolist()) for each in sets if each.nodes is not None]
    corners = set[int]().union(*members[0])
    return all(each == members[0] for each in members) and all(each == corners for each in listed)
