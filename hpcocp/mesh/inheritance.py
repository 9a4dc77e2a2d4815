"""Carrying a mesh's fields to a refinement whose history is not known. Collective."""

from dataclasses import replace

import numpy as np

from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.mesh.location import barycentric, locate
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.exchange import passed_around

ON_A_FACET = 1e-4  # of a cell's own extent: a corner so close to a facet of its ancestor lies on it


def with_fields_of(first: Mesh, refined: Mesh) -> Mesh:
    """Each cell finds its ancestor by its place."""
    if not first.fields:
        return refined
    fields = {name: np.zeros((refined.local_cells, rows.shape[1])) for name, rows in first.fields.items()}
    centres, depths = refined.vertices.mean(axis=1), np.full(refined.local_cells, -np.inf)
    for vertices, *rows in passed_around(first.comm, first.vertices, *first.fields.values()):
        cells, ancestors, _ = locate(vertices, centres)
        corners = barycentric(vertices[ancestors], refined.vertices[cells])
        corners[np.abs(corners) < ON_A_FACET * np.ptp(corners, axis=1, keepdims=True)] = 0
        depth = corners.min(axis=(1, 2), initial=0)
        np.maximum.at(depths, cells, depth)
        best = depth == depths[cells]
        for coefficients, given in zip(fields.values(), rows, strict=True):
            coefficients[cells[best]] = bernstein.restricted(given[ancestors[best]], corners[best])
    if anywhere(first.comm, depths < 0):
        raise InputError("its mesh is not seen to refine that of the case, so the case's data cannot be put on it")
    return replace(refined, fields=fields)
