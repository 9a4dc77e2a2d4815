"""A number below the lowest eigenvalue of a_h, without a factorisation. All collective.

L is a matrix below a_h with no positive entry off its diagonal, and D is the lumped mass. By the theorem of Collatz and
Wielandt, any x > 0 with Lx > 0 shows that D is at most L times the largest (Dx)_i/(Lx)_i. Multigrid only proposes x.
"""

import itertools
from contextlib import closing, suppress

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart, Eigenvalue
from hpcocp.bounds.eigenvalues.supersolutions import Supersolutions
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import symmetric_pairs
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import SolverError
from hpcocp.parallel.collective import anywhere, largest, reduced
from hpcocp.quadrature.simplices import Simplices

FLOOR = 0.01  # of the mode's largest value, which is added to it so that it is positive
MOST_STEPS = 6  # of inverse iteration
SPOILT = 2.0  # a ratio this many times above its vector's Rayleigh quotient is put down to rounding


def by_m_matrix(
    nonconforming: CrouzeixRaviart, linear: Lagrange, simplices: Simplices, mode: Floats, settled: float
) -> Eigenvalue:
    """Bound λ, to within the factor `settled`. `mode` [cell, corner] is a guess at the eigenfunction."""
    space = nonconforming.space
    matrix, (lumped, lumping_error) = MMatrix(nonconforming), _lumped_mass(nonconforming, simplices)
    x = np.abs(space.free_values(mode.sum(axis=1, keepdims=True) - mode))
    mu, quotient = np.inf, 0.0
    # A solve fails where rounding makes L indefinite. What is proved by then stands.
    with suppress(SolverError), closing(Supersolutions(nonconforming, linear, matrix.term())) as solver:
        for _ in range(MOST_STEPS):
            x = x / (largest(space.comm, x[lumped > 0]) or 1) + FLOOR
            load = lumped * x
            x = solver.solve(load, x, settled)
            mu = min(mu, matrix.largest_ratio(lumped, x))
            square, energy = reduced(space.comm, [x @ (lumped * x), x @ load])
            if mu <= settled * (quotient := square / energy):
                break
    if mu == np.inf:
        return Eigenvalue()
    without_rounding = min(mu, SPOILT * quotient)
    return Eigenvalue(1 / (mu + lumping_error) / rounding.upwards(2), 1 / (without_rounding + lumping_error))


class MMatrix:
    """wᵀLw = Σ_K Σ_{i<j} ω_ij (w_i − w_j)² + Σ absorption × w_i², over the facets of each cell, with ω ≥ 0."""

    def __init__(self, nonconforming: CrouzeixRaviart) -> None:
        geometry, metric, d = nonconforming.geometry, nonconforming.metric, nonconforming.geometry.dimension
        self._space, self._absorption = nonconforming.space, nonconforming.absorption
        self._pairs = list(itertools.combinations(range(d + 1), 2))
        # The cell's stiffness S is −Σ S_ij (w_i − w_j)², where S_ij = d²|K| A∇λ_i·∇λ_j.
        products = dict(zip(symmetric_pairs(d), d**2 * metric.stiffness_weights.T, strict=True))
        entries = {(i + 1, j + 1): product for (i, j), product in products.items()}
        for j in range(d):
            entries[0, j + 1] = -sum(products[min(i, j), max(i, j)] for i in range(d))
        most = np.array([entries[pair] for pair in self._pairs]) + metric.stiffness_errors()

        # Dropping an obtuse angle's term adds S_ij (w_i − w_j)², which is at most S_ij |e_ij|²/(d²|K|) times S.
        lengths = metric.lengths_squared()
        blur = metric.length_errors * metric.diameters_squared
        added = sum(np.maximum(s, 0) * (lengths[pair] + blur) for pair, s in zip(self._pairs, most, strict=True))
        cells = geometry.cells
        excess = added / (d**2 * cells.measures) * (rounding.upwards(10) + rounding.measure(cells.conditioning))
        self._weights = np.maximum(-most, 0) / ((1 + excess) * rounding.upwards(3))  # [pair, cell]

    def term(self) -> MatrixTerm:
        """Return L for the solver, which proves nothing."""
        units = np.eye(self._absorption.shape[1])
        vectors = np.array([*(units[i] - units[j] for i, j in self._pairs), *units])
        tensors = np.einsum("ti,tj->tij", vectors, vectors).reshape(len(vectors), -1)
        return MatrixTerm(np.column_stack([*self._weights, self._absorption]), tensors)

    def largest_ratio(self, lumped: Floats, x: Floats) -> float:
        """Return the ratio, or infinity if x shows nothing. Differences come first, to keep the rounding small."""
        space, values = self._space, self._space.gather(x)
        sums = self._absorption * values
        sizes = np.abs(sums)
        for (i, j), weights in zip(self._pairs, self._weights, strict=True):
            flow = weights * (values[:, i] - values[:, j])
            sums[:, i] += flow
            sums[:, j] -= flow
            sizes[:, [i, j]] += np.abs(flow)[:, None]
        least = space.assemble(sums) - rounding.M_MATRIX_ROW * space.assemble(sizes)
        if anywhere(space.comm, ~((x > 0) & (least > 0) & np.isfinite(least))):
            return np.inf
        return largest(space.comm, lumped * x / least, 0.0) * rounding.upwards(2)


def _lumped_mass(nonconforming: CrouzeixRaviart, simplices: Simplices) -> tuple[Floats, float]:
    """Return D, and a γ_D with ‖x‖² ≤ xᵀDx + γ_D a_h(x, x). What D misses is a sum over edges of (∇x·e)²."""
    geometry, h2 = nonconforming.geometry, nonconforming.metric.diameters_squared
    cells, d = geometry.cells, geometry.dimension
    measures = simplices.most_measures * (rounding.upwards(3) + rounding.measure(simplices.conditioning))
    if simplices.facets is None:
        shares = np.repeat(measures[:, None] / (d + 1), d + 1, axis=1)
        missed = h2 * simplices.jacobian_bounds[1] * (d == 3) / 30
    else:
        ratios = simplices.per_cell(simplices.measure_ratios(cells) * simplices.jacobian_bounds[1], len(cells))
        shares, missed = simplices.spread(measures, geometry.mesh), ratios * h2 / 12
    return nonconforming.space.assemble(shares), largest(simplices.comm, missed, 0.0) * rounding.upwards(5)
