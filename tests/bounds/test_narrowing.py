"""What amplitudes within their ranges can gain against a sum of squares."""

import numpy as np
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcocp.bounds.amplitudes.directions import Direction
from hpcocp.bounds.amplitudes.narrowing import SumOfSquares, narrowed
from hpcocp.bounds.bound import Bound
from hpcocp.problem.amplitudes import Enclosed
from hpcocp.quadrature.interval import Interval


def gain(rooms, slopes, doubts, rows):
    count = len(rooms)
    directions = [
        Direction(tuple(room), Interval(slope, slope), Bound.exact(doubt), 0.0, np.ones(1))
        for room, slope, doubt in zip(rooms.tolist(), slopes.tolist(), doubts.tolist(), strict=True)
    ]
    squares = SumOfSquares.of_rows(np.ones(len(rows)), Enclosed(rows, 0 * rows), np.zeros(len(rows)))
    return narrowed(directions, 1e-6, squares, SumOfSquares.none(count)).gain


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_gain_is_at_least_that_of_any_change(seed, count):
    random = np.random.default_rng(seed)
    rooms, rows = 10 ** random.uniform(-2, 2, (count, 2)), 1 + random.normal(size=(2, count)) / 10
    slopes, doubts = random.normal(size=count) / 10, random.uniform(0, 1, count)

    def loss(change):
        return 2 * change @ slopes - 2 * np.abs(change) @ doubts + np.sum((rows @ change) ** 2)

    box = rooms * [-1, 1]
    starts = random.uniform(*box.T, (8, count))
    assert gain(rooms, slopes, doubts, rows) >= max(-scipy.optimize.minimize(loss, x, bounds=box).fun for x in starts)


def test_amplitudes_at_their_lower_bounds_cannot_all_rise():
    """2Σδ − (Σδ)² is at most 1, however many there are."""
    rooms = np.tile([0.0, 100.0], (8, 1))
    assert 1 <= gain(rooms, np.zeros(8), np.ones(8), np.ones((1, 8))) < 1.1
