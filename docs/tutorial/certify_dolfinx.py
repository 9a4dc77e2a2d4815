"""Compute a control with plain dolfinx, then ask hpcocp how good it is."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import hpcocp

ALPHA, LIMIT = 0.05, 3.0

# Someone's own solver: a few damped fixed-point steps with a piecewise constant control.
grid = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
states, controls = fem.functionspace(grid, ("Lagrange", 1)), fem.functionspace(grid, ("DG", 0))
control, wanted = fem.Function(controls), fem.Function(controls)
x, y = ufl.SpatialCoordinate(grid)
target = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) / 4
grid.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(states, 1, mesh.exterior_facet_indices(grid.topology))
trial, test = ufl.TrialFunction(states), ufl.TestFunction(states)
poisson = LinearProblem(
    ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
    control * test * ufl.dx,
    bcs=[fem.dirichletbc(0.0, wall, states)],
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True},
    petsc_options_prefix="tutorial_",
)
update = fem.Expression((target - poisson.u) / ALPHA, controls.element.interpolation_points)
for _ in range(10):
    poisson.solve()
    wanted.interpolate(update)
    control.x.array[:] = np.clip((control.x.array + wanted.x.array) / 2, -LIMIT, LIMIT)

# The same problem, stated for hpcocp on the same mesh.
problem = hpcocp.build_problem(
    {
        "control": {"lower": -LIMIT, "upper": LIMIT},
        "cost": {"target": "sin(pi*x) * sin(pi*y) / 4", "alpha": ALPHA},
        "solver": {"degree": 3, "tolerance": 1e-7},
    },
    mesh=grid,
)
result = hpcocp.certify(problem, control)
if grid.comm.rank == 0:
    print("J(v)      ", result.control_cost)
    print("J*        ", result.optimal_cost)
    print("J(v) - J* ", result.control_error_squared)
