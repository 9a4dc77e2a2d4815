"""The straight simplices by which a picture shows cells. One that is visibly curved takes several."""

import math

import numpy as np

from hpcocp.arrays import Mask
from hpcocp.mesh.mesh import facet_corners
from hpcocp.mesh.placed import PlacedSimplices, subdivision
from hpcocp.parallel.collective import Comm
from hpcocp.presentation.surfaces import IN_THE_CELL, Surface, bounding_box

VISIBLE = 4e-4  # of the part's size: a smaller coefficient moves a side by well below a pixel
PARTS = {2: 8, 3: 4}  # into which each edge of a visibly curved cell is cut


class DrawnCells:
    """This rank's simplices, each of which is a cell or a piece of one. Making it is collective."""

    def __init__(self, comm: Comm, cells: PlacedSimplices) -> None:
        d, vertices = cells.dimension, cells.vertices
        size = math.dist(*bounding_box(comm, vertices))
        bends = cells.bends
        # Each coefficient is kept or dropped alone, so that neighbours agree on their shared side, and leave no crack.
        bends[np.linalg.norm(bends, axis=2) < VISIBLE * size] = 0
        cells = PlacedSimplices(vertices, bends)
        pieces = subdivision(d, PARTS[d])
        whole, cut = np.flatnonzero(~cells.is_curved), np.flatnonzero(cells.is_curved)
        of_pieces = cells[cut].at(pieces.reshape(-1, d + 1)).reshape(-1, d + 1, d)
        self.vertices = np.concatenate([vertices[whole], of_pieces])  # [simplex, corner, axis]

        self._cells = np.concatenate([whole, np.repeat(cut, len(pieces))])
        self._shapes = np.concatenate([np.eye(d + 1)[None], pieces])  # [shape, corner, barycentric in the cell]
        self._kinds = np.concatenate([np.zeros_like(whole), np.tile(1 + np.arange(len(pieces)), len(cut))])
        lies_on = ~self._shapes[:, facet_corners(d)].any(axis=2)  # [shape, its facet, the cell's facet]
        self._facets = np.where(lies_on.any(axis=2), lies_on.argmax(axis=2), IN_THE_CELL)

    def mask(self, of_cells: Mask) -> Mask:
        """Turn a mask [cell] or [cell, facet] into one of the simplices."""
        if of_cells.ndim == 1:
            return of_cells[self._cells]
        facets = self._facets[self._kinds]
        return of_cells[self._cells[:, None], facets] & (facets != IN_THE_CELL)

    def of_the_cells(self, surface: Surface) -> Surface:
        """Let a surface that was made from the simplices refer to their cells."""
        kinds = self._kinds[surface.cells]
        facets = np.where(surface.facets == IN_THE_CELL, IN_THE_CELL, self._facets[kinds, surface.facets])
        return Surface(surface.corners, self._cells[surface.cells], facets, surface.coordinates @ self._shapes[kinds])
