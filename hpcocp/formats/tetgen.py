"""The meshes of TetGen and Triangle, each in several files of one name. Not collective."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import assembled, rows_of, without_too_many_ids
from hpcocp.formats.common.files import is_gzipped, plain_path, read_bytes
from hpcocp.formats.common.records import whole
from hpcocp.formats.common.tags import marked
from hpcocp.mesh.elements import KINDS, MAX_GROUPS, Block, RawMesh, face_block
from hpcocp.text import decode

SUFFIXES = (".node", ".ele")
_Lines = list[list[str]]


def read_tetgen(path: Path) -> RawMesh:
    """Read the mesh, with its regions' attributes and its boundary markers as ids."""
    header, nodes = _table(_required(path, ".node"), ".node")
    dimension, ids = header[1], whole(nodes[:, 0])
    header, elements = _table(_required(path, ".ele"), ".ele")
    size = header[1]
    if (dimension, size) not in ((2, 3), (2, 6), (3, 4), (3, 10)):
        raise InputError(f"cells of {size} nodes in {dimension}D are not supported")
    if nodes.shape[1] <= dimension or elements.shape[1] != 1 + size + sum(header[2:3]) or len(set(ids)) < len(ids):
        raise InputError("the files are damaged: their lines do not fit their first ones, or a node is repeated")
    cells = Block(KINDS[dimension, size], rows_of(ids, whole(elements[:, 1 : 1 + size])))
    facets = _facets(path, cells, ids)
    raw = assembled(nodes[:, 1 : 1 + dimension], [cells, *facets], facets, ". Its files may be of different meshes")
    return without_too_many_ids(_with_attributes(raw, cells, elements[:, 1 + size :]))


def _lines(path: Path, ending: str) -> _Lines | None:
    """Return the words of the mesh's file with that ending, or None if there is none."""
    endings = [ending, ending.upper()]
    packed = [each + ".gz" for each in endings]
    for each in packed + endings if is_gzipped(path) else endings + packed[:1]:
        if (found := plain_path(path).with_suffix(each)).is_file():
            text = re.sub(r"#.*", "", decode(read_bytes(found))).replace(",", " ")
            return list(filter(None, map(str.split, text.splitlines())))
    return None


def _required(path: Path, ending: str) -> _Lines:
    if (lines := _lines(path, ending)) is None:
        raise InputError(f"the {ending} file of the same name is missing")
    return lines


def _table(lines: _Lines, ending: str) -> tuple[list[int], Floats]:
    """Return the numbers of the first line, which counts the others, and the table of those."""
    if not lines or int(lines[0][0]) != len(lines) - 1 or len(set(map(len, lines[1:]))) > 1:
        raise InputError(f"the {ending} file is truncated or damaged: its lines do not fit its first one")
    return [int(word) for word in lines[0]], np.array(lines[1:], dtype=float, ndmin=2)


def _facets(path: Path, cells: Block, ids: Integers) -> list[Block]:
    """Return the facets that have markers. Triangle lists them among all edges, or as the segments of a .poly file."""
    ending = ".face" if cells.dimension == 3 else ".edge"
    lines = _lines(path, ending)
    if lines is None and cells.dimension == 2 and (poly := _lines(path, ".poly")) and poly[0][0] == "0":
        ending, lines = ".poly", poly[1 : 2 + int(poly[1][0])]
    if lines is None:
        return []
    header, rows = _table(lines, ending)
    if not header[0] or not any(header[1:2]):
        return []
    # TetGen lists the nodes on the edges of a quadratic face before the marker.
    column = 7 if cells.nodes.shape[1] == 10 and rows.shape[1] > 7 else 1 + cells.dimension
    corners = rows_of(ids, whole(rows[:, 1 : 1 + cells.dimension]))
    return [face_block(corners).in_groups(whole(rows[:, column]))]


def _with_attributes(raw: RawMesh, cells: Block, attributes: Floats) -> RawMesh:
    """Add the regions. Of several attributes none is known to be the region, so each names attributeN.ID."""
    for number, values in enumerate(attributes.T, 1):
        if marked(values) is None or len(np.unique(values)) > MAX_GROUPS:
            raw = raw.with_notes(f"The cells' attribute {number} holds no ids, and names no regions")
        elif attributes.shape[1] == 1:
            raw = replace(raw, tagged=[*raw.tagged, cells.in_groups(whole(values))])
        else:
            ids = np.unique(whole(values))
            raw = raw.with_named_sets({f"attribute{number}.{each}": [cells.where(values == each)] for each in ids})
    return raw
