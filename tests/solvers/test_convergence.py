import math

import numpy as np
import pytest
from helpers import REFERENCES, assembly_of, assert_reference, load, solve
from mpi4py import MPI

import hpcocp


def fixed_data(alpha, limit=None, **overrides):
    """The paper's target with f = 0, where nothing is manufactured to cancel."""
    bounds = {"control__lower": limit and -limit, "control__upper": limit}
    return solve("paper", **{"state__source": 0, "cost__alpha": alpha, "mesh__cells": 16} | bounds | overrides)


@pytest.mark.ranks
@pytest.mark.parametrize("case", REFERENCES)
def test_built_in_cases_hold_their_references_on_any_number_of_ranks(comm, case):
    coarse = {"mesh__cells": 3} if "cube" in case else {}
    together = solve(case, comm, **coarse)
    assert_reference(together.summary, case)
    if comm.size > 1:
        alone = solve(case, MPI.COMM_SELF, **coarse).optimal_cost
        assert (
            abs(together.optimal_cost.lower - alone.lower) + abs(together.optimal_cost.upper - alone.upper)
            < 0.05 * alone.width
        )


@pytest.mark.ranks
@pytest.mark.parametrize("case", ["paper", "neumann", "flux", "l2-box", "cube"])
@pytest.mark.parametrize("degree", [1, 4])
def test_a_rank_may_own_no_cell(comm, case, degree):
    assert_reference(solve(case, comm, mesh__cells=1, solver__degree=1 if case == "cube" else degree).summary, case)


@pytest.mark.parametrize(("degree", "most"), [(1, 1e-2), (2, 1.5e-6), (3, 5e-10)])
def test_the_papers_mesh(degree, most):
    result = solve("paper", solver__degree=degree)
    assert_reference(result.summary, "paper")
    assert result.optimal_cost.width < most
    assert result.summary["quadrature_allowance"] < 0.1 * result.optimal_cost.width


@pytest.mark.parametrize("case", ["paper", "flux", "l2-box", "neumann"])
@pytest.mark.parametrize("degree", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_the_gap_falls_like_h_to_twice_the_degree(case, degree):
    coarse, fine = (solve(case, mesh__cells=n, solver__degree=degree).optimal_cost.width for n in (6, 12))
    assert math.log2(coarse / fine) > 2 * degree - 0.4


def test_degree_five_has_its_rate_and_few_more_iterations_than_degree_four(monkeypatch):
    monkeypatch.setattr("hpcocp.solvers.pde.solver_choice.MOST_FACTORISED", {2: 0})
    coarse, fine = (solve("paper", mesh__cells=n, solver__degree=5) for n in (3, 6))
    assert_reference(fine.summary, "paper")
    assert math.log2(coarse.optimal_cost.width / fine.optimal_cost.width) > 9.4
    counts = []
    for degree in (4, 5):
        with assembly_of(load("unconstrained", mesh__cells=12, solver__degree=degree)) as assembly:
            assembly.poisson.solve(np.random.default_rng(0).normal(size=assembly.space.size), 1e-10)
            counts.append(assembly.watch.iterations["poisson"])
    assert counts[1] < 1.5 * counts[0]  # equispaced nodes double them


def test_newton_and_krylov_counts_do_not_grow_with_the_mesh():
    coarse, fine = (solve("moving-box", mesh__cells=n).summary["levels"][0] for n in (20, 120))
    assert fine["newton_iterations"] <= coarse["newton_iterations"] + 1
    assert all(fine["iterations"][name] <= coarse["iterations"][name] + 5 for name in ("newton", "flux"))


@pytest.mark.parametrize("alpha", [1e2, 1, 1e-2, 1e-4, 1e-6, 1e-8])
def test_the_gap_is_small_for_every_alpha(alpha):
    """Two eigenfunctions give J* in closed form."""
    cost = fixed_data(alpha).optimal_cost
    modes = [(2 * math.pi**2, 1), (5 * math.pi**2, 0.5)]
    exact = sum(a**2 / 4 * alpha * eigenvalue**2 / (1 + alpha * eigenvalue) for eigenvalue, a in modes)
    assert exact in cost
    assert cost.width < 1e-4 * exact


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-4, 1e-8])
def test_a_box_with_a_small_alpha(alpha):
    result = fixed_data(alpha, 20, solver__degree=3, solver__tolerance=1e-6)
    levels = result.summary["levels"]
    assert result.status == "done"
    assert max(level["lower"] for level in levels) <= min(level["upper"] for level in levels)
    assert max(level["newton_iterations"] for level in levels[1:]) <= 15


def test_the_coupled_solve_is_robust_in_h_and_alpha():
    runs = [
        solve("l2-mother", cost__target="x*y", cost__alpha=alpha, mesh__cells=n)
        for alpha in (1, 1e-4, 1e-8)
        for n in (8, 48)
    ]
    assert max(run.summary["levels"][0]["iterations"]["coupled"] for run in runs) <= 25


def pinned_layers(comm, metal, **overrides):
    """With y^d = 0 and a control that is pinned, J* is the energy of a one-dimensional state."""
    case = {"state__source": 1, "state__dirichlet": {"left": 0}, "control__lower": 0, "control__upper": 0}
    return solve("layers", comm, **case, state__conductivity={"metal": metal, "default": 1}, **overrides)


def layers_energy(metal):
    return (1 - 0.6**3) / 3 + 0.6**3 / 3 / metal


def test_conductivities_a_million_apart(comm):
    for metal in (1e6, 1e-6):
        cost = pinned_layers(comm, metal).optimal_cost
        assert layers_energy(metal) in cost
        assert cost.width < 1e-8 * cost.upper


@pytest.mark.parametrize("alpha", [1e-4, 1e-6, 1e-8])
def test_l2_tracking_of_a_smooth_target_is_sharp_at_a_small_alpha(comm, alpha):
    """The target's offset is the Dirichlet data, and leaves the mother problem as it is."""
    changes = {"cost__target": "300 + sin(pi*x)*sin(pi*y) / (2*pi^2)", "state__dirichlet": {"all": 300}}
    for overrides in ({}, changes):
        cost = solve("l2-mother", comm, cost__alpha=alpha, **overrides).optimal_cost
        assert alpha / (4 * (1 + 4 * math.pi**4 * alpha)) in cost
        assert cost.width < 1e-4 * cost.upper


@pytest.mark.parametrize(("case", "cells"), [("paper", 4), ("l2-box", 4), ("cube-neumann", 1)])
def test_the_highest_flux_degree_on_a_small_mesh(comm, case, cells):
    assert_reference(solve(case, comm, mesh__cells=cells, solver__flux_degree=5).summary, case)


@pytest.mark.parametrize("tracking", ["energy", "l2"])
@pytest.mark.parametrize("metal", [1e-30, 1e9])
def test_extreme_conductivities_give_bounds(comm, metal, tracking):
    """The state is one-dimensional, as above. Its slope is (1 − x)/a."""
    x = np.polynomial.Polynomial([0, 1])
    near = (1 - x).integ()
    far = near(0.4) + (1 - x).integ(lbnd=0.4) / metal
    exact = {"l2": (near**2).integ()(0.4) + (far**2).integ(lbnd=0.4)(1), "energy": layers_energy(metal)}
    assert exact[tracking] in pinned_layers(comm, metal, cost__tracking=tracking).optimal_cost


@pytest.mark.ranks
@pytest.mark.parametrize("tracking", ["energy", "l2"])
def test_a_hopeless_contrast_gives_one_error_on_all_ranks(comm, tracking):
    with pytest.raises(hpcocp.SolverError, match="solve failed"):
        pinned_layers(comm, 1e30, cost__tracking=tracking)
