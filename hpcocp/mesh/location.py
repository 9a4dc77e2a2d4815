"""Finding the cells that hold given points. Not collective."""

import numpy as np

from hpcocp.arrays import Floats, Integers


def describe_point(point: Floats) -> str:
    digits = 6 if np.abs(point).max() < 1000 else 11  # a small mesh may lie far from the origin
    return "(" + ", ".join(f"{x:.{digits}g}" for x in point) + ")"


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Coordinates [cell, point, corner] of points [cell, point, axis]."""
    local = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)


def locate(vertices: Floats, points: Floats) -> tuple[Integers, Integers, Floats]:
    """All pairs of a point and a cell that holds it, to rounding, and the point's barycentric coordinates."""
    from scipy.spatial import KDTree  # slow to import, and only needed here

    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    centres = vertices.mean(axis=1)
    radii = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1, initial=0) * (1 + 1e-6)
    tree = KDTree(points[finite])
    near = np.flatnonzero(tree.query(centres)[0] <= radii)
    lists = tree.query_ball_point(centres[near], radii[near]) if len(near) else []
    cells = np.repeat(near, np.array([len(found) for found in lists], dtype=int))
    which = finite[np.concatenate([np.zeros(0), *lists]).astype(int)]
    coordinates = barycentric(vertices[cells], points[which, None])[:, 0]
    depth = coordinates.min(axis=1)
    # Deepest last, so that it wins an assignment by point.
    inside = np.argsort(depth)[np.sum(depth < -1e-9) :]
    return which[inside], cells[inside], coordinates[inside]
