"""Quadrature rules on simplices. Points are barycentric, and weights sum to 1."""

import math
from functools import cache
from typing import Any

import basix
import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats, read_only
from hpcocp.fields import bernstein

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@cache
@read_only
def rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Interior points and positive weights, exact to `degree`."""
    symmetric = dimension > 1 and degree <= 15
    family = basix.QuadratureType.xiao_gimbutas if symmetric else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dimension], max(degree, 1), family)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / math.fsum(weights)


def _gauss(count: int) -> Floats:
    points, weights = rule(1, 2 * count - 1)
    return np.array([points[:, 1], weights])


@cache
def rule_pairs(dimension: int, degree: int, strong: bool) -> Any:
    """The integrator's rules for products of two polynomials of about `degree`.

    Each comes with a weaker one, and their difference estimates the weaker one's error.
    """
    coarse_degree = 2 * degree + 5 if strong else max(2 * degree + 1, 4)
    (points, weights), (coarse_points, coarse_weights) = (rule(dimension, coarse_degree + n) for n in (2 + strong, 0))
    both_weights = np.array([np.append(weights, 0 * coarse_weights), np.append(weights, -coarse_weights)])
    gauss_points, sliver = max(degree + 1, 3) + strong, 0.0 if strong else 0.02

    # Switching functions are interpolated at two degrees, of which the lower reproduces the state.
    top = min(max(degree, 3) + 1 + strong, kernels.MAX_LEVEL_SET_DEGREE)
    fine = bernstein.from_nodal(dimension, top)
    coarse = bernstein.from_nodal(dimension, top - 1) @ bernstein.elevation(dimension, top - 1, top)
    matrices = np.zeros((len(fine) + len(coarse), 2, len(fine)))
    matrices[: len(fine), 0], matrices[len(fine) :, 1] = fine, coarse
    return kernels.Rules(
        np.concatenate([points, coarse_points]),
        both_weights,
        (_gauss(gauss_points + 1 + strong), _gauss(2), sliver),
        (_gauss(gauss_points), _gauss(1), sliver),
        top,
        np.concatenate([bernstein.nodes(dimension, top), bernstein.nodes(dimension, top - 1)]),
        matrices,
        np.abs(fine).sum(axis=0).max(),
    )
