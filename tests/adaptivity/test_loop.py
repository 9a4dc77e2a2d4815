"""Marking, rates of convergence, and what ends a run."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_reference, solve

from hpcocp.adaptivity.marking import largest_share, refinable
from hpcocp.parallel.exchange import share


def slope(levels):
    last = levels[-1]
    first = [level for level in levels if 8 * level["dofs"] <= last["dofs"]][-1]
    return math.log((first["upper"] - first["lower"]) / (last["upper"] - last["lower"])) / math.log(
        last["dofs"] / first["dofs"]
    )


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.9])
@pytest.mark.ranks
def test_marking_agrees_with_a_global_sort(comm, fraction):
    indicators = 1.01 ** np.random.default_rng(0).permutation(500)
    ordered = np.sort(indicators)[::-1]
    threshold = ordered[np.searchsorted(np.cumsum(ordered), fraction * ordered.sum())]
    mine = indicators[share(comm, 500)]
    assert np.array_equal(largest_share(comm, mine, mine, fraction * ordered.sum()), mine >= threshold)


@pytest.mark.parametrize(
    ("degree", "tolerance"),
    [(1, 1e-3), pytest.param(2, 1e-6, marks=pytest.mark.ranks), pytest.param(3, 1e-9, marks=pytest.mark.slow)],
)
def test_adaptivity_is_optimal_on_the_l_shape(comm, degree, tolerance):
    result = solve("lshape", comm, solver__degree=degree, solver__tolerance=tolerance)
    assert_reference(result.summary, "lshape")
    assert result.optimal_cost.width <= tolerance * result.optimal_cost.upper
    assert slope(result.summary["levels"]) > 0.9 * degree
    assert max(level["imbalance"] for level in result.summary["levels"]) < 1.1


def test_uniform_refinement_stalls_and_meets_the_limit(comm):
    result = solve("lshape", comm, solver__refinement="uniform", solver__tolerance=1e-9, solver__max_dofs=20_000)
    assert_reference(result.summary, "lshape")
    assert (result.status, result.summary["ending"]) == ("limit", "max_dofs")
    assert slope(result.summary["levels"]) == pytest.approx(2 / 3, abs=0.08)


def test_the_last_level_uses_the_room_that_is_left(comm):
    assert 2700 <= solve("lshape", comm, solver__tolerance=1e-12, solver__max_dofs=3000).summary["dofs"] <= 3000


def test_the_fichera_corner(comm):
    result = solve("lshape", comm, mesh__shape="fichera", mesh__cells=2, solver__tolerance=0.03)
    levels = result.summary["levels"]
    assert result.status == "done"
    assert max(level["lower"] for level in levels) < min(level["upper"] for level in levels)


@pytest.mark.slow
def test_rounding_ends_the_run(comm):
    result = solve("paper", comm, mesh__cells=8, solver__degree=4, solver__tolerance=1e-17)
    assert_reference(result.summary, "paper")
    assert (result.status, result.summary["ending"]) == ("limit", "rounding")
    assert result.optimal_cost.width < 1e-11


def test_a_cell_that_rounding_would_deform_is_not_refined():
    triangle = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    cells = np.array([1e-13 * triangle, 1 + 1e-9 * triangle, 1 + 1e-13 * triangle])
    assert refinable(SimpleNamespace(vertices=cells)).tolist() == [True, True, False]


def test_a_mesh_without_a_refinable_cell_ends_the_run(comm, monkeypatch):
    monkeypatch.setattr("hpcocp.adaptivity.loop.refinable", lambda mesh: np.zeros(mesh.local_cells, dtype=bool))
    summary = solve("lshape", comm, solver__degree=1, solver__tolerance=1e-6).summary
    assert (summary["ending"], len(summary["levels"])) == ("rounding", 1)
