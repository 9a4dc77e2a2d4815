"""The paper's example in NGSolve, by plain semismooth Newton. It gives a cost, but no bound.

Usage: ngsolve_newton.py DEGREE CELLS
"""

import sys
from math import pi

import ngsolve
from ngsolve import IfPos, dx, grad, sin
from ngsolve.meshes import MakeStructured2DMesh

ALPHA, LIMIT = 0.05, 3.0


def clipped(value: ngsolve.CF) -> ngsolve.CF:
    return IfPos(value * value - LIMIT**2, IfPos(value, LIMIT, -LIMIT), value)


def optimal_cost(degree: int, cells: int) -> float:
    grid = MakeStructured2DMesh(quads=False, nx=cells, ny=cells)
    space = ngsolve.H1(grid, order=degree, dirichlet="left|right|bottom|top")
    (trial, test), state = space.TnT(), ngsolve.GridFunction(space)
    optimum, bump = (sin(k * pi * ngsolve.x) * sin(pi * ngsolve.y) for k in (1, 2))
    target = optimum + bump / 2
    unclipped = (target - state) / ALPHA
    load = (2 * pi**2 * optimum - clipped(10 * bump) + clipped(unclipped)).Compile()
    reaction = IfPos(LIMIT**2 - unclipped * unclipped, 1 / ALPHA, 0).Compile()
    matrix = ngsolve.BilinearForm((grad(trial) * grad(test) + reaction * trial * test) * dx, symmetric=True)
    defect = ngsolve.LinearForm((load * test - grad(state) * grad(test)) * dx(bonus_intorder=2))

    state.Set(target, dual=True)
    factors, size = None, 1.0
    for _ in range(30):
        if size > 0.1:  # later steps keep the last factorisation
            factors = matrix.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        correction = (factors * defect.Assemble().vec).Evaluate()
        state.vec.data += correction
        if (size := abs(ngsolve.InnerProduct(correction, defect.vec))) < 1e-13:
            error = grad(state) - ngsolve.CF((target.Diff(ngsolve.x), target.Diff(ngsolve.y)))
            density = error * error + ALPHA * clipped(unclipped) ** 2
            return float(ngsolve.Integrate(density.Compile(), grid, order=2 * degree + 2))
    raise SystemExit("Newton's method did not converge")


if __name__ == "__main__":
    ngsolve.SetNumThreads(1)
    print(optimal_cost(*map(int, sys.argv[1:])))
