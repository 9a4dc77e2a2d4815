"""The rows of a table as numbers, with its decimal mark. Not collective."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.formats.tables.cells import (
    ANY,
    COMMENT,
    cells_of,
    grouped,
    is_number,
    named_coordinates,
    number,
    other_mark,
    rows_of,
)
from hpcocp.formats.tables.layout import Layout, looks_like_a_row

_CELLS_AT_A_TIME = 150_000
# These search cells that are joined as lines.
_DOUBTFUL = r"[^\S\n]*+[+−-]?[1-9]\d{0,2}[.,]\d{3}[^\S\n]*+$"  # as 1,100, whose mark may be of either kind
_IN_DOUBT = re.compile(rf"^{_DOUBTFUL}", re.MULTILINE)
_MARKED_CLEARLY = re.compile(rf"^(?!{_DOUBTFUL})[^\n.,]*+[.,].*+", re.MULTILINE)
_BELOW_A_THOUSAND = re.compile(r"^ *+[+−-]?[1-9]\d{0,2} *+$", re.MULTILINE)
_NOT_GROUPED = re.compile(r"^ *+[+−-]?\d{4}", re.MULTILINE)


class _Rows(NamedTuple):
    places: list[int]  # its lines, counted from 0
    rows: list[list[str]]

    def column(self, column: int) -> str:
        """Return a column's cells as a text, with one line for each row."""
        return "\n".join(row[column] if column < len(row) else "" for row in self.rows)

    def line_of(self, found: re.Match[str]) -> int:
        """Return the file's line, counted from 1, of a match in a column."""
        return self.places[found.string.count("\n", 0, found.start())] + 1


def read_numbers(lines: list[str], layout: Layout, columns: list[int], decimal: str | None) -> tuple[Floats, list[str]]:
    """Return the numbers [row, one of `columns`], of which the last holds the values, and notes."""
    mark = decimal or _decimal_mark(lines, layout, columns)
    found, footer, with_thousands = [], None, set()
    for block in _blocks(lines, layout):
        numbers = _plain_numbers(block.rows, len(layout.names), columns, mark) if footer is None else None
        if numbers is None:
            numbers, footer = _careful_numbers(block, lines, layout, columns, mark, footer)
            read = _Rows(block.places, block.rows[: len(numbers)])
            with_thousands |= {column for column in columns if other_mark(mark) in read.column(column)}
        found.append(numbers)
    if not decimal:
        for column in sorted(with_thousands):
            _require_clear_thousands(lines, layout, column, other_mark(mark))
    _require_one_header(lines, layout)
    notes = [f"{other_mark(mark)!r} separates its thousands"] if with_thousands else []
    if footer is not None:
        notes.append(f"its text from line {footer + 1} on holds no samples")
    return np.concatenate(found), notes


def _blocks(lines: list[str], layout: Layout) -> Iterator[_Rows]:
    size = _CELLS_AT_A_TIME // len(layout.names) + 1
    for start in range(layout.first, len(lines), size):
        kept = [
            at
            for at, line in enumerate(lines[start : start + size], start)
            if line.strip(' \t,;|"') and not COMMENT.match(line)
        ]
        rows = list(rows_of((lines[at] for at in kept), layout.separator))
        if len(rows) != len(kept):
            at = next(at for at in kept if lines[at].count('"') % 2)
            raise InputError(f"line {at + 1} has a quotation mark that it does not close; keep each row on one line")
        yield _Rows(kept, rows)


def _decimal_mark(lines: list[str], layout: Layout, columns: list[int]) -> str:
    """Find the first number that shows the mark. Other columns count only if those that are read leave a doubt."""
    doubt, marks, may_group = None, set(), False
    for block in _blocks(lines, layout):
        for cells in map(block.column, columns):
            if mark := _mark_shown(cells):
                return mark
            if found := _IN_DOUBT.search(cells):
                doubt = doubt or (block.line_of(found), found[0])
                marks |= {mark for mark in ".," if mark in cells}
                may_group = may_group or bool(_BELOW_A_THOUSAND.search(cells))
    # Programs that separate by commas, blanks or bars write 293.150 for a fraction, but not beside a bare 950.
    if doubt is None or (marks == {"."} and layout.separator not in ";\t" and not may_group):
        return "."
    first = next(_blocks(lines, layout))
    shown = {mark for column in range(len(layout.names)) if (mark := _mark_shown(first.column(column)))}
    if len(shown) != 1:
        raise _ambiguous(*doubt)
    return shown.pop()


def _mark_shown(cells: str) -> str | None:
    for found in _MARKED_CLEARLY.finditer(cells):
        if is_number(cell := found[0]):
            groups = grouped(cell)
            if groups and groups["mark"] in ".,":
                return other_mark(groups["mark"])
            return "." if "." in cell else ","
    return None


def _ambiguous(line: int, cell: str) -> InputError:
    mark = "." if "." in cell else ","
    return InputError(
        f"line {line}: the {mark!r} in {cell.strip()!r} may be a decimal mark or one between thousands; "
        f'set decimal = "{mark}" for the first, or decimal = "{other_mark(mark)}" for the second'
    )


def _require_clear_thousands(lines: list[str], layout: Layout, column: int, mark: str) -> None:
    """Refuse a column that does not show its own usage, as it may have been pasted in from elsewhere."""
    doubt, is_shown, is_contradicted = None, mark == layout.separator, False
    for block in _blocks(lines, layout):
        cells = block.column(column)
        if doubt is None and (found := re.search(rf"^(?=[^\n{mark}]*+[{mark}]){_DOUBTFUL}", cells, re.MULTILINE)):
            doubt = block.line_of(found), found[0]
        is_shown = is_shown or bool(_BELOW_A_THOUSAND.search(cells))
        is_shown = is_shown or any(mark in found[0] for found in _MARKED_CLEARLY.finditer(cells))
        is_contradicted = is_contradicted or bool(_NOT_GROUPED.search(cells))
    if doubt and (is_contradicted or not is_shown):
        raise _ambiguous(*doubt)


def _require_one_header(lines: list[str], layout: Layout) -> None:
    """Refuse a comment between the rows that heads a second block, with its columns in another order."""
    own = named_coordinates(layout.names)
    for at in range(layout.first, len(lines)):
        if lines[at].lstrip()[:1] in ("#", "%", "/") and len(names := cells_of(lines[at], ANY)) == len(layout.names):
            named = named_coordinates(names)
            if own and named != own and [axis for axis, _ in named] == [axis for axis, _ in own]:
                raise InputError(f"line {at + 1} is a second header, with other columns; keep one block of rows")


def _plain_numbers(rows: list[list[str]], width: int, columns: list[int], mark: str) -> Floats | None:
    """Convert all rows at once, or return None if any needs care."""
    if any(len(row) != width for row in rows):
        return None
    cells = "\n".join(row[column] for row in rows for column in columns)
    if "_" in cells or other_mark(mark) in cells:
        return None
    try:
        numbers = np.array(cells.replace(",", ".").split("\n"), dtype=float).reshape(len(rows), len(columns))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers[:, :-1]).all() else None


def _careful_numbers(
    block: _Rows, lines: list[str], layout: Layout, columns: list[int], mark: str, footer: int | None
) -> tuple[Floats, int | None]:
    """Convert the rows one by one. `footer` is the line at which the rows of numbers ended, if they have."""
    found, width = [], len(layout.names)
    for at, row in zip(*block, strict=True):
        *point, value = (number(row[column], mark) if column < len(row) else np.nan for column in columns)
        if None in point and not any(is_number(row[column]) for column in columns[:-1] if column < len(row)):
            footer = at if footer is None else footer
            if looks_like_a_row(lines[at]) or (len(row) == width and row[columns[0]].strip()[:1].isdigit()):
                raise InputError(
                    f"line {at + 1} holds numbers, but is not like the rows above it; "
                    "write it as they are, or start it with #"
                )
            continue
        if footer is not None:
            raise InputError(f"line {footer + 1} is text, but more numbers follow it")
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise InputError(f"line {at + 1} has {len(row)} columns, but the table has {width}")
        for column, read in zip(columns, (*point, value), strict=True):
            if read is None or (column != columns[-1] and not np.isfinite(read)):
                subject = f"line {at + 1}: {row[column].strip()[:40]!r} in the column {layout.names[column]!r}"
                if is_number(row[column]):
                    raise InputError(f"{subject} does not have the table's {mark!r}; use one decimal mark")
                raise InputError(f"{subject} is no number")
        found.append([*point, value])
    return np.array(found, dtype=float).reshape(-1, len(columns)), footer
