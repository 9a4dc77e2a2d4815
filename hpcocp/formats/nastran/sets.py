"""The sets of a Nastran deck, and the names that preprocessors give them in comments. Not collective.

A set is named after its card and its id, as in `set-10`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from hpcocp.arrays import Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import members, rows_of
from hpcocp.formats.common.deck import Deck, Members, Unusable, require_listed
from hpcocp.formats.common.node_sets import SIDES
from hpcocp.formats.nastran.cards import Card, DeckText
from hpcocp.mesh.elements import Block, Kind, face_block, merged
from hpcocp.mesh.named_points import NamedPoint

_SURFACE_CARDS = ("CHBDYE", "CHBDYG", "CHBDYP")
SET_CARDS = ("SET", "SET1", "SET3", "SURF", "BSURF", "BSURFS", "PLOAD4", *_SURFACE_CARDS, "CONV", "QBDY1", "QBDY3")
_CHBDYE_SIDES: dict[Kind, list[list[int]]] = {  # a plane element's first side is itself, and so is its last
    "line": [],
    "triangle": [[0, 1, 2], *SIDES["triangle"], [0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3], *SIDES["quadrilateral"], [0, 1, 2, 3]],
    "tetrahedron": SIDES["tetrahedron"],
    "pyramid": SIDES["pyramid"],
    "prism": [SIDES["prism"][side] for side in (0, 2, 3, 4, 1)],
    "hexahedron": [SIDES["hexahedron"][side] for side in (0, 2, 3, 4, 5, 1)],
}
_CHBDYG_CORNERS = {"AREA3": 3, "AREA6": 3, "AREA4": 4, "AREA8": 4}
_HYPERMESH_KINDS = {"1": "GRID", "2": "ELEM"}
_HYPERMESH_SET = re.compile(r'\$HMSET\s+(?P<id>\d+)\s+(?P<kind>\d+)\s*"(?P<name>[^"]+)"')
_SET_NAMES = (_HYPERMESH_SET, re.compile(r"\$ANSA_NAME_COMMENT;(?P<id>\d+);SET;(?P<name>[^;]+);"))
_PROPERTY_NAMES = (
    re.compile(r'\$HMNAME PROP\s+(?P<id>\d+)\s*"(?P<name>[^"]+)"'),
    re.compile(r"\$ANSA_NAME_COMMENT;(?P<id>\d+);P(?:SOLID|SHELL|COMP|ROD|BAR|BEAM);(?P<name>[^;]+);"),
    re.compile(r"\$ Femap[\w ]* Property (?P<id>\d+) : (?P<name>.*\S)"),
    re.compile(r'\$ Pset: "(?P<name>[^"]+)" will be imported as: "\w+\.(?P<id>\d+)"'),
)
_COMPONENT = re.compile(r'\$HMNAME COMP\s+(\d+)\s*"([^"]+)"\s*(\d+(?=\s*"))?')
_CONTROL_SET = re.compile(r"(?im)^\s*SET\s+(\d+)\s*=((?:.*,[ \t]*\n)*.*)")


def add_sets(deck: Deck, cards: Mapping[str, list[Card]], text: DeckText, by_property: Sequence[Block]) -> None:
    """Give the deck its named sets. `by_property` are its elements, with their properties as groups."""
    found = _SetReader(deck, cards, by_property).read(text)
    points = deck.named_points
    for name, meanings in _names(text.comments).items():
        known = {}
        for each in meanings:
            own = found.get(each, Members([])) if isinstance(each, str) else Members(members(by_property, [each]))
            if own.blocks or own.fault:
                known[each] = own
        if len(known) > 1:
            found.setdefault(name, Members([], f"it is the name of {' and of '.join(map(str, known))}; use those"))
        elif known:
            found.setdefault(name, known.popitem()[1])
        node_sets = list(dict.fromkeys(each for each in meanings if isinstance(each, str) and each in points))
        if len(node_sets) > 1:
            points.setdefault(name, NamedPoint(fault=f"it is the name of {' and of '.join(node_sets)}; use those"))
        elif node_sets:
            points.setdefault(name, points[node_sets[0]])
    for name, (blocks, fault) in found.items():
        deck.name(name, Members(merged(Block(block.kind, block.corners) for block in blocks), fault))


def _lists(cards: Mapping[str, list[Card]], text: DeckText) -> list[tuple[str, str, list[str]]]:
    """Return the id of each SET, SET1 and SET3, the kind of its members if that is stated, and their list."""
    stated = filter(None, map(_HYPERMESH_SET.match, text.comments))
    kinds = {found["id"]: _HYPERMESH_KINDS.get(found["kind"], "") for found in stated}
    lists = [(card.text(1), kinds.get(card.text(1), ""), card.fields[2:]) for card in cards["SET1"]]
    lists += [(card.text(1), card.text(2), card.fields[3:]) for card in cards["SET3"]]
    for card in cards["SET"]:  # OptiStruct's
        kind = f"{card.text(2)} {card.text(3) or 'LIST'}".removesuffix(" LIST")
        lists.append((card.text(1), "PROP" if kind == "ELEM PROP" else kind, card.fields[4:]))
    in_the_bulk = {number for number, _, _ in lists}
    for number, words in _CONTROL_SET.findall("\n".join(text.control)):
        if number in kinds and number not in in_the_bulk:  # others may as well list frequencies or modes
            lists.append((number, kinds[number], words.upper().replace(",", " ").split()))
    return lists


def _names(comments: Sequence[str]) -> dict[str, list[int | str]]:
    """Return the ids of properties, and the sets, that each name in the comments belongs to."""
    names: dict[str, list[int | str]] = defaultdict(list)
    # HyperMesh's components are the properties, unless it says which elements they hold.
    by_property = not any(line.startswith(("$HMMOVE", "$HMCOMP ID")) for line in comments)
    components: dict[int, list[str]] = defaultdict(list)
    for line in comments:
        for found in filter(None, (pattern.match(line) for pattern in _PROPERTY_NAMES)):
            names[found["name"]].append(int(found["id"]))
        for found in filter(None, (pattern.match(line) for pattern in _SET_NAMES)):
            names[found["name"]].append(f"set-{found['id']}")
        if by_property and (component := _COMPONENT.match(line)):
            components[int(component[3] or component[1])].append(component[2])
    for number, (name, *others) in components.items():
        if not others:
            names[name].append(number)
    return names


def _listed(words: Sequence[str], known: Integers, what: str) -> Integers:
    """Return the numbers in a list such as 1, 5 THRU 9 BY 2. A range may pass over numbers that are not `known`."""
    singles, ranges = list[int](), list[Integers]()
    for item in re.findall(r"\d+ THRU \d+(?: BY \d+)?(?!\S)|\S+", " ".join(filter(None, words))):
        if not item.replace(" THRU ", "").replace(" BY ", "").isdecimal():
            raise Unusable(f"its list has {item!r}, which is not read")
        first, *rest = map(int, item.split()[::2])
        if rest:
            (low, high), step = sorted((first, rest[0])), max(rest[1], 1) if rest[1:] else 1
            ranges.append(known[(known >= low) & (known <= high) & ((known - first) % step == 0)])
        else:
            singles.append(first)
    return joined_ids([require_listed(np.array(singles, dtype=np.int64), known, what), *ranges])


class _SetReader:
    def __init__(self, deck: Deck, cards: Mapping[str, list[Card]], by_property: Sequence[Block]) -> None:
        self._deck, self._cards, self._by_property = deck, cards, by_property
        self._surfaces = {card.integer(1): card for name in _SURFACE_CARDS for card in cards[name]}
        self._surface_ids = np.array(list(self._surfaces), dtype=np.int64)
        self._element_ids = joined_ids([deck.element_ids, self._surface_ids])
        self._found: dict[str, Members] = {}

    @contextmanager
    def _adding_to(self, name: str) -> Iterator[list[Block]]:
        """Give the list of a set's members. The first failure in finding them makes the set unusable."""
        try:
            yield self._found.setdefault(name, Members([])).blocks
        except (Unusable, InputError) as cause:
            self._found[name] = Members([], self._found[name].fault or str(cause))

    def read(self, text: DeckText) -> dict[str, Members]:
        """Return the sets that the cards define, in the order that the mesh's digest depends on."""
        cards = self._cards
        for number, kind, words in _lists(cards, text):
            is_taken = (name := f"set-{number.lower()}") in self._found
            with self._adding_to(name) as blocks:
                if is_taken:
                    self._deck.named_points[name] = NamedPoint(fault="two sets have that id")
                    raise Unusable("two sets have that id")
                blocks += self._set(name, kind, words)
        for card in cards["SURF"]:
            self._found[f"surf-{card.text(1).lower()}"] = Members([], "OptiStruct's SURF is not read")
        for card in cards["BSURF"]:
            with self._adding_to(f"bsurf-{card.text(1)}") as blocks:
                ids = _listed(card.fields[2:], self._element_ids, "element")
                blocks += self._deck.free_faces(ids) + self._deck.shells_and_lines(ids)
        for card in cards["BSURFS"]:
            for first in (index for index in range(5, len(card.fields), 4) if card.text(index)):
                with self._adding_to(f"bsurfs-{card.text(1)}") as blocks:
                    corners = set(self._nodes(card, range(first + 1, first + 4)))
                    blocks += self._one_face(card.integer(first), corners.issubset)
        for card in cards["PLOAD4"]:
            with self._adding_to(f"pload4-{card.text(1)}") as blocks:
                blocks += self._loaded_face(card)
        for card in cards["CONV"]:
            with self._adding_to(f"pconv-{card.text(2)}") as blocks:
                blocks.append(self._surface(card.integer(1)))
        for card in (*cards["QBDY1"], *cards["QBDY3"]):
            with self._adding_to(f"qbdy-{card.text(1)}") as blocks:
                words = card.fields[3 if card.name == "QBDY1" else 4 :]
                blocks += map(self._surface, _listed(words, self._surface_ids, "surface element").tolist())
        return {name: Members([], each.fault) if each.fault else each for name, each in self._found.items()}

    def _set(self, name: str, kind: str, words: Sequence[str]) -> list[Block]:
        deck = self._deck
        if not kind:
            numbers = [int(word) for word in words if word.isdecimal()]
            known = {"GRID": deck.node_ids, "ELEM": self._element_ids}
            fits = [each for each, ids in known.items() if np.isin(numbers, ids).all()]
            if len(fits) != 1:
                raise Unusable("a SET1 does not say whether it lists nodes or elements; use a SET3")
            kind = fits[0]
        if kind == "GRID":
            nodes = _listed(words, deck.node_ids, "node")
            deck.named_points[name] = deck.point(nodes)
            wall = deck.wall(name, nodes)
            if wall.doubt:
                raise Unusable(wall.doubt)
            return wall.faces
        if kind in ("ELEM", "ELEMENT"):
            ids = _listed(words, self._element_ids, "element")
            return deck.among(ids) + [self._surface(each) for each in np.intersect1d(ids, self._surface_ids).tolist()]
        if kind == "PROP":
            properties = np.unique(joined_ids(block.groups for block in self._by_property))
            return members(self._by_property, _listed(words, properties, "property"))
        raise Unusable(f"a set of the type {kind} is not read")

    @cached_property
    def _places(self) -> dict[int, tuple[Block, int]]:
        return {n: (block, row) for block in self._deck.elements for row, n in enumerate(block.numbers.tolist())}

    @cached_property
    def _rows(self) -> dict[int, int]:
        ids = self._deck.node_ids
        return dict(zip(ids.tolist(), rows_of(ids, ids).tolist(), strict=True))

    def _element(self, number: int) -> Block:
        if number not in self._places:
            raise Unusable(f"it lists the element {number}, which the mesh does not have")
        block, row = self._places[number]
        return Block(block.kind, block.nodes[row : row + 1])

    def _nodes(self, card: Card, indices: Sequence[int]) -> list[int]:
        numbers = [card.integer(index) for index in indices]
        for number in (each for each in numbers if each not in self._rows):
            raise Unusable(f"it lists the node {number}, which the mesh does not have")
        return [self._rows[number] for number in numbers]

    def _one_face(self, number: int, fits: Callable[[list[int]], bool]) -> list[Block]:
        element = self._element(number)
        faces = [face_block(element.nodes[:, side]) for side in SIDES.get(element.kind, [])]
        if len(found := [face for face in faces if fits(face.nodes[0].tolist())]) != 1:
            raise Unusable(f"its nodes pick no one face of the element {number}")
        return found

    def _loaded_face(self, card: Card) -> list[Block]:
        """Return a PLOAD4's face, by a corner G1 and the corner across from it or, in a tetrahedron, off it."""
        if card.text(7) == "THRU":
            return self._deck.among(_listed([card.text(2), "THRU", card.text(8)], self._element_ids, "element"))
        element = self._element(number := card.integer(2))
        if element.dimension < 3:
            if card.text(13) == "LINE":
                raise Unusable("a PLOAD4 on an edge is not read")
            return [element]
        if element.kind == "tetrahedron":
            (off,) = self._nodes(card, [8])
            return self._one_face(number, lambda face: off not in face)
        if not card.integer(8, 0):
            (first,) = self._nodes(card, [7])
            return self._one_face(number, lambda face: len(face) == 3 and first in face)
        ends = set(self._nodes(card, [7, 8]))

        def fits(face: list[int]) -> bool:
            if len(face) == 4:
                return ends in ({*face[::2]}, {*face[1::2]})
            return element.kind == "pyramid" and ends <= {*face}  # neighbours in its base pick the triangle above

        return self._one_face(number, fits)

    def _surface(self, number: int) -> Block:
        """Return the face that a CHBDYE, CHBDYG or CHBDYP covers."""
        if (card := self._surfaces.get(number)) is None:
            raise Unusable(f"it lists the surface element {number}, which the mesh does not have")
        if card.name == "CHBDYE":
            element, side = self._element(card.integer(2)), card.integer(3)
            if not 1 <= side <= len(sides := _CHBDYE_SIDES[element.kind]):
                raise Unusable(f"CHBDYE {number} is on side {side} of a {element.kind}, which is no face")
            return face_block(element.nodes[:, sides[side - 1]])
        if card.name == "CHBDYG" and card.text(3) in _CHBDYG_CORNERS:
            corners = self._nodes(card, range(9, 9 + _CHBDYG_CORNERS[card.text(3)]))
        elif card.name == "CHBDYP" and card.text(3) == "LINE" and self._deck.dimension == 2:
            corners = self._nodes(card, [6, 7])
        else:
            raise Unusable(f"{card.name} {number} is of the type {card.text(3)}, which is no face")
        return face_block(np.array([corners]))
