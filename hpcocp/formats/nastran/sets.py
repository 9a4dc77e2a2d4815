"""The sets of a Nastran deck, and the names that preprocessors give them in comments. Not collective.

A set is named after its card and its id, as in `set-10`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from hpcocp.arrays import Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.deck import Deck, Unusable, side_of
from hpcocp.formats.common.files import rows_of
from hpcocp.formats.common.node_sets import FACE_KINDS, SIDES
from hpcocp.formats.nastran.cards import Card, Text
from hpcocp.mesh.elements import Block, Kind

SET_CARDS = (
    "SET",
    "SET1",
    "SET3",
    "SURF",
    "BSURF",
    "BSURFS",
    "PLOAD4",
    "CHBDYE",
    "CHBDYG",
    "CHBDYP",
    "CONV",
    "QBDY1",
    "QBDY3",
)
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

Reading = Callable[[], list[Block]]


def add_sets(deck: Deck, cards: Mapping[str, list[Card]], text: Text, by_property: Sequence[Block]) -> None:
    """Give the deck its named sets."""
    sets = _Sets(deck, cards, by_property)
    readings: dict[str, list[Reading]] = defaultdict(list)
    for name, reading in sets.readings(text):
        readings[name].append(reading)
    found: dict[str, list[Block] | str] = {}
    for name, parts in readings.items():
        try:
            found[name] = [block for reading in parts for block in reading()]
        except (Unusable, InputError) as cause:
            found[name] = str(cause)
    for name, meanings in _names(text.comments).items():
        known = {each: found.get(each) if isinstance(each, str) else sets.with_properties([each]) for each in meanings}
        if known := {each: blocks for each, blocks in known.items() if blocks}:
            several = f"it is the name of {' and of '.join(map(str, known))}; use those"
            found.setdefault(name, several if len(known) > 1 else next(iter(known.values())) or "")
    for name, blocks in found.items():
        if isinstance(blocks, str):
            deck.refuse(name, blocks)
        else:
            deck.name(name, _merged(blocks))


def _names(comments: Sequence[str]) -> dict[str, list[int | str]]:
    """For each name, the ids of properties and the sets that have it."""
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


def _merged(blocks: Sequence[Block]) -> list[Block]:
    by_kind: dict[Kind, list[Integers]] = defaultdict(list)
    for block in blocks:
        by_kind[block.kind].append(block.corners)
    return [Block(kind, np.concatenate(corners)) for kind, corners in by_kind.items()]


def _listed(words: Sequence[str], known: Integers, what: str) -> Integers:
    """The numbers in a list such as 1, 5 THRU 9 BY 2. A range may pass over numbers that the deck does not use."""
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
    if len(missing := np.setdiff1d(singles, known)):
        raise Unusable(f"it lists the {what} {int(missing[0])}, which the mesh does not have")
    return joined_ids([np.array(singles, dtype=np.int64), *ranges])


class _Sets:
    def __init__(self, deck: Deck, cards: Mapping[str, list[Card]], by_property: Sequence[Block]) -> None:
        self._deck, self._cards, self._by_property = deck, cards, by_property
        self._surfaces = {card.integer(1): card for name in ("CHBDYE", "CHBDYG", "CHBDYP") for card in cards[name]}
        self._surface_ids = np.array(list(self._surfaces), dtype=np.int64)
        self._element_ids = joined_ids([*(ids for ids, _ in deck.elements), self._surface_ids])

    def readings(self, text: Text) -> Iterator[tuple[str, Reading]]:
        """A set's name, and how to find some of its members."""
        cards = self._cards
        stated = filter(None, map(_HYPERMESH_SET.match, text.comments))
        kinds = {found["id"]: _HYPERMESH_KINDS.get(found["kind"], "") for found in stated}
        lists = [(card.text(1), kinds.get(card.text(1), ""), card.fields[2:]) for card in cards["SET1"]]
        lists += [(card.text(1), card.text(2), card.fields[3:]) for card in cards["SET3"]]
        for card in cards["SET"]:  # OptiStruct's
            way = card.text(3) or "LIST"
            kind = {("ELEM", "PROP"): "PROP"}.get((card.text(2), way), f"{card.text(2)} {way}".removesuffix(" LIST"))
            lists.append((card.text(1), kind, card.fields[4:]))
        in_the_bulk = {number for number, _, _ in lists}
        for number, words in _CONTROL_SET.findall("\n".join(text.control)):
            if number in kinds and number not in in_the_bulk:  # others may as well list frequencies or modes
                lists.append((number, kinds[number], words.upper().replace(",", " ").split()))
        seen = set[str]()
        for number, kind, words in lists:
            name = f"set-{number.lower()}"
            yield (
                name,
                partial(_refused, "two sets have that id") if name in seen else partial(self._set, name, kind, words),
            )
            seen.add(name)
        for card in cards["SURF"]:
            yield f"surf-{card.text(1).lower()}", partial(_refused, "OptiStruct's SURF is not read")
        for card in cards["BSURF"]:
            yield f"bsurf-{card.text(1)}", partial(self._skin, card.fields[2:])
        for card in cards["BSURFS"]:
            for first in (index for index in range(5, len(card.fields), 4) if card.text(index)):
                yield f"bsurfs-{card.text(1)}", partial(self._face_with_three_corners, card, first)
        for card in cards["PLOAD4"]:
            yield f"pload4-{card.text(1)}", partial(self._loaded_face, card)
        for card in cards["CONV"]:
            yield f"pconv-{card.text(2)}", partial(self._surface_of, card)
        for name, first in (("QBDY1", 3), ("QBDY3", 4)):
            for card in cards[name]:
                yield f"qbdy-{card.text(1)}", partial(self._surfaces_in, card.fields[first:])

    def with_properties(self, numbers: Sequence[int] | Integers) -> list[Block]:
        blocks = (Block(each.kind, each.nodes[np.isin(np.asarray(each.groups), numbers)]) for each in self._by_property)
        return [block for block in blocks if len(block.nodes)]

    def _set(self, name: str, kind: str, words: Sequence[str]) -> list[Block]:
        deck = self._deck
        if not kind:
            numbers = [int(word) for word in words if word.isdecimal()]
            fits = [
                kind
                for kind, ids in (("GRID", deck.node_ids), ("ELEM", self._element_ids))
                if np.isin(numbers, ids).all()
            ]
            if len(fits) != 1:
                raise Unusable("a SET1 does not say whether it lists nodes or elements; use a SET3")
            kind = fits[0]
        if kind == "GRID":
            wall = deck.wall(name, _listed(words, deck.node_ids, "node"))
            if wall.doubt:
                raise Unusable(wall.doubt)
            return wall.faces
        if kind in ("ELEM", "ELEMENT"):
            ids = _listed(words, self._element_ids, "element")
            return deck.among(ids) + [self._surface(each) for each in np.intersect1d(ids, self._surface_ids).tolist()]
        if kind == "PROP":
            known = np.unique(joined_ids(np.asarray(block.groups) for block in self._by_property))
            return self.with_properties(_listed(words, known, "property"))
        raise Unusable(f"a set of the type {kind} is not read")

    def _skin(self, words: Sequence[str]) -> list[Block]:
        ids = _listed(words, self._element_ids, "element")
        return self._deck.free_faces(ids) + [
            each for each in self._deck.among(ids) if each.dimension < self._deck.dimension
        ]

    @cached_property
    def _places(self) -> dict[int, tuple[Block, int]]:
        return {number: (block, row) for ids, block in self._deck.elements for row, number in enumerate(ids.tolist())}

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
        faces = [side_of(element, side) for side in SIDES.get(element.kind, [])]
        if len(found := [face for face in faces if fits(face.nodes[0].tolist())]) != 1:
            raise Unusable(f"its nodes pick no one face of the element {number}")
        return found

    def _face_with_three_corners(self, card: Card, first: int) -> list[Block]:
        corners = self._nodes(card, range(first + 1, first + 4))
        return self._one_face(card.integer(first), set(corners).issubset)

    def _loaded_face(self, card: Card) -> list[Block]:
        """G1 is a corner of the face. The next field has the one across from it or, in a tetrahedron, off it."""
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
        if element.kind == "pyramid":  # two neighbours in its base pick the triangle above them
            return self._one_face(
                number, lambda face: ends in ({*face[::2]}, {*face[1::2]}) if len(face) == 4 else ends <= {*face}
            )
        return self._one_face(number, lambda face: len(face) == 4 and ends in ({*face[::2]}, {*face[1::2]}))

    def _surface_of(self, convection: Card) -> list[Block]:
        return [self._surface(convection.integer(1))]

    def _surfaces_in(self, words: Sequence[str]) -> list[Block]:
        return [self._surface(each) for each in _listed(words, self._surface_ids, "surface element").tolist()]

    def _surface(self, number: int) -> Block:
        """The face that a CHBDYE, CHBDYG or CHBDYP covers."""
        if (card := self._surfaces.get(number)) is None:
            raise Unusable(f"it lists the surface element {number}, which the mesh does not have")
        if card.name == "CHBDYE":
            element, side = self._element(card.integer(2)), card.integer(3)
            if not 1 <= side <= len(sides := _CHBDYE_SIDES[element.kind]):
                raise Unusable(f"CHBDYE {number} is on side {side} of a {element.kind}, which is no face")
            return side_of(element, sides[side - 1])
        if card.name == "CHBDYG" and card.text(3) in _CHBDYG_CORNERS:
            corners = self._nodes(card, range(9, 9 + _CHBDYG_CORNERS[card.text(3)]))
        elif card.name == "CHBDYP" and card.text(3) == "LINE" and self._deck.dimension == 2:
            corners = self._nodes(card, [6, 7])
        else:
            raise Unusable(f"{card.name} {number} is of the type {card.text(3)}, which is no face")
        return Block(FACE_KINDS[len(corners)], np.array([corners]))


def _refused(cause: str) -> list[Block]:
    raise Unusable(cause)
