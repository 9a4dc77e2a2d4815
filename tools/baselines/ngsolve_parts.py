"""A 3D part with amplitudes in NGSolve, on its first mesh. It gives an optimal cost, but no bound.

It reads only the keys that the benchmark's parts use. The mesh is Gmsh's, of tetrahedra with 4 or 10 nodes.
Usage: ngsolve_parts.py CASE DEGREE
"""

import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import meshio
import netgen.meshing
import ngsolve
import numpy as np
import scipy.optimize
from ngsolve import ds, dx, grad

EDGES = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))  # in the order of meshio's mid-side nodes
AT_THE_MIDDLE = -0.125  # of an edge: the value of its quadratic basis function


class Part:
    """A mesh whose named sets may overlap."""

    def __init__(self, path: Path, scale: float) -> None:
        file, grid = meshio.read(path), netgen.meshing.Mesh(dim=3)
        points = scale * file.points
        solids = np.vstack([block.data for block in file.cells if block.dim == 3])
        corners = np.unique(solids[:, :4])
        grid.AddPoints(points[corners])
        self._names: dict[str, list[str]] = {name: [] for name in file.field_data}
        for number, block in enumerate(file.cells):
            if block.dim >= 2:
                cells = np.searchsorted(corners, block.data[:, : block.dim + 1]).astype(np.int32)
                grid.AddElements(block.dim, grid.AddRegion(f"block{number}", block.dim), cells)
                for name, blocks in self._names.items():
                    blocks += [f"block{number}"] * bool(len(file.cell_sets[name][number]))
        self.mesh = ngsolve.Mesh(grid)
        if solids.shape[1] > 4:
            self._bend(points, solids, corners)

    def named(self, names: Iterable[str]) -> str:
        return "|".join(block for name in names for block in self._names[name])

    def _bend(self, points: np.ndarray, solids: np.ndarray, corners: np.ndarray) -> None:
        ends = np.sort(np.searchsorted(corners, solids[:, EDGES]), axis=2).reshape(-1, 2)
        middles = dict(zip(map(tuple, ends.tolist()), solids[:, 4:].ravel().tolist(), strict=True))
        edges = [tuple(sorted(vertex.nr for vertex in edge.vertices)) for edge in self.mesh.edges]
        shifts = points[[middles[edge] for edge in edges]] - points[corners[np.array(edges)]].mean(axis=1)
        displacement = ngsolve.GridFunction(ngsolve.H1(self.mesh, order=2, dim=3))
        displacement.vec.FV().NumPy().reshape(-1, 3)[len(corners) :] = shifts / AT_THE_MIDDLE
        self.mesh.SetDeformation(displacement)


def optimal_cost(case: dict[str, Any], part: Part, degree: int) -> float:
    mesh, state, amplitudes = part.mesh, case["state"], case["control"]["amplitudes"].values()
    walls = state.get("dirichlet", {})
    space = ngsolve.H1(mesh, order=degree, dirichlet=part.named(walls))
    trial, test = space.TnT()
    conductivity = mesh.MaterialCF({part.named([name]): value for name, value in state["conductivity"].items()})
    energy, ambient = conductivity * grad(trial) * grad(test) * dx, ngsolve.LinearForm(space)
    for name, wall in state["robin"].items():
        energy += wall["coefficient"] * trial * test * ds(part.named([name]))
        ambient += wall["coefficient"] * wall["ambient"] * test * ds(part.named([name]))
    matrix = ngsolve.BilinearForm(energy, symmetric=True).Assemble().mat
    factors = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")

    def mean_on(name: str) -> ngsolve.BaseVector:
        volume = ngsolve.Integrate(1, mesh, definedon=mesh.Materials(part.named([name])))
        return ngsolve.LinearForm(test / volume * dx(part.named([name]))).Assemble().vec

    unheated = ngsolve.GridFunction(space)
    for name, value in walls.items():
        unheated.Set(value, definedon=mesh.Boundaries(part.named([name])))
    unheated.vec.data += factors * (ambient.Assemble().vec - matrix * unheated.vec).Evaluate()
    responses = [(factors * mean_on(each["on"])).Evaluate() for each in amplitudes]
    box = [(each["lower"], each["upper"]) for each in amplitudes]

    if "cost" not in case:
        outputs = case["outputs"].values()
        means = products([mean_on(each["on"]) for each in outputs], [unheated.vec, *responses])
        prices, rooms = [each["price"] for each in amplitudes], [each["upper"] for each in outputs] - means[:, 0]
        return float(scipy.optimize.linprog(prices, means[:, 1:], rooms, bounds=box).fun)

    misfit, observed = ngsolve.GridFunction(space), ds(part.named([case["cost"]["on"]]))
    misfit.vec.FV().NumPy()[: mesh.nv] = case["cost"]["target"]  # the hat functions add up to 1
    misfit.vec.data -= unheated.vec
    mass = ngsolve.BilinearForm(trial * test * observed, check_unused=False).Assemble().mat
    functions = [*responses, misfit.vec]
    root = np.linalg.cholesky(products([(mass * each).Evaluate() for each in functions], functions)).T
    return float(2 * scipy.optimize.lsq_linear(root[:, :-1], root[:, -1], np.transpose(box), "bvls").cost)


def products(rows: list[ngsolve.BaseVector], columns: list[ngsolve.BaseVector]) -> np.ndarray:
    return np.array([[ngsolve.InnerProduct(row, column) for column in columns] for row in rows])


if __name__ == "__main__":
    ngsolve.SetNumThreads(1)
    path = Path(sys.argv[1])
    case = tomllib.loads(path.read_text())
    print(optimal_cost(case, Part(path.parent / case["mesh"]["file"], case["mesh"]["scale"]), int(sys.argv[2])))
