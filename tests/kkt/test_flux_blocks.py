"""Fluxes for several residuals at once."""

from contextlib import closing

import numpy as np
import pytest
from helpers import assembly_of, load

from hpcocp.discretisation.geometry import LOADED
from hpcocp.expressions.expression import ZERO, constant
from hpcocp.parallel.collective import largest
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.pde.flux_equilibration import FluxSolver, Residual


@pytest.mark.ranks
@pytest.mark.parametrize(("case", "cells"), [("neumann", 4), ("cooled-plate", None), ("cube-neumann", 2)])
def test_a_block_gives_the_fluxes_of_single_solves(comm, case, cells):
    # Without a source the first flux would be all rounding.
    problem = load(case, comm, mesh__cells=cells) if cells else load(case, comm, state__source=1e6)
    with assembly_of(problem) as assembly, closing(FluxSolver(assembly, many=True)) as solver:
        space, form = assembly.space, assembly.form
        potential = space.function(space.gather(np.random.default_rng(comm.rank).normal(size=space.size)))
        tiny, nothing = assembly.load(Integrand(dict.fromkeys(LOADED, constant(1e-20)))), assembly.load(Integrand())
        residuals = [
            Residual(form, assembly.load(assembly.discrete.data.load), potential),
            Residual(form, tiny, ZERO),
            Residual(form, nothing, ZERO),
            Residual(form, nothing, ZERO, assembly.flux_moments(assembly.geometry.gradient(potential))[::-1]),
        ]
        for residual, found in zip(residuals, solver.solve_block(residuals, accuracy=1e-9), strict=True):
            alone = solver.solve(residual.load, residual.potential, residual.flux_moments, accuracy=1e-9)
            for part, expected in zip(found, alone, strict=True):
                assert largest(comm, np.abs(part - expected), 0) <= 1e-6 * largest(comm, np.abs(expected), 0)
