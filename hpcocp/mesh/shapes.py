"""The built-in shapes, each rank generating its own share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.mesh import INTERIOR, Mesh, facet_corners, unlabelled
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.exchange import share

DIMENSIONS = {"rectangle": 2, "box": 3, "lshape": 2, "fichera": 3}
# The signs of the coordinates in the part that is left out.
NOTCHES = {"lshape": (1, -1), "fichera": (1, 1, 1)}
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_EVEN_BOXES = 200  # of a small mesh of nearly square cells
# Of the size, on each axis. Within it, a point's three roundings stay below `rounding.AGREEMENT` times the size.
NEAR_ORIGIN = 100


@dataclass(frozen=True)
class Shape:
    name: str
    cells: Sequence[int]  # per axis of the bounding box; even for a notched shape
    size: Sequence[float]
    origin: Sequence[float] | float = 0.0  # the lower corner of a rectangle or a box

    @property
    def simplices(self) -> int:
        dimension = len(self.cells)
        boxes = math.prod(self.cells)
        if self.name in NOTCHES:
            boxes -= boxes // 2**dimension
        return math.factorial(dimension) * boxes

    def in_unit_box(self, points: Floats) -> Floats:
        """Return points [..., axis] as shares of the bounding box."""
        return (points + 1) / 2 if self.name in NOTCHES else (points - self.origin) / np.array(self.size)

    def evened(self) -> "Shape":
        """Return a small mesh of the same shape, with nearly square cells."""
        step = 2 if self.name in NOTCHES else 1
        side = min((math.prod(self.size) / _EVEN_BOXES) ** (1 / len(self.cells)), min(self.size) / 2)
        return replace(self, cells=[step * max(round(length / side / step), 1) for length in self.size])

    def nested(self) -> list["Shape"]:
        """Return the meshes whose cells are unions of this one's, coarsest first.

        They share its walls and their own points exactly, but a coarse diagonal holds the finer points only to
        rounding. Far from zero that is not small beside the size, so there the only one is this mesh itself.
        """
        if np.any(np.abs(self.origin) > NEAR_ORIGIN * np.array(self.size)):
            return [self]
        common = math.gcd(*self.cells) // (2 if self.name in NOTCHES else 1)
        factors = [factor for factor in range(common, 0, -1) if common % factor == 0]
        return [replace(self, cells=[count // factor for count in self.cells]) for factor in factors]

    def mesh(self, comm: Comm) -> Mesh:
        """Build the mesh, with the sides of a rectangle or a box as named boundaries. Collective."""
        counts, notch = np.array(self.cells), NOTCHES.get(self.name)
        points = _grid_indices(comm, counts + 1) / counts
        points = 2 * points - 1 if notch else self._placed(points)
        boxes = _grid_indices(comm, counts)
        if notch:
            boxes = boxes[~np.all((2 * boxes + 1 - counts) * notch > 0, axis=1)]
        strides = np.cumprod([1, *(counts[:-1] + 1)])
        # Kuhn's triangulation: one simplex for each order in which a path can follow the axes.
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        cells = ((boxes @ strides)[:, None, None] + paths).reshape(-1, len(counts) + 1)
        mesh = unlabelled(comm, distribute(comm, points, cells)[0])
        if not notch:
            ends = self._placed(np.array([[0.0], [1.0]]))
            for axis in range(len(counts)):
                for name, position in zip(_SIDES[axis], ends[:, axis], strict=True):
                    mesh = mesh.with_boundary(name, _facets_at(mesh, axis, position))
        return mesh

    def _placed(self, shares: Floats) -> Floats:
        """Return the points at these shares [..., axis] of the box. A wall gets the same coordinate in every mesh."""
        return np.array(self.origin) + shares * np.array(self.size)


def _grid_indices(comm: Comm, counts: Integers) -> Integers:
    mine = share(comm, math.prod(counts.tolist()))
    return np.stack(np.unravel_index(np.arange(mine.start, mine.stop), counts, order="F"), axis=1)


def _facets_at(mesh: Mesh, axis: int, position: float) -> Mask:
    members = mesh.boundaries.labels != INTERIOR
    cells, facets = np.nonzero(members)
    corners = mesh.vertices[cells[:, None], facet_corners(mesh.dimension)[facets], axis]
    members[cells, facets] = np.all(corners == position, axis=1)
    return members
