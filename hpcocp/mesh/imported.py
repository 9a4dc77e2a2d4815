"""From the points, elements and groups of a file or a program to a checked mesh. All collective."""

import itertools
from dataclasses import replace
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.elements import CELLS, FROM_TENSOR_ORDER, Block, RawMesh
from hpcocp.mesh.groups import with_groups
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh, bounding_box, distribute, facet_corners, unlabelled
from hpcocp.mesh.overlaps import find_buried_cell, find_crossing
from hpcocp.mesh.slits import find_slits
from hpcocp.mesh.splitting import Splitter, twisted_face
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.collective import Comm, anywhere, row_of_largest
from hpcocp.parallel.exchange import fetch, most_repeats, offsets
from hpcocp.parallel.watch import Watch

OVERLAP = "overlap"  # the entry of mesh.ignore that allows it
LARGEST_COORDINATE = 1e30
PLANAR = 1e-12  # of its extent, by which the z of a 2D mesh may vary
DEGENERATE = 1e-13  # the determinant of a cell's edges, over their size to the power of the dimension
STRAIGHT = 1e-9  # of an edge's length, by which a node may lie off it
_JOIN = "Mesh them as one, with shared nodes (in Gmsh, by BooleanFragments or Coherence)"


def import_mesh(raw: RawMesh, watch: Watch, slits: bool, ignored: Ignored) -> Mesh:
    """Check, split and distribute a mesh. `slits` says that boundary facets which lie on each other are meant."""
    comm, dimension = watch.comm, raw.dimension
    for note in raw.notes:
        watch.note(note)
    ignored.require(raw.unsupported, watch)
    _check_nodes(comm, raw)
    splitter = Splitter(comm, raw.points, raw.cells, dimension)
    cells = np.concatenate([splitter.split(block).corners for block in raw.cells])
    _check_cells(comm, fetch(comm, splitter.points, cells), cells, dimension)
    _warn_of_shapes(raw, watch)

    points = np.nan_to_num(splitter.points[:, :dimension], posinf=0, neginf=0)
    grid, data = distribute(comm, points, cells, {"cells": cells})
    mesh = unlabelled(comm, grid)
    if _has_several_pieces(mesh):
        _check_overlaps(mesh, ignored, watch)
        watch.note("The mesh has several bodies that share no facet, so nothing flows between them")
    if not slits:
        _check_slits(mesh)
    raw = replace(raw, tagged=[splitter.split(block) for block in raw.tagged])
    return with_groups(mesh, raw, data["cells"], ignored)


def _check_nodes(comm: Comm, raw: RawMesh) -> None:
    count = comm.allreduce(len(raw.points))
    if any(anywhere(comm, (block.nodes < 0) | (block.nodes >= count)) for block in (*raw.cells, *raw.tagged)):
        raise InputError("an element refers to a node that the file does not have")
    if raw.points.shape[1] < raw.dimension:
        raise InputError("the mesh has solid cells, but only two coordinates")
    for block in raw.cells:
        if anywhere(comm, ~(np.abs(fetch(comm, raw.points, block.corners.astype(np.int64))) < LARGEST_COORDINATE)):
            raise InputError("the mesh has coordinates that are not finite numbers")


def _warn_of_shapes(raw: RawMesh, watch: Watch) -> None:
    if any(_is_curved(watch.comm, raw.points, block) for block in raw.cells):
        watch.warn(
            "the mesh has curved cells, which are taken by their vertices; the bounds hold for that polyhedral domain"
        )
    for block in raw.cells:
        if (place := twisted_face(watch.comm, raw.points, block)) is not None:
            watch.warn(
                f"a face of the {block.kind} at {describe_point(place)} is not flat. Each such face is taken as two "
                "triangles; the bounds hold for that polyhedral domain"
            )
            break


def _has_several_pieces(mesh: Mesh) -> bool:
    seed = np.zeros(mesh.boundaries.labels.shape, dtype=bool)
    seed[:1, 0] = offsets(mesh.comm, mesh.local_cells)[mesh.comm.rank] == 0
    return anywhere(mesh.comm, unreached_cells(mesh, seed))


def _check_overlaps(mesh: Mesh, ignored: Ignored, watch: Watch) -> None:
    if (place := find_buried_cell(mesh)) is None:
        return
    cause = f"bodies of the mesh overlap at {describe_point(place)}"
    if OVERLAP not in ignored:
        raise InputError(
            f"{cause}, and are not joined. {_JOIN}. If each is meant as a domain of its own, "
            f"{ignored.remedy(OVERLAP)}, and slits = true"
        )
    ignored.require({OVERLAP: cause}, watch)


def _check_slits(mesh: Mesh) -> None:
    found = find_slits(mesh)
    if found.hanging_node is not None:
        raise InputError(
            f"the mesh has a hanging node at {describe_point(found.hanging_node)}, which would cut a slit into the "
            "domain. Make the mesh conforming, or set slits = true in [mesh] if the slit is meant"
        )
    place = find_crossing(mesh) if found.overlap is None else found.overlap
    if place is not None:
        raise InputError(
            f"boundary facets lie on each other or cross near {describe_point(place)}, as where bodies touch or "
            "overlap, or a line was drawn twice. The two sides are not joined, so nothing would flow between them. "
            f"{_JOIN}, or set slits = true in [mesh] if each side is meant as a wall"
        )


def _check_cells(comm: Comm, x: Floats, cells: Integers, dimension: int) -> None:
    if not anywhere(comm, len(cells)):
        raise InputError("the mesh has no cells")
    extent = np.ptp(bounding_box(comm, x.reshape(-1, x.shape[2])), axis=0)
    if len(extent) > dimension and extent[2] > PLANAR * extent.max():
        raise InputError(
            "the mesh is a surface in 3D; a 2D mesh must lie in a plane z = constant. "
            "For a solid, mesh the volume and put it in a physical group"
        )
    edges = x[:, 1:, :dimension] - x[:, :1, :dimension]
    determinants = np.linalg.det(edges)
    flat = np.abs(determinants) <= DEGENERATE * np.abs(edges).max(axis=(1, 2), initial=0) ** dimension
    if anywhere(comm, flat):
        place = describe_point(row_of_largest(comm, flat, x.mean(axis=1)[:, :dimension]))
        raise InputError(f"the cell at {place} is degenerate: it has no {'area' if dimension == 2 else 'volume'}")
    # Two cells that share a facet lie on opposite sides of it, so no facet and side occurs twice.
    facets = cells[:, facet_corners(dimension)]
    swaps = sum(facets[..., i] > facets[..., j] for i, j in itertools.combinations(range(dimension), 2))
    sides = (swaps + np.arange(dimension + 1) + (determinants < 0)[:, None]) % 2
    if max(most_repeats(comm, facets[sides == side]) for side in (0, 1)) > 1:
        raise InputError("the mesh has cells that overlap: one is inverted or repeated, or three share a facet")


def _is_curved(comm: Comm, points: Floats, block: Block) -> bool:
    """Tell whether some higher-order node on an edge is off the straight line."""
    _, corners, edges, _ = CELLS[block.kind]
    if block.nodes.shape[1] == corners:
        return False
    cell, spacing = basix.CellType[block.kind], basix.LatticeType.equispaced
    order = next(
        k for k in itertools.count(2) if len(basix.create_lattice(cell, k, spacing, True)) >= block.nodes.shape[1]
    )
    x = fetch(comm, points, block.nodes[:, : corners + edges * (order - 1)].astype(np.int64))
    deviations = []
    for i, j in itertools.combinations(range(corners), 2):
        edge = x[:, None, j] - x[:, None, i]
        with np.errstate(invalid="ignore", divide="ignore"):  # an element may have a collapsed edge
            along, offset = edge / np.linalg.norm(edge, axis=2, keepdims=True), x[:, corners:] - x[:, None, i]
            across = offset - along * np.sum(offset * along, axis=2, keepdims=True)
            deviations.append(np.linalg.norm(across, axis=2) / np.linalg.norm(edge, axis=2))
    return anywhere(comm, np.fmin.reduce(deviations, axis=0) > STRAIGHT)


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
        if kind in ("quadrilateral", "hexahedron"):
            nodes[:, : CELLS[kind].corners] = nodes[:, FROM_TENSOR_ORDER[: CELLS[kind].corners]]
        return Block(kind, nodes)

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
    return RawMesh(geometry.x[: index_map.size_local].astype(float), [cells], tagged)
