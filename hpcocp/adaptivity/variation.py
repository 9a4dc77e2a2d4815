"""The directions in which the computed functions' gradients vary on each cell. No bound uses this. Collective."""

import numpy as np

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.arrays import Floats, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.straight import StraightSimplices
from hpcocp.parallel.collective import total


def variation(level_state: LevelState, cells: StraightSimplices, chosen: Integers) -> Floats:
    """Return the gradients' covariance [cell, axis, axis] on some of the `cells`, with a trace of 1.

    It is the same in all directions where they do not vary.
    """
    d, slopes = cells.dimension, cells.slopes[..., chosen].transpose(2, 0, 1)
    found = np.zeros((len(chosen), d, d))
    for coefficients in level_state.arrays().values():
        along_edges = coefficients[chosen] @ bernstein.derivatives(d, bernstein.degree_of(d, coefficients))
        gradients = (along_edges - along_edges.mean(axis=2, keepdims=True)).transpose(1, 2, 0) @ slopes
        own = gradients.transpose(0, 2, 1) @ gradients
        found += own / (total(level_state.mesh.comm, np.einsum("caa->c", own)) or 1)
    traces = np.einsum("caa->c", found)[:, None, None]
    return np.divide(found, traces, out=np.tile(np.eye(d) / d, (len(chosen), 1, 1)), where=traces > 0)
