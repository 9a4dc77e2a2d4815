"""Newton's matrix K + W, which is updated in place while its multigrid is kept."""

import math
from contextlib import closing

import numpy as np
import pytest
from helpers import assembly_of, assert_encloses, load

import hpcocp
from hpcocp.parallel.collective import total
from hpcocp.solvers.kkt.jacobian import SymmetricJacobian
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling

WEIGHT = 3.0


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_each_slope_gives_its_own_step_whatever_came_before(comm, degree):
    with assembly_of(load("paper", comm, mesh__cells=6, solver__degree=degree)) as assembly:
        points, space, random = ControlCoupling(assembly), assembly.space, np.random.default_rng(comm.rank)
        expected = random.normal(size=space.size)
        at_points = points.of_function(space.gather(expected))
        with closing(SymmetricJacobian(points, WEIGHT)) as jacobian:
            for least, change in [(0, 5), (0, 5), (0, 5), (1e12, 5), (1e12, 5), (1e12, 5), (0, 1e4), (0, 5), (0, 0)]:
                slope = float(least) + change * (random.random(at_points.shape) < 0.5)
                jacobian.update(slope, [])
                residual = assembly.stiffness_times(expected) + WEIGHT * points.load_vector(slope * at_points)
                jacobian.relative_error(residual, expected, 1.0)
                error = jacobian.solve(residual, 1e-12) - expected
                assert total(comm, error @ error) < 1e-18 * space.global_size


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_stretched_triangles_take_few_iterations_at_any_degree(comm, degree, monkeypatch):
    monkeypatch.setattr("hpcocp.solvers.pde.solver_choice.MOST_FACTORISED", {2: 0})
    case = {
        "mesh": {"shape": "rectangle", "cells": 24, "size": [1, 0.002]},
        "state": {"source": 1, "dirichlet": {"left": 0}},
        "cost": {"tracking": "energy", "target": 0, "alpha": 1},
        "solver": {"degree": degree},
    }
    summary = hpcocp.solve(hpcocp.build_problem(case, comm=comm)).summary
    assert_encloses(summary, 0.002 * (1 - math.tanh(1)))  # y = 1 − cosh(1 − x)/cosh 1, and J* = ∫ y
    assert max(summary["levels"][0]["iterations"].values()) <= 40
