"""The solvers' matrices, multigrid and load vectors on one mesh. Nothing here enters a bound. All collective."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, Expr, Vector
from hpcocp.linalg.krylov import Matrix, product
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import largest, total
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.functional import Integrand
from hpcocp.quadrature.integrator import Purpose, integrate, relative
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.pde.stiffness import Coefficients

T = TypeVar("T")
LOAD_ACCURACY = 3e-3  # relative to the discretisation error


@dataclass(frozen=True, eq=False)
class Load:
    """A functional z ↦ (r, z) + (s, z)_ΓN, by its values on the Bernstein bases of cells and facets."""

    cells: Floats
    facets: Floats

    def __add__(self, other: "Load") -> "Load":
        return Load(self.cells + other.cells, self.facets + other.facets)

    def __sub__(self, other: "Load") -> "Load":
        return Load(self.cells - other.cells, self.facets - other.facets)


class Assembly(ExitStack):
    """Close it, or use it in a `with` statement: PETSc objects must go on all ranks together."""

    def __init__(self, discrete: DiscreteProblem, previous_gap: float | None = None) -> None:
        super().__init__()
        self.discrete, self.previous_gap = discrete, previous_gap
        self.problem, self.mesh, self.watch, self.comm = discrete.problem, discrete.mesh, discrete.watch, discrete.comm
        self.geometry, self.form, self.space = discrete.geometry, discrete.form, discrete.states
        self.friedrichs, self.trace = discrete.friedrichs, discrete.trace
        self.dimension, self.degree, self.moment_degree = (
            discrete.mesh.dimension,
            discrete.degree,
            discrete.highest_degree,
        )
        self.resolution = discrete.resolution
        self._stiffness_entries: dict[Lagrange, Floats] = {}
        self._shared: dict[object, object] = {}
        self.callback(self._stiffness_entries.clear)
        self.callback(self._shared.clear)

    @property
    def controls(self) -> ControlSpace:
        return self.discrete.controls

    @property
    def control_constant(self) -> float:
        return self.discrete.control_constant

    @property
    def linear(self) -> Lagrange:
        return self.discrete.linear

    def shared(self, kind: Callable[["Assembly"], T]) -> T:
        """The level's one object of this kind."""
        if kind not in self._shared:
            self._shared[kind] = kind(self)
        return cast(T, self._shared[kind])

    @cached_property
    def friedrichs_ratio(self) -> float:
        """How many times c_Ω exceeds that of a domain with a held wall. It is about 1/√Bi at a small Biot number."""
        if not self.form.operator.absorbs:
            return 1.0
        across = self.mesh.diameter() * math.sqrt(largest(self.comm, self.form.metric.largest_resistivity))
        return self.friedrichs / min(across, self.discrete.mean_weights[0])

    @cached_property
    def anchoring(self) -> Floats:
        """The vector of z ↦ a(1, z), where there is no Γ_D."""
        return self.load_vector(self.load(self.form.absorbed(ONE)))

    def constant_part(self, vector: Floats) -> float:
        """Its mean, on a floating domain. That may be huge, and its rounding errors must not pass through A."""
        return total(self.comm, vector) / self.space.global_size if self.discrete.floating else 0.0

    def stiffness_times(self, vector: Floats) -> Floats:
        if mean := self.constant_part(vector):
            return product(self.comm, self.stiffness, vector - mean) + mean * self.anchoring
        return product(self.comm, self.stiffness, vector)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.form, self.degree, self.moments)

    def _entries(self, space: Lagrange) -> Floats:
        if space not in self._stiffness_entries:
            self._stiffness_entries[space] = space.assembler.entries(self.coefficients.terms(space))
        return self._stiffness_entries[space]

    def own(self, matrix: Matrix) -> Matrix:
        self.callback(matrix.destroy)
        return matrix

    @cached_property
    def stiffness(self) -> Matrix:
        return self.own(self.space.assembler.matrix(self._entries(self.space)))

    @cached_property
    def prolongation(self) -> Matrix:
        return self.own(self.space.prolongation(self.linear, self.space.nodes))

    def matrix(self, space: Lagrange, reaction: Iterable[MatrixTerm]) -> Matrix:
        """The stiffness matrix plus a reaction term. The caller destroys it."""
        entries = space.assembler.entries(reaction)
        entries += self._entries(space)
        return space.assembler.matrix(entries)

    def multigrid(
        self, name: str, reaction: Callable[[Lagrange], Iterable[MatrixTerm]], with_absorption: bool = True
    ) -> Multigrid:
        """A solver for the matrix of a(·,·), or of its term in A alone, plus a reaction term. The caller closes it."""

        def assembled(space: Lagrange) -> Matrix:
            if with_absorption:
                return self.matrix(space, reaction(space))
            terms = [self.coefficients.conduction(space), *reaction(space)]
            return space.assembler.matrix(space.assembler.entries(terms))

        matrix = assembled(self.space)
        if self.degree == 1 or self.form.metric.is_stretched:  # point smoothers fail on stretched cells
            return Multigrid(self.watch, name, self.dimension, matrix)
        return Multigrid(
            self.watch, name, self.dimension, matrix, assembled(self.linear), self.prolongation, self.degree
        )

    @cached_property
    def poisson(self) -> Multigrid:
        solver = self.multigrid("poisson", lambda space: [])
        self.callback(solver.close)
        return solver

    def moments(
        self, simplices: Simplices, integrands: Iterable[Expr], degree: int, accuracy: float = LOAD_ACCURACY
    ) -> list[Floats]:
        wanted = list(integrands)
        if all(integrand.is_constant for integrand in wanted):
            size = len(bernstein.lattice(simplices.dimension, degree))
            return [np.outer(simplices.measures, np.full(size, f.value / size)) for f in wanted]
        # An error in the sum of a load shifts the whole state, by the more the looser the domain is held.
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

    def load(self, density: Integrand, accuracy: float = LOAD_ACCURACY) -> Load:
        (cells,) = self.moments(self.geometry.cells, [density[Measure.CELLS]], self.moment_degree, accuracy)
        (facets,) = self.moments(self.geometry.neumann, [density[Measure.NEUMANN]], self.moment_degree, accuracy)
        return Load(cells, facets)

    def flux_moments(self, gradient: Vector, accuracy: float = LOAD_ACCURACY) -> Floats:
        """[axis, cell, function]: those of A times it."""
        flux = self.form.conducted(gradient)
        return np.array(
            self.moments(self.geometry.cells, flux, self.moment_degree, accuracy * self.friedrichs_ratio**2)
        )

    def lowered(self, moments: Floats, degree: int, on_facets: bool = False) -> Floats:
        """The moments against the basis of a lower degree."""
        if degree == self.moment_degree:
            return moments
        return moments @ bernstein.elevation(self.dimension - on_facets, degree, self.moment_degree).T

    def load_vector(self, load: Load) -> Floats:
        moments = self.lowered(load.cells, self.degree).copy()
        neumann = self.geometry.neumann
        np.add.at(moments, neumann.functions(self.degree), self.lowered(load.facets, self.degree, True))
        return self.space.assemble(moments @ self.space.to_bernstein.T)

    def gradient_vector(self, moments: Floats) -> Floats:
        """z ↦ (AG, ∇z), from the `flux_moments` of G."""
        along = np.einsum("iac,acb->icb", self.geometry.slopes, self.lowered(moments, self.degree - 1))
        slopes = self.space.to_bernstein @ bernstein.derivatives(self.dimension, self.degree)
        return self.space.assemble(np.sum(along @ slopes.transpose(0, 2, 1), axis=0))
