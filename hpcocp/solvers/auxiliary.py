"""The further solves that the judge may ask for. All collective."""

from contextlib import closing
from functools import cached_property

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Solved
from hpcocp.parallel.multigrid import Multigrid
from hpcocp.problem.functional import Density
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.level import Level

RESPONSE_ACCURACY = 1e-3  # relative to the discretisation error
PROJECTION_TOLERANCE = 1e-9


class AuxiliarySolver:
    """Get it by `Level.shared`. It lasts as long as its level."""

    def __init__(self, level: Level) -> None:
        self._level = level

    @cached_property
    def flux_solver(self) -> FluxSolver:
        return self._level.enter_context(closing(FluxSolver(self._level)))

    def response(self, load: Density) -> Solved:
        level, space = self._level, self._level.space
        with level.watch.phase("state"):
            moments = level.load(load)
            vector = level.poisson.solve(level.load_vector(moments), RESPONSE_ACCURACY * level.resolution / level.looseness)
        return vector, self.flux_solver.solve(moments, space.function(space.gather(vector))).coefficients

    @cached_property
    def _linear_solver(self) -> Multigrid:
        level = self._level
        solver = Multigrid(level.watch, "projection", level.dimension, level.matrix(level.linear, []))
        return level.enter_context(closing(solver))

    def projection(self, residuals: Floats) -> Floats:
        with self._level.watch.phase("state"):
            return self._linear_solver.solve(residuals, PROJECTION_TOLERANCE)
