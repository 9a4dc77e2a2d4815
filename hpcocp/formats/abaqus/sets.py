"""The sets and surfaces of an Abaqus or CalculiX deck, and the names that a case knows them by. Not collective."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Integers, joined_ids
from hpcocp.formats.abaqus.cards import KeywordCard, key_of, words_of
from hpcocp.formats.abaqus.keywords import PARAMETERS
from hpcocp.formats.common.assembly import rows_of
from hpcocp.formats.common.deck import SCOPE, Deck, Members, Unusable, listing, require_listed
from hpcocp.formats.common.node_sets import SIDES, face_keys
from hpcocp.mesh.elements import Block, face_block
from hpcocp.mesh.named_points import NamedPoint

_WHOLE_FACES = ("SPOS", "SNEG", "SP", "SN")  # of a plane element or a shell
_SPACES = ("ELSET", "SURFACE", "NSET")  # a name may be used once in each


class Scope(NamedTuple):
    """An instance, or the assembly. A deck without parts is all assembly."""

    name: str
    shift: int  # what it adds to its numbers
    part: str  # that it is a plain copy of, if any


ASSEMBLY = Scope("", 0, "")


class Statement(NamedTuple):
    card: KeywordCard
    scope: Scope
    ids: Integers  # of the nodes or elements that it defines


@dataclass
class _Set:
    spelling: str
    place: tuple[int, int]  # among the mesh's sets, whose order is part of its digest
    is_of_nodes: bool
    is_hidden: bool = False  # whether it only serves to define others
    ids: list[Integers] = field(default_factory=list)
    faces: list[Block] = field(default_factory=list)
    fault: str = ""  # why it cannot be read, as a clause


class SetTable:
    """The sets of a deck, by their kind, scope and name. The `left_out` elements are no part of its mesh."""

    def __init__(
        self, deck: Deck, instances: Mapping[str, Scope], assembly: str, shells: Integers, left_out: Integers
    ) -> None:
        self._deck, self._instances, self._assembly, self._shells = deck, instances, assembly, shells
        elements = joined_ids([left_out, deck.element_ids])
        self._known = {"NSET": np.unique(deck.node_ids), "ELSET": np.unique(elements)}
        self._sets: dict[tuple[str, Scope, str], _Set] = {}

    def define(self, statements: Sequence[Statement]) -> None:
        """Define the sets in order, each from the others as they stand. Surfaces may precede theirs, so come last."""
        ordered = sorted(enumerate(statements), key=lambda each: each[1].card.keyword == "SURFACE")
        for number, (card, scope, ids) in ordered:
            space = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
            if space not in _SPACES or (space != card.keyword and space not in card.options):
                continue
            name = card.option("NAME" if space == "SURFACE" else space)
            is_of_nodes = space == "NSET" or (space == "SURFACE" and card.choice("TYPE", "ELEMENT", "NODE") == "NODE")
            place = (_SPACES.index("NSET" if is_of_nodes else space), number)
            own = self._sets.get((space, scope, key_of(name))) or _Set(name.replace('"', ""), place, is_of_nodes)
            own.is_hidden |= "INTERNAL" in card.options and space != "SURFACE"
            try:
                if space != card.keyword:
                    own.ids.append(ids)
                else:
                    self._extend(own, card, scope)
            except Unusable as cause:
                own.fault = own.fault or str(cause)
            self._sets[space, scope, key_of(name)] = own

    def _extend(self, own: _Set, card: KeywordCard, scope: Scope) -> None:
        for name in (each for each in card.options if each not in PARAMETERS[card.keyword]):
            raise Unusable(f"the parameter {name} of its *{card.keyword} is not read")
        if "INSTANCE" in card.options:
            if (instance := key_of(card.options["INSTANCE"])) not in self._instances:
                raise Unusable(f"it is in the instance {card.options['INSTANCE']}, which the deck does not have")
            scope = self._instances[instance]
        rows = [words_of(line) for line in card.lines]
        words = [word for row in rows for word in row if word]
        if card.keyword == "SURFACE":
            self._extend_surface(own, card, rows, scope)
        elif card.keyword == "NSET" and "ELSET" in card.options:
            elements = self.members("ELSET", filter(None, [card.options["ELSET"], *words]), scope)
            own.ids += [self._deck.node_ids[block.nodes] for block in self._deck.among(elements)]
        elif "GENERATE" in card.options:
            own.ids += [self._range(card.keyword, row, scope) for row in rows if any(row)]
        else:
            own.ids.append(self.members(card.keyword, words, scope))

    def _range(self, space: str, words: Sequence[str], scope: Scope) -> Integers:
        """Return the numbers of a GENERATE that exist, so that a huge range costs nothing."""
        if not (found := re.fullmatch(r"(\d{1,9}),(\d{1,10})(?:,(\d{1,9}))?,*", ",".join(words))):
            raise Unusable(f"its GENERATE has {', '.join(words)!r} for a first number, a last and a step")
        first, last = scope.shift + int(found[1]), scope.shift + min(int(found[2]), SCOPE - 1)
        if last < first:
            raise Unusable(f"its GENERATE runs backwards, from {found[1]} to {found[2]}")
        start, stop = np.searchsorted(self._known[space], [first, last + 1])
        ids = self._known[space][start:stop]
        return ids[(ids - first) % max(int(found[3] or 1), 1) == 0]

    def members(self, space: str, words: Iterable[str], scope: Scope) -> Integers:
        """Return the numbers that the words stand for: numbers or sets, which may have an instance in front."""
        numbers, found = list[int](), list[Integers]()
        for word in words:
            owner, key = (scope, word) if word.isdecimal() else self._resolved(space, word, scope)
            if key.isdecimal() and word.rpartition(".")[2].isdecimal() and int(key) < SCOPE:
                numbers.append(owner.shift + int(key))
            else:
                found += self._named(space, word, scope).ids
        return joined_ids([np.array(numbers, dtype=np.int64), *found])

    def _resolved(self, space: str, word: str, scope: Scope) -> tuple[Scope, str]:
        key = key_of(word)
        if (space, scope, key) in self._sets:  # CalculiX allows dots in a name
            return scope, key
        for path in (key, key.removeprefix(f"{self._assembly}.")):
            owner, _, own = path.partition(".")
            if own and owner in self._instances:
                return self._instances[owner], own
        return scope, key.removeprefix(f"{self._assembly}.")

    def _named(self, space: str, word: str, scope: Scope) -> _Set:
        if (found := self._sets.get((space, *self._resolved(space, word, scope)))) is None:
            raise Unusable(f"it uses {word!r}, which is no number and no set defined before it")
        if found.fault:
            raise Unusable(f"it uses {word!r}, and {found.fault}")
        return found

    def _extend_surface(self, own: _Set, card: KeywordCard, rows: Sequence[list[str]], scope: Scope) -> None:
        kind = card.choice("TYPE", "ELEMENT", "NODE")
        if "COMBINE" in card.options:
            parts = [self._named("SURFACE", word, scope) for row in rows for word in row if word]
            _combine(own, card.choice("COMBINE", "UNION", "INTERSECTION", "DIFFERENCE"), parts)
        elif kind not in ("ELEMENT", "NODE"):
            raise Unusable(f"a surface of the type {kind} is not made of the mesh's faces")
        elif own.is_of_nodes != (kind == "NODE"):
            raise Unusable("it is given by nodes and by elements")
        elif kind == "NODE":
            own.ids.append(self.members("NSET", (row[0] for row in rows if row[0]), scope))
        else:
            by_side = defaultdict(list)
            for name, side, *_ in ([*row, ""] for row in rows):
                by_side[side.upper()].append(name)
            for side, words in by_side.items():
                ids = require_listed(self.members("ELSET", filter(None, words), scope), self._known["ELSET"], "element")
                if "" in words:  # all elements
                    cells = self._deck.cell_ids
                    ids = cells if scope == ASSEMBLY else cells[cells // SCOPE == scope.shift // SCOPE]
                own.faces += self._faces(ids, side)

    def _faces(self, ids: Integers, side: str) -> list[Block]:
        deck, is_shell = self._deck, np.isin(ids, self._shells)
        if side == "EDGE" and deck.dimension == 2:
            return deck.free_faces(ids)
        faces = [_shell_side(block, side) for block in deck.among(ids[is_shell])]
        if not side:
            return faces + deck.free_faces(ids[~is_shell]) + deck.shells_and_lines(ids[~is_shell])
        for block in deck.among(ids[~is_shell]):
            faces.append(block if side in _WHOLE_FACES and block.dimension < 3 else _side(block, side, "S", 1))
        return faces

    def publish(self, with_a_section: Collection[tuple[Scope, str]]) -> None:
        """Give the deck its sets. A name that several instances have is also given with each instance in front."""
        by_name: dict[str, dict[Scope, dict[str, _Set]]] = defaultdict(lambda: defaultdict(dict))
        for (space, scope, key), each in sorted(self._sets.items(), key=lambda item: item[1].place):
            if not each.is_hidden:
                by_name[key][scope][space] = each
        qualified: dict[str, Members] = {}
        for key, scopes in by_name.items():
            spellings = {scope: next(iter(sets.values())).spelling for scope, sets in scopes.items()}
            name = spellings.get(ASSEMBLY, next(iter(spellings.values())))
            full = {s: f"{s.name}.{spellings[s]}" if len(scopes) > 1 and s != ASSEMBLY else name for s in scopes}
            self._name_points(name, scopes, full)
            meanings = {}
            for scope, sets in scopes.items():
                try:
                    meanings[scope] = self._reconciled(full[scope], sets, (scope, key) in with_a_section)
                except Unusable as cause:
                    meanings[scope] = Members([], str(cause))
            inner = {full[scope]: meaning for scope, meaning in meanings.items() if full[scope] != name}
            qualified |= inner
            meaning = self._unqualified(meanings, list(map(repr, inner)))
            # Where the parts spell it differently, no spelling picks one of them.
            for spelling in dict.fromkeys([name, *(spellings.values() if meaning.fault else [])]):
                self._deck.name(spelling, meaning)
        for name, meaning in qualified.items():
            self._deck.name(name, meaning)

    def _name_points(self, name: str, scopes: Mapping[Scope, Mapping[str, _Set]], full: Mapping[Scope, str]) -> None:
        """Give the deck the node sets of one name as points. `full` is the name by which each scope's is known."""
        node_sets = {scope: sets["NSET"] for scope, sets in scopes.items() if "NSET" in sets}
        for scope, own in node_sets.items():
            self._deck.named_points[full[scope]] = self._point([own])
        if node_sets and ASSEMBLY not in node_sets:
            point = self._point(list(node_sets.values()))
            if point.fault and len(node_sets) > 1:
                qualified = listing([repr(full[scope]) for scope in node_sets])
                point = NamedPoint(fault=f"{point.fault}; those of single instances are {qualified}")
            self._deck.named_points[name] = point

    def _point(self, node_sets: Sequence[_Set]) -> NamedPoint:
        for each in (each for each in node_sets if each.fault):
            return NamedPoint(fault=each.fault)
        return self._deck.point(joined_ids(ids for each in node_sets for ids in each.ids))

    def _unqualified(self, meanings: Mapping[Scope, Members], qualified: Sequence[str]) -> Members:
        """Return what a name means without an instance in front."""
        note, parts = self._deck.findings.note, {scope.part for scope in meanings}
        if len(meanings) == 1:
            return next(iter(meanings.values()))
        if ASSEMBLY in meanings:
            note("A name that the assembly has means the assembly's set. The instances' namesakes are {}", *qualified)
            return meanings[ASSEMBLY]
        blocks = [block for each in meanings.values() for block in each.blocks]
        if len(parts) > 1 or not all(parts):
            return Members(blocks, f"it is ambiguous, as several parts have such a set; use {listing(qualified)}")
        note("A part's set covers all instances of the part. Those of single instances are {}", *qualified)
        return Members(blocks, next((each.fault for each in meanings.values() if each.fault), ""))

    def _reconciled(self, name: str, sets: Mapping[str, _Set], has_a_section: bool) -> Members:
        """Return the one meaning of the element set, the surface and the node set that share a name."""
        deck = self._deck
        for each in (each for each in sets.values() if each.fault):
            raise Unusable(each.fault)
        cells, walls = self._cells_and_walls(sets)
        for each in (each for each in sets.values() if each.is_of_nodes):
            numbers = require_listed(joined_ids(each.ids), deck.node_ids, "node")
            rows = np.unique(rows_of(deck.node_ids, numbers))
            if any(self._are_its_nodes(rows, blocks) for blocks in (cells, *walls) if blocks):
                continue
            wall = deck.wall(name, numbers)
            # For a face or an edge, Abaqus/CAE writes its nodes, and under the same name the cells that touch it.
            are_behind = not has_a_section and _all_touch(cells, rows)
            if wall.doubt and (are_behind or not (cells or walls)):
                return Members(cells or wall.faces, f"its node set names no wall: {wall.doubt}")
            if wall.doubt:
                continue
            walls.append(wall.faces)
            ids = joined_ids(sets["ELSET"].ids if "ELSET" in sets else [])
            if are_behind and self._instances and np.isin(deck.cell_ids[wall.cells], ids).all():
                deck.findings.note("The sets {} are taken as faces, and not as the cells behind them", repr(name))
                cells = []
        first, *others = walls or [[]]
        if any(_keys(other) != _keys(first) for other in others):
            raise Unusable("it is ambiguous, as the sets and surfaces of that name hold different faces")
        return Members([*cells, *first])

    def _cells_and_walls(self, sets: Mapping[str, _Set]) -> tuple[list[Block], list[list[Block]]]:
        """Return the cells of an element set and a surface of one name, and the wall that each gives."""
        top, ids = self._deck.dimension, joined_ids(sets["ELSET"].ids if "ELSET" in sets else [])
        # People delete the plane elements from Gmsh's export, and keep their sets for the node set of the same name.
        is_deleted = len(sets) > 1 and not np.isin(ids, self._known["ELSET"]).any()
        elements = [] if is_deleted else self._deck.among(require_listed(ids, self._known["ELSET"], "element"))
        cells, skin = ([block for block in elements if block.dimension == each] for each in (top, top - 1))
        surface = [block for block in sets["SURFACE"].faces if len(block.nodes)] if "SURFACE" in sets else []
        if len({block.dimension for block in surface}) > 1:
            raise Unusable("it has both faces and edges of elements")
        if surface and surface[0].dimension == top:  # the face of a plane mesh
            if cells and _keys(cells) != _keys(surface):
                raise Unusable("it is ambiguous, as an element set and a surface of that name differ")
            cells, surface = surface, []
        return cells, [wall for wall in (skin, surface) if wall]

    def _are_its_nodes(self, rows: Integers, blocks: Sequence[Block]) -> bool:
        """Tell whether a node set only repeats these elements or faces, apart from nodes on their edges."""
        corners = np.unique(joined_ids(block.corners for block in blocks))
        return np.array_equal(corners, rows[self._deck.is_corner[rows]])


def _keys(blocks: Iterable[Block]) -> set[tuple[int, ...]]:
    return {tuple(key) for block in blocks for key in face_keys(block.corners).tolist()}


def _all_touch(cells: Sequence[Block], nodes: Integers) -> bool:
    """Tell whether there are cells, each with some of these nodes, and together with all."""
    have_all = np.isin(nodes, joined_ids(block.nodes for block in cells)).all()
    return bool(cells and have_all and all(np.isin(block.nodes, nodes).any(axis=1).all() for block in cells))


def _side(block: Block, side: str, letter: str, first: int) -> Block:
    """Return the side whose label is the letter and a number, if those count from `first`."""
    sides = SIDES.get(block.kind, [])
    labels = [f"{letter}{number}" for number in range(first, first + len(sides))]
    if side not in labels:
        raise Unusable(f"it has the side {side} of a {block.kind}, which is no face")
    return face_block(block.nodes[:, sides[labels.index(side)]])


def _shell_side(block: Block, side: str) -> Block:
    """Return a shell or its edge: E1 to E4 in Abaqus, and S3 to S6, after its two faces, in CalculiX."""
    if side in ("", "S1", "S2", *_WHOLE_FACES):
        return block
    return _side(block, side, "E", 1) if side.startswith("E") else _side(block, side, "S", 3)


def _combine(own: _Set, operation: str, parts: Sequence[_Set]) -> None:
    if len({part.is_of_nodes for part in parts}) != 1:
        raise Unusable("it combines no surfaces, or those of nodes with those of elements")
    own.is_of_nodes = parts[0].is_of_nodes
    if operation == "UNION":
        own.ids += [ids for part in parts for ids in part.ids]
        own.faces += [block for part in parts for block in part.faces]
    elif operation in ("INTERSECTION", "DIFFERENCE") and len(parts) == 2:
        (first, second), is_common = parts, operation == "INTERSECTION"
        own.ids += [ids[np.isin(ids, joined_ids(second.ids)) == is_common] for ids in first.ids]
        keys = _keys(second.faces)
        for block in first.faces:
            kept = [(tuple(key) in keys) == is_common for key in face_keys(block.corners).tolist()]
            own.faces.append(block.where(np.array(kept, dtype=bool)))
    else:
        raise Unusable(f"COMBINE={operation} of {len(parts)} surfaces is not read")
