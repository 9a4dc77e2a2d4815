"""The points that a mesh file names. Every rank has them all, and nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.arrays import Floats, Integers


@dataclass(frozen=True)
class NamedPoint:
    """What a named set of nodes stands for, if a case asks for a point. A larger set keeps only its size."""

    coordinates: tuple[float, ...] = ()
    fault: str = ""  # why it is no one point, as a clause

    @classmethod
    def of_nodes(cls, points: Floats, rows: Integers | Sequence[int]) -> "NamedPoint":
        """Return the one node that is listed among a file's `points`, or the reason why there is none."""
        distinct = np.unique(rows)
        if np.any((distinct < 0) | (distinct >= len(points))):
            return cls(fault="it refers to a node that the file does not have")
        if len(distinct) != 1:
            return cls(fault=f"it holds {len(distinct):,} points")
        if not np.isfinite(points[distinct[0]]).all():
            return cls(fault="its coordinates are not finite numbers")
        return cls(tuple(points[distinct[0]].astype(float).tolist()))

    def scaled(self, factor: float) -> "NamedPoint":
        return replace(self, coordinates=tuple(factor * x for x in self.coordinates))

    def in_the_plane(self, height: float, tolerance: float) -> "NamedPoint":
        """Return the point without its z, which must be the `height` of a plane mesh."""
        if len(self.coordinates) > 2 and abs(self.coordinates[2] - height) > tolerance:
            return NamedPoint(
                fault=f"it has z = {self.coordinates[2]:.13g}, and the mesh lies in the plane z = {height:.13g}"
            )
        return replace(self, coordinates=self.coordinates[:2])
