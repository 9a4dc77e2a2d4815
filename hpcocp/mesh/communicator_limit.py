"""Meshes that wait as plain arrays. All collective.

A dolfinx mesh holds about ten MPI communicators, and a process may have as few as 2,048 of those.
"""

import gc
from dataclasses import dataclass, field, fields
from typing import Any
from weakref import WeakSet

from hpcocp.arrays import Array
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import rebuilt
from hpcocp.parallel.collective import anywhere

MOST_UNPACKED = 50  # that a program may keep before further ones are packed
_unpacked: "WeakSet[Mesh]" = WeakSet()
_packed: "WeakSet[Mesh]" = WeakSet()


@dataclass(frozen=True, eq=False)
class _Packed(Mesh):
    """A mesh with arrays in place of its dolfinx grid."""

    arrays: dict[str, Array] = field(default_factory=dict)


def for_keeping(mesh: Mesh) -> Mesh:
    """Return the mesh itself or, if many are being kept already, a copy that holds no communicators."""
    if len(_unpacked) >= MOST_UNPACKED and not _packed:
        gc.collect()
    if not anywhere(mesh.comm, len(_unpacked) >= MOST_UNPACKED):
        _unpacked.add(mesh)
        return mesh
    arrays = {"points": mesh.owned_points().copy(), "cells": mesh.corner_numbers()}
    kept: dict[str, Any] = {each.name: getattr(mesh, each.name) for each in fields(Mesh)} | {"grid": None}
    _packed.add(packed := _Packed(**kept, arrays=arrays))
    return packed


def unpacked(mesh: Mesh) -> Mesh:
    """Return a usable mesh for what `for_keeping` gave."""
    return rebuilt(mesh, mesh.arrays["points"], mesh.arrays["cells"], {})[0] if isinstance(mesh, _Packed) else mesh
