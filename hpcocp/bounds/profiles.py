"""Integrals of the amplitudes' profiles. They hold on every refinement. All collective, but for `convexities`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.errors import InputError
from hpcocp.fields.expression import ZERO, Expr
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
HALVINGS = 50  # of the convexity that is tried for


def normalised(member: Amplitude, profile: Expr, parts: Sequence[Simplices]) -> Amplitude:
    """With the scale 1/∫profile. `profile` is its own, on the mesh of its sets `parts`."""
    integral = sum((enclose_integral(each, profile, ACCURACY, DEGREE) for each in parts), Interval(0.0, 0.0))
    least = max(integral.lower, -integral.upper)
    if not integral.width < LARGEST_SCALE_ERROR * least:
        raise InputError("it cannot be normalised, as its integral is zero, or cannot be told well enough from zero")
    error = (integral.width / 2 / least + 4 * rounding.ROUNDOFF) * rounding.upwards(3)
    return replace(member, scale=2 / (integral.lower + integral.upper), scale_error=error)


def profile_norms(profiles: Profiles) -> Floats:
    """[place, i]: at least ‖b_i‖."""
    norms = np.zeros((len(profiles.places), len(profiles.members)))
    for index in range(len(profiles.members)):
        for place, part in enumerate(profiles.single(index)):
            only_here = [part if other == place else ZERO for other in range(len(norms))]
            (square,), (radius,) = profiles.tested(only_here, [index], NORM_ACCURACY, 0.0, DEGREE)
            norms[place, index] = np.sqrt(max(square + radius, 0.0)) * rounding.upwards(2)
    return norms


def gram_matrix(profiles: Profiles) -> Enclosed:
    """∫ α b_i b_j"""
    members = profiles.members
    gram = Enclosed(*np.zeros((2, len(members), len(members))))
    if all(place.alpha is ZERO for place in profiles.places):
        return gram
    for i, member in enumerate(members):
        weighted = [place.alpha * part for place, part in zip(profiles.places, profiles.single(i), strict=True)]
        (gram.centre[i, i],), (gram.radius[i, i],) = profiles.tested(weighted, [i], ACCURACY, 0.0, DEGREE)
        earlier = [j for j in range(i) if member.overlaps(members[j])]
        allowed = ACCURACY * np.sqrt(np.abs(gram.centre[i, i] * gram.centre[earlier, earlier]))
        for matrix, row in zip(gram, profiles.tested(weighted, earlier, 0.0, allowed, DEGREE), strict=True):
            matrix[i, earlier] = matrix[earlier, i] = row
    return gram


def convexities(gram: Enclosed, bounded: Mask) -> Floats:
    """d such that the matrix less diag d is positive semidefinite. They are positive, where that can be shown.

    Otherwise those of the unbounded amplitudes come first, and the others may be slightly negative.
    """
    diagonal, found = np.diag(gram.centre), np.zeros(len(bounded))
    is_priced = diagonal > np.diag(gram.radius)
    for group in _groups((gram.centre != 0) | (gram.radius != 0)):
        # Powers of two scale exactly. The matrix's distance from its centre is at most the largest row sum of radii.
        scales = np.exp2(-np.round(np.log2(np.where(is_priced, diagonal, 1.0)[group]) / 2))
        centre, radius = (matrix[np.ix_(group, group)] * scales * scales[:, None] for matrix in gram)
        doubt = (
            radius.sum(axis=1).max() * rounding.upwards(len(group))
            + rounding.eigenvalue(len(group)) * np.abs(centre).sum(axis=1).max()
        )
        least = np.linalg.eigvalsh(centre)[0] - doubt
        found[group] = max(least, 0.0) / scales**2
        wanted = ~bounded[group]
        if least <= 0 and wanted.any() and not wanted.all():
            for convexity in 0.5 ** np.arange(HALVINGS):
                defect = np.linalg.eigvalsh(centre - np.diag(convexity * wanted))[0] - 2 * doubt
                if defect >= -3 * doubt:
                    found[group] = (convexity * wanted + min(defect, 0.0)) / scales**2
                    break
    return found


def _groups(linked: Mask) -> list[list[int]]:
    """The amplitudes that have a price, divided so that no two groups overlap."""
    groups, left = [], linked.any(axis=1)
    while left.any():
        group = np.arange(len(left)) == np.argmax(left)
        while np.any((grown := group | linked[group].any(axis=0)) != group):
            group = grown
        groups.append(np.flatnonzero(group).tolist())
        left &= ~group
    return groups


def unit_usages(profiles: Profiles, limits: Sequence[BudgetLimit], mesh: Mesh) -> Enclosed:
    """[constraint, i]: G_j(b_i)"""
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
    """A normalised profile that lies within a budget of constant weight uses just that weight."""
    weights = {weight for _, weight in budget.weights}
    within = all(any(subset <= counted for counted, _ in budget.weights) for subset in member.subsets)
    match list(weights):
        case [Formula(expression=weight)] if member.normalised and within and weight.is_constant:
            return weight.value
    return None
