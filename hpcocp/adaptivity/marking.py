"""Where to refine, and the refinement itself. All collective."""

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.fields import bernstein
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.mesh.refinement import Refinement, count_unknowns, rebalance, refine
from hpcocp.parallel.collective import Comm, anywhere, total, weighted_quantiles
from hpcocp.problem.problem import Settings

GROWTH = 2.5  # of the unknowns per level, so that the last level dominates the cost
SMALLEST = 2.0**-36  # of a cell that is still refined, relative to its coordinates


def largest_share(comm: Comm, indicators: Floats, weights: Floats, fraction: float) -> Mask:
    """The cells with the largest indicators that together have `fraction` of the weights.

    With the indicators as weights this is Dörfler's marking. Indicators that agree to three digits
    count as equal, so that neither rounding nor the number of ranks breaks a symmetry.
    """
    # The bits of a positive float are ordered as the float is.
    keys = ((np.array(np.inf).view(np.int64) - indicators.astype(np.float64).view(np.int64)) >> 43).clip(min=0)
    (threshold,) = weighted_quantiles(comm, keys, weights, np.array([fraction * total(comm, weights)]))
    return (keys <= threshold) & (indicators > 0)


def next_mesh(
    mesh: Mesh, indicators: Floats, data: CellData, excess: float, settings: Settings
) -> tuple[Mesh, CellData] | None:
    """Refine a mesh whose gap is `excess` times too wide, and carry `data` along; None if max_dofs forbids.

    The indicators go along as "inherited", to show on the next level where refinement did little.
    """
    comm, degree = mesh.comm, min(settings.degree, settings.flux_degree)
    if settings.refinement == "uniform":
        steps = [refine(mesh, np.ones(mesh.local_cells, dtype=bool))]
        return _carried(steps, data) if count_unknowns(steps[0].fine, settings.degree) <= settings.max_dofs else None

    # Halving a cell where the solution is smooth divides its indicator by 4^k.
    usual, finishing = GROWTH ** (-2 * degree / mesh.dimension), 0.6 / excess
    remaining = finishing if finishing > 0.4 * usual else usual
    marked = largest_share(comm, indicators, indicators, min((1 - remaining) / (1 - 4.0**-degree), 0.98))
    # At a singularity one child keeps much of its parent's indicator. Halving it twice saves levels.
    stubborn = marked & (indicators > 0.2 * data.get("inherited", np.inf))
    twice = excess > 4 and 0 < total(comm, stubborn) < 0.02 * mesh.global_cells
    data = data | {"inherited": np.where(marked, indicators, np.inf)}

    now = count_unknowns(mesh, settings.degree)
    while anywhere(comm, marked):
        steps = [refine(mesh, marked)]
        if twice:
            steps.append(refine(steps[0].fine, stubborn[steps[0].parents]))
            data["inherited"] = np.where(stubborn, 0.2 * indicators, data["inherited"])
        then = count_unknowns(steps[-1].fine, settings.degree)
        if then <= settings.max_dofs:
            return _carried(steps, data)
        count, room = total(comm, marked), settings.max_dofs - now
        fewer = largest_share(comm, indicators, marked.astype(float), 0.8 * room / (then - now))
        if room < 0.1 * now or total(comm, fewer) >= count:
            break
        marked, twice = fewer, False
    return None


def refinable(mesh: Mesh) -> Mask:
    """The cells whose midpoints floating point still resolves."""
    corners = mesh.vertices.transpose(1, 2, 0)
    return np.abs(corners[1:] - corners[0]).max(axis=(0, 1), initial=0) > SMALLEST * np.abs(corners[0]).max(axis=0)


def _carried(steps: list[Refinement], data: CellData) -> tuple[Mesh, CellData]:
    for step in steps:
        dimension = step.fine.dimension
        data = {name: step.prolong(rows, bernstein.degree_of(dimension, rows)) for name, rows in data.items()}
    return rebalance(steps[-1].fine, data)
