"""A finite element field from a file of VTK or XDMF."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np
from lxml.etree import _Element as Element
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.formats.common.assembly import require_known_nodes
from hpcocp.formats.common.files import reading
from hpcocp.formats.common.unstructured_grid import GHOST_ARRAYS, VALID, ArrayHeader, Piece
from hpcocp.formats.fields.on_simplices import Cleaning, as_one, degree_with, in_the_space, on_block, on_curved_block
from hpcocp.formats.vtk import reader as vtk
from hpcocp.formats.vtk.joining import with_the_owners_values
from hpcocp.formats.xdmf import grids as xdmf
from hpcocp.mesh.element_maps import ElementMaps
from hpcocp.mesh.elements import Block
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.shape_functions import MAX_DEGREE
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.sampling.cells import CellField
from hpcocp.spelling import suggestion

SUFFIXES = (*vtk.SUFFIXES, *xdmf.SUFFIXES)
SAME_VALUE = 1e-6  # of the largest value, by which two copies of a cell may differ
_NOT_FIELDS = (*GHOST_ARRAYS, "HigherOrderDegrees")


class _Choice(NamedTuple):
    array: ArrayHeader
    component: int
    label: str  # by which the user can ask for it


# Gives the field of the last step, and words that go before and after its name.
_Reader = Callable[[_Choice, int, Cleaning, bool], tuple[CellField, str, str]]


def field_from_file(
    comm: Comm,
    path: Path,
    dimension: int,
    name: str | None,
    preferred: str,
    option: str,
    cleaned: Cleaning = np.asarray,
    curved: bool = True,
) -> tuple[CellField, str]:
    """Return a field's last step, on rank 0, and words that say which was taken. Collective.

    Without a `name` it is the only field, or the `preferred` one. `option` is how the user can give a name.
    Unless it is `curved`, its cells are taken by their vertices.
    """
    field, words = None, ""
    with collectively(comm), reading(path):
        if comm.rank == 0:
            if not path.is_file():
                raise InputError("there is no such file")
            arrays, read = _in_vtk(path) if path.suffix.lower() in vtk.SUFFIXES else _in_xdmf(path)
            choice = _chosen(list(dict.fromkeys(arrays)), name, preferred, option)
            field, which, remark = read(choice, dimension, cleaned, curved)
            words = f"{which}the field {choice.label!r} of {path.name}{remark}"
    empty, words = comm.bcast((field and field.first(0), words))
    return field or empty, words


def _chosen(arrays: list[ArrayHeader], name: str | None, preferred: str, option: str) -> _Choice:
    arrays = [each for each in arrays if not each.name.startswith("vtk") and each.name not in _NOT_FIELDS]
    choices = [_Choice(array, k, _label(array, k, arrays)) for array in arrays for k in range(array.components)]
    choices = [each for each in choices if each.array.centre in ("point", "cell")]
    scalars = [each for each in choices if each.array.components == 1]
    wanted = name or preferred
    for spelled in (str, str.casefold):
        matches = [each for each in choices if spelled(wanted) in map(spelled, _spellings(each))]
        if len(matches) == 1:
            return matches[0]
        if matches:
            labels = ", ".join(each.label for each in matches[:9])
            raise InputError(f"{wanted!r} is not one scalar field of it; choose one with {option}: {labels}")
    if other := next((each for each in arrays if each.name.casefold() == wanted.casefold()), None):
        raise InputError(f"its field {other.name!r} has the centre {other.centre!r}; save it on the nodes or the cells")
    if name and choices:
        raise InputError(f"it has no scalar field {name!r}{suggestion(name, [each.label for each in choices])}")
    if len(scalars) == 1:
        return scalars[0]
    if not choices:
        raise InputError("it holds no scalar field on its nodes or cells")
    labels = ", ".join(each.label for each in scalars or choices)
    raise InputError(f"it holds several fields; choose one with {option}: {labels}")


def _label(array: ArrayHeader, component: int, arrays: list[ArrayHeader]) -> str:
    """Return a name such as T, cell:T if there is a T on the points too, or U:0 for the first component of U."""
    has_twin = any(other.name == array.name and other.centre != array.centre for other in arrays)
    name = f"{array.centre}:{array.name}" if has_twin else array.name
    return name if array.components == 1 else f"{name}:{component}"


def _spellings(choice: _Choice) -> list[str]:
    names = [choice.array.name, f"{choice.array.centre}:{choice.array.name}"]
    return names if choice.array.components == 1 else [*names, *(f"{name}:{choice.component}" for name in names)]


def _in_vtk(path: Path) -> tuple[list[ArrayHeader], _Reader]:
    datasets = vtk.datasets(path)
    last_step = cache(lambda chosen: vtk.last_step([datasets[index] for index in chosen]))
    if path.suffix.lower() == ".pvd":  # whose steps are too many to decode
        headers = [[header for file in each.files for header in vtk.array_headers(file)] for each in datasets]
    else:
        headers = [[header for piece in last_step((0,))[0] for header in _headers(piece)]]

    def read(choice: _Choice, dimension: int, cleaned: Cleaning, curved: bool) -> tuple[CellField, str, str]:
        pieces, which = last_step(tuple(index for index, own in enumerate(headers) if choice.array in own))
        field, remark = _field(pieces, choice, dimension, cleaned, curved)
        return field, which, remark

    return [array for own in headers for array in own], read


def _headers(piece: Piece) -> list[ArrayHeader]:
    arrays = {"point": piece.nodal, "cell": piece.cellwise}
    return [ArrayHeader(name, at, math.prod(each.shape[1:])) for at in arrays for name, each in arrays[at].items()]


def _in_xdmf(path: Path) -> tuple[list[ArrayHeader], _Reader]:
    holders: dict[ArrayHeader, list[tuple[xdmf.UniformGrid, Element]]] = {}
    for grid in xdmf.grids(path):
        for attribute in grid.attributes:
            array = ArrayHeader(attribute.get("Name", ""), xdmf.centre(attribute), grid.components(attribute))
            holders.setdefault(array, []).append((grid, attribute))

    def read(choice: _Choice, dimension: int, cleaned: Cleaning, curved: bool) -> tuple[CellField, str, str]:
        steps = sorted({grid.step for grid, _ in holders[choice.array]})
        last = [(grid, attribute) for grid, attribute in holders[choice.array] if grid.step == steps[-1]]
        which = xdmf.last_of(len(steps), last[0][0])
        if any(xdmf.is_checkpoint(attribute) for _, attribute in last):
            if len(last) > 1 or choice.array.components > 1:
                raise InputError(f"its checkpoint of {choice.array.name!r} must be of a single scalar function")
            return _checkpoint(*last[0], dimension, cleaned), which, ""
        field, remark = _field(
            [grid.piece([attribute]) for grid, attribute in last], choice, dimension, cleaned, curved
        )
        return field, which, remark

    return list(holders), read


def _field(
    pieces: Sequence[Piece], choice: _Choice, dimension: int, cleaned: Cleaning, curved: bool
) -> tuple[CellField, str]:
    """Return the field on the elements of the highest dimension that have values, and a remark on how it was read."""
    is_nodal = choice.array.centre == "point"
    pieces = [piece for piece in pieces if choice.array.name in (piece.nodal if is_nodal else piece.cellwise)]
    arrays = [_values(piece, choice, cleaned) for piece in pieces]
    found = []
    for piece, values in zip(pieces, with_the_owners_values(pieces, arrays) if is_nodal else arrays, strict=True):
        require_known_nodes(piece.points, piece.blocks)
        owned = piece.without(piece.ghost_cells())
        for block, hidden in zip(owned.blocks, owned.hidden_cells(not is_nodal), strict=True):
            given = values[block.nodes] if is_nodal else values[block.numbers, None]
            found.append((piece.points, block, np.where(hidden[:, None], np.nan, given)))
    if not found:
        raise InputError("it holds points, but no cells; save them as a table")
    dimensions = [block.dimension for _, block, given in found if np.isfinite(given).any()]
    top = max(dimensions or [block.dimension for _, block, _ in found])
    if not dimension - 1 <= top <= dimension:
        raise InputError(f"its cells are of dimension {top}, but the case's mesh is in {dimension}D")
    taken = [(in_the_space(x, dimension), block, given) for x, block, given in found if block.dimension == top]
    _require_one_value(taken)
    field = as_one([_on_elements(*each, curved) for each in taken])
    remarks = []
    if not is_nodal and top - 1 in dimensions:
        remarks.append("without its values on facets")
    if field.degree and field.wholes is not None:
        remarks.append(f"its shape functions interpolated with degree {field.degree} on the parts of each cell")
    return field, f" ({'; '.join(remarks)})" if remarks else ""


def _on_elements(points: Floats, block: Block, values: Floats, curved: bool) -> CellField:
    maps = ElementMaps(MPI.COMM_SELF, block, points[block.nodes]) if curved else None
    return on_curved_block(points, maps, values) if maps and maps.is_bent.any() else on_block(points, block, values)


def _values(piece: Piece, choice: _Choice, cleaned: Cleaning) -> Floats:
    """Return the chosen component of an array, with NaN where it is masked."""
    arrays = piece.nodal if choice.array.centre == "point" else piece.cellwise
    if choice.array.name in piece.repeated:
        raise InputError(f"it has several arrays called {choice.array.name!r}; give each its own name")
    given = arrays[choice.array.name]
    values = cleaned((given if given.ndim == 1 else given[:, choice.component]).astype(float))
    if VALID in arrays:
        values = np.where(arrays[VALID] >= 1, values, np.nan)  # a fraction is the mean over valid and other points
    return np.where(piece.hidden_points(), np.nan, values) if arrays is piece.nodal else values


def _require_one_value(taken: list[tuple[Floats, Block, Floats]]) -> None:
    """Refuse pieces that overlap without marking their ghost cells, unless they agree."""
    centres = np.concatenate([np.sort(points[block.corners], axis=1).mean(axis=1) for points, block, _ in taken])
    ranges = np.concatenate([np.column_stack([given.min(axis=1), given.max(axis=1)]) for _, _, given in taken])
    known = np.isfinite(ranges).all(axis=1)
    order = np.lexsort(centres[known].T)
    centres, ranges = centres[known][order], ranges[known][order]
    differ = np.abs(np.diff(ranges, axis=0)).max(axis=1) > SAME_VALUE * np.abs(ranges).max(initial=0)
    if np.any(clash := differ & np.all(centres[1:] == centres[:-1], axis=1)):
        raise InputError(
            f"it has the cell at {describe_point(centres[clash.argmax()])} twice, with different values, and marks "
            "neither as a ghost cell; save only the part or the step that is meant"
        )


def _checkpoint(grid: xdmf.UniformGrid, attribute: Element, dimension: int, cleaned: Cleaning) -> CellField:
    """Read what legacy FEniCS's `write_checkpoint` saves: each cell's degrees of freedom, and one vector of all."""
    family, degree = attribute.get("ElementFamily"), int(attribute.get("ElementDegree", 0))
    piece = grid.piece([])
    require_known_nodes(piece.points, piece.blocks)
    block, *others = piece.blocks
    if family not in ("CG", "DG") or others or not block.is_simplex or degree > MAX_DEGREE:
        raise InputError(f"its field must be of the family CG or DG, on simplices, and of degree at most {MAX_DEGREE}")
    dofs, vector = (grid.rows(item).ravel() for item in grid.items(attribute)[:2])
    values = cleaned(vector.astype(float))[dofs.astype(np.int64)].reshape(len(block.nodes), -1)
    if degree_with(block.dimension, values.shape[1]) != degree:
        raise InputError("its field is not scalar")
    positions = bernstein.positions(block.dimension, degree, _legacy_nodes(block.dimension, degree))
    return CellField(in_the_space(piece.points, dimension)[block.corners], values[:, np.argsort(positions)])


def _legacy_nodes(dimension: int, degree: int) -> Integers:
    """Return the multi-indices in FIAT's order, which Basix shares."""
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[dimension - 1]]
    spacing = basix.LagrangeVariant.equispaced
    nodes = basix.create_element(basix.ElementFamily.P, cell, degree, spacing, discontinuous=True).points
    return np.rint(degree * np.column_stack([1 - nodes.sum(axis=1), nodes])).astype(int)
