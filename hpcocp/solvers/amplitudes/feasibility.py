"""Amplitudes that the judge will admit: within their box, and inside each budget by its rounding errors.

The outputs' limits are further inequalities, whose margins are the caller's. Nothing here communicates.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import SolverError
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.rounding import ROUNDOFF
from hpcocp.solvers.optimisation.quadratic_program import Program, minimise

MOST_TIGHTENINGS = 30
LEAST_ENTRY = 1e-8  # of the linear program's matrix; its solver drops much smaller ones
FAR = 1e30  # a limit that its solver takes for none
AMPLE = 1e-4  # a room, relative to the amplitudes
NO_VIOLATION = 1e-8  # relative to that of the start


class Inequalities(NamedTuple):
    """The conditions rows a ≤ limits."""

    rows: Floats
    limits: Floats


def is_admissible(amplitudes: Amplitudes, values: Floats) -> bool:
    """Return whether the values lie in the box, and are shown to keep every budget."""
    lower, upper = amplitudes.box
    pairs = zip(amplitudes.constraints, amplitudes.usages(values), strict=True)
    kept = all(usage.interval.upper <= constraint.limit.lower for constraint, usage in pairs)
    return kept and bool(np.all((lower <= values) & (values <= upper)))


def admissible_minimum(
    amplitudes: Amplitudes, hessian: Floats, gradient: Floats, at: Floats, kept: Inequalities | None = None
) -> tuple[Floats, Floats]:
    """Minimise the quadratic with this `gradient` at `at`, and break the `kept` rows no more than `at` does.

    Return the amplitudes, and the multipliers of the budgets and then of those rows.
    """
    kept = kept or Inequalities(np.zeros((0, len(at))), np.zeros(0))
    (lower, upper), (rows, radii) = amplitudes.box, amplitudes.unit_usages
    limits = np.array([constraint.limit.lower for constraint in amplitudes.constraints])
    interior, start = amplitudes.interior, np.clip(at, lower, upper)
    margins = np.zeros(len(limits))
    rooms = limits - rows @ interior
    for _ in range(MOST_TIGHTENINGS):
        # The start must be feasible, so it goes towards the interior as far as that needs.
        excess = np.maximum(rows @ start - (limits - margins), 0)
        share = min(float(np.max(excess / np.maximum(excess + rooms - margins, 1e-300), initial=0)), 1.0)
        start = np.clip(start + share * (interior - start), lower, upper)
        both = np.concatenate([rows, kept.rows]), np.append(limits - margins, kept.limits)
        program = Program(hessian, gradient + hessian @ (start - at), lower, upper, *both)
        start, multipliers = minimise(program, start)
        if not np.isfinite(start).all():
            break
        if is_admissible(amplitudes, start):
            return start, multipliers
        margins = 2 * margins + (radii + ROUNDOFF * np.abs(rows)) @ np.abs(start)
        if np.any(margins > rooms / 2):  # these amplitudes are far larger than the limits suggested
            deeper, _ = interior_point(amplitudes, start)
            interior = deeper if is_admissible(amplitudes, deeper) else interior
            rooms = limits - rows @ interior
        margins = np.minimum(margins, rooms / 2)
    raise SolverError("no amplitudes were found that are shown to keep their budgets")


def projected(amplitudes: Amplitudes, values: Floats) -> Floats:
    """Return the admissible amplitudes that are nearest in Σ ‖b_i‖² δ_i²."""
    if is_admissible(amplitudes, values):
        return values
    weights = np.sum(amplitudes.norms**2, axis=0)
    return admissible_minimum(amplitudes, np.diag(weights), np.zeros(len(values)), values)[0]


def first_guess(amplitudes: Amplitudes) -> Floats:
    """Return admissible amplitudes that are not needlessly large."""
    nearest = np.clip(0.0, *amplitudes.box)
    return nearest if is_admissible(amplitudes, nearest) else amplitudes.interior


def least_violation(amplitudes: Amplitudes, kept: Inequalities, start: Floats) -> tuple[Floats, Floats | None]:
    """Move admissible amplitudes to where they keep these rows too, or else break them as little as can be.

    In that case, also return the multipliers of the budgets and then of the rows, which show that no more can be had.
    """
    if np.all(kept.rows @ start <= kept.limits):
        return start, None
    (lower, upper), budgets = amplitudes.box, len(amplitudes.constraints)
    rows = np.concatenate([amplitudes.unit_usages.centre, kept.rows])
    limits = np.append([constraint.limit.lower for constraint in amplitudes.constraints], kept.limits)
    # In these units each profile has the same norm, and the rows and the largest violation are of order one.
    norms = np.linalg.norm(amplitudes.norms, axis=0)
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows / norms, axis=1), 1.0)
    rooms = (limits - rows @ start) / lengths
    size, violations = -rooms.min(), np.eye(len(rows))[:, budgets:]
    with np.errstate(over="ignore"):
        rooms, ends = np.minimum(rooms / size, FAR), (np.array([lower, upper]) - start) * norms / size
    found = _linear_program(
        np.append(np.zeros(len(start)), np.ones(len(kept.rows))),
        np.column_stack([rows / norms / lengths[:, None], -violations]),
        rooms,
        [*zip(*ends, strict=True), *[(0, None)] * len(kept.rows)],
    )
    values = np.clip(start + size / norms * found.x[: len(start)], lower, upper)
    return values, -found.ineqlin.marginals / lengths if found.fun > NO_VIOLATION else None


def _linear_program(costs: Floats, rows: Floats, limits: Floats, bounds: list[Any]) -> Any:
    from scipy.optimize import linprog  # slow to import, and only budgets and limits need it

    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(costs, rows, limits, bounds=bounds, options=tolerances)
    if not found.success:
        raise SolverError(f"the search for amplitudes within their limits failed: {found.message}")
    return found


def interior_point(amplitudes: Amplitudes, typical: Floats | None = None) -> tuple[Floats, list[int]]:
    """Return amplitudes in the box that leave the budgets room, and the constraints that limit it.

    If it can be had, the room is ample for the rounding errors of `typical` amplitudes.
    """
    (lower, upper), constraints = amplitudes.box, amplitudes.constraints
    nearest = np.clip(0.0, lower, upper)
    if not constraints:
        return nearest, []
    # In these units each profile has the same norm, and the rows and the limits are of order one.
    rows, norms = amplitudes.unit_usages.centre, np.linalg.norm(amplitudes.norms, axis=0)
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows / norms, axis=1), 1.0)
    rooms = (np.array([constraint.limit.lower for constraint in constraints]) - rows @ nearest) / lengths
    spans = np.where(np.isfinite(upper - lower), upper - lower, 0) * norms
    # A limit that is far away, such as 1e30 for none, must not set the unit.
    needed = max(-rooms.min(), AMPLE * np.max(norms * np.abs(nearest if typical is None else typical)))
    size = max(needed, min(np.abs(rooms[rooms != 0]), default=0.0)) or spans.max() or 1.0
    with np.errstate(over="ignore"):
        breadths = np.minimum(np.array([constraint.breadth for constraint in constraints]) / lengths / size, 1)
        rooms = np.minimum(rooms / size, FAR)
        ends = (np.column_stack([lower, upper]).T - nearest) * norms / size
    found = _linear_program(
        np.append(np.zeros(len(lower)), -1.0),
        np.column_stack([rows / norms / lengths[:, None], np.maximum(breadths, LEAST_ENTRY)]),
        rooms,
        [*zip(*ends, strict=True), (None, 0.5)],
    )
    interior = np.clip(nearest + size / norms * found.x[:-1], lower, upper)
    return interior, np.flatnonzero(found.ineqlin.marginals).tolist()
