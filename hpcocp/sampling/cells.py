"""A finite element field, on the cells or the boundary facets of some mesh. All collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.location import candidates, locate, nearest
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import Comm, collectively, largest, on_root, reduced
from hpcocp.parallel.exchange import checksum_of_rows, passed_around
from hpcocp.sampling.noise import LEAST_STEP, Noise, noise_of
from hpcocp.sampling.samples import PointValues, Samples, inner_nodes

SAME_CORNER = 0.01  # of a simplex's least height: files round their coordinates
REACH = 0.5  # of a simplex's size: a point so far outside it is near, as where two meshes follow one curve


@dataclass(frozen=True, eq=False)
class CellField:
    """This rank's share of some simplices, with a polynomial on each."""

    corners: Floats  # [simplex, corner, axis]
    values: Floats  # [simplex, node], at the equispaced nodes
    # If the simplices are parts of other elements: the corners [simplex, corner, axis] of those, and their centre.
    wholes: Floats | None = None
    displacements: Floats | None = None  # that curve the simplices, as those of `PlacedSimplices` do

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def degree(self) -> int:
        return bernstein.degree_of(self.dimension, self.values)

    @property
    def placed(self) -> PlacedSimplices:
        return PlacedSimplices(self.corners, self.displacements)

    def scaled(self, factor: float) -> "CellField":
        wholes, displacements = (None if each is None else factor * each for each in (self.wholes, self.displacements))
        return CellField(factor * self.corners, self.values, wholes, displacements)

    def first(self, count: int) -> "CellField":
        return CellField(**{name: rows[:count] for name, rows in self._arrays.items()})

    @property
    def _arrays(self) -> dict[str, Floats]:
        return {each.name: rows for each in fields(self) if (rows := getattr(self, each.name)) is not None}

    def passed_around(self, comm: Comm) -> Iterator["CellField"]:
        """Yield every rank's share, a chunk at a time. Collective."""
        for chunk in passed_around(comm, *self._arrays.values()):
            yield CellField(**dict(zip(self._arrays, chunk, strict=True)))


def own_values(comm: Comm, simplices: PlacedSimplices, field: CellField) -> tuple[Floats, Mask]:
    """Return the field's values [simplex, node] on those of this rank's simplices that it has too, and their mask.

    Two curved simplices must have the same shape. A linear field on straight ones is bent with the mesh's cells, since
    some programs write it so.
    """
    from scipy.spatial import KDTree  # slow to import, and only needed here

    vertices = simplices.vertices
    values, found = np.full((len(vertices), field.values.shape[1]), np.nan), np.zeros(len(vertices), dtype=bool)
    centres = vertices.mean(axis=1)
    tolerances = SAME_CORNER / np.linalg.norm(np.linalg.pinv(vertices[:, 1:] - vertices[:, :1]), axis=1).sum(axis=1)
    tree, lattice = KDTree(centres), bernstein.lattice(field.dimension, field.degree)
    for part in field.passed_around(comm):
        with collectively(comm):
            if not len(vertices):
                continue
            if part.wholes is not None and field.degree == 0:  # a constant holds however its element is split
                wholes, (mine, theirs) = part.wholes, candidates(part.corners, centres)
            else:
                wholes = part.placed.vertices
                mine, theirs = tree.query(wholes.mean(axis=1))[1], np.arange(len(wholes))
            mine, theirs, order = _with_the_same_corners(vertices, wholes, mine, theirs, tolerances)
            places = np.zeros((len(mine), 1), dtype=int)
            if field.degree:  # their lattice has my corner i in the place order[i]
                indices = lattice[:, np.argsort(order, axis=1)].transpose(1, 0, 2)
                places = bernstein.positions(field.dimension, field.degree, indices)
            is_either_curved = not (simplices.displacements is None and part.displacements is None)
            if (field.degree > 1 and is_either_curved) or (field.degree and part.displacements is not None):
                probes = bernstein.nodes(field.dimension, max(field.degree, 2))
                in_theirs = probes[:, np.argsort(order, axis=1)].transpose(1, 0, 2)
                apart = np.linalg.norm(simplices[mine].at(probes) - part.placed[theirs].at(in_theirs), axis=2)
                is_same = apart.max(axis=1) <= tolerances[mine]
                mine, theirs, places = mine[is_same], theirs[is_same], places[is_same]
            values[mine], found[mine] = part.values[theirs[:, None], places], True
    return values, found


def _with_the_same_corners(
    vertices: Floats, wholes: Floats, mine: Integers, theirs: Integers, tolerances: Floats
) -> tuple[Integers, Integers, Integers]:
    """Return the pairs in which each of my corners is one of theirs, and which one [pair, corner] it is."""
    order = np.zeros((len(mine), 0), dtype=int)
    for corner in range(vertices.shape[1]):
        apart = np.column_stack(
            [np.linalg.norm(other[theirs] - vertices[mine, corner], axis=1) for other in wholes.transpose(1, 0, 2)]
        )
        same = apart.min(axis=1) <= tolerances[mine]
        mine, theirs, order = mine[same], theirs[same], np.column_stack([order, apart.argmin(axis=1)])[same]
    return mine, theirs, order


class CellSamples(Samples):
    """A field as the source of values for another mesh. Its samples are its nodes, once for each simplex."""

    def __init__(self, comm: Comm, field: CellField, is_on_root: bool = False) -> None:
        """Take a field. Only one that `is_on_root` on any number of ranks, as a file's is, is searched for noise."""
        self._comm, self.field, self._is_on_root = comm, field, is_on_root
        axes = field.corners.shape[2]
        self.axes, self.span = list(range(axes)), np.eye(axes)
        outline = field.corners
        if field.displacements is not None:
            outline = field.placed.at(bernstein.nodes(field.dimension, field.placed.degree))
        self.low = reduced(comm, outline.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        self.high = reduced(comm, outline.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        self.count = comm.allreduce(len(field.corners))
        self.missing = comm.allreduce(int(np.sum(~np.isfinite(field.values).all(axis=1))))
        points = field.corners
        if field.displacements is not None:  # whose last digits may differ between machines
            points = np.concatenate([points, field.displacements.astype(np.float32)], axis=1)
        corners = points.reshape(len(points), axes * points.shape[1])
        seeds = np.zeros(len(corners), dtype=np.int64)
        self.checksum = checksum_of_rows(comm, seeds, corners, np.nan_to_num(field.values, nan=np.inf))

    def describe(self) -> str:
        kind = ("lines", "triangles", "tetrahedra")[self.field.dimension - 1]
        return f"a field of degree {self.field.degree} on {self.count:,} {kind}"

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        nodes = bernstein.nodes(self.field.dimension, self.field.degree)
        for part in self.field.passed_around(self._comm):
            known = np.isfinite(part.values)
            rows = np.unique(np.column_stack([part.placed.at(nodes)[known], part.values[known]]), axis=0)
            yield rows[:, :-1], rows[:, -1]

    def probes(self) -> Iterator[tuple[Floats, Floats]]:
        return self.inside(max(self.field.degree - 1, 0))

    def inside(self, degree: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield points and values at the inner nodes of `degree`. On a simplex's sides a field may have two values."""
        nodes = inner_nodes(self.field.dimension, degree)
        basis = bernstein.lagrange(self.field.degree, nodes)
        for part in self.field.passed_around(self._comm):
            known = np.isfinite(values := np.einsum("sf,nf->sn", part.values, basis))
            yield part.placed.at(nodes)[known], values[known]

    @cached_property
    def noise(self) -> Noise:
        if not self._is_on_root:
            size = np.abs(self.field.values[np.isfinite(self.field.values)])
            return Noise(0.0, LEAST_STEP * largest(self._comm, size, 0.0))

        def at_its_corners() -> Noise:
            corners, values = self.field.placed.vertices, self.field.values
            if self.field.degree:  # the other nodes may only have been interpolated
                nodes = bernstein.nodes(self.field.dimension, self.field.degree)
                points, values = corners.reshape(-1, len(self.axes)), values[:, nodes.argmax(axis=0)].ravel()
            else:
                points, values = corners.mean(axis=1), values[:, 0]
            points, first = np.unique(points[np.isfinite(values)], axis=0, return_index=True)
            return noise_of(points, values[np.isfinite(values)][first])

        return on_root(self._comm, at_its_corners)

    def at(self, points: Floats) -> PointValues:
        """Evaluate the field. A point between simplices takes the largest of their values, so no numbering decides."""
        field, extent = self.field, math.dist(self.low, self.high)
        to_bernstein = bernstein.from_nodal(field.dimension, field.degree)
        values, outside = np.full(len(points), np.nan), np.full(len(points), np.inf)

        def offer(which: Integers, distances: Floats, given: Floats, coordinates: Floats) -> None:
            before = outside[which]
            np.minimum.at(outside, which, distances)
            values[which[outside[which] < before]] = np.nan
            best = distances == outside[which]
            np.fmax.at(values, which[best], bernstein.evaluate(given[best] @ to_bernstein, coordinates[best]))

        if field.dimension == points.shape[1]:
            for part in field.passed_around(self._comm):
                with collectively(self._comm):
                    which, cells, coordinates = locate(part.placed, points)
                    offer(which, np.zeros(len(which)), part.values[cells], coordinates)
        beyond, reach = np.flatnonzero(outside > 0), np.zeros(len(points))
        for part in field.passed_around(self._comm):
            with collectively(self._comm):
                sizes = np.linalg.norm(np.ptp(part.corners, axis=1), axis=1)
                found = nearest(part.placed, points[beyond], REACH * sizes)
                offer(beyond[found.points], found.distances, part.values[found.simplices], found.coordinates)
                np.maximum.at(reach, beyond[found.points], REACH * sizes[found.simplices])
        return PointValues.of(values, outside, reach, extent)
