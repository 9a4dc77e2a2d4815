"""The triangles that a picture looks at: a planar mesh, a part's boundary, or a section through it."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.mesh import facet_corners
from hpcocp.parallel.collective import Comm, reduced

IN_THE_CELL = -1
HEIGHTS = 41  # at which a section is tried
NEARLY_AS_LARGE = 0.9  # of the largest section: among those, the one nearest the middle is taken
OFF_THE_NODES = 0.4871  # of the step between heights, so that a section does not run along a regular mesh's faces
# For one, two or three corners below the plane: the edges that each triangle of the section has its corners on.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class Surface:
    """This rank's triangles. Each shows a part of one cell, or of one of its facets."""

    corners: Floats  # [triangle, corner, one of three axes]
    cells: Integers
    facets: Integers  # or IN_THE_CELL
    coordinates: Floats  # [triangle, corner, barycentric in the cell]


def plane(vertices: Floats, rim: Mask, width: float) -> Surface:
    """Return a planar mesh, and behind it a strip of that width along the facets `rim` [cell, facet]."""
    cells, facets = np.nonzero(rim)
    ends = np.eye(3)[facet_corners(2)[facets]]
    inner = ends @ vertices[cells]
    along, outward = inner[:, 1] - inner[:, 0], inner[:, 0] - vertices[cells, facets]
    outward -= along * (np.sum(outward * along, axis=1) / np.sum(along**2, axis=1))[:, None]
    outward *= width / np.linalg.norm(outward, axis=1, keepdims=True)
    halves = np.array([[0, 1, 3], [0, 3, 2]])
    strips = np.concatenate([inner, inner + outward[:, None]], axis=1)[:, halves].reshape(-1, 3, 2)
    whole_cells = np.broadcast_to(np.eye(3), (len(vertices), 3, 3))
    return Surface(
        corners=np.concatenate([np.insert(vertices, 2, 0.0, axis=2), np.insert(strips, 2, -width, axis=2)]),
        cells=np.concatenate([np.arange(len(vertices)), np.repeat(cells, 2)]),
        facets=np.concatenate([np.full(len(vertices), IN_THE_CELL), np.repeat(facets, 2)]),
        coordinates=np.concatenate([whole_cells, ends[:, halves % 2].reshape(-1, 3, 3)]),
    )


def boundary(vertices: Floats, shown: Mask) -> Surface:
    """Return the facets `shown` [cell, facet] of the tetrahedra `vertices` [cell, corner, axis]."""
    cells, facets = np.nonzero(shown)
    coordinates = np.eye(4)[facet_corners(3)[facets]]
    return Surface(coordinates @ vertices[cells], cells, facets, coordinates)


def section(vertices: Floats, axis: int, height: float) -> Surface:
    """Cut the tetrahedra `vertices` [cell, corner, axis] by the plane across `axis` at that height."""
    heights = vertices[..., axis] - height
    order, below = np.argsort(heights, axis=1), np.sum(heights < 0, axis=1)
    owners, found = [], []
    for count, triangles in _CUTS.items():
        cut = np.flatnonzero(below == count)
        for triangle in triangles:
            first, second = (order[cut][:, list(ends)] for ends in zip(*triangle, strict=True))
            a, b = heights[cut[:, None], first], heights[cut[:, None], second]
            share = (a / (a - b))[..., None]
            owners.append(cut)
            found.append((1 - share) * np.eye(4)[first] + share * np.eye(4)[second])
    cells, coordinates = np.concatenate(owners), np.concatenate(found)
    return Surface(coordinates @ vertices[cells], cells, np.full(len(cells), IN_THE_CELL), coordinates)


def bounding_box(comm: Comm, corners: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest coordinates of all ranks' `corners` [simplex, corner, axis]. Collective."""
    low, high = corners.min(axis=(0, 1), initial=np.inf), corners.max(axis=(0, 1), initial=-np.inf)
    return reduced(comm, low, MPI.MIN), reduced(comm, high, MPI.MAX)


def section_height(comm: Comm, vertices: Floats, axis: int) -> float:
    """Find a height at which a section shows much of these tetrahedra; the middle may miss them all. Collective."""
    bottoms, tops = vertices[..., axis].min(axis=1), vertices[..., axis].max(axis=1)
    areas = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / (tops - bottoms)
    low, high = (end[axis] for end in bounding_box(comm, vertices))
    heights = low + (high - low) * (np.arange(HEIGHTS) + OFF_THE_NODES) / HEIGHTS
    # Thin layers may lie between all of those, so the largest cell of each rank offers its own height too.
    own = [bottoms[i] + OFF_THE_NODES * (tops[i] - bottoms[i]) for i in np.argsort(areas)[-1:]]
    offered = np.concatenate([heights, *comm.allgather(own)])
    shown = reduced(comm, [areas[(bottoms < height) & (height < tops)].sum() for height in offered])
    if shown[:HEIGHTS].any():
        offered, shown = offered[:HEIGHTS], shown[:HEIGHTS]
    good = offered[shown >= NEARLY_AS_LARGE * shown.max()]
    return float(good[np.abs(good - (low + high) / 2).argmin()])
