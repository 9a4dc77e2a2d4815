"""What one level's solver leaves for the next one."""

from dataclasses import dataclass

from hpcocp.arrays import Floats
from hpcocp.mesh.mesh import CellData


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Bernstein coefficients [cell, function]. Stored results use these names."""

    state: Floats | None = None  # q_h
    misfit: Floats | None = None  # q_h of L² tracking, if the state was lifted by its target
    adjoint: Floats | None = None
    control: Floats | None = None  # of the projected gradient method

    def arrays(self) -> CellData:
        """Return those that are there, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    @property
    def is_cold(self) -> bool:
        return not self.arrays()
