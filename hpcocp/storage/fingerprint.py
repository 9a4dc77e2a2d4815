"""What must not change when a run is resumed."""

import hashlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from hpcocp.fields.expression import Expr
from hpcocp.fields.tape import flatten
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.problem import Problem


def fingerprint(problem: Problem) -> dict[str, str]:
    """Digests of the meaning of each part, whatever its spelling and the number of ranks. Collective.

    Stored results hold these, so their definition is part of that format.
    """
    settings = problem.settings
    parts = {
        "mesh, or a named set": _mesh_digest(problem.mesh),
        "state equation": problem.state,
        "control or its cost": problem.control,
        "tracking target": problem.tracking,
        "degree, bound or method": [
            settings.degree,
            settings.flux_degree,
            settings.bound,
            settings.method,
            settings.control_degree,
        ],
    }
    return {name: hashlib.sha256(repr(_canonical(part)).encode()).hexdigest() for name, part in parts.items()}


def _canonical(value: Any) -> Any:
    if isinstance(value, Expr):
        # Constants such as sin(1) may differ in the last bit between machines.
        return [(name, arguments, f"{number:.14g}") for name, arguments, number in flatten([value])[0]]
    if is_dataclass(value):
        return [_canonical(getattr(value, part.name)) for part in fields(value)]
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return sorted(value) if isinstance(value, frozenset) else value.tolist() if isinstance(value, np.ndarray) else value


def _mesh_digest(mesh: Mesh) -> int:
    """A sum over the cells, so that their order does not matter."""
    digests = mesh.regions.labels.astype(np.uint64)
    columns = [*(mesh.vertices + 0.0).reshape(len(digests), mesh.dimension * (mesh.dimension + 1)).view(np.uint64).T]
    for column in [*columns, *mesh.boundaries.labels.astype(np.int64).view(np.uint64).T]:
        digests += column
        digests ^= digests >> np.uint64(29)
        digests *= np.uint64(0x9E3779B97F4A7C15)
    return sum(mesh.comm.allgather(int(digests.sum()))) % 2**64
