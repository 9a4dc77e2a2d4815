"""What one level's solver leaves for the next one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.mesh.mesh import CellData


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Bernstein coefficients [cell, function]. Stored results use these names."""

    state: Floats | None = None  # q_h
    misfit: Floats | None = None  # q_h of L² tracking, if the state was lifted by its target
    adjoint: Floats | None = None
    control: Floats | None = None  # of the projected gradient method
    regularisation: float | None = None  # the ε that promises best, if α is zero. It is not stored

    def arrays(self) -> CellData:
        """Return those that are there, by name."""
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}

    def with_arrays(self, arrays: Mapping[str, Any]) -> "WarmStart":
        return WarmStart(**arrays, regularisation=self.regularisation)

    @property
    def is_cold(self) -> bool:
        return not self.arrays()
