"""The coupled system's preconditioners, from the cheapest to the most robust. All collective."""

from collections.abc import Callable
from functools import partial

from hpcocp.arrays import Floats
from hpcocp.linalg.krylov import Matrix
from hpcocp.solvers.kkt.coupled_jacobian import CoupledJacobian, TrackingJacobian
from hpcocp.solvers.kkt.jacobian import Jacobian, TooSlow
from hpcocp.solvers.kkt.monolithic_jacobian import MonolithicJacobian
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.observation import Observation

Rung = Callable[[ControlPoints, Matrix, Observation], CoupledJacobian]

# Unknowns of a space, by dimension. Its system is factorised at once, without a try of multigrid, or at most.
SMALL, CHEAP, AFFORDABLE = {2: 3000, 3: 1500}, {2: 40_000, 3: 15_000}, {2: 400_000, 3: 60_000}
PATIENCE = 40  # iterations of one solve, after which the next rung is taken
LAST_PATIENCE = 300  # the same for the last factorisation


def rungs_for(assembly: Assembly) -> list[Rung]:
    """The last is the only one that needs no factorisation, and takes over if all others fail."""
    size, linear, d = assembly.space.global_size, assembly.linear.global_size, assembly.dimension
    two_levels = (
        assembly.degree > 1
        and size > SMALL[d]
        and 0 < linear <= AFFORDABLE[d]
        and not assembly.form.metric.is_stretched
    )
    spaces = [assembly.linear] * two_levels + [assembly.space] * (0 < size <= AFFORDABLE[d])
    rungs: list[Rung] = [partial(MonolithicJacobian, coarse=space) for space in spaces]
    if spaces and spaces[0].global_size > CHEAP[d]:
        rungs.insert(0, TrackingJacobian)
    return [*rungs, TrackingJacobian]


class Ladder(Jacobian):
    def __init__(self, points: ControlPoints, matrix: Matrix, observation: Observation, rungs: list[Rung]) -> None:
        """A rung that proves too slow is taken out of `rungs`, so that later models skip it."""
        self._arguments, self._rungs = (points, matrix, observation), rungs
        self._current = self._made()

    def _made(self) -> CoupledJacobian:
        jacobian = self._rungs[0](*self._arguments)
        jacobian.patience = {1: None, 2: LAST_PATIENCE}.get(len(self._rungs), PATIENCE)
        self.loosest = jacobian.loosest
        return jacobian

    def _climb(self) -> None:
        self._current.close()
        del self._rungs[0]
        self._current = self._made()
        self.update(*self._linearisation)

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        self._linearisation = slope, corrections
        try:
            self._current.update(slope, corrections)
        except TooSlow:
            self._climb()

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        while True:
            try:
                return self._current.solve(residual, tolerance)
            except TooSlow:
                self._climb()

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        return self._current.relative_error(residual, x, state_energy)

    def close(self) -> None:
        self._current.close()
