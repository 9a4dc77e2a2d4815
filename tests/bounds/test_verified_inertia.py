"""The count of negative eigenvalues: against exact arithmetic, and with factors that are wrong."""

from fractions import Fraction
from itertools import pairwise

import flint
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from hpcocp.bounds.l2_error import verified_inertia as elimination
from hpcocp.bounds.l2_error.verified_inertia import ElementMatrices, most_negative_eigenvalues
from hpcocp.linalg.signed_squares import signed_squares
from hpcocp.parallel.watch import Watch


@pytest.fixture(autouse=True)
def small_leaves(monkeypatch):
    monkeypatch.setattr(elimination, "LEAF", 3)


def strip(cells):
    """Each cell has four unknowns, and shares two with the next. The first is fixed."""
    return 2 * np.arange(cells)[:, None] + np.arange(4) - 1


def counted(blocks, numbers, comm=MPI.COMM_SELF, error=0.0, sizes=None, ranks=None):
    valences = np.bincount(numbers.ravel() + 1)[numbers + 1]
    sizes = np.ones(numbers.shape) if sizes is None else sizes
    whole = blocks, np.full_like(blocks, error), numbers, valences, sizes, np.arange(len(blocks))[:, None] * 1.0
    mine = np.arange(len(blocks)) * (ranks or comm.size) // len(blocks) == comm.rank
    return most_negative_eigenvalues(Watch(comm), ElementMatrices(*(each[mine] for each in whole)))


def exactly(blocks, numbers):
    """By Descartes' rule of signs, which is exact for a polynomial whose roots are real."""
    matrix = flint.fmpq_mat(int(numbers.max()) + 1, int(numbers.max()) + 1)
    for (cell, a, b), value in np.ndenumerate(blocks):
        i, j = int(numbers[cell, a]), int(numbers[cell, b])
        if min(i, j) >= 0:
            matrix[i, j] += flint.fmpq(*Fraction(value).as_integer_ratio())
    signs = [each > 0 for each in (-matrix).charpoly().coeffs() if each]
    return sum(a != b for a, b in pairwise(signs))


def random_blocks(seed, cells):
    blocks = np.random.default_rng(seed).standard_normal((cells, 4, 4))
    return blocks + blocks.transpose(0, 2, 1)


@pytest.mark.ranks
@pytest.mark.parametrize("without_diagonal", [False, True])
def test_the_count_is_exact_on_any_ranks(comm, without_diagonal):
    blocks, numbers = random_blocks(1, 14) * (1 - without_diagonal * np.eye(4)), strip(14)
    assert counted(blocks, numbers, comm) == counted(blocks, numbers, comm, ranks=1) == exactly(blocks, numbers)


def test_the_units_of_the_unknowns_do_not_matter():
    blocks, numbers = random_blocks(2, 10), strip(10)
    units = 2.0 ** np.random.default_rng(0).integers(-200, 200, numbers.max() + 2)[numbers + 1]
    assert counted(blocks * units[:, :, None] * units[:, None, :], numbers, sizes=units**2) == exactly(blocks, numbers)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(-18, -6), st.sampled_from([-1, 1]))
def test_an_eigenvalue_near_zero_is_never_missed(seed, cells, exponent, sign):
    blocks, numbers = random_blocks(seed, cells), strip(cells)
    matrix = np.zeros((numbers.max() + 2,) * 2)
    np.add.at(matrix, (numbers[:, :, None], numbers[:, None, :]), blocks)
    shift = np.linalg.eigvalsh(matrix[:-1, :-1])[cells] - sign * 10.0**exponent
    blocks -= shift / np.bincount(numbers.ravel() + 1)[numbers + 1][..., None] * np.eye(4)
    found, true = counted(blocks, numbers), exactly(blocks, numbers)
    assert found >= true
    assert found == true or exponent < -8


def test_the_errors_of_the_entries_count():
    blocks, numbers = np.array([[[1, -1], [-1, 1 + 1e-6]]] * 5), np.arange(5)[:, None] + np.arange(2)
    assert counted(blocks, numbers, error=1e-8) == 0
    assert exactly(blocks - 3e-7, numbers) == 1 == counted(blocks, numbers, error=3e-7)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda p, n: (np.vstack([p, n]), n[:0]),
        lambda p, n: (p, n[1:]),
        lambda p, n: (np.vstack([p, n[:1]]), n[1:]),
        lambda p, n: (1.01 * p, n),
        lambda p, n: (p * np.nan, n),
    ],
)
def test_wrong_factors_never_give_too_few(monkeypatch, spoil):
    monkeypatch.setattr(elimination, "signed_squares", lambda *given: spoil(*signed_squares(*given)))
    blocks, numbers = random_blocks(3, 8), strip(8)
    found = counted(blocks, numbers)
    assert found is None or found >= exactly(blocks, numbers)


@pytest.mark.ranks
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e308])
def test_a_failure_on_one_rank_reaches_all(comm, value):
    blocks = random_blocks(4, 9)
    blocks[-1] = value
    assert counted(blocks, strip(9), comm) is None
