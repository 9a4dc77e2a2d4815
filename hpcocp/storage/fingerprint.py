"""What must not change when a run is resumed. Stored results hold these digests, so they are part of that format."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass

from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr
from hpcocp.expressions.tape import flatten
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Digest
from hpcocp.problem.problem import Problem

MESH, _COST = "mesh, or a named set", "tracking target"


def fingerprint(problem: Problem) -> dict[str, str]:
    """Digests of the meaning of each part, whatever its spelling and the number of ranks. Collective."""
    settings, (first, *others) = problem.settings, problem.cost
    method = [settings.degree, settings.flux_degree, settings.bound, settings.method, settings.control_degree]
    parts = {
        "state equation": problem.state.digest(),
        "control or its cost": problem.control.digest(),
        _COST: [*first.digest(), *(term.digest() for term in others)],
        "degree, bound or method": method,
    }
    return {MESH: mesh_digest(problem.mesh)} | {name: _hashed(digest) for name, digest in parts.items()}


def exact_digest(problem: Problem) -> str:
    """A digest of the problem's expressions, with all the digits that `fingerprint` leaves out. Not collective."""
    return _hashed(flatten(list(_expressions((problem.state, problem.control, problem.cost))))[:2])


def _expressions(part: object) -> Iterator[Expr]:
    if isinstance(part, Expr):
        yield part
    elif is_dataclass(part):
        yield from _expressions([getattr(part, each.name) for each in fields(part)])
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _expressions(item)


def mesh_digest(mesh: Mesh) -> str:
    """Collective."""
    return _hashed(mesh.checksum())


def require_same_problem(stored: Mapping[str, str], current: Mapping[str, str], problem: Problem) -> bool:
    """Returns whether the stored run took its target in another way, as an earlier release's checks may have."""
    # With a c or an h, tracking a target's gradient is another cost than tracking it in energy.
    (term, *more), absorbs = problem.cost, problem.state.operator.absorbs
    others = term.other_digests() if term.is_plain and not (more or absorbs) else []
    retaken = stored[_COST] in map(_hashed, others)
    for part, digest in current.items():
        if stored[part] != digest and not (part == _COST and retaken):
            raise InputError(
                f"cannot resume, because the {part} has changed; only the tolerances and limits of [solver] may"
            )
    return retaken


def _hashed(digest: Digest) -> str:
    return hashlib.sha256(repr(digest).encode()).hexdigest()
