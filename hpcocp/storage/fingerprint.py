"""What must not change when a run is resumed. Stored results hold these digests, so they are part of that format."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from hpcocp.expressions.expression import Expr
from hpcocp.expressions.tape import flatten
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Digest
from hpcocp.problem.problem import Problem

MESH, METHOD, OUTPUTS = "mesh, or a named set", "degree, bound or method", "table of outputs"


def fingerprint(problem: Problem) -> dict[str, str]:
    """Return a digest of the meaning of each part, whatever its spelling and the number of ranks. Collective."""
    settings, terms = problem.settings, [term.digest() for term in problem.cost]
    method = [settings.degree, settings.flux_degree, settings.bound, settings.method, settings.control_degree]
    parts = {
        "state equation": problem.state.digest(),
        "control or its cost": problem.control.digest(),
        "tracking target": [*terms[0], *terms[1:]] if terms else [],
        METHOD: method,
    }
    if problem.outputs:
        parts[OUTPUTS] = [output.digest() for output in problem.outputs]
    return {MESH: mesh_digest(problem.mesh)} | {name: _hashed(digest) for name, digest in parts.items()}


def exact_digest(problem: Problem) -> str:
    """Return a digest of the problem's expressions, with the digits that `fingerprint` leaves out. Not collective."""
    return _hashed(flatten(list(_expressions((problem.state, problem.control, problem.cost, problem.outputs))))[:2])


def _expressions(part: object) -> Iterator[Expr]:
    if isinstance(part, Expr):
        yield part
    elif is_dataclass(part):
        yield from _expressions([getattr(part, each.name) for each in fields(part)])
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _expressions(item)


def mesh_digest(mesh: Mesh) -> str:
    """Return a digest of the cells, their curvature and their labels. Collective."""
    return _hashed(mesh.checksum() if mesh.curvature_checksum is None else [mesh.checksum(), mesh.curvature_checksum])


def as_stated(case: Mapping[str, Any]) -> dict[str, Any]:
    """Return a case as a summary holds it, but for how it is solved."""
    return {name: section for name, section in json.loads(json.dumps(dict(case))).items() if name != "solver"}


def data_with_other_samples(summary: Mapping[str, Any], problem: Problem) -> list[str]:
    """Name the entries of `[data]` whose samples are not those of a stored run."""
    stored = summary["data"]
    return [name for name, now in problem.data.items() if stored.get(name, now)["checksum"] != now["checksum"]]


def _hashed(digest: Digest) -> str:
    return hashlib.sha256(repr(digest).encode()).hexdigest()
