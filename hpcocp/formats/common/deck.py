"""What the input decks of Abaqus and Nastran share: numbered nodes and elements, and named sets. Not collective."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import assembled, rows_of
from hpcocp.formats.common.files import read_bytes
from hpcocp.formats.common.node_sets import EDGES, Boundary, Wall
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, Block, Kind, RawMesh
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.text import decode

MOST_NESTED_FILES = 20
SPARE_NODES = 0.05  # the share that reference points and the like may have
SCOPE = 2**32  # a number is made unique by adding this times the number of its instance
ONLY_THE_MESH = "Only the deck's mesh and sets are read. Materials, loads and boundary conditions come from the case"
_BUILT_IN = ("all", "domain")
_MOST_LISTED = 5


class Unusable(Exception):
    """A set cannot be read. Its text says why, as a clause."""


class Members(NamedTuple):
    """The elements and faces that a name stands for."""

    blocks: list[Block]
    fault: str = ""  # why a case cannot use the name, as a clause


@dataclass
class Findings:
    """What a `RawMesh` tells beside the mesh."""

    notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # the names that each is about
    unsupported: dict[str, str] = field(default_factory=dict)

    def note(self, sentence: str, *names: str) -> None:
        """Add a note once, with the names of all calls in place of its {}."""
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
        """Refuse differing thicknesses of a 2D mesh's cells. A text stands for one that is no plain number."""
        shown = listing(sorted(each if isinstance(each, str) else f"{each:.12g}" for each in found))
        if len(found) > 1:
            self.unsupported["thickness"] = (
                f"the elements differ in thickness ({shown}), and hpcocp gives a 2D mesh one thickness"
            )
        elif set(found) - {1}:
            self.note("The deck's thickness, {}, is not used: a 2D problem is stated per unit of thickness", shown)


def listing(names: Sequence[str]) -> str:
    """Return the first few names for a message, and say how many more there are."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def text_of(path: Path) -> str:
    """Return a deck's text, without the mark that DOS put at the end of a file."""
    return decode(read_bytes(path)).rstrip("\x1a")


def unbroken(lines: Iterable[str], continues: Callable[[str, str], bool]) -> Iterator[str]:
    """Yield the lines, joined after a last comma wherever `continues(first line, next line)` says so."""
    pieces: list[str] = []
    for line in lines:
        if pieces and not (pieces[-1].endswith(",") and continues(pieces[0], line)):
            yield "".join(pieces)
            pieces = []
        pieces.append(line)
    if pieces:
        yield "".join(pieces)


def included(name: str, chain: Sequence[Path]) -> list[Path]:
    """Return the files that `name` may mean: beside the main deck, and then beside the last file of the `chain`."""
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
    """Put a corner in place of each higher node that is omitted as 0, so that its edge is straight."""
    stand_ins = [*range(CELLS[kind].corners), *(edge[0] for edge in EDGES[kind]), *[0] * nodes.shape[1]]
    return np.where(nodes == 0, nodes[:, stand_ins[: nodes.shape[1]]], nodes)


def require_listed(ids: Integers, known: Integers, what: str) -> Integers:
    """Return the numbers that a set lists, if the deck has them all."""
    if len(missing := ids[~np.isin(ids, known)]):
        raise Unusable(f"it lists the {what} {missing[0] % SCOPE}, which the mesh does not have")
    return ids


class Deck:
    """The nodes, elements and sets of a deck. Its blocks refer to nodes by row, and keep their elements' numbers."""

    def __init__(self, node_ids: Integers, points: Floats, elements: Sequence[Block], findings: Findings) -> None:
        self.node_ids, self.points, self.findings = node_ids, points, findings
        self.dimension = max((block.dimension for block in elements), default=0)
        self.element_ids = joined_ids(block.numbers for block in elements)
        if self.dimension < 2 or not len(points):
            lack = "it has no plane or solid elements" if len(points) else "it has no nodes"
            raise InputError("; ".join([lack, *findings.unsupported.values()]))
        if not np.all(np.isfinite(points)):
            raise InputError("the mesh has coordinates that are not finite numbers")
        if np.any(moved := np.any(points[rows_of(node_ids, node_ids)] != points, axis=1)):
            raise InputError(f"two nodes have the same number, {node_ids[moved][0] % SCOPE}")
        numbers, counts = np.unique(self.element_ids, return_counts=True)
        if np.any(counts > 1):
            raise InputError(f"two elements have the same number, {numbers[counts > 1][0] % SCOPE}")
        self.elements = [self._by_rows(block) for block in elements]
        self.cells = [block for block in self.elements if block.dimension == self.dimension]
        self.cell_ids = joined_ids(block.numbers for block in self.cells)
        self._sets: dict[str, list[Block]] = {}
        self._unusable: dict[str, str] = {}
        self.named_points: dict[str, NamedPoint] = {}

    def _by_rows(self, block: Block) -> Block:
        rows = rows_of(self.node_ids, block.nodes)
        for element, node in np.argwhere(rows < 0)[:1]:
            number, missing = block.numbers[element] % SCOPE, block.nodes[element, node] % SCOPE
            raise InputError(f"element {number} refers to a node that the file does not have, {missing}")
        return replace(block, nodes=rows)

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self.points, self.cells)

    @cached_property
    def is_corner(self) -> Mask:
        """For each node, whether it is a corner of a cell."""
        return np.bincount(joined_ids(block.corners for block in self.cells), minlength=len(self.points)) > 0

    def among(self, wanted: Integers) -> list[Block]:
        """Return the elements with these numbers, without empty blocks."""
        found = (block.where(np.isin(block.numbers, wanted)) for block in self.elements)
        return [block for block in found if len(block.nodes)]

    def shells_and_lines(self, wanted: Integers) -> list[Block]:
        """Return the elements with these numbers that have a lower dimension than the cells."""
        return [block for block in self.among(wanted) if block.dimension < self.dimension]

    def free_faces(self, wanted: Integers) -> list[Block]:
        """Return the boundary faces of the cells with these numbers."""
        return self.boundary.faces(np.isin(self.cell_ids[self.boundary.owners], wanted))

    def wall(self, name: str, nodes: Integers) -> Wall:
        """Return the faces that the nodes with these numbers stand for."""
        wall = self.boundary.between(rows_of(self.node_ids, nodes))
        if not (wall.doubt or wall.is_exact):
            self.findings.note(
                "Of the node sets {}, nodes that are on no whole face are left out, and so is a face that "
                "only cuts across a corner of another side",
                repr(name),
            )
        return wall

    def point(self, nodes: Integers) -> NamedPoint:
        """Return the point that the nodes with these numbers stand for."""
        return NamedPoint.of_nodes(self.points, rows_of(self.node_ids, nodes))

    def name(self, name: str, found: Members) -> None:
        """Add a set, or the reason why a case cannot use its name."""
        self._sets[name] = [b for b in found.blocks if len(b.nodes) and b.dimension >= self.dimension - 1]
        if found.fault or not self._sets[name]:
            self._refuse(name, found.fault or "it holds no cells and no faces")

    def _refuse(self, name: str, cause: str) -> None:
        if name not in _BUILT_IN:
            self._unusable[name] = cause

    def check_sections(self, with_a_section: Integers) -> None:
        """Refuse shells and beams beside the cells that have a section, and so conduct. Others mark a place."""
        for block in self.shells_and_lines(with_a_section):
            name = "lines" if block.kind == "line" else "shells"
            self.findings.unsupported[name] = (
                f"it has {'beams or rods' if block.kind == 'line' else name} with a section of their own, such as "
                f"element {block.numbers[0] % SCOPE}, and only the {self.dimension}D cells are solved on"
            )

    def check_for_a_cut(self, reference_nodes: Integers, share: float = SPARE_NODES) -> None:
        """Refuse a deck with more than this share of nodes left over, as a cut among its elements leaves."""
        used = joined_ids([reference_nodes, *(self.node_ids[block.nodes] for block in self.elements)])
        if (spare := len(np.setdiff1d(self.node_ids, used))) > share * len(self.points):
            self.findings.unsupported["unused nodes"] = (
                f"{spare:,} of its {len(self.points):,} nodes belong to no element, so it may have been cut short"
            )

    def raw_mesh(self, numbered: Sequence[Block] = ()) -> RawMesh:
        """Return the mesh with its sets. `numbered` are the elements in groups that have an id."""
        raw = assembled(self.points, self.elements, numbered)
        room = MAX_GROUPS - len(np.unique(joined_ids(each.groups for each in numbered)))
        names = [name for name, blocks in self._sets.items() if blocks]
        for name in names[room:]:
            self._refuse(name, f"only the first {MAX_GROUPS} sets of a mesh are read")
        raw = raw.with_named_sets({name: self._sets[name] for name in names[:room]})
        notes = [sentence.format(listing(about)) for sentence, about in self.findings.notes.items()]
        raw = replace(raw, notes=notes, unusable=self._unusable, named_points=self.named_points)
        return raw.with_unsupported(self.findings.unsupported)
