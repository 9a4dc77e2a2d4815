"""Layers of ever thinner cells at singular corners in 2D, and at singular edges and boundary layers in 3D. Collective.

The solution varies across such an edge or layer and hardly along it, so cells that keep their shape resolve it slowly.
"""

import numpy as np

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.variation import variation
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.bisection import MIDDLE
from hpcocp.mesh.edges import Sharing, edge_ends, edge_vectors, sharp_corners, sharp_edges, surface_facets
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import QUARTERS, Refinement
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import total

# How many times larger the indicators must be than in the cells beside: at a corner or an edge, and at a wall.
CONCENTRATED, IN_A_LAYER = 2.0, 10.0
SIGNIFICANT = 8.0  # how many times larger they must be at an edge than in the mean. Less may be chance
ACROSS = 0.8  # the least share of the gradients' variation that lies across a boundary layer
NEAR = 0.2  # of the distance from the edge to its farthest neighbour: a nearer one gets no layer yet
ENDS = edge_ends(3)
HAS_END = np.eye(4, dtype=bool)[ENDS].any(axis=1)  # [edge, corner]


def singular_corners(mesh: Mesh, indicators: Floats) -> Mask:
    """Mark the sharp corners [cell, corner] whose cells hold far more of the error than their neighbours do."""
    sharp = sharp_corners(mesh)
    return sharp & _stands_out(mesh, sharp, indicators, CONCENTRATED)


def edges_of_layers(level_state: LevelState, indicators: Floats) -> Mask:
    """Mark the edges [cell, edge] of the walls and borders at which the error is that of a boundary layer."""
    mesh, vertices, others = level_state.mesh, Sharing(level_state.mesh, 0), ~np.eye(4, dtype=bool)
    facets, cells = surface_facets(mesh), StraightSimplices(mesh.vertices)
    stands_out = _stands_out(mesh, vertices.any(facets @ others), indicators, IN_A_LAYER)
    rows, numbers = np.nonzero(facets & ~(~stands_out @ others))
    normals, _ = cells.unit_normals(rows, numbers)
    across = np.einsum("ca,cab,cb->c", normals, variation(level_state, cells, rows), normals)
    in_a_layer = np.zeros_like(facets)
    in_a_layer[rows, numbers] = across >= ACROSS
    return Sharing(mesh, 1).any(in_a_layer @ ~HAS_END.T)


def _stands_out(mesh: Mesh, special: Mask, indicators: Floats, factor: float) -> Mask:
    """Mark the corners whose cells have so many times the indicators of the next cells without a `special` corner."""
    vertices, is_beside = Sharing(mesh, 0), ~special.any(axis=1, keepdims=True)
    own = vertices.sum(indicators[:, None]) / vertices.counts
    beside, count = (
        vertices.sum(vertices.sum(each).sum(axis=1, keepdims=True))
        for each in (is_beside * indicators[:, None], is_beside)
    )
    return own * count > factor * beside


def singular_edges(mesh: Mesh, indicators: Floats) -> Mask:
    """Mark the sharp edges [cell, edge] whose cells hold far more of the error than their neighbours do."""
    edges, vertices, sharp = Sharing(mesh, 1), Sharing(mesh, 0), sharp_edges(mesh)
    at_the_edge = edges.sum(indicators[:, None]) / edges.counts
    is_beside = ~(sharp @ HAS_END)  # [cell, corner]: no sharp edge of the cell ends there
    beside, count = (vertices.sum(each)[:, ENDS].sum(axis=2) for each in (is_beside * indicators[:, None], is_beside))
    is_significant = at_the_edge * mesh.global_cells >= SIGNIFICANT * total(mesh.comm, indicators)
    return sharp & (at_the_edge * count >= CONCENTRATED * beside) & is_significant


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
