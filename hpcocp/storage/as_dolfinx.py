"""A solution as dolfinx objects. Collective."""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.curved_grid import curved_grid
from hpcocp.mesh.given_grid import GivenGrid, on_the_cells_of
from hpcocp.mesh.mesh import CellData
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import Comm, anywhere
from hpcocp.storage.solution import Solution

INWARDS = 1e-12  # of the way to a cell's centre: a node on a jump then takes its own cell's value


class _Unpacked(NamedTuple):
    mesh: Any
    state: Any
    control: Any  # None if it was a Python callable


class DolfinxResult(_Unpacked):
    """Programs unpack it as `mesh, state, control`, so the adjoint is no item of the tuple."""

    adjoint: Any = None  # None if the stored result has none


def as_dolfinx(comm: Comm, solution: Solution, degree: int, given: GivenGrid | None) -> DolfinxResult:
    """Interpolate the functions into Lagrange spaces of that degree, on the `given` mesh if it has their cells."""
    cell = basix.CellType.triangle if solution.vertices.shape[2] == 2 else basix.CellType.tetrahedron
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    nodes = np.column_stack([1 - points.sum(axis=1), points])
    rows = {
        name: _continuous(comm, solution, name, nodes) for name in ("state", "adjoint") if name in solution.functions
    }
    if "control" in solution.functions:
        rows["control"] = _control(comm, solution, solution.mask(solution.supports["control"]), nodes)

    grid: Any = None if given is None else given.if_unchanged(comm)
    moved = None if grid is None else on_the_cells_of(comm, grid, solution.vertices, nodes, rows)
    if moved is None:
        grid, moved = _on_the_true_grid(comm, solution, rows)

    dtype = grid.geometry.x.dtype

    def space(discontinuous: bool) -> Any:
        element = basix.ufl.element("Lagrange", cell, degree, variant, discontinuous=discontinuous, dtype=dtype)
        return fem.functionspace(grid, element)

    states, functions = space(discontinuous=False), {}
    for name, values in moved.items():
        function = fem.Function(space(discontinuous=True) if name == "control" else states, name=name, dtype=dtype)
        function.x.array[function.function_space.dofmap.list] = values
        function.x.scatter_forward()
        functions[name] = function
    result = DolfinxResult(grid, functions["state"], functions.get("control"))
    result.adjoint = functions.get("adjoint")
    return result


def _on_the_true_grid(comm: Comm, solution: Solution, rows: CellData) -> tuple[Any, CellData]:
    if (displacements := solution.placed.displacements) is None:
        return solution.on_a_grid(comm, rows)
    straight, rows = solution.on_a_grid(comm, rows | {"corners": solution.vertices, "displacements": displacements})
    grid, order = curved_grid(comm, straight, PlacedSimplices(rows.pop("corners"), rows.pop("displacements")))
    return grid, {name: values[order] for name, values in rows.items()}


def _inwards(nodes: Floats) -> Floats:
    return nodes + INWARDS * (1 / nodes.shape[1] - nodes)


def _continuous(comm: Comm, solution: Solution, name: str, nodes: Floats) -> Floats:
    """Return a function's values [cell, node]. It may hold a target's formula, which has only a limit at some node."""
    cells, function = solution.simplices(comm, np.ones(len(solution.vertices), dtype=bool)), solution.functions[name]
    values = cells.sample([function], nodes)[0]
    if anywhere(comm, undefined := ~np.isfinite(values)):
        values = np.where(undefined, cells.sample([function], _inwards(nodes))[0], values)
    return values


def _control(comm: Comm, solution: Solution, support: Mask, nodes: Floats) -> Floats:
    """Return the control's values [cell, node], which are zero off its support."""
    values = np.zeros((len(support), len(nodes)))

    def sampled(mask: Mask, at: Floats) -> Floats:
        return solution.simplices(comm, mask).sample([solution.functions["control"]], _inwards(at))[0]

    if support.ndim == 1:
        values[support] = sampled(support, nodes)
        return values
    for facet in range(nodes.shape[1]):
        on_it, mask = np.abs(nodes[:, facet]) < INWARDS, support & (np.arange(nodes.shape[1]) == facet)
        values[np.ix_(support[:, facet], on_it)] = sampled(mask, np.delete(nodes[on_it], facet, axis=1))
    return values
