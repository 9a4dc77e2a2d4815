"""Whole solves of problems that defeat estimates, and what a run says of its proof."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import assert_encloses, written
from mpi4py import MPI
from sweep import try_seed

import hpcocp
from hpcocp.bounds.majorant.integrals import _square
from hpcocp.expressions.parser import parse
from hpcocp.mesh.refinement import rebalance, refine
from hpcocp.parallel.watch import Watch
from hpcocp.presentation.wording import verdict
from hpcocp.quadrature.integrator import enclose_integral, integrate, relative
from hpcocp.quadrature.simplices import Simplices

PINNED = {"lower": 0, "upper": 0}
NESTED = "exp(2.9*(" * 12 + "x" + "-1))" * 12
FAR = [(5000000.1, 5000000.2), (5000001.3, 5000000.33), (5000000.57, 5000001.21)]


def solve(cost, comm=MPI.COMM_SELF, **sections):
    cost = {"tracking": "energy", "alpha": 1} | cost
    case = {"mesh": {"shape": "rectangle", "cells": 4}, "control": PINNED, "cost": cost} | sections
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm))


@pytest.mark.parametrize(
    ("cost", "sections", "exact", "uncertainty"),
    [
        ({"target": 0, "control_target": "1e3*exp(-1e6*x)"}, {"state": {"source": "1e-3*log(x)"}}, 0.5, 3e-6),
        (
            {"target": 0, "control_target": f"100*({NESTED} - 0.06678112986564211)"},
            {"state": {"source": 1}},
            0.05025,
            1e-4,
        ),
        ({"tracking": "l2", "target": "tanh(100*x + 20) < 1"}, {}, 1, 0),
        pytest.param({"tracking": "l2", "target": "exp(-1e5*x^2) > 0"}, {}, 1, 0, marks=pytest.mark.slow),
        pytest.param(
            {"tracking": "l2", "target": "1e200*(1e-200*(1e-200*x))*1e200"}, {}, 1 / 3, 1e-15, marks=pytest.mark.slow
        ),
        ({"target": "min(x/1e-15, 1)"}, {}, 1e15, 1e3),
        ({"tracking": "l2", "target": "(x^2+y^2)^-0.25 + 1e-4*(x^2+y^2)^-0.4995"}, {}, 1.7634185, 2e-7),
    ],
    ids=["hidden layer", "nested", "saturation", "underflow", "lost digits", "thin ramp", "two powers"],
)
def test_what_no_sample_sees_is_in_the_proved_interval(cost, sections, exact, uncertainty):
    summary = solve(cost, **sections).summary
    assert_encloses(summary, exact, uncertainty)
    assert summary["proved"]
    assert "are proved" in " ".join(verdict(summary))


def test_a_branch_as_thin_as_rounding_is_enclosed_but_not_seen_to_be_continuous():
    summary = solve({"target": "where(x < 1e-15, x/1e-15, 1)"}).summary
    assert_encloses(summary, 1e15, 1e3)
    (assumption,) = summary["assumptions"]
    assert "cost.target has no jump" in assumption


def test_a_singularity_of_unknown_strength_is_named_in_the_verdict():
    """With u = y², the integral of y/√(x² + y⁴) is half that of 1/√(x² + u²)."""
    summary = solve({"tracking": "l2", "target": "sqrt(y)*(x^2 + y^4)^-0.25"}).summary
    assert_encloses(summary, np.arcsinh(1))
    assert not summary["proved"]
    assert "not proved" in verdict(summary)[-2] and "whose strength could not be proved" in verdict(summary)[-1]


def far_triangle(comm, folder, **solver):
    nodes = "".join(f"{i} {x} {y} 0\n" for i, (x, y) in enumerate(FAR, 1))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n{nodes}$EndNodes\n"
    text += "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    case = {"state": {"source": 1}, "control": PINNED, "cost": {"target": 0, "alpha": 1}, "solver": solver}
    return hpcocp.build_problem(case | {"mesh": {"file": str(written(comm, folder / "far.msh", text))}}, comm=comm)


def test_a_refined_mesh_far_from_the_origin_is_still_the_users_domain(comm, folder):
    mesh = far_triangle(comm, folder).mesh
    for _ in range(4):
        mesh = rebalance(refine(mesh, np.ones(mesh.local_cells, dtype=bool)).fine, {})[0]
    corners = np.vectorize(Fraction)(FAR)
    steps = np.rint(16 * (mesh.vertices - FAR[0]) @ np.linalg.inv(np.subtract(FAR[1:], FAR[0]))).astype(int)
    errors = abs(corners[0] + steps @ (corners[1:] - corners[0]) / 16 - np.vectorize(Fraction)(mesh.vertices))
    assert np.all(errors <= mesh.drifts)
    assert mesh.drifts.max() < 3 * errors.max()

    (a, b), (c, d) = corners[1:] - corners[0]
    moment = enclose_integral(Simplices.of(mesh, Watch(comm)), parse("x - 5000000", 2), 1e-14, 1)
    assert (a * d - b * c) / 2 * (sum(corners[:, 0]) / 3 - 5000000) in moment
    assert moment.width < 1e-5


@pytest.mark.ranks
def test_its_intervals_hold_on_every_level_and_after_resuming(comm, folder):
    """J* is the triangle's torsional rigidity."""
    settings = {"degree": 4, "tolerance": 1e-11}
    hpcocp.solve(far_triangle(comm, folder, **settings, max_dofs=200), out=folder / "run")
    summary = hpcocp.solve(
        far_triangle(comm, folder, **settings, max_dofs=5000), out=folder / "run", resume=True
    ).summary
    assert_encloses(summary, 0.009530161799286892, 1e-12)
    assert summary["proved"] and summary["ending"] == "rounding"


def test_the_norm_of_a_sliver_is_not_taken_for_rounding():
    triangle = Simplices(
        np.array([[[0, 0], [0.1 + 0.2, 0], [0.1 + 0.2, 1]]]), watch=Watch(MPI.COMM_SELF), cells=slice(None)
    )
    jump = parse("where(x > 0.3, 1, 0)", 2)
    plain, square = integrate(triangle, [jump, jump**2], relative(0.01), 1)
    assert 0.99 * (0.1 + 0.2 - 0.3) <= _square(triangle, square, plain.noise).upper < 1e-13


@pytest.mark.parametrize(
    "seed", [346, 497, 592, 67, 700], ids=["cells", "floating", "robin", "vanishing-wave", "vanishing-shear"]
)
def test_residuals_that_cancel_leave_the_gap_to_the_mesh(seed):
    """In the last two, a sine is zero but for rounding along a wall."""
    row = try_seed(seed, MPI.COMM_SELF)
    assert row["misses"] == 0 and row["allowance"] < 0.25 and not row["warnings"], row
