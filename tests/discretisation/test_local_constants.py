"""The proof of the regular simplex's constants, and checks of what they give on other cells.

The proof is Liu's. Cut the simplex into small cells, and let Πz be linear on each, with z's means on its facets. Then
‖∇z‖² = ‖∇Πz‖² + ‖∇(z − Πz)‖². If ‖Πz‖² ≤ μ‖∇Πz‖² and ‖z − Πz‖² ≤ ε‖∇(z − Πz)‖², then ‖z‖² ≤ (μ + ε)‖∇z‖².

- Π keeps the means on the simplex's own facets, so Πz inherits side conditions on these. It does not keep the mean on
  the simplex. But z is no nearer to any constant than to its mean, so z may be shifted until Πz has the mean zero.
- ε is qC², where C is the interpolation constant of the regular simplex itself, and q < 1 comes from the small cells'
  ‖B‖₂². C is finite, so C² ≤ μ + qC² gives C² ≤ μ/(1 − q). That is at most the stored number S if μ = (1 − q)S serves.
- On a facet, q falls only like the cells' size. So the mesh is graded towards it, with hanging nodes. There the mean
  on a facet is the mean of those on its parts, and Πz needs no other continuity. By symmetry one facet is enough.
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import basix
import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hpcocp import rounding
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.local_constants import (
    INTERPOLATION,
    OSCILLATION,
    interpolation_constants,
    oscillation_constants,
)
from hpcocp.discretisation.metric import Metric
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.mesh import facet_corners, unlabelled
from hpcocp.parallel.watch import Watch

# By dimension and by whether the norm is a facet's: halvings of all cells, and of those at that facet.
HALVINGS = {(2, False): (7, 7), (2, True): (6, 10), (3, False): (4, 4), (3, True): (4, 6)}
MARGIN = 1e-7  # the share of the stiffness matrix's diagonal that is given up to cover rounding
CLEAR = 1e-6  # the least share of a small matrix's norm at which the sign of an eigenvalue is believed
SHARP = {2: 1.005, 3: 1.05}  # the most by which a stored square may exceed the conforming one
HIGH_DEGREE, LOW_DEGREE = 10, 5
# A child's corners are midpoints of these pairs of its parent's. In Bey's order, shapes do not degenerate.
CHILDREN = {
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def regular_simplex(d):
    return np.vstack([np.zeros(d), np.linalg.cholesky((1 + np.eye(d)) / 2)])


def halved(cells):
    """[cell, child, corner, coordinate], from [cell, corner, coordinate] in integers."""
    pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in CHILDREN[cells.shape[1] - 1]])
    return cells[:, pairs].sum(axis=3) // 2


def graded_mesh(d, everywhere, at_facet):
    """The cells' barycentric corners, and two matrices that give means on facets from the unknowns.

    One has a row for each facet of each cell, and the other for each facet of the simplex.
    """
    size = 2**at_facet
    root = size * np.eye(d + 1, dtype=np.int64)[None]
    # [facet, child, child's facet]: whether the last is a part of the first
    within = np.array([(halved(root)[0, :, :, i] == 0) for i in range(d + 1)])
    within = (within.sum(axis=2, keepdims=True) - within) == d
    parts = np.array([np.flatnonzero(each) for each in within])

    def level(cells, depth):
        centres = (cells.sum(axis=1, keepdims=True) - cells).reshape(-1, d + 1)
        _, facets = np.unique(np.ravel_multi_index(centres.T, (d * size + 1,) * (d + 1)), return_inverse=True)
        count, facets = facets.max() + 1, facets.reshape(-1, d + 1)
        if depth == at_facet:
            means = sparse.eye_array(count, format="csr")[facets.ravel()]
            return cells, means, means
        split = (depth < everywhere) | np.any(cells[:, :, 0] == 0, axis=1)
        leaves, of_leaves, of_children = level(halved(cells[split]).reshape(-1, d + 1, d + 1), depth + 1)
        divided, first = np.unique(facets[split], return_index=True)
        rows = (first // (d + 1) * within[0].size)[:, None] + parts[first % (d + 1)]
        averages = sum(of_children[column] for column in rows.T) / parts.shape[1]
        whole = np.setdiff1d(np.arange(count), divided)
        by_facet = sparse.block_diag([averages, sparse.eye_array(len(whole))], format="csr")
        by_facet = by_facet[np.argsort(np.concatenate([divided, whole]))]
        of_leaves = sparse.hstack([of_leaves, sparse.csr_array((of_leaves.shape[0], len(whole)))])
        of_leaves = sparse.vstack([of_leaves, by_facet[facets[~split].ravel()]], format="csr")
        return np.concatenate([leaves, cells[~split]]), of_leaves, by_facet[facets.ravel()]

    cells, of_cells, of_simplex = level(root, 0)
    return cells / size, of_cells, of_simplex


class Discrete(NamedTuple):
    """Both forms are means, over the simplex or over its facet 0, so the ratio of their measures drops out."""

    stiffness: sparse.sparray
    mass: sparse.sparray
    facet_means: np.ndarray  # [facet of the simplex, unknown]
    q: float


@functools.lru_cache(maxsize=1)
def crouzeix_raviart(d, on_facet):
    cells, of_cells, of_simplex = graded_mesh(d, *HALVINGS[d, on_facet])
    regular, shares = regular_simplex(d), np.abs(np.linalg.det(cells))
    assert shares.sum() == pytest.approx(1, rel=1e-12)
    maps = np.linalg.inv(regular[1:]) @ ((cells[:, 1:] - cells[:, :1]) @ regular)  # each Bᵀ
    stretches = np.linalg.eigvalsh(maps @ maps.mT)[:, -1]
    slopes = np.linalg.inv(regular[1:] @ maps).mT
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)

    def products(corners):
        """The means of products of the basis functions 1 − dλ_i, on the face with these corners."""
        values, n = (1 - d * np.eye(d + 1))[:, corners], len(corners)
        return values @ (1 + np.eye(n)) @ values.T / (n * (n + 1))

    def assembled(blocks):
        diagonal = sparse.bsr_array((blocks, np.arange(len(cells)), np.arange(len(cells) + 1))).tocsr()
        return of_cells.T @ diagonal @ of_cells

    if on_facet:
        masses, weights = np.zeros((len(cells), d + 1, d + 1)), np.zeros(len(cells))
        for i in range(d + 1):
            corners = np.delete(np.arange(d + 1), i)
            there = np.all(cells[:, corners, 0] == 0, axis=1)
            weights[there] = np.abs(np.linalg.det(cells[there][:, corners, 1:]))
            masses[there] = weights[there, None, None] * products(corners)
        assert weights.sum() == pytest.approx(1, rel=1e-12)
    else:
        masses, weights = shares[:, None, None] * products(np.arange(d + 1)), shares
    stiffness = assembled(d**2 * shares[:, None, None] * slopes @ slopes.mT)
    q = np.max(stretches * weights / shares) * (1 + MARGIN)
    return Discrete(stiffness, assembled(masses), of_simplex.toarray(), q)


def is_below(discrete, conditions, mu):
    """Whether mass < μ stiffness where the `conditions` vanish, by the law of inertia.

    On the kernel of C, a matrix S has as many negative eigenvalues as it has in all, less those of CS⁻¹Cᵀ.
    """
    diagonal = discrete.stiffness.diagonal()
    matrix = discrete.stiffness - discrete.mass / mu - MARGIN * sparse.diags_array(diagonal)
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert np.array_equal(factors.perm_r, factors.perm_c)
    lower, pivots = factors.L, factors.U.diagonal()
    # Rump's margin, with |L||D||L|ᵀ in place of the matrix, since some pivots are negative.
    growth = np.max((lower.power(2) @ np.abs(pivots))[factors.perm_c] / diagonal)
    assert growth * rounding.cholesky(lower.nnz, len(pivots)) < MARGIN
    small = np.linalg.eigvalsh(conditions @ factors.solve(conditions.T))
    assert np.abs(small).min() > CLEAR * np.abs(small).max()
    return np.sum(pivots < 0) == np.sum(small < 0)


def conforming(vertices, conductivity, degree):
    """The largest quotients of mean squares over polynomials: [oscillation or interpolation, the cell or 1 + facet]."""
    d = len(conductivity)
    weights, gradients, values, means = _polynomials(d, degree)
    to_metric = np.linalg.cholesky(conductivity).T @ np.linalg.inv(vertices[1:] - vertices[0])
    slopes = (np.tensordot(to_metric, gradients, 1) * weights).reshape(-1, gradients.shape[-1])

    def largest(norm, conditions):
        kernel = linalg.null_space(conditions)
        root = np.linalg.qr(slopes @ kernel, mode="r")  # the stiffness matrix itself would lose too many digits
        return np.linalg.norm(np.linalg.solve(root.T, (norm @ kernel).T), 2) ** 2

    return np.array(
        [
            [largest(norm, mean[None]) for norm, mean in zip(values, means, strict=True)],
            [largest(norm, means[1:]) for norm in values],
        ]
    )


@functools.cache
def _polynomials(d, degree):
    shapes = [None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
    element = basix.create_element(
        basix.ElementFamily.P, shapes[d], degree, basix.LagrangeVariant.legendre, discontinuous=True
    )
    corners, tables = np.vstack([np.zeros(d), np.eye(d)]), []
    for face in [corners, *(np.delete(corners, i, axis=0) for i in range(d + 1))]:
        points, weights = basix.make_quadrature(shapes[len(face) - 1], 2 * degree)
        table = element.tabulate(1, face[0] + points @ (face[1:] - face[0]))[..., 0]
        tables.append((np.sqrt(weights / weights.sum())[:, None], table))
    values = [roots * table[0] for roots, table in tables]
    means = np.array([np.sum(roots**2 * table[0], axis=0) for roots, table in tables])
    return tables[0][0], tables[0][1][1:], values, means


@functools.cache
def conforming_on_the_regular_simplex(d):
    return conforming(regular_simplex(d), np.eye(d), HIGH_DEGREE)


def side_conditions(discrete, on_facet, interpolation):
    if interpolation:
        return discrete.facet_means
    return discrete.facet_means[:1] if on_facet else discrete.mass.sum(axis=0)[None]


@pytest.mark.parametrize(("d", "on_facet", "interpolation"), list(itertools.product([2, 3], *[[False, True]] * 2)))
def test_the_constants_of_the_regular_simplex_are_proved_and_sharp(d, on_facet, interpolation):
    stored, discrete = (INTERPOLATION if interpolation else OSCILLATION)[d][on_facet], crouzeix_raviart(d, on_facet)
    mu = stored - discrete.q * INTERPOLATION[d][on_facet]
    assert mu > 0
    assert is_below(discrete, side_conditions(discrete, on_facet, interpolation), mu)
    from_below = conforming_on_the_regular_simplex(d)[int(interpolation), int(on_facet)]
    assert from_below < stored < SHARP[d] * from_below


@pytest.mark.parametrize(("on_facet", "interpolation"), list(itertools.product([False, True], repeat=2)))
def test_the_proof_fails_for_a_constant_that_is_too_small(on_facet, interpolation):
    discrete = crouzeix_raviart(2, on_facet)
    false = conforming_on_the_regular_simplex(2)[int(interpolation), int(on_facet)]
    mu = false - discrete.q * INTERPOLATION[2][on_facet]
    assert not is_below(discrete, side_conditions(discrete, on_facet, interpolation), mu)


@pytest.mark.parametrize("d", [2, 3])
def test_the_graded_space_holds_the_interpolant(d):
    """A wrong link at a hanging node would shrink the space, and so could prove a false constant."""
    cells, of_cells, of_simplex = graded_mesh(d, 1, 4)
    linear = np.random.default_rng(d).normal(size=d + 1)

    def means_of_the_square(corners):
        values = (corners @ linear)[:, facet_corners(d)]
        return (np.sum(values**2, axis=2) + np.sum(values, axis=2) ** 2).ravel() / (d * (d + 1))

    means = means_of_the_square(cells)
    unknowns = splu((of_cells.T @ of_cells).tocsc()).solve(of_cells.T @ means)
    assert of_cells @ unknowns == pytest.approx(means, abs=1e-12)
    assert of_simplex @ unknowns == pytest.approx(means_of_the_square(np.eye(d + 1)[None]), abs=1e-12)


def random_metric(d, count, seed):
    """Separate cells: regular, nearly regular, random, and needles or slivers. Half have an anisotropic A."""
    random = np.random.default_rng(seed)

    def distortion(digits):
        return np.linalg.qr(random.normal(size=(d, d)))[0] * 10 ** (-digits * random.random(d))

    cells, matrices = [], []
    for k in range(count):
        shape = regular_simplex(d) + (0, 1e-8, 0.1, 1, 1)[k % 5] * random.normal(size=(d + 1, d))
        root = distortion(2) if k % 2 else np.eye(d)
        # The first three kinds keep their shape in the metric, where the constants are sharpest.
        shape = shape @ (root.T if k % 5 < 3 else distortion(4 * (k % 5 - 3)) @ distortion(0))
        cells.append((shape + random.normal(size=d)) * 10 ** random.uniform(-2, 2))
        matrices.append(root @ root.T)
    comm = MPI.COMM_SELF
    numbers = np.arange(count * (d + 1)).reshape(count, d + 1)
    grid, data = distribute(comm, np.concatenate(cells), numbers, {"kinds": np.arange(count)})
    geometry = Geometry(unlabelled(comm, grid), np.zeros(numbers.shape, dtype=bool), Watch(comm))
    return Metric(geometry, np.array(matrices), data["kinds"], 10 ** random.uniform(-3, 3, count))


@pytest.mark.parametrize("d", [2, 3])
def test_no_polynomial_beats_the_constants_on_any_cell(d):
    metric = random_metric(d, 60, seed=d)
    cells, facets = metric.geometry.cells, metric.geometry.neumann
    conductivities = metric.matrices[metric.kinds] * metric.scales[:, None, None]
    quotients = np.array([conforming(*each, LOW_DEGREE) for each in zip(cells.vertices, conductivities, strict=True)])
    ratios = facets.measures / facets.pick(cells.measures)
    for constants, found in zip(
        (oscillation_constants, interpolation_constants), quotients.swapaxes(0, 1), strict=True
    ):
        for simplices, least in ((cells, found[:, 0]), (facets, ratios * facets.pick(found[:, 1:]))):
            assert 1 <= np.min(constants(metric, simplices) / least) < SHARP[d] ** 2
            some = np.arange(1, len(simplices), 7)
            assert np.array_equal(constants(metric, simplices.subset(some)), constants(metric, simplices)[some])


def exact(array):
    return np.frompyfunc(Fraction, 1, 1)(array)


def determinant(matrix):
    return sum(
        (-1) ** sum(a > b for a, b in itertools.combinations(order, 2)) * math.prod(matrix[range(len(order)), order])
        for order in itertools.permutations(range(len(matrix)))
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("factor", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("isotropic", [False, True])
def test_the_stretch_is_an_upper_bound_in_exact_arithmetic(d, factor, isotropic):
    metric = random_metric(d, 40, seed=10 + d).scaled(factor)
    if isotropic:  # then the allowance for rounding is least
        metric = Metric(metric.geometry, np.eye(d)[None], np.zeros_like(metric.kinds), metric.scales)
    assert not metric.stretches_squared.flags.writeable
    regular, slack = exact((1 + np.eye(d)) / 2), {2: 1 + 1e-8, 3: 4 / 3}[d]
    for corners, kind, scale, bound in zip(
        metric.geometry.cells.vertices, metric.kinds, metric.scales, metric.stretches_squared, strict=True
    ):
        a, edges = exact(metric.matrices[kind]) * Fraction(scale), exact(corners[1:]) - exact(corners[0])
        minors = [[determinant(np.delete(np.delete(a, i, 0), j, 1)) for i in range(d)] for j in range(d)]
        inverse = np.array(minors) * exact((-1.0) ** np.add.outer(range(d), range(d))) / determinant(a)
        for value, holds in ((bound, True), (bound / slack, False)):
            difference = Fraction(value) * regular - edges @ inverse @ edges.T
            assert all(determinant(difference[:n, :n]) > 0 for n in range(1, d + 1)) == holds
