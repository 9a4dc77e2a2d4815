"""The `[mesh]` section of a case. All collective."""

import math
import os
from functools import partial
from pathlib import Path

from mpi4py import MPI

from hpcocp.case.document import as_list
from hpcocp.case.reader import Reader, choice, flag, text
from hpcocp.errors import InputError
from hpcocp.formats.mesh_file import read_mesh
from hpcocp.mesh.elements import RawMesh
from hpcocp.mesh.shapes import DIMENSIONS, NOTCHES, Shape
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.collective import Comm, collectively, on_root

MAX_CELLS_PER_RANK = 20_000_000
BYTES_PER_UNKNOWN = 600  # less than any run needs: this refuses only what cannot fit
LARGEST_SIZE = 1e30
MOST_STRETCH = 1e6  # of a cell
FARTHEST_ORIGIN = 1e9  # in cells from zero, where an edge still has seven digits


def read_shape_name(reader: Reader) -> str | None:
    """Return the name of the built-in shape, or None for a mesh from a file."""
    section = reader.section("mesh")
    if "file" in section:
        for key in (key for key in ("shape", "cells", "size", "origin") if key in section):
            reader.note(f"mesh.{key}", "this describes a built-in shape, but mesh.file is given")
        return None
    if "facets" in section:
        reader.note("mesh.facets", "this goes with a mesh.file of XDMF or DOLFIN XML")
    if "ignore" in section:
        reader.note("mesh.ignore", "this goes with a mesh.file")
    if "scale" in section:
        reader.note("mesh.scale", "this goes with a mesh.file; a rectangle or a box takes a size")
    if "shape" not in section:
        reader.note("mesh", "a shape or a file is required")
    return reader.get("mesh.shape", choice(*DIMENSIONS))


def read_shape(reader: Reader, name: str, degree: int, comm: Comm) -> Shape | None:
    if name in NOTCHES and "size" in reader.section("mesh"):
        reader.note("mesh.size", f"the shape {name} has a fixed size")
    if name in NOTCHES and "origin" in reader.section("mesh"):
        reader.note("mesh.origin", f"the shape {name} has a fixed place; only a rectangle or a box takes an origin")
    origin = reader.get("mesh.origin", reader.per_axis(reader.number), 0)
    size = reader.get("mesh.size", reader.per_axis(reader.positive), 1)
    cells = reader.get("mesh.cells", reader.per_axis(reader.integer(1, 10**9)), required=True)
    if cells is None or size is None or origin is None:
        return None
    shape = Shape(name, cells, size, origin)
    steps = [length / count for length, count in zip(size, cells, strict=True)]
    if name in NOTCHES and any(count % 2 for count in cells):
        reader.note("mesh.cells", f"the shape {name} needs an even number of cells per axis")
    elif max(steps) > MOST_STRETCH * min(steps) or not 1 / LARGEST_SIZE < min(size) <= max(size) < LARGEST_SIZE:
        reader.note(
            "mesh.size", "cells may be at most a million times longer than wide, and sizes lie between 1e-30 and 1e30"
        )
    elif not all(abs(start) < LARGEST_SIZE for start in origin):
        reader.note("mesh.origin", "must lie between -1e30 and 1e30")
    elif any(abs(start) > FARTHEST_ORIGIN * step for start, step in zip(origin, steps, strict=True)):
        reader.note(
            "mesh.origin",
            f"it lies over {FARTHEST_ORIGIN:,.0f} cells from zero, where rounding would distort the cells; "
            "measure the coordinates from a nearer point",
        )
    elif reader.attempt("mesh.cells", require_room, comm, shape.simplices, len(cells), degree):
        return shape
    return None


def require_room(comm: Comm, cells: int, dimension: int, degree: int) -> bool:
    if cells > MAX_CELLS_PER_RANK * comm.size:
        raise InputError(
            f"{cells:.3g} cells are too many for {comm.size} rank(s); the limit is {MAX_CELLS_PER_RANK:,} per rank"
        )
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = BYTES_PER_UNKNOWN * cells * degree**dimension / math.factorial(dimension) * node.size / comm.size
    node.Free()
    with collectively(comm):
        if needed > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
            raise InputError(
                f"{cells:.3g} cells of degree {degree} need over {needed / 1e9:.0f} GB "
                f"on a node that has {memory / 1e9:.0f}"
            )
    return True


def read_scale(reader: Reader) -> float:
    scale = reader.get("mesh.scale", reader.positive) or 1.0
    if not 1 / LARGEST_SIZE < scale < LARGEST_SIZE:
        reader.note("mesh.scale", "must lie between 1e-30 and 1e30")
        return 1.0
    return scale


def existing_file(comm: Comm, folder: Path, value: object) -> Path:
    path = folder / os.path.expanduser(text(value))
    if not on_root(comm, lambda: os.path.isfile(path)):
        raise InputError(f"there is no file {path}")
    return path


def read_mesh_file(reader: Reader, folder: Path, comm: Comm, scale: float) -> RawMesh | None:
    path, facets = (reader.get(key, partial(existing_file, comm, folder)) for key in ("mesh.file", "mesh.facets"))
    raw = reader.attempt("mesh.file", read_mesh, comm, path, facets) if path else None
    return raw if raw is None or scale == 1 else raw.scaled(scale)


def read_curved(reader: Reader) -> bool:
    return reader.get("mesh.curved", flag, True) is not False


def read_ignored(reader: Reader) -> Ignored:
    return Ignored(reader.get("mesh.ignore", lambda value: tuple(map(text, as_list(value)))) or ())
