"""The benchmark's unit: −Δy = 1 with dolfinx, CG and BoomerAMG.

Usage: poisson.py DIMENSION DEGREE CELLS
"""

import sys

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI


def solve(dimension: int, degree: int, cells: int) -> None:
    comm = MPI.COMM_WORLD
    grid = (
        mesh.create_unit_square(comm, cells, cells)
        if dimension == 2
        else mesh.create_unit_cube(comm, cells, cells, cells)
    )
    grid.topology.create_connectivity(dimension - 1, dimension)
    space = fem.functionspace(grid, ("Lagrange", degree))
    on_walls = fem.locate_dofs_topological(space, dimension - 1, mesh.exterior_facet_indices(grid.topology))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True, "pc_type": "hypre"}
    if dimension == 3:
        options["pc_hypre_boomeramg_strong_threshold"] = 0.5
        options["pc_hypre_boomeramg_coarsen_type"] = "HMIS"
        options["pc_hypre_boomeramg_interp_type"] = "ext+i"
        options["pc_hypre_boomeramg_P_max"] = 4
    forms = ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx, test * ufl.dx
    LinearProblem(
        *forms, bcs=[fem.dirichletbc(0.0, on_walls, space)], petsc_options=options, petsc_options_prefix="unit_"
    ).solve()


if __name__ == "__main__":
    solve(*map(int, sys.argv[1:]))
