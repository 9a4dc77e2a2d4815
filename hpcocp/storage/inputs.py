"""The files that a run reads, and so must not replace. Not collective."""

import os
import re
from html import unescape
from pathlib import Path

from hpcocp.problem.problem import Problem
from hpcocp.storage.folder import RESULT

_REFERRING = (".xdmf", ".xmf", ".pvtu", ".pvtp", ".pvd", ".vtm")
# To an HDF5 file; or to an XInclude, or a piece of a VTK file.
_REFERENCE = re.compile(r">\s*([^<>:\s][^<>:\n]{0,4096}):|(?:href|Source|file)=[\"']([^\"']+)")


def input_files(problem: Problem, control: object = None) -> list[Path]:
    """Return the files of the case and of a given control, and those to which they refer."""
    mesh, data = problem.case.get("mesh") or {}, problem.case.get("data") or {}
    names = [mesh.get("file"), mesh.get("facets")]
    names += [entry.get("file") if isinstance(entry, dict) else entry for entry in data.values()]
    names += [entry.get("file") for entry in (problem.case.get("outputs") or {}).values() if entry]
    waiting = [Path(problem.folder or "", os.path.expanduser(name)) for name in names if isinstance(name, str)]
    if isinstance(control, str | os.PathLike):
        waiting.append(Path(control, RESULT) if os.path.isdir(control) else Path(control))
    found: dict[str, Path] = {}
    while waiting:
        path = waiting.pop()
        if os.path.isfile(path) and found.setdefault(os.path.realpath(path), path) is path:
            waiting += _referred_to(path)
    return list(found.values())


def _referred_to(path: Path) -> list[Path]:
    if path.suffix.lower() not in _REFERRING:
        return []
    references = _REFERENCE.findall(path.read_text(encoding="utf-8", errors="replace"))
    return [path.parent / unescape(name) for name in {heavy or included for heavy, included in references}]
