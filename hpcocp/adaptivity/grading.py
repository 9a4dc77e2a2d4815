"""Layers of ever thinner tetrahedra around the edges on which the solution is singular. All collective.

There it varies across the edge and hardly along it, so cells that keep their shape would resolve it slowly.
"""

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.mesh.bisection import MIDDLE, split_edges
from hpcocp.mesh.edges import Sharing, edge_ends, edge_vectors, sharp_edges
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import QUARTERS, Refinement
from hpcocp.parallel.collective import anywhere

CONCENTRATED = 2.0  # how many times larger the indicators must be at an edge than in the other cells at its ends
NEAR = 0.2  # of the distance from the edge to its farthest neighbour: a nearer one gets no layer yet
ENDS = edge_ends(3)
HAS_END = np.eye(4, dtype=bool)[ENDS].any(axis=1)  # [edge, corner]


def singular_edges(mesh: Mesh, indicators: Floats) -> Mask:
    """Mark the sharp edges [cell, edge] whose cells hold far more of the error than their neighbours do."""
    edges, vertices = Sharing(mesh, 1), Sharing(mesh, 0)
    sharp = sharp_edges(mesh, edges)
    at_the_edge = edges.sum(indicators[:, None]) / edges.sum(np.ones((1, 1)))
    is_beside = ~(sharp @ HAS_END)  # [cell, corner]: no sharp edge of the cell ends there
    beside, count = (vertices.sum(each)[:, ENDS].sum(axis=2) for each in (is_beside * indicators[:, None], is_beside))
    return sharp & (at_the_edge * count >= CONCENTRATED * beside) & (at_the_edge > 0)


def graded(mesh: Mesh, layers: Integers) -> list[Refinement]:
    """Put so many layers around each edge [cell, edge]. Each is a quarter as thick as the one before."""
    steps = []
    while anywhere(mesh.comm, layers):
        steps.append(split_edges(mesh, _next_layer(mesh, layers > 0)))
        mesh, layers = steps[-1].fine, np.maximum(on_children(steps[-1], layers) - 1, 0)
    return steps


def on_children(step: Refinement, values: Integers) -> Integers:
    """Give each edge [cell, edge] the value of the parent's edge that it is a part of, or zero."""
    support = step.corners[:, ENDS].any(axis=2)  # [child, its edge, the parent's corner]
    lies_on = (support[:, :, None] == HAS_END).all(axis=3)
    return np.einsum("cep,cp->ce", lies_on, values[step.parents])


def _next_layer(mesh: Mesh, singular: Mask) -> Integers:
    """Return where to split the edges that lead away from the singular ones: near those, or else in the middle."""
    edges, vertices = Sharing(mesh, 1), Sharing(mesh, 0)
    is_singular = vertices.any(singular @ HAS_END)[:, ENDS]  # [cell, edge, end]
    vectors = edge_vectors(mesh)
    lengths = np.linalg.norm(vectors, axis=2)
    # How far each edge leads away from each singular edge of its cell that it meets.
    across = np.linalg.norm(np.cross(vectors[:, :, None], (vectors / lengths[..., None])[:, None]), axis=3)
    across = np.where(singular[:, None] & (HAS_END @ HAS_END.T), across, np.inf).min(axis=2)
    across = -edges.largest(-across)
    known = np.where(np.isfinite(across), across, 0.0)
    farthest = vertices.largest((known[..., None] * HAS_END).max(axis=1))[:, ENDS]
    is_split = is_singular & (np.minimum(across, lengths)[..., None] >= NEAR * farthest) & ~singular[..., None]
    first, second = is_split.transpose(2, 0, 1)
    return np.select([first & second, first, second], [MIDDLE, 1, QUARTERS - 1], 0)
