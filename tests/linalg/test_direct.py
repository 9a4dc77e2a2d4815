"""Factors in place of multigrid: the same answers, and no failure that goes unseen."""

from contextlib import closing

import numpy as np
import pytest
from helpers import assembly_of, assert_reference, load, solve

from hpcocp.linalg import factorisation
from hpcocp.linalg.direct import Direct
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.linalg.krylov import NotConverged, product
from hpcocp.solvers.pde import solver_choice

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("ordered_alone", [0, 10**6])
def test_factors_give_the_interval_of_multigrid(comm, monkeypatch, ordered_alone):
    monkeypatch.setattr(factorisation, "MOST_ORDERED_ALONE", ordered_alone)
    monkeypatch.setattr(solver_choice, "PER_ENTRY", 0)
    by_factors = solve("cube", comm, mesh__cells=4)
    monkeypatch.setattr(solver_choice, "MOST_FACTORISED", {3: 0})
    by_multigrid = solve("cube", comm, mesh__cells=4)
    assert_reference(by_factors.summary, "cube")
    assert by_factors.optimal_cost.width == pytest.approx(by_multigrid.optimal_cost.width, rel=0.03)
    one, several = (each.summary["levels"][0]["iterations"]["flux"] for each in (by_factors, by_multigrid))
    assert 1 == one < several


def test_an_indefinite_matrix_is_left_to_its_owner(comm):
    with assembly_of(load("unconstrained", comm, mesh__cells=4)) as assembly:
        matrix = assembly.own(assembly.stiffness.copy())
        matrix.shift(-1.0)
        assert not Direct(assembly.watch, "poisson", 2, matrix).factorise()


def test_a_wrong_solution_is_reported(comm, monkeypatch):
    with (
        assembly_of(load("unconstrained", comm, mesh__cells=4)) as assembly,
        closing(Direct(assembly.watch, "poisson", 2, assembly.stiffness.copy())) as solver,
    ):
        assert solver.factorise()
        expected = np.random.default_rng(comm.rank).normal(size=(2, assembly.space.size))
        loads = product(comm, assembly.stiffness, expected)
        np.testing.assert_allclose(solver.solve(loads, 1.0), expected, atol=1e-12)
        monkeypatch.setattr(Factorisation, "solve", lambda *_: expected * [[1], [1 + 1e-8]])
        with pytest.raises(NotConverged, match="poisson solve failed"):
            solver.solve(loads, 1.0)
