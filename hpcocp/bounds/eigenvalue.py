"""A number below the lowest Crouzeix-Raviart eigenvalue λ of K x = λ M x. All collective.

SLEPc's Ritz value is only a guess. A factorisation with only positive pivots proves that K − σM is positive
definite, and so that σ < λ, once a margin for its rounding has been taken off the diagonal.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.raviart_thomas import Traces
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields.expression import Expr
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.parallel.krylov import Matrix, checked, default_options
from hpcocp.problem.diffusion import DiffusionForm
from hpcocp.quadrature.simplices import Simplices

SHARES = (0.998, 0.98, 0.8, 0.2)  # of the Ritz value, tried in turn as σ
RITZ_TOLERANCE, MOST_RESTARTS, SUBSPACE = 1e-4, 1000, 8
SPARE_ENTRIES = 1.25  # the confirming factor may have this many times the entries of SLEPc's
# MUMPS: room to work in, and in 2D the minimum-fill ordering, since nested dissection costs more than it saves.
_MUMPS = {2: {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_7": 2}, 3: {"mat_mumps_icntl_14": 100}}
# No scaling, which the margin does not cover, and no ScaLAPACK, which counts no pivots.
_COUNTING_PIVOTS = {"mat_mumps_icntl_8": 0, "mat_mumps_icntl_13": 1}
# Other options, such as static pivoting, could defeat the proof. So only those for output, ordering and memory pass.
_PRIVATE, _USERS_ICNTLS = "hpcocp_pivots_", (4, 7, 14, 22, 23, 28, 29)


@dataclass(frozen=True, eq=False)
class Eigenvalue:
    below: float | None  # proved; None if no share of the computed one could be
    computed: float
    mode: Expr  # in V₀


class Pencil:
    """K is the form's matrix. M is that of the L² product on some cells or facets."""

    def __init__(self, form: DiffusionForm, linear: Lagrange, simplices: Simplices) -> None:
        geometry, d = form.geometry, form.geometry.dimension
        self._linear, self._space, self._mumps = linear, Traces(geometry, 0), _MUMPS[d]
        self._at_corners = 1 - d * np.eye(d + 1)  # the values of the Crouzeix-Raviart basis
        (stiffness,), mass = form.matrix_terms(linear), _linear_mass(d, simplices)
        change, diagonal = np.kron(self._at_corners, self._at_corners), np.eye(d + 1).reshape(1, -1)
        assert stiffness.tensors is not None

        def assembled(*term: Any) -> Floats:
            return self._space.assembler.entries([MatrixTerm(*term)])

        self._stiffness = assembled(stiffness.weights, stiffness.tensors @ change)
        self._diagonal = assembled(stiffness.weights, stiffness.tensors @ change * diagonal)
        self._mass = assembled(mass.weights, change, mass.cells)
        # If no entry of an element matrix is off by more than ε, then (d + 1)ε on its diagonal outweighs them all.
        self._sizes = form.stiffness_sizes()
        errors = rounding.stiffness_entry(d, geometry.cells.conditioning) * self._sizes
        self._assembly_margin = assembled((d + 1) * errors[:, None], diagonal)
        self._mass_error = largest(geometry.mesh.comm, rounding.measure(simplices.conditioning))

    def lowest_eigenvalue(self) -> Eigenvalue | None:
        """None if not even a guess was found."""
        try:
            guess = self._ritz_pair()
        except (PETSc.Error, SystemError):  # as when rounding makes K indefinite. slepc4py wraps the one in the other
            return None
        if guess is None:
            return None
        ritz, mode, entries = guess
        confirmed = (share * ritz for share in SHARES if self._is_below(share * ritz, int(SPARE_ENTRIES * entries)))
        shift = next(confirmed, None)
        below = None if shift is None else shift / (rounding.upwards() + self._mass_error)
        return Eigenvalue(below, ritz, self._conforming(mode))

    def _is_below(self, shift: float, most_entries: int) -> bool:
        """Whether K − shift·M is shown to be positive definite, by a factor with at most so many entries."""
        margin = self._assembly_margin + rounding.cholesky(most_entries, self._space.global_size) * self._diagonal
        entries = self._stiffness - shift * self._mass - margin
        if anywhere(self._space.comm, ~np.isfinite(entries)):
            return False
        with ExitStack() as cleanup, checked("the factorisation for the domain's constants"):
            matrix, pc = self._matrix(entries, cleanup), PETSc.PC().create(self._space.comm)
            cleanup.callback(pc.destroy)
            matrix.setOption(PETSc.Mat.Option.SPD, True)  # so that MUMPS does not pivot
            pc.setOptionsPrefix(_PRIVATE)
            pc.setOperators(matrix)
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            with default_options(_PRIVATE, {**self._mumps, **_users_options(), **_COUNTING_PIVOTS}):
                pc.setUp()
            if anywhere(self._space.comm, pc.getFailedReason()):  # as at a pivot of zero
                return False
            negative_pivots, found_entries = pc.getFactorMatrix().getMumpsInfog(12), _factor_entries(pc)
        if found_entries > most_entries:
            return self._is_below(shift, found_entries)
        return bool(negative_pivots == 0)

    def _ritz_pair(self) -> tuple[float, Floats, int] | None:
        """The Ritz value, its vector, and the number of entries in K's factor."""
        factor = {"st_ksp_type": "preonly", "st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}
        options = factor | {"eps_ncv": SUBSPACE} | {f"st_{key}": value for key, value in self._mumps.items()}
        with ExitStack() as cleanup:
            stiffness, mass = self._matrix(self._stiffness, cleanup), self._matrix(self._mass, cleanup)
            eps, vector = SLEPc.EPS().create(self._space.comm), stiffness.createVecRight()
            cleanup.callback(eps.destroy)
            cleanup.callback(vector.destroy)
            eps.setOptionsPrefix("constants_")
            # The largest eigenvalue of the reversed pencil, since M is singular for the trace.
            eps.setOperators(mass, stiffness)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            eps.setTolerances(RITZ_TOLERANCE, MOST_RESTARTS)
            vector.set(1)
            eps.setInitialSpace([vector])
            with default_options("constants_", options):
                eps.setFromOptions()
                eps.solve()
            largest_value = eps.getEigenpair(0, vector).real if eps.getConverged() else 0.0
            mode = vector.array_r.copy()
            if not 0 < largest_value < np.inf or anywhere(self._space.comm, ~np.isfinite(mode)):
                return None
            return 1 / largest_value, mode, _factor_entries(eps.getST().getKSP().getPC())

    def _matrix(self, entries: Floats, cleanup: ExitStack) -> Matrix:
        matrix = self._space.assembler.matrix(entries)
        cleanup.callback(matrix.destroy)
        return matrix

    def _conforming(self, mode: Floats) -> Expr:
        """The mode, averaged at the vertices. Stiff cells count most."""
        linear, at_corners = self._linear, self._space.gather(mode) @ self._at_corners
        weights = np.repeat(self._sizes[:, None], at_corners.shape[1], axis=1)
        return linear.function(linear.gather(linear.assemble(weights * at_corners) / linear.assemble(weights)))


def _users_options() -> dict[str, str]:
    options, names = PETSc.Options("inertia_"), [f"mat_mumps_icntl_{number}" for number in _USERS_ICNTLS]
    return {name: options.getString(name) for name in names if name in options}


def _factor_entries(pc: Any) -> int:
    """Zero if the user chose a solver other than MUMPS."""
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return 0
    count = pc.getFactorMatrix().getMumpsInfog(29)
    return int(count if count >= 0 else (1 - count) * 10**6)  # a negative count is in millions


def _linear_mass(dimension: int, simplices: Simplices) -> MatrixTerm:
    """The L² product of the barycentric coordinates over cells or facets."""
    corners = dimension + 1
    present = np.ones((len(simplices), corners))
    if simplices.facets is not None:
        present[np.arange(len(simplices)), simplices.facets] = 0
    n = simplices.dimension + 1
    matrices = present[:, :, None] * present[:, None] * (1 + np.eye(corners)) / (n * (n + 1))
    return MatrixTerm(simplices.measures[:, None] * matrices.reshape(len(simplices), corners**2), None, simplices.cells)
