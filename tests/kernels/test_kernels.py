import itertools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from hpcocp import kernels
from hpcocp.expressions import bernstein, tape
from hpcocp.expressions.expression import polynomial
from hpcocp.expressions.parser import parse

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 20))
def test_cell_systems_agree_with_numpy(seed, cells):
    random = np.random.default_rng(seed)
    factors = random.normal(size=(3, 7, 7))
    tensors, weights = factors @ factors.transpose(0, 2, 1), random.uniform(0.5, 2, (cells, 3))
    matrices, loads = np.einsum("ct,tij->cij", weights, tensors), random.normal(size=(cells, 7))
    solutions, condensed = loads.copy(), np.empty((cells, 3, 3))
    kernels.solve_cells(tensors, weights, solutions[None])
    places = random.permuted(np.tile(np.arange(3), (cells, 1)), axis=1)
    kernels.condense_cells(tensors, weights, places, condensed)
    condensed = condensed[np.arange(cells)[:, None, None], places[:, :, None], places[:, None]]
    np.testing.assert_allclose(solutions, np.linalg.solve(matrices, loads[..., None])[..., 0], atol=1e-11)
    np.testing.assert_allclose(condensed, np.linalg.inv(np.linalg.inv(matrices)[:, 4:, 4:]), atol=1e-10)


def test_a_strided_output_is_refused_and_not_copied():
    with pytest.raises(TypeError):
        kernels.solve_cells(np.eye(2)[None], np.ones((3, 1)), np.ones((1, 3, 4))[..., ::2])


@given(seeds)
def test_assembly_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    numbers = np.array([random.permutation(13)[:4] - 1 for _ in range(15)])
    entries = random.normal(size=(15, 16))
    rows, columns, outer_rows, outer_columns, slots = kernels.pattern(numbers, 3, 6)
    values = np.zeros(len(columns) + len(outer_columns))
    kernels.scatter_add(slots.reshape(15, 16), entries, values)
    found = scipy.sparse.csr_array((values[: len(columns)], columns + 3, rows), (6, 12))
    found += scipy.sparse.csr_array((values[len(columns) :], outer_columns, outer_rows), (6, 12))
    expected = np.zeros((13, 13))  # the last row and column take the fixed unknowns
    np.add.at(expected, (numbers[:, :, None], numbers[:, None]), entries.reshape(15, 4, 4))
    np.testing.assert_allclose(found.toarray(), expected[3:9, :12], atol=1e-13)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_hilbert_curve_steps_between_neighbours(dimension):
    boxes = np.array(list(itertools.product(range(8), repeat=dimension)))
    path = boxes[np.argsort(kernels.hilbert_keys((boxes + 0.5) / 8))]
    assert np.all(np.abs(np.diff(path, axis=0)).sum(axis=1) == 1)


@pytest.mark.parametrize("reach", [4, 1e3, 9e5, 1e9])
def test_sine_and_cosine_are_as_accurate_as_the_enclosures_assume(reach):
    x = np.random.default_rng(0).uniform(-reach, reach, 20_000)
    segments = np.zeros((len(x), 2, 2)) + x[:, None, None]
    values = tape.sample(
        tape.bind([parse("sin(x)", 2), parse("cos(x)", 2)], segments, None), 2, np.arange(len(x)), np.eye(2)[:1]
    )
    exact = np.array([np.sin(x.astype(np.longdouble)), np.cos(x.astype(np.longdouble))])
    assert np.max(np.abs(values[..., 0] / exact - 1)) < 4 * 2.0**-53


@given(seeds, st.integers(1, 3), st.integers(0, 6))
def test_polynomials_agree_with_their_definition(seed, dimension, degree):
    random = np.random.default_rng(seed)
    coefficients = random.normal(size=(2, len(bernstein.lattice(dimension, degree))))
    points = random.dirichlet(np.ones(dimension + 1), 130)
    bound = tape.bind([polynomial(coefficients, degree)], np.zeros((2, dimension + 1, 3)), lambda field: field)
    np.testing.assert_allclose(
        tape.sample(bound, 1, np.arange(2), points)[0], coefficients @ bernstein.tabulate(degree, points).T, atol=1e-13
    )
