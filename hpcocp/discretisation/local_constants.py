"""C² in ‖w‖ ≤ C‖∇w‖_{A_K} on one cell K, for w with some zero means. The first norm is that of K, or of a facet E.

If B maps the regular simplex with unit edges to K, in the metric A_K⁻¹, then means are kept and gradients grow by at
most ‖B‖₂ on the way back. So a constant of that simplex, times ‖B‖₂, holds on K.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.discretisation.metric import Metric
from hpcocp.quadrature.simplices import Simplices


class SquaredConstants(NamedTuple):
    in_cell: float  # C²
    on_facet: float  # C² over |E|/|K|


# Of the regular simplex, by dimension. tests/discretisation/test_local_constants.py proves them.
OSCILLATION = {2: SquaredConstants(0.0571, 0.1757), 3: SquaredConstants(0.0377, 0.0990)}
INTERPOLATION = {2: SquaredConstants(0.0359, 0.0926), 3: SquaredConstants(0.0211, 0.0639)}

# C/h_K on any simplex: Payne and Weinberger's for z − z̄, and Liu's κ₀ for z − Πz.
POINCARE = 1 / math.pi
KAPPA = {2: 0.1893, 3: 0.3804}


def oscillation_constants(metric: Metric, simplices: Simplices) -> Floats:
    """Return C² on each simplex for w = z − z̄, with the mean on that cell or facet."""
    return _constants(metric, simplices, OSCILLATION[metric.geometry.dimension], POINCARE)


def interpolation_constants(metric: Metric, simplices: Simplices) -> Floats:
    """Return C² on each simplex for w = z − Πz, whose mean is zero on every facet of the cell."""
    dimension = metric.geometry.dimension
    return _constants(metric, simplices, INTERPOLATION[dimension], KAPPA[dimension])


def _constants(metric: Metric, simplices: Simplices, regular: SquaredConstants, general: float) -> Floats:
    """Return the smaller of the bounds by ‖B‖₂ and by h_K."""
    stretches, h2 = simplices.pick(metric.stretches_squared), simplices.pick(metric.diameters_squared)
    if simplices.facets is None:
        return np.minimum(regular.in_cell * stretches, general**2 * h2) * rounding.upwards(6)
    # ‖w‖²_E ≤ (|E|/|K|)(‖w‖²_K + (2h_K/d)‖w‖_K‖∇w‖_K), and no constant is nearer to z on E than its mean there.
    by_diameter = (general**2 + 2 * general / metric.geometry.dimension) * h2
    ratios = simplices.measure_ratios(metric.geometry.cells)
    return ratios * np.minimum(regular.on_facet * stretches, by_diameter) * rounding.upwards(8)
