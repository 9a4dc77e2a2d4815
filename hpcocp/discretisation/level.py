"""A problem on one mesh: its data as expressions, its spaces, and its solvers. All collective."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.multigrid import Multigrid
from hpcocp.discretisation.raviart_thomas import RaviartThomas
from hpcocp.discretisation.support import Support
from hpcocp.discretisation.unknowns import Term
from hpcocp.fields import bernstein
from hpcocp.fields.expression import ZERO, Expr, Vector
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.krylov import Matrix
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Load:
    """A functional z ↦ (r, z) + (s, z)_ΓN, by its values on the Bernstein bases of cells and facets."""

    cells: Floats
    facets: Floats

    def __add__(self, other: "Load") -> "Load":
        return Load(self.cells + other.cells, self.facets + other.facets)

    def __sub__(self, other: "Load") -> "Load":
        return Load(self.cells - other.cells, self.facets - other.facets)


class Level(ExitStack):
    """Close it, or use it in a `with` statement: PETSc objects must go on all ranks together."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        watch: Watch,
        friedrichs: float,
        trace: float,
        previous_gap: float | None = None,
    ) -> None:
        """`friedrichs` and `trace` are upper bounds on c_Ω and c_Γ."""
        super().__init__()
        self.problem, self.mesh, self.watch, self.comm = problem, mesh, watch, mesh.comm
        self.friedrichs, self.trace, self.previous_gap = friedrichs, trace, previous_gap
        self.dimension, self.degree = mesh.dimension, problem.settings.degree
        self.moment_degree = max(self.degree, problem.settings.flux_degree)
        # The relative error in energy of a well resolved solution, which sets the accuracy of all else.
        self.resolution = max(mesh.global_cells, 50) ** (-self.degree / self.dimension)

        self.geometry = Geometry(mesh, problem.state, watch)
        self.space = Lagrange(self.geometry, self.degree)
        self.source, self.neumann = problem.state.source.on(mesh), problem.state.neumann.on(mesh)
        self.support = Support(problem.control, self.geometry, self.degree, self.resolution)

    @property
    def support_constant(self) -> float:
        """c in ‖z‖_ω ≤ c|||z|||"""
        return self.trace if self.support.on_boundary else self.friedrichs

    @cached_property
    def linear(self) -> Lagrange:
        return self.space if self.degree == 1 else Lagrange(self.geometry, 1)

    @cached_property
    def fluxes(self) -> RaviartThomas:
        return RaviartThomas(self.geometry, self.problem.settings.flux_degree)

    def own(self, matrix: Matrix) -> Matrix:
        self.callback(matrix.destroy)
        return matrix

    @cached_property
    def stiffness(self) -> Matrix:
        return self.own(self.space.assembler.matrix(self.space.stiffness_entries))

    @cached_property
    def _prolongation(self) -> Matrix:
        return self.own(self.space.prolongation(self.linear, self.space.nodes))

    def matrix(self, space: Lagrange, reaction: Iterable[Term]) -> Matrix:
        """The stiffness matrix plus a reaction term. The caller destroys it."""
        entries = space.assembler.entries(reaction)
        entries += space.stiffness_entries
        return space.assembler.matrix(entries)

    def multigrid(self, name: str, reaction: Callable[[Lagrange], Iterable[Term]]) -> Multigrid:
        """A solver for the stiffness matrix plus a reaction term. The caller closes it."""
        matrix = self.matrix(self.space, reaction(self.space))
        if self.degree == 1 or self.geometry.stretched:  # point smoothers fail on stretched cells
            return Multigrid(self.watch, name, self.dimension, matrix)
        coarse = self.matrix(self.linear, reaction(self.linear))
        return Multigrid(self.watch, name, self.dimension, matrix, coarse, self._prolongation, self.degree)

    @cached_property
    def poisson(self) -> Multigrid:
        solver = self.multigrid("poisson", lambda space: [])
        self.callback(solver.close)
        return solver

    def _moments(self, simplices: Simplices, integrands: Iterable[Expr], accuracy: float) -> list[Floats]:
        wanted = list(integrands)
        if all(integrand.is_constant for integrand in wanted):
            size = len(bernstein.lattice(simplices.dimension, self.moment_degree))
            return [np.outer(simplices.measures, np.full(size, f.value / size)) for f in wanted]
        tolerance = relative(accuracy * self.resolution)
        with self.watch.phase("loads"):
            found = integrate(
                simplices, wanted, tolerance, self.degree, moments=self.moment_degree, as_density=True, effort=0.2
            )
        return [np.ascontiguousarray(integral.moments) for integral in found]

    def load(self, in_cells: Expr, on_neumann: Expr = ZERO, accuracy: float = 3e-3) -> Load:
        """`accuracy` is relative to the discretisation error."""
        (cells,) = self._moments(self.geometry.cells, [in_cells], accuracy)
        (facets,) = self._moments(self.geometry.neumann, [on_neumann], accuracy)
        return Load(cells, facets)

    def vector_moments(self, field: Vector) -> Floats:
        """[axis, cell, function]"""
        return np.array(self._moments(self.geometry.cells, field, 3e-3))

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
        """z ↦ (AG, ∇z), from the `vector_moments` of G."""
        along = np.einsum("iac,acb->icb", self.geometry.conducted_slopes(), self.lowered(moments, self.degree - 1))
        slopes = self.space.to_bernstein @ bernstein.derivatives(self.dimension, self.degree)
        return self.space.assemble(np.sum(along @ slopes.transpose(0, 2, 1), axis=0))
