"""Medit's meshes, ASCII or binary, as libMeshb defines them. Not collective."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import NO_END, PERIODIC, assembled, unknown, without_too_many_ids
from hpcocp.formats.common.files import read_bytes
from hpcocp.formats.common.records import NumberStream, counted_rows, numbers_in, whole
from hpcocp.mesh.elements import Block, Kind, RawMesh
from hpcocp.text import decode

SUFFIXES = (".mesh", ".meshb")
# The kind of each keyword's elements, their number of nodes, and its code in a binary file.
_ELEMENTS: dict[str, tuple[Kind, int, int]] = {
    "Edges": ("line", 2, 5),
    "EdgesP2": ("line", 3, 25),
    "EdgesP3": ("line", 4, 92),
    "EdgesP4": ("line", 5, 93),
    "Triangles": ("triangle", 3, 6),
    "TrianglesP2": ("triangle", 6, 24),
    "TrianglesP3": ("triangle", 10, 90),
    "TrianglesP4": ("triangle", 15, 91),
    "Quadrilaterals": ("quadrilateral", 4, 7),
    "QuadrilateralsQ2": ("quadrilateral", 9, 27),
    "QuadrilateralsQ3": ("quadrilateral", 16, 88),
    "QuadrilateralsQ4": ("quadrilateral", 25, 89),
    "Tetrahedra": ("tetrahedron", 4, 8),
    "TetrahedraP2": ("tetrahedron", 10, 30),
    "TetrahedraP3": ("tetrahedron", 20, 96),
    "TetrahedraP4": ("tetrahedron", 35, 97),
    "Pyramids": ("pyramid", 5, 49),
    "PyramidsP2": ("pyramid", 14, 87),
    "Prisms": ("prism", 6, 9),
    "PrismsP2": ("prism", 18, 86),
    "Hexahedra": ("hexahedron", 8, 10),
    "HexahedraQ2": ("hexahedron", 27, 33),
}
_SPELLINGS = {"Hexaedra": "Hexahedra", "Quadrangles": "Quadrilaterals", "Pentahedra": "Prisms"}
_OTHER_ELEMENTS = re.compile(r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Pyramids|Prisms|Hexahedra)[PQ]\d.*|Poly.*")
# Hints for a mesher, ties to the drawing, and fields.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Corners|Ridges|Required\w+|Normal\w+|Tangent\w+|\w+OnGeometric\w+|SubDomainFrom\w+"
    r"|AngleOfCornerBound|BoundingBox|Identifier|Geometry|Comments|\w*SolAt\w+|Iterations|Time"
)
_HARMLESS_CODES = {*range(13, 24), 26, 28, 29, *range(40, 45), 50, *range(55, 79), 81, 126, 155}
_CODES = {3: "Dimension", 4: "Vertices", 46: "Polyhedra", 47: "Polygons", 54: "End"}
_CODES |= dict.fromkeys(range(82, 86), "Periodic") | {code: name for name, (_, _, code) in _ELEMENTS.items()}
# By the version of a binary file: the types of its reals, its positions and its integers.
_NUMBER_TYPES = {1: ("f4", "i4", "i4"), 2: ("f8", "i4", "i4"), 3: ("f8", "i8", "i4"), 4: ("f8", "i8", "i8")}
_Field = tuple[str, Array]  # a keyword, and all the numbers that follow it


def read_medit(path: Path) -> RawMesh:
    """Read the mesh, with its elements' references as ids."""
    data = read_bytes(path)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    dimension, points, has_an_end = 0, None, False
    blocks, unsupported = [], dict[str, str]()
    for keyword, numbers in _binary_fields(data, order) if order else _text_fields(decode(data)):
        if has_an_end := keyword == "End":
            break
        if keyword == "Dimension":
            dimension = int(numbers[0])
        elif keyword == "Vertices":
            if dimension not in (2, 3) or points is not None:
                raise InputError("expected a Dimension of 2 or 3, and then one list of Vertices")
            points = counted_rows(keyword, numbers, dimension + 1)[:, :-1]
        elif keyword in _ELEMENTS:
            kind, size, _ = _ELEMENTS[keyword]
            rows = whole(counted_rows(keyword, numbers, size + 1))
            blocks.append(Block(kind, rows[:, :-1] - 1, rows[:, -1]))
        elif _HARMLESS.fullmatch(keyword) or numbers.tolist() == [0]:
            continue
        elif _OTHER_ELEMENTS.fullmatch(keyword):
            raise InputError(f"the mesh has {keyword}, which are not supported")
        elif keyword.startswith("Periodic"):
            unsupported |= PERIODIC
        else:
            unsupported |= unknown("the Medit keyword", keyword)
    if points is None:
        raise InputError("the file has no Vertices; it may be truncated")
    if has_an_end:
        raw = assembled(points, blocks, blocks)
    else:
        raw = assembled(points, blocks, blocks, "; the file may be truncated").with_unsupported(NO_END)
    return without_too_many_ids(raw.with_unsupported(unsupported))


def _text_fields(text: str) -> Iterator[_Field]:
    if text.lstrip().startswith("MFEM"):
        raise InputError("MFEM's own format is not read; save the mesh with its PrintVTU or PrintVTK")
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\S*)", re.sub(r'"[^"\n]*"|#.*', " ", text))
    if parts[:1] != ["MeshVersionFormatted"]:
        raise InputError("this is not a Medit mesh, which begins with MeshVersionFormatted, or it is truncated")
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        yield _SPELLINGS.get(keyword, keyword), numbers_in(body)


def _binary_fields(data: bytes, order: str) -> Iterator[_Field]:
    """Yield the fields, each of which has a code, the position of the next one, and its numbers."""
    stream, dimension = NumberStream(data, "the file", order), 0
    _, version = stream.integers("i4", 2)
    if version not in _NUMBER_TYPES:
        raise InputError(f"version {version} of Medit's binary format is not supported")
    real, position, integer = _NUMBER_TYPES[version]
    while stream.at < len(data):
        (code,) = stream.integers("i4", 1)
        keyword, numbers = _CODES.get(code, f"number {code}"), np.zeros(0)
        following = 0 if keyword == "End" else stream.integers(position, 1)[0]
        if keyword == "Dimension":
            numbers = stream.take("i4", 1)
            dimension = int(numbers[0])
        elif keyword == "Vertices":
            (count,) = stream.integers(integer, 1)
            numbers = np.append(count, np.hstack(stream.records(count, (real, dimension), (integer, 1))))
        elif keyword in _ELEMENTS:
            (count,) = stream.integers(integer, 1)
            numbers = np.append(count, stream.take(integer, count * (_ELEMENTS[keyword][1] + 1)))
        elif keyword != "End":
            if not stream.at <= following <= len(data):
                raise InputError("the file is truncated or damaged: a field ends outside it")
            stream.at = following
        if code not in _HARMLESS_CODES:
            yield keyword, numbers
