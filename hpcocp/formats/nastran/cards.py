"""The lines of a Nastran deck as cards, in small, large and free fields. Not collective."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hpcocp.errors import InputError
from hpcocp.formats.common.deck import included, text_of, unbroken

_COMMENT = ("$", "//", "#")
_INCLUDE = re.compile(r"(?i)\s*INCLUDE\b[\s,]*(.*)")
_BEGIN = re.compile(r"(?i)\s*BEGIN\b\s*([^$]*)")
_END = re.compile(r"(?i)\s*ENDDATA")
_FREE = re.compile(r"[^\s,(]*\s*,|=")
_MARKER = re.compile(r"[+*]([A-Z_+*].*)?")  # of a continuation, where a number might stand too
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?")
_NAME = re.compile(r"[A-Z]\w*\s*\*?|/")
_ELEMENT = re.compile(r"C(TETRA|PYRAM?|PENTA|HEXA|TRIA[36R]|QUAD[48R])\*?[\s,]+\d")
_WIDTH, _PER_LINE = 8, 8  # of small fields


class Card(NamedTuple):
    """A card's name and data, without the marks of continuation, so that each line adds eight fields.

    A line that replicates the card before it has the name "=", and then that card's name.
    """

    fields: list[str]

    @property
    def name(self) -> str:
        return self.fields[0]

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int | None = None) -> int:
        word = self.text(index)
        if not word and default is not None:
            return default
        try:
            return int(word)
        except ValueError:
            raise self.error(word, "a whole number") from None

    def real(self, index: int) -> float:
        """Return a field's number, or 0 for a blank. The letter of an exponent may be left out, as in 1.5-3."""
        if not (found := _REAL.fullmatch(word := self.text(index) or "0")):
            raise self.error(word, "a number")
        return float(f"{found[1]}e{found[2] or found[3] or 0}")

    def error(self, word: str, expected: str) -> InputError:
        if word.startswith(("=", "*")):
            return replication(self.name)
        found = repr(word) if word else "nothing"
        return InputError(f"{self.name} {self.text(1)} has {found} where {expected} belongs")


class DeckText(NamedTuple):
    cards: list[Card]
    late_cards: list[Card]  # after the ENDDATA of an included file, where Nastran stops
    control: list[str]  # the lines before BEGIN BULK
    comments: list[str]
    files: int
    ends: int  # how many of them have an ENDDATA


def read_cards(path: Path) -> DeckText:
    """Read a deck with its included files."""
    files: list[Path] = []
    lines = list(_lines([path], files))
    comments = [line for line in lines if line.startswith("$")]
    lines = [line for line in lines if not line.startswith("$")]
    starts = [(index, found[1].strip()) for index, line in enumerate(lines) if (found := _BEGIN.match(line))]
    for _, section in starts:
        if section.upper() != "BULK":
            raise InputError(f"BEGIN {section} starts a superelement or another model; export one model without them")
    first = starts[0][0] if starts else 0
    bulk = [line for line in lines[first:] if not _BEGIN.match(line)]
    ends = [index for index, line in enumerate(bulk) if _END.match(line)]
    if not ends and (starts or comments[:1] == ["$ Created by Gmsh"]):  # Gmsh marks the end, but no beginning
        raise InputError("the file is truncated: it lacks ENDDATA")
    last = ends[0] if ends else len(bulk)
    late = _cards([line for line in bulk[last:] if not _END.match(line)])
    return DeckText(_cards(bulk[:last]), late, lines[:first], comments, len(files), len(ends))


def _lines(chain: Sequence[Path], files: list[Path]) -> Iterator[str]:
    """Yield the lines that are not blank, with included files in their place, up to each file's ENDDATA."""
    files.append(chain[-1])
    lines = iter(text_of(chain[-1]).splitlines())
    for line in lines:
        if (start := line.lstrip()).startswith(_COMMENT):
            yield start.rstrip() if start[0] == "$" else "$"
        elif found := _INCLUDE.match(line):
            name = _file_name(found[1], lines)
            first, *others = included(name, chain)
            if others and others[0].read_bytes() != first.read_bytes():
                raise InputError(f"INCLUDE {name!r} may mean {first} or {others[0]}; rename one of them")
            yield from _lines([*chain, first], files)
        elif start:
            yield line.partition("$")[0].rstrip()
            if _END.match(line):
                return


def _file_name(start: str, lines: Iterator[str]) -> str:
    """Return the name after INCLUDE, which may go on over several lines if it is in quotes."""
    name = start.strip() or next(lines, "").strip()
    if (quote := name[:1]) not in ("'", '"'):
        return name.partition("$")[0].strip()
    while quote not in name[1:]:
        if (line := next(lines, None)) is None:
            raise InputError(f"the name in INCLUDE {start} lacks its closing quote")
        name += line.strip()
    return name[1:].partition(quote)[0]


def _cards(lines: Sequence[str]) -> list[Card]:
    cards: list[Card] = []
    waiting: dict[str, list[str]] = {}  # the fields of cards, by the mark that their continuation will have
    fields: list[str] = []
    expected = ""
    for line in unbroken(lines, _continues):
        head, words, mark = _split(line.upper())
        if head.startswith("="):
            cards.append(Card(fields := ["=", fields[0] if fields else ""]))
        elif head and head[0] not in "+*":
            if not _NAME.fullmatch(head):
                raise InputError(f"the line {line[:40]!r} is no card: its fields need commas, or columns of eight")
            cards.append(Card(fields := [head.rstrip("*_ ")]))
        elif (own := head[1:].strip()) in waiting:
            fields = waiting.pop(own)
        elif not fields or (expected and not expected.endswith(own)):  # a mark's first letter does not count
            raise InputError(f"the line {line[:40]!r} continues no card before it")
        elif not head and _ELEMENT.match(line.lstrip().upper()):
            raise InputError(f"the card {line.strip()[:40]!r} does not start in the first eight columns")
        else:
            waiting.pop(expected, None)
        fields += [""] * (-(len(fields) - 1) % _per_line(head)) + words
        if expected := mark.strip("+* "):
            waiting[expected] = fields
    return cards


def _continues(_: str, line: str) -> bool:
    return bool(_REAL.match(line.lstrip())) and line.lstrip()[0] != "+"


def _per_line(head: str) -> int:
    return _PER_LINE // 2 if head.startswith("*") or head.endswith("*") else _PER_LINE


def _split(line: str) -> tuple[str, list[str], str]:
    """Return a line's first field, its data, and the mark of the line that continues it."""
    if _FREE.match(line.lstrip()):
        head, *words = (word.strip() for word in line.split(","))
        last = words[-1] if words else ""
        in_its_place = len(words) == _per_line(head) + 1 and (last.startswith("+") or not _REAL.fullmatch(last))
        return (head, words[:-1] or [""], last) if in_its_place or _MARKER.fullmatch(last) else (head, words, "")
    line = line.expandtabs(_WIDTH)
    head, end = line[:_WIDTH].strip(), _WIDTH * (1 + _PER_LINE)
    width = _WIDTH * _PER_LINE // _per_line(head)
    return head, [line[i : i + width].strip() for i in range(_WIDTH, end, width)], line[end : end + _WIDTH].rstrip()


def replication(name: str) -> InputError:
    """Return the refusal of cards of this name that repeat the card before them."""
    return InputError(f"its {name} cards are replicated with = or *, which is not read; export the deck in full")
