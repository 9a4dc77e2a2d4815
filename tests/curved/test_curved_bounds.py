"""Intervals and constants on curved cells, against closed forms."""

import math
from functools import cache

import numpy as np
import pytest
from bent_boxes import bent
from flint import fmpq_mpoly_ctx
from helpers import REFERENCES, assert_encloses, assert_reference, load
from mpi4py import MPI
from physics import value
from round_parts import HEATER_COST, bowed_box, over_the_bowed_square, ring
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros
from sweep import try_seed

import hpcocp
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.parallel.watch import Watch

OF_THE_DISC = 2e-8  # by which the mesh of order 4 misses the disc's figures


@cache
def manufactured(tracking):
    """A case on the bowed square, and its J*. The adjoint p vanishes on the walls, and the control is −p."""
    x, y = fmpq_mpoly_ctx.get(("x", "y")).gens()
    left = y * (1 - y) / 2
    adjoint, state = 8 * (x - left) * (1 + y / 4 + left - x) * y * (1 - y), "sin(x + 2*y)"
    load = -adjoint.derivative(0).derivative(0) - adjoint.derivative(1).derivative(1)
    misfit = load if tracking == "l2" else adjoint
    case = {
        "state": {"source": f"5*{state} + {adjoint}", "dirichlet": state},
        "cost": {"tracking": tracking, "target": f"{state} - ({misfit})", "alpha": 1},
    }
    density = str(misfit * load + adjoint**2)
    return case, over_the_bowed_square(lambda *point: value(density, {}, point))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("tracking", ["energy", "l2"])
def test_the_gap_falls_like_h_to_twice_the_degree(comm, tracking, degree):
    (case, exact), gaps = manufactured(tracking), []
    for cells in (8, 16):
        problem = hpcocp.build_problem(case | {"solver": {"degree": degree}}, mesh=bowed_box(comm, cells))
        result = hpcocp.solve(problem)
        assert result.proved
        assert_encloses(result.summary, exact, 1e-13)
        gaps.append(result.optimal_cost.width)
    assert math.log2(gaps[0] / gaps[1]) > 2 * degree - 0.25


@pytest.mark.ranks
def test_refinement_keeps_the_curved_walls(comm):
    case, exact = manufactured("l2")
    result = hpcocp.solve(hpcocp.build_problem(case | {"solver": {"tolerance": 1e-8}}, mesh=bowed_box(comm, 2)))
    assert (result.status, result.proved) == ("done", True)
    assert len(result.summary["levels"]) > 2
    assert_encloses(result.summary, exact, 1e-13)


@pytest.mark.parametrize("name", ["box-and-ball", "neumann", "l2-box", "flux", "sparse", "reaction"])
def test_bending_the_cells_inside_a_square_keeps_the_optimal_cost(comm, name):
    case = load(name, comm).case
    case, grid = bent(case | {"mesh": case["mesh"] | {"cells": 8}}, 1, comm, shear=False)
    case["boundaries"] |= load(name, comm).case.get("boundaries", {})
    result = hpcocp.solve(hpcocp.build_problem(case | {"solver": {"degree": 3}}, mesh=grid))
    assert result.proved
    assert_reference(result.summary, name)
    assert result.optimal_cost.width < 1e-2 * REFERENCES[name]["optimal_cost"]


@pytest.mark.parametrize("seed", [1, 4, 6, 16, 18, 23, 25, 31, pytest.param(20, marks=pytest.mark.slow)])
def test_random_problems_on_sheared_boxes(seed):
    row = try_seed(seed, MPI.COMM_SELF, design=seed % 5 > 2, curved=True)
    assert row["proved"] and row["misses"] == 0, row


@pytest.mark.ranks
def test_a_heater_on_the_disc(comm):
    result = hpcocp.solve(ring(comm, solver={"tolerance": 1e-6}))
    assert (result.status, result.proved, result.warnings) == ("done", True, [])
    assert_encloses(result.summary, HEATER_COST, OF_THE_DISC)
    assert result.amplitudes["heater"] == pytest.approx(6, abs=1e-4)
    rms = math.sqrt(HEATER_COST / math.pi)
    assert result.misfits["cost"].lower - OF_THE_DISC < rms < result.misfits["cost"].upper + OF_THE_DISC


@pytest.mark.ranks
@pytest.mark.parametrize("h", [1e-3, 2.0])
def test_a_control_on_a_round_robin_wall_around_a_core(comm, h):
    """The source 4 in the core heats it to y = (v + ½)/h + ½ log 2 + (¼ − r²)/5, for a uniform control v."""
    case = {
        "state": {"conductivity": {"core": 5, "shell": 1}, "source": {"core": 4}, "robin": {"coefficient": h}},
        "control": {"on": "rim"},
        "cost": {"tracking": "l2", "on": "core", "target": "0.5*log(2) + (0.25 - x^2 - y^2)/5", "alpha": 1},
        "solver": {"tolerance": 1e-5},
    }
    of_state, of_control = math.pi / 4 / h**2, 2 * math.pi
    exact, result = of_state * of_control / (of_state + of_control) / 4, hpcocp.solve(ring(comm, case=case))
    assert (result.status, result.proved) == ("done", True)
    assert_encloses(result.summary, exact, 2e-7 * exact)


@pytest.mark.ranks
def test_the_constants_of_the_disc(comm):
    """With h = 1 the least modes are J₀(kr) with kJ₁(k) = J₀(k), and 1."""
    held, cooled = (
        domain_constants(problem, Watch(comm), True)
        for problem in (ring(comm), ring(comm, state={"robin": {"coefficient": 1}}))
    )
    k = brentq(lambda k: k * j1(k) - j0(k), 0.1, 2)
    for found, exact in ((held.friedrichs, 1 / jn_zeros(0, 1)[0]), (cooled.friedrichs, 1 / k), (cooled.trace, 1)):
        assert found.lower - OF_THE_DISC < exact < found.upper + OF_THE_DISC
        assert found.upper < 1.05 * exact


def test_straight_cells_stay_straight_in_a_curved_mesh(comm):
    """Only those with a side on a circle are curved: one at the rim, and two at the core."""
    mesh = ring(comm, 2).mesh
    radii = np.linalg.norm(mesh.vertices, axis=2)
    has_an_arc = np.any([np.isclose(radii, r).sum(axis=1) == 2 for r in (0.5, 1)], axis=0)
    assert np.array_equal(mesh.curved.rows >= 0, has_an_arc)
