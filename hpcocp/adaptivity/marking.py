"""Where to refine, and the refinement itself. All collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.bounds.duality_constant import Duality
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.mesh.refinement import Refinement, count_unknowns, rebalance, refine
from hpcocp.parallel.collective import Comm, anywhere, total, weighted_quantiles
from hpcocp.problem.settings import Settings
from hpcocp.solvers.start import Start

GROWTH = 2.5  # of the unknowns per level, so that the last level dominates the cost
SMALLEST = 2.0**-36  # of a cell that is still refined, relative to its coordinates


@dataclass(frozen=True, eq=False)
class Carried:
    """A mesh, and what goes along with it from level to level."""

    mesh: Mesh
    start: Start = field(default_factory=Start)
    inherited: Floats | None = None  # [cell]: the indicator of its parent, if that was marked
    dualities: Mapping[str, Duality] = field(default_factory=dict)  # of this mesh, or of ones that it refines

    def arrays(self) -> CellData:
        return self.start.arrays() | ({} if self.inherited is None else {"inherited": self.inherited})

    @classmethod
    def of_arrays(cls, mesh: Mesh, arrays: CellData) -> "Carried":
        start = {name: values for name, values in arrays.items() if name != "inherited"}
        return cls(mesh, Start(**start), arrays.get("inherited"))


def largest_share(comm: Comm, indicators: Floats, weights: Floats, fraction: float) -> Mask:
    """The cells with the largest indicators that together have `fraction` of the weights.

    With the indicators as weights this is Dörfler's marking. Indicators that agree to three digits
    count as equal, so that neither rounding nor the number of ranks breaks a symmetry.
    """
    # The bits of a positive float are ordered as the float is.
    keys = ((np.array(np.inf).view(np.int64) - indicators.astype(np.float64).view(np.int64)) >> 43).clip(min=0)
    (threshold,) = weighted_quantiles(comm, keys, weights, np.array([fraction * total(comm, weights)]))
    return (keys <= threshold) & (indicators > 0)


def next_mesh(carried: Carried, indicators: Floats, excess: float, settings: Settings) -> Carried | None:
    """Refine a mesh whose gap is `excess` times too wide; None if max_dofs forbids."""
    mesh = carried.mesh
    comm, degree = mesh.comm, min(settings.degree, settings.flux_degree)
    if settings.refinement == "uniform":
        steps = [refine(mesh, np.ones(mesh.local_cells, dtype=bool))]
        return _through(steps, carried) if count_unknowns(steps[0].fine, settings.degree) <= settings.max_dofs else None

    # Halving a cell where the solution is smooth divides its indicator by 4^k.
    usual, finishing = GROWTH ** (-2 * degree / mesh.dimension), 0.6 / excess
    remaining = finishing if finishing > 0.4 * usual else usual
    marked = largest_share(comm, indicators, indicators, min((1 - remaining) / (1 - 4.0**-degree), 0.98))
    # At a singularity one child keeps much of its parent's indicator. Halving it twice saves levels.
    stubborn = marked & (indicators > 0.2 * (np.inf if carried.inherited is None else carried.inherited))
    twice = excess > 4 and 0 < total(comm, stubborn) < 0.02 * mesh.global_cells
    inherited = np.where(marked, indicators, np.inf)

    now = count_unknowns(mesh, settings.degree)
    while anywhere(comm, marked):
        steps = [refine(mesh, marked)]
        if twice:
            steps.append(refine(steps[0].fine, stubborn[steps[0].parents]))
            inherited = np.where(stubborn, 0.2 * indicators, inherited)
        then = count_unknowns(steps[-1].fine, settings.degree)
        if then <= settings.max_dofs:
            return _through(steps, replace(carried, inherited=inherited))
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


def _through(steps: list[Refinement], carried: Carried) -> Carried:
    arrays = carried.arrays()
    for step in steps:
        arrays = step.carry(arrays)
    return replace(Carried.of_arrays(*rebalance(steps[-1].fine, arrays)), dualities=carried.dualities)
