"""A solution in a plane, for pictures: all of it in 2D, a slice in 3D."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Floats, Integers, Mask
from hpcocp.fields import bernstein, tape
from hpcocp.parallel.collective import Comm, reduced
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.storage.result import Solution

# For one, two or three corners below the plane: the edges that each triangle of the slice has its corners on.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class Section:
    triangles: Floats  # [triangle, corner, axis in the plane]
    regions: Integers
    controlled: Mask
    fields: dict[str, Floats]  # [triangle, corner]
    axes: tuple[str, str]
    caption: str


def gathered(comm: Comm, rows: Array) -> Array:
    """All rows on rank 0, which draws them. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def cross_section(comm: Comm, solution: Solution, subdivisions: int = 1) -> Section:
    """Collective; complete on rank 0. Each triangle is drawn as subdivisions² smaller ones."""
    vertices, caption, plane = solution.vertices, "", [0, 1]
    support = solution.supports["control"]
    distributed = support.ndim == 1
    cells: Integers = np.arange(len(vertices))
    corners: Floats = np.broadcast_to(np.eye(3), (len(vertices), 3, 3))
    if vertices.shape[2] == 3:
        # Near the middle of the control's cells, across their thinnest direction.
        points = vertices[support if distributed else slice(None)].reshape(-1, 3)
        low, high = (
            reduced(comm, points.min(axis=0, initial=np.inf), MPI.MIN),
            reduced(comm, points.max(axis=0, initial=-np.inf), MPI.MAX),
        )
        axis = 2 - int(np.argmin((high - low)[::-1]))
        height = low[axis] + 0.47 * (high - low)[axis]
        cells, corners = _slice(vertices[..., axis] - height)
        caption, plane = f" at {'xyz'[axis]} = {height:.3g}", [a for a in range(3) if a != axis]

    small = _subtriangles(subdivisions)
    cells, corners = np.repeat(cells, len(small)), (small @ corners[:, None]).reshape(-1, 3, vertices.shape[1])
    owners = np.repeat(cells, 3)
    simplices = Simplices(Watch(comm), vertices[owners], owners)
    names = [name for name in ("state", "control") if name in solution.functions and (distributed or name == "state")]
    # Just inside, where a jump along an edge has its own side's value.
    inside = (0.999 * corners + 0.001 * corners.mean(axis=1, keepdims=True)).reshape(len(owners), vertices.shape[1])
    values = tape.sample(
        simplices.bind([solution.functions[name] for name in names]), len(names), len(owners), inside, paired=True
    )
    return Section(
        gathered(comm, (corners @ vertices[cells])[..., plane]),
        gathered(comm, solution.regions[cells]),
        gathered(comm, support[cells] if distributed else np.zeros(len(cells), dtype=bool)),
        {
            name: gathered(comm, np.nan_to_num(rows.reshape(-1, 3), posinf=0, neginf=0))
            for name, rows in zip(names, values, strict=True)
        },
        ("xyz"[plane[0]], "xyz"[plane[1]]),
        caption,
    )


def _subtriangles(n: int) -> Floats:
    """[triangle, corner, barycentric coordinate]"""
    upright = bernstein.lattice(2, n - 1)[:, None] + np.eye(3)
    inverted = bernstein.lattice(2, n - 2)[:, None] + 1 - np.eye(3) if n > 1 else upright[:0]
    return np.concatenate([upright, inverted]) / n


def _slice(heights: Floats) -> tuple[Integers, Floats]:
    """The triangles in which tetrahedra meet height zero: their cells and barycentric corners."""
    order, below = np.argsort(heights, axis=1), np.sum(heights < 0, axis=1)
    cells, corners = [], []
    for count, triangles in _CUTS.items():
        cut = np.flatnonzero(below == count)
        for triangle in triangles:
            first, second = (order[cut][:, list(ends)] for ends in zip(*triangle, strict=True))
            a, b = heights[cut[:, None], first], heights[cut[:, None], second]
            share = (a / (a - b))[..., None]
            cells.append(cut)
            corners.append((1 - share) * np.eye(4)[first] + share * np.eye(4)[second])
    return np.concatenate(cells), np.concatenate(corners)
