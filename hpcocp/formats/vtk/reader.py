"""VTK's files: XML or legacy, in one piece or many, and series of them. Not collective."""

import errno
import io
import math
import pickle
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.files import plain_path, read_bytes
from hpcocp.formats.common.unstructured_grid import ArrayHeader, Piece, blocks_by_type, unchained
from hpcocp.formats.vtk.joining import concatenated, mesh_of_pieces
from hpcocp.mesh.elements import FROM_TENSOR_ORDER, Block, Kind, RawMesh
from hpcocp.mesh.location import nearest
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.mesh.splitting import Splitter
from hpcocp.text import decode

SUFFIXES = (".vtu", ".pvtu", ".pvd", ".vtk", ".vtp", ".pvtp", ".vti", ".vtr", ".vts")
# The number of nodes of each of VTK's types of cell. A Lagrange cell, which has 0 here, may be of any order.
_TYPES: dict[Kind, dict[int, int]] = {
    "line": {3: 2, 21: 3, 35: 4, 68: 0},
    "triangle": {5: 3, 22: 6, 34: 7, 69: 0},
    "quadrilateral": {8: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: 0},
    "tetrahedron": {10: 4, 24: 10, 71: 0},
    "pyramid": {14: 5, 27: 13, 37: 19},
    "prism": {13: 6, 26: 15, 31: 12, 32: 18, 73: 0},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: 0},
}
VTK_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes}
_EMPTY, _VERTEX, _VERTICES, _POLYLINE = 0, 1, 2, 4
_TRIANGLE, _STRIP, _POLYGON, _PIXEL, _QUADRILATERAL, _VOXEL = 5, 6, 7, 8, 9, 11
_SIZES = {code: size for codes in _TYPES.values() for code, size in codes.items() if size} | {_VERTEX: 1}
_REFUSED = {
    15: "pentagonal prisms",
    16: "hexagonal prisms",
    36: "quadratic polygons",
    41: "convex hulls",
    42: "polyhedra",
}
_CENTRES = {"PointData": "point", "CellData": "cell"}  # of the arrays in each kind of XML element
_CENTRES |= dict.fromkeys(("FieldData", "Points", "Cells", "Coordinates", "Verts", "Lines", "Strips", "Polys"), "")
_LEAST_ROOM, _ROOM_PER_BYTE = 2**28, 200  # in bytes: more than reading takes, even if a file is compressed
_PROBES = 200  # cells of an earlier dataset that are looked for in a later one
_MOSTLY = 0.9  # of those: two meshes of one curved domain differ at its edge


class Dataset(NamedTuple):
    """A file, or an entry of a .pvd."""

    time: float | None
    part: tuple[str | None, ...]
    files: list[Path]  # with its pieces


def read_mesh(path: Path) -> RawMesh:
    """Read the mesh of the last step."""
    pieces, which = last_step(datasets(path))
    raw = mesh_of_pieces(pieces)
    if off_by := max(piece.off_by for piece in pieces):
        words = (
            f"rational cells are taken as polynomial ones, which moves points by up to {off_by:.2g} of the file's unit"
        )
        raw = replace(raw, warnings=[words])
    return replace(raw, notes=[f"The mesh is {which}{path.name}", *raw.notes]) if which else raw


def datasets(path: Path) -> list[Dataset]:
    """List the datasets in the order of the file. Only a .pvd has more than one."""
    if plain_path(path).suffix.lower() != ".pvd":
        return [Dataset(None, (), _files(path))]
    found = []
    for entry in ElementTree.fromstring(read_bytes(path)).iter("DataSet"):
        if not math.isfinite(time := float(entry.get("timestep") or 0)):
            raise InputError(f"it has a step at the time {time}")
        part = tuple(map(entry.get, ("part", "group", "name")))
        found.append(Dataset(time, part, _files(path.parent / entry.attrib["file"])))
    if not found:
        raise InputError("it lists no step")
    return found


def _files(path: Path) -> list[Path]:
    if plain_path(path).suffix.lower() not in (".pvtu", ".pvtp"):
        return [path]
    return [path.parent / piece.attrib["Source"] for piece in ElementTree.fromstring(read_bytes(path)).iter("Piece")]


def last_step(found: Sequence[Dataset]) -> tuple[list[Piece], str]:
    """Return the pieces of all parts at the latest time, and any words like "the last of 3 steps (time 2) of ".

    A part that is listed again at one time is a new step if it covers the same domain, and else a further part.
    """
    time = max(each.time or 0 for each in found)
    latest = [each for each in found if (each.time or 0) == time]
    by_part = [[each for each in latest if each.part == part] for part in dict.fromkeys(each.part for each in latest)]
    pieces, is_whole = read_pieces([file for each in by_part for file in each[-1].files]), True
    if earlier := [file for each in by_part if each[1:] for file in each[-2].files]:
        share = _share_within(concatenated(read_pieces(earlier)), concatenated(pieces))
        if 0 < share < _MOSTLY:
            raise InputError(
                f"it lists datasets that overlap in part at the time {time:g}; give each its own `timestep` or `part`"
            )
        if not (is_whole := share > 0):
            pieces = read_pieces([file for each in latest for file in each.files])
    repeats = Counter((each.time, each.part) for each in found)
    count = len({(when, turn) for (when, _), turns in repeats.items() for turn in range(turns if is_whole else 1)})
    return pieces, f"the last of {count:,} steps (time {time:g}) of " if count > 1 else ""


def _share_within(earlier: Piece, later: Piece) -> float:
    """Return the share of the earlier piece's cells that lie in the later one."""
    if earlier.dimension != later.dimension or not later.dimension:
        return 0.0
    earlier, later = (each.without(each.ghost_cells()) for each in (earlier, later))
    old, new = ([b for b in each.blocks if b.dimension == later.dimension] for each in (earlier, later))
    centres = np.concatenate([earlier.points[block.corners].mean(axis=1) for block in old])
    centres = centres[:: len(centres) // _PROBES + 1]
    splitter = Splitter(MPI.COMM_SELF, later.points, new, 3)
    simplices = splitter.points[np.concatenate([splitter.split(block).corners for block in new])]
    reach = (1 - _MOSTLY) ** 2 * np.ptp(simplices, axis=1).max(axis=1)
    return len(nearest(PlacedSimplices(simplices), centres, reach).points) / len(centres)


def array_headers(path: Path) -> list[ArrayHeader]:
    """List the arrays of numbers on the points and cells of an XML file, without decoding them."""
    found, centre = [], ""
    with _existing(path).open("rb") as file:
        for _, element in ElementTree.iterparse(file, ["start"]):
            if element.tag == "AppendedData":  # which need not be XML
                break
            centre = _CENTRES.get(element.tag, centre)
            if element.tag == "DataArray" and centre and element.get("type") != "String":
                found.append(ArrayHeader(element.get("Name", ""), centre, int(element.get("NumberOfComponents") or 1)))
    return found


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"its part {path.name} is missing")
    return path


def read_pieces(paths: Sequence[Path]) -> list[Piece]:
    """Return the pieces of these files that have cells."""
    pieces = []
    for path, answer in zip(paths, _decoded([read_bytes(_existing(path)) for path in paths]), strict=False):
        if isinstance(answer, str):
            raise InputError(f"in its part {path.name}: {answer}" if paths[1:] else answer)
        pieces += [_piece(**arrays) for arrays in answer]
    if not pieces:
        raise InputError("it holds no cells")
    return pieces


def _decoded(contents: list[bytes]) -> list[Any]:
    """Return what decoder.py answers for each file, up to the one that ends its process."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("decoder.py"))]
    done = subprocess.run(command, input=pickle.dumps(contents), capture_output=True)
    said = decode(done.stderr).strip()
    if done.returncode == -signal.SIGKILL:
        raise MemoryError
    if -done.returncode in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        raise InterruptedError(errno.EINTR, "a signal ended the reader")
    if "ready" not in said.splitlines():
        if "MemoryError" in said:
            raise MemoryError
        raise ImportError(said.rpartition("\n")[2])
    stream, answers = io.BytesIO(done.stdout), list[Any]()
    with suppress(EOFError, pickle.UnpicklingError):
        while len(answers) < len(contents):
            answers.append(pickle.load(stream))
    if len(answers) == len(contents):
        return answers
    if "bad_alloc" in said or "MemoryError" in said:
        # A damaged count asks for too much memory too. This fails if there is too little for a sound file.
        np.empty(_LEAST_ROOM + _ROOM_PER_BYTE * len(contents[len(answers)]), dtype=np.uint8)
        return [*answers, "it states more points or cells than the memory holds; is it truncated or damaged?"]
    return [*answers, "the file is truncated or damaged: VTK's reader fails on it"]


def _piece(
    points: Any, types: Integers, offsets: Integers, nodes: Integers, triangles: dict[int, Integers], **arrays: Any
) -> Piece:
    """Return a piece from the decoder's arrays. `triangles` are those of the polygons with over four corners."""
    starts, sizes = offsets[:-1], np.diff(offsets)
    types = np.select([types != _POLYGON, sizes == 3, sizes == 4], [types, _TRIANGLE, _QUADRILATERAL], _POLYGON)
    for code in np.unique(types).tolist():
        if code not in (*VTK_KINDS, _EMPTY, _VERTEX, _VERTICES, _POLYLINE, _STRIP, _POLYGON):
            raise InputError(
                f"it has {_REFUSED.get(code, 'cells')} (VTK's type {code}), which are not supported; "
                "in ParaView, apply Tetrahedralize before saving"
            )
        if code in _SIZES and np.any(wrong := (types == code) & (sizes != _SIZES[code])):
            raise InputError(f"the file is truncated or damaged: a cell of type {code} has {sizes[wrong][0]} nodes")
    blocks = blocks_by_type(types, starts, sizes, nodes, VTK_KINDS)
    for block in (each for each in blocks if types[each.numbers[0]] in (_PIXEL, _VOXEL)):
        block.nodes[:] = block.nodes[:, FROM_TENSOR_ORDER[: block.nodes.shape[1]]]
    blocks += map(unchained, blocks_by_type(types, starts, sizes, nodes, {_POLYLINE: "line"}))
    for strips in map(unchained, blocks_by_type(types, starts, sizes, nodes, {_STRIP: "triangle"})):
        # A strip turns by repeating a node.
        blocks.append(strips.where(np.all(strips.nodes != np.roll(strips.nodes, 1, axis=1), axis=1)))
    if triangles:
        rows = np.repeat(list(triangles), [len(each) for each in triangles.values()])
        blocks.append(Block("triangle", np.concatenate(list(triangles.values())), numbers=rows))
    return Piece(points, [block for block in blocks if len(block.nodes)], **arrays)
