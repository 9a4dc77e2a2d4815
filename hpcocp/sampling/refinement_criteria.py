"""Whether a datum resolves its samples where it is used, and which cells to refine if it does not. All collective.

An RMS distance would hide a narrow peak, and the largest distance would chase every step and all noise. So there are
three tests: of the peaks, of the shape, and of the integral.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.expressions import bernstein
from hpcocp.parallel.collective import anywhere, largest, smallest, total
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.interpolation_error import Distance, PointErrors, compare, distance, polynomials_on
from hpcocp.sampling.nodal_interpolant import SampledDatum, UsedPlaces
from hpcocp.sampling.points import PointSamples

TOLERANCE = 0.02
PEAK, INTEGRAL = 2.5, 0.5  # times the tolerance
FACTOR = 25  # times the tolerance: of a conductivity's own value, since a thin insulator matters as much as a peak
# Standard deviations of the noise, which the datum has too: that millions of samples keep, and that most keep.
RARE_NOISE, USUAL_NOISE = 7.0, 3.0
WORTH_REFINING = 0.55  # of the average share in an error
SLOPE = 0.5  # of the datum's range on a simplex, by which a sample at the top of a step may lie beyond that
OVERSHOOT_DEGREE = 8  # of the points at which a polynomial's extremes are sought


class Fit(NamedTuple):
    coarse: Mask  # [cell]: those to refine
    fault: str | None  # in words, if there are any such cells
    distance: Distance | None


def fit_of(datum: SampledDatum, used: UsedPlaces, tolerance: float, is_conductivity: bool = False) -> Fit:
    """Compare a datum with its samples where it is used, and mark the cells that are too coarse for them."""
    mesh, samples = datum.mesh, datum.samples
    coarse = np.zeros(mesh.local_cells, dtype=bool)
    fault, found = None, []
    for mask in used if tolerance < math.inf else ():
        simplices = Simplices.of(mesh, Watch(mesh.comm), mask)
        if not simplices.global_count:
            continue
        pairs, at_samples = compare(datum, simplices)
        found.append(at_samples)
        failing = _failing(datum, simplices, pairs, at_samples, tolerance, is_conductivity)
        if anywhere(mesh.comm, failing):
            coarse[np.arange(mesh.local_cells)[simplices.cells][failing]] = True
            errors = np.zeros(len(simplices))
            np.maximum.at(errors, pairs.simplices, np.abs(pairs.errors))
            worst = np.where(failing, errors, -1)
            fault = f"by {largest(mesh.comm, worst):.3g} near {simplices.place_of_largest(worst)}"
    if fault or (isinstance(samples, PointSamples) and len(found) == 1 and found[0]):
        return Fit(coarse, fault, found[0])
    return Fit(coarse, None, distance(datum, used))


def _failing(
    datum: SampledDatum,
    simplices: Simplices,
    pairs: PointErrors,
    found: Distance | None,
    tolerance: float,
    is_conductivity: bool,
) -> Mask:
    comm, noise = simplices.comm, datum.samples.noise
    own = polynomials_on(datum, simplices)
    holders, counts = pairs.simplices[pairs.is_even], np.bincount(pairs.simplices, pairs.is_even, len(simplices))
    weights = simplices.measures / total(comm, simplices.measures)

    def means(at_points: Floats, otherwise: Floats | float = 0.0) -> Floats:
        sums = np.bincount(holders, at_points[pairs.is_even], len(simplices))
        return np.where(counts > 0, sums / np.maximum(counts, 1), otherwise)

    at_nodes = own @ bernstein.tabulate(datum.degree, bernstein.nodes(simplices.dimension, datum.degree)).T
    least = min(smallest(comm, pairs.given), smallest(comm, at_nodes))
    most = max(largest(comm, pairs.given), largest(comm, at_nodes))
    levels = own.mean(axis=1)
    mean = total(comm, weights * means(pairs.given, levels))
    size = total(comm, weights * means(np.abs(pairs.given), np.abs(levels)))
    variation = total(comm, weights * means(np.abs(pairs.given - mean), np.abs(levels - mean)))

    failing = _loses_a_peak(datum, simplices, pairs, (least, most), tolerance, is_conductivity)
    slight = INTEGRAL * tolerance * min(most - least, size) + noise.within(USUAL_NOISE)
    excess = means(np.maximum(np.abs(pairs.errors) - slight, 0))
    if total(comm, weights * excess) > tolerance * variation:
        failing |= _the_worst(simplices, excess, tolerance * variation)
    errors = means(pairs.errors)
    # The noise leaves the samples' own mean uncertain.
    compared = found.compared if found else datum.samples.count ** (simplices.dimension / datum.mesh.dimension)
    allowed = INTEGRAL * tolerance * size + noise.deviation / math.sqrt(compared)
    if abs(total(comm, weights * errors)) > allowed:
        failing |= _the_worst(simplices, np.abs(errors), allowed)
    return failing


def _the_worst(simplices: Simplices, errors: Floats, allowed: float) -> Mask:
    """Mark those simplices with a mean error above `allowed` that add the most to its integral."""
    above = errors > allowed
    shares = np.where(above, errors * simplices.measures, 0)
    return shares > WORTH_REFINING * total(simplices.comm, shares) / max(total(simplices.comm, above), 1)


def _loses_a_peak(
    datum: SampledDatum,
    simplices: Simplices,
    pairs: PointErrors,
    ends: tuple[float, float],
    tolerance: float,
    is_conductivity: bool,
) -> Mask:
    """Mark the simplices with a sample far outside the datum's range there, or where it leaves the samples' range."""
    least, most = ends
    noise = datum.samples.noise.within(RARE_NOISE)
    points = bernstein.nodes(simplices.dimension, OVERSHOOT_DEGREE if datum.degree > 1 else 1)
    values = polynomials_on(datum, simplices) @ bernstein.tabulate(datum.degree, points).T
    if not datum.degree:  # a constant stands for what lies between the simplex's corners
        corners = datum.samples.at(simplices.placed.vertices.reshape(-1, datum.mesh.dimension)).values
        corners = corners.reshape(values.shape)
        otherwise = values if isinstance(datum.fill, str) else datum.fill
        values = np.hstack([values, np.where(np.isnan(corners), otherwise, corners)])
    low, high = values.min(axis=1), values.max(axis=1)
    allowed = np.full(len(pairs.given), PEAK * tolerance * (most - least))
    if is_conductivity and least > 0:
        allowed = np.minimum(allowed, FACTOR * tolerance * pairs.given)
    beyond = np.maximum(low[pairs.simplices] - pairs.given, pairs.given - high[pairs.simplices])
    beyond -= SLOPE * (high - low)[pairs.simplices]
    failing = np.zeros(len(simplices), dtype=bool)
    failing[pairs.simplices[beyond > allowed + noise]] = True
    if datum.degree > 1:
        failing |= np.maximum(least - low, high - most) > PEAK * tolerance * (most - least) + noise
    return failing
