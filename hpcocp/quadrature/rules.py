"""Quadrature rules on simplices. Points are barycentric, and weights sum to 1."""

import math
from functools import cache
from typing import Any

import basix
import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats, read_only

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@cache
@read_only
def rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return interior points [point, corner] and positive weights, exact to `degree`."""
    symmetric = dimension > 1 and degree <= 15
    family = basix.QuadratureType.xiao_gimbutas if symmetric else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dimension], max(degree, 1), family)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / math.fsum(weights)


@cache
def rules_by_degree(dimension: int) -> Any:
    """Return the integrator's rules."""
    return kernels.Rules([rule(dimension, degree) for degree in range(kernels.HIGHEST_RULE_DEGREE + 1)])
