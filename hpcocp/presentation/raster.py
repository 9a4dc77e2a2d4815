"""What each pixel sees of a surface. Ranks exchange images only, so none holds more of the mesh than its own."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers
from hpcocp.parallel.collective import Comm, reduced
from hpcocp.presentation.surfaces import Surface

LONGEST = 8  # times its width: a longer picture is stretched
EDGE_ON = 1e-9  # in square pixels: a triangle that shows less is left out
OVERLAP = 1e-9  # in barycentric coordinates, so that rounding leaves no pixel between two triangles


@dataclass(frozen=True, eq=False)
class View:
    """A parallel projection."""

    basis: Floats  # [axis, direction]: to the right, up, and towards the viewer
    low: Floats  # the picture's corners, in the first two directions
    high: Floats
    pixels: int  # along its longer side

    @property
    def is_stretched(self) -> bool:
        size = self.high - self.low
        return bool(size.max() > LONGEST * size.min())

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns. Rows count from the bottom."""
        size = self.high - self.low
        columns, rows = np.ceil(self.pixels * np.maximum(size / size.max(), 1 / LONGEST)).astype(int).tolist()
        return rows, columns


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels in which one of this rank's triangles is the nearest."""

    comm: Comm
    view: View
    places: Integers  # in the flattened image
    cells: Integers
    facets: Integers
    coordinates: Floats  # [pixel, barycentric in the cell]
    normals: Floats  # [pixel, direction of the view], towards the viewer
    from_an_edge: Floats  # of the mesh, in pixels

    def image(self, values: Floats) -> Floats:
        """Join all ranks' `values` [pixel] to an image [row, column], with NaN where none is finite. Collective."""
        image = np.full(np.prod(self.view.shape), -np.inf)
        image[self.places] = np.where(np.isfinite(values), values, -np.inf)
        image = reduced(self.comm, image, MPI.MAX)
        return np.where(image > -np.inf, image, np.nan).reshape(self.view.shape)


def rasterise(comm: Comm, surface: Surface, view: View) -> Pixels:
    """Find the nearest triangle in each pixel, by scan lines and a depth buffer over all ranks. Collective."""
    rows, columns = view.shape
    turned = surface.corners @ view.basis
    flat = (turned[..., :2] - view.low) / (view.high - view.low) * [columns, rows] - 0.5
    homogeneous = np.insert(flat - flat[:, :1], 2, 1.0, axis=2)
    seen = np.flatnonzero(np.abs(np.linalg.det(homogeneous)) > EDGE_ON)
    flat = flat[seen]
    to_corners = np.linalg.inv(homogeneous[seen])  # [triangle, (x, y, 1), corner]

    triangles, y = _ranges(flat[..., 1].min(axis=1), flat[..., 1].max(axis=1), rows)
    slopes = to_corners[triangles, 0]
    weights = (y - flat[triangles, 0, 1])[:, None] * to_corners[triangles, 1] + to_corners[triangles, 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        zeros = flat[triangles, 0, :1] - (weights + OVERLAP) / slopes
    left, right = np.where(slopes > 0, zeros, -np.inf).max(axis=1), np.where(slopes < 0, zeros, np.inf).min(axis=1)
    lines, x = _ranges(left, right, columns)
    weights = weights[lines] + (x - flat[triangles[lines], 0, 0])[:, None] * slopes[lines]
    triangles, places = triangles[lines], y[lines] * columns + x

    depths = np.einsum("pc,pc->p", weights, turned[seen[triangles], :, 2])
    nearest = np.full(rows * columns, -np.inf)
    np.maximum.at(nearest, places, depths)
    front = np.flatnonzero(depths == reduced(comm, nearest, MPI.MAX)[places])
    triangles, weights = triangles[front], weights[front]

    coordinates = np.einsum("pc,pcb->pb", weights, surface.coordinates[seen[triangles]]).clip(0, 1)
    steepness = np.linalg.norm(to_corners[:, :2] @ surface.coordinates[seen], axis=1)[triangles]
    from_an_edge = np.divide(coordinates, steepness, out=np.full(coordinates.shape, np.inf), where=steepness > 0)
    normals = np.cross(turned[seen, 1] - turned[seen, 0], turned[seen, 2] - turned[seen, 0])
    normals /= np.copysign(np.linalg.norm(normals, axis=1), normals[:, 2])[:, None]
    return Pixels(
        comm,
        view,
        places=places[front],
        cells=surface.cells[seen[triangles]],
        facets=surface.facets[seen[triangles]],
        coordinates=coordinates,
        normals=normals[triangles],
        from_an_edge=from_an_edge.min(axis=1),
    )


def _ranges(low: Floats, high: Floats, size: int) -> tuple[Integers, Integers]:
    """Return each whole number below `size` in each range, after the index of its range."""
    first, last = np.ceil(low.clip(0, size)).astype(int), np.floor(high.clip(-1, size - 1)).astype(int)
    counts = (last - first + 1).clip(0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts - first)[owners]
