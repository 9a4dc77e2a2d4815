"""The state equation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hpcocp.checks.continuity import Continuity
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, Digest, Piecewise, Subset
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Operator


@dataclass(frozen=True, eq=False)
class StateEquation:
    """a(y, z) = (f, z) + (g + h y_a, z)_ΓN + (v, z)_ω for all z in V₀, and y = y_D on Γ_D."""

    operator: Operator
    source: Datum
    dirichlet_boundary: Subset  # Γ_D
    dirichlet: Piecewise
    neumann: Piecewise
    ambient: Piecewise  # y_a; zero off the Robin walls
    # For expressions of y_D, what is known of them in the first mesh's cells beside their part of Γ_D.
    extensions: Mapping[Expr, Continuity] = field(default_factory=dict)

    def geometry(self, mesh: Mesh, watch: Watch) -> Geometry:
        return Geometry(mesh, self.dirichlet_boundary.mask(mesh), watch)

    def data(self, mesh: Mesh) -> Functional:
        """Return z ↦ (f, z) + (g + h y_a, z)_ΓN."""
        walls = zip(self.neumann.values, self.operator.robin.values, self.ambient.values, strict=True)
        inflow = Piecewise(tuple(g + h * ambient for g, h, ambient in walls), True)
        return Functional.of_load(
            Integrand({Measure.CELLS: self.source.on(mesh), Measure.NEUMANN: inflow.on(mesh)}), mesh.dimension
        )

    def dirichlet_parts(self) -> dict[Expr, Subset]:
        """Return the parts of Γ_D, by the expression of y_D."""
        return self.dirichlet.parts(self.dirichlet_boundary.labels)

    def digest(self) -> Digest:
        parts = self.operator, self.source, self.dirichlet_boundary, self.dirichlet, self.neumann
        return [part.digest() for part in parts] + ([] if self.ambient.is_zero else [self.ambient.digest()])
