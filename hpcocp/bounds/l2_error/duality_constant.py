"""The proof of C_H and C_R: how small in L² a function is that is nearly a-orthogonal to linear elements. Collective.

No regularity is assumed. The constants of a mesh hold on each of its refinements.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart
from hpcocp.bounds.l2_error.saddle_point import Factors, Parameters, SaddlePoint
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm
from hpcocp.linalg.ritz import dominant_pair
from hpcocp.mesh.mesh import bounding_box
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.problem.operator import Form
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.simplices import Simplices

LEAK = 1 / 64  # ε. Were it zero, rounding would hide the mean's term
FIRST_THETA, WORTH_ANOTHER_THETA = 1 / 32, 4  # it is tried again if the best seems so many times larger
RESIDUAL_SHARE = 1 / 32  # of the constant, which t_R adds to it
SHARES = (0.93, 0.75, 0.4, 0.1, 0.01)  # of the Ritz value, tried in turn as σ
STEPS_PER_OCTAVE = 32  # to which parameters are rounded, so that the number of ranks does not show in them
RITZ_TOLERANCE, ROUGH_TOLERANCE = 0.04, 0.3
# The mean costs a solve on each level. It is split off if it is this share of C_H², or if it multiplies C_R² by this.
WORTH_THE_MEAN, MEAN_AMPLIFIES = 0.5, 1e4
TOTAL_ACCURACY = 1e-3


@dataclass(frozen=True)
class DualityConstants:
    """The constants of the bound by duality.

    For z in V₀, let R² = Σ a(z, φ_i)²/m_i over the hat functions φ_i, whose integrals are m_i, and
    Y² = C_H²|||z|||² + C_R²R². Then ‖z‖_S ≤ Y or, if the mean is split off, ‖z − z̄‖_S ≤ (Y + ε‖z̄‖_S)/(1 − ε).
    """

    on_energy: float  # C_H²
    on_residual: float  # C_R²
    total_weight: float | None  # at most ∫_S w, if the mean is split off
    theta: float = 0.0  # θ
    box: list[list[float]] | None = None  # the least and the largest coordinates of the straight cells at S


class _Guess(NamedTuple):
    """Ritz values from which the parameters are chosen. None of them is trusted."""

    inverse: float  # of the least eigenvalue, for t_R = 0
    per_t: float  # the most that a unit of t_R adds to that
    of_defect: float  # the part of it that is due to D
    splits_mean: bool


def local_terms(form: Form, norm: WeightedNorm) -> Floats:
    """Return a number for each cell. With the largest, κ_S², ‖z − Πz‖²_S ≤ κ_S² times the energy that a_h leaves."""
    simplices = norm.simplices(form.geometry)
    return _local_terms(form, simplices, norm.largest_weights(form.geometry, simplices))


def _local_terms(form: Form, simplices: Simplices, weights: Floats) -> Floats:
    maxima = simplices.spread(weights, form.geometry.mesh)
    maxima = maxima if simplices.facets is None else maxima.max(axis=1)
    return maxima * CrouzeixRaviart(form, form.metric).local_terms(simplices) * rounding.upwards()


def duality_constant(form: Form, norm: WeightedNorm) -> DualityConstants | None:
    """Prove the constants on the form's mesh. Return None if that fails, or if b_h and D lack a term of the form."""
    if not form.operator.has_only("conductivity", "reaction", "robin"):
        return None
    geometry, simplices = form.geometry, norm.simplices(form.geometry)
    comm, nonconforming = simplices.comm, CrouzeixRaviart(form, form.metric)
    least_total = enclose_integral(simplices, norm.weight.on(geometry.mesh), TOTAL_ACCURACY, 1).lower
    if not least_total > 0:
        return None
    weights = norm.largest_weights(geometry, simplices)
    most = Bound.exact(weights * simplices.most_measures)
    most_total = most.widened(rounding.measure(simplices.conditioning)).total(comm)
    local = largest(comm, _local_terms(form, simplices, weights))

    saddle = SaddlePoint(form, nonconforming, simplices, weights)
    theta = FIRST_THETA if anywhere(comm, saddle.defect) else 0.0
    guess = _guess(saddle, theta, most_total.computed, local)
    if guess and theta:  # C_H² is about (1 + θ)(rest + a multiple of 1/θ)
        best = math.sqrt(theta * guess.of_defect / (max(guess.inverse - guess.of_defect, 0) + local))
        if best > WORTH_ANOTHER_THETA * theta:
            theta = _stepped(best)
            guess = _guess(saddle, theta, most_total.computed, local)
    if guess is None:
        return None

    t = _stepped(RESIDUAL_SHARE * (guess.inverse + local) / guess.per_t)
    # The mean's term has the weight σ(1 + η_S), where η_S ∫w_K ≤ ε² ∫w.
    eta = LEAK**2 * least_total / most_total.upper
    box = bounding_box(comm, geometry.mesh.vertices[simplices.cells].reshape(-1, geometry.dimension))
    for share in SHARES:
        geometry.watch.poll()
        sigma = _stepped(share / (guess.inverse + t * guess.per_t))
        mean_weight = sigma * (1 + eta) / most_total.upper / rounding.upwards(6) if guess.splits_mean else 0.0
        if not saddle.is_proved(Parameters(sigma, theta, t), mean_weight):
            continue
        square = Bound.exact(1.0) / sigma + local
        return DualityConstants(
            float((square * (1 + theta)).upper),
            float((square / t).upper),
            least_total if guess.splits_mean else None,
            theta,
            [end.tolist() for end in box],
        )
    return None


def _stepped(value: float) -> float:
    return float(2 ** (math.floor(STEPS_PER_OCTAVE * math.log2(value)) / STEPS_PER_OCTAVE))


def _guess(saddle: SaddlePoint, theta: float, total_weight: float, local: float) -> _Guess | None:
    if not (saddle.linear.global_size and saddle.facets.global_size > 2):
        return None
    with saddle.factorised(Parameters(0.0, theta, 0.0)) as factors:
        found = _by_ritz(saddle, factors, theta, total_weight, local) if factors else None
    return saddle.comm.bcast(found)


def _by_ritz(saddle: SaddlePoint, factors: Factors, theta: float, total_weight: float, local: float) -> _Guess | None:
    """Guess the eigenvalue, the most of fᵀw over loads f of norm 1. Adding E′ to E raises it by at most vᵀE′v."""
    comm, watch, mean = saddle.comm, saddle.linear.geometry.watch, saddle.moments / math.sqrt(total_weight)
    hats = saddle.linear.assemble(saddle.hats)

    def load(w: Floats) -> Floats:
        """Return the load of w less its mean."""
        return saddle.mass_times(w) - total(comm, mean @ w) * mean

    def through_v(w: Floats) -> Floats:
        return factors.solve(None, hats * factors.solve(load(w))[1])[0]

    main = dominant_pair(watch, lambda w: factors.solve(load(w))[0], saddle.scattered(), RITZ_TOLERANCE)
    watch.poll()
    rough = dominant_pair(watch, through_v, saddle.scattered(), ROUGH_TOLERANCE)
    if not (main and rough):
        return None
    (inverse, mode), per_t = main, rough[0]
    _, v = factors.solve(load(mode))
    of_defect = saddle.defect_of(v) / (theta or 1)
    of_defect /= total(comm, mode @ load(mode)) or math.inf

    w, v = factors.solve(mean)
    of_mean, mean_per_t = abs(total(comm, mean @ w)), total(comm, hats @ v**2)
    if of_mean > WORTH_THE_MEAN * (inverse + local) or mean_per_t > MEAN_AMPLIFIES * per_t:
        return _Guess(inverse, per_t, abs(of_defect), True)
    whole = dominant_pair(watch, lambda w: factors.solve(saddle.mass_times(w))[0], mode + w, RITZ_TOLERANCE)
    return whole and _Guess(max(whole[0], inverse), per_t + mean_per_t, abs(of_defect), False)
