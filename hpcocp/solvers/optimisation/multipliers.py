"""The multipliers at which a control keeps its constraints, by Newton's method on their concave dual function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.errors import SolverError
from hpcocp.problem.constraints import Ball, Constraint
from hpcocp.solvers.optimisation.line_search import FLAT_ENOUGH, find_root
from hpcocp.solvers.optimisation.quadratic_program import NOISE, Program, minimise

Usages = Callable[[Floats], tuple[Floats, Floats]]  # the usages at some μ, and their sizes

MAX_STEPS = 60
PATIENCE = 12  # steps, after which each further one doubles the bands, since the usages must be noisy
REGULARISATION = 1e-10  # the share of the response without a box that keeps the Newton matrix regular


@dataclass(frozen=True, eq=False)
class Rows:
    """What the search needs to know of each condition G_j(v) − (compliances μ)_j ≤ L_j."""

    keys: list[str]
    is_ball: Mask
    breadths: Floats
    compliances: Floats  # [row, row]
    is_free: Mask  # whether it is an equation, whose μ has either sign

    @classmethod
    def of(cls, constraints: Sequence[Constraint]) -> "Rows":
        count, is_ball = len(constraints), np.array([isinstance(each, Ball) for each in constraints], dtype=bool)
        keys, breadths = [each.key for each in constraints], np.array([each.breadth for each in constraints])
        return cls(keys, is_ball, breadths, np.zeros((count, count)), np.zeros(count, dtype=bool))

    def __add__(self, other: "Rows") -> "Rows":
        is_ball, is_free = np.append(self.is_ball, other.is_ball), np.append(self.is_free, other.is_free)
        count = len(self.keys)
        compliances = np.pad(self.compliances, (0, len(other.keys))) + np.pad(other.compliances, (count, 0))
        return Rows(self.keys + other.keys, is_ball, np.append(self.breadths, other.breadths), compliances, is_free)


@dataclass(frozen=True, eq=False)
class MultiplierSearch:
    """A search for μ ≥ 0 at which each usage keeps its limit, and has μ = 0 or is within a band below that limit.

    The usages and their responses hold the rows' compliances.
    """

    rows: Rows
    limits: Floats
    measure: Usages
    response: Callable[[Floats], tuple[Floats, Floats]]  # about −∂G_i/∂μ_j, and its diagonal if nothing were clipped
    free_sizes: Callable[[], Floats]  # the sizes for a control that neither the box nor the kink holds back
    accuracy: float  # the bands' width, relative to the sizes

    def run(self, guess: Floats | None = None, insist: bool = True) -> Floats:
        """Return the multipliers. Raise a SolverError that names the limits that could not be kept, if we `insist`."""
        count, breadths = len(self.limits), self.rows.breadths
        multipliers = np.zeros(count) if guess is None else guess.copy()
        usages, sizes = self.measure(multipliers)
        noise = np.zeros(count)  # what rounding does to the usages
        for step in range(MAX_STEPS):
            if np.any(at_rest := (sizes == 0) & (usages > self.limits)):  # a tiny limit alone gives the band no scale
                noise = np.where(at_rest, NOISE * self.free_sizes(), noise)
            scales = np.where(self.rows.is_ball, self.limits, np.maximum(sizes, np.abs(self.limits)))
            wanted = np.maximum(self.accuracy * scales, noise)
            bands = np.minimum(2.0 ** max(step - PATIENCE, 0) * wanted, breadths / 2)
            if self._is_met(multipliers, usages, bands):
                return multipliers
            matrix, unclipped = self.response(multipliers)
            noise = NOISE * np.abs(matrix) @ np.abs(multipliers)
            direction = self._newton_step(multipliers, usages, self.limits - bands / 2, matrix, unclipped)
            found = self._search_line(multipliers, direction, usages, bands)
            if found is None:
                break
            multipliers, usages, sizes = found
        broken = [self.rows.keys[j] for j in np.flatnonzero((usages > self.limits) & ~self.rows.is_free).tolist()]
        if broken and insist:
            narrow = np.any((usages > self.limits) & (breadths < self.accuracy * sizes))
            cause = ": a budget's two ends are too close for rounding, at this size of the control" if narrow else ""
            raise SolverError(f"no multipliers make the control keep {' and '.join(broken)}{cause}")
        return multipliers

    def _newton_step(self, start: Floats, usages: Floats, aims: Floats, matrix: Floats, unclipped: Floats) -> Floats:
        """Return the step from μ = `start` to the maximum over μ ≥ 0 of the dual function's quadratic model."""
        if len(start) == 1 and matrix[0, 0] > 0:  # on a small mesh the program would take half of the search's time
            step = (usages - aims) / matrix[0]
            if self.rows.is_ball[0] and aims[0] > 0 and usages[0] > NOISE * aims[0]:
                # Newton's step for 1/‖v‖, which is linear in μ without a box. Beside a budget it would overshoot.
                ratio = aims / usages
                step *= 2 / (ratio + np.sqrt(ratio))
            return np.maximum(step, self._least - start)
        # Where everything is clipped the dual function is linear, and the line search must find its end.
        matrix = matrix + np.diag(np.where(np.diag(matrix) > 0, REGULARISATION, 1.0) * unclipped)
        program = Program(
            hessian=matrix,
            gradient=aims - usages,
            lower=self._least,
            upper=np.full(len(start), np.inf),
            rows=np.zeros((0, len(start))),
            limits=np.zeros(0),
        )
        return minimise(program, start)[0] - start

    @property
    def _least(self) -> Floats:
        return np.where(self.rows.is_free, -np.inf, 0.0)

    def _is_met(self, multipliers: Floats, usages: Floats, bands: Floats) -> bool:
        return bool(np.all((usages <= self.limits) & ((multipliers == self._least) | (usages >= self.limits - bands))))

    def _search_line(
        self, start: Floats, direction: Floats, usages: Floats, bands: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """Return μ, the usages and their sizes near the dual function's maximum on a ray, or None if it has none."""
        aims, falling = self.limits - bands / 2, (direction < 0) & ~self.rows.is_free

        @cache
        def trial(t: float) -> tuple[Floats, Floats, Floats]:
            multipliers = np.where(falling & (start <= -t * direction), 0.0, start + t * direction)
            return multipliers, *self.measure(multipliers)

        def slope(t: float) -> float:
            multipliers, usages, _ = trial(t)
            return 0.0 if self._is_met(multipliers, usages, bands) else float((usages - aims) @ direction)

        initial = float((usages - aims) @ direction)
        tolerance = max(FLAT_ENOUGH * initial, float(bands @ np.abs(direction)) / 2)
        longest = float(np.min(-start[falling] / direction[falling], initial=np.inf))
        resolution = NOISE * min(np.abs(start[direction != 0] / direction[direction != 0]), default=0.0)
        length = find_root(slope, initial, tolerance, longest=longest, resolution=resolution)
        return None if length == math.inf else trial(length)
