"""The mesh in a Nastran or OptiStruct deck, with its property ids and sets. Not collective.

meshio knows no included files, coordinate systems or sets, and loses elements in large fields.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats, Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.coordinate_systems import Frame, from_cylindrical, from_spherical
from hpcocp.formats.common.deck import ONLY_THE_MESH, SPARE_NODES, Deck, Findings, without_gaps
from hpcocp.formats.common.files import opened
from hpcocp.formats.nastran.cards import Card, read_cards, replication
from hpcocp.formats.nastran.keywords import AXISYMMETRIC, JOINTS, is_harmless
from hpcocp.formats.nastran.sets import SET_CARDS, add_sets
from hpcocp.mesh.elements import CELLS, MAX_GROUPS, Block, Kind, RawMesh

SUFFIXES = (".bdf", ".nas", ".fem", ".blk")
_ELEMENTS: dict[str, tuple[Kind, int]] = {  # with the most nodes that a card may list
    "CTETRA": ("tetrahedron", 10),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTPSTN", "CTRAX6", "CTRIAX", "CTRIAX6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQPSTN", "CQUADX8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), ("quadrilateral", 9)),
    **dict.fromkeys(("CBAR", "CBEAM", "CBEAM3", "CBEND", "CROD", "CTUBE", "CONROD"), ("line", 2)),
}
_NODE_ORDERS = {  # Nastran lists the edges that rise from the base before those of the top
    "CPENTA": [*range(9), 12, 13, 14, 9, 10, 11],
    "CHEXA": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
    "CTRIAX6": [0, 2, 4, 1, 3, 5],
}
_FRAMES = tuple(f"CORD{points}{kind}" for points in "12" for kind in "RCS")
_PLATES = ("PSHELL", "PSHEAR", "PPLANE")  # with their thickness in the third field
_BEAMS = ("PBAR", "PBARL", "PBCOMP", "PBEAM", "PBEAM3", "PBEAML", "PBEND", "PBMSECT", "PBRSECT", "PROD", "PTUBE")
_PROPERTIES = (*_PLATES, *_BEAMS, "PCOMP", "PCOMPG", "PCOMPP", "PLPLANE", "PSOLID", "PLSOLID")
_FIRST_THICKNESS = 11  # the field of T1, at an element's first corner
_THICKNESS_FLAGS = {"CTRIA3": 10, "CTRIAR": 10, "CQUAD4": 10, "CQUADR": 10, "CTRIA6": 14, "CQUAD8": 17}
_NO_PROPERTY = -1
_SIGNS = re.compile(rb"(?im)^[ \t]*(BEGIN[ \t]+BULK|CEND\b|GRID\*?[ \t,]+\d)")
_HEAD_BYTES = 2**20


def is_nastran(path: Path) -> bool:
    """Tell whether a file whose ending others use too is such a deck."""
    with opened(path) as file:
        return bool(_SIGNS.search(file.read(_HEAD_BYTES)))


def read_nastran(path: Path) -> RawMesh:
    """Read the mesh, with its properties as ids and its sets by name."""
    text, findings = read_cards(path), Findings()
    cards: dict[str, list[Card]] = defaultdict(list)
    for card in text.cards:
        cards[card.name].append(card)
    _check_names(cards, text.late_cards, findings)
    shapes = [card for card in text.cards if card.name in _ELEMENTS]
    properties = {card.integer(1): card for name in _PROPERTIES for card in cards[name]}
    deck = Deck(*_GridPoints(cards).nodes(), _elements(shapes, properties), findings)
    _check_sections(deck, shapes, properties)
    if text.ends < text.files:
        deck.check_for_a_cut(joined_ids([]), SPARE_NODES if text.ends else 0)
    numbered = _by_property(deck)
    add_sets(deck, cards, text, numbered)
    return deck.raw_mesh(numbered)


def _check_names(cards: Mapping[str, list[Card]], late_cards: Sequence[Card], findings: Findings) -> None:
    for card in cards.get("=", []):
        if card.text(1) != "=" and (card.text(1) in SET_CARDS or not is_harmless(card.text(1))):
            raise replication(card.text(1))
    for name in cards:
        if name in AXISYMMETRIC:
            findings.axisymmetric(name)
        elif name in JOINTS:
            findings.joint(name)
        elif is_harmless(name):
            findings.note(ONLY_THE_MESH)
        elif name not in (*_ELEMENTS, *_FRAMES, *SET_CARDS, "GRID", "GRDSET", "="):
            findings.unknown(name)
    for card in (each for each in late_cards if not is_harmless(each.name)):
        findings.unsupported["ENDDATA"] = f"ENDDATA in an included file ends the deck before its {card.name} cards"


class _GridPoints:
    """The nodes, and the coordinate systems that they are given in. Each may rest on others."""

    def __init__(self, cards: Mapping[str, list[Card]]) -> None:
        self._cards = cards["GRID"]
        self._default = next((card.integer(2, 0) for card in cards["GRDSET"]), 0)
        self._definitions: dict[int, Card] = {}
        for card in (card for name in _FRAMES for card in cards[name]):
            second = [Card([card.name, *card.fields[5:]])] if card.name[4] == "1" and card.text(5) else []
            for each in (card, *second):
                if _numbers(self._definitions.setdefault(each.integer(1), each)) != _numbers(each):
                    raise InputError(f"two coordinate systems have the same number, {each.integer(1)}")
        self._frames: dict[int, Frame | None] = {}

    def nodes(self) -> tuple[Integers, Floats]:
        ids = np.array([card.integer(1) for card in self._cards], dtype=np.int64)
        systems = np.array([card.integer(2, self._default) for card in self._cards], dtype=np.int64)
        points = np.array([[card.real(3), card.real(4), card.real(5)] for card in self._cards]).reshape(-1, 3)
        for system in np.unique(systems).tolist():
            points[systems == system] = self._placed(system, points[systems == system])
        return ids, points

    def _placed(self, system: int, coordinates: Floats) -> Floats:
        if system == 0:
            return coordinates
        if system not in self._definitions:
            raise InputError(f"it uses the coordinate system {system}, which no CORD1 or CORD2 card defines")
        card = self._definitions[system]
        if system not in self._frames:
            self._frames[system] = None
            origin, on_z, in_xz = self._three_points(card)
            self._frames[system] = Frame.with_z_axis(f"the coordinate system {system}", origin, on_z, in_xz)
        if (frame := self._frames[system]) is None:
            raise InputError(f"the coordinate system {system} is defined in terms of itself")
        straightened = {"C": from_cylindrical, "S": from_spherical}.get(card.name[-1], np.asarray)
        return frame.placed(straightened(coordinates))

    def _three_points(self, card: Card) -> Floats:
        if card.name[4] == "2":
            if len(card.fields) <= 9:
                raise InputError(f"{card.name} {card.text(1)} lacks the line with its third point")
            return self._placed(card.integer(2, 0), np.reshape([card.real(i) for i in range(3, 12)], (3, 3)))
        return np.concatenate([self._node(card.integer(index), card) for index in (2, 3, 4)])

    def _node(self, number: int, user: Card) -> Floats:
        for card in (each for each in self._cards if each.integer(1) == number):
            return self._placed(card.integer(2, self._default), np.array([[card.real(i) for i in (3, 4, 5)]]))
        raise InputError(f"{user.name} {user.text(1)} refers to a node that the file does not have, {number}")


def _numbers(frame: Card) -> list[str | float]:
    return [frame.name, *map(frame.real, range(1, 5 if frame.name[4] == "1" else 12))]


def _property(card: Card, properties: Mapping[int, Card]) -> int:
    """Return an element's property. A blank means the element's own number, if there is such a property."""
    if card.name == "CONROD":
        return _NO_PROPERTY
    return card.integer(2, card.integer(1) if card.integer(1) in properties else _NO_PROPERTY)


def _elements(cards: Sequence[Card], properties: Mapping[int, Card]) -> list[Block]:
    """Return the elements, with their properties as groups."""
    found: dict[tuple[Kind, int], list[list[int]]] = defaultdict(list)
    for card in cards:
        kind, most = _ELEMENTS[card.name]
        first, corners = 2 if card.name == "CONROD" else 3, CELLS[kind].corners
        # Gmsh adds the centres of faces.
        if CELLS[kind].dimension == 3 and any(map(str.isdigit, card.fields[first + max(CELLS[kind].quadratic) :])):
            raise InputError(f"{card.name} {card.text(1)} has more nodes than a {kind} of second order")
        places = [first + index for index in _NODE_ORDERS.get(card.name, range(most))]
        nodes = [card.integer(index) for index in places[:corners]]
        if any(card.fields[first + corners : first + most]):
            more = [card.integer(index, 0) for index in places[corners:]]
            nodes += more if any(more) else []
        found[kind, len(nodes)].append([card.integer(1), _property(card, properties), *nodes])
    tables = ((kind, np.array(rows, dtype=np.int64)) for (kind, _), rows in found.items())
    return [
        Block(kind, without_gaps(kind, rows[:, 2:]), groups=rows[:, 1], numbers=rows[:, 0]) for kind, rows in tables
    ]


def _check_sections(deck: Deck, shapes: Sequence[Card], properties: Mapping[int, Card]) -> None:
    conducting, thicknesses = [], set[float | str]()
    for card in (each for each in shapes if CELLS[_ELEMENTS[each.name][0]].dimension < 3):
        section, own = properties.get(_property(card, properties)), CELLS[_ELEMENTS[card.name][0]]
        found = _thicknesses(card, own.corners, section) if own.dimension == 2 else set()
        thicknesses |= found
        if found or card.name == "CONROD" or (own.dimension == 1 and section and section.name in _BEAMS):
            conducting.append(card.integer(1))
    deck.check_sections(np.array(conducting, dtype=np.int64))
    if deck.dimension == 2:
        deck.findings.thicknesses(thicknesses)


def _thicknesses(card: Card, corners: int, section: Card | None) -> set[float | str]:
    """Return the thicknesses at a plane element's corners, or none if no section gives it one."""
    plain: float | str = 0.0
    if section and section.name in _PLATES:
        plain = section.real(3)
    elif section and section.name.startswith("PCOMP"):
        plain = f"that of {section.name} {section.text(1)}"
    indices = range(_FIRST_THICKNESS, _FIRST_THICKNESS + corners)
    if card.name.startswith("CPLSTS") and any("." in word for word in card.fields[_FIRST_THICKNESS:]):
        return {plain, f"that at the corners of a {card.name}"}
    if card.name not in _THICKNESS_FLAGS or not any(map(card.text, indices)):
        return {plain} if plain else set()
    are_factors = card.text(_THICKNESS_FLAGS[card.name]) == "1"
    factor = plain if are_factors and isinstance(plain, float) else 1.0
    return {factor * card.real(index) or plain for index in indices}


def _by_property(deck: Deck) -> list[Block]:
    if len(np.unique(joined_ids(block.groups for block in deck.elements))) > MAX_GROUPS:
        deck.findings.note(f"The deck has more than {MAX_GROUPS} properties, so their ids name no sets")
        return []
    return [block.where(block.groups != _NO_PROPERTY) for block in deck.elements]
