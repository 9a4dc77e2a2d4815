"""The cells of a table: how a line is divided, what a number looks like, and what a column's name says."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

BLANKS = " "  # as a separator, it stands for any run of spaces and tabs
ANY = ""  # separator, in a header that was typed apart from its rows
COMMENT = re.compile(r"\s*+(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)+ *")  # a spreadsheet's error, as #REF!, is none
MAY_NAME_AN_AXIS = re.compile(r"[xyz]|points|coordinates", re.IGNORECASE)  # a quick test
METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 1e-3),
    **dict.fromkeys(("μm", "um", "micron", "microns"), 1e-6),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **{"km": 1e3, "dm": 0.1, "cm": 0.01, "nm": 1e-9, "mil": 2.54e-5},
}
_NO_VALUE = frozenset({"", "-", "--", "?", "na", "n/a", "#n/a", "#nv", "#div/0!", "#num!", "#value!", "null", "none"})
# Every repetition below is bounded or possessive, so that no line takes more than linear time.
_GROUPED = re.compile(
    r"(?P<head>[+-]?[1-9]\d{0,2}(?P<mark>[.,'’ \u00a0\u2009\u202f])(?:\d{2,3}(?P=mark)){0,9}\d{3})"
    r"(?P<tail>(?!(?P=mark))[.,]\d*+)?"
)
_PARAMETER = r"[^\s,;|=]{1,80}+=[^\s,;|]++"
_AFTER_A_NAME = rf"(?:\s++[(\[][^)\]]{{0,80}}+[)\]])?(?:\s++@\s++[^\s,;|]++(?:[,;] ?{_PARAMETER})*+)?"  # "(K) @ t=1"
_UNIT_STARTS = re.compile(r"[(\[/]|\sin\s")
_UNIT_SUFFIX = re.compile(rf"[ _]({'|'.join(METRES)}|px)$")
_AXIS_WORD = r"(?:coords?|coordinates?|koordinate|pos|position|points?|location)"
_BY_LETTER = re.compile(rf"(?:{_AXIS_WORD}[ _.:-]?)?([xyz])(?:[ _.-]?{_AXIS_WORD})?")
_BY_NUMBER = re.compile(r"(?:points|coordinates)[:_ ]([012])")  # as ParaView names them
_BY_INDEX = re.compile(r"x_?([0-3])")


def rows_of(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    if separator == BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def uncommented(line: str) -> str:
    comment = COMMENT.match(line)
    return line[comment.end() :] if comment else line


def cells_of(line: str, separator: str) -> list[str]:
    """Divide a line near the top. A header may be written as a comment, and a unit may follow a name after a blank."""
    line = unicodedata.normalize("NFC", uncommented(line))
    if separator == ANY:
        return re.findall(rf"[^\s,;|]++{_AFTER_A_NAME}", line)
    if separator == BLANKS and '"' not in line:
        return re.findall(rf"\S++{_AFTER_A_NAME}", line)
    parts: list[list[str]] = []
    for cell in next(rows_of([line], separator), []):
        if parts and "@" in parts[-1][0] and re.match(_PARAMETER, cell):  # COMSOL lists a sweep's parameters
            parts[-1].append(cell.strip())
        else:
            parts.append([cell.strip()])
    return [f"{separator} ".join(each) for each in parts]


def grouped(cell: str) -> re.Match[str] | None:
    """Match a number with a `mark` between thousands: its `head` before the decimal mark, and its `tail`."""
    return _GROUPED.fullmatch(cell.strip().replace("−", "-"))


def number(cell: str, decimal: str = "") -> float | None:
    """Return a cell's number: NaN for a missing value, and None for text. Without a `decimal` mark, either is taken."""
    cell = cell.strip().lower()
    if cell in _NO_VALUE:
        return np.nan
    if (groups := grouped(cell)) and groups["mark"] != decimal:
        cell = groups["head"].replace(groups["mark"], "") + (groups["tail"] or "")
    if "_" in cell or (decimal and other_mark(decimal) in cell):
        return None
    try:
        return float(cell.replace(",", ".").replace("−", "-").replace("d", "e"))
    except ValueError:
        return None


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def is_number(cell: str) -> bool:
    return (found := number(cell)) is not None and bool(np.isfinite(found))


def name_and_unit(name: str) -> tuple[str, str]:
    """Return a column's name and its unit, both in lower case and without COMSOL's parameters."""
    name = name.partition("@")[0].strip().casefold()
    if (start := _UNIT_STARTS.search(name)) and (start[0] not in "([" or name.endswith((")", "]"))):
        return name[: start.start()].strip(), name[start.end() :].strip(" ()[]")
    return name, ""


def place_and_unit(name: str) -> tuple[str, str]:
    """Return a coordinate's name and its unit, which may also be a suffix, as in x_mm."""
    plain, unit = name_and_unit(name)
    suffix = _UNIT_SUFFIX.search(plain)
    return (plain[: suffix.start()], unit or suffix[1]) if suffix else (plain, unit)


def matches(names: list[str], wanted: str) -> list[int]:
    """Return the columns of that name. If there is none, forgive case and blanks, and then a missing unit."""
    wanted = unicodedata.normalize("NFC", wanted.strip())
    if not wanted:
        return []
    if found := [column for column, name in enumerate(names) if name == wanted]:
        return found
    if found := [column for column, name in enumerate(names) if _squeezed(name) == _squeezed(wanted)]:
        return found
    plain, unit = name_and_unit(wanted)
    parameters = _squeezed(wanted.partition("@")[2])
    for column, name in enumerate(names):
        its_plain, its_unit = name_and_unit(name)
        same_unit = unit == its_unit or not (unit and its_unit)
        if plain == its_plain and same_unit and parameters in ("", _squeezed(name.partition("@")[2])):
            found.append(column)
    return found


def _squeezed(name: str) -> str:
    return "".join(name.casefold().split())


def named_coordinates(names: list[str]) -> list[tuple[int, int]]:
    """Return the axis and the number of each column that is named like a coordinate, in order."""
    lettered, indexed = [], []
    for column in (column for column, name in enumerate(names) if MAY_NAME_AN_AXIS.search(name)):
        name = place_and_unit(names[column])[0]
        if letter := _BY_LETTER.fullmatch(name):
            lettered.append(("xyz".index(letter[1]), column))
        elif place := _BY_NUMBER.fullmatch(name):
            lettered.append((int(place[1]), column))
        elif index := _BY_INDEX.fullmatch(name):
            indexed.append((int(index[1]), column))
    indices = sorted(index for index, _ in indexed)
    # Beside x1 and x2, a y is the state.
    if indices in ([0, 1], [0, 1, 2], [1, 2], [1, 2, 3]) and all(axis for axis, _ in lettered):
        return sorted((index - indices[0], column) for index, column in indexed)
    return sorted(lettered)
