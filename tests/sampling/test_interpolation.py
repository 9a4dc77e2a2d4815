"""Linear interpolation of samples, against scipy's and against linear functions."""

import itertools

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from hpcocp.sampling.points import PointSamples
from hpcocp.sampling.samples import Flaw

seeds, dimensions = st.integers(0, 10**6), st.sampled_from([2, 3])


def samples(points, values):
    return PointSamples(MPI.COMM_SELF, list(range(points.shape[1])), points, values)


def grid(*ticks):
    return np.array(list(itertools.product(*ticks)))


@given(seeds, dimensions)
def test_an_uneven_grid_in_any_order(seed, dimension):
    chance = np.random.default_rng(seed)
    ticks = [np.cumsum(chance.uniform(1, 2, size)) for size in chance.integers(2, 7, dimension)]
    values, order = chance.normal(size=[len(each) for each in ticks]), chance.permutation(len(grid(*ticks)))
    asked = np.column_stack([chance.uniform(each[0], each[-1], 50) for each in ticks])
    reading = samples(grid(*ticks)[order], values.ravel()[order]).at(asked)
    assert reading.values == pytest.approx(RegularGridInterpolator(ticks, values)(asked))
    assert not reading.flaws.any()


@given(seeds, dimensions, st.sampled_from([0, 1e6]))
def test_scattered_points_near_the_origin_or_far_from_it(seed, dimension, offset):
    chance = np.random.default_rng(seed)
    points = np.vstack([grid(*[(0, 1)] * dimension), chance.random((80, dimension))])
    values, asked = chance.normal(size=len(points)), chance.uniform(0.3, 0.7, (50, dimension))
    reading = samples(points + offset, values).at(asked + offset)
    assert reading.values == pytest.approx(LinearNDInterpolator(points, values)(asked), abs=1e-6)


@pytest.mark.parametrize("angle", [0, 0.3])
def test_near_far_and_missing_are_told_apart(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    points = grid(*[np.linspace(0, 1, 21)] * 2)
    values = np.where(np.all(np.isclose(points, 0.5), axis=1), np.nan, points @ [1, 2])
    asked = np.array([[0.21, 0.33], [1, 0.33], [1.02, 0.33], [1.3, 0.33], [0.51, 0.5], [0.55, 0.5]])
    reading = samples(points @ turn, values).at(asked @ turn)
    assert reading.flaws.tolist() == [0, 0, Flaw.NEAR, Flaw.FAR, Flaw.MISSING, 0]
    assert reading.values == pytest.approx([0.87, 1.66, 1.66, np.nan, np.nan, 1.55], nan_ok=True, abs=1e-4)


def test_a_hole_in_the_samples_is_a_gap():
    points = grid(*[np.linspace(0, 1, 41)] * 2)
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.3]
    reading = samples(points, points @ [1, 2]).at(np.array([[0.5, 0.5], [0.1, 0.11]]))
    assert reading.flaws.tolist() == [Flaw.GAP, 0]
    assert reading.values == pytest.approx([1.5, 0.32])


def test_samples_on_a_slanted_plane_hold_there_only():
    flat, basis = np.random.default_rng(0).random((400, 2)), np.array([[0.6, 0, 0.8], [0, 1, 0]])
    reading = samples(flat @ basis, flat @ [1, 2]).at(np.array([[0.3, 0.5, 0.4], [0.7, 0.5, 0.1]]))
    assert reading.flaws.tolist() == [0, Flaw.FAR]
    assert reading.values[0] == pytest.approx(1.5)


def test_two_values_at_one_point_are_refused():
    points = np.array([[0.0, 0], [1, 0], [0, 1], [1, 0]])
    assert samples(points, np.array([1.0, 2, 3, 2])).count == 3
    assert "both 2 and 5 at (1, 0)" in refusal(samples, points, np.array([1.0, 2, 3, 5]))
