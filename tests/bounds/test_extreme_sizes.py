"""Tiny and huge weights, profiles and limits give the answer of ordinary ones, or one refusal."""

from functools import cache

import pytest
from mpi4py import MPI

import hpcocp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def case(profile=None, budgets=(), **bounds):
    control = {"budgets": {f"budget{i}": each for i, each in enumerate(budgets)}}
    if profile is not None:
        control["amplitudes"] = {"a": {"on": "west", "profile": profile, **bounds}, "b": {"lower": 0, "upper": 50}}
    return {
        "mesh": {"shape": "rectangle", "cells": 4},
        "regions": {"west": "x < 0.5"},
        "control": control,
        "cost": {"tracking": "l2", "target": "1 + x", "alpha": 1e-3},
    }


def cost(*arguments, **bounds):
    found = hpcocp.solve(hpcocp.build_problem(case(*arguments, **bounds), comm=MPI.COMM_SELF)).summary["optimal_cost"]
    return pytest.approx((found["lower"], found["upper"]), rel=1e-4)


@cache
def ordinary(profile, *limits):
    return cost(profile, [{"upper": each} for each in limits]).expected


@pytest.mark.parametrize("unit", [1e-59, 1e59])
def test_units_change_nothing(unit):
    assert cost(None, [{"weight": unit, "upper": 5 * unit}]) == ordinary(None, 5)
    assert cost(1 / unit, [{"weight": unit, "upper": 5 * unit}]) == ordinary(1, 5)


def test_a_far_limit_is_as_none():
    assert cost(1, [{"upper": 1e30}]) == ordinary(1)
    assert cost(1, [{"upper": 5}, {"weight": "x", "lower": -1e100, "upper": 1e100}]) == ordinary(1, 5)


def test_a_tiny_limit_is_as_zero():
    assert cost(1, [{"upper": 1e-300}]) == ordinary(1, 0)


@pytest.mark.parametrize(
    ("arguments", "bounds", "message"),
    [
        ((1, [{"weight": 1e-300, "upper": 5}]), {}, "budget0.weight: it is too small"),
        ((None, [{"weight": "1e-320*x", "upper": 5}]), {}, "budget0.weight: it is too small"),
        ((1, [{"weight": 1e300, "upper": 5}]), {}, "budget0.weight: it is too large"),
        ((None, [{"weight": 1e-59, "lower": 1e100}]), {}, "budget0: .* a control beyond"),
        ((1e-300,), {}, "a.profile: it is too small"),
        ((1e300,), {}, "a.profile: it is too large"),
        ((1e59,), {"lower": 1e99}, "a.profile: .* a control beyond"),
    ],
)
def test_what_would_overflow_is_refused_by_its_key(arguments, bounds, message):
    with pytest.raises(hpcocp.InputError, match=message):
        hpcocp.build_problem(case(*arguments, **bounds), comm=MPI.COMM_SELF)
