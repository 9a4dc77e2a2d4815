"""What a run returns: its bounds, and the functions to which they belong."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.mesh.given_grid import GivenGrid
from hpcocp.parallel.collective import Comm, collectively
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.as_dolfinx import DolfinxResult, as_dolfinx
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import interval_of

_CHUNK = 50_000  # points passed around at a time
_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextmanager
def on_this_rank_alone() -> Iterator[None]:
    """Mark a call of a user's function as one that the other ranks do not make too."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@dataclass(frozen=True)
class ControlFunction:
    """A result's control at points [axis, point], as dolfinx passes them. Calling it is collective."""

    result: "Result"

    def __call__(self, x: ArrayLike) -> Floats:
        return self.result.control(np.transpose(x))


class Result:
    """The outcome of `solve`, `certify` or `load_result`.

    The intervals are None only if the run was stopped before any level ended.
    """

    def __init__(
        self,
        comm: Comm,
        summary: dict[str, Any],
        solution: Solution | None,
        folder: Path | None,
        given: GivenGrid | None = None,
    ) -> None:
        self.comm, self._solution, self._given = comm, solution, given
        self.summary = summary
        """The contents of summary.json."""
        self.folder = folder
        """Where the run's files are, if it has any."""

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, optimal_cost={self.optimal_cost!r})"

    def _interval(self, key: str) -> Interval | None:
        return self.summary[key] and interval_of(self.summary[key])

    def _intervals(self, key: str) -> dict[str, Interval]:
        return {name: interval_of(ends) for name, ends in (self.summary[key] or {}).items()}

    @property
    def status(self) -> str:
        """One of done, limit and interrupted."""
        return str(self.summary["status"])

    @property
    def proved(self) -> bool:
        """Whether there are intervals, and they assume nothing."""
        return self.optimal_cost is not None and not self.assumptions

    @property
    def assumptions(self) -> list[str]:
        """What the intervals rest on, and could not be proved."""
        return list(self.summary["assumptions"])

    @property
    def warnings(self) -> list[str]:
        """Why the intervals are wider, or the run was slower, than they might be."""
        return list(self.summary["warnings"])

    @property
    def optimal_cost(self) -> Interval | None:
        """An interval that holds J*. Its upper end is infinite until some control is proved feasible."""
        return self._interval("optimal_cost")

    @property
    def control_cost(self) -> Interval | None:
        """An interval that holds J(v), for the control v that `control` evaluates."""
        return self._interval("control_cost")

    @property
    def control_error_squared(self) -> Interval | None:
        """An interval that holds J(v) − J*."""
        return self._interval("control_error_squared")

    @property
    def amplitudes(self) -> dict[str, float]:
        """The amplitudes of the certified control, by name."""
        return dict(self.summary["amplitudes"] or {})

    @property
    def optimal_amplitudes(self) -> dict[str, Interval]:
        """For each amplitude, an interval that holds its optimal value. An end without a bound is infinite."""
        return self._intervals("optimal_amplitudes")

    @property
    def amplitude_deviations(self) -> dict[str, float]:
        """For each amplitude, its standard deviation. It is infinite if the sensors do not determine the amplitude."""
        deviations = self.summary["amplitude_deviations"] or {}
        return {name: math.inf if value is None else value for name, value in deviations.items()}

    @property
    def feasible(self) -> bool:
        """Whether the control is proved to keep all hard limits."""
        return bool(self.summary["feasible"])

    @property
    def outputs(self) -> dict[str, Interval]:
        """For each output, an interval that holds its value at the control's true state."""
        return self._intervals("outputs")

    @property
    def responses(self) -> dict[str, dict[str, float]]:
        """For each output, by how much it changes per unit of each amplitude. They are values, not bounds."""
        return {name: dict(row) for name, row in (self.summary["responses"] or {}).items()}

    @property
    def heat_balance(self) -> dict[str, Any]:
        """The heat that leaves by each of the "walls", and that of the "source", the "control" and the "reaction".

        They are values, not bounds.
        """
        return deepcopy(self.summary["heat_balance"] or {})

    @property
    def budgets(self) -> dict[str, Interval]:
        """For each budget, an interval that holds what the control uses of it."""
        return {name: Interval(**used) for name, used in (self.summary["budgets"] or {}).items()}

    @property
    def control_integrals(self) -> dict[str, float]:
        """The integral ∫v on each set by which the case says where the control acts."""
        return dict(self.summary["control_integrals"] or {})

    @property
    def active_limits(self) -> list[str]:
        """The keys, in the case, of the limits that the control reaches."""
        return list(self.summary["active_limits"] or [])

    @property
    def terms(self) -> dict[str, float]:
        """The parts of the cost at the computed state; "control" is the control's own. They are values, not bounds."""
        return dict(self.summary["terms"] or {})

    @property
    def misfits(self) -> dict[str, Interval]:
        """For each term, an interval that holds the weighted RMS misfit of the control's true state."""
        return {name: Interval(**misfit) for name, misfit in (self.summary["misfits"] or {}).items() if misfit}

    @property
    def state_ranges(self) -> dict[str, Interval]:
        """The least and the largest samples of the computed state on each term's set. They are no bounds."""
        return {name: Interval(**found) for name, found in (self.summary["state_ranges"] or {}).items()}

    @property
    def relative_control_distance(self) -> Interval | None:
        """An interval that holds ‖v − u‖/‖v‖, where u is the optimal control. It is None if α or v is zero."""
        return self._interval("relative_control_distance")

    def control(self, points: ArrayLike) -> Floats:
        """Evaluate the very control that was certified, at points [point, axis]. Collective; each rank passes its own.

        It is zero off the control's support, and NaN outside the mesh. Of amplitudes that lie both in regions and on
        the boundary, it is the part in the regions.
        """
        return self._evaluate("control", points)

    @property
    def control_function(self) -> ControlFunction:
        """`control` for points [axis, point]. `Function.interpolate` takes it, and `certify` knows it exactly."""
        return ControlFunction(self)

    def as_dolfinx(self) -> DolfinxResult:
        """Return the last `mesh`, with the `state` and the `control` as Functions of the run's degree. Collective.

        The `adjoint` is a fourth attribute, which is not unpacked. The mesh is the one given to `build_problem`, if the
        run ended on its very cells. The control is sampled at the nodes of a discontinuous space, so it is near the
        certified one and not equal.
        """
        return as_dolfinx(self.comm, solution_of(self, "state"), self.summary["degree"], self._given)

    def boundary_control(self, points: ArrayLike) -> Floats:
        """Evaluate the part of the control that lies on the boundary, at points as for `control`."""
        name = self._solution.on_the_boundary if self._solution else "control"
        if name is None:
            raise InputError("this result has no control on the boundary")
        return self._evaluate(name, points)

    def state(self, points: ArrayLike) -> Floats:
        """Evaluate the computed state, at points as for `control`. It approximates the state of that control."""
        return self._evaluate("state", points)

    def adjoint(self, points: ArrayLike) -> Floats:
        """Evaluate the computed adjoint p of that state, at points as for `control`.

        The derivative of the terms and the outputs with respect to the control is 2p, so without limits u = u^d − p/α.
        """
        return self._evaluate("adjoint", points)

    def _evaluate(self, name: str, points: ArrayLike) -> Floats:
        solution, comm = solution_of(self, name), self.comm
        if _alone.get() and comm.size > 1:
            raise InputError(
                "on several ranks, a result cannot be evaluated inside a function that is being certified; "
                "pass result.control_function itself, or interpolate into a Function first"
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
                found = solution.values(comm, name, chunk)
                if root == comm.rank:
                    values[start : start + _CHUNK] = found
        return values


def solution_of(result: Result, name: str) -> Solution:
    """Return a result's functions, which must include the one of that name."""
    solution = result._solution
    if solution is None:
        raise InputError(f"this result has no {name}: no level ended")
    if name not in solution.functions:
        cause = "a Python callable cannot be stored"
        if name == "adjoint":
            cause = "the release that wrote it did not store one; solve the case again"
        raise InputError(f"this result has no {name}: {cause}")
    return solution
