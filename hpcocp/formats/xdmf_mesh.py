"""A mesh from XDMF. Each rank reads its own rows, unless the topology is mixed. All collective."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.piece import Piece, by_likeness_to_tags, marked, mesh_of
from hpcocp.formats.serial import read_on_root, reading
from hpcocp.formats.xdmf import Grid, grids
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.parallel.collective import Comm, anywhere, collectively, largest
from hpcocp.parallel.exchange import fetch

SAME_PLACE = 1e-6  # of the coordinates, by which two files' points may differ


def read_xdmf_mesh(comm: Comm, path: Path, facet_path: Path | None) -> RawMesh:
    with collectively(comm), reading(path):
        found = grids(path)
        top = max(found, key=lambda grid: (grid.dimension, grid.geometry is not None, not grid.borrows))
        if top.dimension < 2:
            raise InputError("the mesh has no triangles or tetrahedra")
    if top.kind is None:
        raw = read_on_root(comm, path, lambda _: _mixed_mesh(top))
    else:
        with collectively(comm), reading(path):
            raw = RawMesh(top.points(comm), [top.block(comm)], [])
    tagged = [*raw.tagged, *(block for _, block in _tagged_grids(comm, found))]
    if facet_path is not None:
        with collectively(comm), reading(facet_path):
            found = grids(facet_path)
            if any(grid.kind is None for grid in found):
                raise InputError("mesh.facets must hold facets of one kind")
        facets = _tagged_grids(comm, found)
        if not facets:
            raise InputError(f"{facet_path.name} (mesh.facets): it has no cell attribute of whole numbers")
        for grid, block in facets:
            tagged.append(block)
            if holder := next((g for g in (grid, *found) if g.geometry is not None), None):
                _require_same_points(comm, holder, block, raw.points)
    return replace(raw, tagged=tagged)


def _mixed_mesh(grid: Grid) -> RawMesh:
    arrays = {each.get("Name", ""): grid.values(each) for each in grid.attributes if each.get("Center") == "Cell"}
    scalars = {name: values[:, 0] for name, values in arrays.items() if values.shape[1] == 1}
    return mesh_of(Piece(grid.points(), *grid.blocks(), cellwise=scalars))


def _tagged_grids(comm: Comm, found: list[Grid]) -> list[tuple[Grid, Block]]:
    """A field, which may hold whole numbers by chance, serves only if no grid has tags of that dimension."""
    plain = [grid for grid in found if grid.kind]
    tagged = [(grid, block) for grid in plain if not grid.borrows and (block := _tags(comm, grid))]
    if plain and all(grid.dimension != plain[0].dimension for grid, _ in tagged):
        fields = [
            each for grid in plain if grid.borrows and grid.topology is plain[0].topology for each in grid.attributes
        ]
        tagged += [(plain[0], block)] if (block := _tags(comm, replace(plain[0], attributes=fields))) else []
    return tagged


def _tags(comm: Comm, grid: Grid) -> Block | None:
    """The first cell attribute that holds whole numbers; one named like physical groups goes first."""
    attributes = [each for each in grid.attributes if each.get("Center") == "Cell"]
    names = [each.get("Name", "") for each in attributes]
    for name in by_likeness_to_tags(dict.fromkeys(names)):
        with collectively(comm), reading(grid.path):
            values, block = grid.values(attributes[names.index(name)], comm), grid.block(comm)
            if len(values) != len(block.nodes):
                raise InputError(f"the attribute {name!r} does not have one value per cell")
        kept = marked(values[:, 0]) if values.shape[1] == 1 else None
        if not anywhere(comm, kept is None):
            return Block(block.kind, block.nodes[kept], values[kept, 0].astype(np.int64))
    return None


def _require_same_points(comm: Comm, grid: Grid, block: Block, points: Array) -> None:
    with collectively(comm), reading(grid.path):
        own = grid.points(comm)
    count = min(comm.allreduce(len(own)), comm.allreduce(len(points)))
    if not anywhere(comm, (block.corners < 0) | (block.corners >= count)):
        axes = min(own.shape[1], points.shape[1])
        apart = fetch(comm, own[:, :axes], block.corners) - fetch(comm, points[:, :axes], block.corners)
        if largest(comm, np.abs(apart), 0.0) <= SAME_PLACE * largest(comm, np.abs(points)):
            return
    raise InputError(f"{grid.path.name} (mesh.facets): its points are numbered differently from those of the mesh")
