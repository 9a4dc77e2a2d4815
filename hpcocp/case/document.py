"""The text of a case: finding it, and reading its TOML and that of an override."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp import examples
from hpcocp.case.fenics_objects import instead_of
from hpcocp.errors import InputError
from hpcocp.spelling import suggestion
from hpcocp.text import decode

MAX_BYTES = 1_000_000
MAX_DEPTH = 8  # of tables and lists
ROBIN_KEYS = ("coefficient", "ambient")
TERM_KEYS = ("tracking", "target", "on", "weight", "lower", "upper")
AMPLITUDE_KEYS = ("on", "profile", "lower", "upper", "normalised", "price")
BUDGET_KEYS = ("on", "weight", "lower", "upper")
READINGS_KEYS = ("file", "field", "coordinates", "scale", "decimal", "missing", "real")
OUTPUT_KEYS = (
    *("on", "profile", "integral", "at", "radius", "flow", *READINGS_KEYS),
    *("lower", "upper", "target", "weight", "price", "noise", "tolerance"),
)
LABEL_KEYS = ("title", "state", "amplitudes", "flow", "length")
FROM_PYTHON = "python"  # the key that stands for a datum's object in a case's text
_FILE_KEY = re.compile(r"mesh\.(file|facets)|data\.\w+(\.file)?|outputs\..+\.file")


def locate(case: str | Path) -> Path:
    """Return the path of a case file, or else that of the built-in case of that name."""
    path = Path(case)
    if path.is_file():
        return path
    if str(case) in examples.names():
        return examples.path(str(case))
    if path.exists():
        raise InputError(f"{case}: this is not a regular file")
    raise InputError(f"{case}: there is no such file or built-in case{suggestion(path.stem, examples.names())}")


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(f"a case file may have at most {MAX_BYTES} bytes")
        return plain(tomllib.loads(re.sub("\r\n?", "\n", decode(raw))))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except RecursionError:
        raise InputError(f"{path}: tables and lists may be nested at most {MAX_DEPTH} deep") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """Return a copy of the value at `key` in JSON's types, with one spelling of the accents in its keys.

    An object of another type is refused: its text need not say what it means.
    """
    if depth > MAX_DEPTH:
        raise InputError(f"tables and lists may be nested at most {MAX_DEPTH} deep")
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64):
        with suppress(OverflowError, ValueError):
            return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Mapping):
        named = {_plain_name(name, key): item for name, item in value.items()}
        return {name: plain(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in named.items()}
    if isinstance(value, np.ndarray | np.bool_):
        return plain(value.tolist(), key, depth + (value.dtype == object))
    if isinstance(value, list | tuple):
        return [plain(item, key, depth + 1) for item in value]
    if isinstance(value, os.PathLike) and _FILE_KEY.fullmatch(key):
        return os.fsdecode(value)
    if any(base.__module__.startswith("sympy.") for base in type(value).__mro__):  # it prints as its formula
        return str(value)
    raise _not_understood(value, key)


def _not_understood(value: Any, key: str) -> InputError:
    remedy = instead_of(value, key.partition(".")[0] == "data") or "expected a number, text, a list or a table"
    message = f"a value of the type {type(value).__name__} is not understood; {remedy}"
    return InputError(f"{key}: {message}" if key else message)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def without_objects(data: Any, prefix: str = "") -> tuple[Any, dict[str, Any]]:
    """Return the entries with words for each dolfinx Function or pair of arrays under `prefix`, and those objects."""
    if not isinstance(data, Mapping):
        return data, {}
    entries, objects = dict(data), {}
    for key, entry in data.items():
        if not (isinstance(key, str) and key.startswith(prefix)) or "." in key.removeprefix(prefix):
            continue
        if hasattr(entry, "function_space"):
            entry = {"function": entry}
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            entry = dict(zip(("points", "values"), entry, strict=True))
        if isinstance(entry, Mapping) and (given := {"function", "points", "values"} & set(entry)):
            name = unicodedata.normalize("NFC", key.removeprefix(prefix))
            for part in sorted(given):
                is_in_its_place = part == "function" and hasattr(entry[part], "function_space")
                if not is_in_its_place and instead_of(entry[part], is_a_datum=True):
                    raise _not_understood(entry[part], f"data.{name}")
            if given == {"points", "values"}:
                objects[name], words = (entry["points"], entry["values"]), "arrays"
            elif given == {"function"} and hasattr(entry["function"], "function_space"):
                objects[name], words = entry["function"], "a dolfinx Function"
            else:
                raise InputError(f"data.{name}: expected a dolfinx `function`, or both `points` and `values`")
            entries[key] = {FROM_PYTHON: words} | {each: item for each, item in entry.items() if each not in given}
    return entries, objects


def is_one_wall(robin: Any) -> bool:
    """Tell whether this is a Robin wall's own table, and not a table of walls."""
    return isinstance(robin, dict) and any(not isinstance(robin.get(key, {}), dict) for key in ROBIN_KEYS)


def _plain_name(name: Any, key: str) -> str:
    if not isinstance(name, str | Integral):
        raise InputError(f"{key or 'case'}: a key must be text or a whole number, not a {type(name).__name__}")
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else str(int(name))


def parse_override(text: str) -> tuple[str, Any]:
    """Split `section.key=VALUE`, where VALUE is TOML, or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: expected section.key=VALUE")
    try:
        parsed = tomllib.loads(f"value = {value}")
        return key.strip(), parsed["value"] if len(parsed) == 1 else value
    except (ValueError, RecursionError) as error:
        if value.strip().startswith(("{", "[")):
            raise InputError(f"--set {key}: this is not a valid TOML table or list: {error}") from None
        return key.strip(), value.strip()
