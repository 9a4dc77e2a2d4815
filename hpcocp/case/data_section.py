"""The `[data]` section of a case: fields from files, and from Python. All collective."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.case.document import FROM_PYTHON, as_list
from hpcocp.case.mesh_section import existing_file
from hpcocp.case.reader import Entry, Reader, choice, describe, text, without_none
from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr, Op
from hpcocp.formats.common.files import reading
from hpcocp.formats.fields.dolfinx_function import field_from_function
from hpcocp.formats.fields.field_file import SUFFIXES, field_from_file
from hpcocp.formats.tables.cells import METRES
from hpcocp.formats.tables.reader import Table, read_table
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import Comm, collectively, largest, smallest
from hpcocp.sampling.cells import CellField, CellSamples
from hpcocp.sampling.data_refinement import DataSource
from hpcocp.sampling.nodal_interpolant import Fill, SampledDatum, copy_exactly
from hpcocp.sampling.points import PointSamples
from hpcocp.sampling.refinement_criteria import TOLERANCE
from hpcocp.sampling.sentinels import is_among, require_no_sentinel
from hpcocp.sampling.units import require_same_unit

DATA_KEYS = ("file", "field", "degree", "tolerance", "fill", "missing", "real", "coordinates", "scale", "decimal")
MOST_DATA, MOST_DEGREE = 50, 4
_EXAMPLE = '{ file = "scan.csv", field = "T" }'


@dataclass(frozen=True, eq=False)
class DataEntry:
    """An entry of `[data]`, as it was read."""

    source: DataSource
    exact: SampledDatum | None  # if it is a field on the mesh's own cells or facets
    origin: str  # in words
    notes: list[str]


class _Keys(NamedTuple):
    """The keys of one entry, with None for those that are absent."""

    path: Path | None
    field: str | None
    degree: int | None
    tolerance: float | None
    fill: Fill | None
    missing: list[float]
    real: list[float]
    coordinates: list[str] | None
    scale: float | None
    decimal: str | None


def announce_data(reader: Reader) -> None:
    """Declare the entries' names, so that definitions can be read before the mesh that the data need."""
    for name in reader.section("data"):
        if reader.is_free(f"data.{name}"):
            reader.declare(name, Expr(Op.DATUM))


def read_data(
    reader: Reader, mesh: Mesh | None, folder: Path, scale: float, curved: bool, objects: Mapping[str, Any]
) -> tuple[Mesh | None, dict[str, DataEntry]]:
    """Return the mesh with the fields that lie on its own cells, and the entries. `objects` came from Python."""
    section = reader.section("data")
    found = {}
    if len(section) > MOST_DATA:
        reader.note("data", f"at most {MOST_DATA} entries are allowed")
        reader.finish()
    for name, value in section.items():
        entry = _entry(reader, name, value) if reader.is_free(f"data.{name}") else None
        loaded = None
        if entry and mesh:
            loaded = reader.attempt(entry.key, _load, entry, name, mesh, folder, scale, curved, objects.get(name))
        if loaded:
            found[name] = loaded
            mesh = loaded.exact.mesh if loaded.exact else mesh
        else:
            reader.declare(name, None)
    return mesh, found


def _entry(reader: Reader, name: str, value: Any) -> Entry | None:
    """Return the entry's table, for which a file's name alone is enough."""
    key = f"data.{name}"
    table = {"file": value} if isinstance(value, str) else value
    if not isinstance(table, dict):
        reader.note(key, f"expected a table such as {_EXAMPLE}, not {describe(value)}")
        return None
    written = [each for each in table if each != FROM_PYTHON]
    return Entry(reader, key, without_none(table)) if reader.are_known(key, written, DATA_KEYS) else None


def _keys(entry: Entry, comm: Comm, folder: Path, given: Any) -> _Keys | None:
    reader, mistakes = entry.reader, len(entry.reader.mistakes)

    def read_fill(value: Any) -> Fill:
        if (word := str(value).strip().lower()) in ("nearest", "linear"):
            return "nearest" if word == "nearest" else "linear"
        try:
            return reader.limit(1)(value)
        except InputError as error:
            raise InputError(f'expected "nearest", "linear" or a number: {error}') from None

    def read_tolerance(value: Any) -> float:
        return np.inf if str(value).strip().lower() == "inf" else reader.positive(value)

    def read_numbers(value: Any) -> list[float]:
        return [reader.number(each) for each in as_list(value)]

    if given is None and FROM_PYTHON in entry.values and "file" not in entry.values:
        raise InputError(f"this was {entry.values[FROM_PYTHON]} from Python; pass it again, or give a `file`")
    keys = _Keys(
        path=entry.get("file", partial(existing_file, comm, folder), required=given is None),
        field=entry.get("field", column_name),
        degree=entry.get("degree", reader.integer(0, MOST_DEGREE)),
        tolerance=entry.get("tolerance", read_tolerance),
        fill=entry.get("fill", read_fill),
        missing=entry.get("missing", read_numbers) or [],
        real=entry.get("real", read_numbers) or [],
        coordinates=entry.get("coordinates", column_names),
        scale=entry.get("scale", reader.positive),
        decimal=entry.get("decimal", choice(".", ",")),
    )
    if keys.path and given is not None:
        entry.note("file", "a datum comes from a file or from Python, not from both")
    if not keys.path or _holds_a_field(keys.path):
        for key in ("coordinates", "decimal"):
            if key in entry.values and len(reader.mistakes) == mistakes:
                entry.note(key, "this key is for a table")
    return keys if len(reader.mistakes) == mistakes else None


def _holds_a_field(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _load(
    entry: Entry, name: str, mesh: Mesh, folder: Path, mesh_scale: float, curved: bool, given: Any
) -> DataEntry | None:
    if (keys := _keys(entry, mesh.comm, folder, given)) is None:
        return None
    key = f"data {name}"
    factor = keys.scale or (mesh_scale if keys.path else 1.0)
    samples: CellSamples | PointSamples
    exact, unit, notes, own_degree = None, None, [], 1
    if hasattr(given, "function_space") or (keys.path and _holds_a_field(keys.path)):
        field, origin = _field(mesh, name, keys, given, curved)
        scales = dict.fromkeys([keys.scale] if keys.scale else [factor, mesh_scale, 1.0])
        choices = {scale: CellSamples(mesh.comm, field.scaled(scale), is_on_root=bool(keys.path)) for scale in scales}
        for scale, each in choices.items():
            if exact := copy_exactly(mesh, key, each, keys.fill):
                factor = scale
                break
        samples = choices[factor]
        own_degree = min(field.degree, MOST_DEGREE)
    elif keys.path:
        table = _table(mesh, keys.path, name, keys)
        samples = _point_samples(mesh.comm, keys, factor, table.axes, table.points, table.values)
        origin, notes = f"the column {table.column!r} of {keys.path.name}", table.notes
        unit = (table.unit, METRES[table.unit]) if table.unit else None
    else:
        samples = _point_samples(mesh.comm, keys, factor, *_arrays(mesh.comm, mesh.dimension, *given))
        origin = "arrays"
    if not (exact or keys.scale):
        require_same_unit(mesh, samples, factor, mesh_scale, unit)
    if factor != 1 or mesh_scale != 1:
        origin += f", with its coordinates times {factor:g}"
    degrees = (1, own_degree, MOST_DEGREE) if keys.degree is None else (keys.degree, keys.degree, keys.degree)
    return DataEntry(DataSource(key, samples, keys.fill, keys.tolerance or TOLERANCE, *degrees), exact, origin, notes)


def _point_samples(
    comm: Comm, keys: _Keys, scale: float, axes: list[int], points: Floats, values: Floats
) -> PointSamples:
    require_no_sentinel(comm, values, keys.missing, keys.real)
    return PointSamples(comm, axes, scale * points, _without(values, keys.missing))


def _field(mesh: Mesh, name: str, keys: _Keys, given: Any, curved: bool) -> tuple[CellField, str]:
    comm = mesh.comm
    raw: list[Floats] = [np.zeros(0)]

    def cleaned(values: Floats) -> Floats:
        """Remove the marks of missing values, before interpolation smears them over their cells."""
        raw.append(values.ravel())
        return _without(values, keys.missing)

    if keys.path:
        field, origin = field_from_file(comm, keys.path, mesh.dimension, keys.field, name, "`field`", cleaned, curved)
    else:
        field, origin = field_from_function(comm, given, mesh.dimension, cleaned, curved), "a dolfinx Function"
    values, kept = np.concatenate(raw), field.values[np.isfinite(field.values)]
    low, high = smallest(comm, kept), largest(comm, kept)
    if low > high:
        raise InputError("the field is not finite on any cell")
    is_masked = np.abs(values - (low + high) / 2) > high - low  # by the file itself, as the field shows nothing of it
    require_no_sentinel(comm, values[~is_masked], keys.missing, keys.real)
    return field, origin


def column_name(value: Any) -> str:
    """Read a column's name, or its number from 1."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else text(value)


def column_names(value: Any) -> list[str]:
    if not isinstance(value, list) or not 1 <= len(value) <= 3 or not any(value):
        raise InputError('expected the columns of x, y and z, such as ["u", "v"], with "" for one that the table lacks')
    return [each if each == "" else column_name(each) for each in value]


def _without(values: Floats, missing: list[float]) -> Floats:
    return np.where(is_among(values, missing), np.nan, values)


def _table(mesh: Mesh, path: Path, name: str, keys: _Keys) -> Table:
    """Read a table. Only rank 0 gets its points and values."""
    table = None
    with collectively(mesh.comm), reading(path):
        if mesh.comm.rank == 0:
            table = read_table(path, mesh.dimension, keys.field, name, keys.coordinates, keys.decimal)
    empty: Table = mesh.comm.bcast(table and replace(table, points=table.points[:0], values=table.values[:0]))
    return table or empty


def _arrays(comm: Comm, dimension: int, points: Any, values: Any) -> tuple[list[int], Floats, Floats]:
    """Gather the axes, points and values on rank 0. Each rank may give the same ones, or its own."""
    with collectively(comm):
        try:
            if np.iscomplexobj(values) or np.iscomplexobj(points):
                raise TypeError
            values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan).ravel()
            points = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError("`points` and `values` must be arrays of real numbers") from None
        if points.size == 0 or points.ndim == 1:
            points = points.reshape(-1, 1 if points.size else dimension)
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
