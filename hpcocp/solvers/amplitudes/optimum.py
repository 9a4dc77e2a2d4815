"""The best amplitudes, by a dense quadratic program on their responses. All collective."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Certificate, Conflict, Lift
from hpcocp.parallel.collective import on_root
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.solvers.amplitudes.deviations import Sensitivities, deviations
from hpcocp.solvers.amplitudes.feasibility import Inequalities, admissible_minimum, first_guess, least_violation
from hpcocp.solvers.amplitudes.responses import Responses
from hpcocp.solvers.limit_rows import LimitRows
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver
from hpcocp.solvers.pde.observation import AdjointLoad, Observation, damped_length, soft_limits
from hpcocp.solvers.pde.output_loads import OutputLoads

MAX_MODELS = 100
SETTLED = 1e-3  # a step that ends the iteration, relative to the longest one and to the discretisation error


class BestAmplitudes(NamedTuple):
    values: Floats
    multipliers: Floats  # of the budgets
    limit_slopes: Floats  # [output]: what the hard limits add to γ
    conflict: (
        Conflict | None
    )  # if no amplitudes keep the limits on this mesh. These then break them as little as can be


class AmplitudeSolver:
    """It can be used as long as its assembly is open. Gradients and Hessians are those of half the cost."""

    def __init__(self, assembly: Assembly) -> None:
        amplitudes, profiles = assembly.problem.control, assembly.discrete.profiles
        assert isinstance(amplitudes, Amplitudes) and profiles
        self._assembly, self._amplitudes, self._profiles = assembly, amplitudes, profiles
        self._outputs, self.responses = assembly.shared(OutputLoads), Responses(assembly)
        self._state, self.steps = self.responses.state, 0
        self._last_hessian: Floats | None = None

    def optimal(self) -> Certificate:
        """Return the certificate of the best amplitudes, whose computed outputs keep the limits with no margin."""
        return self.with_adjoint(self.of_state(self.best()))

    def certificate(self, values: Floats) -> Certificate:
        """Return the certificate of given amplitudes."""
        nothing = np.zeros(len(self._amplitudes.constraints)), np.zeros(len(self.responses.at_rest))
        return self.with_adjoint(self.of_state(BestAmplitudes(values, *nothing, None)))

    def best(self, margins: Floats | None = None) -> BestAmplitudes:
        """Return the best amplitudes whose outputs lie inside their limits by the `margins` [side, output]."""
        assembly, responses, count = self._assembly, self.responses, len(self.responses.at_rest)
        if not self._amplitudes.members:
            return BestAmplitudes(np.zeros(0), np.zeros(0), np.zeros(count), None)
        limits = LimitRows.of(assembly.problem.outputs, margins)
        rows = limits.signs[:, None] * responses.matrix[limits.owners]
        kept = Inequalities(rows, limits.limits - limits.signs * responses.at_rest[limits.owners])
        budgets = len(self._amplitudes.constraints)
        with assembly.watch.phase("newton"):
            start, proof = on_root(
                assembly.comm, partial(least_violation, self._amplitudes, kept, first_guess(self._amplitudes))
            )
            values, multipliers = self._minimise(start, kept)
        conflict = None if proof is None else Conflict(limits.slopes(proof[budgets:] / 2, count), proof[:budgets])
        return BestAmplitudes(values, 2 * multipliers[:budgets], limits.slopes(multipliers[budgets:], count), conflict)

    def _minimise(self, values: Floats, kept: Inequalities) -> tuple[Floats, Floats]:
        """Return the best amplitudes and the multipliers of all rows. Only the last step has exact loads."""
        assembly, lengths = self._assembly, list[float]()
        settled = SETTLED * assembly.resolution / assembly.friedrichs_ratio
        for _ in range(MAX_MODELS):
            hessian, gradient = self._hessian(values), self._gradient(values, np.inf)
            best, _ = self._step(values, hessian, gradient, kept)
            step = best - values
            lengths.append(math.sqrt(abs(step @ hessian @ step)))
            if not soft_limits(assembly) or lengths[-1] <= settled * max(lengths):
                break
            first, second = (self._state.whole_state(self.responses.state_of(each)) for each in (values, best))
            values = values + damped_length(assembly, first, second, max(-float(gradient @ step), 0.0)) * step
        return self._step(best, self._hessian(best), self._gradient(best, assembly.fine_accuracy), kept)

    def _step(self, values: Floats, hessian: Floats, gradient: Floats, kept: Inequalities) -> tuple[Floats, Floats]:
        self.steps += 1
        return on_root(
            self._assembly.comm, partial(admissible_minimum, self._amplitudes, hessian, gradient, values, kept)
        )

    def _outputs_of(self, values: Floats) -> Floats:
        return self.responses.at_rest + self.responses.matrix @ values

    def _gradient(self, values: Floats, accuracy: float) -> Floats:
        assembly, amplitudes, responses = self._assembly, self._amplitudes, self.responses
        gradient = amplitudes.gram @ values - amplitudes.pull + amplitudes.prices / 2
        if assembly.problem.cost:
            load = AdjointLoad.at(assembly, self._state.whole_state(responses.state_of(values)), accuracy)
            gradient += responses.tested(load.vector(assembly))
        return gradient + self._outputs.slopes_at(self._outputs_of(values)) @ responses.matrix

    def _hessian(self, values: Floats) -> Floats:
        assembly, responses = self._assembly, self.responses
        if self._last_hessian is not None and not soft_limits(assembly):
            return self._last_hessian
        hessian = self._amplitudes.gram + responses.matrix.T @ (self._outputs.weights[:, None] * responses.matrix)
        if assembly.problem.cost:
            observation = Observation(assembly, self._state.whole_state(responses.state_of(values)))
            assembler = assembly.space.assembler
            matrix = assembler.matrix(assembler.entries(observation.terms(assembly.space)))
            try:
                hessian = hessian + responses.products(matrix)
            finally:
                matrix.destroy()
        self._last_hessian = hessian
        return hessian

    def deviations(self, best: BestAmplitudes) -> Floats | None:
        """Return the amplitudes' standard deviations under the outputs' noise, or None if they have none."""
        amplitudes, matrix = self._amplitudes, self.responses.matrix
        noises = np.array([output.noise or 0.0 for output in self._assembly.problem.outputs])
        if not (noises.any() and amplitudes.members):
            return None
        forces = self._gradient(best.values, np.inf) + best.limit_slopes @ matrix
        forces += best.multipliers / 2 @ amplitudes.unit_usages.centre
        sizes = (self._outputs.weights * np.abs(self._outputs.targets)) @ np.abs(matrix)
        binding = np.concatenate([amplitudes.unit_usages.centre[best.multipliers > 0], matrix[best.limit_slopes != 0]])
        found = Sensitivities(self._hessian(best.values), matrix.T * self._outputs.weights * noises, binding)
        return on_root(self._assembly.comm, partial(deviations, amplitudes, best.values, forces, sizes, found))

    def of_state(self, best: BestAmplitudes) -> Certificate:
        """Return a certificate with no adjoint, which is enough to enclose the outputs."""
        state, auxiliary = self._state, self._assembly.shared(AuxiliarySolver)
        vector, control = self.responses.state_of(best.values), self._profiles.control(best.values)
        load = self.responses.load(state.lifting.data.load + self._profiles.integrand(control))
        flux, error_means = auxiliary.flux_solver.solve(load, state.discrete_state(vector), state.lifting_moments)
        return Certificate(
            Lift.BOUNDARY,
            state=vector,
            flux=flux,
            error_means=error_means,
            multipliers=best.multipliers,
            slopes=self._outputs.slopes_at(self._outputs_of(best.values)) + best.limit_slopes,
            amplitudes=best.values,
            response=self.responses.solved,
            auxiliary=auxiliary,
        )

    def with_adjoint(self, certificate: Certificate) -> Certificate:
        """Complete one of the certificates of `of_state`."""
        assembly, slopes = self._assembly, certificate.slopes
        assert certificate.state is not None and slopes is not None
        if not (assembly.problem.cost or slopes.any()):
            return certificate
        with assembly.watch.phase("state"):
            tracked = AdjointLoad.at(assembly, self._state.whole_state(certificate.state), assembly.fine_accuracy)
            if slopes.any():
                tracked += self._outputs.load(slopes)
            adjoint = assembly.adjoint.poisson.solve(tracked.vector(assembly), assembly.fine_tolerance)
        flux = assembly.shared(AuxiliarySolver).adjoint_flux_for(tracked, adjoint)
        return replace(certificate, adjoint=adjoint, adjoint_flux=flux)
