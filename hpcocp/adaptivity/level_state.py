"""What one level hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hpcocp.bounds.l2_error.constant_cache import CachedConstants
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.mesh.refinement import Refinement, rebalance
from hpcocp.solvers.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class LevelState:
    """A mesh, and what goes along with it from level to level."""

    mesh: Mesh
    degree: int
    highest_degree: int = 0  # up to which that of later levels may rise
    start: WarmStart = field(default_factory=WarmStart)
    dualities: Mapping[str, CachedConstants] = field(default_factory=dict)  # of this mesh, or of ones that it refines

    def arrays(self) -> CellData:
        """Return all that belongs to cells, by the names under which it is stored."""
        return self.start.arrays()

    def on(self, mesh: Mesh, arrays: CellData) -> "LevelState":
        """Move to another mesh, for which `arrays` are those of the method `arrays`."""
        return replace(self, mesh=mesh, start=self.start.with_arrays(arrays))

    def refined(self, *steps: Refinement) -> "LevelState":
        """Go through these refinements, and balance the last mesh. Collective."""
        arrays = self.arrays()
        for step in steps:
            arrays = step.carry(arrays)
        return self.on(steps[-1].fine, arrays).balanced()

    def balanced(self) -> "LevelState":
        """Deal the cells out again if they are too uneven. Collective."""
        return self.on(*rebalance(self.mesh, self.arrays()))

    def raised(self) -> "LevelState":
        """Go to the next degree, on the same mesh."""
        table = bernstein.elevation(self.mesh.dimension, self.degree, self.degree + 1)
        start = self.start.with_arrays({name: values @ table for name, values in self.start.arrays().items()})
        return replace(self, degree=self.degree + 1, start=start)
