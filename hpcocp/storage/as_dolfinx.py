"""A solution as dolfinx objects. Collective."""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from hpcocp.arrays import Floats, Mask
from hpcocp.mesh.curved_grid import curved_grid
from hpcocp.mesh.mesh import CellData
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import Comm
from hpcocp.storage.solution import Solution

INWARDS = 1e-12  # of the way to a cell's centre: a node on a jump then takes its own cell's value


class DolfinxResult(NamedTuple):
    mesh: Any
    state: Any
    control: Any  # None if it was a Python callable


def as_dolfinx(comm: Comm, solution: Solution, degree: int) -> DolfinxResult:
    """Interpolate the state and the control into Lagrange spaces of that degree, on a new dolfinx mesh."""
    cell = basix.CellType.triangle if solution.vertices.shape[2] == 2 else basix.CellType.tetrahedron
    variant = basix.LagrangeVariant.equispaced
    elements = {
        name: basix.ufl.element("Lagrange", cell, degree, variant, discontinuous=name == "control")
        for name in ("state", "control")
        if name in solution.functions
    }
    cells, rows = solution.simplices(comm, np.ones(len(solution.vertices), dtype=bool)), {}
    for name, element in elements.items():
        points = element.basix_element.points
        nodes = np.column_stack([1 - points.sum(axis=1), points])
        if name == "state":
            rows[name] = cells.sample([solution.functions[name]], nodes)[0]
        else:
            rows[name] = _control(comm, solution, solution.mask(solution.supports[name]), nodes)
    grid, rows = _on_the_true_grid(comm, solution, rows)
    functions = {name: fem.Function(fem.functionspace(grid, element), name=name) for name, element in elements.items()}
    for name, function in functions.items():
        function.x.array[function.function_space.dofmap.list] = rows[name]
        function.x.scatter_forward()
    return DolfinxResult(grid, functions["state"], functions.get("control"))


def _on_the_true_grid(comm: Comm, solution: Solution, rows: CellData) -> tuple[Any, CellData]:
    if (displacements := solution.placed.displacements) is None:
        return solution.on_a_grid(comm, rows)
    straight, rows = solution.on_a_grid(comm, rows | {"corners": solution.vertices, "displacements": displacements})
    grid, order = curved_grid(comm, straight, PlacedSimplices(rows.pop("corners"), rows.pop("displacements")))
    return grid, {name: values[order] for name, values in rows.items()}


def _control(comm: Comm, solution: Solution, support: Mask, nodes: Floats) -> Floats:
    """Return the control's values [cell, node], which are zero off its support."""
    values = np.zeros((len(support), len(nodes)))

    def sampled(mask: Mask, at: Floats) -> Floats:
        inside = at + INWARDS * (1 / at.shape[1] - at)
        return solution.simplices(comm, mask).sample([solution.functions["control"]], inside)[0]

    if support.ndim == 1:
        values[support] = sampled(support, nodes)
        return values
    for facet in range(nodes.shape[1]):
        on_it, mask = np.abs(nodes[:, facet]) < INWARDS, support & (np.arange(nodes.shape[1]) == facet)
        values[np.ix_(support[:, facet], on_it)] = sampled(mask, np.delete(nodes[on_it], facet, axis=1))
    return values
