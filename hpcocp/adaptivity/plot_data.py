"""Samples of a candidate at vertices and centres, for pictures."""

from dataclasses import dataclass

import numpy as np
from dolfinx import la

from hpcocp.arrays import Array, Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr
from hpcocp.quadrature.simplices import Simplices

CONTROL_NAMES = ("control", "boundary_control")  # of the control in each of its places; a lone one has the first


@dataclass(frozen=True, eq=False)
class PlotData:
    """The arrays that ParaView shows, by their names."""

    points: dict[str, Array]  # at the mesh's owned points
    cells: dict[str, Array]


def misfit_name(label: str) -> str:
    """Return the name, among a level's functions, of the misfit of the term with this label."""
    return f"misfit of {label}"


def sample_for_plots(discrete: DiscreteProblem, candidate: Candidate) -> PlotData:
    """Sample a candidate. Collective.

    Off its support the control is zero. A boundary control shows on the cells that it touches.
    """
    cells, places, functions = discrete.geometry.cells, discrete.places, candidate.control.functions
    support, centre = places[0], bernstein.nodes(places[0].simplices.dimension, 0)
    control, lower, upper, sparsity = support.simplices.sample(
        [functions[0], support.lower, support.upper, support.sparsity], centre
    )[..., 0]
    at_centres, (active, zero) = np.zeros(len(cells)), np.zeros((2, len(cells)), dtype=np.int32)
    at_centres[support.simplices.cells] = control
    active[support.simplices.cells] = (control >= upper).astype(int) - (control <= lower)
    zero[support.simplices.cells] = (control == 0) & (sparsity > 0)
    _mark_amplitudes(discrete, candidate, active)
    flux = np.zeros((len(cells), 3))
    flux[:, : cells.dimension] = cells.sample(candidate.flux.field, bernstein.nodes(cells.dimension, 0))[..., 0].T

    at_points = {"state": _at_points(discrete, cells, candidate.state)}
    for name, place, function in zip(CONTROL_NAMES, places, functions, strict=False):
        at_points[name] = _at_points(discrete, place.simplices, function)
    in_cells: dict[str, Array] = {"control_at_centre": at_centres, "active_set": active, "flux": flux}
    if not support.control.sparsity.is_zero:
        in_cells["zero_set"] = zero
    return PlotData(at_points, in_cells)


def _mark_amplitudes(discrete: DiscreteProblem, candidate: Candidate, active: Array) -> None:
    """Mark the sets of the amplitudes that are at a bound: with 1 at the upper one, and −1 at the lower."""
    if discrete.profiles and candidate.control.amplitudes is not None:
        for member, value in zip(discrete.profiles.members, candidate.control.amplitudes, strict=True):
            side = int(value == member.upper) - int(value == member.lower)
            for subset in member.subsets if value in (member.lower, member.upper) else ():
                mask = subset.mask(discrete.mesh)
                active[mask.any(axis=1) if subset.on_facets else mask] = side


def _at_points(discrete: DiscreteProblem, simplices: Simplices, function: Expr) -> Floats:
    """Return the mean of the function's limits from the simplices around each point."""
    geometry = discrete.mesh.grid.geometry
    values = simplices.sample([function], bernstein.nodes(simplices.dimension, 1))[0].ravel()
    points, defined = geometry.dofmaps[0][simplices.functions(1)].ravel(), np.isfinite(values)
    sums = la.vector(geometry.index_map(), 2)
    for column, weights in enumerate((np.where(defined, values, 0), defined)):
        sums.array[column::2] = np.bincount(points, weights, len(sums.array) // 2)
    sums.scatter_reverse(la.InsertMode.add)
    value, count = sums.array.reshape(-1, 2)[: geometry.index_map().size_local].T
    return value / np.maximum(count, 1)
