"""Layers of ever thinner cells around the corners in 2D, and the edges in 3D, at which the solution is singular.

It varies across such an edge and hardly along it, so cells that keep their shape would resolve it slowly. Collective.
"""

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.bisection import MIDDLE
from hpcocp.mesh.edges import Sharing, edge_ends, edge_vectors, sharp_corners, sharp_edges
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import QUARTERS, Refinement

CONCENTRATED = 2.0  # how many times larger the indicators must be at a singularity than in the cells beside those
NEAR = 0.2  # of the distance from the edge to its farthest neighbour: a nearer one gets no layer yet
ENDS = edge_ends(3)
HAS_END = np.eye(4, dtype=bool)[ENDS].any(axis=1)  # [edge, corner]


def singular_corners(mesh: Mesh, indicators: Floats) -> Mask:
    """Mark the sharp corners [cell, corner] whose cells hold far more of the error than their neighbours do."""
    vertices, sharp = Sharing(mesh, 0), sharp_corners(mesh)
    at_the_corner = vertices.sum(indicators[:, None]) / vertices.counts
    is_beside = ~sharp.any(axis=1, keepdims=True)
    beside, count = (
        vertices.sum(vertices.sum(each).sum(axis=1, keepdims=True)) for each in (is_beside * indicators[:, None], is_beside)
    )
    return sharp & (at_the_corner * count >= CONCENTRATED * beside) & (at_the_corner > 0)


def singular_edges(mesh: Mesh, indicators: Floats) -> Mask:
    """Mark the sharp edges [cell, edge] whose cells hold far more of the error than their neighbours do."""
    edges, vertices, sharp = Sharing(mesh, 1), Sharing(mesh, 0), sharp_edges(mesh)
    at_the_edge = edges.sum(indicators[:, None]) / edges.counts
    is_beside = ~(sharp @ HAS_END)  # [cell, corner]: no sharp edge of the cell ends there
    beside, count = (vertices.sum(each)[:, ENDS].sum(axis=2) for each in (is_beside * indicators[:, None], is_beside))
    return sharp & (at_the_edge * count >= CONCENTRATED * beside) & (at_the_edge > 0)


def next_layer(mesh: Mesh, singular: Mask) -> Integers:
    """Return the places [cell, edge] at which to split, for one more layer around these edges."""
    edges, vertices = Sharing(mesh, 1), Sharing(mesh, 0)
    # How far each edge leads away from the singular edges that it meets in some cell.
    rows, across = np.flatnonzero(singular.any(axis=1)), np.full(singular.shape, np.inf)
    vectors = edge_vectors(mesh)
    lengths = np.linalg.norm(vectors, axis=2)
    distances = np.linalg.norm(np.cross(vectors[rows, :, None], vectors[rows, None]), axis=3) / lengths[rows, None]
    across[rows] = np.where(singular[rows, None] & (HAS_END @ HAS_END.T), distances, np.inf).min(axis=2)
    across = -edges.largest(-across)

    farthest = vertices.largest((np.where(np.isfinite(across), across, 0)[..., None] * HAS_END).max(axis=1))
    is_far = np.minimum(across, lengths)[..., None] >= NEAR * farthest[:, ENDS]
    return away_from(vertices.any(singular @ HAS_END)[:, ENDS] & is_far & ~singular[..., None])


def away_from(ends: Mask) -> Integers:
    """Return the places a quarter away from the marked ends [cell, edge, end], or in the middle if both are marked."""
    first, second = ends.transpose(2, 0, 1)
    return np.select([first & second, first, second], [MIDDLE, 1, QUARTERS - 1], 0)


def parts_of(step: Refinement, edges: Mask) -> Mask:
    """Mark the children's edges [cell, edge] that are parts of these edges of their parents."""
    rows, found = np.flatnonzero(edges.any(axis=1)[step.parents]), np.zeros((len(step.parents), len(ENDS)), dtype=bool)
    support = step.corners[rows][:, ENDS].any(axis=2)  # [child, its edge, the parent's corner]
    lies_on = (support[:, :, None] == HAS_END).all(axis=3)
    found[rows] = np.any(lies_on & edges[step.parents[rows], None], axis=2)
    return found
