"""Overrides of a case's values, as `--set` gives them. Each changes only what it names."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from hpcocp.case.document import AMPLITUDE_KEYS, BUDGET_KEYS, OUTPUT_KEYS, ROBIN_KEYS, TERM_KEYS, is_one_wall, plain
from hpcocp.errors import InputError
from hpcocp.expressions.parser import NAME
from hpcocp.spelling import suggestion

Document = dict[str, Any]
KeyPath = tuple[str, ...]

# The tables whose entries have a name that the user chooses, and then keys of their own.
_NAMED = {
    "state.robin": ROBIN_KEYS,
    "cost.terms": TERM_KEYS,
    "control.amplitudes": AMPLITUDE_KEYS,
    "control.budgets": BUDGET_KEYS,
    "outputs": OUTPUT_KEYS,
}
_ROBIN, _DIRICHLET = ("state", "robin"), ("state", "dirichlet")
_WALLS = (_DIRICHLET, ("state", "neumann"), _ROBIN)
# Values by set that hold everywhere if the case is silent, but have no default within a table.
_IMPLIED = {("state", "conductivity"): 1, ("cost", "weight"): 1}
_SHAPE_KEYS = ("shape", "cells", "size", "origin")
ALIKE, A_TYPO_APART = 0.6, 0.8  # difflib's ratio of two names


def overridden(original: Mapping[str, Any], overrides: Mapping[str, Any]) -> Document:
    """Return a copy with the dotted keys set; None removes a key. Defaults that they would displace are written out."""
    changes = {_checked_path(key, value): value for key, value in plain(overrides).items()}
    result = plain(original)
    if changes.get(("mesh", "file")) is not None:
        for key in _SHAPE_KEYS:
            _table(result, "mesh").pop(key, None)
    for path, value in changes.items():
        _set(result, path, value)
    _keep_the_default_walls(original, result, changes)
    _complete_the_robin_walls(original, result, changes)
    for table in ("cost.terms", "control.amplitudes", "control.budgets", "outputs"):
        _require_new_entries_to_be_meant(original, result, changes, tuple(table.split(".")))
    return result


def _checked_path(key: str, value: Any) -> KeyPath:
    *tables, last = path = _path(key)
    if not tables:
        raise InputError(f"override {key}: expected a key of the form section.key")
    if (keys := _NAMED.get(".".join(tables))) and "." in last and not isinstance(value, dict | None):
        unknown = last.rpartition(".")[2]
        raise InputError(f"override {key}: unknown key {unknown!r}{suggestion(unknown, keys)}")
    if tables == ["data"] and isinstance(value, str):
        return (*path, "file")
    return path


def _path(key: str) -> KeyPath:
    """Split a dotted key. Its third part is a name, which may hold dots, stand in quotes, and have keys of its own."""
    for table, keys in _NAMED.items():
        if entry := re.fullmatch(rf"({re.escape(table)}\..+)\.({'|'.join(keys)})", key):
            return (*_path(entry[1]), entry[2])
    quoted = re.fullmatch(r"""(\w+(?:\.\w+)?)\.(["'])(.*)\2""", key)
    return (*quoted[1].split("."), quoted[3]) if quoted else tuple(key.split(".", 2))


def _table(value: Any, *path: str) -> Document:
    """Return the table at that path, without copying it, or an empty one if there is none."""
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def _set(document: Document, path: KeyPath, value: Any) -> None:
    if value is None:
        _table(document, *path[:-1]).pop(path[-1], None)
        return
    table = document
    for depth, name in enumerate(path[:-1], 1):
        table[name] = _as_table(table.get(name), path[:depth], path[depth])
        table = table[name]
    table[path[-1]] = value


def _as_table(value: Any, path: KeyPath, part: str) -> Document:
    """Return the value at `path` as a table with the same meaning, in which `part` can be set alone."""
    if value is None:
        return {"default": _IMPLIED[path]} if path in _IMPLIED else {}
    if not isinstance(value, dict):
        return {"file" if path[0] == "data" else "default": value}
    if path == _ROBIN and is_one_wall(value):
        return value if part in ROBIN_KEYS else {"default": value}
    whole = "all" if path in _WALLS else "domain"
    is_by_set = len(path) == 2 and path[0] in ("state", "control", "cost") and ".".join(path) not in _NAMED
    if (is_by_set or path == _ROBIN) and list(value) == [whole] and part != whole:
        return {"default": value[whole]}
    return value


def _keep_the_default_walls(original: Mapping[str, Any], result: Document, changes: Mapping[KeyPath, Any]) -> None:
    """Write out that all walls have the value 0, as they do without `dirichlet` and `robin`."""
    before, after = _table(original, "state"), _table(result, "state")
    if "dirichlet" in before or _DIRICHLET in changes:
        return
    robin = after.get("robin")
    robin_elsewhere = isinstance(robin, dict) and (is_one_wall(robin) or "default" in robin or "all" in robin)
    if _ROBIN in changes and ("robin" in before) != ("robin" in after) and not robin_elsewhere:
        raise InputError(
            "override state.robin: adding or removing this table would change the other walls too. Set "
            "state.dirichlet as well: { default = 0 } holds them at 0, and {} insulates them"
        )
    names_one_wall = any(path[:2] in _WALLS and len(path) > 2 for path in changes)
    named_already = "all" in _table(after, "dirichlet") or "default" in _table(after, "neumann")
    if "robin" not in before and names_one_wall and not (robin_elsewhere or named_already):
        after["dirichlet"] = {"default": 0} | _table(after, "dirichlet")
        result["state"] = after


def _complete_the_robin_walls(original: Mapping[str, Any], result: Document, changes: Mapping[KeyPath, Any]) -> None:
    """Give a wall that gets an entry of its own by one key the other key from the default."""
    before, walls = _table(original, *_ROBIN), _table(result, *_ROBIN)
    for path in (path for path in changes if path[:2] == _ROBIN and changes[path] is not None):
        is_one_key = len(path) > 2 and path[-1] in ROBIN_KEYS
        place = path[:-1] if is_one_key else path
        wall = _table(result, *place)
        if not is_one_wall(wall):
            continue
        earlier = _table(original, *place)
        if not is_one_wall(earlier) and place[2:] in ((), ("default",)):
            earlier = before if is_one_wall(before) else _table(before, "default") or _table(before, "all")
        is_new = not earlier and place not in changes
        if is_new and len(place) > 2:
            wall.update(_table(walls, "default") | wall)
            is_new = "default" not in walls or place[2] == "default"
        if "ambient" not in wall and (is_new or (not is_one_key and earlier.get("ambient"))):
            raise InputError(
                f"override {'.'.join(path)}: that would give this wall an ambient of 0. "
                f"Set {'.'.join(place)}.ambient as well"
            )


def _require_new_entries_to_be_meant(
    original: Mapping[str, Any], result: Document, changes: Mapping[KeyPath, Any], table: KeyPath
) -> None:
    """Refuse a misspelt name, which would add an entry beside the one that was to change."""
    if table in changes:
        return
    entries = _table(result, *table)
    kept = [name for name in _table(original, *table) if name in entries]
    for name in (name for name in entries if name not in kept):
        if (*table, name) in changes:
            meant = [other for other in kept if _is_a_typo(name, other)]
            remedy = "give it a less similar name"
        else:
            keys = set(_table(entries, name))
            meant = [other for other in kept if _likeness(name, other) >= ALIKE]
            if not keys & {"on", "profile"}:
                meant += [other for other in kept if keys <= set(_table(entries, other))]
            remedy = f"give it whole, as {'.'.join(table)}.{name}={{ ... }}"
        if meant:
            closest = max(meant, key=lambda other: _likeness(name, other))
            raise InputError(
                f"override {'.'.join(table)}.{name}: the case has no such entry; did you mean {closest!r}? "
                f"To add one, {remedy}"
            )


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first.lower(), second.lower()).ratio()


def _is_a_typo(name: str, other: str) -> bool:
    """Tell whether a name is a misspelling. Those of a series, such as `ring_a` and `ring_b`, are not."""
    if name.lower() != other.lower() and _stem(name) == _stem(other):
        return False
    return _likeness(name, other) >= A_TYPO_APART or sorted(name.lower()) == sorted(other.lower())


def _stem(name: str) -> str:
    return re.sub(r"\d|[_-][^_-]*$", "", name)


def idle_names(original: Mapping[str, Any], changed: Mapping[str, Any]) -> dict[str, str]:
    """Find the names that overrides added and the case does not use, each with the message that refuses it.

    Only a control for `certify` could still use one. A name that is like one of the case's own is refused at once.
    """
    words = set(_words([section for section in changed.values() if isinstance(section, dict)]))
    idle = {}
    for section in ("define", "data", "regions", "boundaries"):
        known = _table(original, section)
        for name in (name for name in _table(changed, section) if name not in known and name not in words):
            idle[name] = f"override {section}.{name}: the case has no such name, and does not use it"
            idle[name] += suggestion(name, known)
            if any(_likeness(name, other) >= ALIKE for other in known):
                raise InputError(idle[name])
    return idle


def _words(value: Any, depth: int = 0) -> Iterator[str]:
    """Yield a value's texts, the names in them, and the keys of the tables within a section's own values."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value)
        yield from (text, *NAME.findall(text))
    elif isinstance(value, dict | list):
        if isinstance(value, dict) and depth > 1:
            yield from value
        for item in value.values() if isinstance(value, dict) else value:
            yield from _words(item, depth + 1)


def require_used(idle: Mapping[str, str], control: Any = None) -> None:
    """Refuse the names of `idle_names` that the given control does not use either."""
    given = dict(control) if isinstance(control, Mapping) else control
    used = set(_words(given, depth=2))
    for name, message in idle.items():
        if name not in used:
            raise InputError(message)
