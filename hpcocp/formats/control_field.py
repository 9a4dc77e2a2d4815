"""A finite element control from a file or from dolfinx, matched to the case's mesh by coordinates. All collective."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Mask
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.parser import suggestion
from hpcocp.formats import xdmf
from hpcocp.formats.vtu import Piece, read_vtu
from hpcocp.mesh.location import barycentric, describe_point
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere, collectively, row_of_largest

SUFFIXES = (".vtu", ".pvtu", ".pvd", ".xdmf", ".xmf")
MAX_DEGREE = 6
_CHUNK = 100_000  # cells passed around at a time

# Corners [cell, corner, axis], nodes [cell, node, axis], and values [cell, node].
_Cells = tuple[Floats, Floats, Floats]


class _OtherMesh(InputError):
    pass


def field_from_file(mesh: Mesh, needed: Mask, path: Path, name: str | None, scale: float) -> Floats:
    """Bernstein coefficients [cell, function]; zero in cells that are not `needed` and not in the file."""
    cells = None
    with collectively(mesh.comm), xdmf.reading(path):
        if mesh.comm.rank == 0:
            if not path.is_file():
                raise InputError("there is no such file")
            pieces = (
                _xdmf_pieces(path, mesh.dimension)
                if path.suffix.lower() in (".xdmf", ".xmf")
                else read_vtu(path, mesh.dimension)
            )
            parts = [_cells_of(piece, name, mesh.dimension) for piece in pieces]
            cells = tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return _in_either_unit(mesh, needed, cells, scale)


def field_from_function(mesh: Mesh, needed: Mask, function: Any, scale: float) -> Floats:
    """The same from a scalar dolfinx Function, on any mesh that has the same cells."""
    space, d = function.function_space, mesh.dimension
    grid, element = space.mesh, space.ufl_element()
    if grid.topology.dim != d or len(grid.geometry.dofmaps[0].T) != d + 1 or element.reference_value_shape != ():
        raise InputError("the function must be scalar, and live on the case's mesh of straight triangles or tetrahedra")
    count, degree = grid.topology.index_map(d).size_local, element.embedded_superdegree
    corners = grid.geometry.x[grid.geometry.dofmaps[0][:count]].astype(float)
    nodes = bernstein.nodes(d, min(degree, MAX_DEGREE + 1)) @ corners
    cells = np.repeat(np.arange(count, dtype=np.int32), nodes.shape[1])
    function.x.scatter_forward()
    values = function.eval(nodes.reshape(-1, 3).astype(grid.geometry.x.dtype), cells) if count else np.zeros(0)
    own = corners[..., :d], nodes[..., :d], values.reshape(nodes.shape[:2]).astype(float)
    return _in_either_unit(mesh, needed, own, scale)


def _in_either_unit(mesh: Mesh, needed: Mask, cells: Any, scale: float) -> Floats:
    """Coordinates are in the units of the mesh file, which `scale` multiplies, or else in those of the results."""
    try:
        return _matched(mesh, needed, cells and (scale * cells[0], scale * cells[1], cells[2]))
    except _OtherMesh:
        if scale == 1:
            raise
    return _matched(mesh, needed, cells)


def _xdmf_pieces(path: Path, dimension: int) -> list[Piece]:
    grid, serial = xdmf.top_grid(xdmf.grids(path)), MPI.COMM_SELF
    if grid.kind != ("triangle" if dimension == 2 else "tetrahedron"):
        raise InputError(f"its cells are of type {grid.kind}, unlike those of the case's mesh")
    fields: dict[str, dict[str, Floats]] = {"Node": {}, "Cell": {}}
    for attribute in {a.get("Name", ""): a for a in (*grid.attributes, *grid.fields)}.values():  # the last step of each
        if attribute.get("Center", "Node") in fields and (values := grid.rows(serial, attribute)).shape[1] == 1:
            fields[attribute.get("Center", "Node")][attribute.get("Name", "")] = values[:, 0]
    return [Piece(grid.rows(serial, grid.geometry), grid.connectivity(serial), fields["Node"], fields["Cell"])]


def _cells_of(piece: Piece, name: str | None, dimension: int) -> _Cells:
    known = [*piece.nodal, *piece.cellwise]
    if not known:
        raise InputError("it holds no scalar field")
    chosen = name or (known[0] if len(known) == 1 else "control")
    if chosen not in known:
        if name:
            raise InputError(f"it has no scalar field {name!r}{suggestion(name, known)}")
        raise InputError(f"it holds several fields; choose one with --field: {', '.join(known)}")
    nodes = piece.points[piece.cells][..., :dimension].astype(float)
    corners = nodes[:, : dimension + 1]
    if chosen in piece.nodal:
        return corners, nodes, piece.nodal[chosen][piece.cells].astype(float)
    return corners, corners.mean(axis=1, keepdims=True), piece.cellwise[chosen][:, None].astype(float)


def _passed_around(mesh: Mesh, cells: Any) -> Iterator[_Cells]:
    """Every rank's cells, a chunk at a time, so that none needs room for them all."""
    for root, count in enumerate(mesh.comm.allgather(0 if cells is None else len(cells[0]))):
        for start in range(0, count, _CHUNK):
            yield mesh.comm.bcast(
                [array[start : start + _CHUNK] for array in cells] if mesh.comm.rank == root else None, root
            )


def _matched(mesh: Mesh, needed: Mask, cells: Any) -> Floats:
    from scipy.spatial import KDTree  # slow to import, and only needed here

    d, centres = mesh.dimension, mesh.vertices.mean(axis=1)
    size = max(mesh.comm.allgather(0 if cells is None else cells[2].shape[1]))
    degree = next((k for k in range(MAX_DEGREE + 1) if math.comb(k + d, d) == size), None)
    if degree is None:
        raise InputError(f"the field must be a Lagrange polynomial of degree at most {MAX_DEGREE} on each cell")
    tree, coefficients, found = KDTree(centres), np.zeros((len(centres), size)), np.zeros(len(centres), dtype=bool)
    for corners, nodes, values in _passed_around(mesh, cells):
        with collectively(mesh.comm):
            if len(centres):
                mine = tree.query(np.nan_to_num(corners.mean(axis=1)))[1]
                own = barycentric(mesh.vertices[mine], corners)
                # Files may round their coordinates, so nodes are placed relative to the file's own corners.
                same = np.all(np.abs(own - np.rint(own)) < 0.01, axis=(1, 2)) & np.all(np.rint(own) >= 0, axis=(1, 2))
                same &= np.all(np.rint(own).sum(axis=1) == 1, axis=1)
                places = barycentric(corners[same], nodes[same]) @ np.rint(own[same])
                regular = np.rint(places * degree) / max(degree, 1)
                places = np.where(np.all(np.abs(places - regular) < 0.005, axis=(1, 2), keepdims=True), regular, places)
                coefficients[mine[same]] = np.linalg.solve(bernstein.tabulate(degree, places), values[same, :, None])[
                    ..., 0
                ]
                found[mine[same]] = True
    for faulty, kind, cause in (
        (~found, _OtherMesh, "is not on the case's mesh: it lacks"),
        (~np.isfinite(coefficients).all(axis=1), InputError, "is not finite in"),
    ):
        if anywhere(mesh.comm, faulty & needed):
            raise kind(
                f"the field {cause} the cell at {describe_point(row_of_largest(mesh.comm, faulty & needed, centres))}"
            )
    return np.where(needed[:, None], coefficients, 0.0)
