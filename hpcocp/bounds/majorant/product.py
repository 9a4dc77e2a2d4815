"""A bound on a(e, e′) for two errors, which sees whether their residuals lie in the same cells. Collective.

If a is symmetric, 4|a(e, e′)| is at most the larger |||se ± e′/s|||², for any s > 0. Those two errors have local terms
of at most sη_K + η′_K/s. That gives MM′ where the η_K and the η′_K are alike, and half of it where they lie apart.
"""

import math

from hpcocp.bounds.cell_shares import Estimate, product, sharpest
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.majorant.majorant import Majorant


def error_product(discrete: DiscreteProblem, first: Estimate, second: Estimate) -> Estimate:
    """Bound |a(e, e′)|, from bounds on the energy norms of the two errors."""
    plain = product(first, second)
    if not (isinstance(first, Majorant) and isinstance(second, Majorant)):
        return plain
    if not (discrete.form.operator.is_symmetric and 0 < plain.value.upper < math.inf):
        return plain
    s, own, other = math.sqrt(second.value.upper) / math.sqrt(first.value.upper), first.by_cell, second.by_cell
    local = s * own.eta_squared.sqrt() + other.eta_squared.sqrt() / s
    whole = (local**2).total(discrete.comm).sqrt() + s * own.means_left + other.means_left / s
    return sharpest(plain, Estimate(whole**2 / 4, plain.shares))
