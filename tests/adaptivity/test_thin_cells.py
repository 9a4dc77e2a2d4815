"""Cells that are far longer than wide: their bounds, their solvers, and what refining towards them gains."""

import math

import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from helpers import REFERENCES, assert_encloses
from mpi4py import MPI

import hpcocp
from hpcocp.adaptivity import tetrahedra
from hpcocp.solvers.pde import solver_choice


def aspect_ratio(result):
    mesh = result.as_dolfinx().mesh
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    return np.linalg.cond(corners[:, 1:] - corners[:, :1]).max()


def slab(comm, size, cells, tracking, **solver):
    """One eigenfunction as the target gives J* in closed form. Returns the summary and J*."""
    target = "*".join(f"sin(pi*{axis}/{length})" for axis, length in zip("xyz", size, strict=False))
    eigenvalue, square = sum((math.pi / length) ** 2 for length in size), math.prod(size) / 2 ** len(size)
    weight = 1 if tracking == "l2" else eigenvalue
    alpha = weight / eigenvalue**2  # which makes the two parts of the cost alike
    case = {
        "mesh": {"shape": "rectangle" if len(size) == 2 else "box", "size": size, "cells": cells},
        "cost": {"tracking": tracking, "target": target, "alpha": alpha},
        "solver": solver,
    }
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm)).summary, weight * square / 2


@pytest.mark.parametrize(
    ("size", "cells", "tracking", "least"),
    [
        ([1, 1e-3], 4, "energy", 0.999),
        ([1, 1e-3], 16, "l2", 0.99),
        ([1, 1, 1e-3], 4, "energy", 0.99),
        ([1, 1e-3, 1e-3], 4, "energy", 0.99),
        pytest.param([1, 1, 1e-3], 8, "l2", 0.3, marks=pytest.mark.slow),
    ],
)
def test_the_bounds_hold_and_are_sharp_on_cells_stretched_a_thousandfold(comm, size, cells, tracking, least):
    summary, exact = slab(comm, size, cells, tracking, degree=3)
    assert_encloses(summary, exact)
    assert summary["proved"] and summary["optimal_cost"]["lower"] > least * exact


@pytest.mark.ranks
def test_thin_cells_are_refined_and_the_bounds_still_hold(comm):
    summary, exact = slab(comm, [1, 1, 1e-3], 2, "energy", degree=2, tolerance=0.04)
    assert_encloses(summary, exact)
    assert summary["status"] == "done" and len(summary["levels"]) > 1


@pytest.mark.slow
def test_a_large_mesh_of_thin_cells_takes_few_iterations(comm):
    summary, _ = slab(comm, [1, 1, 1e-3], 16, "energy", degree=2)
    assert max(summary["levels"][0]["iterations"].values()) < 50


def boundary_layer(comm, **solver):
    """y = 1 − cosh(100(1 − x))/cosh 100, whose mean is 1 − tanh(100)/100."""
    case = {
        "mesh": {"shape": "box", "cells": 4},
        "state": {"reaction": 1e4, "source": 1e4, "dirichlet": {"left": 0}},
        "outputs": {"mean": {"on": "domain", "tolerance": 1e-7}},
        "solver": {"degree": 2, "max_dofs": 8000} | solver,
    }
    result = hpcocp.solve(hpcocp.build_problem(case, comm=comm))
    assert 0.99 in result.outputs["mean"]
    return result


@pytest.mark.slow
def test_a_boundary_layer_gets_flat_cells(monkeypatch):
    graded = boundary_layer(MPI.COMM_SELF)
    monkeypatch.setattr(tetrahedra, "edges_of_layers", lambda *_: False)
    plain = boundary_layer(MPI.COMM_SELF)
    assert graded.outputs["mean"].width < 0.2 * plain.outputs["mean"].width
    assert aspect_ratio(graded) > 30


def test_multigrid_gains_by_solving_for_the_thin_cells_together(monkeypatch):
    def iterations():
        return slab(MPI.COMM_SELF, [1, 1, 0.01], 4, "energy", degree=2)[0]["levels"][0]["iterations"]["flux"]

    monkeypatch.setattr(solver_choice, "MOST_FACTORISED", {3: 0})
    together = iterations()
    monkeypatch.setattr(solver_choice, "THIN", math.inf)
    assert together < iterations() / 2


@pytest.mark.slow
def test_at_a_re_entrant_edge_the_gap_falls_faster_than_cells_of_bounded_shape_allow():
    """The state of `lshape`, drawn out between insulated ends. Such cells give at most the power 4/3 of 1/unknowns."""
    box = dolfinx_mesh.create_box(MPI.COMM_SELF, [[-1, -1, 0], [1, 1, 1]], [4, 4, 2])
    kept = (dolfinx_mesh.locate_entities(box, 3, half) for half in (lambda x: x[0] < 1e-9, lambda x: x[1] > -1e-9))
    prism = dolfinx_mesh.create_submesh(box, 3, np.union1d(*kept))[0]
    case = {
        "boundaries": {"sides": "z > 1e-12 and z < 1 - 1e-12"},
        "state": {"source": 1, "dirichlet": {"sides": 0}},
        "cost": {"target": 0, "alpha": 0.1},
        "solver": {"degree": 3, "tolerance": 1e-9, "max_dofs": 40_000},
    }
    summary = hpcocp.solve(hpcocp.build_problem(case, mesh=prism, comm=MPI.COMM_SELF)).summary
    assert_encloses(summary, REFERENCES["lshape"]["optimal_cost"], REFERENCES["lshape"]["uncertainty"])
    gaps, unknowns = np.log([(level["upper"] - level["lower"], level["dofs"]) for level in summary["levels"][1:]]).T
    assert -np.polyfit(unknowns, gaps, 1)[0] > 1.5
