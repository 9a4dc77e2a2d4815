"""The preconditioners of the coupled Jacobian, and the order in which they are tried. All collective."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.linalg.factorisation import WITHOUT_MATCHING, Factorisation
from hpcocp.linalg.krylov import Krylov, Matrix, diagonal_of, precondition_by, product, shell_matrix, use_two_levels
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.solvers.kkt.jacobian import LaggedMultigrid
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.observation import Observation

# Unknowns of a space, by dimension, up to which its system is factorised: at once, before PRESB is tried, or at all.
SMALL, CHEAP, AFFORDABLE = {2: 3000, 3: 1500}, {2: 40_000, 3: 15_000}, {2: 400_000, 3: 60_000}
# Chebyshev's method damps this part of Jacobi's spectrum, relative to its top as so many steps estimate it.
# The estimate is too low where W and M outweigh K, and without this margin the smoother then amplifies.
_SMOOTHING = {"mg_levels_ksp_chebyshev_esteig": "0,0.12,0,1.25", "mg_levels_ksp_chebyshev_esteig_steps": 7}


def halves(vector: Floats) -> Floats:
    """Return a view [2, unknown] of the state's and the adjoint's parts."""
    return vector.reshape(2, len(vector) // 2)


@dataclass(frozen=True, eq=False)
class CoupledMatrix:
    """[[K, σW], [−M/σ, Kᵀ]], without the constraints' terms."""

    assembly: Assembly
    scale: float  # σ
    slope: Floats  # that of σW
    control: Matrix  # σW
    observation: Observation
    observed: Matrix  # M

    def times(self, x: Floats) -> Floats:
        state, adjoint = halves(x)
        times = partial(product, self.assembly.comm)
        first = times(self.assembly.stiffness, state) + times(self.control, adjoint)
        seen = times(self.observed, self.observation.scale_unseen_mean(state, 0))
        second = times(self.assembly.adjoint.stiffness, adjoint) - seen / self.scale
        return np.concatenate([first, second])


class Presb:
    """Multigrid for K + σW and K + M/σ, into which the matrix factors once σW and M/σ are added to its last block.

    If K is symmetric, and control and L² observation cover Ω, the spectrum lies in [1/2, 1] for all α and h.
    """

    loosest = 1e-4
    _second: Multigrid

    def __init__(self, points: ControlCoupling, observation: Observation) -> None:
        self._assembly, self._observation = points.assembly, observation
        self._first = LaggedMultigrid(points, "coupled_control")
        self._scale: float | None = None

    def set_up(self, matrix: CoupledMatrix) -> bool:
        """Prepare for this matrix, which never fails."""
        if matrix.scale != self._scale:
            self.close()
            terms = partial(self._observation.terms, factor=1 / matrix.scale)
            self._second = self._assembly.adjoint.multigrid("coupled_observation", terms)
            self._scale = matrix.scale
        self._first.update(matrix.slope)
        return True

    def apply(self, residual: Floats) -> Floats:
        first, second = halves(residual)
        # Where M misses a constant, the last block sees it only by a weak c or h, which the added σW would hide.
        second = self._observation.scale_unseen_mean(second, self._assembly.friedrichs_ratio**2)
        difference = self._second.precondition(first - second)
        load = first - product(self._assembly.comm, self._assembly.stiffness, difference)
        adjoint = self._first.solver.precondition(load)
        return np.concatenate([difference + adjoint, adjoint])

    def close(self) -> None:
        self._first.close()
        if self._scale is not None:
            self._second.close()
        self._scale = None


class Monolithic:
    """A factorisation on a coarse space. Unless that is the state's own, each node's q and p are smoothed together.

    It needs no balance of W against M, so it does not mind where the box is active, or how small the observed set is.
    """

    loosest = 1e-3

    def __init__(self, points: ControlCoupling, observation: Observation, coarse: Lagrange) -> None:
        self._points, self._assembly, self._observation, self._coarse = points, points.assembly, observation, coarse
        self._factors = Factorisation(
            self._assembly.comm, self._assembly.dimension, "the coupled solve", WITHOUT_MATCHING
        )
        self._factorised: Matrix = None
        self._cycle: Krylov | None = None
        self._cycle_parts = ExitStack()

    def set_up(self, matrix: CoupledMatrix) -> bool:
        """Prepare for this matrix, and return False if its factorisation fails."""
        self._cycle_parts.close()
        if not self._factorise(matrix):
            return False
        if self._coarse is not self._assembly.space:
            self._cycle = self._two_level_cycle(matrix)
        return True

    def apply(self, residual: Floats) -> Floats:
        return self._cycle.precondition(residual) if self._cycle else self._solve_coarse(residual)

    def _factorise(self, matrix: CoupledMatrix) -> bool:
        """Factorise the matrix with its two rows swapped, which is symmetric for any K."""
        assembly, space, assembler = self._assembly, self._coarse, self._coarse.assembler
        observation = assembler.matrix(assembler.entries(self._observation.terms(space, -1 / matrix.scale)))
        control = assembler.matrix(assembler.entries(self._points.reaction(matrix.slope)(space)))
        blocks = [[observation, assembly.adjoint.matrix(space, [])], [assembly.matrix(space, []), control]]
        nest = PETSc.Mat().createNest(blocks, comm=assembly.comm)
        with ExitStack() as cleanup:
            for owned in (*blocks[0], *blocks[1], nest):
                cleanup.callback(owned.destroy)
            whole = nest.convert("aij", PETSc.Mat())
            if self._factorised is None:
                self._factorised = whole
            else:  # the same matrix keeps its ordering
                cleanup.callback(whole.destroy)
                whole.copy(self._factorised, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        assembly.watch.count("factorisations", 1)
        return self._factors.factorise(self._factorised)

    def _solve_coarse(self, residual: Floats) -> Floats:
        return self._factors.solve(halves(residual)[::-1].ravel())

    def _two_level_cycle(self, matrix: CoupledMatrix) -> Krylov:
        """Set up PETSc's two-level cycle, whose smoother inverts each node's 2 × 2 block."""
        assembly, prolongation = self._assembly, self._assembly.prolongation
        k, w, m = map(diagonal_of, (assembly.stiffness, matrix.control, matrix.observed))
        m /= matrix.scale
        inverses = np.array([[k, -w], [m, k]]) / (k * k + w * m)
        operator = shell_matrix(assembly.comm, 2 * assembly.space.size, matrix.times)
        interpolation = PETSc.Mat().createNest([[prolongation, None], [None, prolongation]], comm=assembly.comm)
        for owned in (operator, interpolation):
            self._cycle_parts.callback(owned.destroy)
        cycle = self._cycle_parts.enter_context(closing(Krylov(assembly.watch, "coupled_cycle", "preonly")))
        cycle.ksp.setOperators(operator)
        smoother, coarse = use_two_levels(cycle.ksp.pc, interpolation, self._factorised)
        precondition_by(smoother.pc, lambda residual: np.einsum("ijn,jn->in", inverses, halves(residual)).ravel())
        precondition_by(coarse.pc, self._solve_coarse)
        cycle.set_up(_SMOOTHING | {"mg_levels_ksp_max_it": assembly.degree})
        return cycle

    def close(self) -> None:
        self._cycle_parts.close()
        self._factors.close()
        if self._factorised is not None:
            self._factorised.destroy()


PreconditionerFactory = Callable[[ControlCoupling, Observation], Presb | Monolithic]


def preconditioners_for(assembly: Assembly) -> list[PreconditionerFactory]:
    """Return them from the cheapest to the most robust. PRESB needs no factorisation, so it is also the last resort."""
    size, vertices, d = assembly.space.global_size, assembly.linear.global_size, assembly.dimension
    spaces = []
    can_smooth = assembly.degree > 1 and not assembly.form.metric.is_stretched
    if can_smooth and size > SMALL[d] and 0 < vertices <= AFFORDABLE[d]:
        spaces.append(assembly.linear)
    if 0 < size <= AFFORDABLE[d]:
        spaces.append(assembly.space)
    factories: list[PreconditionerFactory] = [partial(Monolithic, coarse=space) for space in spaces]
    if spaces and spaces[0].global_size > CHEAP[d]:
        factories.insert(0, Presb)
    return [*factories, Presb]
