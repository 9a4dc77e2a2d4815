import numpy as np
import pytest

from hpcocp.parallel.exchange import memberships, most_repeats


@pytest.mark.ranks
@pytest.mark.parametrize("spacing", [1, 2**20, 2**40])
def test_rows_of_nodes_are_matched_in_any_order_however_large_their_numbers(comm, spacing):
    random = np.random.default_rng(0)
    rows, members = spacing * random.integers(0, 9, (2, 200, 4))
    as_sets, listed = ([tuple(sorted(row)) for row in each] for each in (rows, members))
    own = slice(comm.rank, None, comm.size)
    assert most_repeats(comm, rows[own]) == max(map(as_sets.count, as_sets))
    found = memberships(comm, rows[own], members[own], np.zeros(len(members[own]), dtype=int), 1)
    assert found[:, 0].tolist() == [each in listed for each in as_sets[own]]
