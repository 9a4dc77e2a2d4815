"""Refinement in several passes, between which the indicators are forecast, so that a level gains much. Collective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.refinement import Refinement
from hpcocp.parallel.collective import total

MOST_PASSES = 16
PER_PASS = 0.8  # of the error: the most that one pass aims to remove
NEARLY = 0.85  # of the growth that is allowed, at which no further pass is made
LEAST_CAUTION = 0.2  # the least share of the room at which a pass is tried again that has overfilled it
KEPT_BY_A_DEGREE = 0.5, 0.12  # the share of the error that the next degree leaves at a singularity, and elsewhere


@dataclass(frozen=True, eq=False)
class Forecast(ABC):
    """A mesh that has not been solved on, with the indicators that it is expected to have, as shares of the gap."""

    level_state: LevelState  # its functions keep their degree, since their highest terms may guide the refinement
    degree: int
    indicators: Floats
    singular: Mask  # [cell, corner] of triangles, or [cell, edge] of tetrahedra

    @property
    def cells(self) -> int:
        return self.level_state.mesh.global_cells

    @property
    def error(self) -> float:
        return total(self.level_state.mesh.comm, self.indicators)

    def raised(self) -> Self:
        """Go to the next degree."""
        at_singularities, elsewhere = KEPT_BY_A_DEGREE
        kept = elsewhere + (at_singularities - elsewhere) * self.singular.any(axis=1)
        return replace(self, degree=self.degree + 1, indicators=kept * self.indicators)

    def passes(self, goal: float, least_cells: float, most_cells: float, limit: float) -> list[Self]:
        """Return the mesh after each pass, until the error is at its goal with enough cells, or the room is full.

        The last may have somewhat more than the `most_cells`, but none is beyond the `limit`.
        """
        found, enough = [self], self.cells + NEARLY * (most_cells - self.cells)
        limit = min(limit, self.cells + (most_cells - self.cells) / NEARLY)
        caution = 1.0
        for _ in range(MOST_PASSES):
            last = found[-1]
            error, lacking, room = last.error, least_cells - last.cells, most_cells - last.cells
            if last.cells >= enough or (error <= goal and lacking <= 0):
                break
            wanted = PER_PASS * error if lacking > 0 else min(PER_PASS * error, error - NEARLY * goal)
            added = room if error > goal else min(lacking / NEARLY, room)
            following = last.refined(caution * wanted, caution * added)
            if following is None:
                break
            if following.cells <= limit:
                found.append(following)
            elif (caution := caution * NEARLY * room / (following.cells - last.cells)) < LEAST_CAUTION:
                break  # too many cells tie
        return found[1:]

    def _on(self, step: Refinement, indicators: Floats, singular: Mask) -> Self:
        level_state = self.level_state.on(step.fine, step.carry(self.level_state.arrays()))
        return replace(self, level_state=level_state, indicators=indicators, singular=singular)

    @abstractmethod
    def refined(self, wanted: float, room: float) -> Self | None:
        """Make a pass that removes about so much of the error, with at most about `room` more cells, if any can."""

    @abstractmethod
    def after(self, step: Refinement) -> Self:
        """Deal out the indicators to the children of a refinement that has another purpose."""
