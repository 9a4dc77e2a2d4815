"""Integrals of the amplitudes' profiles. They hold on every refinement. All collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ONE, ZERO, Expr
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.amplitudes import Amplitude, Enclosed, Profiles
from hpcocp.problem.constraints import Budget, BudgetLimit
from hpcocp.problem.data import Formula
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

ACCURACY, DEGREE = 1e-13, 4  # of these integrals
NORM_ACCURACY = 1e-3
LARGEST_SCALE_ERROR = 1e-4  # relative; it is carried as rounding errors are, and widens every interval


def integral_to_divide_by(profile: Expr, parts: Sequence[Simplices]) -> Interval | None:
    """Enclose ∫profile on some sets. Return None if it cannot be told well enough from zero."""
    integral = sum((enclose_integral(each, profile, ACCURACY, DEGREE) for each in parts), Interval(0.0, 0.0))
    return integral if integral.width < LARGEST_SCALE_ERROR * max(integral.lower, -integral.upper) else None


def normalised(member: Amplitude, profile: Expr, parts: Sequence[Simplices]) -> Amplitude:
    """Give the amplitude the scale 1/∫profile. `profile` is its own, on the mesh of its sets `parts`."""
    if (integral := integral_to_divide_by(profile, parts)) is None:
        raise InputError("it cannot be normalised, as its integral is zero, or cannot be told well enough from zero")
    least = max(integral.lower, -integral.upper)
    error = (integral.width / 2 / least + 4 * rounding.ROUNDOFF) * rounding.upwards(3)
    return replace(member, scale=2 / (integral.lower + integral.upper), scale_error=error)


def profile_norms(profiles: Profiles) -> Floats:
    """Return upper bounds [place, i] on ‖b_i‖."""
    only = [[ONE if other is place else ZERO for other in profiles.places] for place in profiles.places]
    squares = np.array([np.add(*profiles.squared(weight, NORM_ACCURACY, DEGREE)) for weight in only])
    return np.sqrt(np.maximum(squares, 0.0)) * rounding.upwards(2)


def unit_usages(profiles: Profiles, limits: Sequence[BudgetLimit], mesh: Mesh) -> Enclosed:
    """Enclose G_j(b_i), as [constraint, i]."""
    count, rows = len(profiles.members), {}
    for budget in dict.fromkeys(limit.budget for limit in limits):
        weight = [budget.weight(mesh, place.on_boundary) for place in profiles.places]
        rows[budget] = row = profiles.tested(weight, range(count), ACCURACY, 0.0, DEGREE)
        for index, member in enumerate(profiles.members):
            if (exact := _exact_usage(budget, member)) is not None:
                row.centre[index], row.radius[index] = exact, 0.0
    centre = np.reshape([limit.sign * rows[limit.budget].centre for limit in limits], (len(limits), count))
    return Enclosed(centre, np.reshape([rows[limit.budget].radius for limit in limits], centre.shape))


def _exact_usage(budget: Budget, member: Amplitude) -> float | None:
    """Return the budget's weight if that is constant, and the profile is normalised and lies within the budget."""
    weights = {weight for _, weight in budget.weights}
    within = all(any(subset <= counted for counted, _ in budget.weights) for subset in member.subsets)
    match list(weights):
        case [Formula(expression=weight)] if member.normalised and within and weight.is_constant:
            return weight.value
    return None
