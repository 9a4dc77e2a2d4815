"""Whether the samples give a datum a value wherever it is used. All collective."""

from dataclasses import replace

import numpy as np

from hpcocp.errors import InputError
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellSamples
from hpcocp.sampling.nodal_interpolant import Fill, SampledDatum, UsedPlaces
from hpcocp.sampling.samples import Flaw, inner_nodes, most_degree

PROBES, MOST_IN_ONE = 20_000, 200  # points at which a coarse mesh is searched for gaps, and those in one simplex
LACKING = 0.25  # of a simplex: where the samples have no value on so much, its nodes do not stand for it


def with_inner_flaws(datum: SampledDatum) -> SampledDatum:
    """Add the flaws that lie between the nodes, as a gap may on a mesh that is coarse for it."""
    mesh, found = datum.mesh, []
    for flaws, members in zip(datum.flaws, (None, mesh.boundaries.labels != INTERIOR), strict=True):
        simplices = Simplices.of(mesh, Watch(mesh.comm), members)
        if degree := most_degree(simplices.dimension, min(PROBES // simplices.global_count, MOST_IN_ONE)):
            points = simplices.placed.at(inner_nodes(simplices.dimension, degree))
            inner = datum.samples.at(points.reshape(-1, mesh.dimension)).flaws.reshape(points.shape[:2])
            added = np.bitwise_or.reduce(inner & Flaw.GAP, axis=1)
            for flaw in (Flaw.FAR, Flaw.MISSING):
                added[np.mean(inner & flaw > 0, axis=1) > LACKING] |= flaw
            flaws = flaws | simplices.spread(added, mesh).astype(flaws.dtype)
        found.append(flaws)
    return replace(datum, flaws=(found[0], found[1]))


def require_covered(datum: SampledDatum, used: UsedPlaces, fill: Fill | None, has_keys: bool = True) -> list[str]:
    """Refuse a datum that is used where it has no value, unless the user chose a `fill`. Return notes."""
    samples, comm = datum.samples, datum.mesh.comm
    places = [Simplices.of(datum.mesh, Watch(comm), mask) for mask in used]

    def where_is(flaw: Flaw) -> str | None:
        for simplices, flaws in zip(places, datum.flaws, strict=True):
            if anywhere(comm, hit := (simplices.pick(flaws) & flaw) > 0):
                count, kind = round(total(comm, hit)), "cell" if simplices.facets is None else "facet"
                others = f" and {count - 1:,} more" if count > 1 else ""
                return f"the {kind} at {simplices.place_of_largest(hit)}{others}"
        return None

    box = f"{describe_point(samples.low)} to {describe_point(samples.high)}"
    lacking = "cells lack a value" if isinstance(samples, CellSamples) else "values are missing"
    lack = f"{samples.missing:,} of its {lacking}"
    most = max(largest(comm, each.pick(outside), 0.0) for each, outside in zip(places, datum.outside, strict=True))
    short, notes = f"its samples end up to {most:.2g} short of", []
    for flaw, cause in (
        (Flaw.FAR, f"its samples, which lie from {box}, do not cover"),
        (Flaw.MISSING, f"{lack}, and that affects"),
        (Flaw.GAP, "its samples leave a gap at"),
        (Flaw.SHORT, short),
    ):
        if place := where_is(flaw):
            if fill is None:
                raise InputError(f"{cause} {place}, where it is used{_remedy(flaw) if has_keys else ''}")
            notes.append(f"{cause} {place}, where it {_filling(flaw, fill)}")
        elif flaw == Flaw.MISSING and samples.missing:
            notes.append(f"{lack}; none is needed where it is used")
        elif flaw == Flaw.SHORT and (place := where_is(Flaw.NEAR)):
            notes.append(f"{short} {place}, where it takes the values at their edge")
    return notes


def _remedy(flaw: Flaw) -> str:
    if flaw == Flaw.GAP:
        return '; fill = "linear" interpolates across it, and fill = "nearest" or a number gives it that value'
    return '; fill = "nearest", or fill = a number, gives it a value there'


def _filling(flaw: Flaw, fill: Fill) -> str:
    if not isinstance(fill, str):
        return f"takes the value {fill:g}"
    if flaw == Flaw.GAP and fill == "linear":
        return "is interpolated"
    return "takes the values at their edge" if flaw == Flaw.SHORT else "takes the value of the nearest sample"
