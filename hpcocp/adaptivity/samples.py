"""Samples of a candidate at vertices and centres, for pictures."""

from dataclasses import dataclass

import numpy as np
from dolfinx import la

from hpcocp.arrays import Array, Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.spaces import Spaces
from hpcocp.fields import bernstein
from hpcocp.fields.expression import Expr
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Samples:
    points: dict[str, Array]  # at the mesh's owned points
    cells: dict[str, Array]


def take_samples(spaces: Spaces, candidate: Candidate) -> Samples:
    """Collective. Off its support the control is zero; a boundary control shows on the cells that it touches."""
    cells, support = spaces.geometry.cells, spaces.controls
    centre = bernstein.nodes(support.simplices.dimension, 0)
    control, lower, upper = support.simplices.sample(
        [candidate.control.function, support.lower, support.upper], centre
    )[..., 0]
    at_centres, active = np.zeros(len(cells), dtype=np.float32), np.zeros(len(cells), dtype=np.int32)
    at_centres[support.simplices.cells] = control
    active[support.simplices.cells] = (control >= upper).astype(int) - (control <= lower)
    flux = np.zeros((len(cells), 3), dtype=np.float32)
    flux[:, : cells.dimension] = cells.sample(candidate.flux.field, bernstein.nodes(cells.dimension, 0))[..., 0].T
    return Samples(
        {
            "state": _at_points(spaces, cells, candidate.state),
            "control": _at_points(spaces, support.simplices, candidate.control.function),
        },
        {"control_at_centre": at_centres, "active_set": active, "flux": flux},
    )


def _at_points(spaces: Spaces, simplices: Simplices, function: Expr) -> Floats:
    """The mean of the function's limits from the simplices around each point."""
    geometry = spaces.mesh.grid.geometry
    values = simplices.sample([function], bernstein.nodes(simplices.dimension, 1))[0].ravel()
    points, defined = geometry.dofmaps[0][simplices.functions(1)].ravel(), np.isfinite(values)
    sums = la.vector(geometry.index_map(), 2)
    for column, weights in enumerate((np.where(defined, values, 0), defined)):
        sums.array[column::2] = np.bincount(points, weights, len(sums.array) // 2)
    sums.scatter_reverse(la.InsertMode.add)
    value, count = sums.array.reshape(-1, 2)[: geometry.index_map().size_local].T
    return value / np.maximum(count, 1)
