"""The lines of an Abaqus or CalculiX deck as keywords with their parameters and data. Not collective."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpcocp.errors import InputError
from hpcocp.formats.abaqus.keywords import PARAMETERS, SECTIONS, keyword_of, spelled_out
from hpcocp.formats.common.deck import included, text_of

_WORD = re.compile(r'(?:"[^"]*"|[^,])*')
_OF_SECTIONS = ("ELSET", "COMPOSITE", "NODAL THICKNESS", "SHELL THICKNESS", "MEMBRANE THICKNESS")
_FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")
_SHORTEST_FLAG = 3  # fewer letters on a line of their own are rather the name of a set


@dataclass(eq=False)
class Card:
    keyword: str
    options: dict[str, str]  # as they are written, with their quotes
    lines: list[str] = field(default_factory=list)
    ends_a_file: bool = False
    ends_in_a_line: bool = False  # whether that file lacks its last line break

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"a *{self.keyword} lacks its {name}")
        return self.options[name]

    def choice(self, name: str, default: str, *others: str) -> str:
        return spelled_out(self.options.get(name, default).strip('"'), (default, *others))

    def numbers(self, line: str) -> list[float]:
        """A blank is 0."""
        try:
            return [float(word.strip() or 0) for word in line.upper().replace("D", "E").rstrip(", \t").split(",")]
        except ValueError:
            raise self.error(line, "numbers with commas between them") from None

    def error(self, line: str, expected: str) -> InputError:
        return InputError(f"under *{self.keyword}, the line {line[:60]!r} should have {expected}")


def words_of(line: str) -> list[str]:
    """What stands between its commas, blanks too."""
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    words, start = [], 0
    while start <= len(line) and (found := _WORD.match(line, start)):
        words.append(found[0].strip())
        start = found.end() + 1
    return words


def key_of(name: str) -> str:
    """Abaqus ignores the case of a name, and its blanks unless they are in quotes."""
    pieces = name.upper().split('"')
    return "".join(piece if index % 2 else "".join(piece.split()) for index, piece in enumerate(pieces))


def read_cards(path: Path) -> list[Card]:
    cards = [Card("HEADING", {})]
    _read(cards, [path])
    return cards[1:]


def _read(cards: list[Card], chain: Sequence[Path]) -> None:
    text = text_of(chain[-1])
    for line in _whole_lines(text):
        if line[0] != "*":
            cards[-1].lines.append(line)
            continue
        card = _card(line)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in PARAMETERS and "INPUT" in card.options):
            # Both solvers look for every file from the folder of the job.
            _read(cards, [*chain, included(card.option("INPUT").strip('"'), chain)[0]])
    cards[-1].ends_a_file = True
    cards[-1].ends_in_a_line |= text[-1:].isdigit()


def _whole_lines(text: str) -> Iterator[str]:
    """Without comments and blank lines. A keyword's line that ends with a comma may go on, or its data may follow."""
    heading = ""
    for line in map(str.strip, text.splitlines()):
        if not line or line.startswith("**"):
            continue
        if heading.endswith(",") and line[0] != "*" and ("=" in line or _are_flags(line)):
            heading += line
            continue
        if heading:
            yield heading
        heading = line if line[0] == "*" else ""
        if not heading:
            yield line
    if heading:
        yield heading


def _are_flags(line: str) -> bool:
    words = [key_of(word) for word in words_of(line) if word]
    return bool(words) and all(len(word) >= _SHORTEST_FLAG and spelled_out(word, _FLAGS) in _FLAGS for word in words)


def _card(line: str) -> Card:
    first, *options = words_of(line[1:])
    keyword = keyword_of(first)
    known = _OF_SECTIONS if keyword in SECTIONS else PARAMETERS.get(keyword, ())
    pairs = (option.partition("=") for option in options if option)
    return Card(keyword, {spelled_out(name, known): value.strip() for name, _, value in pairs})
