"""Nodal values on quadrilaterals, hexahedra, prisms and pyramids, on their straight simplices. Not collective."""

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.elements import CELLS, Kind
from hpcocp.mesh.node_places import node_places
from hpcocp.mesh.shape_functions import (
    CORNERS,
    MAX_DEGREE,
    ON_THE_LATTICE,
    ShapeFunctions,
    combined,
    not_understood,
)
from hpcocp.parallel.exchange import row_numbers

AFFINE = 2e-5  # of a cell's size, by which rounded coordinates may move its corners
ASTRAY = 0.25  # of a cell's size: no curve takes a node so far from its regular place
_SAMPLE = 101  # cells from which the order of the nodes is found
_CHUNK = 100_000  # pairs of a point and a node that are worked on at a time


def shapes_of(kind: Kind, nodes: Floats) -> tuple[ShapeFunctions, bool]:
    """Return the shape functions of cells with these nodes [cell, node, axis], and whether all are straight.

    Writers differ in the order of the nodes and in their spacing, so their coordinates decide wherever they can.
    """
    linear, count = ShapeFunctions(kind, CORNERS[kind]), nodes.shape[1]
    if count == (corners := len(linear.places)):
        return linear, True
    sample = nodes[:: len(nodes) // _SAMPLE + 1]
    cells, further = np.repeat(sample[:, :corners], count - corners, axis=0), np.concatenate(sample[:, corners:])
    found = linear.places_of(cells, further, np.tile(linear.places.mean(axis=0), (len(further), 1)))
    found = np.median(found.reshape(len(sample), count - corners, -1), axis=0)

    def farthest(places: Floats) -> float:
        apart = np.linalg.norm(linear.at(places) @ nodes[:, :corners] - nodes[:, corners:], axis=2)
        return float((apart.max(axis=1) / _sizes(nodes)).max())

    places = _regular(found)
    if places is None and count not in CELLS[kind].quadratic and farthest(found) <= ON_THE_LATTICE:
        places = np.where(np.abs(found - np.rint(found)) < ON_THE_LATTICE, np.rint(found), found)  # Gauss–Lobatto, say
    if places is None:
        nearest = node_places(MPI.COMM_SELF, kind, nodes, np.zeros(nodes.shape[:2], dtype=bool))
        if nearest is None:
            raise not_understood(kind, count)
        places = nearest[corners:]
    if not (apart := farthest(places)) <= ASTRAY:
        raise not_understood(kind, count)
    return ShapeFunctions(kind, np.concatenate([linear.places, places])), apart <= ON_THE_LATTICE


def _regular(places: Floats) -> Floats | None:
    """Return the places without their rounding, or None unless they are evenly spaced along each axis."""
    columns = []
    for column in places.T:
        rounded = (np.rint(column * order) / order for order in range(1, MAX_DEGREE + 1))
        fitting = (each for each in rounded if np.abs(each - column).max() < ON_THE_LATTICE)
        found = next(fitting, None)
        if found is None or found.min() < 0 or found.max() > 1:
            return None
        # A lattice has nodes at all its levels; quarter points have not.
        if np.ptp(np.diff(np.unique([0, 1, *found]))) > ON_THE_LATTICE:
            return None
        columns.append(found)
    return np.column_stack(columns)


def _sizes(nodes: Floats) -> Floats:
    return np.maximum(np.linalg.norm(np.ptp(nodes, axis=1), axis=1), np.finfo(float).tiny)


def are_affine(kind: Kind, corners: Floats) -> bool:
    """Tell whether all cells [cell, corner, axis] are affine images of the reference cell."""
    reference = np.column_stack([np.ones(len(CORNERS[kind])), CORNERS[kind]])
    relative = corners - corners[:, :1]
    apart = np.linalg.norm(relative - reference @ np.linalg.pinv(reference) @ relative, axis=2).max(axis=1)
    return kind != "pyramid" and bool(np.all(apart <= AFFINE * _sizes(corners)))


def on_affine_cells(shapes: ShapeFunctions, values: Floats, parents: Integers, local: Integers) -> Floats:
    """Return the values [simplex, equispaced node] of a field with `values` [cell, node].

    Each simplex lies in one of the `parents`, and has its corners `local`; the number after the last is its centre.
    """
    nodes, patterns = bernstein.nodes(local.shape[1] - 1, shapes.degree), row_numbers(local)
    result = np.empty((len(local), len(nodes)))
    for pattern, example in zip(*np.unique(patterns, return_index=True), strict=True):
        weights = shapes.at(nodes @ _with_centre(shapes.kind)[local[example]])
        result[patterns == pattern] = combined(weights, values[parents[patterns == pattern]])
    return result


def on_other_cells(
    shapes: ShapeFunctions,
    values: Floats,
    parents: Integers,
    local: Integers,
    geometry: ShapeFunctions,
    cells: Floats,
    names: Integers,
) -> Floats:
    """Do the same as `on_affine_cells`, for any `cells` [cell, node of the `geometry`, axis].

    Corners of simplices have the same `names` [simplex, corner] where the field is continuous. A node between such
    corners gets one value, although a side that is not quite flat lies a little inside one of its two cells.
    """
    dimension, corners = local.shape[1] - 1, len(CORNERS[shapes.kind])
    marks = np.random.default_rng(0).integers(2**64, size=(int(names.max()) + 1,), dtype=np.uint64)
    hashes = marks[names] @ bernstein.lattice(dimension, shapes.degree).astype(np.uint64).T
    _, first, distinct = np.unique(hashes.ravel(), return_index=True, return_inverse=True)
    vertices = np.concatenate([cells[:, :corners], cells[:, :corners].mean(axis=1, keepdims=True)], axis=1)
    result, step = np.empty(len(first)), _CHUNK // len(shapes.places)
    for start in range(0, len(first), step):
        simplices, nodes = np.divmod(first[start : start + step], hashes.shape[1])
        weights, own = bernstein.nodes(dimension, shapes.degree)[nodes], parents[simplices]
        points = np.einsum("pc,pca->pa", weights, vertices[own[:, None], local[simplices]])
        guesses = np.einsum("pc,pca->pa", weights, _with_centre(shapes.kind)[local[simplices]])
        places = geometry.places_of(cells[own], points, guesses)
        result[start : start + step] = combined(shapes.at(places)[:, None], values[own])[:, 0]
    return result[distinct].reshape(hashes.shape)


def _with_centre(kind: Kind) -> Floats:
    return np.vstack([CORNERS[kind], CORNERS[kind].mean(axis=0)])
