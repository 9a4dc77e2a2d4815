"""Newton's system [[K, W], [−M, Kᵀ]] for (δq, δp), by GMRES. M is the matrix of (Cy, Cz). All collective."""

import math
from contextlib import ExitStack, closing

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.linalg.krylov import Krylov, Matrix, NotConverged, precondition_by, product, shell_matrix
from hpcocp.parallel.collective import largest, reduced, total
from hpcocp.solvers.kkt.jacobian import Jacobian
from hpcocp.solvers.kkt.preconditioners import CoupledMatrix, PreconditionerFactory, halves
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.observation import Observation

PATIENCE = 40  # iterations of one solve, besides one for each active constraint, before the next preconditioner
LAST_PATIENCE = 300  # the same for the last factorisation
TIGHTEST_TOLERANCE = 1e-7  # rounding may allow no more; Newton's next step refines the result
# Restarts stall when α is tiny and the box is active. So GMRES keeps as many vectors as fit in this many numbers.
BASIS_SIZE, FEWEST_VECTORS, MOST_VECTORS = 2e7, 100, 1000
NEGLIGIBLE = 1e-8  # the share of the whole energy below which the state's or the adjoint's needs no relative accuracy


class CoupledJacobian(Jacobian):
    """The system with δp scaled by σ. A preconditioner that fails, or is too slow, gives way to the next.

    On a floating domain, a mean of δq that the cost does not see is huge. It is scaled down, not to swamp norms.
    """

    def __init__(
        self, points: ControlCoupling, observation: Observation, matrix: Matrix, factories: list[PreconditionerFactory]
    ) -> None:
        """Start with the first of the `factories`. Those that fail leave that list, so that later models skip them."""
        super().__init__(points)
        self._observation, self._observation_matrix, self._factories = observation, matrix, factories
        self._scale = 0.0
        self._preconditioner = factories[0](points, observation)

    def _assemble(self, slope: Floats) -> None:
        space, scale = self._assembly.space, self._balance(slope)
        if not scale / 2 < self._scale < 2 * scale:  # a new σ costs a new multigrid
            self._scale = scale
        slope = self._scale * slope
        control = space.assembler.without_zeros(space.assembler.entries(self._points.reaction(slope)(space)))
        self._matrices.callback(control.destroy)
        self._matrix = CoupledMatrix(
            self._assembly, self._scale, slope, control, self._observation, self._observation_matrix
        )
        self._set_up()

    def _balance(self, slope: Floats) -> float:
        """Return the σ that balances W against M: √α for plain L² tracking, and the weight for a term in ∇y."""
        assembly, points = self._assembly, self._points
        on_values, on_gradient = self._observation.typical_weights
        if not on_values and on_gradient:
            return on_gradient
        support, volume = (total(assembly.comm, each.measures) for each in (points.simplices, assembly.geometry.cells))
        thickness = volume / support if assembly.controls.on_boundary else 1
        response = points.integral(np.sqrt(slope / thickness)) / support
        # M need not weigh more than K. If M is zero, W should not.
        on_values = on_values or 1 / (response * assembly.friedrichs**2 or 1) ** 2
        return on_gradient + 1 / max(response / math.sqrt(on_values), 0.1 / (on_values * assembly.friedrichs**2))

    def _set_up(self) -> None:
        self.loosest = self._preconditioner.loosest
        if not self._preconditioner.set_up(self._matrix):
            self._fall_back()

    def _fall_back(self) -> None:
        self._preconditioner.close()
        del self._factories[0]
        self._preconditioner = self._factories[0](self._points, self._observation)
        self._set_up()

    def _scale_mean(self, x: Floats, power: int) -> Floats:
        state, adjoint = halves(x)
        return np.concatenate(
            [self._observation.scale_unseen_mean(state, self._assembly.friedrichs_ratio**power), adjoint]
        )

    def _precondition(self, residual: Floats) -> Floats:
        return self._scale_mean(self._preconditioner.apply(residual), -2)

    def _times(self, x: Floats) -> Floats:
        result = self._matrix.times(self._scale_mean(x, 2))
        halves(result)[0] -= self._scale * self._constraint_terms(halves(x)[1])
        return result

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        while len(self._factories) > 1:
            patience = LAST_PATIENCE if len(self._factories) == 2 else PATIENCE
            try:
                return self._gmres(residual, tolerance, patience + len(self._corrections))
            except NotConverged:
                self._fall_back()
        return self._gmres(residual, tolerance)

    def _gmres(self, residual: Floats, tolerance: float, most_iterations: int | None = None) -> Floats:
        comm = self._assembly.comm
        with ExitStack() as cleanup:
            operator = shell_matrix(comm, len(residual), self._times)
            cleanup.callback(operator.destroy)
            krylov = cleanup.enter_context(closing(Krylov(self._assembly.watch, "coupled", "gmres")))
            krylov.ksp.setOperators(operator)
            vectors = np.clip(BASIS_SIZE / largest(comm, len(residual), 1), FEWEST_VECTORS, MOST_VECTORS)
            krylov.ksp.setGMRESRestart(int(vectors))
            krylov.ksp.setTolerances(max_it=most_iterations)
            precondition_by(krylov.ksp.pc, self._precondition)
            krylov.set_up({"ksp_gmres_cgs_refinement_type": "refine_ifneeded"})
            step = krylov.solve(_scaled(residual, 1 / self._scale), max(tolerance, TIGHTEST_TOLERANCE))
        return _scaled(self._scale_mean(step, 2), self._scale)

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        comm = self._assembly.comm
        errors = halves(self._precondition(_scaled(residual, 1 / self._scale)))
        vectors = [*errors, halves(x)[1] / self._scale]
        *squares, adjoint_energy = np.abs(
            reduced(comm, [v @ product(comm, self._assembly.stiffness, v) for v in vectors])
        )
        energies = abs(state_energy), adjoint_energy  # at a huge contrast, rounding can make either negative
        floor = NEGLIGIBLE * sum(energies)
        return max(math.sqrt(e / (e + size + floor)) if e else 0.0 for e, size in zip(squares, energies, strict=True))

    def close(self) -> None:
        self._preconditioner.close()
        self._matrices.close()


def _scaled(vector: Floats, factor: float) -> Floats:
    """Return the vector with its second half multiplied by the factor."""
    first, second = halves(vector)
    return np.concatenate([first, factor * second])
