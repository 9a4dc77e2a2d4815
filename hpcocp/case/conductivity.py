"""Reading and checking `state.conductivity`."""

import itertools
from functools import cache, partial
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.case.reader import Reader
from hpcocp.checks.comparison import agrees_to_rounding
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.expression import constant
from hpcocp.problem.conductivity import MOST_ANISOTROPY, Conductivity, Tensor, constant_tensor, isotropic
from hpcocp.problem.data import with_visible_sign


def read_tensor(reader: Reader, value: Any) -> Tensor:
    """Read one conductivity, and check it if it is constant. One that varies needs the mesh for that."""
    if not isinstance(value, list):
        scalar = reader.expression(value)
        return isotropic(constant(reader.positive(value)) if scalar.is_constant else scalar, reader.dimension)
    tensor = tuple(map(tuple, reader.per_axis(reader.per_axis(reader.expression, False), False)(value)))
    if (constants := Conductivity((tensor,)).constants) is None:
        return tensor
    (matrix,) = constants
    scales = np.sqrt(np.abs(matrix.diagonal()))  # the terms of entry ij of R D Rᵀ sum to at most scales i times j
    if np.any(np.abs(matrix - matrix.T) > rounding.AGREEMENT * np.outer(scales, scales)):
        raise InputError("the matrix must be symmetric")
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] <= eigenvalues[-1] / MOST_ANISOTROPY:
        listed = ", ".join(f"{eigenvalue:.4g}" for eigenvalue in eigenvalues)
        raise InputError(
            f"the matrix must be positive definite, with a condition below 1e12; its eigenvalues are {listed}"
        )
    return constant_tensor((matrix + matrix.T) / 2)


def checked_conductivity(geometry: Geometry, conductivity: Conductivity) -> Conductivity:
    """Return the conductivity, made exactly symmetric and shown to be positive definite. Collective."""
    if conductivity.constants is not None:
        return conductivity
    written, axes = conductivity.on(geometry.mesh), range(geometry.dimension)
    require_square_integrable(geometry.cells, *dict.fromkeys(entry for row in written for entry in row))
    for i, j in itertools.combinations(axes, 2):
        if written[i][j] is not written[j][i]:
            found = agrees_to_rounding(geometry.cells, written[i][j], written[j][i])
            if not found.proved:
                raise InputError(
                    f"the matrix must be symmetric, but near {found.place} its entries ({i + 1}, {j + 1}) and "
                    f"({j + 1}, {i + 1}) {'differ' if found.refuted else 'may differ; write both alike'}"
                )
    upper = (tuple(tuple(tensor[min(i, j)][max(i, j)] for j in axes) for i in axes) for tensor in conductivity.tensors)
    symmetric = Conductivity(tuple(upper))
    rewrite = cache(partial(with_visible_sign, geometry, geometry.cells))
    tensors = tuple(tuple(tuple(map(rewrite, row)) for row in tensor) for tensor in symmetric.tensors)
    if tensors != symmetric.tensors:
        symmetric = Conductivity(tensors, written=symmetric.digest())
    return symmetric.shown_definite(geometry)
