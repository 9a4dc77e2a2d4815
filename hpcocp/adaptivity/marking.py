"""Where to refine, and the refinement itself. All collective."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.bounds.duality_constant import Duality
from hpcocp.fields import bernstein
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.mesh.refinement import Refinement, count_unknowns, rebalance, refine
from hpcocp.parallel.collective import Comm, anywhere, total, weighted_quantiles
from hpcocp.problem.settings import Settings
from hpcocp.solvers.start import Start

GROWTH = 2.5  # of the unknowns per level, so that the last level dominates the cost
LEAST_GROWTH = 1.25  # that is worth a level, near the tolerance or near max_dofs
NEAR = 16  # times the tolerance
FULL = 0.85  # of the growth that max_dofs allows, which a last level should reach
MOST_TRIES = 5
HALVED = 0.75  # of the marked indicators' sum, in 3D
SMALLEST = 2.0**-36  # of a cell that is still refined, relative to its coordinates


@dataclass(frozen=True, eq=False)
class Carried:
    """A mesh, and what goes along with it from level to level."""

    mesh: Mesh
    degree: int
    may_rise: bool = False  # whether later levels may have a higher degree
    start: Start = field(default_factory=Start)
    inherited: Floats | None = None  # [cell]: the indicator of its parent, if that was marked
    dualities: Mapping[str, Duality] = field(default_factory=dict)  # of this mesh, or of ones that it refines

    def arrays(self) -> CellData:
        return self.start.arrays() | ({} if self.inherited is None else {"inherited": self.inherited})

    def on(self, mesh: Mesh, arrays: CellData) -> "Carried":
        start = {name: values for name, values in arrays.items() if name != "inherited"}
        return replace(self, mesh=mesh, start=Start(**start), inherited=arrays.get("inherited"))

    def raised(self) -> "Carried":
        """On the same mesh, with the next degree. The indicators will not compare with their parents'."""
        table = bernstein.elevation(self.mesh.dimension, self.degree, self.degree + 1)
        start = Start(**{name: values @ table for name, values in self.start.arrays().items()})
        return replace(self, degree=self.degree + 1, start=start, inherited=None)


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
    mesh, settings = carried.mesh, settings.at_degree(carried.degree)
    comm, degree = mesh.comm, min(settings.degree, settings.flux_degree)
    if settings.refinement == "uniform":
        steps = [refine(mesh, np.ones(mesh.local_cells, dtype=bool))]
        return _through(steps, carried) if count_unknowns(steps[0].fine, settings.degree) <= settings.max_dofs else None

    # Halving a cell where the solution is smooth divides its indicator by 4^k.
    usual, finishing = GROWTH ** (-2 * degree / mesh.dimension), 0.6 / excess
    may_finish = finishing > 0.4 * usual
    marked = largest_share(
        comm, indicators, indicators, min((1 - (finishing if may_finish else usual)) / (1 - 4.0**-degree), 0.98)
    )
    # At a singularity one child keeps much of its parent's indicator. Halving it twice saves levels.
    stubborn = marked & (indicators > 0.2 * (np.inf if carried.inherited is None else carried.inherited))
    if not (excess > 4 and total(comm, stubborn) < 0.02 * mesh.global_cells):
        stubborn[:] = False

    found = _sized(mesh, indicators, marked, stubborn, excess, settings)
    if found is None:
        return None
    inherited = np.where(found.stubborn, 0.2, 1) * np.where(found.halved, indicators, np.inf)
    return _through(found.steps, replace(carried, inherited=inherited))


class _Trial:
    def __init__(self, mesh: Mesh, indicators: Floats, marked: Mask, stubborn: Mask, degree: int) -> None:
        halved = marked
        if (
            mesh.dimension == 3
        ):  # conformity makes dozens of tetrahedra for each that is halved, so the lesser are only bisected
            halved = marked & largest_share(mesh.comm, indicators, indicators * marked, HALVED)
        self.halved, self.stubborn, self.steps = halved, stubborn & halved, [refine(mesh, halved, marked & ~halved)]
        if anywhere(mesh.comm, self.stubborn):
            self.steps.append(refine(self.steps[0].fine, self.stubborn[self.steps[0].parents]))
        self.count, self.unknowns = total(mesh.comm, marked), count_unknowns(self.steps[-1].fine, degree)


def _sized(
    mesh: Mesh, indicators: Floats, marked: Mask, stubborn: Mask, excess: float, settings: Settings
) -> _Trial | None:
    """Mark more cells or fewer, so that neither this level nor the next adds only a few percent of unknowns."""
    comm, most, now = mesh.comm, settings.max_dofs, count_unknowns(mesh, settings.degree)
    trial = _Trial(mesh, indicators, marked, stubborn, settings.degree)
    if trial.unknowns > most and most < LEAST_GROWTH * now:
        return None
    if LEAST_GROWTH * trial.unknowns > most:  # this level will be the last
        low, high = now + FULL * (most - now), float(most)
    elif excess < NEAR:
        low, high = LEAST_GROWTH * now, max(trial.unknowns, min(LEAST_GROWTH**2 * now, most))
    else:
        return trial

    best, counts, candidates = None, set[float](), (indicators > 0).astype(float)
    for tries in itertools.count():
        if trial.unknowns <= most and (best is None or trial.unknowns > best.unknowns):
            best = trial
        if low <= trial.unknowns <= high or (best and tries >= MOST_TRIES):
            break
        counts.add(trial.count)
        # Once the usual tries are spent, only a mesh that fits is sought.
        factor = ((low + high) / 2 - now) / (trial.unknowns - now) if tries < MOST_TRIES else 0.5
        marked = largest_share(comm, indicators, candidates, min(factor * trial.count / total(comm, candidates), 1))
        if total(comm, marked) in counts:  # the indicators tie
            break
        trial = _Trial(mesh, indicators, marked, stubborn, settings.degree)
    return best


def refinable(mesh: Mesh) -> Mask:
    """The cells whose midpoints floating point still resolves."""
    corners = mesh.vertices.transpose(1, 2, 0)
    return np.abs(corners[1:] - corners[0]).max(axis=(0, 1), initial=0) > SMALLEST * np.abs(corners[0]).max(axis=0)


def _through(steps: list[Refinement], carried: Carried) -> Carried:
    arrays = carried.arrays()
    for step in steps:
        arrays = step.carry(arrays)
    return carried.on(*rebalance(steps[-1].fine, arrays))
