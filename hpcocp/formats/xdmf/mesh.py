"""A mesh from XDMF. Each rank reads its own rows of a plain grid, and rank 0 any other. All collective."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from lxml.etree import _Element as Element
from mpi4py import MPI

from hpcocp.arrays import Array, Integers, joined_ids
from hpcocp.errors import InputError
from hpcocp.formats.common.files import emptied, read_on_root, reading
from hpcocp.formats.common.node_sets import with_node_sets
from hpcocp.formats.common.tags import Likeness, Tags, candidates, ids_of, with_tags
from hpcocp.formats.common.unstructured_grid import Piece, bare_mesh, visible
from hpcocp.formats.xdmf.data_items import stated
from hpcocp.formats.xdmf.grids import Step, UniformGrid, centre, grids, last_of
from hpcocp.mesh.elements import CELLS, Block, RawMesh
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.parallel.collective import Comm, anywhere, collectively, largest, on_root
from hpcocp.parallel.exchange import fetch, memberships

SAME_PLACE = 1e-6  # of the coordinates, by which two grids' points may differ


def read_xdmf_mesh(comm: Comm, path: Path, facet_path: Path | None) -> RawMesh:
    """Read the mesh of the last step, with the tags in its file and in `facet_path`."""
    with collectively(comm), reading(path):
        every = grids(path)
        found = _last_steps(every)
    dimensions = {grid.topology: _dimension(comm, grid) for grid in found if grid.kind or not grid.borrows}
    top = max(found, key=lambda grid: (dimensions.get(grid.topology, 0), grid.geometry is not None))
    raw = _mesh(comm, top, [grid for grid in found if grid.topology is top.topology], dimensions[top.topology])
    steps = {grid.topology for grid in every if grid.series is top.series is not None}
    if len(steps) > 1:
        raw = replace(raw, notes=[f"The mesh is {last_of(len(steps), top)}{path.name}", *raw.notes])

    tags, unusable = [], _unread_sets(top, found)
    doubtful = {name: NamedPoint(fault=unusable[name]) for name in raw.named_points if name in unusable}
    raw = replace(raw, named_points={**raw.named_points, **doubtful})
    for grid in _with_their_fields(found, top.geometry):
        if grid.topology is not top.topology and dimensions.get(grid.topology) == raw.dimension:
            _require_part_of(comm, raw, grid)
        own = _tags(comm, grid, top)
        if own and grid.geometry is not top.geometry and not _has_the_points(comm, grid, _blocks(own), raw.points):
            cause = f"the grid {grid.name!r} that has it numbers its points differently from the mesh"
            unusable |= {str(group): cause for each in own for group in ids_of(comm, each.blocks)}
        else:
            tags += own
    if facet_path is not None:
        tags += _facet_tags(comm, facet_path, top, raw)
    raw = with_tags(comm, raw, tags)
    given = {str(group) for each in tags for group in ids_of(comm, each.blocks)} if unusable else set()
    return replace(raw, unusable={name: why for name, why in unusable.items() if name not in given} | {**raw.unusable})


def _last_steps(found: list[UniformGrid]) -> list[UniformGrid]:
    """Return the last grids of each series, the earlier ones that lend them a topology, and those in no series."""
    last = {grid.series: grid.step for grid in sorted(found, key=lambda grid: grid.step)}
    kept = {grid for grid in found if grid.step == last[grid.series] or (grid.series is None and grid.step == Step())}
    used = {grid.topology for grid in kept}
    renewed = {each.get("Name") for grid in kept for each in grid.attributes}
    return [
        grid if grid in kept else replace(grid, attributes=[a for a in grid.attributes if a.get("Name") not in renewed])
        for grid in found
        if grid in kept or (grid.topology in used and not grid.borrows)
    ]


def _dimension(comm: Comm, grid: UniformGrid) -> int:
    if grid.kind:
        return CELLS[grid.kind].dimension

    def of_the_mixed() -> int:
        with reading(grid.path):
            return max((block.dimension for block in grid.elements[0]), default=0)

    return on_root(comm, of_the_mixed)


def _mesh(comm: Comm, top: UniformGrid, sharing: Sequence[UniformGrid], dimension: int) -> RawMesh:
    """Return the mesh with the Sets of the grids that share its topology, but without tags."""
    if dimension < 2:
        raise InputError(f"{top.path.name}: the mesh has no triangles or tetrahedra")
    if top.is_plain and not any(grid.sets for grid in sharing):
        with collectively(comm), reading(top.path):
            raw = RawMesh(top.points(comm), [top.block(comm)], [])
        return raw

    def whole() -> RawMesh:
        piece, notes = visible(top.piece([]))
        sets = {each.get("Name", ""): each for grid in sharing for each in grid.sets}
        return _with_sets(replace(bare_mesh(piece), notes=notes), top, piece, sets)

    return read_on_root(comm, top.path, whole)


def _with_sets(raw: RawMesh, grid: UniformGrid, piece: Piece, sets: dict[str, Element]) -> RawMesh:
    """Add the Sets of nodes and of cells. Not collective."""
    of_cells, of_nodes = dict[str, list[Block]](), dict[str, Integers]()
    for name, each in sets.items():
        if stated(each, "Ghost", default="0") != "0":
            raise InputError(f"its Set {name!r} marks ghosts, which is not supported; save the mesh without them")
        if (kind := _set_type(each)) not in ("node", "cell"):
            continue
        members = grid.rows(grid.items(each)[0]).ravel().astype(np.int64)
        if np.any((members < 0) | (members >= (len(piece.points) if kind == "node" else grid.elements[1]))):
            raise InputError(f"its Set {name!r} has a {kind} that the mesh lacks")
        if kind == "node":
            of_nodes[name] = members
        else:
            of_cells[name] = [block.where(np.isin(block.numbers, members)) for block in piece.blocks]
    return with_node_sets(raw.with_named_sets(of_cells), of_nodes)


def _set_type(element: Element) -> str:
    return stated(element, "SetType", "Type", default="node")


def _unread_sets(top: UniformGrid, found: Sequence[UniformGrid]) -> dict[str, str]:
    """Return the reason against the name of each Set or Subset that is not read."""
    remedy = "which is not read; tag its elements in a grid of their own"
    subsets = [grid for grid in top.topology.getroottree().iter("Grid") if stated(grid, "GridType") == "subset"]
    causes, seen = {grid.get("Name", ""): f"it is an XDMF Subset, {remedy}" for grid in subsets}, set()
    holders = {each: grid for grid in found for each in grid.sets}
    for each, grid in holders.items():
        if (name := each.get("Name", "")) in seen:
            causes[name] = "the mesh file has several Sets of that name; rename one"
        elif _set_type(each) not in ("node", "cell"):
            causes[name] = f"it is an XDMF Set of the type {_set_type(each)!r}, {remedy}"
        elif grid.topology is not top.topology:
            causes[name] = f"it is a Set of another grid than the mesh's, {remedy}"
        seen.add(name)
    return causes


def _with_their_fields(found: list[UniformGrid], geometry: Element | None) -> list[UniformGrid]:
    """Return the grids that own a topology, by default on this `geometry`, and again with the fields that borrow it."""
    owners = [replace(g, geometry=geometry) if g.geometry is None else g for g in found if not g.borrows]
    lent = [[each for g in found if g.borrows and g.topology is o.topology for each in g.attributes] for o in owners]
    return owners + [replace(o, attributes=own, borrows=True) for o, own in zip(owners, lent, strict=True) if own]


def _tags(comm: Comm, grid: UniformGrid, top: UniformGrid) -> list[Tags]:
    """Return a grid's tags. Fields, which may hold whole numbers by chance, serve only if no grid has better ones."""
    scalars = [each for each in grid.attributes if centre(each) == "cell" and grid.components(each) == 1]
    attributes = {each.get("Name", ""): each for each in scalars}
    if not attributes:
        return []
    if grid.is_plain:
        with collectively(comm), reading(grid.path):
            block, arrays = grid.block(comm), {name: grid.values(each, comm) for name, each in attributes.items()}
            if wrong := [name for name, values in arrays.items() if len(values) != len(block.nodes)]:
                raise InputError(f"the attribute {wrong[0]!r} does not have one value per cell")
        found = candidates(comm, [block], arrays, any_whole_numbers=True)
    else:
        found = _tags_on_root(comm, grid, list(attributes.values()))
    if grid.borrows:
        return [replace(tags, likeness=max(tags.likeness, Likeness.FIELD)) for tags in found]
    if grid.topology is top.topology:
        return found
    # A grid of some of the elements is there for its tags, whatever their type.
    return [replace(tags, likeness=Likeness.INTEGERS) if tags.likeness == Likeness.FIELD else tags for tags in found]


def _tags_on_root(comm: Comm, grid: UniformGrid, attributes: list[Element]) -> list[Tags]:
    found = []
    with collectively(comm), reading(grid.path):
        if comm.rank == 0:
            piece = visible(grid.piece(attributes))[0]
            found = candidates(MPI.COMM_SELF, piece.blocks, piece.cellwise, grid.kind is not None)
    outlines = comm.bcast([replace(tags, blocks=emptied(tags.blocks)) for tags in found])
    return found or outlines


def _require_part_of(comm: Comm, raw: RawMesh, grid: UniformGrid) -> None:
    """Refuse another grid of cells, unless it only repeats some or all of the mesh's."""
    if grid.kind:
        with collectively(comm), reading(grid.path):
            blocks = [grid.block(comm)]
    else:
        blocks = [*read_on_root(comm, grid.path, lambda: RawMesh(np.zeros((0, 3)), grid.elements[0], [])).cells]
    blocks = [block for block in blocks if block.dimension == raw.dimension]
    is_part = _has_the_points(comm, grid, blocks, raw.points)
    for block in blocks:
        cells = np.concatenate([block.corners[:0], *(each.corners for each in raw.cells if each.kind == block.kind)])
        is_part &= not anywhere(comm, ~memberships(comm, block.corners, cells, np.zeros(len(cells), dtype=int), 1))
    if not is_part:
        raise InputError(f"{grid.path.name}: it holds several meshes, or one in several grids; write a single grid")


def _facet_tags(comm: Comm, path: Path, top: UniformGrid, raw: RawMesh) -> list[Tags]:
    with collectively(comm), reading(path):
        found = _last_steps(grids(path))
    geometry = next((grid.geometry for grid in found if grid.geometry is not None), None)
    tags = []
    for grid in _with_their_fields(found, geometry):
        own = _tags(comm, grid, top)
        if own and not _has_the_points(comm, grid, _blocks(own), raw.points):
            raise InputError(f"{path.name} (mesh.facets): its points are numbered differently from those of the mesh")
        tags += own
    if not tags:
        raise InputError(f"{path.name} (mesh.facets): it has no cell attribute of whole numbers")
    return tags


def _blocks(found: Sequence[Tags]) -> list[Block]:
    return [block for tags in found for block in tags.blocks]


def _has_the_points(comm: Comm, grid: UniformGrid, blocks: Sequence[Block], points: Array) -> bool:
    """Tell whether the blocks' corners are the same in the grid as among the mesh's `points`."""
    if grid.geometry is None:
        return True
    with collectively(comm), reading(grid.path):
        own = grid.points(comm)
    count, axes = min(comm.allreduce(len(own)), comm.allreduce(len(points))), min(own.shape[1], points.shape[1])
    corners = np.unique(joined_ids(block.corners for block in blocks))
    if anywhere(comm, (corners < 0) | (corners >= count)):
        return False
    apart = fetch(comm, own[:, :axes], corners) - fetch(comm, points[:, :axes], corners)
    return largest(comm, np.abs(apart), 0.0) <= SAME_PLACE * largest(comm, np.abs(points))
