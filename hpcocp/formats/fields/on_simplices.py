"""From values on elements of any kind to polynomials on simplices. Not collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.formats.fields import straight_elements
from hpcocp.mesh.element_maps import ElementMaps
from hpcocp.mesh.elements import CELLS, Block
from hpcocp.mesh.imported import LARGEST_COORDINATE
from hpcocp.mesh.location import barycentric
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.mesh.shape_functions import (
    CORNERS,
    MAX_DEGREE,
    ON_THE_LATTICE,
    ShapeFunctions,
    SimplexShapeFunctions,
    combined,
    snapped,
)
from hpcocp.mesh.splitting import Splitter
from hpcocp.sampling.cells import CellField

PLANAR = 1e-6  # of its extent, by which the z of a field on a planar mesh may vary
LINEAR = 1e-13  # of a simplex's largest value: a polynomial so near to a linear one is that but for rounding
Cleaning = Callable[[Floats], Floats]  # turns the marks of missing values into NaN
_MOST_CORNERS = CELLS["hexahedron"].corners


def in_the_space(points: Floats, dimension: int) -> Floats:
    """Return the points with as many coordinates as the case has, if the others do not vary."""
    if not np.all(np.abs(points) < LARGEST_COORDINATE):
        raise InputError("it has coordinates that are not finite numbers")
    sizes = np.ptp(points, axis=0)
    if len(sizes) < dimension or np.any(sizes[dimension:] > PLANAR * sizes.max()):
        raise InputError(f"its mesh is not in {dimension}D, as that of the case is")
    return points[:, :dimension].astype(float)


def _padded(corners: Floats) -> Floats:
    """Return the corners as in `CellField.wholes`: with the centre, as often as it takes to fill the row."""
    centres = np.repeat(corners.mean(axis=1, keepdims=True), _MOST_CORNERS + 1 - corners.shape[1], axis=1)
    return np.concatenate([corners, centres], axis=1)


def on_curved_block(
    points: Floats, maps: ElementMaps, values: Floats, shapes: ShapeFunctions | SimplexShapeFunctions | None = None
) -> CellField:
    """Do as `on_block`, where the elements' maps curve the simplices. The field is that in the reference cell."""
    block, splitter = maps.block, Splitter(MPI.COMM_SELF, points, [maps.block], points.shape[1])
    split = splitter.split(block)
    corners, wholes = (
        splitter.points[split.nodes],
        None if block.is_simplex else _padded(points[block.corners[split.numbers]]),
    )
    displacements = maps.displacements(split, corners, min(maps.shapes.full_degree, MAX_DEGREE))
    if values.shape[1] == 1:
        return CellField(corners, values[split.numbers], wholes, displacements)
    shapes = shapes or maps.shapes
    if values.shape[1] != len(shapes.places) or shapes.degree > MAX_DEGREE:
        raise InputError(f"the field must be a Lagrange polynomial of degree at most {MAX_DEGREE} on each cell")
    found = maps.on_simplices(split, bernstein.nodes(block.dimension, shapes.degree), values, shapes)
    is_exact = maps.is_polynomial(MAX_DEGREE).all() and shapes.degree == shapes.full_degree
    return CellField(corners, found, None if is_exact else wholes, displacements)


def on_block(points: Floats, block: Block, values: Floats, shapes: ShapeFunctions | None = None) -> CellField:
    """Return the field on straight simplices with these `values`, which are [element, node], or one for each element.

    With `shapes` they lie at its places, not at the block's nodes. Above degree 0, only an inexact field has `wholes`.
    """
    if block.is_simplex:
        corners = points[block.corners]
        if values.shape[1] > corners.shape[1]:
            values = _on_the_lattice(barycentric(corners, points[block.nodes]), values)
        return CellField(corners, values)
    splitter = Splitter(MPI.COMM_SELF, points, [block], points.shape[1])
    split = splitter.split(block)
    simplices, parents = split.nodes, split.numbers
    corners, cells = splitter.points[simplices], points[block.corners]
    if values.shape[1] == 1:
        return CellField(corners, values[parents], _padded(cells[parents]))
    same = simplices[:, :, None] == block.corners[parents, None]
    local = np.where(same.any(axis=2), same.argmax(axis=2), same.shape[2])
    has_own_nodes, is_straight = shapes is None, True
    if shapes is None:
        shapes, is_straight = straight_elements.shapes_of(block.kind, points[block.nodes])
    if is_affine := is_straight and straight_elements.are_affine(block.kind, cells):
        found = straight_elements.on_affine_cells(shapes, values, parents, local)
    else:
        geometry = ShapeFunctions(block.kind, CORNERS[block.kind]) if is_straight else shapes
        nodes = cells if is_straight else points[block.nodes]
        names = simplices if has_own_nodes else parents[:, None] * (same.shape[2] + 1) + local
        found = straight_elements.on_other_cells(shapes, values, parents, local, geometry, nodes, names)
    field = _linear_if_it_is(CellField(corners, found))
    is_exact = field.degree == 1 or (is_affine and shapes.degree == shapes.full_degree)
    return field if is_exact else replace(field, wholes=_padded(cells[parents]))


def _linear_if_it_is(field: CellField) -> CellField:
    dimension, degree = field.dimension, field.degree
    at_corners = field.values[:, bernstein.positions(dimension, degree, degree * bernstein.lattice(dimension, 1))]
    apart = np.abs(field.values - at_corners @ bernstein.nodes(dimension, degree).T).max(axis=1)
    return replace(field, values=at_corners) if np.all(apart <= LINEAR * np.abs(at_corners).max(axis=1)) else field


def as_one(parts: Sequence[CellField]) -> CellField:
    """Join the parts, in the highest of their degrees."""
    degree = max(part.degree for part in parts)
    nodes = bernstein.nodes(parts[0].dimension, degree)
    values = [
        part.values if part.degree == degree else combined(snapped(bernstein.lagrange(part.degree, nodes)), part.values)
        for part in parts
    ]
    placed = PlacedSimplices.joined([part.placed for part in parts])
    field = CellField(placed.corners, np.concatenate(values), displacements=placed.displacements)
    if all(part.wholes is None for part in parts):
        return field
    wholes = [_padded(part.corners) if part.wholes is None else part.wholes for part in parts]
    return replace(field, wholes=np.concatenate(wholes))


def degree_with(dimension: int, nodes: int) -> int:
    """Return the degree of the polynomials that have so many nodes on a simplex."""
    degree = next((k for k in range(MAX_DEGREE + 1) if math.comb(k + dimension, k) == nodes), None)
    if degree is None:
        raise InputError(f"the field must be a Lagrange polynomial of degree at most {MAX_DEGREE} on each cell")
    return degree


def _on_the_lattice(places: Floats, values: Floats) -> Floats:
    """Move values from barycentric `places` [simplex, node, corner] to the equispaced nodes, in their order."""
    dimension = places.shape[2] - 1
    degree = degree_with(dimension, values.shape[1])
    indices = np.rint(places * degree).astype(int)
    regular = np.all(np.abs(places - indices / degree) < ON_THE_LATTICE, axis=(1, 2))
    result = np.full(values.shape, np.nan)
    result[np.flatnonzero(regular)[:, None], bernstein.positions(dimension, degree, indices[regular])] = values[regular]
    coefficients = np.linalg.solve(bernstein.tabulate(degree, places[~regular]), values[~regular, :, None])[..., 0]
    result[~regular] = coefficients @ bernstein.tabulate(degree, bernstein.nodes(dimension, degree)).T
    return result
