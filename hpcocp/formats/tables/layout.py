"""Finding a table's separator, its header and its first row. Not collective."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from hpcocp.errors import InputError
from hpcocp.formats.tables.cells import (
    ANY,
    BLANKS,
    COMMENT,
    MAY_NAME_AN_AXIS,
    cells_of,
    is_number,
    matches,
    name_and_unit,
    named_coordinates,
    number,
    uncommented,
)

MOST_TITLE_ROWS = 500
BLOCK = 3  # so many lines of bare numbers in a row are data, and no titles
_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
_LETTER = re.compile(r"[^\W\d_deDE]")  # that no number holds


class Layout(NamedTuple):
    separator: str
    names: list[str]  # of the columns: those of the header, or else their numbers
    first: int  # the first line of numbers, counted from 0
    has_header: bool
    units: Sequence[str] = ()  # the row between the header and the numbers


def find_layout(lines: list[str], coordinates: Sequence[str] | None) -> Layout:
    """Find the header, which names the most coordinates and has numbers below them. Lines above it are titles."""
    top = lines[:MOST_TITLE_ROWS]
    wanted = [name for name in coordinates or () if name and not name.isdecimal()]
    candidates = [at for at, line in enumerate(top) if _may_be_a_header(line, wanted)]
    found = [
        header
        for typed_apart in (False, True)
        for separator in _SEPARATORS
        for header in _headers(top, candidates, separator, typed_apart, wanted)
    ]
    layout = max(found, key=lambda header: header[0])[1] if found else _layout_by_shape(top)
    _require_no_block(top[: layout.first])
    return layout


def _may_be_a_header(line: str, wanted: list[str]) -> bool:
    """Test a line quickly, which spares the rows of a wide table from being divided."""
    if not wanted:
        return bool(MAY_NAME_AN_AXIS.search(line))
    line = unicodedata.normalize("NFC", line).casefold()
    starts = (name_and_unit(unicodedata.normalize("NFC", name))[0].partition(" ")[0] for name in wanted)
    return any(re.search(rf"(?<![\d.]){re.escape(start)}", line) for start in starts)


def _headers(
    top: list[str], candidates: list[int], separator: str, typed_apart: bool, wanted: list[str]
) -> Iterator[tuple[int, Layout]]:
    """Yield each header with its number of coordinates. One that was `typed_apart` may have its own separator."""

    @cache
    def divided(at: int) -> list[str]:
        return [] if COMMENT.match(top[at]) else cells_of(top[at], separator)

    def coordinates_in(names: list[str]) -> list[int]:
        if wanted:
            return [column for name in wanted for column in matches(names, name)]
        return [column for _, column in named_coordinates(names)]

    for at in candidates:
        as_divided = cells_of(top[at], ANY if typed_apart else separator)
        # Where blanks separate the cells, names that hold blanks are set apart by longer runs.
        spaced = re.split(r"\s{2,}+|\t", uncommented(top[at]).strip()) if separator == BLANKS else []
        if len(as_divided) < 2 or not (coordinates_in(as_divided) or coordinates_in(spaced)):
            continue
        if separator == BLANKS and any(name.startswith(_SEPARATORS) for name in as_divided):  # as in "x [mm],y"
            continue
        rows_below = ((row, divided(row)) for row in range(at + 1, len(top)) if any(divided(row)))
        below = list(itertools.islice(rows_below, 2))
        for first, cells in below:
            names = spaced if len(spaced) == len(cells) and '"' not in top[at] else as_divided
            columns = coordinates_in(names)
            fits = len(cells) == len(names) or (not typed_apart and len(cells) > 1)
            if columns and fits and all(column < len(cells) and is_number(cells[column]) for column in columns):
                has_units = _is_units(below[0][1], columns)
                start, units = (first, below[0][1]) if has_units else (below[0][0], [])
                yield len(columns), Layout(separator, _trimmed(names, cells), start, has_header=True, units=units)
                break


def _is_units(cells: list[str], coordinates: Iterable[int]) -> bool:
    """Tell whether the row below the header may be left out. A unit may be 1, but not that of a coordinate."""
    is_text = all(column < len(cells) and number(cells[column]) is None for column in coordinates)
    return is_text or not any(map(is_number, cells))


def _trimmed(names: list[str], cells: list[str]) -> list[str]:
    """Return the names without the empty columns that a separator at the end of each line makes."""
    width = max(column for row in (names, cells[: len(names)]) for column, cell in enumerate(row) if cell) + 1
    return names[:width]


def _layout_by_shape(top: list[str]) -> Layout:
    """Take the rows that are like the last one as the numbers, for a table that names no coordinate."""
    for separator in _SEPARATORS:
        _, last = next(_numeric_rows(top, reversed(range(len(top))), separator), (0, []))
        if not last:
            continue
        kinds = _kinds(last)
        first = next(at for at, cells in _numeric_rows(top, range(len(top)), separator) if _kinds(cells) == kinds)
        above = next(filter(any, (cells_of(line, separator) for line in reversed(top[:first]))), [])
        if len(above) == len(last) and sum(map(bool, above)) > 1:
            return Layout(separator, _trimmed(above, last), first, has_header=True)
        numbers = [str(column) if cell else "" for column, cell in enumerate(last, 1)]
        return Layout(separator, _trimmed(numbers, last), first, has_header=False)
    raise InputError("it holds no table: expected a header such as x,y,T, and rows of numbers below it")


def _numeric_rows(top: list[str], places: Iterable[int], separator: str) -> Iterator[tuple[int, list[str]]]:
    for at in places:
        if not COMMENT.match(top[at]) and (separator in top[at] or separator == BLANKS):
            cells = cells_of(top[at], separator)
            if len(list(itertools.islice(filter(is_number, cells), 2))) == 2:
                yield at, cells


def _kinds(cells: list[str]) -> list[bool]:
    return [number(cell) is None for cell in cells]


def _require_no_block(titles: list[str]) -> None:
    run = 0
    for at, line in enumerate(titles):
        is_bare = not COMMENT.match(line) and not _LETTER.search(line) and looks_like_a_row(line)
        run = run + 1 if is_bare else 0
        if run == BLOCK:
            raise InputError(
                f"line {at + 2 - BLOCK} starts a block of numbers above the table; keep one block, "
                "or start the other lines with #"
            )


def looks_like_a_row(line: str) -> bool:
    """Tell whether a line is mostly numbers, whatever separates them."""
    words = re.findall(r'[^\s,;|"]++', line)
    numbers = sum(map(is_number, words))
    return numbers >= 2 and 2 * numbers > len(words)
