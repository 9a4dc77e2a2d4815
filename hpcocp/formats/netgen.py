"""Netgen's .vol files, with their materials and boundary names. Not collective."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import NO_END, PERIODIC, assembled, unknown, without_too_many_ids
from hpcocp.formats.common.files import read_bytes
from hpcocp.formats.common.records import counted_lines, counted_rows, miscounted, numbers_in, whole
from hpcocp.mesh.elements import KINDS, Block, Kind, RawMesh
from hpcocp.text import decode

_SIZES = {2: (3, 4, 6, 8), 3: (4, 5, 6, 8, 10, 12, 13, 15, 20)}  # the numbers of nodes, by the dimension
# Netgen's solids turn the other way.
_MIRRORED: dict[Kind, list[int]] = {
    "tetrahedron": [0, 2, 1, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "prism": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}
_SEGMENT_WIDTHS = {"edgesegments": 4, "edgesegmentsgi": 6, "edgesegmentsgi2": 12, "edgesegmentsgi3": 7}
_HARMLESS = re.compile(
    r"geomtype|(face|edge)descriptors|pointelements|cd[23]names|identification(types|names)|singular_\w+|face_\w+"
)
_MESHING_HINTS = (3, 4, 5)  # the types of identification that only pair close surfaces, edges or points


def read_netgen(path: Path) -> RawMesh:
    """Read the mesh, with its materials and boundary conditions by id and by name."""
    text, end, _ = decode(read_bytes(path)).partition("\nendmesh")
    text, curved, _ = text.partition("\ncurvedelements")
    # Beside comments, some files have headings of several words over their tables.
    text = re.sub(r"(?m)^[ \t]*(#|[a-z]\w*[ \t]+[a-z]).*", "", text)
    _, *parts = re.split(r"(?m)^[ \t]*([A-Za-z_]\S*)", text)
    if parts[:1] != ["mesh3d"]:
        raise InputError("this is not a Netgen mesh, which begins with mesh3d, or it is truncated")
    listed = [(keyword, body) for keyword, body in zip(parts[::2], parts[1::2], strict=True) if body.strip()]
    sections = dict(listed)
    if "points" not in sections:
        raise InputError("the file has no points; it may be truncated")
    dimension = int(sections.get("dimension", 3))

    blocks, unsupported = [], {} if end else dict(NO_END)
    names: dict[tuple[int, int], str] = {}
    for keyword, body in listed:
        if keyword == "volumeelements":
            blocks += _elements(keyword, body, dimension=3, id_column=0, size_column=1)
        elif keyword in ("surfaceelements", "surfaceelementsgi", "surfaceelementsuv"):
            blocks += _elements(keyword, body, dimension=2, id_column=1, size_column=4)
        elif keyword in _SEGMENT_WIDTHS:
            blocks.append(_segments(keyword, body))
        elif keyword in ("materials", "bcnames"):
            of = dimension if keyword == "materials" else dimension - 1
            named = (line.split(maxsplit=1) for line in counted_lines(keyword, body))
            names |= {(of, int(words[0])): words[1] for words in named if len(words) == 2}
        elif keyword == "identifications":
            types = dict(enumerate(numbers_in(sections.get("identificationtypes", "")).tolist()))
            if any(types.get(each) not in _MESHING_HINTS for each in whole(_table(keyword, body, 3)[:, 2]).tolist()):
                unsupported |= PERIODIC
        elif keyword not in ("points", "dimension") and not _HARMLESS.fullmatch(keyword):
            unsupported |= unknown("the Netgen section", keyword)
    if curved:
        unsupported["curvedelements"] = "the file curves its cells by the section curvedelements, which is not read"
    raw = assembled(_table("points", sections["points"], 3)[:, :dimension], blocks, blocks)
    return without_too_many_ids(replace(raw, names=names).with_unsupported(unsupported))


def _table(keyword: str, body: str, width: int) -> Floats:
    return counted_rows(keyword, numbers_in(body), width)


def _segments(keyword: str, body: str) -> Block:
    rows = _table(keyword, body, _SEGMENT_WIDTHS[keyword])
    if keyword == "edgesegmentsgi3":
        return Block("line", whole(rows[:, :2]) - 1, whole(rows[:, 6]) + 1)
    return Block("line", whole(rows[:, 2:4]) - 1, whole(rows[:, 0]))


def _elements(keyword: str, body: str, dimension: int, id_column: int, size_column: int) -> list[Block]:
    by_size = defaultdict(list)
    for words in map(str.split, counted_lines(keyword, body)):
        size = int(words[size_column])
        if size not in _SIZES[dimension]:
            raise InputError(f"its {keyword} include one of {size} nodes, which is not supported")
        if len(words) <= size_column + size:
            raise miscounted(keyword)
        by_size[size].append([int(word) for word in (words[id_column], *words[size_column + 1 :][:size])])
    blocks = []
    for size, listed in by_size.items():
        rows, kind = np.array(listed, dtype=np.int64), KINDS[dimension, size]
        corners = _MIRRORED.get(kind, [])
        blocks.append(Block(kind, rows[:, 1:][:, [*corners, *range(len(corners), size)]] - 1, rows[:, 0]))
    return blocks
