"""VTK's XML unstructured grids, in all their encodings. Not collective."""

import base64
import lzma
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.errors import InputError

_SIMPLEX_TYPES = {2: (5, 22, 69), 3: (10, 24, 71)}  # linear, quadratic, Lagrange


@dataclass(frozen=True, eq=False)
class Piece:
    """The simplices of a file, or of one part of it, and its scalar fields."""

    points: Floats
    cells: Integers  # corners first
    nodal: dict[str, Floats]
    cellwise: dict[str, Floats]


def read_vtu(path: Path, dimension: int) -> list[Piece]:
    """Also a .pvtu, and the last step of a .pvd."""
    file = _File(path)
    parts = [piece.get("Source") for piece in file.root.iter("Piece")] or [
        s.get("file") for s in file.root.iter("DataSet")
    ][-1:]
    if any(parts):
        if path.suffix == ".vtu":
            raise InputError("a .vtu file must hold its own data")
        return [piece for part in parts for piece in read_vtu(path.parent / str(part), dimension)]
    return [
        file.piece(element, dimension) for element in file.root.iter("Piece") if int(element.attrib["NumberOfCells"])
    ]


class _File:
    def __init__(self, path: Path) -> None:
        data, self._appended, self._raw = path.read_bytes(), b"", False
        if appended := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._appended, self._raw = data[appended.end() :], b"raw" in appended[1]
            data = data[: appended.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(self.root.get("header_type", "UInt32"))

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def piece(self, element: Element, dimension: int) -> Piece:
        def arrays(holder: str, scalars: bool = False) -> dict[str, Array]:
            items = element.findall(f"{holder}/DataArray")
            wanted = [
                i
                for i in items
                if not scalars or (i.get("NumberOfComponents", "1") == "1" and i.get("type") != "String")
            ]
            return {
                item.get("Name", ""): self._array(item) for item in wanted if not item.get("Name", "").startswith("vtk")
            }

        (points,), cells = arrays("Points").values(), arrays("Cells")
        chosen = np.isin(cells["types"], _SIMPLEX_TYPES[dimension])
        ends = cells["offsets"].astype(np.int64)[-len(chosen) :]
        sizes = np.unique(np.diff(ends, prepend=0)[chosen])
        if len(sizes) != 1:
            raise InputError(f"it must hold {'triangles' if dimension == 2 else 'tetrahedra'}, all of one order")
        connectivity = cells["connectivity"].astype(np.int64)[ends[chosen, None] + np.arange(-sizes[0], 0)]
        cellwise = {name: values[chosen] for name, values in arrays("CellData", True).items()}
        return Piece(points.reshape(-1, 3).astype(float), connectivity, arrays("PointData", True), cellwise)

    def _array(self, item: Element) -> Array:
        dtype, encoding = self._type(item.attrib["type"]), item.get("format", "ascii")
        if encoding == "ascii":
            return np.array((item.text or "").split(), dtype=float)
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
