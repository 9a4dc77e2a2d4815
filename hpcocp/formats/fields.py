"""A finite element field from a file or from dolfinx."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import basix
import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.parser import suggestion
from hpcocp.formats import by_meshio, vtu, xdmf
from hpcocp.formats.piece import Piece
from hpcocp.formats.serial import reading
from hpcocp.mesh.elements import CELLS, FROM_TENSOR_ORDER, Block
from hpcocp.mesh.location import barycentric
from hpcocp.mesh.splitting import Splitter
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.sampling.cells import CellField

SUFFIXES = (*vtu.SUFFIXES, ".vtk", *xdmf.SUFFIXES)
MAX_DEGREE = 6
ON_THE_LATTICE = 0.005  # in barycentric coordinates: a node so close to its regular place lies there but for rounding
PLANAR = 1e-6  # of its extent, by which the z of a field on a planar mesh may vary
_MOST_CORNERS = CELLS["hexahedron"].corners


class _Entry(NamedTuple):
    """One field at one step."""

    name: str
    time: float | None
    read: Callable[[], CellField]


def field_from_file(
    comm: Comm, path: Path, dimension: int, name: str | None, preferred: str, option: str
) -> tuple[CellField, str]:
    """Its last step, on rank 0, and words that say which was taken. Collective.

    Without a `name` it is the only field, or the `preferred` one. `option` is how the user can give a name.
    """
    field, words = None, ""
    with collectively(comm), reading(path):
        if comm.rank == 0:
            if not path.is_file():
                raise InputError("there is no such file")
            entry, words = _chosen(_entries(path, dimension), name, preferred, option)
            field = entry.read()
    empty, words = comm.bcast((field and field.first(0), words))
    return field or empty, f"{words} of {path.name}"


def _entries(path: Path, dimension: int) -> list[_Entry]:
    if path.suffix.lower() == ".vtk":
        piece = Piece(**vars(by_meshio.read_piece(path, "vtk")))
        return [
            _Entry(name, None, partial(_field, [piece], name, dimension)) for name in (*piece.nodal, *piece.cellwise)
        ]
    if path.suffix.lower() in vtu.SUFFIXES:
        return [
            _Entry(name, step.time, partial(_vtu_field, files, name, dimension))
            for step in vtu.steps(path)
            for name, files in _by_field(step.files).items()
        ]
    return [
        _Entry(attribute.get("Name", ""), grid.time, partial(_xdmf_field, grid, attribute, dimension))
        for grid in xdmf.grids(path)
        for attribute in grid.attributes
        if attribute.get("Center", "Node") in ("Node", "Cell") or attribute.get("ItemType") == "FiniteElementFunction"
        if (attribute.get("AttributeType") or attribute.get("Type") or "Scalar") == "Scalar"
    ]


def _by_field(files: list[Path]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for file in files:
        for name in dict.fromkeys(vtu.field_names(file)):
            found.setdefault(name, []).append(file)
    return found


def _chosen(entries: list[_Entry], name: str | None, preferred: str, option: str) -> tuple[_Entry, str]:
    known = list(dict.fromkeys(entry.name for entry in entries))
    if not known:
        raise InputError("it holds no scalar field")
    wanted = name or (known[0] if len(known) == 1 else preferred)
    matches = [wanted] if wanted in known else [each for each in known if each.casefold() == wanted.casefold()]
    if len(matches) != 1:
        if name:
            raise InputError(f"it has no scalar field {name!r}{suggestion(name, known)}")
        raise InputError(f"it holds several fields; choose one with {option}: {', '.join(known)}")
    steps = sorted((entry for entry in entries if entry.name == matches[0]), key=lambda entry: entry.time or 0)
    at_time = "" if steps[-1].time is None else f" (time {steps[-1].time:g})"
    which = f"the last of {len(steps)} steps{at_time} of " * (len(steps) > 1)
    return steps[-1], f"{which}the field {matches[0]!r}"


def _vtu_field(files: list[Path], name: str, dimension: int) -> CellField:
    return _field(vtu.read_pieces(files), name, dimension)


def _xdmf_field(grid: xdmf.Grid, attribute: Element, dimension: int) -> CellField:
    if attribute.get("ItemType") == "FiniteElementFunction":
        return _checkpoint(grid, attribute, dimension)
    values = grid.values(attribute)
    if values.shape[1] != 1:
        raise InputError(f"its field {attribute.get('Name')!r} is not scalar")
    arrays = ({}, {"": values[:, 0]}) if attribute.get("Center") == "Cell" else ({"": values[:, 0]}, {})
    return _field([Piece(grid.points(), *grid.blocks(), *arrays)], "", dimension)


def _field(pieces: list[Piece], name: str, dimension: int) -> CellField:
    """On the elements of the highest dimension."""
    top = max((block.dimension for piece in pieces for block in piece.blocks), default=0)
    if top == 0:
        raise InputError("it holds points, but no cells; save them as a table")
    if not dimension - 1 <= top <= dimension:
        raise InputError(f"its cells are of dimension {top}, but the case's mesh is in {dimension}D")
    parts = []
    for piece in pieces:
        points, values = _in_the_space(piece.points, dimension), piece.nodal.get(name, piece.cellwise.get(name))
        assert values is not None
        if len(values) != (
            len(points) if name in piece.nodal else max(len(values), *(1 + r.max() for r in piece.rows))
        ):
            raise InputError("its field does not have one value for each point or cell")
        for block, rows in zip(piece.blocks, piece.rows, strict=True):
            if block.dimension == top:
                if block.nodes.min() < 0:
                    raise InputError("an element refers to a node that the file does not have")
                given = values[block.nodes] if name in piece.nodal else values[rows, None]
                parts.append(_on_block(points, block, given.astype(float)))
    if len({part.degree for part in parts}) > 1:
        raise InputError("its cells must all be of one order")
    corners, values = (np.concatenate([getattr(part, key) for part in parts]) for key in ("corners", "values"))
    if all(part.wholes is None for part in parts):
        return CellField(corners, values)
    wholes = np.concatenate([_padded(part.corners) if part.wholes is None else part.wholes for part in parts])
    return CellField(corners, values, wholes, any(part.is_reduced for part in parts))


def _in_the_space(points: Floats, dimension: int) -> Floats:
    if not np.all(np.abs(points) < 1e30):
        raise InputError("it has coordinates that are not finite numbers")
    sizes = np.ptp(points, axis=0)
    if len(sizes) < dimension or np.any(sizes[dimension:] > PLANAR * sizes.max()):
        raise InputError(f"its mesh is not in {dimension}D, as that of the case is")
    return points[:, :dimension].astype(float)


def _padded(corners: Floats) -> Floats:
    """As `CellField.wholes`: with the centre, as often as it takes to fill the row."""
    centres = np.repeat(corners.mean(axis=1, keepdims=True), _MOST_CORNERS + 1 - corners.shape[1], axis=1)
    return np.concatenate([corners, centres], axis=1)


def _on_block(points: Floats, block: Block, values: Floats) -> CellField:
    """`values` are [element, node], or one for each element. An element that is split keeps those at its corners."""
    if block.is_simplex:
        corners = points[block.corners]
        is_plain = values.shape[1] <= corners.shape[1]
        return CellField(
            corners, values if is_plain else _on_the_lattice(barycentric(corners, points[block.nodes]), values)
        )
    splitter = Splitter(MPI.COMM_SELF, points, [block], points.shape[1])
    simplices, parents = splitter.split(block)
    is_reduced = values.shape[1] > block.corners.shape[1]
    values = values[parents, : block.corners.shape[1]]
    if values.shape[1] > 1:
        same = simplices[:, :, None] == block.corners[parents, None]
        same |= ~same.any(axis=2, keepdims=True)  # a centre takes the mean
        values = np.where(same, values[:, None], 0).sum(axis=2) / same.sum(axis=2)
    return CellField(splitter.points[simplices], values, _padded(points[block.corners[parents]]), is_reduced)


def _degree(dimension: int, nodes: int) -> int:
    degree = next((k for k in range(MAX_DEGREE + 1) if math.comb(k + dimension, k) == nodes), None)
    if degree is None:
        raise InputError(f"the field must be a Lagrange polynomial of degree at most {MAX_DEGREE} on each cell")
    return degree


def _on_the_lattice(places: Floats, values: Floats) -> Floats:
    """From values at barycentric `places` [simplex, node, corner] to those at the equispaced nodes, in their order."""
    dimension = places.shape[2] - 1
    degree = _degree(dimension, values.shape[1])
    indices = np.rint(places * degree).astype(int)
    regular = np.all(np.abs(places - indices / degree) < ON_THE_LATTICE, axis=(1, 2))
    result = np.full(values.shape, np.nan)
    result[np.flatnonzero(regular)[:, None], bernstein.positions(dimension, degree, indices[regular])] = values[regular]
    coefficients = np.linalg.solve(bernstein.tabulate(degree, places[~regular]), values[~regular, :, None])[..., 0]
    result[~regular] = coefficients @ bernstein.tabulate(degree, bernstein.nodes(dimension, degree)).T
    return result


def _checkpoint(grid: xdmf.Grid, attribute: Element, dimension: int) -> CellField:
    """Of legacy FEniCS's `write_checkpoint`: each cell's degrees of freedom, and one vector of all."""
    family, degree, block = attribute.get("ElementFamily"), int(attribute.get("ElementDegree", 0)), grid.block()
    if family not in ("CG", "DG") or not block.is_simplex or degree > MAX_DEGREE:
        raise InputError(f"its field must be of the family CG or DG, on simplices, and of degree at most {MAX_DEGREE}")
    dofs, vector = (grid.rows(item).ravel() for item in grid.items(attribute)[:2])
    values = vector[dofs.astype(np.int64)].reshape(len(block.nodes), -1).astype(float)
    if _degree(block.dimension, values.shape[1]) != degree:
        raise InputError("its field is not scalar")
    positions = bernstein.positions(block.dimension, degree, _legacy_nodes(block.dimension, degree))
    return CellField(_in_the_space(grid.points(), dimension)[block.corners], values[:, np.argsort(positions)])


def _legacy_nodes(dimension: int, degree: int) -> Integers:
    """The multi-indices in FIAT's order: by entity, and within one as the lattice has them."""
    if degree == 0:
        return bernstein.lattice(dimension, 0)
    found = []
    for entities in basix.topology(getattr(basix.CellType, ("interval", "triangle", "tetrahedron")[dimension - 1])):
        for corners in (each for each in entities if len(each) <= degree):
            inner = 1 + bernstein.lattice(len(corners) - 1, degree - len(corners)) if len(corners) > 1 else [[degree]]
            found.append(inner @ np.eye(dimension + 1, dtype=int)[corners])
    return np.concatenate(found)


def field_from_function(comm: Comm, function: Any, dimension: int) -> CellField:
    """From a scalar dolfinx Function, on cells or on a boundary. Collective."""
    space = function.function_space
    grid, element, top = space.mesh, space.ufl_element(), space.mesh.topology.dim
    kind = {"interval": "line"}.get(grid.topology.cell_type.name, grid.topology.cell_type.name)
    if element.reference_value_shape != () or np.iscomplexobj(function.x.array):
        raise InputError("the function must be scalar and real")
    if not dimension - 1 <= top <= dimension <= grid.geometry.dim:
        raise InputError(f"the function must live on the cells or the boundary of a mesh in {dimension}D")
    if grid.comm.size not in (1, comm.size):
        raise InputError("the function must live on the ranks of the problem, or whole on each of them")
    function.x.scatter_forward()
    with collectively(comm):
        count = grid.topology.index_map(top).size_local if grid.comm.size > 1 or comm.rank == 0 else 0
        points, nodes = grid.geometry.x[:, :dimension].astype(float), grid.geometry.dofmaps[0][:count]
        if CELLS[kind].corners == top + 1:
            degree = _degree(top, math.comb(element.embedded_superdegree + top, top))
            field = CellField(points[nodes[:, : top + 1]], _at(function, bernstein.nodes(top, degree)[:, 1:], count))
        else:
            order = (list(range(6)) if kind == "prism" else FROM_TENSOR_ORDER)[: CELLS[kind].corners]
            corners = basix.geometry(grid.basix_cell())[order if element.embedded_superdegree else order[:1]]
            field = _on_block(points, Block(kind, nodes[:, order]), _at(function, corners, count))
            field = replace(field, is_reduced=element.degree > 1)
    return field


def _at(function: Any, reference_points: Floats, cells: int) -> Array:
    """[cell, point], in the first so many cells."""
    space = function.function_space
    element = space.ufl_element().basix_element
    if not element.dof_transformations_are_permutations and not element.dof_transformations_are_identity:
        raise InputError("the function's element is not understood; interpolate it into a Lagrange space")
    basis = element.tabulate(0, reference_points.astype(element.dtype))[0, :, :, 0].astype(float)
    # A node's own value then comes through exactly, and a missing one stays at its node.
    exact = np.abs(basis - np.rint(basis)) < 100 * np.finfo(element.dtype).eps
    given = function.x.array[space.dofmap.list[:cells]].astype(float)
    if exact.all() and np.all(np.abs(np.rint(basis)).sum(axis=1) == 1):
        return given[:, basis.argmax(axis=1)]
    return given @ basis.T
