"""Tests of the hypotheses that the bounds make about data. Everything here is collective."""

from collections.abc import Sequence

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.expression import (
    ONE,
    Expr,
    Op,
    dot,
    greater,
    operations,
    ordered,
    where,
)
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, row_of_largest, total
from hpcocp.quadrature.integrator import Integral, Singularity, integrate, relative
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

DIVIDING = {Op.RECIPROCAL, Op.POWER, Op.LOG}
_UNSAFE = DIVIDING | {Op.SQRT, Op.EXP, Op.SINH, Op.ASIN, Op.EXTERNAL}


def require_square_integrable(simplices: Simplices, *components: Expr) -> Singularity:
    """Refuse data that are undefined somewhere, or whose square cannot be shown to be integrable."""
    if not operations(*components) & _UNSAFE:
        return Singularity.NONE
    (integral,) = integrate(simplices, [dot(components, components)], relative(0.1), 2, strict=True)
    if integral.singularity == Singularity.EXTENDED:
        # Subdivision cannot get close to a whole curve, so a smooth term could mask a small divergent one.
        used = _where_used(components)
        terms = [where(used[node], node**2, 0) for node in used if node.arguments and node.op < Op.STEP]
        try:
            integrate(simplices, terms, relative(np.inf), 2, strict=True)
        except InputError as error:
            raise InputError(f"it is singular along a curve or surface, and for one of its terms {error}") from None
    return integral.singularity


def _where_used(roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """For each subexpression, the condition under which the `where` above it choose it."""
    used = dict.fromkeys(roots, ONE)
    for node in reversed(ordered(roots)):
        here = [used[node]] * len(node.arguments)
        if node.op == Op.SELECT:
            choice = node.arguments[2]
            here[:2] = where(used[node], choice, 0), where(used[node], where(choice, 0, 1), 0)
        for argument, condition in zip(node.arguments, here, strict=True):
            other = used.get(argument, condition)
            used[argument] = condition if condition is other else where(other, 1, condition)
    return used


def is_smooth(cells: Simplices, expression: Expr) -> bool:
    """Whether the expression is known to be analytic on every closed cell."""
    if Op.STEP in operations(expression):
        return False
    # Each of these is bounded exactly where its operation is analytic.
    guards = [
        1 / (1 - node.arguments[0] ** 2 if node.op == Op.ASIN else node.arguments[0])
        for node in ordered([expression])
        if node.op in DIVIDING | {Op.SQRT, Op.ASIN} and not (node.value > 0 and float(node.value).is_integer())
    ]
    try:
        return not guards or not integrate(cells, guards, relative(np.inf), 1)[0].singularity
    except InputError:
        return False


def roughly(simplices: Simplices, integrands: list[Expr], effort: float = 1.0) -> list[Integral]:
    return integrate(simplices, integrands, relative(0.1), 1, effort=effort)


def sampled_sizes(simplices: Simplices, expression: Expr) -> Floats:
    """The largest finite sampled magnitude on each simplex."""
    values = np.abs(simplices.sample([expression], rule(simplices.dimension, 2)[0])[0])
    return np.where(np.isfinite(values), values, 0).max(axis=1)


def rounding_mismatch(facets: Simplices, difference: Expr) -> float | None:
    """How large `difference` is on the facets if rounding explains it; None if it is really there."""
    plain, squared = integrate(facets, [difference, difference**2], relative(0.1), 4)
    noise = largest(facets.comm, plain.rounding / facets.measures, 0.0)
    sampled, unseen = np.sqrt(np.abs(squared.values) / facets.measures), plain.error / facets.measures
    mismatch = largest(facets.comm, sampled + unseen, 0.0)
    return mismatch if mismatch <= 8 * noise else None


def largest_excess(mesh: Mesh, simplices: Simplices, value: Expr, limit: Expr) -> tuple[float, str] | None:
    """By how much, and where, `value` exceeds `limit` by more than rounding; None if it never does."""
    excess = value - limit
    if (excess.is_constant and excess.value <= 0) or limit.value == np.inf or value.value == -np.inf:
        return None
    rounding = 256 * ROUNDOFF * (sampled_sizes(simplices, value) + sampled_sizes(simplices, limit))
    beyond = greater(excess, simplices.constants(rounding, mesh))
    # A callable that rests on its bound can never be shown to stay there, and each sample is dear.
    effort = 0.05 if Op.EXTERNAL in operations(value, limit) else 1.0
    measure, mass = roughly(simplices, [beyond, where(beyond, excess, 0)], effort)
    if total(simplices.comm, measure.values) == 0:
        return None
    # The mean excess over the offending part finds the simplex; a fine lattice there finds the peak.
    mean = np.divide(mass.values, measure.values, out=np.zeros(len(simplices)), where=measure.values > 0)
    worst = np.sort(np.argsort(-mean)[:20])
    points = bernstein.nodes(simplices.dimension, 10)
    values = np.nan_to_num(simplices.subset(worst).sample([excess], points)[0], nan=-np.inf)
    peaks = np.where(values == values.max(axis=1, keepdims=True), np.maximum(values, mean[worst, None]), values)
    places = (points @ simplices.vertices[worst]).reshape(-1, simplices.vertices.shape[2])
    return largest(simplices.comm, peaks), describe_point(row_of_largest(simplices.comm, peaks.ravel(), places))
