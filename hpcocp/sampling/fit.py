"""How well a datum stands for its samples, where it is used. All collective."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.mesh.location import describe_point, locate
from hpcocp.parallel.collective import anywhere, largest, reduced, total
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellSamples
from hpcocp.sampling.samples import Flaw
from hpcocp.sampling.taking import Fill, Taken, Used

MOST_COMPARISONS = 2_000_000  # of a sample with the datum; beyond them, an even share of the samples is compared
EDGE_ON = 1e-6  # a face that shows less of itself than this, when seen along the samples' plane, holds none of them
OTHER_UNIT = 20  # samples that spread so many times wider than the mesh are likely to be in another unit


@dataclass(frozen=True)
class Distance:
    """Between a datum and those of its samples that lie where it is used."""

    compared: int
    rms: float
    largest: float
    spread: float  # from the least of those samples to the largest


def require_covered(taken: Taken, used: Used, fill: Fill | None, remedy: str = "") -> list[str]:
    """Refuses a datum that is used where it has no value, unless the user chose a `fill`. Returns warnings."""
    samples, comm = taken.samples, taken.mesh.comm
    places = [Simplices.of(taken.mesh, Watch(comm), mask) for mask in used]
    filled = "the value of the nearest sample" if fill == "nearest" else f"the value {fill or 0:g}"
    box = f"{describe_point(samples.low)} to {describe_point(samples.high)}"

    def where_is(flaw: Flaw) -> str | None:
        for simplices, flaws in zip(places, taken.flaws, strict=True):
            if anywhere(comm, hit := (simplices.pick(flaws) & flaw) > 0):
                count, kind = round(total(comm, hit)), "cell" if simplices.facets is None else "facet"
                others = f" and {count - 1:,} more" * (count > 1)
                return f"the {kind} at {simplices.place_of_largest(hit)}{others}"
        return None

    warnings, is_field = [], isinstance(samples, CellSamples)
    if isinstance(samples, CellSamples) and samples.field.is_reduced:
        warnings.append("its cells are split, and only the values at their corners are taken")
    lack = f"{samples.missing:,} of its {'cells lack a value' if is_field else 'values are missing'}"
    for flaw, cause in (
        (Flaw.FAR, f"its samples, which lie from {box}, do not cover"),
        (Flaw.MISSING, f"{lack}, and that affects"),
    ):
        if place := where_is(flaw):
            if fill is None:
                raise InputError(f"{cause} {place}, where it is used{remedy}")
            warnings.append(f"{cause} {place}, where it takes {filled}")
        elif flaw == Flaw.MISSING and samples.missing:
            warnings.append(f"{lack}; none is needed where it is used")
    if place := where_is(Flaw.NEAR):
        most = max(largest(comm, each.pick(outside), 0.0) for each, outside in zip(places, taken.outside, strict=True))
        warnings.append(f"its samples end up to {most:.2g} short of {place}, where it takes the values at their edge")
    if place := where_is(Flaw.GAP):
        warnings.append(f"its samples leave a gap at {place}, which is interpolated across")
    low, high = (end[samples.axes] for end in taken.mesh.extent())
    if not taken.is_exact and math.dist(samples.low, samples.high) > OTHER_UNIT * math.dist(low, high):
        warnings.append(f"its samples lie from {box}, which is far wider than the mesh; are they in another unit?")
    return warnings


def distance(taken: Taken, used: Used) -> Distance | None:
    """None if no sample lies there. A sample that lacks a coordinate is compared all along that axis."""
    samples, comm = taken.samples, taken.mesh.comm
    faces, polynomials = _seen_by_the_samples(taken, used)
    covered = total(comm, np.abs(np.linalg.det(faces[:, 1:] - faces[:, :1]))) / math.factorial(faces.shape[2])
    box = np.prod((samples.high - samples.low) @ np.abs(samples.span))
    layers = max(covered / box, 1) if faces.shape[2] < taken.mesh.dimension else 1
    share = MOST_COMPARISONS / (samples.count * layers)
    count, squares, worst, least, most = 0, 0.0, 0.0, np.inf, -np.inf
    for points, values in samples.chunks():
        chosen = np.random.default_rng(0).random(len(points)) < share
        points, values = points[chosen], values[chosen]
        which, holders, coordinates = locate(faces, points @ samples.span)
        errors = np.full(len(points), -1.0)
        np.maximum.at(errors, which, np.abs(bernstein.evaluate(polynomials[holders], coordinates) - values[which]))
        found = (errors := reduced(comm, errors, MPI.MAX)) >= 0
        count, squares = count + int(found.sum()), squares + float(errors[found] @ errors[found])
        worst = float(errors.max(initial=worst))
        least, most = float(values[found].min(initial=least)), float(values[found].max(initial=most))
    return Distance(count, math.sqrt(squares / count), worst, most - least) if count else None


def _seen_by_the_samples(taken: Taken, used: Used) -> tuple[Floats, Floats]:
    """Faces [face, corner, direction] of the used simplices, projected on the samples' span, and the datum on each."""
    mesh, samples = taken.mesh, taken.samples
    dimension, field = samples.span.shape[1], taken.datum.on(mesh).data
    # A datum that lives on facets alone has the samples of another mesh's facets, which lie on none of these.
    cells = used.cells | used.facets.any(axis=1) if dimension == mesh.dimension else used.cells
    faces, polynomials = [], []
    for mask in (cells & (not field.per_facet), used.facets):
        simplices = Simplices.of(mesh, Watch(mesh.comm), mask)
        given, size = simplices.restrict(field).coefficients, simplices.dimension + 1
        for face in map(list, itertools.combinations(range(size), dimension + 1)):
            corners = simplices.vertices[:, face]
            seen, edges = corners[..., samples.axes] @ samples.span, corners[:, 1:] - corners[:, :1]
            sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
            shown = np.abs(np.linalg.det(seen[:, 1:] - seen[:, :1])) > EDGE_ON * sizes
            faces.append(seen[shown])
            polynomials.append(bernstein.restricted(given[shown], np.tile(np.eye(size)[face], (shown.sum(), 1, 1))))
    return np.concatenate(faces), np.concatenate(polynomials)
