"""SU2's own meshes, with their markers. Not collective."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import ONE_PART, PERIODIC, assembled, unknown
from hpcocp.formats.common.files import read_bytes
from hpcocp.formats.vtk.reader import VTK_KINDS
from hpcocp.mesh.elements import CELLS, Block, RawMesh
from hpcocp.text import decode

_KINDS = {code: VTK_KINDS[code] for code in (3, 5, 9, 10, 12, 13, 14)}  # VTK's types of first order
# Angles of attack, boxes for shape design, and the parts of what is dealt with by another keyword.
_HARMLESS = re.compile(r"IZONE|AO[AS]_OFFSET|FFD_\w+|BSPLINE_\w+|PERIODIC_INDEX|SEND_TO")


def read_su2(path: Path) -> RawMesh:
    """Read the mesh, with its markers by name, and by their number in the file."""
    _, *parts = re.split(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", re.sub(r"%.*", "", decode(read_bytes(path))))
    fields = [(key, value.strip(), body) for key, value, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True)]
    values = {key: value for key, value, _ in fields}
    if int(values.get("NZONE", 1)) > 1 or sum(key == "NELEM" for key, _, _ in fields) > 1:
        raise InputError("it has several zones, which SU2 couples only by its settings; save them as one zone")
    if missing := [key for key in ("NDIME", "NELEM", "NPOIN", "NMARK") if key not in values]:
        raise InputError(f"this is not an SU2 mesh, or it is truncated: it has no {missing[0]}")

    dimension, tag = int(values["NDIME"]), ""
    markers: list[tuple[str, list[Block]]] = []
    unsupported: dict[str, str] = {}
    for key, value, body in fields:
        if key == "NELEM":
            cells = _elements(_rows(key, value, body))
        elif key == "NPOIN":
            points = np.array([row[:dimension] for row in _rows(key, value, body)], dtype=float).reshape(-1, dimension)
            if len(set(value.split())) > 1:  # the second count leaves out the halo
                unsupported |= ONE_PART
        elif key == "MARKER_TAG":
            tag = value
        elif key == "MARKER_ELEMS" and tag == "SEND_RECEIVE":
            markers.append((tag, []))
            unsupported |= PERIODIC
        elif key == "MARKER_ELEMS":
            markers.append((tag, _elements(_rows(key, value, body))))
        elif key == "NPERIODIC":
            unsupported |= PERIODIC if int(value) > 1 else {}  # the first is the identity
        elif key not in ("NZONE", "NDIME", "NMARK") and not _HARMLESS.fullmatch(key):
            unsupported |= unknown("the SU2 keyword", key)
    if len(markers) != int(values["NMARK"]):
        raise InputError(f"the file is truncated or damaged: it has {len(markers)} of {values['NMARK']} markers")
    facets = [block for _, blocks in markers for block in blocks]
    raw = assembled(points, cells + facets, [block.in_groups(0) for block in cells])
    return _with_markers(raw, markers).with_unsupported(unsupported)


def _rows(key: str, value: str, body: str) -> list[list[str]]:
    rows = list(filter(None, map(str.split, body.split("\n"))))
    if not value or len(rows) != int(value.split()[0]):
        raise InputError(f"the file is truncated or damaged: {key}= {value} is followed by {len(rows)} lines")
    return rows


def _elements(rows: list[list[str]]) -> list[Block]:
    """Return the elements of rows that have a type, nodes, and perhaps an index."""
    by_kind = defaultdict(list)
    for row in rows:
        if (kind := _KINDS.get(int(row[0]))) is None:
            raise InputError(f"the mesh has elements of type {row[0]}, which SU2 does not define")
        if len(row) <= CELLS[kind].corners:
            raise InputError(f"the file is truncated or damaged: a {kind} has {len(row) - 1} nodes")
        by_kind[kind].append([int(word) for word in row[1 : 1 + CELLS[kind].corners]])
    return [Block(kind, np.array(nodes, dtype=np.int64)) for kind, nodes in by_kind.items()]


def _with_markers(raw: RawMesh, markers: list[tuple[str, list[Block]]]) -> RawMesh:
    """Add the markers. A tag that is a number is an id; another gets the next id, unless some marker has that."""
    tagged, names = list(raw.tagged), {}
    unnumbered: dict[str, list[Block]] = defaultdict(list)
    taken, group = {int(tag) for tag, _ in markers if tag.isdecimal()}, 0
    for tag, blocks in markers:
        group = int(tag) if tag.isdecimal() else group + 1
        if tag.isdecimal() or group not in taken:
            tagged += [block.in_groups(group) for block in blocks if block.dimension == raw.dimension - 1]
            names[raw.dimension - 1, group] = tag
            taken.add(group)
        else:
            unnumbered[tag] += blocks
    return replace(raw, tagged=tagged, names=names).with_named_sets(unnumbered)
