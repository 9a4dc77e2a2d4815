"""Whether one expression stays below another, or agrees with it, to rounding. All collective."""

import itertools

import numpy as np

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.checks.check_result import PROVED, Answer, Finding
from hpcocp.checks.difference_bounds import Excess
from hpcocp.checks.error_propagation import field_errors
from hpcocp.checks.linear_combinations import difference
from hpcocp.checks.redundant_conditions import simplified
from hpcocp.checks.subdivision import SMALLEST_PIECE, Pieces, generic_point
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr, Op, ordered, substitute
from hpcocp.parallel.collective import anywhere, largest, total, weighted_quantiles
from hpcocp.quadrature.integrator import Purpose, integrate
from hpcocp.quadrature.simplices import Simplices

# A doubt up to this is typical of data that touch their limit. A run may then go on, and must say so.
SLIGHT_DOUBT = 0.02
MOST_PIECES = 40_000  # that a proof may have open at once, besides one for each simplex
SEARCHED_PIECES = 1000  # that the search for an excess follows once a proof is out of reach
CALLABLE_PIECES = 60  # the same for a Python function, whose samples are dear
ROUNDINGS_EXPLAINED = 4  # bounds on the rounding error: in each side, in its nodal values, and left by the integrator
FIRST_ACCURACY = 1e-6  # of the difference on facets
PEAK_ACCURACY = 0.05  # of the excess that is reported


def agrees_to_rounding(facets: Simplices, first: Expr, second: Expr, locally: bool = True) -> Finding:
    """Check that two expressions differ on each facet by its rounding alone. The amount is the most that they do.

    Unless `locally`, the largest rounding on any facet counts for all.
    A function that is near a polynomial has about that one's norm, and the rules find that norm exactly.
    """
    apart, comm = difference(first, second), facets.comm
    if apart is ZERO:
        return PROVED

    (at_points,) = Pieces.whole(facets).at(generic_point(facets.dimension)).ranges([apart]).noise

    def found(tolerance: float, chosen: Integers) -> tuple[Floats, Floats, Floats]:
        """Return for the chosen facets the sampled difference, what samples may miss, and what rounding explains."""
        part, integrands = facets.subset(chosen), [apart, apart**2]
        plain, squared = integrate(
            part, integrands, lambda _: [tolerance, np.inf], 4, purpose=Purpose.NORM, straight_measure=True
        )
        in_norm = np.where(np.isfinite(plain.noise), plain.noise, 0.0)
        explained = ROUNDINGS_EXPLAINED * np.max([plain.rounding / part.measures, in_norm, at_points[chosen]], axis=0)
        if not locally:
            explained = np.full_like(explained, largest(comm, explained, 0.0))
        return np.sqrt(np.abs(squared.values) / part.measures), plain.error / part.measures, explained

    sampled, unseen, explained = found(np.inf, np.arange(len(facets)))
    for share in (FIRST_ACCURACY, 0.0):  # a clear difference shows long before the errors are down to rounding
        is_open = ~(sampled + unseen <= explained)
        if not anywhere(comm, is_open) or anywhere(comm, sampled - unseen > explained):
            break
        is_open |= not locally
        size = largest(comm, (sampled + unseen)[is_open]) * total(comm, facets.measures[is_open])
        sampled[is_open], unseen[is_open], explained[is_open] = found(share * size, np.flatnonzero(is_open))

    mismatch, is_open = largest(comm, sampled + unseen, 0.0), ~(sampled + unseen <= explained)
    if not anywhere(comm, is_open):
        return Finding(Answer.PROVED, amount=mismatch)
    answer = Answer.REFUTED if anywhere(comm, sampled - unseen > explained) else Answer.UNKNOWN
    return Finding(answer, facets.place_of_largest(np.where(is_open, sampled + unseen, -np.inf)), mismatch)


def at_most(geometry: Geometry, simplices: Simplices, value: Expr, limit: Expr) -> Finding:
    """Check that value ≤ limit almost everywhere, by halving the pieces on which intervals cannot show it.

    If refuted, the amount is the largest excess. If unknown, it is the doubt: the mean of the excess that could not be
    ruled out, over the size of the data. A Python callable is never proved, and has no doubt that can be measured.
    """
    if value is limit or limit.value == np.inf or value.value == -np.inf:
        return PROVED
    if (value - limit).is_constant and value.value <= limit.value:
        return PROVED
    value, limit = _with_common_fields(simplices, value, limit)
    if simplices.facets is None:  # on a wall, the zeros of a switch need not be negligible
        value, limit = simplified(simplices, value, limit)
    comm = simplices.comm
    excess = Excess(geometry, simplices, value, limit)
    most = CALLABLE_PIECES if excess.sampled_only else MOST_PIECES + simplices.global_count
    pieces = Pieces.whole(simplices)
    peak = Finding(Answer.UNKNOWN)
    doubt, doubted_place = 0.0, ""

    while pieces.global_count:
        simplices.watch.poll()
        pieces, upper, seen, sampled = excess.on_open(pieces, (1 + PEAK_ACCURACY) * peak.amount)
        if anywhere(comm, seen):
            peak = Finding(Answer.REFUTED, pieces.at(excess.centre).place_of_largest(seen), largest(comm, seen))
        followed = pieces.relative_sizes > SMALLEST_PIECE
        if pieces.global_count > most:
            most = min(most, SEARCHED_PIECES)
            # A few unbounded pieces close in on a singular point, and would make the doubt infinite.
            singular = np.isinf(upper) & (total(comm, np.isinf(upper)) < most / 4)
            dropped = followed & ~singular & ~_most_promising(pieces, sampled, most)
            doubt += excess.doubt(pieces[dropped], upper[dropped])
            followed &= ~dropped
        if not doubted_place and anywhere(comm, ~followed):
            doubted_place = pieces.place_of_largest(np.where(followed, -np.inf, upper))
        pieces = pieces[followed].halved()

    if peak.refuted or excess.sampled_only:
        return peak
    return Finding(Answer.UNKNOWN, doubted_place, doubt) if doubted_place else PROVED


def _with_common_fields(simplices: Simplices, value: Expr, limit: Expr) -> tuple[Expr, Expr]:
    """Make fields that agree to rounding one. An earlier run's control has its own copy of its limits' fields."""
    ours, theirs = ([node for node in ordered([side]) if node.op == Op.POLYNOMIAL] for side in (value, limit))
    same = {}
    for first, second in itertools.product(ours, theirs):
        a, b = simplices.restrict(first.data), simplices.restrict(second.data)
        if a.degree == b.degree:
            errors = (field_errors(a) + field_errors(b))[:, None] if a.degree else 0.0
            with np.errstate(invalid="ignore"):
                agree = (a.coefficients == b.coefficients) | (np.abs(a.coefficients - b.coefficients) <= errors)
            if not anywhere(simplices.comm, ~agree):
                same[first] = second
    return (substitute(value, same) if same else value), limit


def _most_promising(pieces: Pieces, values: Floats, count: int) -> Mask:
    """Choose pieces, half for their large values, which climbs smooth peaks, and half by lot, which finds islands."""
    comm = pieces.simplices.comm
    depths = np.nan_to_num(largest(comm, values) - values, nan=np.inf).astype(np.float64).view(np.int64)
    (threshold,) = weighted_quantiles(comm, depths, np.ones(len(depths)), np.array([count / 4]))
    return (depths < threshold) | pieces.drawn(count // 4)
