"""The formats that meshio reads. Not collective."""

import builtins
import contextlib
import io
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.errors import InputError
from hpcocp.formats.piece import Piece, mesh_of
from hpcocp.formats.serial import (
    unpacked,
    with_named_sets,
    with_unused_nodes_in_doubt,
)
from hpcocp.mesh.elements import Block, Kind, RawMesh

# meshio's name for the format of each ending.
FORMATS = {
    ".mesh": "medit",
    ".meshb": "medit",
    **dict.fromkeys((".e", ".exo", ".ex2"), "exodus"),
    **dict.fromkeys((".ele", ".node"), "tetgen"),
    **dict.fromkeys((".post", ".dato"), "permas"),
    **dict.fromkeys((".dat", ".tec"), "tecplot"),
    ".avs": "avsucd",
    ".f3grid": "flac3d",
    ".vol": "netgen",
    **{
        f".{name}": name
        for name in ("cgns", "h5m", "hmf", "mdpa", "med", "obj", "off", "ply", "stl", "su2", "ugrid", "wkt")
    },
}
_KINDS: dict[str, Kind] = {
    "line": "line",
    "curve": "line",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
}
_MOST_EMPTY_READS = 1000


def read_mesh(path: Path, file_format: str) -> RawMesh:
    source = _read(path, file_format)
    piece = _piece(source)
    usable = [index for index, block in enumerate(source.cells) if _kind(block.type)]
    sets: dict[str, list[Block]] = defaultdict(list)
    for name, members in source.cell_sets.items():
        for index, block in zip(usable, piece.blocks, strict=True):
            if not name.startswith("gmsh:") and index < len(members) and members[index] is not None:
                sets[name].append(Block(block.kind, block.nodes[np.asarray(members[index], dtype=np.int64)]))
    for family, names in getattr(source, "cell_tags", {}).items():  # MED gives each combination of groups an id
        for name in names:
            for block, rows in zip(piece.blocks, piece.rows, strict=True):
                sets[name].append(Block(block.kind, block.nodes[piece.cellwise["cell_tags"][rows] == family]))
    numbered = {name: value for name, value in source.field_data.items() if np.shape(value) == (2,)}
    named = {(int(dimension), int(group)): name for name, (group, dimension) in numbered.items()}
    raw = replace(mesh_of(piece), names=named if file_format in ("gmsh", "netgen") else {})
    _require_complete(path, file_format, raw)
    node_sets = {name: np.asarray(nodes, dtype=np.int64).ravel() for name, nodes in source.point_sets.items()}
    raw = replace(with_named_sets(raw, sets), node_sets=node_sets)
    return with_unused_nodes_in_doubt(raw) if file_format in ("flac3d", "obj") else raw


def _require_complete(path: Path, file_format: str, raw: RawMesh) -> None:
    """meshio does not look for these formats' signs of a whole file."""
    if file_format == "permas" and not re.search(rb"(?im)^\s*\$(END|FIN)", path.read_bytes()):
        raise InputError("the file is truncated: it has no $END")
    stated = re.search(rb"NELEM\s*=\s*(\d+)", path.read_bytes()) if file_format == "su2" else None
    if stated and (count := sum(len(block.nodes) for block in raw.cells)) < int(stated[1]):
        raise InputError(f"the file is truncated: it has {count} of its {int(stated[1])} elements")


def _read(path: Path, file_format: str) -> Any:
    """meshio prints what it finds wrong, and then ends the program."""
    said = io.StringIO()
    try:
        import meshio  # slow to import, and only needed here

        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with unpacked(path) as plain, _ending_files(plain):
                return meshio.read(plain, file_format)
    except ImportError as error:
        raise InputError(f"reading this format needs the Python package {error.name}") from None
    except SystemExit:
        cause = said.getvalue().partition("Error:")[0].strip()[:200]
        raise InputError(
            f"the file is truncated, damaged, or not in the format {file_format}: {cause}".rstrip(": ")
        ) from None


class _EndingFile(io.FileIO):
    """Several of meshio's readers wait for ever at the end of a file that was cut short."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads += not count
        if self._empty_reads > _MOST_EMPTY_READS:
            raise EOFError("it ends too soon")
        return count


@contextlib.contextmanager
def _ending_files(path: Path) -> Iterator[None]:
    """Within it, `path` opens as an `_EndingFile`, and so do its namesakes. Not all readers take an open file."""
    plain_open = builtins.open

    def guarded_open(file: Any, mode: str = "r", *args: Any, **options: Any) -> Any:
        is_ours = isinstance(file, str | Path) and os.path.splitext(file)[0] == os.path.splitext(path)[0]
        if not is_ours or mode not in ("r", "rb"):
            return plain_open(file, mode, *args, **options)
        binary = io.BufferedReader(_EndingFile(file))
        return binary if mode == "rb" else io.TextIOWrapper(binary, "utf-8-sig", errors="replace")

    builtins.open = guarded_open
    try:
        yield
    finally:
        builtins.open = plain_open


def _kind(name: str) -> Kind | None:
    """None for points."""
    plain = re.sub(r"^vtk_lagrange_|\d+$", "", name.lower())
    if plain not in (*_KINDS, "vertex"):
        raise InputError(f"the mesh has cells of type {name}, which is not supported")
    return _KINDS.get(plain)


def _piece(source: Any) -> Piece:
    blocks, rows, count = [], [], 0
    for cells in source.cells:
        if kind := _kind(cells.type):
            blocks.append(Block(kind, np.asarray(cells.data, dtype=np.int64)))
            rows.append(count + np.arange(len(cells.data)))
        count += len(cells.data)

    def scalars(arrays: dict[str, Any], length: int) -> dict[str, Any]:
        return {name: each.ravel() for name, each in arrays.items() if each.size == length and each.dtype.kind in "iuf"}

    cellwise = {name: np.concatenate([np.ravel(each) for each in parts]) for name, parts in source.cell_data.items()}
    points = np.asarray(source.points, dtype=float)
    return Piece(points, blocks, rows, scalars(source.point_data, len(points)), scalars(cellwise, count))
