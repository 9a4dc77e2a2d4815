"""Nodal values on quadrilaterals, hexahedra, prisms and pyramids, as polynomials on simplices. Not collective.

A cell's reference coordinates run from 0 to 1. A pyramid is a cube whose face at the last coordinate 0 has collapsed.
"""

import itertools

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.elements import Kind
from hpcocp.parallel.exchange import row_numbers

MAX_DEGREE = 6
ON_THE_LATTICE = 0.005  # of a cell's size: a node so close to its regular place lies there but for rounding
AFFINE = 2e-5  # of a cell's size, by which rounded coordinates may move its corners
ASTRAY = 0.25  # of a cell's size: no curve takes a node so far from its regular place
_ROUNDING = 1e-11  # a shape function so near to 0 or 1 has that value
_MOST_CONDITION = 1e9  # of the matrix that gives the shape functions
_NEWTON_STEPS, _LONGEST_STEP, _LAST_STEP, _DAMPING = 30, 0.25, 1e-7, 1e-14
_SAMPLE = 101  # cells from which the order of the nodes is found
_CHUNK = 100_000  # pairs of a point and a node that are worked on at a time

_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CORNERS: dict[Kind, Floats] = {
    "quadrilateral": np.array(_SQUARE, dtype=float),
    "hexahedron": np.array([[*corner, level] for level in (0.0, 1.0) for corner in _SQUARE]),
    "prism": np.array([[*corner, level] for level in (0.0, 1.0) for corner in ([0, 0], [1, 0], [0, 1])]),
    "pyramid": np.array([*([*corner, 1.0] for corner in _SQUARE), [0.5, 0.5, 0.0]]),
}
# The corners between which VTK and XDMF put the further nodes of a quadratic cell, and how many nodes it can have.
_QUADRATIC: dict[Kind, tuple[str, tuple[int, ...]]] = {
    "quadrilateral": ("01 12 23 30 0123", (8, 9)),
    "hexahedron": ("01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567", (20, 27)),
    "prism": ("01 12 20 34 45 53 03 14 25 0143 1254 2035", (15, 18)),
    "pyramid": ("01 12 23 30 04 14 24 34 0123", (13, 14)),
}


class ShapeFunctions:
    """The shape functions of a kind of cell whose nodes lie at some `places` [node, reference axis]."""

    def __init__(self, kind: Kind, places: Floats) -> None:
        self.kind, self.places = kind, places
        self._exponents = _exponents(kind, places)
        # Powers are taken of coordinates that run from −1 to 1, which keeps their matrix well conditioned.
        self._origin = np.array([0.5, 0.5, 0.0]) if kind == "pyramid" else np.full(places.shape[1], 0.5)
        matrix = self._monomials(places, self._exponents).T
        if len(self._exponents) != len(places) or not np.linalg.cond(matrix) < _MOST_CONDITION:
            raise _not_understood(kind, len(places))
        self._inverse = np.linalg.inv(matrix)

    @property
    def full_degree(self) -> int:
        """The total degree of the shape functions on an affine cell."""
        return 2 * int(self._exponents.max()) if self.kind == "pyramid" else int(self._exponents.sum(axis=1).max())

    @property
    def degree(self) -> int:
        """The degree of the polynomials on the simplices. If it is not full, their nodes include all of these."""
        order = int(self._exponents.max())
        return self.full_degree if self.full_degree <= MAX_DEGREE else MAX_DEGREE // order * order

    def _monomials(self, places: Floats, exponents: Integers) -> Floats:
        """Return the monomials' values [monomial, point]."""
        result, centred = np.ones((len(exponents), len(places))), 2 * (places - self._origin).T.copy()
        for monomial, powers in zip(result, exponents, strict=True):
            for axis in np.repeat(np.arange(len(powers)), powers):
                monomial *= centred[axis]
        return result

    def at(self, places: Floats) -> Floats:
        """Return the values [point, node] at places [point, reference axis]."""
        return snapped(self._monomials(places, self._exponents).T @ self._inverse)

    def places_of(self, nodes: Floats, points: Floats, guesses: Floats) -> Floats:
        """Find the places of `points`, each in its cell with those `nodes` [point, node, axis], by Newton.

        A point that a distorted cell does not reach keeps its guess.
        """
        coefficients = np.tensordot(self._inverse, nodes - nodes[:, :1], (1, 1)).transpose(0, 2, 1).copy()
        targets, places, active = (points - nodes[:, 0]).T, guesses.copy(), np.arange(len(points))
        axes = np.eye(places.shape[1], dtype=int)

        def image(exponents: Integers, factors: Floats) -> Floats:
            monomials = factors[:, None] * self._monomials(places[active], exponents)
            return np.einsum("mp,map->ap", monomials, coefficients)

        for _ in range(_NEWTON_STEPS):
            misses = targets[:, active] - image(self._exponents, np.ones(len(self._exponents)))
            slopes = np.array([image(np.maximum(self._exponents - a, 0), 2.0 * self._exponents @ a) for a in axes])
            # The normal equations serve a surface in space too, and the damping a collapsed edge.
            normal = np.einsum("iap,jap->pij", slopes, slopes)
            normal += (_DAMPING * np.einsum("pii->p", normal) + np.finfo(float).tiny)[:, None, None] * axes
            steps = np.linalg.solve(normal, np.einsum("iap,ap->pi", slopes, misses)[..., None])[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            places[active] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            active, coefficients = active[lengths > _LAST_STEP], coefficients[..., lengths > _LAST_STEP]
            if not len(active):
                break
        places[active] = guesses[active]
        return places


def _not_understood(kind: Kind, nodes: int) -> InputError:
    return InputError(
        f"the nodes of its cells, each a {kind} with {nodes}, are not those of a Lagrange or serendipity element of "
        f"order at most {MAX_DEGREE}; save the field on other cells, or as a table"
    )


def _exponents(kind: Kind, places: Floats) -> Integers:
    """Return the exponents of the element's monomials, as the nodes on the edges from its first corner show them."""
    is_off = np.abs(places - places[0]) > ON_THE_LATTICE
    orders = [int(np.sum(~np.delete(is_off, axis, axis=1).any(axis=1))) - 1 for axis in range(places.shape[1])]
    if not 1 <= max(orders) <= MAX_DEGREE:
        raise _not_understood(kind, len(places))
    if kind == "pyramid":
        found = np.array([each for each in np.ndindex((orders[0] + 1,) * 3) if max(each[:2]) <= each[2]])
        return found[:-1] if len(found) == len(places) + 1 else found
    found = np.array(list(np.ndindex(*(order + 1 for order in orders))))
    degrees = found  # on each factor of the cell
    if kind == "prism":
        found = found[found[:, :2].sum(axis=1) <= orders[0]]
        degrees = np.column_stack([found[:, :2].sum(axis=1), found[:, 2]])
    return found if len(found) == len(places) else found[np.sum(degrees >= 2, axis=1) <= 1]  # serendipity


def lattice(kind: Kind, order: int) -> Floats:
    """Return the places of a complete element's nodes. The first is the first corner."""
    if kind == "pyramid":
        layers = [(i / k, j / k, k / order) for k in range(order, 0, -1) for i, j in np.ndindex(k + 1, k + 1)]
        return np.array([*layers, CORNERS[kind][-1]])
    indices = np.array(list(itertools.product(range(order + 1), repeat=CORNERS[kind].shape[1])))
    return (indices[indices[:, :2].sum(axis=1) <= order] if kind == "prism" else indices) / order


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

    between, counts = _QUADRATIC[kind]
    order = next((k for k in range(2, MAX_DEGREE) if len(lattice(kind, k)) >= count), MAX_DEGREE)
    if (regular := _regular(found)) is not None:
        places = regular
    elif count in counts:
        places = np.array([_centre(kind, list(map(int, each))) for each in between.split()[: count - corners]])
    elif farthest(found) <= ON_THE_LATTICE:  # such as Gauss–Lobatto points
        places = np.where(np.abs(found - np.rint(found)) < ON_THE_LATTICE, np.rint(found), found)
    else:
        places = np.rint(found * order) / order
    if not (apart := farthest(places)) <= ASTRAY:
        raise _not_understood(kind, count)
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


def _centre(kind: Kind, corners: list[int]) -> Floats:
    if kind == "pyramid" and corners[-1] == len(CORNERS[kind]) - 1:
        return CORNERS[kind][corners[0]] * [1, 1, 0.5]
    return CORNERS[kind][corners].mean(axis=0)


def _sizes(nodes: Floats) -> Floats:
    return np.maximum(np.linalg.norm(np.ptp(nodes, axis=1), axis=1), np.finfo(float).tiny)


def snapped(weights: Floats) -> Floats:
    """Round nearly whole weights, so that a node's value comes through exactly, and a missing one stays local."""
    whole = np.rint(weights)
    return np.where(np.abs(weights - whole) < _ROUNDING, whole, weights)


def combined(weights: Floats, values: Floats) -> Floats:
    """Return the sums [cell, point] with `weights` [..., point, node], or NaN where a missing value has a weight."""
    known = np.isfinite(values)
    result = (weights @ np.where(known, values, 0)[..., None])[..., 0]
    if not known.all():
        result[((weights != 0) @ ~known[..., None])[..., 0]] = np.nan
    return result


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
