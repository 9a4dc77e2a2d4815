"""Carrying a mesh's fields to a refinement whose history is not known. Collective."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Array, Floats
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.location import barycentric, locate
from hpcocp.mesh.mesh import ERROR, Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.exchange import passed_around

ON_A_FACET = 1e-4  # of a cell's own extent: a corner so close to a facet of its ancestor lies on it


def with_fields_of(first: Mesh, refined: Mesh, stored: Mapping[str, Array]) -> Mesh:
    """Return the refined mesh with the first one's fields. A cell's place gives its ancestor.

    Its drifts, and its displacements if it has any, are those that were `stored` as its `map_arrays`.
    """
    refined = refined.with_drifts(stored["drifts"])
    if "displacements" in stored:
        refined = refined.with_displacements(stored["displacements"], stored["displacement_errors"])
    given_fields = {name: rows for name, rows in first.fields.items() if name not in refined.fields}
    if not given_fields:
        return refined
    fields = {name: np.zeros((refined.local_cells, rows.shape[1])) for name, rows in given_fields.items()}
    sizes = {name: np.zeros(refined.local_cells) for name in given_fields}
    centres, depths = refined.vertices.mean(axis=1), np.full(refined.local_cells, -np.inf)
    drift = np.zeros_like(centres) if refined.drifts is None else refined.drifts.max(axis=1)
    misplaced = np.zeros(refined.local_cells)  # the summed errors in a corner's barycentric coordinates
    for vertices, *rows in passed_around(first.comm, first.vertices, *given_fields.values()):
        cells, ancestors, _ = locate(PlacedSimplices(vertices), centres)
        corners = barycentric(vertices[ancestors], refined.vertices[cells])
        corners[np.abs(corners) < ON_A_FACET * np.ptp(corners, axis=1, keepdims=True)] = 0
        depth = corners.min(axis=(1, 2), initial=0)
        np.maximum.at(depths, cells, depth)
        best = depth == depths[cells]
        cells, ancestors, corners = cells[best], ancestors[best], corners[best]
        misplaced[cells] = _misplacement(vertices[ancestors], refined.vertices[cells], corners, drift[cells])
        for name, given in zip(fields, rows, strict=True):
            fields[name][cells] = bernstein.restricted(given[ancestors], corners)
            sizes[name][cells] = np.abs(given[ancestors]).max(axis=1)
    if anywhere(first.comm, depths < 0):
        raise InputError("its mesh is not seen to refine that of the case, so the case's data cannot be put on it")
    for name, given in first.inexact_fields().items():
        steps = bernstein.degree_of(first.dimension, given)
        errors = steps * (misplaced + rounding.restriction(first.dimension + 1)) * sizes[name]
        fields[ERROR.format(name)] = fields.get(ERROR.format(name), 0.0) + errors[:, None]
    return replace(refined, fields={**fields, **refined.fields})


def _misplacement(ancestors: Floats, vertices: Floats, corners: Floats, drift: Floats) -> Floats:
    """Bound the errors in the barycentric `corners`, by how far they miss the vertices, and by the drift."""
    edges = ancestors[:, 1:] - ancestors[:, :1]
    missed = np.abs(corners[..., 1:] @ edges - (vertices - ancestors[:, :1])).max(axis=1, initial=0)
    missed += drift + 3 * rounding.CENTRE * np.abs(edges).max(axis=1, initial=0)
    in_others = np.einsum("ca,cai->c", missed, np.abs(np.linalg.inv(edges)))
    # Corner 0 takes what the others miss. As much again covers the inverse's own error.
    return 4 * in_others + np.abs(corners.sum(axis=2) - 1).max(axis=1, initial=0) + rounding.CENTRE
