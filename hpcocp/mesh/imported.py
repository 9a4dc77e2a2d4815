"""From the points, elements and groups of a file or a program to a checked mesh. All collective."""

import itertools
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.curving import SplitElements, with_curved_cells
from hpcocp.mesh.element_maps import ElementMaps
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.mesh.faceted import faceted_warning
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.groups import with_groups
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh, bounding_box, facet_corners, unlabelled
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.mesh.overlaps import find_buried_cell, find_crossing
from hpcocp.mesh.slits import find_slits
from hpcocp.mesh.splitting import Splitter
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.collective import Comm, anywhere, row_of_largest
from hpcocp.parallel.exchange import fetch, most_repeats, offsets
from hpcocp.parallel.watch import Watch

OVERLAP = "overlap"  # the entry of mesh.ignore that allows it
LARGEST_COORDINATE = 1e30
PLANAR = 1e-12  # of its extent, by which the z of a 2D mesh may vary
DEGENERATE = 1e-13  # the determinant of a cell's edges, over their size to the power of the dimension
_JOIN = "Mesh them as one, with shared nodes (in Gmsh, by BooleanFragments or Coherence)"


def import_mesh(raw: RawMesh, watch: Watch, slits: bool, ignored: Ignored, curved: bool = True) -> Mesh:
    """Check, split and distribute a mesh. `slits` says that boundary facets which lie on each other are meant.

    Unless it is `curved`, its cells are taken by their vertices.
    """
    comm, dimension = watch.comm, raw.dimension
    for note in raw.notes:
        watch.note(note)
    for warning in raw.warnings:
        watch.warn(f"{warning}; the bounds hold for the domain that results")
    ignored.require(raw.unsupported, watch)
    _check_nodes(comm, raw)
    splitter = Splitter(comm, raw.points, raw.cells, dimension)
    split = [splitter.split(block) for block in raw.cells]
    cells = np.concatenate([block.nodes for block in split])
    corners = fetch(comm, splitter.points, cells)
    _check_cells(comm, corners, cells, dimension)

    points = np.nan_to_num(splitter.points[:, :dimension], posinf=0, neginf=0)
    sources = offsets(comm, len(cells))[comm.rank] + np.arange(len(cells))
    grid, data = distribute(comm, points, cells, {"cells": cells, "sources": sources})
    mesh = replace(unlabelled(comm, grid), named_points=_named_points(comm, raw, corners))
    if _has_several_pieces(mesh):
        _check_overlaps(mesh, ignored, watch)
        watch.note("The mesh has several bodies that share no facet, so nothing flows between them")
    if not slits:
        _check_slits(mesh)
    by_block = np.split(corners[..., :dimension], np.cumsum([len(block.nodes) for block in split])[:-1])
    elements = [
        SplitElements(_maps(comm, raw, block), simplices, own)
        for block, simplices, own in zip(raw.cells, split, by_block, strict=True)
    ]
    is_flattened = not curved and any(anywhere(comm, each.maps.is_bent) for each in elements)
    if curved:
        mesh = with_curved_cells(mesh, elements, data["sources"], watch)
    raw = replace(raw, tagged=[splitter.split(block) for block in raw.tagged])
    mesh = with_groups(mesh, raw, data["cells"], ignored)
    if is_flattened:
        watch.warn(
            "as mesh.curved says, curved cells are taken by their vertices; the bounds hold for that polyhedral domain"
        )
    elif words := faceted_warning(mesh):
        watch.warn(words)
    return mesh


def _named_points(comm: Comm, raw: RawMesh, corners: Floats) -> dict[str, NamedPoint]:
    """Return the file's named points, with as many coordinates as the mesh has dimensions."""
    if corners.shape[2] == raw.dimension:
        return dict(raw.named_points)
    low, high = bounding_box(comm, corners.reshape(-1, corners.shape[2]))
    tolerance = PLANAR * np.max(high - low)
    return {name: point.in_the_plane(low[2], tolerance) for name, point in raw.named_points.items()}


def _maps(comm: Comm, raw: RawMesh, block: Block) -> ElementMaps:
    nodes = fetch(comm, raw.points, block.nodes.astype(np.int64))
    if raw.dimension == 2:
        _require_planar(comm, nodes)
    return ElementMaps(comm, block, nodes[..., : raw.dimension].astype(float))


def _check_nodes(comm: Comm, raw: RawMesh) -> None:
    count = comm.allreduce(len(raw.points))
    if any(anywhere(comm, (block.nodes < 0) | (block.nodes >= count)) for block in (*raw.cells, *raw.tagged)):
        raise InputError("an element refers to a node that the file does not have")
    if raw.points.shape[1] < raw.dimension:
        raise InputError("the mesh has solid cells, but only two coordinates")
    is_bad = ~np.all(np.abs(raw.points) < LARGEST_COORDINATE, axis=1)
    for block in raw.cells if anywhere(comm, is_bad) else []:
        if anywhere(comm, fetch(comm, is_bad.astype(np.int8), block.nodes.astype(np.int64))):
            raise InputError("the mesh has coordinates that are not finite numbers")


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
    if dimension == 2:
        _require_planar(comm, x)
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


def _require_planar(comm: Comm, x: Floats) -> None:
    extent = np.ptp(bounding_box(comm, x.reshape(-1, x.shape[2])), axis=0)
    if len(extent) > 2 and extent[2] > PLANAR * extent.max():
        raise InputError(
            "the mesh is a surface in 3D; a 2D mesh must lie in a plane z = constant. "
            "For a solid, mesh the volume and put it in a physical group"
        )
