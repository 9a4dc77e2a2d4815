"""The points, elements and tags of a user's dolfinx mesh."""

from dataclasses import replace
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.mesh.elements import CELLS, FROM_TENSOR_ORDER, Block, Kind, RawMesh


def node_order(kind: Kind, count: int) -> list[int]:
    """Return the columns that put so many nodes of a dolfinx cell into the order of a `Block`."""
    corners = CELLS[kind].corners
    is_tensor = kind in ("quadrilateral", "hexahedron", "pyramid")
    return [*(FROM_TENSOR_ORDER[:corners] if is_tensor else range(corners)), *range(corners, count)]


def places_of_nodes(grid: Any, kind: Kind) -> Floats | None:
    """Return the places of the cells' nodes in the reference cell, which need not be evenly spaced."""
    if kind == "pyramid":  # whose reference cell is another one
        return None
    (cmap,) = grid.geometry.cmaps
    variant = basix.LagrangeVariant(cmap.variant)
    points = basix.create_element(basix.ElementFamily.P, grid.basix_cell(), cmap.degree, variant).points
    return points[node_order(kind, len(points))].astype(float)


def from_dolfinx(grid: Any, cell_tags: Any, facet_tags: Any) -> RawMesh:
    """Return the owned cells of a user's dolfinx mesh, with its MeshTags."""
    topology, geometry = grid.topology, grid.geometry
    kind, top = topology.cell_type.name, topology.dim
    facet_kinds = {
        "triangle": "line",
        "quadrilateral": "line",
        "tetrahedron": "triangle",
        "hexahedron": "quadrilateral",
    }
    if kind not in facet_kinds:
        raise InputError(f"mesh: cells of type {kind} are not supported from dolfinx; read them from a file")
    index_map = geometry.index_map()

    def block(kind: Any, local: Integers) -> Block:
        nodes = index_map.local_to_global(np.ascontiguousarray(local, dtype=np.int32).ravel()).reshape(local.shape)
        return Block(kind, nodes[:, node_order(kind, nodes.shape[1])])

    tagged = []
    for name, tags, dimension in (("cell_tags", cell_tags, top), ("facet_tags", facet_tags, top - 1)):
        if tags is not None:
            if tags.dim != dimension:
                raise InputError(f"{name}: expected tags of dimension {dimension}, not {tags.dim}")
            topology.create_connectivity(dimension, top)
            topology.create_connectivity(top, dimension)
            local = dolfinx_mesh.entities_to_geometry(grid, dimension, tags.indices)
            tagged.append(block(kind if dimension == top else facet_kinds[kind], local).in_groups(tags.values))
    cells = block(kind, geometry.dofmaps[0][: topology.index_map(top).size_local])
    cells = replace(cells, places=places_of_nodes(grid, kind))
    return RawMesh(geometry.x[: index_map.size_local].astype(float), [cells], tagged)
