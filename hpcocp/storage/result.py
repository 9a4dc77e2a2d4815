"""What a run returns: its bounds, and the functions to which they belong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hpcocp.adaptivity.samples import CONTROL_NAMES
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.fields import tape
from hpcocp.fields.expression import Expr
from hpcocp.mesh.location import locate
from hpcocp.parallel.collective import Comm, collectively, reduced
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

_CHUNK = 50_000  # points passed around at a time


@dataclass(frozen=True, eq=False)
class Solution:
    """Functions on this rank's cells. It holds plain arrays only, so a program may keep any number of them."""

    vertices: Floats
    regions: Integers
    supports: Mapping[str, Mask]  # [cell] or [cell, facet], for each function that is a part of the control
    functions: Mapping[str, Expr]

    @classmethod
    def of(
        cls, vertices: Floats, regions: Integers, masks: Sequence[Mask], functions: Mapping[str, Expr]
    ) -> "Solution":
        """`masks` are those of the control's places."""
        return cls(vertices, regions, dict(zip(CONTROL_NAMES, masks, strict=False)), functions)

    @property
    def on_the_boundary(self) -> str | None:
        """The name of the part of the control that lies on facets."""
        return next((name for name, mask in self.supports.items() if mask.ndim == 2), None)


class Result:
    """The outcome of `solve`, `certify` or `load_result`.

    The intervals are None only if the run was stopped before any level ended.
    """

    def __init__(self, comm: Comm, summary: dict[str, Any], solution: Solution | None, folder: Path | None) -> None:
        self.comm, self._solution = comm, solution
        self.summary = summary
        """The contents of summary.json."""
        self.folder = folder
        """Where the run's files are, if it has any."""

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, optimal_cost={self.optimal_cost})"

    def _interval(self, key: str) -> Interval | None:
        return self.summary.get(key) and Interval(**self.summary[key])

    @property
    def status(self) -> str:
        """One of done, limit and interrupted."""
        return str(self.summary["status"])

    @property
    def optimal_cost(self) -> Interval | None:
        """Holds J*."""
        return self._interval("optimal_cost")

    @property
    def control_cost(self) -> Interval | None:
        """Holds J(v), for the control v that `control` evaluates."""
        return self._interval("control_cost")

    @property
    def control_error_squared(self) -> Interval | None:
        """Holds J(v) − J*."""
        return self._interval("control_error_squared")

    @property
    def amplitudes(self) -> dict[str, float]:
        """Those of the certified control, by name."""
        return dict(self.summary.get("amplitudes") or {})

    @property
    def budgets(self) -> dict[str, Interval]:
        """Each holds what the control uses of that budget."""
        return {name: Interval(**used) for name, used in (self.summary.get("budgets") or {}).items()}

    @property
    def control_integrals(self) -> dict[str, float]:
        """∫v on each set by which the case says where the control acts."""
        return dict(self.summary.get("control_integrals") or {})

    @property
    def active_limits(self) -> list[str]:
        """The keys, in the case, of the limits that the control reaches."""
        return list(self.summary.get("active_limits") or [])

    @property
    def terms(self) -> dict[str, float]:
        """The parts of the cost at the computed state; "control" is the control's own. They are values, not bounds."""
        return dict(self.summary.get("terms") or {})

    @property
    def misfits(self) -> dict[str, Interval]:
        """Each holds a term's weighted RMS misfit, for the true state of the control."""
        return {name: Interval(**misfit) for name, misfit in (self.summary.get("misfits") or {}).items() if misfit}

    @property
    def state_ranges(self) -> dict[str, Interval]:
        """The least and the largest samples of the computed state on each term's set. They are no bounds."""
        return {name: Interval(**found) for name, found in (self.summary.get("state_ranges") or {}).items()}

    @property
    def relative_control_distance(self) -> Interval | None:
        """Holds ‖v − u‖/‖v‖, where u is the optimal control. None if α or v is zero."""
        return self._interval("relative_control_distance")

    def control(self, points: ArrayLike) -> Floats:
        """The very control that was certified, at points [point, axis]. Collective; each rank may pass its own.

        It is zero off the control's support, and NaN outside the mesh. Of amplitudes that lie both in regions and on
        the boundary, it is the part in the regions.
        """
        return self._evaluate("control", points)

    def boundary_control(self, points: ArrayLike) -> Floats:
        """The part of the control that lies on the boundary, at points as for `control`."""
        if self._solution is not None and self._solution.on_the_boundary is None:
            raise InputError("this result has no control on the boundary")
        return self._evaluate((self._solution and self._solution.on_the_boundary) or "control", points)

    def state(self, points: ArrayLike) -> Floats:
        """The computed state, at points as for `control`. It approximates the state of that control."""
        return self._evaluate("state", points)

    def _evaluate(self, name: str, points: ArrayLike) -> Floats:
        solution, comm = self._solution, self.comm
        if solution is None or name not in solution.functions:
            raise InputError(
                f"this result has no {name}: "
                + ("a Python callable cannot be stored" if solution else "no level ended")
            )
        dimension = solution.vertices.shape[2]
        with collectively(comm):
            mine = np.asarray(points, dtype=float)
            mine = mine.reshape(0, dimension) if mine.size == 0 else np.atleast_2d(mine)
            if mine.ndim != 2 or mine.shape[1] not in (dimension, 3):
                raise InputError(f"points must have the shape (count, {dimension}), not {mine.shape}")
        values = np.empty(len(mine))
        for root, count in enumerate(comm.allgather(len(mine))):
            for start in range(0, count, _CHUNK):
                chunk = comm.bcast(mine[start : start + _CHUNK, :dimension], root)
                found = _values(comm, solution, name, chunk)
                if root == comm.rank:
                    values[start : start + _CHUNK] = found
        return values


def _values(comm: Comm, solution: Solution, name: str, points: Floats) -> Floats:
    """At points that all ranks have. A point that several cells hold goes to one of them."""
    support = solution.supports.get(name, np.ones(len(solution.vertices), dtype=bool))
    values, claims = np.zeros(len(points)), np.zeros(len(points), dtype=np.int64)
    with collectively(comm):
        which, cells, coordinates = locate(solution.vertices, points)
        claims[which] = 1
        if support.ndim == 1:
            hits, facets = np.flatnonzero(support[cells]), None
        else:
            hits, facets = np.nonzero(support[cells] & (np.abs(coordinates) < 1e-9))
        simplices = Simplices(Watch(comm), solution.vertices[cells[hits]], cells[hits])
        coordinates = coordinates[hits]
        if facets is not None:
            simplices, coordinates = (
                simplices.facets_of(facets),
                coordinates[np.arange(support.shape[1]) != facets[:, None]],
            )
        coordinates = coordinates.reshape(len(hits), simplices.dimension + 1)
        bound = simplices.bind([solution.functions[name]])
        values[which[hits]] = tape.sample(bound, 1, len(hits), coordinates, paired=True)[0, :, 0]
        claims[which[hits]] = 2 + comm.rank
    winners = reduced(comm, claims, MPI.MAX)
    return np.where(winners > 0, reduced(comm, np.where(claims == winners, values, 0.0)), np.nan)
