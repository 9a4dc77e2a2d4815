"""From someone's points, elements and physical groups to a checked mesh. All collective."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import INTERIOR, Mesh, distribute, facet_corners, unlabelled
from hpcocp.mesh.slits import find_slits
from hpcocp.parallel.collective import Comm, anywhere, largest, reduced, row_of_largest
from hpcocp.parallel.exchange import fetch, memberships, most_repeats, offsets
from hpcocp.parallel.watch import Watch

Kind = Literal["line", "triangle", "quadrilateral", "tetrahedron"]
CORNERS: dict[Kind, int] = {"line": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}
DIMENSION: dict[Kind, int] = {"line": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3}
MAX_GROUPS = 1000


@dataclass(frozen=True, eq=False)
class Block:
    """This rank's share of some elements. Corners come first, those of a quadrilateral in cyclic order."""

    kind: Kind
    nodes: Integers
    groups: Integers | None = None  # an id for each element

    @property
    def corners(self) -> Integers:
        return self.nodes[:, : CORNERS[self.kind]]


@dataclass(frozen=True, eq=False)
class RawMesh:
    """All ranks have the same list of blocks, each with its own rows."""

    points: Floats  # this rank's block
    cells: Sequence[Block]
    tagged: Sequence[Block]  # cells and facets, once for each group that they are in
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)  # by dimension and id

    @property
    def dimension(self) -> int:
        return DIMENSION[self.cells[0].kind]


def import_mesh(raw: RawMesh, watch: Watch, slits: bool = False) -> Mesh:
    """`slits` says that boundary facets which lie on each other are meant."""
    comm, dimension = watch.comm, raw.dimension
    count = comm.allreduce(len(raw.points))
    if any(anywhere(comm, (block.nodes < 0) | (block.nodes >= count)) for block in (*raw.cells, *raw.tagged)):
        raise InputError("an element refers to a node that the file does not have")
    cells = np.concatenate([_simplices(comm, raw.points, block)[0] for block in raw.cells])
    _check_cells(comm, fetch(comm, raw.points, cells), cells, dimension)
    if any(_is_curved(comm, raw.points, block) for block in raw.cells):
        watch.warn(
            "the mesh has curved cells, which are taken by their vertices; the bounds hold for that polyhedral domain"
        )

    points = np.nan_to_num(raw.points[:, :dimension], posinf=0, neginf=0)
    grid, data = distribute(comm, points, cells, {"cells": cells})
    mesh = unlabelled(comm, grid)
    if not slits:
        _check_slits(mesh, watch)
    _warn_of_pieces(mesh, watch)
    outer = mesh.boundaries.labels != INTERIOR
    facets = data["cells"][:, facet_corners(dimension)][outer]
    for rows, top in ((data["cells"], True), (facets, False)):
        of = dimension if top else dimension - 1
        ids, members, strays = _groups(comm, raw, rows, of)
        for group, column, stray in zip(ids, members.T, strays, strict=True):
            mask, name = column, raw.names.get((of, group), str(group))
            if not top:
                mask = np.zeros_like(outer)
                mask[outer] = column
                if stray and anywhere(comm, mask):
                    watch.warn(f"the group {name!r} lies partly inside the domain; only its boundary facets count")
            if name != str(group) and name in map(str, ids):
                watch.warn(
                    f"{name!r} means the group of that id; the group of that name is available by its id, {group}"
                )
                name = str(group)
            mesh = _with_group(mesh, top, [*dict.fromkeys([str(group), name])], mask, watch)
    return mesh


def _check_slits(mesh: Mesh, watch: Watch) -> None:
    found = find_slits(mesh)
    if found.hanging_node is not None:
        raise InputError(
            f"the mesh has a hanging node at {describe_point(found.hanging_node)}, which would cut a slit into the "
            "domain. Make the mesh conforming, or set slits = true in [mesh] if the slit is meant"
        )
    if found.overlap is not None:
        watch.warn(
            f"boundary facets lie on each other near {describe_point(found.overlap)}, so the domain has a slit there, "
            "with a boundary condition on each side. Join the two sides, or set slits = true in [mesh] if it is meant"
        )


def _warn_of_pieces(mesh: Mesh, watch: Watch) -> None:
    """Surfaces that were drawn touching or overlapping, but never joined, end up so."""
    seed = np.zeros(mesh.boundaries.labels.shape, dtype=bool)
    seed[:1, 0] = offsets(mesh.comm, mesh.local_cells)[mesh.comm.rank] == 0
    if anywhere(mesh.comm, unreached_cells(mesh, seed)):
        watch.warn(
            "the mesh has pieces that share no facet; each is a domain of its own, even where they touch or overlap. "
            "Gmsh joins such pieces with BooleanFragments"
        )


def _with_group(mesh: Mesh, top: bool, names: list[str], mask: Any, watch: Watch) -> Mesh:
    for name in filter(None, names):
        parts = mesh.regions if top else mesh.boundaries
        if name == ("domain" if top else "all"):
            if anywhere(mesh.comm, mask != (parts.labels != INTERIOR)):
                watch.warn(
                    f"{name!r} always means the whole; the mesh's group of that name is available by its id, {names[0]}"
                )
            continue
        members = mask | parts.mask(parts.named.get(name, frozenset()))
        mesh = mesh.with_region(name, members) if top else mesh.with_boundary(name, members)
    return mesh


def _groups(comm: Comm, raw: RawMesh, rows: Integers, dimension: int) -> tuple[list[int], Mask, Mask]:
    """The ids of the groups of one dimension, which of `rows` each holds, and whether it holds other facets too."""
    tagged = [_simplices(comm, raw.points, block) for block in raw.tagged if DIMENSION[block.kind] == dimension]
    members = np.concatenate([np.zeros((0, dimension + 1), dtype=np.int64), *(simplices for simplices, _ in tagged)])
    groups = np.concatenate([np.zeros(0, dtype=np.int64), *(ids for _, ids in tagged)])
    if largest(comm, len(np.unique(groups))) > MAX_GROUPS:
        raise InputError(f"the mesh has more than {MAX_GROUPS} groups")
    ids = sorted({i for of, i in raw.names if of == dimension}.union(*comm.allgather(np.unique(groups).tolist())))
    sets, strays = np.searchsorted(ids, groups), np.zeros(len(ids), dtype=np.int64)
    if dimension < raw.dimension:
        among_rows = memberships(comm, members, rows, np.zeros(len(rows), dtype=np.int64), 1)[:, 0]
        strays = reduced(comm, np.bincount(sets[~among_rows], minlength=len(ids)))
    return ids, memberships(comm, rows, members, sets, len(ids)), strays > 0


def _simplices(comm: Comm, points: Floats, block: Block) -> tuple[Integers, Integers]:
    """The block's simplices and their groups. A quadrilateral is split along its better diagonal."""
    corners = block.corners.astype(np.int64)
    groups = np.zeros(len(corners), dtype=np.int64) if block.groups is None else block.groups.astype(np.int64)
    if block.kind != "quadrilateral":
        return corners, groups
    x = fetch(comm, points, corners)
    after, before = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
    areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]  # of the triangle at each corner
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    if anywhere(comm, np.maximum(areas[:, 0::2].min(axis=1), areas[:, 1::2].min(axis=1)) < 0):
        raise InputError("a quadrilateral crosses itself")
    turn = areas[:, 0::2].min(axis=1) > (1 + 1e-9) * areas[:, 1::2].min(axis=1)
    corners = np.where(turn[:, None], np.roll(corners, -1, axis=1), corners)
    return np.concatenate([corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]]), np.tile(groups, 2)


def _check_cells(comm: Comm, x: Floats, cells: Integers, dimension: int) -> None:
    if not anywhere(comm, len(cells)):
        raise InputError("the mesh has no cells")
    if anywhere(comm, ~(np.abs(x) < 1e30)):
        raise InputError("the mesh has coordinates that are not finite numbers")
    low = reduced(comm, x.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    extent = reduced(comm, x.max(axis=(0, 1), initial=-np.inf), MPI.MAX) - low
    if len(extent) < dimension:
        raise InputError("the mesh has tetrahedra, but only two coordinates")
    if len(extent) > dimension and extent[2] > 1e-12 * extent.max():
        raise InputError(
            "the mesh is a surface in 3D; a 2D mesh must lie in a plane z = constant. "
            "For a solid, mesh the volume and put it in a physical group"
        )
    edges = x[:, 1:, :dimension] - x[:, :1, :dimension]
    determinants = np.linalg.det(edges)
    flat = np.abs(determinants) <= 1e-13 * np.abs(edges).max(axis=(1, 2), initial=0) ** dimension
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
    """Whether some higher-order node on an edge is off the straight line."""
    corners = CORNERS[block.kind]
    edges = 6 if block.kind == "tetrahedron" else corners
    count, dimension = block.nodes.shape[1], DIMENSION[block.kind]
    if count == corners:
        return False
    full = (lambda k: (k + 1) ** 2) if block.kind == "quadrilateral" else (lambda k: math.comb(k + dimension, k))
    order = next(k for k in itertools.count(2) if full(k) >= count)
    x = fetch(comm, points, block.nodes[:, : corners + edges * (order - 1)].astype(np.int64))
    deviations = []
    for i, j in itertools.combinations(range(corners), 2):
        edge = x[:, None, j] - x[:, None, i]
        along, offset = edge / np.linalg.norm(edge, axis=2, keepdims=True), x[:, corners:] - x[:, None, i]
        across = offset - along * np.sum(offset * along, axis=2, keepdims=True)
        deviations.append(np.linalg.norm(across, axis=2) / np.linalg.norm(edge, axis=2))
    return anywhere(comm, np.min(deviations, axis=0) > 1e-9)


def from_dolfinx(grid: Any, cell_tags: Any, facet_tags: Any) -> RawMesh:
    """The owned cells of a user's dolfinx mesh, with its MeshTags."""
    topology, geometry = grid.topology, grid.geometry
    kind, top = topology.cell_type.name, topology.dim
    if kind not in ("triangle", "quadrilateral", "tetrahedron"):
        raise InputError(f"mesh: cells of type {kind} are not supported; use triangles or tetrahedra")
    index_map = geometry.index_map()

    def block(kind: Kind, local: Integers, groups: Integers | None = None) -> Block:
        nodes = index_map.local_to_global(np.ascontiguousarray(local, dtype=np.int32).ravel()).reshape(local.shape)
        if kind == "quadrilateral":
            nodes[:, [2, 3]] = nodes[:, [3, 2]]
        return Block(kind, nodes, groups)

    tagged = []
    for name, tags, dimension in (("cell_tags", cell_tags, top), ("facet_tags", facet_tags, top - 1)):
        if tags is not None:
            if tags.dim != dimension:
                raise InputError(f"{name}: expected tags of dimension {dimension}, not {tags.dim}")
            topology.create_connectivity(dimension, top)
            topology.create_connectivity(top, dimension)
            local = dolfinx_mesh.entities_to_geometry(grid, dimension, tags.indices)
            tagged.append(block(kind if dimension == top else "line" if top == 2 else "triangle", local, tags.values))
    cells = block(kind, geometry.dofmaps[0][: topology.index_map(top).size_local])
    return RawMesh(geometry.x[: index_map.size_local].astype(float), [cells], tagged)
