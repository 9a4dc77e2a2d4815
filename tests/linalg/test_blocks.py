"""A block of right-hand sides gives what its rows give one by one."""

from contextlib import closing

import numpy as np
import pytest
from helpers import assembly_of, load

from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import NotConverged, product
from hpcocp.parallel.collective import reduced

pytestmark = pytest.mark.ranks
SCALES = np.array([1.0, 1e-30, 0.0, 1e30])[:, None]  # no row may set the tolerance of another


@pytest.fixture(autouse=True)
def _by_multigrid(monkeypatch):
    monkeypatch.setattr("hpcocp.solvers.pde.solver_choice.MOST_FACTORISED", {2: 0})


@pytest.fixture(params=[(1, 2), (8, 1), (8, 2)], ids=["one unknown", "algebraic", "two levels"])
def assembly(request, comm):
    cells, degree = request.param
    with assembly_of(load("unconstrained", comm, mesh__cells=cells, solver__degree=degree)) as made:
        yield made


def loads_and_solutions(assembly):
    solutions = SCALES * np.random.default_rng(assembly.comm.rank).normal(size=(len(SCALES), assembly.space.size))
    return product(assembly.comm, assembly.stiffness, solutions), solutions


def assert_rows_agree(comm, found, expected):
    errors, sizes = reduced(comm, [np.sum((found - expected) ** 2, axis=1), np.sum(expected**2, axis=1)])
    assert np.all(errors <= 1e-18 * sizes)


def test_multigrid_solves_each_row_to_its_own_tolerance(assembly):
    loads, expected = loads_and_solutions(assembly)
    found = assembly.poisson.solve(loads, 1e-12)
    assert_rows_agree(assembly.comm, found, expected)
    assert np.array_equal(found, [assembly.poisson.solve(row, 1e-12) for row in loads])


def test_a_factorisation_solves_all_rows_at_once(assembly):
    loads, expected = loads_and_solutions(assembly)
    with closing(Factorisation(assembly.comm, assembly.dimension, "a test")) as factors:
        assert factors.factorise(assembly.stiffness)
        assert_rows_agree(assembly.comm, factors.solve(loads), expected)
        assert_rows_agree(assembly.comm, factors.solve(loads[::2]), expected[::2])
        assert_rows_agree(assembly.comm, np.array([factors.solve(row) for row in loads]), expected)


@pytest.mark.parametrize("bad_row", [0, 1, 2])
def test_any_row_that_fails_is_reported(comm, bad_row):
    with assembly_of(load("unconstrained", comm)) as assembly:
        loads = np.zeros((3, assembly.space.size))
        loads[bad_row] = 1
        assembly.poisson.ksp.setTolerances(max_it=1)
        with pytest.raises(NotConverged, match="poisson solve failed after 1 iterations"):
            assembly.poisson.solve(loads, 1e-12)


def test_a_solve_that_is_checked_later_saves_its_last_cycle_and_nothing_else(comm):
    with assembly_of(load("unconstrained", comm, mesh__cells=16, solver__degree=2)) as assembly:
        loads, solver, norms = loads_and_solutions(assembly)[0][0], assembly.poisson, []
        solver.ksp.setMonitor(lambda ksp, step, norm: norms.append(norm))
        solver.solve(loads, 1e-12)
        tolerance, steps = 2 * norms[5] / norms[0], 5
        norms.clear()
        unmeasured = solver.solve(loads, tolerance, is_checked_later=True)
        assert len(norms) == steps + 1 and norms[-1] == 0
        assert np.array_equal(unmeasured, solver.solve(loads, tolerance))
        assert norms[-1] > 0
