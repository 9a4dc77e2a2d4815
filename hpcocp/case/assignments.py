"""Text of the form `name=value, name=value`, by which a control is given in parts."""

import re

from hpcocp.errors import InputError

# A name may stand in quotes. The sign is no part of <=, >=, == or !=.
_ASSIGNMENT = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^"'=<>!,]+?))\s*=(?!=)(.*)""", re.DOTALL)


def assignments(text: str) -> dict[str, str] | None:
    """Return the values by name, or None if the text does not start with an assignment."""
    if not _ASSIGNMENT.match(text):
        return None
    found: dict[str, str] = {}
    for part in _outer_parts(text):
        if not (match := _ASSIGNMENT.fullmatch(part)) or not match[4].strip():
            shown = part.strip()[:80]
            raise InputError(f"expected name=value, not {shown!r}; a number has a decimal point, not a comma")
        name = next(group for group in match.groups() if group is not None)
        if name in found:
            raise InputError(f"{name!r} is given twice")
        found[name] = match[4].strip()
    return found


def _outer_parts(text: str) -> list[str]:
    """Split the text at the commas and semicolons outside brackets and quotes. One at the end adds no part."""
    parts, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += {"(": 1, ")": -1}.get(token, 0)
        if token in ",;" and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts if parts[-1].strip() else parts[:-1]
