"""Samples of a candidate at vertices and centres, for pictures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la

from hpcocp.arrays import Array, Floats, Integers
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.mesh import Mesh, lattice_nodes
from hpcocp.quadrature.simplices import Simplices

CONTROL_NAMES = ("control", "boundary_control")  # of the control in each of its places; a lone one has the first
CURVED_PLOT_DEGREE = 2  # of the cells that ParaView shows, if some are curved


@dataclass(frozen=True, eq=False)
class PlotData:
    """The arrays that ParaView shows, by their names."""

    points: dict[str, Array]  # at this rank's `plotted_nodes`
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

    plotted = plotted_nodes(discrete.mesh)
    at_points = {"state": _at_points(plotted, cells, candidate.state)}
    for name, place, function in zip(CONTROL_NAMES, places, functions, strict=False):
        at_points[name] = _at_points(plotted, place.simplices, function)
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


def plotted_nodes(mesh: Mesh) -> tuple[Any, Integers]:
    """Return the index map of the points that ParaView shows, and each cell's in lattice order. Collective."""
    if mesh.curved is None:
        return mesh.grid.geometry.index_map(), mesh.grid.geometry.dofmaps[0]
    return lattice_nodes(mesh.grid, CURVED_PLOT_DEGREE)


def _at_points(plotted: tuple[Any, Integers], simplices: Simplices, function: Expr) -> Floats:
    """Return the mean of the function's limits from the simplices around each point."""
    index_map, nodes = plotted
    degree = bernstein.degree_of(simplices.vertices.shape[2], nodes)
    values = simplices.sample([function], bernstein.nodes(simplices.dimension, degree))[0].ravel()
    points, defined = nodes[simplices.functions(degree)].ravel(), np.isfinite(values)
    sums = la.vector(index_map, 2)
    for column, weights in enumerate((np.where(defined, values, 0), defined)):
        sums.array[column::2] = np.bincount(points, weights, len(sums.array) // 2)
    sums.scatter_reverse(la.InsertMode.add)
    value, count = sums.array.reshape(-1, 2)[: index_map.size_local].T
    return value / np.maximum(count, 1)
