"""The further solves that the judge may ask for. All collective."""

from collections.abc import Iterable
from contextlib import closing
from functools import cached_property

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Solved
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.pde.assembly import Assembly, Load
from hpcocp.solvers.pde.flux_equilibration import FluxSolver, Residual
from hpcocp.solvers.pde.observation import AdjointLoad
from hpcocp.solvers.pde.output_loads import OutputLoads

RESPONSE_TOLERANCE = 1e-5  # M_φ need only be well below C_H
FLUX_ACCURACY = 0.03
PROJECTION_TOLERANCE = 1e-9


class AuxiliarySolver:
    """The solver behind a certificate's `auxiliary`. Get it by `Assembly.shared`: it lasts as long as the assembly."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly

    @cached_property
    def flux_solver(self) -> FluxSolver:
        return self._assembly.enter_context(closing(FluxSolver(self._assembly, many=True)))

    def response(self, load: Integrand) -> Solved:
        """Return the state and the flux that this load alone causes."""
        assembly = self._assembly
        with assembly.watch.phase("state"):
            moments = assembly.load(load)
            vector = assembly.poisson.solve(
                assembly.load_vector(moments), RESPONSE_TOLERANCE / assembly.friedrichs_ratio
            )
        return vector, self.fluxes_for([moments], [vector])[0]

    def fluxes_for(self, loads: Iterable[Load], vectors: Iterable[Floats]) -> list[Floats]:
        """Return rough fluxes for responses' vectors. Their majorants enter only a minor term."""
        form, space = self._assembly.form, self._assembly.space
        pairs = zip(loads, vectors, strict=True)
        residuals = [Residual(form, load, space.function(space.gather(vector))) for load, vector in pairs]
        return [each.coefficients for each in self.flux_solver.solve_block(residuals, FLUX_ACCURACY)]

    def dual(self, slopes: Floats) -> Solved:
        """Return the dual solution of a sum of outputs, and its flux."""
        outputs = self._assembly.shared(OutputLoads)
        vector = outputs.dual(slopes)
        return vector, self.adjoint_flux_for(outputs.load(slopes), vector)

    def adjoint_flux_for(self, load: AdjointLoad, vector: Floats) -> Floats:
        """Return the flux for the vector that solves the adjoint equation with this load."""
        space = self._assembly.space
        return self.flux_solver.solve_adjoint(
            load.load, space.function(space.gather(vector)), load.gradient
        ).coefficients

    @cached_property
    def _linear_solver(self) -> Multigrid:
        assembly = self._assembly
        solver = Multigrid(assembly.watch, "projection", assembly.dimension, assembly.matrix(assembly.linear, []))
        return assembly.enter_context(closing(solver))

    def projection(self, residuals: Floats) -> Floats:
        """Return the linear ξ in V₀ for which a(ξ, φ_i) has these values on the hat functions."""
        with self._assembly.watch.phase("state"):
            return self._linear_solver.solve(residuals, PROJECTION_TOLERANCE)
