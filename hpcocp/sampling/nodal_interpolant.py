"""Making a datum on the first mesh from samples. All collective."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.collective import anywhere, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, FacetField, Field
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellSamples, own_values
from hpcocp.sampling.samples import Flaw, PointValues, Samples

Fill = float | Literal["nearest", "linear"]  # the value of a node that the samples give none
LARGEST = 1e100  # of a value; beyond it, a number stands for "missing" in some files


class UsedPlaces(NamedTuple):
    """The cells and the facets on which a datum counts."""

    cells: Mask  # [cell]
    facets: Mask  # [cell, facet]

    @classmethod
    def nowhere(cls, mesh: Mesh) -> "UsedPlaces":
        return cls(np.zeros(mesh.local_cells, dtype=bool), np.zeros(mesh.boundaries.labels.shape, dtype=bool))


@dataclass(frozen=True, eq=False)
class SampledDatum:
    """A datum that is finite everywhere, with what is wrong with it on each cell and on each of their facets."""

    samples: Samples
    function: Datum
    mesh: Mesh  # which carries it
    degree: int
    is_exact: bool  # whether it is a field on the mesh's own cells or facets
    is_continuous: bool
    fill: Fill
    is_refilled: bool  # whether `fill` has replaced a value that the samples' interpolant gave
    flaws: tuple[Integers, Integers]  # [cell], and [cell, facet]
    outside: tuple[Floats, Floats]


def copy_exactly(
    mesh: Mesh, name: str, samples: CellSamples, fill: Fill | None, used: UsedPlaces | None = None
) -> SampledDatum | None:
    """Copy a field that has all the cells or facets where it is used, or none but the mesh's. Else return None."""
    field = samples.field
    if samples.count == samples.missing:
        raise InputError("the field is not finite on any cell")
    if field.dimension < mesh.dimension - 1 or (field.wholes is not None and field.degree):
        return None
    simplices = _simplices(mesh, on_facets=field.dimension < mesh.dimension)
    values, found = own_values(mesh.comm, simplices.placed, field)
    needed: Mask = np.ones(len(simplices), dtype=bool)
    if used and simplices.facets is None:
        needed = used.cells | used.facets.any(axis=1)
    elif used:
        needed = simplices.pick(used.facets)
    if anywhere(mesh.comm, needed & ~found) and total(mesh.comm, found) < samples.count:
        return None
    flaws = np.select([~found[:, None], ~np.isfinite(values)], [Flaw.FAR, Flaw.MISSING])
    nodal = PointValues(np.where(flaws, np.nan, values), flaws, np.zeros(values.shape))
    return _datum(mesh, name, samples, simplices, nodal, fill, is_exact=True)


def interpolate_nodal(mesh: Mesh, name: str, samples: Samples, degree: int, fill: Fill | None) -> SampledDatum:
    """Interpolate samples at the nodes. Those of degree 0 are the centres of the cells, or of a boundary's facets."""
    on_facets = degree == 0 and isinstance(samples, CellSamples) and samples.field.dimension < mesh.dimension
    simplices = _simplices(mesh, on_facets)
    nodes = _nodes(simplices, degree)
    distinct, places = np.unique(nodes.reshape(-1, mesh.dimension), axis=0, return_inverse=True)
    found, places = samples.at(distinct), places.reshape(nodes.shape[:2])
    nodal = PointValues(found.values[places], found.flaws[places], found.outside[places])
    return _datum(mesh, name, samples, simplices, nodal, fill, is_exact=False)


def unfit(nodal: PointValues, fill: Fill) -> Mask:
    """Mark the points that take their value from `fill`."""
    replaced = {"linear": 0, "nearest": Flaw.GAP}[fill] if isinstance(fill, str) else Flaw.GAP | Flaw.SHORT
    return ~np.isfinite(nodal.values) | (nodal.flaws & replaced > 0)


def _simplices(mesh: Mesh, on_facets: bool) -> Simplices:
    return Simplices.of(mesh, Watch(mesh.comm), mesh.boundaries.labels != INTERIOR if on_facets else None)


def _nodes(simplices: Simplices, degree: int) -> Floats:
    """Return the nodes [simplex, node, axis]. Sorted terms give a node the same last bits in all its simplices."""
    nodes = bernstein.nodes(simplices.dimension, degree)
    straight = np.stack([np.sort(node[:, None] * simplices.vertices, axis=1).sum(axis=1) for node in nodes], axis=1)
    if (displacements := simplices.placed.displacements) is None:
        return straight + 0.0
    basis = bernstein.tabulate(simplices.placed.degree, nodes)
    moved = [np.cumsum(np.sort(row[:, None] * displacements, axis=1), axis=1)[:, -1] for row in basis]
    return straight + np.stack(moved, axis=1) + 0.0


def _datum(
    mesh: Mesh, name: str, samples: Samples, simplices: Simplices, nodal: PointValues, fill: Fill | None, is_exact: bool
) -> SampledDatum:
    """Make the datum from its values at the nodes [simplex, node]."""
    fill = "linear" if fill is None else fill
    values = np.where(unfit(nodal, fill), np.nan, nodal.values)
    is_refilled = anywhere(mesh.comm, np.isnan(values) & np.isfinite(nodal.values))
    degree = bernstein.degree_of(simplices.dimension, values)
    if anywhere(mesh.comm, np.abs(values) > LARGEST):
        raise InputError(f"it has values beyond {LARGEST:g}; if they mark missing ones, give them in `missing`")
    shared = _shared(mesh, simplices, values, degree, is_exact) if degree else None
    carriers = simplices if shared is None else _simplices(mesh, on_facets=False)
    values = _filled(samples, _nodes(carriers, degree), values if shared is None else shared, fill)
    coefficients = values @ bernstein.from_nodal(carriers.dimension, degree)
    datum: Datum
    if carriers.facets is None:
        datum, mesh = Field.added_to(mesh, name, coefficients)
    else:
        by_facet = np.zeros((*mesh.boundaries.labels.shape, coefficients.shape[1]))
        by_facet[carriers.cells, carriers.facets] = coefficients
        datum, mesh = FacetField.added_to(mesh, name, by_facet)
    flaws = _by_place(simplices, mesh, np.bitwise_or, nodal.flaws, Flaw.FAR)
    outside = _by_place(simplices, mesh, np.maximum, nodal.outside, 0)
    return SampledDatum(samples, datum, mesh, degree, is_exact, shared is not None, fill, is_refilled, flaws, outside)


def _shared(mesh: Mesh, simplices: Simplices, values: Floats, degree: int, may_jump: bool) -> Floats | None:
    """Return values [cell, node], one or NaN for each node, or None if the simplices differ by more than rounding."""
    no_dirichlet = np.zeros(mesh.boundaries.labels.shape, dtype=bool)
    space = Lagrange(Geometry(mesh, no_dirichlet, Watch(mesh.comm)), degree)
    known = np.isfinite(values)
    places = simplices.functions(degree)

    def summed(terms: Array) -> Floats:
        sums = np.zeros(space.dofs.shape)
        np.add.at(sums, places, np.where(known, terms, 0))
        return space.summed(sums)[space.dofs]

    counts = summed(known)
    with np.errstate(invalid="ignore"):
        means = summed(values) / counts
        means += summed(values - means[places]) / counts  # which makes the mean of equal values exact
        sizes = np.where(known, np.abs(values), 0.0).max(axis=1, keepdims=True, initial=0.0)  # of each simplex
        allowed = rounding.AGREEMENT * (summed(np.broadcast_to(sizes, values.shape)) / counts)[places]
    jumps = anywhere(mesh.comm, known & (np.abs(values - means[places]) > allowed))
    return None if may_jump and jumps else means


def _filled(samples: Samples, nodes: Floats, values: Floats, fill: Fill) -> Floats:
    """Fill the values that are missing. `require_covered` finds whether any of those is used."""
    from scipy.spatial import KDTree  # slow to import, and only needed here

    lacking: Mask = ~np.isfinite(values)
    if not isinstance(fill, str):
        return np.where(lacking, fill, values)
    points, places = np.unique(nodes[lacking][:, samples.axes], axis=0, return_inverse=True)
    found, distances = np.zeros(len(points)), np.full(len(points), np.inf)
    for known, given in samples.chunks():
        if len(points) and len(known):
            apart, closest = KDTree(known, balanced_tree=False).query(points)
            found, distances = np.where(apart < distances, given[closest], found), np.minimum(apart, distances)
    values = values.copy()
    values[lacking] = found[places.ravel()]
    return values


def _by_place(
    simplices: Simplices, mesh: Mesh, combine: np.ufunc, at_nodes: Array, otherwise: int
) -> tuple[Array, Array]:
    """Combine values [simplex, node] over the nodes of each [cell], and of each [cell, facet]."""
    in_cells = np.full(mesh.local_cells, otherwise, dtype=at_nodes.dtype)
    on_facets = np.full(mesh.boundaries.labels.shape, otherwise, dtype=at_nodes.dtype)
    if simplices.facets is not None:
        on_facets[simplices.cells, simplices.facets] = combine.reduce(at_nodes, axis=1)
        return in_cells, on_facets
    functions = bernstein.on_facets(mesh.dimension, bernstein.degree_of(mesh.dimension, at_nodes))
    return combine.reduce(at_nodes, axis=1), combine.reduce(at_nodes[:, functions], axis=2)
