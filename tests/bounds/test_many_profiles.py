"""The Gram matrix of many profiles and their convexities, against closed forms."""

import numpy as np
import pytest
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.amplitudes.gram import gram_and_convexities
from hpcocp.bounds.cost import gram
from hpcocp.discretisation.geometry import Geometry
from hpcocp.mesh.communicator_limit import unpacked
from hpcocp.parallel.watch import Interrupted, Watch
from hpcocp.problem.amplitudes import Profiles

ENDS = np.linspace(0.13, 0.93, 6)
POWERS = np.arange(5)
RATES = np.array([-9.0, -4.0, 0.5, 5.0, 11.0])
SUMS = RATES + RATES[:, None]
# The profiles, α, their set, and the exact matrix.
FAMILIES = {
    "powers, with an α that varies": (
        [f"x^{k}" for k in POWERS],
        "2*y + 1",
        "domain",
        2 / (POWERS + POWERS[:, None] + 1),
    ),
    "exponentials on a wall": ([f"exp({r}*x)" for r in RATES], 3, "top", 3 * np.expm1(SUMS) / SUMS),
    "steps": ([f"x < {a}" for a in ENDS], 2, "domain", 2 * np.minimum.outer(ENDS, ENDS)),
    "signs": ([f"2*(x < {a}) - 1" for a in ENDS], 1, "domain", 1 - 2 * np.abs(ENDS - ENDS[:, None])),
    "waves that cubics miss": ([f"sin({k}*pi*x)" for k in (1, 40, 41)], 1, "domain", np.eye(3) / 2),
}


def amplitudes_of(comm, profiles, alpha=1, on="domain", bounds=None):
    members = {f"a{i}": {"profile": each, "on": on, **(bounds or {})} for i, each in enumerate(profiles)}
    case = {
        "mesh": {"shape": "rectangle", "cells": 2},
        "state": {"dirichlet": {"left": 0}},
        "control": {"amplitudes": members},
        "cost": {"tracking": "l2", "target": 1, "alpha": alpha},
    }
    return hpcocp.build_problem(case, comm=comm)


@pytest.fixture
def as_if_many(monkeypatch):
    monkeypatch.setattr(gram, "FEW_PAIRS", 0)
    monkeypatch.setattr(gram, "MOST_SIMPLICES", 3)


def check(comm, family):
    profiles, alpha, on, exact = FAMILIES[family]
    found, units = amplitudes_of(comm, profiles, alpha, on).control, np.sqrt(np.diag(exact))
    assert np.abs((found.gram - exact) / np.outer(units, units)).max() < 1e-8
    least = np.linalg.eigvalsh(exact / np.outer(units, units))[0]
    assert np.all(found.convexities / units**2 > least / 64)
    assert np.linalg.eigvalsh((exact - np.diag(found.convexities)) / np.outer(units, units))[0] > -1e-15


@pytest.mark.parametrize("family", FAMILIES)
def test_the_matrix_and_the_convexities(as_if_many, family):
    check(MPI.COMM_SELF, family)


@pytest.mark.ranks
def test_they_are_found_on_any_ranks(as_if_many, comm):
    check(comm, "exponentials on a wall")


def test_dependent_profiles_have_no_convexity(as_if_many):
    profiles = ["sin(x)^2", "cos(x)^2", "1", "y"]
    assert not amplitudes_of(MPI.COMM_SELF, profiles, bounds={"lower": 0, "upper": 1}).control.convexities.any()
    with pytest.raises(hpcocp.InputError, match="independent"):
        amplitudes_of(MPI.COMM_SELF, profiles)


def test_smooth_profiles_need_no_integral_of_a_pair_and_can_be_stopped(monkeypatch):
    waves = [f"sin({i}*pi*x)*sin({j}*pi*y)" for i in range(1, 6) for j in range(1, 6)]
    integrated, counts = gram._integrated, []
    monkeypatch.setattr(gram, "_integrated", lambda *given: counts.append(given[1].sum()) or integrated(*given))
    problem = amplitudes_of(MPI.COMM_SELF, waves)
    assert counts == [0]
    assert np.all((problem.control.convexities > 0.2) & (problem.control.convexities < 0.25))

    mesh = unpacked(problem.mesh)
    geometry = Geometry(mesh, np.zeros(mesh.boundaries.labels.shape, dtype=bool), Watch(mesh.comm, lambda: True))
    with pytest.raises(Interrupted):
        gram_and_convexities(Profiles(problem.control.members, problem.control.places, geometry), np.ones(25, bool))
