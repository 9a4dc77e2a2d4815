"""VTK's XML unstructured grids, in all their encodings. Not collective."""

import base64
import lzma
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.piece import Piece, blocks_by_type, joined, mesh_of
from hpcocp.formats.serial import require_small_enough
from hpcocp.mesh.elements import FROM_TENSOR_ORDER, Kind, RawMesh

SUFFIXES = (".vtu", ".pvtu", ".pvd")
_TYPES: dict[Kind, tuple[int, ...]] = {  # linear, quadratic, Lagrange
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "pyramid": (14, 27),
    "prism": (13, 26, 32, 73),
    "hexahedron": (11, 12, 25, 29, 72),
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes}
_PIXEL_AND_VOXEL, _POINTS_AND_POLYLINES = (8, 11), (1, 2, 4)


class Step(NamedTuple):
    time: float | None
    files: list[Path]  # of the kind .vtu


def read_mesh(path: Path) -> RawMesh:
    """The mesh of the last step."""
    return mesh_of(joined(read_pieces(steps(path)[-1].files)))


def steps(path: Path) -> list[Step]:
    """In the order of time. Only a .pvd has more than one."""
    if path.suffix.lower() != ".pvd":
        return [Step(None, _parts(path))]
    found: dict[tuple[float, int], list[Path]] = defaultdict(list)
    seen: dict[tuple[float, str], int] = defaultdict(int)  # a time that is written again is a new step
    for entry in ElementTree.parse(path).iter("DataSet"):
        time, part = float(entry.get("timestep") or 0), entry.get("part", "")
        found[time, seen[time, part]] += _parts(path.parent / entry.attrib["file"])
        seen[time, part] += 1
    if not found:
        raise InputError("it lists no step")
    return [Step(time, files) for (time, _), files in sorted(found.items())]


def _parts(path: Path) -> list[Path]:
    if not path.is_file():
        raise InputError(f"its part {path.name} is missing")
    if path.suffix.lower() != ".pvtu":
        return [path]
    sources = [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]
    if missing := [source.name for source in sources if not source.is_file()]:
        raise InputError(f"its part {missing[0]} is missing")
    return sources


def field_names(path: Path) -> list[str]:
    """Of the scalar fields in a .vtu."""
    root = _File(path).root
    return [name for holder in ("PointData", "CellData") for name in _scalars(root.findall(f".//{holder}/DataArray"))]


def read_pieces(paths: Iterable[Path]) -> list[Piece]:
    files = map(_File, paths)
    pieces = [
        file.piece(each) for file in files for each in file.root.iter("Piece") if int(each.attrib["NumberOfCells"])
    ]
    if not pieces:
        raise InputError("it holds no cells")
    return pieces


def _scalars(items: Iterable[Element]) -> dict[str, Element]:
    """Without VTK's own book-keeping."""
    return {
        name: item
        for item in items
        if (item.get("NumberOfComponents") or "1") == "1" and item.get("type") != "String"
        if not (name := item.get("Name", "")).startswith("vtk")
    }


class _File:
    def __init__(self, path: Path) -> None:
        require_small_enough(path)
        data, self._appended, self._raw = path.read_bytes(), b"", False
        if appended := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._appended, self._raw = data[appended.end() :], b"raw" in appended[1]
            data = data[: appended.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(data)
        if self.root.find("UnstructuredGrid") is None:
            raise InputError("it is no unstructured grid; in ParaView, apply Append Datasets before saving")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(self.root.get("header_type", "UInt32"))

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def piece(self, element: Element) -> Piece:
        def scalars(holder: str) -> dict[str, Array]:
            return {name: self._array(item) for name, item in _scalars(element.findall(f"{holder}/DataArray")).items()}

        (points,), cells = map(self._array, element.findall("Points/DataArray")), scalars("Cells")
        types = cells["types"].astype(np.int64)
        if unknown := set(np.unique(types).tolist()) - {*_KINDS, *_POINTS_AND_POLYLINES}:
            raise InputError(
                f"it has cells of VTK type {min(unknown)}; in ParaView, apply Tetrahedralize before saving"
            )
        ends = cells["offsets"].astype(np.int64)
        ends = ends[ends > 0]  # some writers start with a zero, and legacy FEniCS pads with them
        if len(ends) != len(types):
            raise InputError("it does not have one offset for each cell")
        sizes = np.diff(ends, prepend=0)
        blocks, rows = blocks_by_type(types, ends - sizes, sizes, cells["connectivity"].astype(np.int64), _KINDS)
        for index, (block, own) in enumerate(zip(blocks, rows, strict=True)):
            if types[own[0]] in _PIXEL_AND_VOXEL:
                blocks[index] = replace(block, nodes=block.nodes[:, FROM_TENSOR_ORDER[: block.nodes.shape[1]]])
        return Piece(points.reshape(-1, 3).astype(float), blocks, rows, scalars("PointData"), scalars("CellData"))

    def _array(self, item: Element) -> Array:
        dtype, encoding = self._type(item.attrib["type"]), item.get("format", "ascii")
        if encoding == "ascii":
            values = np.array((item.text or "").split(), dtype=float)
            return values.astype(np.int64) if dtype.kind in "iu" and np.all(np.abs(values) < 2**53) else values
        if encoding == "appended":
            return np.frombuffer(self._payload(self._appended[int(item.attrib["offset"]) :], self._raw), dtype)
        return np.frombuffer(self._payload(b"".join((item.text or "").encode().split()), False), dtype)

    def _payload(self, data: bytes, raw: bool) -> bytes:
        """A header of sizes, then the bytes. In base64 the two may or may not be encoded separately."""
        word, compressor = self._header.itemsize, self.root.get("compressor", "")

        def decoded(source: bytes, count: int) -> bytes:
            return source[:count] if raw else base64.b64decode(source[: -(-count // 3) * 4])[:count]

        def words(count: int) -> list[int]:
            return np.frombuffer(decoded(data, count * word), self._header).tolist()

        header = words(3 + words(1)[0] if compressor else 1)
        sizes, start = header[3:] if compressor else header, len(header) * word
        encoded_start = -(-start // 3) * 4
        if raw or not data[:encoded_start].endswith(b"="):
            body = decoded(data, start + sum(sizes))[start:]
        else:
            body = decoded(data[encoded_start:], sum(sizes))
        if len(body) != sum(sizes):
            raise InputError("the file is truncated")
        if not compressor:
            return body
        if "LZ4" in compressor:
            raise InputError("LZ4 compression is not supported; use zlib")
        ends = np.cumsum(sizes).tolist()
        unpack = lzma.decompress if "LZMA" in compressor else zlib.decompress
        return b"".join(unpack(body[end - size : end]) for size, end in zip(sizes, ends, strict=True))
