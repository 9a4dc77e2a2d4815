"""The lines of an Abaqus or CalculiX deck as keywords with their parameters and data. Not collective."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpcocp.errors import InputError
from hpcocp.formats.abaqus.keywords import PARAMETERS, SECTIONS, keyword_of, spelled_out
from hpcocp.formats.common.deck import included, text_of, unbroken

_WORD = re.compile(r'(?:"[^"]*"|[^,])*')
_OF_SECTIONS = ("ELSET", "COMPOSITE", "NODAL THICKNESS", "SHELL THICKNESS", "MEMBRANE THICKNESS")
_FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")
_SHORTEST_FLAG = 3  # fewer letters on a line of their own are rather the name of a set


@dataclass(eq=False)
class KeywordCard:
    """A keyword with its parameters and its lines of data."""

    keyword: str
    options: dict[str, str]  # as they are written, with their quotes
    lines: list[str] = field(default_factory=list)
    ends_a_file: bool = False
    ends_in_a_line: bool = False  # whether that file lacks its last line break

    def option(self, name: str) -> str:
        """Return the value of a parameter that must be given."""
        if not self.options.get(name):
            raise InputError(f"a *{self.keyword} lacks its {name}")
        return self.options[name]

    def choice(self, name: str, default: str, *others: str) -> str:
        """Return the value of a parameter, spelled out if it abbreviates one of these."""
        return spelled_out(self.options.get(name, default).strip('"'), (default, *others))

    def numbers(self, line: str) -> list[float]:
        """Return the numbers of a line, with 0 for a blank."""
        try:
            return [float(word.strip() or 0) for word in line.upper().replace("D", "E").rstrip(", \t").split(",")]
        except ValueError:
            raise self.error(line, "numbers with commas between them") from None

    def error(self, line: str, expected: str) -> InputError:
        return InputError(f"under *{self.keyword}, the line {line[:60]!r} should have {expected}")


def words_of(line: str) -> list[str]:
    """Return what stands between a line's commas, blanks too."""
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    words, start = [], 0
    while start <= len(line) and (found := _WORD.match(line, start)):
        words.append(found[0].strip())
        start = found.end() + 1
    return words


def key_of(name: str) -> str:
    """Return a name without what Abaqus ignores: its case, and its blanks unless they are in quotes."""
    pieces = name.upper().split('"')
    return "".join(piece if index % 2 else "".join(piece.split()) for index, piece in enumerate(pieces))


def read_cards(path: Path) -> list[KeywordCard]:
    """Return the cards of a deck, with those of included files in their place."""
    cards = [KeywordCard("HEADING", {})]
    _read(cards, [path])
    return cards[1:]


def _read(cards: list[KeywordCard], chain: Sequence[Path]) -> None:
    text = text_of(chain[-1])
    lines = (line for line in map(str.strip, text.splitlines()) if line and not line.startswith("**"))
    for line in unbroken(lines, _continues):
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


def _continues(first: str, line: str) -> bool:
    """Tell whether a line has more parameters of a keyword, and not its data."""
    if first[0] != "*" or line[0] == "*":
        return False
    words = [key_of(word) for word in words_of(line) if word]
    are_flags = all(len(word) >= _SHORTEST_FLAG and spelled_out(word, _FLAGS) in _FLAGS for word in words)
    return "=" in line or (bool(words) and are_flags)


def _card(line: str) -> KeywordCard:
    first, *options = words_of(line[1:])
    keyword = keyword_of(first)
    known = _OF_SECTIONS if keyword in SECTIONS else PARAMETERS.get(keyword, ())
    pairs = (option.partition("=") for option in options if option)
    return KeywordCard(keyword, {spelled_out(name, known): value.strip() for name, _, value in pairs})
