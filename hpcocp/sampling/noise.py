"""How much of the samples' variation is noise or rounding, which no mesh should follow. Not collective."""

from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.expressions import bernstein

TRIED = 1000  # samples, round each of which a polynomial is fitted
FIT_DEGREE, NEIGHBOURS_PER_TERM = 3, 2
FEWEST_NEIGHBOURHOODS = 8  # with fewer samples than these hold, a feature cannot be told from noise
# Cameras blur their noise, which then shows in full only between samples that lie so many times farther apart.
THINNING, FEWEST_TO_THIN, MOST_BLURRED = 4, 15_000, 8
QUIET = 0.25  # the quantile of the fits' residuals that is taken, since features raise the others
MOST_OF_THE_RANGE, MOST_OF_THE_SIZE = 0.25, 0.1  # anything stronger is a pattern
FEWEST_STEPS = 10  # of the last digit in the range; with fewer, the values are levels such as 0 and 1
MOST_DECIMALS = 7
WHOLE = 2**-23  # relatively: single precision may miss the last digit by so much
LEAST_STEP = 1e-6  # of the values' size: files hold six or seven digits


class Noise(NamedTuple):
    deviation: float = 0.0  # the standard one, of what varies at random
    step: float = 0.0  # to which the values were rounded

    def within(self, deviations: float) -> float:
        return deviations * self.deviation + self.step


def noise_of(points: Floats, values: Floats) -> Noise:
    """Estimate the noise of finite values at distinct points [sample, direction]."""
    size, spread = float(np.abs(values).max()), float(np.ptp(values))
    deviation = _deviation(points, values)
    if len(points) >= FEWEST_TO_THIN:
        kept = np.random.default_rng(0).random(len(points)) < 1 / THINNING ** points.shape[1]
        deviation = float(np.clip(_deviation(points[kept], values[kept]), deviation, MOST_BLURRED * deviation))
    deviation = min(deviation, MOST_OF_THE_RANGE * spread, MOST_OF_THE_SIZE * size)
    return Noise(deviation, max(_step(values, spread), LEAST_STEP * size))


def _deviation(points: Floats, values: Floats) -> float:
    from scipy.spatial import KDTree  # slow to import, and only needed here
    from scipy.special import chdtri

    powers = bernstein.lattice(points.shape[1], FIT_DEGREE)[:, 1:]
    count = NEIGHBOURS_PER_TERM * len(powers)
    if len(points) < FEWEST_NEIGHBOURHOODS * count:
        return 0.0
    centres = np.random.default_rng(0).integers(len(points), size=TRIED)
    distances, near = KDTree(points, balanced_tree=False).query(points[centres], count)
    if np.mean(values[near[:, 1]] == values[centres]) > 0.5:  # blocks of one value
        return 0.0
    local = (points[near] - points[centres, None]) / distances[:, -1, None, None]
    basis = np.linalg.qr(np.prod(local[:, :, None] ** powers, axis=3))[0]
    given = values[near] - values[centres, None]
    residuals = given - np.einsum("cnt,ct->cn", basis, np.einsum("cnt,cn->ct", basis, given))
    return float(np.sqrt(np.quantile(np.sum(residuals**2, axis=1), QUIET) / chdtri(count - len(powers), 1 - QUIET)))


def _step(values: Floats, spread: float) -> float:
    """Return the unit of the last digit that the values were written with."""
    for decimals in range(MOST_DECIMALS):
        scaled = values * 10.0**decimals
        if np.all(np.abs(scaled - np.rint(scaled)) <= WHOLE * np.abs(scaled)):
            return 10.0**-decimals if spread * 10.0**decimals >= FEWEST_STEPS else 0.0
    return 0.0
