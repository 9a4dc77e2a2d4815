"""The mesh in an Abaqus or CalculiX input file, with its sets and surfaces. Not collective.

meshio knows no parts, instances, surfaces or heat transfer elements, and keeps only the last block of nodes.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats, Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.abaqus import keywords as names
from hpcocp.formats.abaqus.cards import KeywordCard, key_of, read_cards, words_of
from hpcocp.formats.abaqus.sets import ASSEMBLY, Scope, SetTable, Statement
from hpcocp.formats.common.coordinate_systems import Frame, from_cylindrical
from hpcocp.formats.common.deck import ONLY_THE_MESH, SCOPE, Deck, Findings, Unusable, without_gaps
from hpcocp.mesh.elements import Block, RawMesh, merged

_BRACKETS = ("PART", "INSTANCE", "ASSEMBLY", "END PART", "END INSTANCE", "END ASSEMBLY")
_MODEL_CHANGE = "*MODEL CHANGE adds or removes elements in a step, and hpcocp takes them all"
_QUADRATIC_LINE = [0, 2, 1]  # the only element that does not list its corners first


@dataclass
class _Model:
    findings: Findings = field(default_factory=Findings)
    nodes: list[tuple[Integers, Floats]] = field(default_factory=list)
    elements: list[Block] = field(default_factory=list)  # their nodes by id
    shells: list[Integers] = field(default_factory=list)
    left_out: list[Integers] = field(default_factory=list)  # elements that are no cells and no faces
    reference_nodes: list[Integers] = field(default_factory=list)  # which need no cell
    statements: list[Statement] = field(default_factory=list)  # for the sets, which need the whole mesh
    instances: dict[str, Scope] = field(default_factory=dict)
    assembly: str = ""  # its name
    frame: Frame | None = None  # that of *SYSTEM


def read_abaqus(path: Path) -> RawMesh:
    """Read the mesh of all instances, with its sets and surfaces."""
    cards, model = read_cards(path), _Model()
    _add_all(model, list(_outside_steps(cards)))
    points = np.concatenate([np.zeros((0, 3)), *(points for _, points in model.nodes)])
    # Some programs start a block for every element.
    runs = itertools.groupby(model.elements, lambda block: (block.kind, block.nodes.shape[1]))
    elements = [block for _, run in runs for block in merged(run)]
    deck = Deck(joined_ids(ids for ids, _ in model.nodes), points, elements, model.findings)
    _check_for_a_cut(deck, cards, joined_ids(model.reference_nodes))
    sets = SetTable(deck, model.instances, model.assembly, joined_ids(model.shells), joined_ids(model.left_out))
    sets.define(model.statements)
    sets.publish(_sections(deck, sets, model.statements))
    return deck.raw_mesh()


def _check_for_a_cut(deck: Deck, cards: Sequence[KeywordCard], reference_nodes: Integers) -> None:
    """Look for a cut, unless an assembly or a step comes after the mesh. The format marks no end of a file."""
    last = [card for card in cards if card.ends_a_file]
    has_more = any(card.keyword in ("END ASSEMBLY", "STEP") for card in cards)
    if any(card.keyword == "ELEMENT" and card.ends_in_a_line for card in last):
        deck.check_for_a_cut(reference_nodes, 0)
    elif any(card.keyword in ("NODE", "ELEMENT") for card in last) or not has_more:
        deck.check_for_a_cut(reference_nodes)


def _outside_steps(cards: Sequence[KeywordCard]) -> Iterator[KeywordCard]:
    """Yield the cards, but of a step's many kinds of loads and output only the few that bear on the mesh."""
    in_a_step = False
    for card in cards:
        in_a_step = card.keyword == "STEP" or (in_a_step and card.keyword != "END STEP")
        if not in_a_step or card.keyword in (*names.PARAMETERS, *names.JOINTS, "MODEL CHANGE", "STEP"):
            yield card


def _add_all(model: _Model, all_cards: Sequence[KeywordCard]) -> None:
    parts: dict[str, tuple[str, list[KeywordCard]]] = {}
    cards, is_open = iter(all_cards), False
    for card in cards:
        if card.keyword == "PART":
            name = card.option("NAME")
            if key_of(name) in parts:
                raise InputError(f"two parts have the same name, {name}")
            parts[key_of(name)] = name, _until(cards, "END PART")
        elif card.keyword == "INSTANCE":
            if "LIBRARY" in card.options or "INSTANCE" in card.options:
                raise InputError("an *INSTANCE is imported from another analysis; save the deck with its mesh")
            if (part := key_of(card.option("PART"))) not in parts:
                raise InputError(f"it has an instance of the part {card.option('PART')}, but not that part")
            _check_parameters(card, model.findings)
            _add_instance(model, card, part, parts[part][1], _until(cards, "END INSTANCE"))
        elif card.keyword in ("ASSEMBLY", "END ASSEMBLY"):
            is_open = card.keyword == "ASSEMBLY"
            model.assembly = key_of(card.options.get("NAME", model.assembly))
        else:
            _add(model, card, ASSEMBLY)
            if card.keyword == "NODE" and is_open:
                model.reference_nodes.append(model.nodes[-1][0])
    if is_open:
        raise InputError("the file is truncated: it lacks *END ASSEMBLY")
    if not model.instances:
        if len(parts) > 1:
            model.findings.unsupported["no assembly"] = "it has several parts, but no *INSTANCE to say where each lies"
        for part, (name, own) in parts.items():
            _add_instance(model, KeywordCard("INSTANCE", {"NAME": name}), part, own, [])


def _until(cards: Iterator[KeywordCard], end: str) -> list[KeywordCard]:
    taken: list[KeywordCard] = []
    for card in cards:
        if card.keyword == end:
            return taken
        if card.keyword in _BRACKETS:
            raise InputError(f"it lacks *{end} before a *{card.keyword}")
        taken.append(card)
    raise InputError(f"the file is truncated: it lacks *{end}")


def _add_instance(
    model: _Model, card: KeywordCard, part: str, inherited: list[KeywordCard], own: list[KeywordCard]
) -> None:
    name = card.option("NAME")
    if key_of(name) in model.instances:
        raise InputError(f"two instances have the same name, {name}")
    is_a_copy = not any(each.keyword in names.PARAMETERS for each in own)
    scope = Scope(name.replace('"', ""), SCOPE * (1 + len(model.instances)), part if is_a_copy else "")
    model.instances[key_of(name)] = scope
    first, outer_frame = len(model.nodes), model.frame
    for cards in (inherited, own):
        model.frame = None
        for each in cards:
            _add(model, each, scope)
    model.frame = outer_frame
    if card.lines:
        _place(card, [points for _, points in model.nodes[first:]])


def _place(card: KeywordCard, lists: Sequence[Floats]) -> None:
    """Move an instance's points in place: by a translation, and then a rotation about the line through two points."""
    from scipy.spatial.transform import Rotation  # slow to import

    shift, *turns = map(card.numbers, card.lines)
    if len(shift) > 3:
        raise card.error(card.lines[0], "the three numbers of a translation")
    start, end, (angle, *more) = np.split(np.array(_filled(turns[0] if turns else [], 7)), [3, 6])
    if more or turns[1:] or (angle and np.array_equal(start, end)):
        raise card.error(card.lines[-1], "two different points of an axis, and an angle")
    for points in lists:
        points += _filled(shift, 3)
        if not np.array_equal(start, end):
            turn = Rotation.from_rotvec(angle * (end - start) / np.linalg.norm(end - start), degrees=True)
            points[:] = start + turn.apply(points - start)


def _filled(numbers: list[float], count: int) -> list[float]:
    return numbers + [0.0] * (count - len(numbers))


def _check_parameters(card: KeywordCard, findings: Findings) -> None:
    for name in (each for each in card.options if each not in names.PARAMETERS[card.keyword]):
        findings.unknown(f"*{card.keyword}, {name}")


def _add(model: _Model, card: KeywordCard, scope: Scope) -> None:
    keyword, findings = card.keyword, model.findings
    if keyword in ("SYSTEM", "NODE", "ELEMENT"):
        _check_parameters(card, findings)
    if keyword == "SYSTEM":
        model.frame = _frame(card)
    elif keyword in ("NODE", "ELEMENT"):
        add = _add_nodes if keyword == "NODE" else _add_elements
        model.statements.append(Statement(card, scope, add(model, card, scope.shift)))
    elif keyword in ("NSET", "ELSET", "SURFACE", *names.SECTIONS):
        model.statements.append(Statement(card, scope, joined_ids([])))
    elif keyword in names.GENERATORS:
        if card.lines or keyword not in ("NGEN", "NFILL", "NMAP", "ELGEN"):
            raise InputError(f"*{keyword} generates or maps the mesh; save it with all its nodes and elements in place")
    elif keyword in names.JOINTS:
        findings.joint(f"*{keyword}")
    elif keyword == "MODEL CHANGE" and card.choice("TYPE", "ELEMENT", "CONTACT PAIR") == "CONTACT PAIR":
        findings.joint("*CONTACT PAIR")
    elif keyword == "MODEL CHANGE":
        findings.unsupported["*MODEL CHANGE"] = _MODEL_CHANGE
    elif keyword == "NODAL THICKNESS":
        findings.unsupported["thickness"] = f"*{keyword} varies the thickness, and hpcocp gives a 2D mesh one thickness"
    elif keyword in (*names.HARMLESS, "STEP", "END STEP"):
        if keyword in ("MATERIAL", "BOUNDARY", "STEP"):
            findings.note(ONLY_THE_MESH)
    else:
        findings.unknown(f"*{keyword}")


def _frame(card: KeywordCard) -> Frame | None:
    """Read a *SYSTEM: its origin, a point on its x axis, and one in its xy plane, without which the z axis stays."""
    if not card.lines:
        return None
    first, *rest = map(card.numbers, card.lines)
    if len(first) > 6 or rest[1:] or (rest and len(rest[0]) > 3):
        raise card.error(card.lines[-1], "two points on the first line, and one on the second")
    origin, on_x = np.reshape(_filled(first, 6), (2, 3))
    if rest:
        return Frame.with_x_axis("a *SYSTEM", origin, on_x, np.array(_filled(rest[0], 3)))
    if len(first) <= 3:
        return Frame(origin, np.eye(3))
    return Frame.with_z_axis("a *SYSTEM", origin, origin + np.eye(3)[2], on_x)


def _add_nodes(model: _Model, card: KeywordCard, shift: int) -> Integers:
    rows = np.array([_filled(card.numbers(line), 4)[:4] for line in card.lines]).reshape(-1, 4)
    for row in np.flatnonzero(~((rows[:, 0] >= 0) & (rows[:, 0] < SCOPE) & (rows[:, 0] == np.rint(rows[:, 0])))):
        raise card.error(card.lines[row], "a node's number first")
    ids, points = shift + rows[:, 0].astype(np.int64), rows[:, 1:]
    system = card.choice("SYSTEM", "RECTANGULAR", "CYLINDRICAL")
    if system == "CYLINDRICAL":
        points = from_cylindrical(points)
    elif system != "RECTANGULAR":
        raise InputError(f"*NODE, SYSTEM={system} is not read; save the nodes in rectangular coordinates")
    model.nodes.append((ids, model.frame.placed(points) if model.frame else points))
    return ids


def _add_elements(model: _Model, card: KeywordCard, shift: int) -> Integers:
    name, findings = key_of(card.option("TYPE")), model.findings
    if not card.lines:
        return joined_ids([])
    shape = names.element_type(name)
    if names.AXISYMMETRIC.match(name):
        findings.axisymmetric(f"the element type {name}")
    if shape is None:
        if names.CONNECTORS.match(name) and not names.POINTS.match(name):
            findings.joint(name)
        elif not names.POINTS.match(name):
            findings.unsupported[name] = f"it has elements of the type {name}, which hpcocp cannot take as cells"
        records = list(_records(card, None))
        model.left_out.append(shift + np.array([record[0] for record in records], dtype=np.int64))
        model.reference_nodes.append(shift + np.array([n for record in records for n in record[1:]], dtype=np.int64))
        return model.left_out[-1]
    rows = np.array(list(_records(card, shape)), dtype=np.int64)
    ids, nodes = shift + rows[:, 0], shift + without_gaps(shape.kind, rows[:, 1:])
    if shape.kind == "line" and shape.nodes == 3:
        nodes = nodes[:, _QUADRATIC_LINE]
    model.elements.append(Block(shape.kind, nodes, numbers=ids))
    if shape.is_shell:
        model.shells.append(ids)
    return ids


def _records(card: KeywordCard, shape: names.ElementType | None) -> Iterator[list[int]]:
    """Yield each element's number and nodes. Where its type does not fix their count, a last comma continues it."""
    record: list[int] = []
    for line in card.lines:
        words = line.rstrip(", \t").split(",")
        try:
            if shape is None:  # its nodes may be in instances, as in Left.7
                record += [int(word) for word in words if word.strip().isdecimal()]
            else:
                record += [int(word.strip() or 0) for word in words]
        except ValueError:
            raise card.error(line, "whole numbers with commas between them") from None
        is_open = line.endswith(",")
        if shape is None:
            if record and not is_open:
                yield record
                record = []
        elif len(record) > shape.nodes or (0 < shape.fewest_nodes < len(record) and not is_open):
            # A beam may have one more node, which only turns its section.
            spare = record[1 + shape.nodes :]
            if any(spare) and not (shape.kind == "line" and len(spare) == 1):
                raise card.error(line, f"{shape.nodes} nodes for each element of the type {card.option('TYPE')}")
            yield (record + [0] * shape.nodes)[: 1 + shape.nodes]
            record = []
    if record and shape:
        raise InputError(f"its elements of type {card.option('TYPE')} are truncated: each needs {shape.nodes} nodes")
    if record:
        yield record


def _sections(deck: Deck, sets: SetTable, statements: Sequence[Statement]) -> set[tuple[Scope, str]]:
    """Check that the cells alone conduct, all through one thickness, and return the sets that have a section."""
    conducting, thicknesses, used = [], set[float | str](), set[tuple[Scope, str]]()
    for card, scope, _ in (each for each in statements if each.card.keyword in names.SECTIONS):
        name = card.option("ELSET")
        used.add((scope, key_of(name)))
        try:
            ids = sets.members("ELSET", [name], scope)
        except Unusable:  # it may hold any element
            ids = deck.element_ids
        conducting.append(ids)
        if deck.dimension == 2 and np.isin(ids, deck.cell_ids).any():
            thicknesses |= _thicknesses(card)
    deck.check_sections(joined_ids(conducting))
    deck.findings.thicknesses(thicknesses)
    return used


def _thicknesses(card: KeywordCard) -> set[float | str]:
    for name in ("SHELL THICKNESS", "MEMBRANE THICKNESS"):
        if name in card.options:
            return {f"the distribution {card.options[name]}", "its default"}
    layers = [words_of(line)[0] or "1" for line in card.lines[: None if "COMPOSITE" in card.options else 1]] or ["1"]
    try:
        return {float(f"{sum(card.numbers(layer)[0] for layer in layers):.12g}")}
    except InputError:  # a parameter, or the distribution of a layer
        return {" + ".join(layers)}
