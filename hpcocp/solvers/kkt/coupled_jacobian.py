"""Newton's systems [[K, W], [−M, K]] for (δq, δp), where M is the matrix of (Cy, Cz). All collective."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.linalg.krylov import Krylov, Matrix, NotConverged, product, shell_matrix
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import largest, reduced, total
from hpcocp.solvers.kkt.jacobian import AssembledJacobian, TooSlow
from hpcocp.solvers.optimisation.control_points import ControlPoints
from hpcocp.solvers.pde.observation import Observation

TINY = 1e-300


class CoupledJacobian(AssembledJacobian):
    """By GMRES, with δp scaled by σ. Each kind has its own preconditioner."""

    loosest = 1e-4
    patience: int | None = None  # iterations, besides one for each active constraint, after which a solve is TooSlow

    def __init__(self, points: ControlPoints, observation: Matrix, scale: float) -> None:
        super().__init__(points, "coupled_control", scale)
        self._observation = observation
        self._second: Multigrid | None = None

    @abstractmethod
    def _precondition(self, residual: Floats) -> Floats: ...

    def _operator(self, x: Floats) -> Floats:
        (state, adjoint), comm = np.split(x, 2), self._assembly.comm
        stiff_adjoint = product(comm, self._assembly.stiffness, adjoint)
        first = product(comm, self._assembly.stiffness, state) + self._times(adjoint) - stiff_adjoint
        second = stiff_adjoint + self._held(adjoint) - product(comm, self._observation, state) / self._scale
        return np.concatenate([first, second])

    def _held(self, adjoint: Floats) -> Floats | float:
        """What a kind adds to K δp."""
        return 0.0

    def _scaled(self, vector: Floats, factor: float) -> Floats:
        first, second = np.split(vector, 2)
        return np.concatenate([first, factor * second])

    def solve(self, residual: Floats, tolerance: float) -> Floats:
        krylov = Krylov(self._assembly.watch, "coupled", "gmres")
        operator = shell_matrix(self._assembly.comm, len(residual), self._operator)
        try:
            krylov.ksp.setOperators(operator)
            # Restarts stall when α is tiny and the box is active, so keep what vectors memory allows.
            krylov.ksp.setGMRESRestart(int(np.clip(2e7 / largest(self._assembly.comm, len(residual), 1), 100, 1000)))
            krylov.use_preconditioner(self._precondition)
            if self.patience:
                krylov.ksp.setTolerances(max_it=self.patience + len(self._corrections))
            krylov.set_up({"ksp_gmres_cgs_refinement_type": "refine_ifneeded"})
            # Rounding may allow no more than this; Newton's next step refines the result.
            return self._scaled(
                krylov.solve(self._scaled(residual, 1 / self._scale), max(tolerance, 1e-7)), self._scale
            )
        except NotConverged:
            if self.patience:
                raise TooSlow from None
            raise
        finally:
            krylov.close()
            operator.destroy()

    def relative_error(self, residual: Floats, x: Floats, state_energy: float) -> float:
        comm = self._assembly.comm
        error = self._scaled(self._precondition(self._scaled(residual, 1 / self._scale)), self._scale)
        parts = [*np.split(error, 2), np.split(x, 2)[1]]
        state, adjoint, adjoint_energy = np.abs(
            reduced(comm, [v @ product(comm, self._assembly.stiffness, v) for v in parts])
        )
        # Each is measured against itself, unless it is negligible beside the other.
        state_energy = abs(state_energy)  # at a huge contrast, rounding can make it negative
        balance = 1e-8 * (state_energy + adjoint_energy / self._scale**2)
        ratios = [(state, state_energy), (adjoint / self._scale**2, adjoint_energy / self._scale**2)]
        return max(math.sqrt(e / (e + size + balance)) if e else 0.0 for e, size in ratios)

    def close(self) -> None:
        super().close()
        if self._second is not None:
            self._second.close()


def balance(points: ControlPoints, observation: Observation, slope: Floats) -> float:
    """σ balances W against M. It is √α for L² tracking without constraints, and the weight for a term in ∇y."""
    assembly, (on_values, on_gradient) = points.assembly, observation.typical_weights
    support = total(assembly.comm, points.simplices.measures)
    thickness = total(assembly.comm, assembly.geometry.cells.measures) / support if assembly.controls.on_boundary else 1
    response = points.integral(np.sqrt(slope / thickness)) / support
    if not on_values and on_gradient:
        return on_gradient
    # M need not weigh more than K. If M is zero, W should not.
    on_values = on_values or 1 / (response * assembly.friedrichs**2 or 1) ** 2
    return on_gradient + 1 / max(response / math.sqrt(on_values), 0.1 / (on_values * assembly.friedrichs**2))


class TrackingJacobian(CoupledJacobian):
    """The preconditioner adds σW and M/σ to the last block, and then factors into K + σW and K + M/σ, by multigrid.

    If control and L² observation cover Ω it is the PRESB preconditioner, whose spectrum lies in [1/2, 1] for all
    α and h.
    """

    def __init__(self, points: ControlPoints, matrix: Matrix, observation: Observation) -> None:
        super().__init__(points, matrix, 0.0)
        self._model = observation

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        assembly, sigma = self._assembly, balance(self._points, self._model, slope)
        if not 0.5 * sigma < self._scale < 2 * sigma:
            self.close()
            self._multigrid, self._slope, self._scale = None, None, sigma
            self._second = assembly.multigrid("coupled_observation", lambda space: self._model.terms(space, 1 / sigma))
        super().update(slope, corrections)

    def _precondition(self, residual: Floats) -> Floats:
        assert self._multigrid is not None and self._second is not None
        first, second = np.split(residual, 2)
        difference = self._second.precondition(first - second)
        adjoint = self._multigrid.precondition(
            first - product(self._assembly.comm, self._assembly.stiffness, difference)
        )
        return np.concatenate([difference + adjoint, adjoint])


class GradientJacobian(CoupledJacobian):
    """M is K less B, the terms in c and h. For δp and d = δq − δp the system is [[K + W, K], [−B, M]].

    Its Schur complement M + B(K + W)⁻¹K is about M plus a weaker B: c²/(c + w) where W has the slope w, and likewise
    for h. The preconditioner is the block factorisation with that.
    """

    def __init__(self, points: ControlPoints, conduction: Matrix, holding: Floats) -> None:
        """The adjoint's equation has the further term b bᵀ, where b is `holding`."""
        super().__init__(points, conduction, 1.0)
        self._holding = holding

    def _held(self, adjoint: Floats) -> Floats:
        return total(self._assembly.comm, self._holding @ adjoint) * self._holding

    def update(self, slope: Floats, corrections: list[Floats]) -> None:
        before = self._multigrid
        super().update(slope, corrections)
        if self._multigrid is not before:
            if self._second is not None:
                self._second.close()
            self._second = self._assembly.multigrid("coupled_observation", self._weaker(slope), with_absorption=False)

    def _weaker(self, slope: Floats) -> Callable[[Lagrange], list[MatrixTerm]]:
        assembly, points = self._assembly, self._points
        mesh, cells, facets = assembly.mesh, assembly.geometry.cells, assembly.geometry.neumann
        c, h, conductivity = (
            assembly.element_matrices.mean_absorption(Measure.CELLS),
            assembly.element_matrices.mean_absorption(Measure.NEUMANN),
            1 / assembly.form.metric.largest_resistivity,
        )
        slopes = points.simplices.spread(slope @ points.weights, mesh)
        # A slope w in the cells holds a wall as a coefficient √(wA) would.
        in_cells = 0.0 if assembly.controls.on_boundary else slopes
        on_facets = facets.pick(slopes if assembly.controls.on_boundary else np.sqrt(slopes * conductivity))
        # Next to the domain's own stiffness a weak term need not be weakened, and keeps the matrix regular.
        length = mesh.diameter()
        c = np.maximum(c**2 / np.maximum(c + in_cells, TINY), np.minimum(c, conductivity / length**2))
        h = np.maximum(h**2 / np.maximum(h + on_facets, TINY), np.minimum(h, facets.pick(conductivity) / length))
        return lambda space: space.mass(cells, c * cells.measures) + space.mass(facets, h * facets.measures)

    def _precondition(self, residual: Floats) -> Floats:
        assert self._multigrid is not None and self._second is not None
        (first, second), comm, stiffness = np.split(residual, 2), self._assembly.comm, self._assembly.stiffness
        guess = self._multigrid.precondition(first)
        absorbed = product(comm, stiffness, guess) + self._held(guess) - product(comm, self._observation, guess)
        difference = self._second.precondition(absorbed - second)
        adjoint = guess - self._multigrid.precondition(product(comm, stiffness, difference))
        return np.concatenate([difference + adjoint, adjoint])
