"""A run's case as the text of a case file. Not collective."""

import os
from collections.abc import Mapping
from typing import Any

import tomli_w

from hpcocp.case.document import FROM_PYTHON


def case_text(summary: Mapping[str, Any]) -> str:
    """Write a run's case with absolute paths, so that it runs from anywhere. Comments say what it cannot hold."""
    case = _without_none(summary["case"])
    folder = summary["case_folder"]
    comments = []
    mesh, data = case.get("mesh", {}), case.get("data", {})
    for name, entry in data.items():
        data[name] = entry = {"file": entry} if isinstance(entry, str) else entry
        if FROM_PYTHON in entry:
            comments.append(f"data.{name} came from Python. Give it a `file` in place of `{FROM_PYTHON}`.")
    if not {"shape", "file"} & set(mesh):
        comments.append("The mesh came from Python. Add a [mesh] with its `file`.")
    paths = [
        (table, key)
        for table in (mesh, *data.values(), *case.get("outputs", {}).values())
        for key in ("file", "facets")
        if key in table
    ]
    if folder:
        for table, key in paths:
            table[key] = os.path.join(folder, os.path.expanduser(table[key]))
    elif paths:
        comments.append("Paths start at the folder of the original case file.")
    text = "".join(f"# {comment}\n" for comment in comments) + tomli_w.dumps(case)
    return text.encode(errors="replace").decode()


def _without_none(value: Any) -> Any:
    """Copy nested tables without the keys whose value is None, which from Python stands for an absent key."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return value
