"""Whether one expression stays below another, or agrees with it, to rounding. All collective."""

from functools import cache

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.checks.finding import PROVED, Answer, Finding
from hpcocp.checks.pieces import Pieces, generic_point
from hpcocp.checks.switches import conditions
from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import ONE, ZERO, Expr, Op, maximum, minimum, operations, substitute, where
from hpcocp.parallel.collective import anywhere, largest, total, weighted_quantiles
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

# A doubt up to this is typical of data that touch their limit. A run may then go on, and must say so.
SLIGHT_DOUBT = 0.02
MOST_PIECES = 40_000  # that a proof may have open at once, besides one for each simplex
SEARCHED_PIECES = 1000  # that the search for an excess follows once a proof is out of reach
CALLABLE_PIECES = 60  # the same for a Python function, whose samples are dear
SMALLEST_PIECE = 2.0**-36  # relative to its coordinates
PEAK_ACCURACY = 0.05  # of the excess that is reported
MOST_CASES, MOST_SHARED_CONDITIONS = 300, 3  # into which a difference is split


def agrees_to_rounding(facets: Simplices, first: Expr, second: Expr) -> Finding:
    """The amount is the largest root mean square of their difference on a facet."""
    difference = first - second
    plain, squared = integrate(facets, [difference, difference**2], relative(0.1), 4)
    # A mean's rounding allowance is that of a typical point. The factor allows for the worst one.
    explained = 8 * largest(facets.comm, plain.rounding / facets.measures, 0.0)
    sampled, unseen = np.sqrt(np.abs(squared.values) / facets.measures), plain.error / facets.measures
    mismatch = largest(facets.comm, sampled + unseen, 0.0)
    if mismatch <= explained:
        return Finding(Answer.PROVED, amount=mismatch)
    answer = Answer.REFUTED if anywhere(facets.comm, sampled - unseen > explained) else Answer.UNKNOWN
    return Finding(answer, facets.place_of_largest(sampled + unseen), mismatch)


def at_most(geometry: Geometry, simplices: Simplices, value: Expr, limit: Expr) -> Finding:
    """Whether value ≤ limit almost everywhere, by halving the pieces on which intervals cannot show it.

    If refuted, the amount is the largest excess. If unknown, it is the doubt: the mean excess that could not be
    ruled out, over the size of the two. A Python callable is never proved, and has no doubt that can be measured.
    """
    excess = _difference(value, limit)
    if (excess.is_constant and excess.value <= 0) or limit.value == np.inf or value.value == -np.inf:
        return PROVED
    comm, sampled_only = simplices.comm, Op.EXTERNAL in operations(excess)
    sizes = _sampled_sizes(simplices, value) + _sampled_sizes(simplices, limit)
    most = CALLABLE_PIECES if sampled_only else MOST_PIECES + simplices.global_count
    pieces, peak, doubt, doubted_place = Pieces.whole(simplices), Finding(Answer.UNKNOWN), 0.0, ""

    while pieces.global_count:
        simplices.watch.poll()
        allowed = np.maximum(rounding.AGREEMENT * sizes[pieces.owners], (1 + PEAK_ACCURACY) * peak.amount)
        upper = pieces.ranges([excess]).upper[0]
        undecided = upper > allowed
        pieces, upper, allowed = pieces[undecided], upper[undecided], allowed[undecided]
        centres = pieces.at(generic_point(simplices.dimension))
        (low,), (high,), (noise,) = centres.ranges([excess])
        seen = np.where(low - noise > allowed, low - noise, 0.0)
        if anywhere(comm, seen):
            peak = Finding(Answer.REFUTED, centres.place_of_largest(seen), largest(comm, seen))
        if not sampled_only:
            upper = np.minimum(upper, high + _rise(geometry, pieces, centres, excess))
        undecided = upper > allowed
        pieces, upper, low = pieces[undecided], upper[undecided], low[undecided]

        followed = pieces.relative_sizes > SMALLEST_PIECE
        if pieces.global_count > most:
            most = min(most, SEARCHED_PIECES)
            followed &= _most_promising(pieces, low, most)
            doubt += total(comm, (pieces.measures * upper)[~followed])
        if not doubted_place and anywhere(comm, ~followed):
            doubted_place = pieces.place_of_largest(np.where(followed, -np.inf, upper))
        pieces = pieces[followed].halved()

    if peak.refuted:
        return peak
    if sampled_only:
        return Finding(Answer.UNKNOWN)
    scale = total(comm, simplices.measures) * largest(comm, sizes)
    return Finding(Answer.UNKNOWN, doubted_place, doubt / scale if scale else np.inf) if doubted_place else PROVED


def _sampled_sizes(simplices: Simplices, expression: Expr) -> Floats:
    values = np.abs(simplices.sample([expression], rule(simplices.dimension, 2)[0])[0])
    return np.where(np.isfinite(values), values, 0).max(axis=1)


def _rise(geometry: Geometry, pieces: Pieces, centres: Pieces, function: Expr) -> Floats:
    """How far the function can rise from the centres, by the mean value theorem. Infinite where it may jump."""
    lower, upper, _ = pieces.ranges([*geometry.gradient(function), *conditions(function)])
    axes, offsets = geometry.dimension, pieces.vertices - centres.vertices
    with np.errstate(invalid="ignore"):
        rises = np.maximum(offsets * lower[:axes].T[:, None], offsets * upper[:axes].T[:, None]).sum(axis=2).max(axis=1)
    return np.where(np.isfinite(rises) & np.all(lower[axes:] == upper[axes:], axis=0), rises, np.inf)


def _most_promising(pieces: Pieces, values: Floats, count: int) -> Mask:
    """Half of them have the largest values, which climbs smooth peaks. Half are drawn, which finds islands."""
    comm = pieces.simplices.comm
    depths = np.nan_to_num(largest(comm, values) - values, nan=np.inf).astype(np.float64).view(np.int64)
    (threshold,) = weighted_quantiles(comm, depths, np.ones(len(depths)), np.array([count / 4]))
    return (depths < threshold) | pieces.drawn(count // 4)


def _difference(value: Expr, limit: Expr) -> Expr:
    """value − limit, with the choices moved outside. Intervals then see that min(w, limit) never exceeds limit."""
    shared = [step for step in conditions(value) if step in conditions(limit)][:MOST_SHARED_CONDITIONS]

    def by_shared(a: Expr, b: Expr, steps: list[Expr]) -> Expr:
        if not steps:
            return by_cases(a, b)
        cases = ([substitute(side, {steps[0]: answer}) for side in (a, b)] for answer in (ONE, ZERO))
        return where(steps[0], *(by_shared(a, b, steps[1:]) for a, b in cases))

    @cache
    def by_cases(a: Expr, b: Expr) -> Expr:
        choice = a if a.op >= Op.SELECT else b
        if a is b or choice.op < Op.SELECT or by_cases.cache_info().misses > MOST_CASES:
            return a - b
        first, second = (by_cases(x, b) if choice is a else by_cases(a, x) for x in choice.arguments[:2])
        if choice.op == Op.SELECT:
            return _knowing_the_condition(choice.arguments[2], first, second)
        return maximum(first, second) if (choice.op == Op.MAX) == (choice is a) else minimum(first, second)

    return by_shared(value, limit, shared)


def _knowing_the_condition(condition: Expr, chosen: Expr, other: Expr) -> Expr:
    """where(condition, chosen, other), in which a difference that the condition compares has its known sign."""
    if condition.op == Op.SELECT and condition.arguments[:2] == (ZERO, ONE):  # a negation
        return _knowing_the_condition(condition.arguments[2], other, chosen)
    if condition.op == Op.STEP:
        (switch,) = condition.arguments
        negated = switch.arguments[1] - switch.arguments[0] if switch.op == Op.SUBTRACT else -switch
        chosen, other = (
            substitute(chosen, {negated: minimum(negated, 0)}),
            substitute(other, {switch: minimum(switch, 0)}),
        )
    return where(condition, chosen, other)
