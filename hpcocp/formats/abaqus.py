"""The mesh in an Abaqus or CalculiX input file, with its sets and surfaces. Not collective.

meshio knows no parts, instances, surfaces or heat transfer elements, and keeps only the last block of nodes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.formats.serial import assembled, decoded, rows_of, unpacked, with_a_warning_if_cut_short, with_named_sets
from hpcocp.mesh.elements import Block, Kind, RawMesh

MOST_NESTED_FILES = 10
_SOLIDS: dict[int, Kind] = {
    **dict.fromkeys((4, 10), "tetrahedron"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 15), "prism"),
    **dict.fromkeys((8, 20, 27), "hexahedron"),
}
_SHEETS: dict[int, Kind] = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_SIDES: dict[Kind, list[list[int]]] = {  # S1, S2, and so on
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_SIDE_KINDS: dict[int, Kind] = {2: "line", 3: "triangle", 4: "quadrilateral"}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_JOINTS = ("TIE", "CONTACT PAIR", "EQUATION", "MPC")
_WITHOUT_SHAPE = re.compile(r"MASS|HEATCAP|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|D?GAP")
_SCOPE = 2**32  # an id is made unique by adding this times the number of its instance


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]

    @property
    def words(self) -> list[str]:
        return [word.strip().strip('"') for word in ",".join(self.lines).split(",") if word.strip()]


class _Sets:
    """Lists of ids by name. Abaqus ignores the case of names, so the first spelling is kept."""

    def __init__(self) -> None:
        self.members: dict[str, list[Integers]] = defaultdict(list)
        self.spelling: dict[str, str] = {}

    def add(self, name: str, ids: Integers) -> None:
        self.members[name.upper()].append(ids)
        self.spelling.setdefault(name.upper(), name)

    def __getitem__(self, name: str) -> Integers:
        if name.upper() not in self.members:
            raise InputError(f"it uses the set {name!r} before defining it")
        return np.concatenate(self.members[name.upper()])


@dataclass
class _Model:
    nodes: list[tuple[Integers, Floats]] = field(default_factory=list)
    elements: list[tuple[Integers, Block]] = field(default_factory=list)  # their nodes by id
    node_sets: _Sets = field(default_factory=_Sets)
    element_sets: _Sets = field(default_factory=_Sets)
    surfaces: dict[str, list[tuple[Integers, int]]] = field(default_factory=dict)  # elements, and their side
    instances: dict[str, int] = field(default_factory=lambda: {"": 0})  # what each adds to its ids
    hidden: set[str] = field(default_factory=set)  # sets that only serve to define others
    warnings: list[str] = field(default_factory=list)
    axisymmetric: str = ""  # a type of such elements, if it has one


def read_abaqus(path: Path) -> RawMesh:
    model, parts = _Model(), dict[str, list[_Card]]()
    cards = _cards(path)
    for card in cards:
        if card.keyword == "PART":
            parts[card.options["NAME"].upper()] = _until(cards, "END PART")
        elif card.keyword == "INSTANCE":
            own = parts[card.options["PART"].upper()] + _until(cards, "END INSTANCE")
            _add_instance(model, card.options["NAME"], own, card.lines)
        else:
            _add(model, card, "")
    if len(model.instances) == 1:  # parts without an assembly
        for name, own in parts.items():
            _add_instance(model, name, own, [])
    return _raw_mesh(model)


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    if depth > MOST_NESTED_FILES or not path.is_file():
        raise InputError(f"its included file {path.name} is missing, or includes itself")
    with unpacked(path) as plain:
        text = decoded(plain.read_bytes())
    for line in filter(None, map(str.strip, text.splitlines())):
        source = re.search(r'(?i),\s*input\s*=\s*"?([^,"]+)', line) if line[0] == "*" else None
        if not line.startswith("**"):
            if not line.upper().startswith("*INCLUDE"):
                yield line
            if source and re.match(r"(?i)\*(include|node|element)\s*,", line):
                yield from _lines(path.parent / source[1].strip(), depth + 1)


def _cards(path: Path) -> Iterator[_Card]:
    heading, lines = "", list[str]()
    for line in (*_lines(path), "*"):
        if line[0] != "*" and heading.endswith(",") and not lines and re.match(r"[A-Za-z ]+=", line):
            heading += line
        elif line[0] != "*":
            lines.append(line)
        else:
            keyword, *options = (part.partition("=") for part in heading[1:].split(","))
            named = {key.strip().upper(): value.strip().strip('"') for key, _, value in options}
            yield _Card(" ".join(keyword[0].upper().split()), named, lines)
            heading, lines = line, []


def _until(cards: Iterator[_Card], end: str) -> list[_Card]:
    taken: list[_Card] = []
    for card in cards:
        if card.keyword == end:
            return taken
        taken.append(card)
    raise InputError(f"the file is truncated: it lacks *{end}")


def _add_instance(model: _Model, name: str, cards: list[_Card], placement: list[str]) -> None:
    """`placement` is a translation, and then a rotation about the line through two points."""
    from scipy.spatial.transform import Rotation  # slow to import, and only needed here

    model.instances[name.upper()], first = _SCOPE * len(model.instances), len(model.nodes)
    for card in cards:
        _add(model, card, name)
    numbers = [np.array([float(word.strip() or 0) for word in line.split(",")]) for line in placement]
    for _, points in model.nodes[first:]:
        if numbers:
            points[:, : len(numbers[0][:3])] += numbers[0][:3]
        if len(numbers) > 1:
            start, end, angle = numbers[1][:3], numbers[1][3:6], numbers[1][6]
            turn = Rotation.from_rotvec(angle * (end - start) / np.linalg.norm(end - start), degrees=True)
            points[:] = start + turn.apply(points - start)


def _add(model: _Model, card: _Card, instance: str) -> None:
    """A name within an instance gets that instance's name, and a dot, in front."""
    keyword, options, _ = card
    prefix, shift = f"{instance}." if instance else "", model.instances[instance.upper()]
    if keyword in _GENERATORS or (keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"):
        if card.lines:
            raise InputError(f"*{keyword} generates or maps the mesh; save it with all its nodes and elements in place")
    elif keyword in _JOINTS:
        model.warnings.append(f"*{keyword} is not read, so what it joins stays apart")
    elif keyword == "NODE":
        ids = _add_nodes(model, card, shift)
        if "NSET" in options:
            model.node_sets.add(prefix + options["NSET"], ids)
    elif keyword == "ELEMENT":
        ids = _add_elements(model, card, shift)
        if "ELSET" in options:
            model.element_sets.add(prefix + options["ELSET"], ids)
    elif keyword in ("NSET", "ELSET"):
        _add_set(model, card, prefix, options.get("INSTANCE", instance))
    elif keyword == "SURFACE":
        _add_surface(model, card, prefix, instance)


def _add_nodes(model: _Model, card: _Card, shift: int) -> Integers:
    rows = np.zeros((len(card.lines), 4))
    for row, line in zip(rows, card.lines, strict=True):
        numbers = [float(word.strip() or 0) for word in line.upper().replace("D", "E").split(",")[:4]]
        row[: len(numbers)] = numbers
    model.nodes.append((shift + rows[:, 0].astype(np.int64), rows[:, 1:]))
    return model.nodes[-1][0]


def _add_elements(model: _Model, card: _Card, shift: int) -> Integers:
    name = card.options["TYPE"].upper()
    if _WITHOUT_SHAPE.match(name):
        return np.zeros(0, dtype=np.int64)
    kind, nodes = _kind(name)
    if "AX" in name:
        model.axisymmetric = name
    numbers = shift + np.array(card.words, dtype=np.int64)
    if len(numbers) % (1 + nodes):
        raise InputError(f"its elements of type {name} are truncated: each needs {nodes} nodes")
    rows = numbers.reshape(-1, 1 + nodes)
    model.elements.append((rows[:, 0], Block(kind, rows[:, [1, -1]] if kind == "line" else rows[:, 1:])))
    return rows[:, 0]


def _kind(name: str) -> tuple[Kind, int]:
    """With the number of its nodes."""
    if (solid := re.match(r"(?:[A-Z]*C|F)3D(\d+)", name)) and int(solid[1]) in _SOLIDS:
        return _SOLIDS[int(solid[1])], int(solid[1])
    sheet = re.match(r"(?:[A-Z]*C2D|CPEG?|CPS|[A-Z]*CG?AX|D?S|S?F?M3D|R3D|STRI)(\d)", name)
    if sheet and int(sheet[1]) in _SHEETS:
        return _SHEETS[int(sheet[1])], int(sheet[1])
    if line := re.match(r"(?:T[23]D|R2D|[A-Z]*C1D)([23])", name):
        return "line", int(line[1])
    if beam := re.match(r"B[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    raise InputError(f"the mesh has elements of type {name}, which is not supported")


def _ids(model: _Model, sets: _Sets, words: list[str], instance: str) -> Integers:
    """Each word is an id or a set, and may have an instance in front."""
    found: list[Integers] = [np.zeros(0, dtype=np.int64)]
    if all(map(str.isdigit, words)):
        return model.instances[instance.upper()] + np.array(words, dtype=np.int64)
    for word in (f"{instance}.{each}" if instance else each for each in words):
        owner, _, last = word.replace('"', "").rpartition(".")
        found.append(np.array([model.instances[owner.upper()] + int(last)]) if last.isdigit() else sets[word])
    return np.concatenate(found)


def _add_set(model: _Model, card: _Card, prefix: str, instance: str) -> None:
    sets, name = model.node_sets if card.keyword == "NSET" else model.element_sets, prefix + card.options[card.keyword]
    if "INTERNAL" in card.options:
        model.hidden.add(name.upper())
    if card.keyword == "NSET" and "ELSET" in card.options:
        elements = model.element_sets[prefix + card.options["ELSET"]]
        for ids, block in model.elements:
            sets.add(name, block.nodes[np.isin(ids, elements)].ravel())
    elif "GENERATE" in card.options:
        # Only ids that exist are listed, so that a huge range costs nothing.
        listed = model.nodes if card.keyword == "NSET" else model.elements
        known = np.concatenate([np.zeros(0, dtype=np.int64), *(each[0] for each in listed)])
        own = known - model.instances[instance.upper()]
        for line in card.lines:
            first, last, step = (*map(int, card._replace(lines=[line]).words), 1)[:3]
            sets.add(name, known[(own >= first) & (own <= last) & ((own - first) % max(step, 1) == 0)])
    else:
        sets.add(name, _ids(model, sets, card.words, instance))


def _add_surface(model: _Model, card: _Card, prefix: str, instance: str) -> None:
    name, kind = prefix + card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
    rows = [card._replace(lines=[line]).words for line in card.lines]
    if kind == "NODE":
        model.node_sets.add(name, _ids(model, model.node_sets, [row[0] for row in rows], instance))
        return
    by_side = defaultdict(list)
    for row in rows:
        by_side[row[1].upper() if len(row) > 1 else ""].append(row[0])
    if kind != "ELEMENT" or not all(re.fullmatch("S[1-6]", side) for side in by_side):
        model.warnings.append(f"the surface {name!r} is not read, as it is not given by the sides S1 to S6 of elements")
        return
    sides = [(_ids(model, model.element_sets, words, instance), int(side[1]) - 1) for side, words in by_side.items()]
    model.surfaces.setdefault(name, []).extend(sides)


def _raw_mesh(model: _Model) -> RawMesh:
    if not model.nodes:
        raise InputError("it has no *NODE, so it is no Abaqus mesh")
    node_ids, points = (np.concatenate(arrays) for arrays in zip(*model.nodes, strict=True))
    if not np.array_equal(points[rows_of(node_ids, node_ids)], points):
        raise InputError("two nodes have the same number")
    elements = [(ids, Block(block.kind, rows_of(node_ids, block.nodes))) for ids, block in model.elements]

    def among(wanted: Integers) -> list[Block]:
        return [Block(block.kind, block.nodes[np.isin(ids, wanted)]) for ids, block in elements]

    def shown(sets: _Sets) -> list[str]:
        return [name for key, name in sets.spelling.items() if key not in model.hidden]

    def short(name: str) -> str:
        """Sets of one name in several instances are joined."""
        owner, dot, own = name.partition(".")
        return own if dot and owner.upper() in model.instances else name

    groups, node_sets = defaultdict[str, list[Block]](list), defaultdict[str, list[Integers]](list)
    for name in shown(model.element_sets):
        groups[short(name)] += among(model.element_sets[name])
    for name, sides in model.surfaces.items():
        for block, side in ((block, side) for wanted, side in sides for block in among(wanted) if len(block.nodes)):
            corners = _SIDES[block.kind][side]
            groups[short(name)].append(Block(_SIDE_KINDS[len(corners)], block.nodes[:, corners]))
    for name in shown(model.node_sets):
        node_sets[short(name)].append(rows_of(node_ids, model.node_sets[name]))
    raw = with_named_sets(assembled(points, [block for _, block in elements], []), groups)
    joined = {name: np.concatenate(rows) for name, rows in node_sets.items()}
    if model.axisymmetric and raw.dimension == 2:
        model.warnings.append(f"elements of type {model.axisymmetric} are taken as plane, and not as axisymmetric")
    return with_a_warning_if_cut_short(replace(raw, node_sets=joined, warnings=model.warnings))
