"""The `[data]` section of a case: fields from files, and from Python. All collective."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.case.document import DATA_KEYS, FROM_PYTHON
from hpcocp.case.mesh_section import existing_file
from hpcocp.case.values import Entry, Reader, describe, text
from hpcocp.errors import InputError
from hpcocp.fields.expression import Expr, Op
from hpcocp.fields.parser import suggestion
from hpcocp.formats import fields
from hpcocp.formats.serial import reading
from hpcocp.formats.table import read_table
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.problem.data import Named
from hpcocp.sampling.cells import CellField
from hpcocp.sampling.points import PointSamples
from hpcocp.sampling.taking import Fill, Taken, taken_at_nodes, taken_from_field

MOST_DATA, MOST_DEGREE = 50, 4
SINGLE_PRECISION = 2**-23  # relatively: a file may have rounded the mark of a missing value so much
_EXAMPLE = '{ file = "scan.csv", field = "T" }'


@dataclass(frozen=True, eq=False)
class Loaded:
    """An entry, with all that is needed to judge it once its uses are known."""

    named: Named
    taken: Taken
    origin: str  # in words
    fill: Fill | None
    warnings: list[str] = field(default_factory=list)


def announce_data(reader: Reader) -> None:
    """The mesh may need definitions, and they may name data, which need the mesh. So they are read twice."""
    for name in reader.section("data"):
        if reader.is_free(f"data.{name}"):
            reader.declare(name, Expr(Op.DATUM))


def read_data(
    reader: Reader, mesh: Mesh | None, folder: Path, scale: float, objects: Mapping[str, Any]
) -> tuple[Mesh | None, dict[Expr, Loaded]]:
    """The mesh that carries them, and each by the leaf that its name now stands for. `objects` came from Python."""
    section, found = reader.section("data"), {}
    if len(section) > MOST_DATA:
        reader.note("data", f"at most {MOST_DATA} entries are allowed")
        reader.finish()
    for name, value in section.items():
        entry = _entry(reader, name, value) if reader.is_free(f"data.{name}") else None
        loaded = None
        if entry and mesh:
            loaded = reader.attempt(entry.key, partial(_load, entry, name, mesh, folder, scale, objects.get(name)))
        leaf = Expr(Op.DATUM, data=loaded.named) if loaded else None
        reader.declare(name, leaf)
        if leaf and loaded:
            found[leaf], mesh = loaded, loaded.taken.mesh
    return mesh, found


def _entry(reader: Reader, name: str, value: Any) -> Entry | None:
    """A file's name alone is enough."""
    key, table = f"data.{name}", {"file": value} if isinstance(value, str) else value
    if not isinstance(table, dict):
        reader.note(key, f"expected a table such as {_EXAMPLE}, not {describe(value)}")
        return None
    unknown = [each for each in table if each not in (*DATA_KEYS, FROM_PYTHON)]
    for each in unknown:
        reader.note(f"{key}.{each}", f"unknown key{suggestion(each, DATA_KEYS)}")
    return None if unknown else Entry(reader, key, {k: item for k, item in table.items() if item is not None})


def _load(entry: Entry, name: str, mesh: Mesh, folder: Path, mesh_scale: float, given: Any) -> Loaded | None:
    reader, mistakes = entry.reader, len(entry.reader.mistakes)

    def read_fill(value: Any) -> Fill:
        try:
            return "nearest" if str(value).strip().lower() == "nearest" else reader.limit(1)(value)
        except InputError as error:
            raise InputError(f'expected "nearest" or a number: {error}') from None

    if given is None and FROM_PYTHON in entry.values and "file" not in entry.values:
        raise InputError(f"this was {entry.values[FROM_PYTHON]} from Python; pass it again, or give a `file`")
    path = entry.get("file", partial(existing_file, mesh.comm, folder), required=given is None)
    degree, fill = entry.get("degree", reader.integer(0, MOST_DEGREE), 1), entry.get("fill", read_fill)
    column, missing = entry.get("field", _column_name), entry.get("missing", reader.number)
    coordinates, scale = entry.get("coordinates", _column_names), entry.get("scale", reader.positive)
    if path and given is not None:
        entry.note("file", "a datum comes from a file or from Python, not from both")
    if len(reader.mistakes) > mistakes or degree is None:
        return None

    source: CellField | PointSamples
    warnings: list[str] = []
    factor = scale or (mesh_scale if path else 1.0)
    if hasattr(given, "function_space"):
        source, origin = fields.field_from_function(mesh.comm, given, mesh.dimension), "a dolfinx Function"
    elif path and path.suffix.lower() in fields.SUFFIXES:
        source, origin = fields.field_from_file(mesh.comm, path, mesh.dimension, column, name, "`field`")
    else:
        if path:
            axes, points, values, origin, warnings = _table(mesh, path, column, name, coordinates)
        else:
            axes, points, values, origin = *_arrays(mesh.comm, mesh.dimension, *given), "arrays"
        source = PointSamples(mesh.comm, axes, factor * points, _without(values, missing))

    key, filling = f"data {name}", "nearest" if fill is None else fill
    if isinstance(source, CellField):
        source = replace(source, values=_without(source.values, missing))
        scales = [scale] if scale else [factor, mesh_scale, 1.0]
        taken, factor = taken_from_field(mesh, key, source, scales, degree, filling)
    else:
        taken = taken_at_nodes(mesh, key, source, degree, filling)
    if factor != 1 or mesh_scale != 1:
        origin += f", with its coordinates times {factor:g}"
    digest = ["samples", taken.samples.checksum, taken.samples.axes, taken.degree, filling]
    return Loaded(Named(name, taken.datum, taken.is_continuous, digest), taken, origin, fill, warnings)


def _column_name(value: Any) -> str:
    """A table without a header has columns 1, 2 and so on."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else text(value)


def _column_names(value: Any) -> list[str]:
    if not isinstance(value, list) or not 1 <= len(value) <= 3 or not any(value):
        raise InputError('expected the columns of x, y and z, such as ["u", "v"], with "" for one that the table lacks')
    return [each if each == "" else _column_name(each) for each in value]


def _without(values: Floats, missing: float | None) -> Floats:
    if missing is None:
        return values
    return np.where(np.abs(values - missing) <= SINGLE_PRECISION * abs(missing), np.nan, values)


def _table(
    mesh: Mesh, path: Path, column: str | None, name: str, coordinates: list[str] | None
) -> tuple[list[int], Floats, Floats, str, list[str]]:
    """Rank 0 gets the points and values."""
    table = None
    with collectively(mesh.comm), reading(path):
        if mesh.comm.rank == 0:
            table = read_table(path, mesh.dimension, column, name, coordinates)
    axes, column, warnings = mesh.comm.bcast(table and (table.axes, table.column, table.warnings))
    points, values = (table.points, table.values) if table else (np.zeros((0, len(axes))), np.zeros(0))
    return axes, points, values, f"the column {column!r} of {path.name}", warnings


def _arrays(comm: Comm, dimension: int, points: Any, values: Any) -> tuple[list[int], Floats, Floats]:
    """Rank 0 gets those of all ranks. Each may give the same ones, or its own."""
    with collectively(comm):
        try:
            if np.iscomplexobj(values) or np.iscomplexobj(points):
                raise TypeError
            values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan).ravel()
            points = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError("`points` and `values` must be arrays of real numbers") from None
        points = points.reshape(0, dimension) if points.size == 0 else points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or len(points) != len(values) or not 1 <= points.shape[1] <= 3:
            shape = (len(values), dimension)
            raise InputError(f"for {len(values)} values, `points` must have the shape {shape}, not {points.shape}")
        if np.any(points[:, dimension:] != points[:1, dimension:]):
            raise InputError("the z of its points varies, but the mesh is planar")
        rows = np.column_stack([points[:, :dimension], values])
    marks = comm.allgather((rows.shape, hashlib.sha256(rows.tobytes()).digest()))
    widths = {shape[1] for shape, _ in marks if shape[0]}
    if len(widths) != 1:
        raise InputError("its points must have the same coordinates on all ranks" if widths else "it has no points")
    (width,) = widths
    parts = comm.gather(rows if marks.index(marks[comm.rank]) == comm.rank and len(rows) else np.zeros((0, width)))
    rows = np.concatenate(parts or [np.zeros((0, width))])
    return list(range(width - 1)), rows[:, :-1], rows[:, -1]
