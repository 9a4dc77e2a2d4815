"""The further solves that the judge may ask for. All collective."""

from contextlib import closing
from functools import cached_property

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Solved
from hpcocp.parallel.multigrid import Multigrid
from hpcocp.problem.functional import Density
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.level import Level, Load

RESPONSE_TOLERANCE = 1e-5  # M_φ need only be well below C_H
FLUX_ACCURACY = 0.03
PROJECTION_TOLERANCE = 1e-9


class AuxiliarySolver:
    """Get it by `Level.shared`. It lasts as long as its level."""

    def __init__(self, level: Level) -> None:
        self._level = level

    @cached_property
    def flux_solver(self) -> FluxSolver:
        return self._level.enter_context(closing(FluxSolver(self._level, many=True)))

    def response(self, load: Density) -> Solved:
        level = self._level
        with level.watch.phase("state"):
            moments = level.load(load)
            vector = level.poisson.solve(level.load_vector(moments), RESPONSE_TOLERANCE / level.looseness)
        return vector, self.flux_for(moments, vector)

    def flux_for(self, load: Load, vector: Floats) -> Floats:
        """For a response. Its majorant enters only a minor term."""
        space = self._level.space
        return self.flux_solver.solve(load, space.function(space.gather(vector)), accuracy=FLUX_ACCURACY).coefficients

    @cached_property
    def _linear_solver(self) -> Multigrid:
        level = self._level
        solver = Multigrid(level.watch, "projection", level.dimension, level.matrix(level.linear, []))
        return level.enter_context(closing(solver))

    def projection(self, residuals: Floats) -> Floats:
        with self._level.watch.phase("state"):
            return self._linear_solver.solve(residuals, PROJECTION_TOLERANCE)
