"""Tables of points and values, as spreadsheets, ParaView and instruments save them. Not collective."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.fields.parser import suggestion
from hpcocp.formats.serial import decoded, unpacked

MAX_BYTES, MAX_ROWS, MAX_LINE = 2**29, 10_000_000, 100_000
MOST_TITLE_ROWS = 500
WIDEST_WITHOUT_HEADER = 15  # columns; a wider table of bare numbers is taken to be a matrix
PLANAR = 1e-6  # of their extent, by which the z of samples on a planar mesh may vary
_ROWS_AT_A_TIME = 50_000
_BLANKS = " "  # as a separator, it stands for any run of spaces and tabs
_SEPARATORS = ("\t", ";", ",", "|", _BLANKS)
_ANY = ""  # of them, in a header that was typed apart from its rows
_AFTER_A_NAME = r"(?:\s+[(\[][^)\]]*[)\]])?(?:\s+@\s+[^\s,;|]+)?"  # a unit, and COMSOL's "@ t=1"
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)+ *")  # a spreadsheet's error, as #REF!, is none
_NO_VALUE = frozenset({"", "-", "--", "?", "na", "n/a", "#n/a", "#nv", "#div/0!", "#num!", "#value!", "null", "none"})
_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|/.*|\sin\s.*)(?:\s*@.*)?$")
_AXIS_WORD = r"(?:coords?|coordinates?|koordinate|pos|position|points?|location)"
_LENGTH = r"(?:[ _](?:[mcµu]?m|px|in))?"
_BY_LETTER = re.compile(rf"(?:{_AXIS_WORD}[ _.:-]?)?([xyz])(?:[ _.-]?{_AXIS_WORD})?{_LENGTH}")
_BY_NUMBER = re.compile(r"(?:points|coordinates)[:_ ]([012])")  # as ParaView names them


@dataclass(frozen=True, eq=False)
class Table:
    axes: list[int]
    points: Floats  # [row, one of `axes`]
    values: Floats  # NaN where one is missing
    column: str
    warnings: list[str]


class _Layout(NamedTuple):
    separator: str
    names: list[str]  # of the columns: those of the header, or else their numbers
    first: int  # the first line of numbers, counted from 0
    has_header: bool


def read_table(
    path: Path, dimension: int, field: str | None, preferred: str, coordinates: Sequence[str] | None
) -> Table:
    """Without a `field`, the values are in the only other column, or in the `preferred` one.

    `coordinates` name the columns of x, y and z, with "" for one that it lacks.
    """
    lines = _lines(path)
    layout = _layout(lines, coordinates)
    by_axis = _coordinate_columns(layout, dimension, coordinates)
    if (
        dimension == 2
        and 2 in by_axis
        and (len(by_axis) == len(layout.names) or by_axis[2] in _matches(layout.names, field or ""))
    ):
        del by_axis[2]  # z is the value, as in a map of heights
    column = _value_column(layout, set(by_axis.values()), field, preferred)
    numbers, warnings = _numbers(lines, layout, [*by_axis.values(), column])
    axes, points = list(by_axis), numbers[:, :-1]
    if dimension == 2 and 2 in axes:
        if np.ptp(points[:, -1]) > PLANAR * np.ptp(points, axis=0).max() or len(axes) == 1:
            raise InputError("its z varies, but the mesh is planar")
        axes, points = axes[:-1], points[:, :-1]
    if not (layout.has_header or coordinates):
        warnings.append(f"it has no header, so its first columns are taken as {', '.join('xyz'[:dimension])}")
    return Table(axes, points, numbers[:, -1], layout.names[column], warnings)


def _lines(path: Path) -> list[str]:
    too_large = f"a table may have at most {MAX_BYTES // 2**20} MiB"
    if path.stat().st_size > MAX_BYTES:
        raise InputError(too_large)
    with unpacked(path, MAX_BYTES) as plain:
        data = plain.read_bytes()
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS + MOST_TITLE_ROWS:
        raise InputError(f"a table may have at most {MAX_ROWS:,} rows")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    text = decoded(data)
    if "\0" in text:
        raise InputError("this is no table of text, and its name's ending is not that of a VTK or XDMF file")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"a line of a table may have at most {MAX_LINE:,} characters")
    return lines


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """One for each line."""
    if separator == _BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    """Of a line near the top. A header may be written as a comment, and a unit may follow a name after a blank."""
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    if separator == _ANY:
        return re.findall(rf"[^\s,;|]+{_AFTER_A_NAME}", line)
    if separator == _BLANKS and '"' not in line:
        return re.findall(rf"\S+{_AFTER_A_NAME}", line)
    return [unicodedata.normalize("NFC", cell.strip()) for cell in next(_rows([line], separator), [])]


def _number(cell: str) -> float | None:
    """NaN stands for a missing value, and None for text."""
    cell = cell.strip().lower()
    if cell in _NO_VALUE:
        return np.nan
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("−", "-").replace("d", "e"))
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    return (number := _number(cell)) is not None and bool(np.isfinite(number))


def _layout(lines: list[str], coordinates: Sequence[str] | None) -> _Layout:
    """The header is the line that names the most coordinates, and has numbers below them. Others are titles."""
    top = lines[:MOST_TITLE_ROWS]
    found = [
        header
        for typed_apart in (False, True)
        for separator in _SEPARATORS
        for header in _headers(top, separator, typed_apart, coordinates)
    ]
    return max(found, key=lambda header: header[0])[1] if found else _layout_by_shape(top)


def _headers(
    top: list[str], separator: str, typed_apart: bool, coordinates: Sequence[str] | None
) -> Iterator[tuple[int, _Layout]]:
    """Each with the number of its coordinates. One that was `typed_apart` may have another separator than its rows."""
    data = [
        (at, cells) for at, line in enumerate(top) if not _COMMENT.match(line) and any(cells := _cells(line, separator))
    ]
    for at, line in enumerate(top):
        names = _cells(line, _ANY if typed_apart else separator)
        columns = (
            [c for name in coordinates for c in _matches(names, name)] if coordinates else _by_name(names).values()
        )
        if len(names) < 2 or not columns or all(map(_is_number, filter(None, names))):
            continue
        below = [row for row in data if row[0] > at][:2]
        for first, cells in below:
            fits = len(cells) == len(names) or not typed_apart
            if fits and all(column < len(cells) and _is_number(cells[column]) for column in columns):
                start = first if _is_units(below[0][1], columns) else below[0][0]
                yield len(columns), _Layout(separator, _trimmed(names, cells), start, True)
                break


def _is_units(cells: list[str], coordinates: Iterable[int]) -> bool:
    """Whether the row below the header may be left out. A unit may be 1, but not that of a coordinate."""
    is_text = all(column < len(cells) and _number(cells[column]) is None for column in coordinates)
    return is_text or not any(map(_is_number, cells))


def _trimmed(names: list[str], cells: list[str]) -> list[str]:
    """Without the empty columns that a separator at the end of each line makes."""
    width = max(column for row in (names, cells[: len(names)]) for column, cell in enumerate(row) if cell) + 1
    return names[:width]


def _layout_by_shape(top: list[str]) -> _Layout:
    """Where no header names a coordinate: the numbers are the rows like the last one."""
    for separator in _SEPARATORS:
        rows = [(at, cells) for at, line in enumerate(top) if any(cells := _cells(line, separator))]
        numeric = [(at, cells) for at, cells in rows if sum(map(_is_number, cells)) > 1 and not _COMMENT.match(top[at])]
        if not numeric:
            continue
        last = numeric[-1][1]
        kinds = [_number(cell) is None for cell in last]
        first = next(at for at, cells in numeric if [_number(cell) is None for cell in cells] == kinds)
        above = [cells for at, cells in rows if at < first]
        if above and len(above[-1]) == len(last) and sum(map(bool, above[-1])) > 1:
            return _Layout(separator, _trimmed(above[-1], last), first, True)
        numbers = [str(column + 1) * bool(cell) for column, cell in enumerate(last)]
        return _Layout(separator, _trimmed(numbers, last), first, False)
    raise InputError("it holds no table: expected a header such as x,y,T, and rows of numbers below it")


def _plain(name: str) -> str:
    return _UNIT.sub("", name).strip().casefold()


def _matches(names: list[str], wanted: str) -> list[int]:
    """The columns of that name. If there is none, case and then a unit are forgiven."""
    wanted = unicodedata.normalize("NFC", wanted.strip())
    for spelled in (str, str.casefold, _plain):
        if wanted and (found := [column for column, name in enumerate(names) if spelled(name) == spelled(wanted)]):
            return found
    return []


def _by_name(names: list[str]) -> dict[tuple[int, int], int]:
    """The columns that are named like coordinates, by their axis and themselves."""
    found = {}
    for column, name in enumerate(map(_plain, names)):
        if letter := _BY_LETTER.fullmatch(name):
            found["xyz".index(letter[1]), column] = column
        elif number := _BY_NUMBER.fullmatch(name):
            found[int(number[1]), column] = column
    return found


def _column(layout: _Layout, name: str) -> int:
    found = _matches(layout.names, name)
    if len(found) != 1:
        hint = suggestion(name, filter(None, layout.names)) if not found else ""
        raise InputError(f"it has {'several columns named' if found else 'no column'} {name!r}{hint}")
    return found[0]


def _coordinate_columns(layout: _Layout, dimension: int, coordinates: Sequence[str] | None) -> dict[int, int]:
    """By axis, in order."""
    if coordinates:
        return {axis: _column(layout, name) for axis, name in enumerate(coordinates) if name}
    if not layout.has_header and len(layout.names) == dimension + 1:
        return {axis: axis for axis in range(dimension)}
    named = sorted(_by_name(layout.names))
    if named and len(dict(named)) == len(named):
        return dict(named)
    if not layout.has_header and len(layout.names) > WIDEST_WITHOUT_HEADER:
        raise InputError(
            "it looks like an image saved as a matrix; save it with one row of x, y and value for each point"
        )
    example = ", ".join(f'"{name}"' for name in layout.names[:dimension])
    shown = ", ".join(layout.names[:8]) + ", ..." * (len(layout.names) > 8)
    raise InputError(
        f"which of its columns ({shown}) are the coordinates is not clear; it needs one row for each point, "
        f"and columns x, y and z, or a key such as coordinates = [{example}]"
    )


def _value_column(layout: _Layout, taken: set[int], field: str | None, preferred: str) -> int:
    if field is not None:
        return _column(layout, field)
    others = [column for column, name in enumerate(layout.names) if column not in taken and name]
    chosen = others if len(others) == 1 else [each for each in _matches(layout.names, preferred) if each in others]
    if len(chosen) != 1:
        listed = ", ".join(layout.names[column] for column in others[:20])
        raise InputError(
            f"it has several columns; choose one with `field`: {listed}" if others else "it has no column of values"
        )
    return chosen[0]


def _numbers(lines: list[str], layout: _Layout, columns: list[int]) -> tuple[Floats, list[str]]:
    """[row, one of `columns`], of which the last holds the values. Text after the last row gets a warning."""
    blocks, marks, footer = [], dict[str, int](), None
    width, is_decimal = len(layout.names), False
    for start in range(layout.first, len(lines), _ROWS_AT_A_TIME):
        kept = [
            at
            for at, line in enumerate(lines[start : start + _ROWS_AT_A_TIME], start)
            if line.strip(' \t,;|"') and not _COMMENT.match(line)
        ]
        rows = list(_rows((lines[at] for at in kept), layout.separator))
        if len(rows) != len(kept):
            at = next(at for at in kept if lines[at].count('"') % 2)
            raise InputError(f"line {at + 1} has a quotation mark that it does not close; keep each row on one line")
        block = _plain_numbers(rows, width, columns) if footer is None else None
        if block is None:
            block, footer = _careful_numbers(rows, kept, layout, columns, footer)
        blocks.append(block)
        cells = [row[column] for row in rows[: len(block)] for column in columns]
        for mark in {".", ","} - set(marks):
            if mark in "".join(cells):
                marks[mark] = kept[next(at for at, cell in enumerate(cells) if mark in cell) // len(columns)]
        is_decimal = is_decimal or any(not _THOUSANDS.fullmatch(cell) for cell in cells if "." in cell or "," in cell)
    if len(marks) > 1:
        raise InputError(
            f"line {marks['.'] + 1} has a number with a point, and line {marks[','] + 1} one with a comma; "
            "use one decimal mark, and none between thousands"
        )
    warnings = [] if footer is None else [f"its text from line {footer + 1} on is not read"]
    for mark, at in marks.items():
        if not is_decimal and (mark == "," or layout.separator in ";\t"):
            warnings.append(
                f"each {mark!r}, as in line {at + 1}, is read as a decimal mark, but may be one of thousands"
            )
    return np.concatenate(blocks), warnings


def _plain_numbers(rows: list[list[str]], width: int, columns: list[int]) -> Floats | None:
    """The quick way; None if any row needs care."""
    if any(len(row) != width for row in rows):
        return None
    cells = "\n".join(row[column] for row in rows for column in columns)
    try:
        numbers = np.array(cells.replace(",", ".").split("\n"), dtype=float).reshape(len(rows), len(columns))
    except ValueError:
        return None
    return numbers if "_" not in cells and np.isfinite(numbers[:, :-1]).all() else None


def _careful_numbers(
    rows: list[list[str]], places: list[int], layout: _Layout, columns: list[int], footer: int | None
) -> tuple[Floats, int | None]:
    """`footer` is the line at which the rows of numbers ended, if they have."""
    found, width = [], len(layout.names)
    for at, row in zip(places, rows, strict=True):
        *point, value = (_number(row[column]) if column < len(row) else np.nan for column in columns)
        if None in point and not any(each is not None and np.isfinite(each) for each in point):
            footer = at if footer is None else footer
            continue
        if footer is not None:
            raise InputError(f"line {footer + 1} is text, but more numbers follow it")
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise InputError(f"line {at + 1} has {len(row)} columns, but the table has {width}")
        for column, number in zip(columns, (*point, value), strict=True):
            if number is None or (column != columns[-1] and not np.isfinite(number)):
                raise InputError(
                    f"line {at + 1}: {row[column].strip()[:40]!r} in the column {layout.names[column]!r} is no number"
                )
        found.append([*point, value])
    return np.array(found, dtype=float).reshape(-1, len(columns)), footer
