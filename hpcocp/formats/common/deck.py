"""What the input decks of Abaqus and Nastran share: numbered nodes and elements, and named sets. Not collective."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.files import SPARE_NODES, assembled, rows_of, unpacked, with_named_sets
from hpcocp.formats.common.node_sets import EDGES, FACE_KINDS, Boundary, Wall, face_keys
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, Block, Kind, RawMesh
from hpcocp.text import decode

MOST_NESTED_FILES = 20
SCOPE = 2**32  # a number is made unique by adding this times the number of its instance
ONLY_THE_MESH = "Only the deck's mesh and sets are read. Materials, loads and boundary conditions come from the case"
_BUILT_IN = ("all", "domain")
_MOST_LISTED = 5


class Unusable(Exception):
    """A set cannot be read. Its text says why, as a clause."""


class Elements(NamedTuple):
    ids: Integers
    block: Block


@dataclass
class Findings:
    """What a `RawMesh` tells beside the mesh."""

    notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # the names that each is about
    unsupported: dict[str, str] = field(default_factory=dict)

    def note(self, sentence: str, *names: str) -> None:
        """The names of all calls go into the sentence's {}."""
        self.notes[sentence] += names

    def joint(self, name: str) -> None:
        self.unsupported[name] = (
            f"{name} ties or couples parts of the mesh, and hpcocp joins cells only where they share their nodes"
        )

    def unknown(self, name: str) -> None:
        self.unsupported[name] = f"{name} is not read, and may change the mesh or its sets"

    def axisymmetric(self, name: str) -> None:
        self.unsupported["axisymmetric"] = f"{name} makes the model axisymmetric, and hpcocp takes a 2D mesh as plane"

    def thicknesses(self, found: Collection[float | str]) -> None:
        """Those of the cells of a 2D mesh. A text stands for one that is no plain number."""
        shown = listing(sorted(each if isinstance(each, str) else f"{each:.12g}" for each in found))
        if len(found) > 1:
            self.unsupported["thickness"] = (
                f"the elements differ in thickness ({shown}), and hpcocp gives a 2D mesh one thickness"
            )
        elif set(found) - {1}:
            self.note("The deck's thickness, {}, is not used: a 2D problem is stated per unit of thickness", shown)


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def text_of(path: Path) -> str:
    with unpacked(path) as plain:
        return decode(plain.read_bytes()).rstrip("\x1a")


def included(name: str, chain: Sequence[Path]) -> list[Path]:
    """The files that `name` may mean: beside the main deck, and then beside the last file of the `chain`."""
    places = (including.parent / name.strip().replace("\\", "/") for including in (chain[0], chain[-1]))
    found = list(dict.fromkeys(place.resolve() for place in places if place.is_file()))
    if not found:
        raise InputError(f"its included file {name} is missing")
    if not (others := [each for each in found if each not in map(Path.resolve, chain)]):
        raise InputError(f"its included file {name} includes itself")
    if len(chain) > MOST_NESTED_FILES:
        raise InputError(f"its included files are nested more than {MOST_NESTED_FILES} deep")
    return others


def without_gaps(kind: Kind, nodes: Integers) -> Integers:
    """A higher node that an element omits has the number 0. A corner takes its place, so that the edge is straight."""
    stand_ins = [*range(CELLS[kind].corners), *(edge[0] for edge in EDGES[kind]), *[0] * nodes.shape[1]]
    return np.where(nodes == 0, nodes[:, stand_ins[: nodes.shape[1]]], nodes)


def side_of(block: Block, corners: Sequence[int]) -> Block:
    return Block(FACE_KINDS[len(corners)], block.nodes[:, corners])


def keys_of(blocks: Iterable[Block]) -> set[tuple[int, ...]]:
    """Something to compare sets of faces by."""
    return {tuple(key) for block in blocks for key in face_keys(block.corners).tolist()}


class Deck:
    """Its blocks name their nodes by row. Sets are added by `name` and `refuse`."""

    def __init__(self, node_ids: Integers, points: Floats, elements: Sequence[Elements], findings: Findings) -> None:
        self.node_ids, self.points, self.findings = node_ids, points, findings
        self.dimension = max((block.dimension for _, block in elements), default=0)
        if self.dimension < 2 or not len(points):
            lack = "it has no plane or solid elements" if len(points) else "it has no nodes"
            raise InputError("; ".join([lack, *findings.unsupported.values()]))
        if not np.all(np.isfinite(points)):
            raise InputError("the mesh has coordinates that are not finite numbers")
        if np.any(moved := np.any(points[rows_of(node_ids, node_ids)] != points, axis=1)):
            raise InputError(f"two nodes have the same number, {node_ids[moved][0] % SCOPE}")
        numbers, counts = np.unique(joined_ids(ids for ids, _ in elements), return_counts=True)
        if np.any(counts > 1):
            raise InputError(f"two elements have the same number, {numbers[counts > 1][0] % SCOPE}")
        self.elements = [Elements(ids, replace(block, nodes=self._rows(ids, block.nodes))) for ids, block in elements]
        self.cells = [each for each in self.elements if each.block.dimension == self.dimension]
        self.cell_ids = joined_ids(ids for ids, _ in self.cells)
        self._sets: dict[str, list[Block]] = {}
        self._unusable: dict[str, str] = {}

    def _rows(self, ids: Integers, nodes: Integers) -> Integers:
        rows = rows_of(self.node_ids, nodes)
        for element, node in np.argwhere(rows < 0)[:1]:
            raise InputError(
                f"element {ids[element] % SCOPE} refers to a node that the file does not have, "
                f"{nodes[element, node] % SCOPE}"
            )
        return rows

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self.points, [block for _, block in self.cells])

    @cached_property
    def is_corner(self) -> Mask:
        """For each node, whether it is a corner of a cell."""
        return np.bincount(joined_ids(block.corners for _, block in self.cells), minlength=len(self.points)) > 0

    def among(self, wanted: Integers) -> list[Block]:
        found = (Block(block.kind, block.nodes[np.isin(ids, wanted)]) for ids, block in self.elements)
        return [block for block in found if len(block.nodes)]

    def free_faces(self, wanted: Integers) -> list[Block]:
        """The faces of these cells that lie on the boundary."""
        return self.boundary.faces(np.isin(self.cell_ids[self.boundary.owners], wanted))

    def wall(self, name: str, nodes: Integers) -> Wall:
        """What the nodes with these numbers stand for."""
        wall = self.boundary.between(rows_of(self.node_ids, nodes))
        if not (wall.doubt or wall.is_exact):
            self.findings.note(
                "Of the node sets {}, nodes that are on no whole face are left out, and so is a face that "
                "only cuts across a corner of another side",
                repr(name),
            )
        return wall

    def name(self, name: str, blocks: Iterable[Block]) -> None:
        self._sets[name] = [block for block in blocks if len(block.nodes) and block.dimension >= self.dimension - 1]
        if not self._sets[name]:
            self.refuse(name, "it holds no cells and no faces")

    def refuse(self, name: str, cause: str) -> None:
        if name not in _BUILT_IN:
            self._unusable[name] = cause

    def check_sections(self, with_a_section: Integers) -> None:
        """A shell or a beam beside the cells only marks a place, unless it has a section and so conducts."""
        for ids, block in (each for each in self.elements if each.block.dimension < self.dimension):
            name = "lines" if block.kind == "line" else "shells"
            for number in ids[np.isin(ids, with_a_section)][:1]:
                self.findings.unsupported[name] = (
                    f"it has {'beams or rods' if block.kind == 'line' else name} with a section of their own, such as "
                    f"element {number % SCOPE}, and only the {self.dimension}D cells are solved on"
                )

    def check_for_a_cut(self, reference_nodes: Integers, share: float = SPARE_NODES) -> None:
        """For a deck that may have been cut short among its elements, which leaves nodes over."""
        used = joined_ids([reference_nodes, *(self.node_ids[block.nodes] for _, block in self.elements)])
        if (spare := len(np.setdiff1d(self.node_ids, used))) > share * len(self.points):
            self.findings.unsupported["unused nodes"] = (
                f"{spare:,} of its {len(self.points):,} nodes belong to no element, so it may have been cut short"
            )

    def raw_mesh(self, numbered: Sequence[Block] = ()) -> RawMesh:
        """`numbered` are the elements in groups that have an id."""
        raw = assembled(self.points, [block for _, block in self.elements], numbered)
        room = MAX_GROUPS - len(np.unique(joined_ids(each.groups for each in numbered if each.groups is not None)))
        names = [name for name, blocks in self._sets.items() if blocks]
        for name in names[room:]:
            self.refuse(name, f"only the first {MAX_GROUPS} sets of a mesh are read")
        raw = with_named_sets(raw, {name: self._sets[name] for name in names[:room]})
        notes = [sentence.format(listing(about)) for sentence, about in self.findings.notes.items()]
        return replace(
            raw, notes=notes, unsupported={**raw.unsupported, **self.findings.unsupported}, unusable=self._unusable
        )
