"""The best amplitudes: one solve for each with one multigrid, and a dense quadratic program. All collective.

The responses' states are kept, as vectors. Their fluxes are made when the judge asks, and dropped after.
"""

import math
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.parallel.collective import on_root, reduced
from hpcocp.parallel.krylov import product
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.functional import Density
from hpcocp.solvers.amplitude_limits import admissible_minimum, first_guess
from hpcocp.solvers.auxiliary import AuxiliarySolver
from hpcocp.solvers.flux import FluxSolver
from hpcocp.solvers.level import Level, Load
from hpcocp.solvers.observation import AdjointLoad, Observation, damped_length, soft_limits
from hpcocp.solvers.state import DiscreteState

# Without α the lower bound is linear in the slopes' errors. So these are relative to the squared discretisation error.
LOAD_ACCURACY, SOLVE_ACCURACY = 1e-2, 1e-5
LOOSEST_SOLVE, TIGHTEST_SOLVE = 1e-10, 1e-14
MAX_MODELS = 100
SETTLED = 1e-3  # a step that ends the iteration, relative to the longest one and to the discretisation error


class AmplitudeSolver:
    """It lasts as long as its level."""

    def __init__(self, level: Level) -> None:
        amplitudes, profiles = level.problem.control, level.spaces.profiles
        assert isinstance(amplitudes, Amplitudes) and profiles
        self._level, self._amplitudes, self._profiles = level, amplitudes, profiles
        self._accuracy = LOAD_ACCURACY * level.resolution
        wanted = max(SOLVE_ACCURACY * level.resolution**2, LOOSEST_SOLVE * (level.problem.settings.tolerance or 0))
        self._tolerance = min(max(wanted / level.looseness**2, TIGHTEST_SOLVE), LOOSEST_SOLVE)
        self._state = DiscreteState(level, level.spaces.liftings[Lift.BOUNDARY], self._accuracy)
        self.steps = 0
        with level.watch.phase("state"):
            data = level.load_vector(self._load(self._state.lifting.data.load))
            self._uncontrolled = self._solve(data + self._state.boundary_load)
            self._responses = np.empty((len(amplitudes.members), level.space.size))
            for index, response in enumerate(self._responses):
                response[:] = self._solve(level.load_vector(self._load_of(index)))

    def _solve(self, load: Floats) -> Floats:
        return self._level.poisson.solve(load, self._tolerance)

    def _load(self, density: Density) -> Load:
        return self._level.load(density, self._accuracy)

    def _load_of(self, index: int) -> Load:
        return self._load(self._profiles.density(self._profiles.single(index)))

    def _state_of(self, values: Floats) -> Floats:
        return self._uncontrolled + values @ self._responses

    @property
    def _flux_solver(self) -> FluxSolver:
        return self._level.shared(AuxiliarySolver).flux_solver

    def optimal(self) -> Certificate:
        with self._level.watch.phase("newton"):
            values, multipliers = self._minimise()
        return self.certificate(values, multipliers)

    def _minimise(self) -> tuple[Floats, Floats]:
        """The best amplitudes, and the budgets' multipliers. Only the last step has exact loads, as those are dear."""
        level, values = self._level, first_guess(self._amplitudes)
        hessian, lengths = self._hessian(values), list[float]()
        for _ in range(MAX_MODELS):
            best, _, gradient = self._step(values, hessian, np.inf)
            step = best - values
            lengths.append(math.sqrt(abs(step @ hessian @ step)))
            if not soft_limits(level) or lengths[-1] <= SETTLED * level.resolution / level.looseness * max(lengths):
                break
            first, second = (self._state.whole_state(self._state_of(each)) for each in (values, best))
            values = values + damped_length(level, first, second, max(-float(gradient @ step), 0.0)) * step
            hessian = self._hessian(values)
        return self._step(best, self._hessian(best) if soft_limits(level) else hessian, self._accuracy)[:2]

    def _step(self, values: Floats, hessian: Floats, accuracy: float) -> tuple[Floats, Floats, Floats]:
        """For the model of half the cost about `values`: its minimiser, its multipliers, and its gradient there."""
        level, amplitudes = self._level, self._amplitudes
        load = AdjointLoad.at(level, self._state.whole_state(self._state_of(values)), accuracy).vector(level)
        gradient = reduced(level.comm, self._responses @ load) + amplitudes.gram @ values - amplitudes.pull
        best, multipliers = on_root(level.comm, partial(admissible_minimum, amplitudes, hessian, gradient, values))
        self.steps += 1
        return best, 2 * multipliers, gradient

    def _hessian(self, values: Floats) -> Floats:
        level, assembler = self._level, self._level.space.assembler
        observation = Observation(level, self._state.whole_state(self._state_of(values)))
        matrix = assembler.matrix(assembler.entries(observation.terms(level.space)))
        try:
            rows = reduced(level.comm, [self._responses @ product(level.comm, matrix, q) for q in self._responses])
        finally:
            matrix.destroy()
        return (rows + rows.T) / 2 + self._amplitudes.gram

    def certificate(self, values: Floats, multipliers: Floats | None = None) -> Certificate:
        level, state, vector = self._level, self._state, self._state_of(values)
        with level.watch.phase("state"):
            discrete = state.discrete_state(vector)
            tracked = AdjointLoad.at(level, state.lifting.function + discrete, self._accuracy)
            adjoint = self._solve(tracked.vector(level))
        load = self._load(state.lifting.data.load + self._profiles.density(self._profiles.control(values)))
        flux, error_means = self._flux_solver.solve(load, discrete, state.lifting_moments)
        potential = level.space.function(level.space.gather(adjoint))
        adjoint_flux = self._flux_solver.solve(tracked.load, potential, tracked.gradient).coefficients
        return Certificate(
            Lift.BOUNDARY,
            vector,
            flux,
            adjoint,
            adjoint_flux,
            error_means,
            multipliers,
            None,
            values,
            self._response,
            level.shared(AuxiliarySolver),
        )

    def _response(self, index: int) -> tuple[Floats, Floats]:
        vector = self._responses[index]
        return vector, self._level.shared(AuxiliarySolver).flux_for(self._load_of(index), vector)
