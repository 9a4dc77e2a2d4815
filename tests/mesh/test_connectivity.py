"""Pieces of a mesh, against scipy's."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcocp.mesh.connectivity import pieces_of


@pytest.mark.parametrize("rows", [0, 1, 40, 150, 1000])
@pytest.mark.parametrize("width", [3, 4])
def test_each_number_gets_the_least_of_its_piece(rows, width):
    count = 600
    joined = np.random.default_rng(rows).integers(count, size=(rows, width))
    links = np.repeat(joined[:, 0], width), joined.ravel()
    _, labels = connected_components(coo_array((np.ones(joined.size), links), shape=(count, count)), directed=False)
    assert np.array_equal(pieces_of(joined, count), [np.argmax(labels == label) for label in labels])


def test_a_long_shuffled_chain_is_one_piece():
    order = np.random.default_rng(0).permutation(100_000)
    assert not pieces_of(np.column_stack([order[:-1], order[1:]]), len(order)).any()
