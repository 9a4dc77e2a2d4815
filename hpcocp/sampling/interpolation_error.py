"""A datum beside its samples, point by point. All collective."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.location import locate
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import reduced, total
from hpcocp.parallel.exchange import row_numbers
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.nodal_interpolant import SampledDatum, UsedPlaces, unfit
from hpcocp.sampling.samples import Flaw, Samples, inner_nodes, most_degree

MOST_COMPARISONS = 2_000_000  # of a sample with the datum; beyond them, a share of the samples is compared
SAMPLES_PER_BOX = 4  # of that share; the least and the largest sample of each such box are compared too
EDGE_ON = 1e-6  # a face that shows less of itself than this, when seen along the samples' plane, holds none of them
ENOUGH = 12  # samples in a simplex for a mean; fewer overrate the errors, which are largest at the samples' kinks
FEWEST_PROBES, MOST_PROBES, MOST_IN_ONE = 20_000, 200_000, 500  # in all simplices that hold too few, and in one
MOST_PROBED = 500_000  # simplices; a mesh with more of those is finer than the samples


class PointErrors(NamedTuple):
    """The errors of a datum at some points of some simplices."""

    simplices: Integers
    given: Floats  # what the samples say there
    errors: Floats  # the datum, less that
    is_even: Mask  # whether the point was chosen regardless of its value, so that it may enter a mean


@dataclass(frozen=True)
class Distance:
    """The distance between a datum and those of its samples that lie where it is used."""

    compared: int
    rms: float
    largest: float
    spread: float  # from the least of those samples to the largest


class Comparison(NamedTuple):
    pairs: PointErrors  # of this rank's simplices
    distance: Distance | None  # None if no sample lies in them


def polynomials_on(datum: SampledDatum, simplices: Simplices) -> Floats:
    return simplices.restrict(datum.function.on(datum.mesh).data).coefficients


def compare(datum: SampledDatum, simplices: Simplices) -> Comparison:
    """Compare a datum with the samples in the simplices or, in those with too few for a mean, their interpolant."""
    samples, dimension = datum.samples, simplices.dimension
    pairs, found = at_samples(datum, [simplices], samples.probes(), MOST_COMPARISONS)
    counts = np.bincount(pairs.simplices, pairs.is_even, len(simplices))
    # A datum that meets all samples of a simplex is as good there as any other interpolant.
    misses = np.bincount(pairs.simplices, np.abs(pairs.errors) > samples.noise.step, len(simplices)) > 0
    is_sparse = (counts == 0) | (misses & (counts < ENOUGH))
    if not isinstance(datum.fill, str):  # the samples say nothing of the part that is filled
        flaws = simplices.pick(datum.flaws[simplices.facets is not None])
        is_sparse |= (flaws & (Flaw.GAP | Flaw.FAR | Flaw.MISSING)) > 0
    count = round(total(simplices.comm, is_sparse))
    if 0 < count <= MOST_PROBED:
        each = min(min(max(2 * samples.count, FEWEST_PROBES), MOST_PROBES) // count, MOST_IN_ONE)
        degree = max(most_degree(dimension, each), datum.degree, 1)
        probed = between_samples(datum, simplices, np.flatnonzero(is_sparse), degree)
        pairs = joined([pairs._replace(is_even=pairs.is_even & ~is_sparse[pairs.simplices]), probed])
    return Comparison(pairs, found)


def between_samples(datum: SampledDatum, simplices: Simplices, chosen: Integers, degree: int) -> PointErrors:
    """Return the errors at the chosen simplices' inner nodes of `degree`, where samples or a `fill` give a value."""
    nodes = inner_nodes(simplices.dimension, degree)
    points = simplices.subset(chosen).placed.at(nodes)
    reading = datum.samples.at(points.reshape(-1, points.shape[2]))
    given = np.where(unfit(reading, datum.fill), np.nan if isinstance(datum.fill, str) else datum.fill, reading.values)
    own = np.einsum("sf,nf->sn", polynomials_on(datum, simplices)[chosen], bernstein.tabulate(datum.degree, nodes))
    known = np.isfinite(given)
    return PointErrors(np.repeat(chosen, len(nodes))[known], given[known], (own.ravel() - given)[known], known[known])


def distance(datum: SampledDatum, used: UsedPlaces) -> Distance | None:
    """Return the distance from the samples, if any lie there. A wall among them is judged by the cells behind it."""
    mesh = datum.mesh
    if datum.samples.span.shape[1] == mesh.dimension:
        used = UsedPlaces(used.cells | used.facets.any(axis=1), np.zeros_like(used.facets))
    places = [Simplices.of(mesh, Watch(mesh.comm), mask) for mask in used]
    return at_samples(datum, places, datum.samples.chunks(), MOST_COMPARISONS, with_play=True)[1]


def at_samples(
    datum: SampledDatum,
    places: list[Simplices],
    chunks: Iterable[tuple[Floats, Floats]],
    most_comparisons: float,
    with_play: bool = False,
) -> Comparison:
    """Compare a datum with its samples. One that lacks a coordinate is compared all along that axis.

    `with_play`, a curved simplex also takes those on the round wall that it stands for.
    """
    samples, comm = datum.samples, datum.mesh.comm
    seen = [each for simplices in places for each in _seen_by_the_samples(datum, simplices)]
    parts = [PointErrors(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))]
    if not seen:
        return Comparison(parts[0], None)
    projected, *others = zip(*seen, strict=True)
    faces, (polynomials, owners) = PlacedSimplices.joined(projected), map(np.concatenate, others)
    edges = faces.corners[:, 1:] - faces.corners[:, :1]
    covered = total(comm, np.abs(np.linalg.det(edges))) / math.factorial(faces.dimension)
    box = np.prod((samples.high - samples.low) @ np.abs(samples.span))
    layers = max(covered / box, 1) if faces.dimension < datum.mesh.dimension else 1
    share = most_comparisons / (samples.count * layers)
    margins = np.repeat(faces.play[:, None], faces.dimension + 1, axis=1) if with_play else None
    count, squares, worst = 0, 0.0, 0.0
    least, most = np.inf, -np.inf
    for all_points, all_values in chunks:
        points, values, is_even = _thinned(samples, all_points, all_values, share)
        which, holders, coordinates = locate(faces, points @ samples.span, margins)
        signed = bernstein.evaluate(polynomials[holders], coordinates) - values[which]
        parts.append(PointErrors(owners[holders], values[which], signed, is_even[which]))
        errors = np.full(len(points), -1.0)
        np.maximum.at(errors, which, np.abs(signed))
        found = (errors := reduced(comm, errors, MPI.MAX)) >= 0
        count += int(np.sum(found & is_even))
        squares += float(np.sum(errors[found & is_even] ** 2))
        worst = float(errors.max(initial=worst))
        least, most = float(values[found].min(initial=least)), float(values[found].max(initial=most))
    measured = Distance(count, math.sqrt(squares / count), worst, most - least) if count else None
    return Comparison(joined(parts), measured)


def joined(parts: list[PointErrors]) -> PointErrors:
    return PointErrors(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _thinned(samples: Samples, points: Floats, values: Floats, share: float) -> tuple[Floats, Floats, Mask]:
    """Keep a random share of the samples, which the mask picks, and the local extremes, so that no peak is lost."""
    is_even = np.random.default_rng(0).random(len(points)) < share
    if is_even.all():
        return points, values, is_even
    sides = (share * samples.count / SAMPLES_PER_BOX) ** (1 / samples.span.shape[1])
    widths = (samples.high - samples.low) @ np.abs(samples.span)
    boxes = row_numbers(np.floor(points @ samples.span * sides / widths).astype(np.int64))
    order = np.lexsort((values, boxes))
    starts = np.flatnonzero(np.diff(boxes[order], prepend=-1))
    kept = is_even.copy()
    kept[order[starts]] = kept[order[starts - 1]] = True
    return points[kept], values[kept], is_even[kept]


def _seen_by_the_samples(
    datum: SampledDatum, simplices: Simplices
) -> Iterator[tuple[PlacedSimplices, Floats, Integers]]:
    """Yield faces that are projected on the samples' span, the datum on each, and its simplex."""
    samples, size = datum.samples, simplices.dimension + 1
    # A datum that lives on facets alone has the samples of another mesh's facets, which lie in no cell.
    if simplices.facets is None and datum.function.on(datum.mesh).data.per_facet:
        return
    given = polynomials_on(datum, simplices)
    for face in map(list, itertools.combinations(range(size), samples.span.shape[1] + 1)):
        faces = simplices.placed.face(face)
        seen, edges = faces.projected(samples.axes, samples.span), faces.corners[:, 1:] - faces.corners[:, :1]
        sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        shown = np.flatnonzero(np.abs(np.linalg.det(seen.corners[:, 1:] - seen.corners[:, :1])) > EDGE_ON * sizes)
        yield seen[shown], bernstein.restricted(given[shown], np.tile(np.eye(size)[face], (len(shown), 1, 1))), shown
