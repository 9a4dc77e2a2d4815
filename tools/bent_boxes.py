"""A manufactured problem on a mesh of curved cells, with the same optimal cost. hpcocp is not used.

The nodes inside the box move at random, which bends the cells and leaves the box. The box is then sheared by
x ↦ x + g(t), with a polynomial g of the last coordinate t. That curves its left and right walls and the side of its
`part`. It keeps all volumes, and the areas of the other walls, so the data follow by substitution.
"""

import re
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI
from physics import SIDES

MOVED = {2: 0.07, 3: 0.04}  # the most that a node moves, as a share of a cell
SHEARED = 0.5  # the largest g, as a share of the lesser of the two sizes
NAMES = ("on", "tracking")  # the keys whose text is no formula


def curved_box(comm: MPI.Intracomm, size: Any, cells: Any, order: int, placed: Callable[[Any], Any]) -> Any:
    """Return the dolfinx mesh of this order whose nodes are `placed` of those [node, axis] of a box. Collective."""
    d, create = len(size), mesh.create_rectangle if len(size) == 2 else mesh.create_box
    straight = create(MPI.COMM_SELF, [np.zeros(d), np.array(size, dtype=float)], cells)
    family = "Lagrange", straight.basix_cell(), order, basix.LagrangeVariant.equispaced
    space, own = fem.functionspace(straight, basix.ufl.element(*family)), slice(None if comm.rank == 0 else 0)
    steps = order * np.array(cells)
    exact = np.rint(space.tabulate_dof_coordinates()[:, :d] / size * steps) / steps * size  # so that walls are flat
    points, nodes = placed(exact), space.dofmap.list.astype(np.int64)
    return mesh.create_mesh(comm, nodes[own], basix.ufl.element(*family, shape=(d,)), points[own])


def bent_box(comm: MPI.Intracomm, size: Any, cells: Any, order: int, seed: int, height: float = 0.0) -> Any:
    """Return a box of bent cells, whose halves are kept. It is sheared by a g that rises to `height`. Collective."""
    random, size = np.random.default_rng([seed, 4]), np.array(size, dtype=float)

    def placed(points: Any) -> Any:
        halves = 2 * points / size
        is_free = np.abs(halves - np.rint(halves)) > 1e-9
        is_free[:, -1] &= not height  # or else g of the cells' maps would be of a higher order
        steps = MOVED[len(size)] * (2 / order) ** 3 * size / cells
        moved = points + is_free * steps * random.uniform(-1, 1, points.shape)
        moved[:, 0] += height * (moved[:, -1] / size[-1]) ** order
        return moved

    return curved_box(comm, size, cells, order, placed)


def bent(case: dict[str, Any], seed: int, comm: MPI.Intracomm, shear: bool = True) -> tuple[dict[str, Any], Any]:
    """Return the case of a rectangle or a box for a curved mesh, and that mesh. Collective."""
    random, d = np.random.default_rng([seed, 3]), {"rectangle": 2, "box": 3}[case["mesh"]["shape"]]
    size, cells = np.ones(d) * case["mesh"].get("size", 1), np.ones(d, dtype=int) * case["mesh"]["cells"]
    order = int(random.choice([2, 2, 3, 4] if d == 2 else [2, 2, 2, 3]))
    height = float(SHEARED * min(size[0], size[-1]) * random.uniform(-1, 1)) * (random.random() < 0.7) * shear
    unit = f"({'xyz'[d - 1]}/{float(size[-1])!r})"
    shift, slope = f"{height!r}*{unit}^{order}", f"({height * order / float(size[-1])!r}*{unit}^{order - 1})"
    sides = {
        side: f"{x}/{length!r} {condition}"
        for x, length, names in zip("xyz", size.tolist(), SIDES, strict=False)
        for side, condition in zip(names, ("< 1e-6", "> 1 - 1e-6"), strict=True)
    }
    parts = {key: value for key, value in case.items() if key != "mesh"} | {"boundaries": sides}
    return _sheared(parts, shift, slope) if height else parts, bent_box(comm, size, cells.tolist(), order, seed, height)


def _sheared(case: dict[str, Any], shift: str, slope: str) -> dict[str, Any]:
    """Take the case to the sheared box. With F = I + g′ e₀e_tᵀ, a gradient gains F⁻ᵀ and A becomes FAFᵀ."""
    case = _substituted(case, f"(x - {shift})")
    state = case["state"]
    a = state["conductivity"]
    first = [f"{a[0][j]} + {slope}*{a[-1][j]}" for j in range(len(a))]
    first[0] = f"{first[0]} + {slope}*({first[-1]})"
    state["conductivity"] = [first, *([entry, *row[1:]] for entry, row in zip(first[1:], a[1:], strict=True))]
    for term in (case["cost"], *case["cost"].get("terms", {}).values()):
        if term.get("tracking") == "flux":
            term["target"][-1] = f"{term['target'][-1]} - {slope}*({term['target'][0]})"
    stretch = f"sqrt(1 + {slope}^2)"
    for side in SIDES[0]:
        if side in state["neumann"]:
            state["neumann"][side] = f"({state['neumann'][side]})/{stretch}"
        if side in state["robin"]:
            state["robin"][side]["coefficient"] = f"({state['robin'][side]['coefficient']})/{stretch}"
    return case


def _substituted(value: Any, x: str) -> Any:
    if isinstance(value, dict):
        return {key: each if key in NAMES else _substituted(each, x) for key, each in value.items()}
    if isinstance(value, list):
        return [_substituted(each, x) for each in value]
    return re.sub(r"\bx\b", x, value) if isinstance(value, str) else value
