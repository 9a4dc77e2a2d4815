"""Reading a case's values, so that all its mistakes are found in one go."""

import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ParamSpec, TypeVar

from hpcocp.case.document import LABEL_KEYS, TERM_KEYS
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr, constant
from hpcocp.expressions.parser import NAME, RESERVED, parse
from hpcocp.problem.settings import DERIVED, HIGHEST_ELEMENT_DEGREE, Settings
from hpcocp.quadrature.simplices import Simplices
from hpcocp.spelling import suggestion

T = TypeVar("T")
P = ParamSpec("P")
FORMAT = 1
# The keys of each section; None where the user chooses them.
SCHEMA: dict[str, Sequence[str] | None] = {
    "mesh": ("shape", "cells", "size", "origin", "file", "facets", "slits", "scale", "ignore", "curved"),
    "data": None,
    "define": None,
    "regions": None,
    "boundaries": None,
    "state": ("source", "conductivity", "reaction", "dirichlet", "neumann", "robin"),
    "control": ("on", "lower", "upper", "radius", "amplitudes", "budgets"),
    "cost": (*TERM_KEYS, "alpha", "control_target", "sparsity", "terms"),
    "outputs": None,
    "labels": LABEL_KEYS,
    "solver": tuple(setting.name for setting in fields(Settings) if setting.name not in DERIVED),
}
MAX_DEFINITIONS = 1000
_DATA_FILES = (".csv", ".tsv", ".txt", ".dat", ".vtu", ".pvd", ".vtk", ".xdmf")  # no expression ends so
MAX_MISTAKES, MOST_LABEL = 30, 200
_NOT_BY_SET = "; where(condition, a, b) makes one that differs from place to place"


class AlreadyReported(Exception):
    """This value depends on one whose mistake has been noted already."""


class Reader:
    def __init__(self, document: Mapping[str, Any], name: str) -> None:
        self.name = name
        self.dimension = 3  # until the mesh is known
        self.definitions: dict[str, Expr] = {}
        self.mistakes: list[str] = []
        self._broken: set[str] = set()
        self._sections: dict[str, dict[str, Any]] = {section: {} for section in SCHEMA}
        for section, table in document.items():
            if section == "format":
                if str(table) != str(FORMAT):
                    self.note(section, f"this release reads case files of format {FORMAT}, not {table!r}")
            elif section not in SCHEMA:
                self.note(section, f"unknown section{self._home_of(section) or suggestion(section, SCHEMA)}")
            elif not isinstance(table, dict):
                self.note(section, f"expected a section, written [{section}]")
            else:
                self._sections[section] = without_none(table)
                known = SCHEMA[section] or list(table)
                for key in table:
                    if key not in known:
                        self.note(f"{section}.{key}", f"unknown key{self._home_of(key) or suggestion(key, known)}")

    @staticmethod
    def _home_of(key: str) -> str:
        homes = [f"[{section}]" for section, keys in SCHEMA.items() if keys and key in keys]
        homes = [home for home in homes if home != "[labels]"] or homes  # it only names what other sections hold
        return f"; it belongs in {' or '.join(homes)}" if homes else ""

    def section(self, name: str) -> dict[str, Any]:
        return self._sections[name]

    def note(self, key: str, cause: object) -> None:
        mistake = f"{key[:80]}: {cause}"
        if mistake not in self.mistakes:
            self.mistakes.append(mistake)

    def attempt(self, key: str, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """Return the action's result. If it refuses its input, note that as a mistake in `key`, and return None."""
        try:
            return action(*args, **kwargs)
        except InputError as error:
            self.note(key, error)
        except AlreadyReported:
            pass
        return None

    def get(self, key: str, read: Callable[[Any], T], default: Any = None, required: bool = False) -> T | None:
        """Return the value of `section.key`, or None if it is wrong, or absent without a default."""
        section, name = key.split(".", 1)
        return Entry(self, section, self._sections[section]).get(name, read, default, required)

    def entries(self, key: str, known: Sequence[str], most: int, example: str) -> "dict[str, Entry] | None":
        """Return the named tables of a section or a `section.key`, or None if one is wrong. `example` shows one."""
        section, _, name = key.partition(".")
        tables = self._sections[section].get(name, {}) if name else self._sections[section]
        if not isinstance(tables, dict):
            self.note(key, f"expected a table of entries such as {example}")
            return None
        if len(tables) > most:
            self.note(key, f"at most {most} are allowed")
            return None
        found = {}
        for name, table in tables.items():
            if not isinstance(table, dict):
                self.note(f"{key}.{name}", f"expected a named table such as {example}, not {describe(table)}")
            elif not name.strip() or not name.isprintable():
                self.note(key, f"{describe(name)} is no name; a name must be visible text on one line")
            else:
                found[name] = Entry(self, f"{key}.{name}", without_none(table))
                self.are_known(f"{key}.{name}", table, known)
        return found if len(found) == len(tables) else None

    def are_known(self, key: str, names: Iterable[str], known: Sequence[str]) -> bool:
        """Tell whether the table `key` may have keys of these names. Note those that it may not."""
        unknown = [name for name in names if name not in known]
        for name in unknown:
            self.note(f"{key}.{name}", f"unknown key{suggestion(name, known)}")
        return not unknown

    def is_integrable(self, key: str, simplices: Simplices, *components: Expr) -> bool:
        """Tell whether a key's value is square-integrable, and note a mistake if it is not. Collective."""
        return self.attempt(key, require_square_integrable, simplices, *components) is not None

    def finish(self) -> None:
        """Raise the mistakes noted so far, if there are any."""
        count = len(self.mistakes)
        if count == 1:
            raise InputError(f"{self.name}: {self.mistakes[0]}")
        if count:
            shown = self.mistakes if count <= MAX_MISTAKES else [*self.mistakes[:MAX_MISTAKES], "and more"]
            raise InputError("\n  ".join([f"{self.name}: {count} mistakes", *shown]))

    def define(self) -> None:
        names = list(self.section("define"))
        if len(names) > MAX_DEFINITIONS:
            self.note("define", f"at most {MAX_DEFINITIONS} names may be defined")
            self.finish()
        for name in names:
            if name in self.section("data"):
                self.note(f"define.{name}", "this name is taken, by an entry of [data]")
            elif self.is_free(f"define.{name}"):
                self.declare(name, self.get(f"define.{name}", self.expression))

    def is_free(self, key: str) -> bool:
        """Tell whether expressions can use the name in `section.name`. If not, that is noted."""
        name = key.partition(".")[2]
        if name in RESERVED or not NAME.fullmatch(name):
            self.note(key, "this name is built in" if name in RESERVED else "a name has only letters, digits and _")
            return False
        return True

    def declare(self, name: str, value: Expr | None) -> None:
        """Define a name. None says that its mistake has been noted, so that its uses add no more."""
        if value is None:
            self._broken.add(name)
        else:
            self._broken.discard(name)
            self.definitions[name] = value

    def expression(self, value: Any) -> Expr:
        if isinstance(value, str):
            if self._broken and self._broken.intersection(NAME.findall(value)):
                raise AlreadyReported
            if value.lower().endswith(_DATA_FILES):
                raise InputError("this is a file's name; give it a name in [data], and use that name here")
            return parse(value, self.dimension, self.definitions)
        if isinstance(value, bool) or not isinstance(value, int | float):
            hint = _NOT_BY_SET if isinstance(value, dict) else ""
            raise InputError(f"expected a number or an expression, not {describe(value)}{hint}")
        if not abs(value) < 1e308:
            raise InputError("expected a finite number")
        return constant(value)

    def number(self, value: Any) -> float:
        expression = self.expression(value)
        if not expression.is_constant:
            raise InputError("expected a constant, but this varies in space")
        return expression.value

    def positive(self, value: Any) -> float:
        if (number := self.number(value)) <= 0:
            raise InputError(f"must be positive, not {number:g}")
        if not 1e-100 <= number <= 1e100:
            raise InputError("must lie between 1e-100 and 1e100")
        return number

    def moderate(self, value: Any) -> float:
        """Read a number of either sign, whose square neither overflows nor underflows."""
        if (number := self.number(value)) and not 1e-100 <= abs(number) <= 1e100:
            raise InputError("its size must be 0, or lie between 1e-100 and 1e100")
        return number

    def non_negative(self, value: Any) -> float:
        if (number := self.number(value)) < 0:
            raise InputError(f"must not be negative, but is {number:g}")
        return number

    def limit(self, sign: int) -> Callable[[Any], float]:
        """Return the reader of a number. An upper limit, of sign 1, may be inf, and a lower one −inf."""

        def read(value: Any) -> float:
            if value == sign * math.inf:
                return sign * math.inf
            if abs(number := self.number(value)) > 1e100:
                raise InputError("must lie between -1e100 and 1e100")
            return number

        return read

    def expression_or(self, infinity: float) -> Callable[[Any], Expr]:
        """Return the reader of a limit that may vary, and for which `infinity` stands for none."""
        return lambda value: constant(infinity) if value == infinity else self.expression(value)

    def integer(self, least: int, most: float = math.inf) -> Callable[[Any], int]:
        def read(value: Any) -> int:
            number = self.number(value)
            if not (least <= number <= most and number == round(number)):
                span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
                raise InputError(f"expected a whole number {span}, not {number:g}")
            return round(number)

        return read

    def per_axis(self, read: Callable[[Any], T], broadcast: bool = True) -> Callable[[Any], list[T]]:
        def read_all(value: Any) -> list[T]:
            values = [value] * self.dimension if broadcast and not isinstance(value, list) else value
            if not isinstance(values, list) or len(values) != self.dimension:
                raise InputError(f"expected a list of {self.dimension} values, one per axis")
            return [read(item) for item in values]

        return read_all


@dataclass(frozen=True)
class Entry:
    """A section of a case, or one named table within it."""

    reader: Reader
    key: str
    values: Mapping[str, Any]

    def get(self, name: str, read: Callable[[Any], T], default: Any = None, required: bool = False) -> T | None:
        """Return the value of a key, or None if it is wrong, or absent without a default."""
        value = self.values.get(name, default)
        if value is None and required:
            self.note(name, "this key is required")
        return None if value is None else self.reader.attempt(f"{self.key}.{name}", read, value)

    def note(self, name: str, cause: object) -> None:
        self.reader.note(f"{self.key}.{name}", cause)


def describe(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    return "a list" if isinstance(value, list) else repr(value)[:80]


def first_few(words: Sequence[str], most: int) -> str:
    return ", ".join(words if len(words) <= most else [*words[:most], "..."])


def without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def text(value: Any) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(f"expected text in quotes, not {describe(value)}")
    return value


def choice(*options: str) -> Callable[[Any], Any]:
    def read(value: Any) -> str:
        if (word := text(value).strip().lower()) not in options:
            raise InputError(f"unknown choice {describe(value)}{suggestion(word, options)}")
        return word

    return read


def flag(value: Any) -> bool:
    return value if isinstance(value, bool) else choice("true", "false")(value) == "true"


def read_labels(reader: Reader) -> dict[str, str]:
    def read(value: Any) -> str:
        label = " ".join(text(value).split()) if value != "" else ""
        if len(label) > MOST_LABEL or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in label):
            raise InputError(f"a label is plain text of at most {MOST_LABEL} characters")
        return label

    return {key: label for key in LABEL_KEYS if (label := reader.get(f"labels.{key}", read))}


def read_settings(reader: Reader) -> Settings:
    readers: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("degree", "flux_degree"), reader.integer(1, HIGHEST_ELEMENT_DEGREE)),
        "bound": choice("shifted", "paper", "reaction-diffusion"),
        "method": choice("newton", "projected-gradient"),
        "refinement": choice("adaptive", "uniform"),
        "minimise_control": flag,
        "first_control": reader.expression,
        "control_degree": reader.integer(0, 4),
        **dict.fromkeys(("max_dofs", "bound_steps", "search_steps"), reader.integer(1)),
        "gradient_steps": reader.integer(0),
        **dict.fromkeys(("gradient_tolerance", "bound_tolerance", "max_seconds"), reader.non_negative),
    }
    given = {key: reader.get(f"solver.{key}", readers.get(key, reader.positive)) for key in SCHEMA["solver"] or ()}
    # The paper's own bounds and method keep the default degree.
    is_papers = given["bound"] not in (None, "shifted") or given["method"] not in (None, "newton")
    given["degree_is_free"] = not (given["degree"] or given["flux_degree"] or is_papers)
    outputs = reader.section("outputs").values()
    given["outputs_have_tolerances"] = any(
        isinstance(each, dict) and each.get("tolerance") is not None for each in outputs
    )
    given["flux_degree"] = given["flux_degree"] or given["degree"]
    settings = Settings(**without_none(given))
    if settings.minimise_control and (settings.bound, settings.method) != ("paper", "newton"):
        reader.note("solver.minimise_control", 'this needs bound = "paper" and method = "newton"')
    return settings
