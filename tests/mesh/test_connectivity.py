"""Connected components, against a search through sets."""

import numpy as np
import pytest

from hpcocp.mesh.connectivity import connected_components


@pytest.mark.parametrize("rows", [0, 1, 40, 150, 1000])
@pytest.mark.parametrize("width", [2, 3, 4])
def test_a_label_is_shared_just_within_a_component(rows, width):
    count = 600
    joined = np.random.default_rng(rows).integers(count, size=(rows, width))
    components = {frozenset([number]) for number in range(count)}
    for row in joined.tolist():
        touched = {each for each in components if not each.isdisjoint(row)}
        components = components - touched | {frozenset().union(*touched)}
    labels = connected_components(joined, count)
    assert {frozenset(np.flatnonzero(labels == label).tolist()) for label in labels} == components


def test_a_link_may_be_repeated_any_number_of_times():
    labels = connected_components(np.tile([0, 2], (256, 1)), 3)
    assert labels[0] == labels[2] != labels[1]
