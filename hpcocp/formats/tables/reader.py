"""Tables of points and values, as spreadsheets, ParaView and instruments save them. Not collective."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.formats.common.files import read_bytes
from hpcocp.formats.tables.cells import (
    METRES,
    is_number,
    matches,
    name_and_unit,
    named_coordinates,
    place_and_unit,
    rows_of,
)
from hpcocp.formats.tables.layout import MOST_TITLE_ROWS, Layout, find_layout
from hpcocp.formats.tables.numbers import read_numbers
from hpcocp.spelling import suggestion
from hpcocp.text import decode

MAX_BYTES, MAX_ROWS, MAX_LINE = 2**29, 10_000_000, 100_000
WIDEST_WITHOUT_HEADER = 15  # columns; a wider table of bare numbers is taken to be a matrix
PLANAR = 1e-6  # of their extent, by which the z of samples on a planar mesh may vary
MOST_LISTED = 8  # columns, in a message
_LIKE_A_COORDINATE = re.compile(
    r"r|rho|theta|phi|[xyz]_?\d|.{0,20}(?:depth|height|elevation|altitude|radius|tiefe|höhe|hoehe|coord).{0,20}"
)
_COUNTER = re.compile(r"|#|n|no\.?|nr\.?|index|(?:node|point|sensor)?[ _]?(?:id|number|label)?|unnamed: 0")
_LENGTH_UNIT = re.compile(r"(?:length units?|units? of length|^\W{0,9}units?)[\s:=,;\"\[]{1,40}+(\w{1,12})\W{0,40}$")


@dataclass(frozen=True, eq=False)
class Table:
    axes: list[int]
    points: Floats  # [row, one of `axes`]
    values: Floats  # NaN where one is missing
    column: str
    unit: str | None  # one of `METRES`, if it states that of its coordinates
    notes: list[str]  # clauses on how it was read


def read_table(
    path: Path,
    dimension: int,
    field: str | None,
    preferred: str,
    coordinates: Sequence[str] | None,
    decimal: str | None = None,
) -> Table:
    """Read a table. Without a `field`, the values are in the only other column, or in the `preferred` one.

    `coordinates` name the columns of x, y and z, with "" for one that it lacks.
    """
    lines = _lines(path)
    layout = find_layout(lines, coordinates)
    by_axis = _coordinate_columns(layout, dimension, coordinates, field)
    column = _value_column(layout, set(by_axis.values()), field, preferred)
    numbers, notes = read_numbers(lines, layout, [*by_axis.values(), column], decimal)
    points, values = numbers[:, :-1], numbers[:, -1]
    spare = [each for each in range(len(layout.names)) if each != column and each not in by_axis.values()]
    if dimension == 2 and 2 in by_axis:
        if np.ptp(points[:, -1]) > PLANAR * np.ptp(points, axis=0).max() or len(by_axis) == 1:
            raise InputError("its z varies, but the mesh is planar; `coordinates` can name its columns of x and y")
        del by_axis[2]
        points = points[:, :-1]
    if not coordinates and not layout.has_header:
        _require_values_last(layout, points, values)
        notes.append(f"it has no header, so its first columns are {', '.join('xyz'[:dimension])}")
    if lacking := [axis for axis in range(dimension) if axis not in by_axis]:
        if not coordinates:
            _require_no_other_coordinate(lines, layout, by_axis, lacking[0], column, spare, points)
        notes.append(f"it holds for every {' and '.join('xyz'[axis] for axis in lacking)}")
    return Table(list(by_axis), points, values, layout.names[column], _unit(lines, layout, by_axis), notes)


def _lines(path: Path) -> list[str]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"a table may have at most {MAX_BYTES // 2**20} MiB")
    data = read_bytes(path, MAX_BYTES)
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS + MOST_TITLE_ROWS:
        raise InputError(f"a table may have at most {MAX_ROWS:,} rows")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    text = decode(data)
    if "\0" in text:
        raise InputError("this is no table of text, and its name's ending is not that of a VTK or XDMF file")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"a line of a table may have at most {MAX_LINE:,} characters")
    return lines


def _listed(names: Sequence[str]) -> str:
    shown = [name[:80] for name in names[:MOST_LISTED]]
    return ", ".join([*shown, "..."] if len(names) > MOST_LISTED else shown)


def _key(names: Sequence[str]) -> str:
    return f"coordinates = {json.dumps([name[:80] for name in names], ensure_ascii=False)}"


def _column(layout: Layout, name: str) -> int:
    """Find a column by its name, or else by its number."""
    found = matches(layout.names, name)
    if not found and name in map(str, range(1, len(layout.names) + 1)):
        return int(name) - 1
    if not found:
        raise InputError(f"it has no column {name!r}{suggestion(name, filter(None, layout.names))}")
    if len(found) > 1:
        choices = _listed([f"{column + 1} for {layout.names[column]!r}" for column in found])
        raise InputError(
            f"it has several columns named {name!r}; in `field` or `coordinates`, give the number of one: {choices}"
        )
    return found[0]


def _coordinate_columns(
    layout: Layout, dimension: int, coordinates: Sequence[str] | None, field: str | None
) -> dict[int, int]:
    """Return the column of each axis that the table has, in order."""
    if coordinates:
        found = {axis: _column(layout, name) for axis, name in enumerate(coordinates) if name}
        if len(set(found.values())) < len(found):
            raise InputError("`coordinates` names one column twice")
        return found
    if not layout.has_header and len(layout.names) == dimension + 1 and field in (None, layout.names[-1]):
        return {axis: axis for axis in range(dimension)}
    named = named_coordinates(layout.names)
    if named and field is not None:
        values = _column(layout, field)
        named = [(axis, column) for axis, column in named if column != values]
    elif dimension == 2 and len(named) == len(layout.names):
        named = [(axis, column) for axis, column in named if axis < 2]  # z is the value, as in a map of heights
    if named and len(dict(named)) == len(named):
        return dict(named)
    if not layout.has_header and len(layout.names) > WIDEST_WITHOUT_HEADER:
        raise InputError(
            "it looks like an image saved as a matrix; save it with one row of x, y and value for each point"
        )
    raise InputError(
        f"which of its columns ({_listed(layout.names)}) are the coordinates is not clear; it needs one row for each "
        f"point, and columns x, y and z, or a key such as {_key(layout.names[:dimension])}"
    )


def _value_column(layout: Layout, taken: set[int], field: str | None, preferred: str) -> int:
    if field is not None:
        return _column(layout, field)
    others = [column for column, name in enumerate(layout.names) if column not in taken and name]
    chosen = others if len(others) == 1 else [each for each in matches(layout.names, preferred) if each not in taken]
    if not others:
        raise InputError("it has no column of values beside its coordinates; `field` can name one of them")
    if len(chosen) != 1:
        listed = _listed([layout.names[column] for column in others])
        raise InputError(f"it has several columns; choose one with `field`: {listed}")
    return chosen[0]


def _is_a_full_grid(points: Floats) -> bool:
    ticks = [len(np.unique(column)) for column in points.T]
    return len(ticks) > 1 and min(ticks) > 1 and math.prod(ticks) == len(points)


def _require_values_last(layout: Layout, points: Floats, values: Floats) -> None:
    """Refuse a table without a header, unless its first columns form a grid, or its last lies far off."""
    low, high = points.min(), points.max()
    is_apart = np.any((values < low - (high - low)) | (values > high + (high - low)))
    if not (is_apart or _is_a_full_grid(points)):
        raise InputError(
            "it has no header, and any of its columns may be the values; if they are in the last, set "
            + _key(layout.names[:-1])
        )


def _unit_of(layout: Layout, column: int) -> str:
    below = layout.units[column] if column < len(layout.units) else ""
    return place_and_unit(layout.names[column])[1] or below.casefold().strip(" ()[]")


def _require_no_other_coordinate(
    lines: list[str],
    layout: Layout,
    by_axis: dict[int, int],
    lacking: int,
    values: int,
    spare: list[int],
    points: Floats,
) -> None:
    """Refuse a table that lacks an axis, if it may have that under another name."""
    first, is_image = next(rows_of([lines[layout.first]], layout.separator)), _is_a_full_grid(points)
    stem = name_and_unit(layout.names[values])[0].rstrip("0123456789")
    for column in spare:
        name, unit = place_and_unit(layout.names[column])[0], _unit_of(layout, column)
        is_another_value = is_image or name.rstrip("0123456789") == stem or (unit and unit not in (*METRES, "px"))
        may_be = _LIKE_A_COORDINATE.fullmatch(name) or not (is_another_value or _COUNTER.fullmatch(name))
        if may_be and column < len(first) and is_number(first[column]):
            without, with_it = (
                [layout.names[columns[axis]] if axis in columns else "" for axis in range(max(columns) + 1)]
                for columns in (by_axis, by_axis | {lacking: column})
            )
            axis = "xyz"[lacking]
            raise InputError(
                f"it has no column {axis}, but {layout.names[column][:80]!r} may be a coordinate; set {_key(with_it)} "
                f"if it is {axis}, or {_key(without)} if the values hold for every {axis}"
            )


def _unit(lines: list[str], layout: Layout, by_axis: dict[int, int]) -> str | None:
    """Return the unit in the names of the coordinates, in the row below them, or in a title such as COMSOL's."""
    stated = [unit for column in by_axis.values() if (unit := _unit_of(layout, column)) in METRES]
    if len({METRES[unit] for unit in stated}) > 1:
        raise InputError(
            f"its coordinates are in {' and '.join(dict.fromkeys(stated))}, but one `scale` holds for all; "
            "save them in one unit"
        )
    titles = (_LENGTH_UNIT.search(line.casefold()) for line in lines[: layout.first])
    return next(iter(stated + [title[1] for title in titles if title and title[1] in METRES]), None)
