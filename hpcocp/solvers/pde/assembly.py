"""The solvers' matrices, multigrid and load vectors on one mesh. Nothing here enters a bound. All collective."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import LOADED, Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, ZERO, Expr, Vector
from hpcocp.linalg.direct import Direct
from hpcocp.linalg.krylov import Matrix, product
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import Comm, largest, total
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.linear_functional import Integrand
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import Purpose, integrate, relative
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.pde.solver_choice import SolverChoice
from hpcocp.solvers.pde.stiffness_matrix import StiffnessTerms

T = TypeVar("T")
Reaction = Callable[[Lagrange], Sequence[MatrixTerm]]  # its element matrices on a space
LOAD_ACCURACY = 3e-3  # relative to the discretisation error
# Without α, and for outputs, bounds are linear in the errors of loads and solves. So these are relative to its square.
FINE_LOAD, FINE_SOLVE = 1e-2, 1e-5
LOOSEST_FINE_SOLVE, TIGHTEST_FINE_SOLVE = 1e-10, 1e-14
STIFFNESS_RULE, FLUX_RULE = 9, 1  # degrees that a rule adds for the map of a curved cell
USUAL_SOLVES = 3  # on a level: for the state, the adjoint, and a mean
ACCURATE_SOLVE = 2  # how many times longer multigrid takes for a state than for a flux


@dataclass(frozen=True, eq=False)
class Load:
    """A functional z ↦ (r, z) + (s, z)_ΓN, by its values [simplex, function] on the Bernstein basis of each measure."""

    moments: dict[Measure, Floats]

    def __getitem__(self, measure: Measure) -> Floats:
        return self.moments[measure]

    def __add__(self, other: "Load") -> "Load":
        return Load({measure: self[measure] + other[measure] for measure in LOADED})

    def __sub__(self, other: "Load") -> "Load":
        return Load({measure: self[measure] - other[measure] for measure in LOADED})

    def size(self, comm: Comm) -> float:
        """Return about the L¹ norm of r and s together."""
        return total(comm, sum(np.abs(self[measure]).sum() for measure in LOADED))


class Assembly(ExitStack):
    """The matrices and solvers of one form on one mesh, each made when it is first used.

    Close it, or use it in a `with` statement: PETSc objects must go on all ranks together.
    """

    def __init__(self, discrete: DiscreteProblem, previous_gap: float | None = None, form: Form | None = None) -> None:
        """Assemble the state equation's form, unless another `form` is given."""
        super().__init__()
        self.discrete, self.previous_gap = discrete, previous_gap
        self.problem, self.mesh, self.watch, self.comm = discrete.problem, discrete.mesh, discrete.watch, discrete.comm
        self.geometry, self.space = discrete.geometry, discrete.states
        self.form = form or discrete.form
        self.friedrichs, self.trace = discrete.friedrichs, discrete.trace
        self.dimension = discrete.mesh.dimension
        self.degree, self.moment_degree = discrete.degree, discrete.highest_degree
        self.resolution = discrete.resolution
        self.fine_accuracy = FINE_LOAD * self.resolution
        self.regularisation = 0.0  # the ε with which a control that is a function is sought
        self._stiffness_entries: dict[Lagrange, Floats] = {}
        self.linear_multigrid: Multigrid | None = None  # the coarse level of the first solver whose matrix is near K
        self._shared: dict[object, object] = {}
        self.callback(self._stiffness_entries.clear)
        self.callback(self._shared.clear)

    @property
    def adjoint(self) -> "Assembly":
        """The assembly of the adjoint form, whose stiffness matrix is Kᵀ. It is this one if the form is symmetric."""
        return self if self.form.operator.is_symmetric else self._adjoint

    @property
    def symmetric_part(self) -> "Assembly":
        """The assembly whose stiffness matrix is (K + Kᵀ)/2. It is this one if the form is symmetric."""
        return self if self.form.operator.is_symmetric else self._symmetric_part

    @cached_property
    def _adjoint(self) -> "Assembly":
        return self.enter_context(Assembly(self.discrete, self.previous_gap, self.form.adjoint))

    @cached_property
    def _symmetric_part(self) -> "Assembly":
        return self.enter_context(Assembly(self.discrete, self.previous_gap, self.form.symmetric_part))

    @property
    def controls(self) -> ControlSpace:
        return self.discrete.controls.regularised(self.regularisation)

    @property
    def control_constant(self) -> float:
        return self.discrete.control_constant

    @property
    def linear(self) -> Lagrange:
        return self.discrete.linear

    def shared(self, kind: Callable[["Assembly"], T]) -> T:
        """Return this assembly's one object of a kind, which is made on the first call."""
        if kind not in self._shared:
            self._shared[kind] = kind(self)
        return cast(T, self._shared[kind])

    @cached_property
    def friedrichs_ratio(self) -> float:
        """How many times c_Ω exceeds that of a domain with a Dirichlet wall: about 1/√Bi at a small Biot number."""
        if not self.form.operator.absorbs:
            return 1.0
        across = self.mesh.diameter() * math.sqrt(largest(self.comm, self.form.metric.largest_resistivity))
        return self.friedrichs / min(across, self.discrete.mean_constants[Measure.CELLS])

    @property
    def fine_tolerance(self) -> float:
        """The tolerance of the solves that go with `fine_accuracy`."""
        wanted = max(FINE_SOLVE * self.resolution**2, LOOSEST_FINE_SOLVE * (self.problem.settings.tolerance or 0))
        return min(max(wanted / self.friedrichs_ratio**2, TIGHTEST_FINE_SOLVE), LOOSEST_FINE_SOLVE)

    @cached_property
    def stiffness_times_one(self) -> Floats:
        """The vector of z ↦ a(1, z) = a(z, 1), on a floating domain."""
        return self.load_vector(self.load(self.form.absorbed(ONE)))

    def constant_part(self, vector: Floats) -> float:
        """Return the vector's mean on a floating domain, and zero on any other."""
        return total(self.comm, vector) / self.space.global_size if self.discrete.floating else 0.0

    def stiffness_times(self, vector: Floats) -> Floats:
        """Multiply by K. A constant part may be huge, so its rounding errors are kept away from the term in A."""
        if mean := self.constant_part(vector):
            return product(self.comm, self.stiffness, vector - mean) + mean * self.stiffness_times_one
        return product(self.comm, self.stiffness, vector)

    @cached_property
    def element_matrices(self) -> StiffnessTerms:
        return StiffnessTerms(self.form, self.degree, self.moments, self.conduction_moments)

    def conduction_moments(self, cells: Simplices, integrands: Sequence[Expr], degree: int) -> list[Floats]:
        """Return the `moments` of A's entries, on the `cells_with_varying_conductivity`."""
        return self._varying_moments(cells, integrands, degree, degree + STIFFNESS_RULE, LOAD_ACCURACY)

    def _entries(self, space: Lagrange) -> Floats:
        if space not in self._stiffness_entries:
            self._stiffness_entries[space] = space.assembler.entries(self.element_matrices.stiffness(space))
        return self._stiffness_entries[space]

    def own(self, matrix: Matrix) -> Matrix:
        """Return the matrix, and destroy it when this assembly is closed."""
        self.callback(matrix.destroy)
        return matrix

    @cached_property
    def stiffness(self) -> Matrix:
        return self.own(self.matrix(self.space, []))

    @cached_property
    def prolongation(self) -> Matrix:
        return self.own(self.space.prolongation(self.linear, self.space.nodes))

    def free_the_stiffness(self) -> None:
        """Free K and what it was made with, to make room. They are made again if they are needed."""
        for name in ("stiffness", "prolongation"):
            if matrix := vars(self).pop(name, None):
                matrix.destroy()
        self._stiffness_entries.clear()
        vars(self.space).pop("assembler", None)

    def matrix(self, space: Lagrange, reaction: Sequence[MatrixTerm]) -> Matrix:
        """Return the stiffness matrix plus a reaction term. The caller destroys it."""
        return space.assembler.matrix(self.entries(space, reaction) if reaction else self._entries(space))

    def entries(self, space: Lagrange, reaction: Sequence[MatrixTerm]) -> Floats:
        """Return the stored entries of that matrix, as the caller's own."""
        return space.assembler.entries(reaction, self._entries(space))

    @cached_property
    def solver_choice(self) -> SolverChoice:
        return SolverChoice(self.form.metric)

    @property
    def expected_solves(self) -> int:
        """About how often this level solves with K, and as often for a flux."""
        amplitudes = len(self.discrete.profiles.members) if self.discrete.profiles else 0
        return USUAL_SOLVES + amplitudes + len(self.problem.outputs)

    def multigrid(self, name: str, reaction: Reaction, is_slight: bool = False) -> Multigrid:
        """Return a preconditioner for the stiffness matrix plus a reaction term. The caller closes it.

        A reaction that `is_slight` beside K matters on the coarse level alone. All such solvers share that level.
        """
        is_left_out = is_slight and self.degree > 1 and not self.form.metric.is_stretched
        matrix = self.matrix(self.space, [] if is_left_out else reaction(self.space))
        return self._multigrid(name, matrix, reaction, is_slight)

    def _multigrid(self, name: str, matrix: Matrix, reaction: Reaction, is_slight: bool) -> Multigrid:
        solver = partial(Multigrid, self.watch, dimension=self.dimension, symmetric=self.form.operator.is_symmetric)
        thin = None if self.degree == 1 else self.solver_choice.thin_unknowns(self.space, matrix, self.degree)
        if self.degree == 1 or (thin is None and self.form.metric.is_stretched):  # where point smoothers fail
            return solver(name, matrix=matrix)
        coarse = self.linear_multigrid if is_slight else None
        if coarse is None:
            coarse = self.matrix(self.linear, reaction(self.linear))
            if is_slight:
                coarse = self.linear_multigrid = self.enter_context(closing(solver(f"{name}_mg_coarse", matrix=coarse)))
        return solver(
            name, matrix=matrix, coarse=coarse, prolongation=self.prolongation, smoothing=self.degree, together=thin
        )

    @cached_property
    def poisson(self) -> Direct | Multigrid:
        """The solver for K."""
        matrix, direct = self.matrix(self.space, []), None
        if self.form.operator.is_symmetric:
            direct = self.solver_choice.factorised(
                "poisson", matrix, self.degree, ACCURATE_SOLVE * self.expected_solves
            )
        return self.enter_context(closing(direct or self._multigrid("poisson", matrix, lambda space: [], True)))

    def moments(
        self, simplices: Simplices, integrands: Iterable[Expr], degree: int, accuracy: float = LOAD_ACCURACY
    ) -> list[Floats]:
        """Return each integrand's integrals [simplex, function] against the Bernstein basis of a degree."""
        wanted = list(integrands)
        if not all(integrand.is_constant for integrand in wanted):
            return self._integrated(simplices, wanted, degree, accuracy)
        size = len(bernstein.lattice(simplices.dimension, degree))
        found = [np.outer(simplices.measures, np.full(size, f.value / size)) for f in wanted]
        if simplices.curved_cells is not None and set(wanted) != {ZERO}:
            for whole, part in zip(
                found, self._integrated(simplices.curved_part, wanted, degree, accuracy), strict=True
            ):
                whole[simplices.is_curved] = part
        return found

    def _varying_moments(
        self, cells: Simplices, integrands: Sequence[Expr], degree: int, exact_to: int, accuracy: float
    ) -> list[Floats]:
        """Return `moments` on the `cells_with_varying_conductivity`. Where only their map varies, one rule serves."""
        if cells is self.geometry.cells:
            return self.moments(cells, integrands, degree, accuracy)
        with self.watch.phase("loads"):
            found = integrate(
                cells, integrands, relative(np.inf), exact_to // 2, moments=degree, purpose=Purpose.SOLVER
            )
        return [np.ascontiguousarray(integral.moments) for integral in found]

    def _integrated(self, simplices: Simplices, wanted: list[Expr], degree: int, accuracy: float) -> list[Floats]:
        # An error in the sum of a load shifts the whole state, by the more the larger c_Ω is.
        tolerance = relative(accuracy * self.resolution / self.friedrichs_ratio**2)
        with self.watch.phase("loads"):
            found = integrate(
                simplices,
                wanted,
                tolerance,
                self.degree,
                moments=degree,
                as_density=True,
                purpose=Purpose.SOLVER,
                effort=0.2,
            )
        return [np.ascontiguousarray(integral.moments) for integral in found]

    def load(self, integrand: Integrand, accuracy: float = LOAD_ACCURACY) -> Load:
        """Return the moments of z ↦ ∫ integrand × z."""
        moments = {}
        for measure in LOADED:
            simplices = self.geometry.simplices[measure]
            (moments[measure],) = self.moments(simplices, [integrand[measure]], self.moment_degree, accuracy)
        return Load(moments)

    def flux_moments(self, gradient: Vector, accuracy: float = LOAD_ACCURACY) -> Floats:
        """Return the moments [axis, cell, function] of A times the gradient, as a flux on the straight cells."""
        flux = self.geometry.map.pulled_back(self.form.conducted(gradient))
        return np.array(
            self.moments(self.geometry.cells, flux, self.moment_degree, accuracy * self.friedrichs_ratio**2)
        )

    def potential_moments(self, potential: Expr, cells: Simplices) -> Floats:
        """Return the `flux_moments` of a polynomial's gradient, on the `cells_with_varying_conductivity`."""
        flux = self.geometry.map.pulled_back(self.form.conducted(self.geometry.gradient(potential)))
        degree, accuracy = self.moment_degree, LOAD_ACCURACY * self.friedrichs_ratio**2
        return np.array(self._varying_moments(cells, flux, degree, 2 * degree + FLUX_RULE, accuracy))

    def lowered(self, moments: Floats, degree: int, measure: Measure = Measure.CELLS) -> Floats:
        """Turn moments of the `moment_degree` into those of a lower degree."""
        if degree == self.moment_degree:
            return moments
        return moments @ bernstein.elevation(self.geometry.simplices[measure].dimension, degree, self.moment_degree).T

    def load_vector(self, load: Load) -> Floats:
        """Return the load's values on the basis of the state's space."""
        moments = self.lowered(load[Measure.CELLS], self.degree).copy()
        for measure in LOADED:
            if measure is not Measure.CELLS:
                functions = self.geometry.simplices[measure].functions(self.degree)
                np.add.at(moments, functions, self.lowered(load[measure], self.degree, measure))
        return self.space.assemble(moments @ self.space.to_bernstein.T)

    def gradient_vector(self, moments: Floats) -> Floats:
        """Return the vector of z ↦ (AG, ∇z), from the `flux_moments` of G."""
        along = np.einsum("iac,acb->icb", self.geometry.slopes, self.lowered(moments, self.degree - 1))
        slopes = self.space.to_bernstein @ bernstein.derivatives(self.dimension, self.degree)
        return self.space.assemble(np.sum(along @ slopes.transpose(0, 2, 1), axis=0))
