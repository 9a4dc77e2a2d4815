"""Whether the samples give a datum a value wherever it is used. All collective."""

from hpcocp.errors import InputError
from hpcocp.mesh.location import describe_point
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellSamples
from hpcocp.sampling.samples import Flaw
from hpcocp.sampling.taking import Fill, Taken, Used


def require_covered(taken: Taken, used: Used, fill: Fill | None, has_keys: bool = True) -> list[str]:
    """Refuses a datum that is used where it has no value, unless the user chose a `fill`. Returns notes."""
    samples, comm = taken.samples, taken.mesh.comm
    places = [Simplices.of(taken.mesh, Watch(comm), mask) for mask in used]

    def where_is(flaw: Flaw) -> str | None:
        for simplices, flaws in zip(places, taken.flaws, strict=True):
            if anywhere(comm, hit := (simplices.pick(flaws) & flaw) > 0):
                count, kind = round(total(comm, hit)), "cell" if simplices.facets is None else "facet"
                others = f" and {count - 1:,} more" if count > 1 else ""
                return f"the {kind} at {simplices.place_of_largest(hit)}{others}"
        return None

    box = f"{describe_point(samples.low)} to {describe_point(samples.high)}"
    lacking = "cells lack a value" if isinstance(samples, CellSamples) else "values are missing"
    lack = f"{samples.missing:,} of its {lacking}"
    most = max(largest(comm, each.pick(outside), 0.0) for each, outside in zip(places, taken.outside, strict=True))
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
