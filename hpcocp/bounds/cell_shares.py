"""A bound together with each cell's share of it. The shares guide refinement, and no interval depends on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.parallel.collective import Comm


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Bound
    shares: Floats  # [cell]; over all ranks they sum to 1


def sharpest(*estimates: Estimate) -> Estimate:
    """Return the smallest of several estimates of one quantity."""
    return min(estimates, key=lambda estimate: estimate.value.upper)


def summed(*parts: Estimate) -> Estimate:
    """Add the estimates, whose shares count in proportion to their sizes."""
    whole = sum(part.value.upper for part in parts)
    shares = np.sum([part.value.upper / (whole or 1) * part.shares for part in parts], axis=0)
    return Estimate(sum((part.value for part in parts), NOTHING), shares)


def product(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(first.value * second.value, (first.shares + second.shares) / 2)


def scaled(factor: float | Bound, estimate: Estimate) -> Estimate:
    return Estimate(factor * estimate.value, estimate.shares)


def squared(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value**2, estimate.shares)


def sum_of_norms(comm: Comm, squares: Sequence[Bound]) -> Estimate:
    """Add some norms, each of which is given by its square on every cell. Collective."""
    norms = []
    for square in squares:
        norm = square.total(comm).sqrt()
        norms.append(Estimate(norm, square.upper / (norm.upper or 1) / (norm.upper or 1)))
    return summed(*norms)
