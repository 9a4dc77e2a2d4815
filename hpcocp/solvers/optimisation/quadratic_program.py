"""Small dense convex quadratic programs, by a primal active-set method. Nothing here communicates.

The matrix may be singular. Every iterate is feasible, so the result is even if the steps run out.
"""

from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.rounding import ROUNDOFF

REGULARISATION = 1e-13  # added to a unit diagonal. It shortens the steps, and does not move the minimum
NOISE = 16 * ROUNDOFF  # of a gradient, relative to its terms
MOST_REFINEMENTS = 8  # full steps with one active set
STEPS_PER_LIMIT = 20


class Program(NamedTuple):
    """Minimise s·(hessian s)/2 + gradient·s over the steps s that keep x + s in the box, and rows (x + s) ≤ limits."""

    hessian: Floats
    gradient: Floats  # at the start x
    lower: Floats
    upper: Floats
    rows: Floats
    limits: Floats


def minimise(program: Program, start: Floats) -> tuple[Floats, Floats]:
    """Return the minimiser and the rows' multipliers. Entries that reach a bound equal it exactly."""
    diagonal, span = np.diag(program.hessian), program.upper - program.lower
    # An unknown with no curvature is scaled so that its gradient would carry it across its range.
    flat = np.abs(program.gradient) / np.where(np.isfinite(span) & (span > 0), span, 1.0)
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.where(flat > 0, flat, 1.0)))
    rows = program.rows * scales
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
    scaled = Program(
        hessian=program.hessian * scales * scales[:, None],
        gradient=program.gradient * scales,
        lower=(program.lower - start) / scales,
        upper=(program.upper - start) / scales,
        rows=rows / lengths[:, None],
        limits=np.maximum(program.limits - program.rows @ start, 0) / lengths,
    )
    step, sides, multipliers = _from_zero(scaled)
    inside = np.clip(start + scales * step, program.lower, program.upper)
    return np.where(sides < 0, program.lower, np.where(sides > 0, program.upper, inside)), multipliers / lengths


def _from_zero(program: Program) -> tuple[Floats, Floats, Floats]:
    """Return the minimiser; the bound, −1 or 1, that is active for each entry; and the rows' multipliers."""
    hessian, linear, lower, upper, rows, limits = program
    x, active = np.zeros(len(linear)), np.zeros(len(limits), dtype=bool)
    multipliers: Floats = np.zeros(len(limits))
    sides = np.where(lower >= 0, -1.0, np.where(upper <= 0, 1.0, 0.0))
    refinements = 0
    for _ in range(STEPS_PER_LIMIT * (len(x) + len(limits) + 2)):
        gradient = linear + hessian @ x
        step, multipliers = _newton_step(hessian, gradient, rows, sides == 0, active)
        force = gradient + multipliers @ rows
        noise = NOISE * (np.abs(linear) + np.abs(hessian) @ np.abs(x) + np.abs(multipliers) @ np.abs(rows))
        if refinements < MOST_REFINEMENTS and np.any((np.abs(force) > noise) & (sides == 0)):
            rising = ~active & (rows @ step > NOISE * np.abs(rows) @ np.abs(step))
            with np.errstate(divide="ignore", invalid="ignore"):
                to_bounds = np.where(step == 0, np.inf, (np.where(step > 0, upper, lower) - x) / step)
                to_rows = np.where(rising, (limits - rows @ x) / (rows @ step), np.inf)
            reaches = np.maximum(np.append(to_bounds, to_rows), 0)
            first = int(np.argmin(reaches))
            x += min(reaches[first], 1.0) * step
            refinements = refinements + 1 if reaches[first] >= 1 else 0
            if reaches[first] < 1 and first < len(x):
                sides[first] = np.sign(step[first])
            elif reaches[first] < 1:
                active[first - len(x)] = True
            continue
        # This active set is settled. Let go of the limit that pulls hardest, if any does.
        of_bounds = np.where(lower < upper, sides * force - noise, 0)
        pulls = np.append(of_bounds, np.where(active, -multipliers - noise.min(), 0))
        worst = int(np.argmax(pulls))
        refinements = 0
        if pulls[worst] <= 0:
            break
        if worst < len(x):
            sides[worst] = 0
        else:
            active[worst - len(x)] = False
    return x, sides, np.maximum(multipliers, 0)


def _newton_step(hessian: Floats, gradient: Floats, rows: Floats, free: Mask, active: Mask) -> tuple[Floats, Floats]:
    """Return the step of the free entries within the null space of the active rows, and those rows' multipliers."""
    step, multipliers = np.zeros(len(free)), np.zeros(len(active))
    normals = rows[active][:, free]
    matrix = hessian[np.ix_(free, free)] + REGULARISATION * np.eye(np.sum(free))
    if not active.any():
        step[free] = -np.linalg.solve(matrix, gradient[free])
        return step, multipliers
    null = np.linalg.qr(normals.T, mode="complete")[0][:, len(normals) :]
    step[free] = -null @ np.linalg.solve(null.T @ matrix @ null, gradient[free] @ null)
    multipliers[active] = -np.linalg.lstsq(normals.T, gradient[free], rcond=None)[0]
    return step, multipliers
