"""The best amplitudes: one solve for each with one multigrid, and a dense quadratic program. All collective.

The responses' states are kept, as vectors. Their fluxes are made when the judge asks, and dropped after.
"""

import math
from functools import partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.linalg.krylov import product
from hpcocp.parallel.collective import on_root, reduced
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.amplitudes.feasibility import admissible_minimum, first_guess
from hpcocp.solvers.pde.assembly import Assembly, Load
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver
from hpcocp.solvers.pde.observation import AdjointLoad, Observation, damped_length, soft_limits
from hpcocp.solvers.pde.state import DiscreteState

# Without α the lower bound is linear in the slopes' errors. So these are relative to the squared discretisation error.
LOAD_ACCURACY, SOLVE_ACCURACY = 1e-2, 1e-5
LOOSEST_SOLVE, TIGHTEST_SOLVE = 1e-10, 1e-14
BLOCK = 32  # responses that are worked on together, so that no second array of their size is needed
MAX_MODELS = 100
SETTLED = 1e-3  # a step that ends the iteration, relative to the longest one and to the discretisation error


class AmplitudeSolver:
    """The state's response to each profile on one mesh. It can be used as long as its assembly is open."""

    def __init__(self, assembly: Assembly) -> None:
        amplitudes, profiles = assembly.problem.control, assembly.discrete.profiles
        assert isinstance(amplitudes, Amplitudes) and profiles
        self._assembly, self._amplitudes, self._profiles = assembly, amplitudes, profiles
        self._accuracy = LOAD_ACCURACY * assembly.resolution
        wanted = max(
            SOLVE_ACCURACY * assembly.resolution**2, LOOSEST_SOLVE * (assembly.problem.settings.tolerance or 0)
        )
        self._tolerance = min(max(wanted / assembly.friedrichs_ratio**2, TIGHTEST_SOLVE), LOOSEST_SOLVE)
        self._state = DiscreteState(assembly, assembly.discrete.liftings[Lift.BOUNDARY], self._accuracy)
        self.steps = 0
        with assembly.watch.phase("state"):
            data = assembly.load_vector(self._load(self._state.lifting.data.load))
            self._uncontrolled = assembly.poisson.solve(data + self._state.boundary_load, self._tolerance)
            count = len(amplitudes.members)
            self._blocks = [range(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK)]
            self._responses = np.empty((count, assembly.space.size))
            for block in self._blocks:
                loads = np.array([assembly.load_vector(self._load_of(index)) for index in block])
                self._responses[block] = assembly.poisson.solve(loads, self._tolerance)

    def _load(self, integrand: Integrand) -> Load:
        return self._assembly.load(integrand, self._accuracy)

    def _load_of(self, index: int) -> Load:
        return self._load(self._profiles.integrand(self._profiles.single(index)))

    def _state_of(self, values: Floats) -> Floats:
        return self._uncontrolled + values @ self._responses

    def optimal(self) -> Certificate:
        """Return the certificate of the best admissible amplitudes."""
        with self._assembly.watch.phase("newton"):
            values, multipliers = self._minimise()
        return self.certificate(values, multipliers)

    def _minimise(self) -> tuple[Floats, Floats]:
        """Return the best amplitudes and the budgets' multipliers. Only the last step has exact loads."""
        assembly, values = self._assembly, first_guess(self._amplitudes)
        hessian, lengths = self._hessian(values), list[float]()
        settled = SETTLED * assembly.resolution / assembly.friedrichs_ratio
        for _ in range(MAX_MODELS):
            best, _, gradient = self._step(values, hessian, np.inf)
            step = best - values
            lengths.append(math.sqrt(abs(step @ hessian @ step)))
            if not soft_limits(assembly) or lengths[-1] <= settled * max(lengths):
                break
            first, second = (self._state.whole_state(self._state_of(each)) for each in (values, best))
            values = values + damped_length(assembly, first, second, max(-float(gradient @ step), 0.0)) * step
            hessian = self._hessian(values)
        return self._step(best, self._hessian(best) if soft_limits(assembly) else hessian, self._accuracy)[:2]

    def _step(self, values: Floats, hessian: Floats, accuracy: float) -> tuple[Floats, Floats, Floats]:
        """Return the minimiser, the multipliers and the gradient of half the cost's model about `values`."""
        assembly, amplitudes = self._assembly, self._amplitudes
        load = AdjointLoad.at(assembly, self._state.whole_state(self._state_of(values)), accuracy).vector(assembly)
        gradient = reduced(assembly.comm, self._responses @ load) + amplitudes.gram @ values - amplitudes.pull
        best, multipliers = on_root(assembly.comm, partial(admissible_minimum, amplitudes, hessian, gradient, values))
        self.steps += 1
        return best, 2 * multipliers, gradient

    def _hessian(self, values: Floats) -> Floats:
        assembly, assembler = self._assembly, self._assembly.space.assembler
        observation = Observation(assembly, self._state.whole_state(self._state_of(values)))
        matrix = assembler.matrix(assembler.entries(observation.terms(assembly.space)))
        try:
            local = [product(assembly.comm, matrix, self._responses[rows]) @ self._responses.T for rows in self._blocks]
        finally:
            matrix.destroy()
        rows = reduced(assembly.comm, np.concatenate(local))
        return (rows + rows.T) / 2 + self._amplitudes.gram

    def certificate(self, values: Floats, multipliers: Floats | None = None) -> Certificate:
        """Return the certificate of these amplitudes."""
        assembly, state = self._assembly, self._state
        vector, auxiliary = self._state_of(values), assembly.shared(AuxiliarySolver)
        with assembly.watch.phase("state"):
            q_h = state.discrete_state(vector)
            tracked = AdjointLoad.at(assembly, state.lifting.function + q_h, self._accuracy)
            adjoint = assembly.adjoint.poisson.solve(tracked.vector(assembly), self._tolerance)
        load = self._load(state.lifting.data.load + self._profiles.integrand(self._profiles.control(values)))
        flux, error_means = auxiliary.flux_solver.solve(load, q_h, state.lifting_moments)
        potential = assembly.space.function(assembly.space.gather(adjoint))
        adjoint_flux = auxiliary.flux_solver.solve_adjoint(tracked.load, potential, tracked.gradient).coefficients
        return Certificate(
            Lift.BOUNDARY,
            state=vector,
            flux=flux,
            adjoint=adjoint,
            adjoint_flux=adjoint_flux,
            error_means=error_means,
            multipliers=multipliers,
            amplitudes=values,
            response=self._response,
            auxiliary=auxiliary,
        )

    def _response(self, index: int) -> tuple[Floats, Floats]:
        vector = self._responses[index]
        return vector, self._assembly.shared(AuxiliarySolver).flux_for(self._load_of(index), vector)
