"""The sensors of `[outputs]`: one at a point, or one for each row of a table of readings. All collective."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats
from hpcocp.case.data_section import column_name, column_names
from hpcocp.case.document import as_list
from hpcocp.case.mesh_section import existing_file
from hpcocp.case.reader import AlreadyReported, Entry, choice
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.formats.common.files import reading
from hpcocp.formats.tables.cells import METRES
from hpcocp.formats.tables.reader import Table, read_table
from hpcocp.mesh.location import describe_point, nearest
from hpcocp.parallel.collective import collectively, on_root, reduced
from hpcocp.problem.outputs import Sensor
from hpcocp.sampling.sentinels import is_among, require_no_sentinel
from hpcocp.sampling.units import NARROWER

MOST_ROWS = 2000
FARTHEST = 0.5  # of its radius, by which a sensor's centre may lie outside the domain
LEAST_RADIUS = 1e-7  # of the mesh's largest coordinate; refinement could not resolve a smaller sensor


def read_sensor(entry: Entry, geometry: Geometry | None, scale: float) -> Sensor | None:
    """Read `at` and `radius`. `scale` is the mesh's."""
    reader, radius = entry.reader, _read_radius(entry, geometry, scale)

    def read_centre(value: Any) -> Floats:
        centre = np.array(reader.per_axis(reader.moderate, broadcast=False)(value)) if isinstance(value, list) else None
        if geometry is None or radius is None:
            raise AlreadyReported
        if centre is None and (isinstance(value, bool) or not isinstance(value, str | int)):
            raise InputError(f"expected a list of {reader.dimension} coordinates, or the name of a point of the mesh")
        centre = geometry.mesh.named_point(value) if centre is None else centre
        if _outside(geometry, centre[None], radius).any():
            raise InputError(f"{describe_point(centre)} lies outside the mesh{_its_extent(geometry, scale)}")
        return centre

    centre = entry.get("at", read_centre)
    return None if centre is None or radius is None else Sensor(tuple(centre.tolist()), radius)


def _read_radius(entry: Entry, geometry: Geometry | None, scale: float) -> float | None:
    def read(value: Any) -> float:
        radius = entry.reader.positive(value)
        if geometry:
            low, high = geometry.mesh.extent()
            if radius > np.max(high - low):
                raise InputError(f"it is larger than the mesh{_its_extent(geometry, scale)}")
            if radius < (least := LEAST_RADIUS * np.abs([low, high]).max()):
                raise InputError(f"on this mesh it must be at least {least:.2g}")
        return radius

    if "radius" not in entry.values:
        entry.note("radius", "this key is required: a sensor reads a mean, since no value at a point can be proved")
    return entry.get("radius", read)


def _its_extent(geometry: Geometry, scale: float) -> str:
    low, high = map(describe_point, geometry.mesh.extent())
    return f", which spans {low} to {high}" + (f" after mesh.scale = {scale:g}" if scale != 1 else "")


def _outside(geometry: Geometry, centres: Floats, radius: float) -> Floats:
    """Return 1 for each centre that lies too far from every cell, and 0 for the others."""
    outside, comm = np.ones(len(centres)), geometry.mesh.comm
    with collectively(comm):
        outside[nearest(geometry.cells.placed, centres, FARTHEST * radius).points] = 0
    return reduced(comm, outside, MPI.MIN)


def read_table_of_sensors(
    entry: Entry, geometry: Geometry | None, name: str, folder: Path, mesh_scale: float
) -> list[tuple[Sensor, float]] | None:
    """Return a sensor for each row of `file`, with its reading. That is NaN if the row has none."""
    reader, mistakes = entry.reader, len(entry.reader.mistakes)
    radius, scale = _read_radius(entry, geometry, mesh_scale), entry.get("scale", reader.positive)
    columns = entry.get("field", column_name), name, entry.get("coordinates", column_names)
    decimal = entry.get("decimal", choice(".", ","))
    missing, real = (
        entry.get(key, lambda value: list(map(reader.number, as_list(value))), []) or [] for key in ("missing", "real")
    )
    if geometry is None or radius is None or len(reader.mistakes) > mistakes:
        return None
    comm = geometry.mesh.comm

    def load(path: Path) -> Table:
        with reading(path):
            table = read_table(path, geometry.dimension, *columns, decimal)
        if len(table.values) > MOST_ROWS:
            raise InputError(f"it has more than {MOST_ROWS} rows; [data] takes a scan, which an L² term can track")
        return table

    def read(value: Any) -> list[tuple[Sensor, float]]:
        path = existing_file(comm, folder, value)
        table = on_root(comm, partial(load, path))
        if lacking := [axis for number, axis in enumerate("xyz"[: geometry.dimension]) if number not in table.axes]:
            raise InputError(f"it has no column {lacking[0]}, and a sensor needs all its coordinates")
        require_no_sentinel(comm, table.values if comm.rank == 0 else table.values[:0], missing, real)
        readings = np.where(np.isfinite(table.values) & ~is_among(table.values, missing), table.values, np.nan)
        if np.isnan(readings).all() or np.nanmax(np.abs(readings)) > 1e100:
            raise InputError("it has no readings, or one beyond 1e100")
        factor = _scale_of(geometry, table, radius, scale, mesh_scale)
        centres = factor * table.points
        facts = [f"the column {table.column!r} of {path.name} gives {len(readings)} sensor(s)", *table.notes]
        facts += [f"its coordinates are taken times {factor:g}"] if factor != 1 or mesh_scale != 1 else []
        facts += [f"{count} have no reading, and so no target"] if (count := np.isnan(readings).sum()) else []
        geometry.watch.notes.append(f"For {entry.key}, {'; '.join(facts)}")
        return [
            (Sensor(tuple(centre), radius), each)
            for centre, each in zip(centres.tolist(), readings.tolist(), strict=True)
        ]

    return entry.get("file", read)


def _scale_of(geometry: Geometry, table: Table, radius: float, scale: float | None, mesh_scale: float) -> float:
    """Return the factor of a table's coordinates. They may be in the unit of the mesh's file, or in the scaled one.

    If the table states its unit, a scaled mesh is taken to be in metres. Any other may be in that unit too.
    """
    factors = [mesh_scale, 1.0]
    if table.unit:
        factors = [METRES[table.unit], 1.0] if mesh_scale == 1 else [METRES[table.unit]]
    factors = [scale] if scale else list(dict.fromkeys(factors))
    points, size = table.points, math.dist(*geometry.mesh.extent())
    outside = {factor: np.flatnonzero(_outside(geometry, factor * points, radius)) for factor in factors}
    spread = float(np.linalg.norm(np.ptp(points, axis=0)))
    plausible = [factor for factor in factors if scale or not 0 < factor * spread < size / NARROWER]
    fitting = [factor for factor in plausible if not len(outside[factor])]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        choices = " or ".join(f"scale = {factor:g}" for factor in fitting)
        raise InputError(f"the unit of its coordinates is not clear, since two fit the mesh; set {choices}")
    extent = _its_extent(geometry, mesh_scale)
    if not plausible:
        raise InputError(
            f"its sensors lie within {spread:.3g} of each other in the mesh{extent}. "
            "Set `scale` to convert their coordinates, or to 1 if they are right"
        )
    factor = min(plausible, key=lambda each: len(outside[each]))
    row = int(outside[factor][0])
    raise InputError(
        f"{len(outside[factor])} of its {len(points)} sensors lie outside the mesh{extent}. The first is number "
        f"{row + 1}, at {describe_point(factor * points[row])}; `scale` converts coordinates that are in another unit"
    )
