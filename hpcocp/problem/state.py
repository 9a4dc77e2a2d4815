"""The state equation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hpcocp.checks.continuity import Continuity
from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import Expr
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, Digest, Piecewise, Subset
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.operator import Operator


@dataclass(frozen=True, eq=False)
class StateEquation:
    """a(y, z) = (f, z) + (g, z)_ΓN + (v, z)_ω for all z in V₀, and y = y_D on Γ_D."""

    operator: Operator
    source: Datum
    held: Subset  # Γ_D
    dirichlet: Piecewise
    neumann: Piecewise
    # For expressions of y_D, what is known of them in the first mesh's cells beside their part of Γ_D.
    extensions: Mapping[Expr, Continuity] = field(default_factory=dict)

    def geometry(self, mesh: Mesh, watch: Watch) -> Geometry:
        return Geometry(mesh, self.held.mask(mesh), watch)

    def data(self, mesh: Mesh) -> Functional:
        """z ↦ (f, z) + (g, z)_ΓN"""
        return Functional.of_load(Density(self.source.on(mesh), self.neumann.on(mesh)), mesh.dimension)

    def dirichlet_parts(self) -> dict[Expr, Subset]:
        """Γ_D, divided by the expression of y_D."""
        values, labels = self.dirichlet.values, sorted(self.held.labels)
        return {values[i]: Subset(frozenset(j for j in labels if values[j] is values[i]), True) for i in labels}

    def digest(self) -> Digest:
        return [part.digest() for part in (self.operator, self.source, self.held, self.dirichlet, self.neumann)]
