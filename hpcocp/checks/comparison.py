"""Whether one expression stays below another, or agrees with it, to rounding. All collective."""

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.checks.difference import by_choices, collected
from hpcocp.checks.finding import PROVED, Answer, Finding
from hpcocp.checks.pieces import Pieces, generic_point
from hpcocp.checks.switches import simplified
from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.branches import conditions
from hpcocp.fields.expression import ZERO, Expr, Op, operations, ordered
from hpcocp.parallel.collective import anywhere, largest, total, weighted_quantiles
from hpcocp.quadrature.integrator import Purpose, integrate
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

# A doubt up to this is typical of data that touch their limit. A run may then go on, and must say so.
SLIGHT_DOUBT = 0.02
MOST_PIECES = 40_000  # that a proof may have open at once, besides one for each simplex
SEARCHED_PIECES = 1000  # that the search for an excess follows once a proof is out of reach
CALLABLE_PIECES = 60  # the same for a Python function, whose samples are dear
SMALLEST_PIECE = 2.0**-36  # relative to its coordinates
ROUNDINGS_EXPLAINED = 4  # bounds on the rounding error: in each side, in its nodal values, and left by the integrator
PEAK_ACCURACY = 0.05  # of the excess that is reported


def agrees_to_rounding(facets: Simplices, first: Expr, second: Expr) -> Finding:
    """The amount is the largest size of their computed difference on a facet.

    A function that is near a polynomial has about that one's norm, and the rules find that norm exactly.
    """
    difference, comm = collected(first - second), facets.comm
    if difference is ZERO:
        return PROVED

    (at_points,) = Pieces.whole(facets).at(generic_point(facets.dimension)).ranges([difference]).noise

    def found(tolerance: float) -> Finding:
        integrands = [difference, difference**2]
        plain, squared = integrate(facets, integrands, lambda _: [tolerance, np.inf], 4, purpose=Purpose.NORM)
        explained = ROUNDINGS_EXPLAINED * largest(comm, np.maximum(plain.rounding / facets.measures, at_points), 0.0)
        sampled, unseen = np.sqrt(np.abs(squared.values) / facets.measures), plain.error / facets.measures
        mismatch = largest(comm, sampled + unseen, 0.0)
        if mismatch <= explained:
            return Finding(Answer.PROVED, amount=mismatch)
        answer = Answer.REFUTED if anywhere(comm, sampled - unseen > explained) else Answer.UNKNOWN
        return Finding(answer, facets.place_of_largest(sampled + unseen), mismatch)

    finding = found(np.inf)
    for share in (1e-6, 0.0):  # a clear difference shows long before the errors are down to rounding
        if finding.answer is Answer.UNKNOWN:
            finding = found(share * finding.amount * total(comm, facets.measures))
    return finding


def at_most(geometry: Geometry, simplices: Simplices, value: Expr, limit: Expr) -> Finding:
    """Whether value ≤ limit almost everywhere, by halving the pieces on which intervals cannot show it.

    If refuted, the amount is the largest excess. If unknown, it is the doubt: the mean excess that could not be
    ruled out, over the size of the data. A Python callable is never proved, and has no doubt that can be measured.
    """
    if value is limit or limit.value == np.inf or value.value == -np.inf:
        return PROVED
    if (value - limit).is_constant and value.value <= limit.value:
        return PROVED
    if simplices.facets is None:  # on a wall, the zeros of a switch need not be negligible
        value, limit = simplified(simplices, value, limit)
    comm, excess = simplices.comm, _Excess(geometry, simplices, value, limit)
    most = CALLABLE_PIECES if excess.sampled_only else MOST_PIECES + simplices.global_count
    pieces, peak, doubt, doubted_place = Pieces.whole(simplices), Finding(Answer.UNKNOWN), 0.0, ""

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
            doubt, followed = doubt + total(comm, (pieces.measures * upper)[dropped]), followed & ~dropped
        if not doubted_place and anywhere(comm, ~followed):
            doubted_place = pieces.place_of_largest(np.where(followed, -np.inf, upper))
        pieces = pieces[followed].halved()

    if peak.refuted or excess.sampled_only:
        return peak
    if not doubted_place:
        return PROVED
    # The smaller side gives the size, since a limit of 1e20 may stand for none.
    size = min((size for side in (value, limit) if (size := _sampled_size(simplices, side))), default=0.0)
    return Finding(Answer.UNKNOWN, doubted_place, doubt / size / total(comm, simplices.measures) if size else np.inf)


class _Excess:
    """value − limit, as far as rounding does not explain it."""

    def __init__(self, geometry: Geometry, simplices: Simplices, value: Expr, limit: Expr) -> None:
        self._geometry, self.centre = geometry, generic_point(simplices.dimension)
        self._function, self.sampled_only = by_choices(value, limit), Op.EXTERNAL in operations(value, limit)
        self._enclosed = [value, limit, self._function, collected(value - limit)]
        # A finite element field is rounded relative to its size on the whole cell, also where it vanishes.
        fields = [node.data for node in ordered([value, limit]) if node.op == Op.POLYNOMIAL and node.data.degree]
        sizes = (np.abs(field.coefficients).max(axis=1)[simplices.cells] for field in fields)
        self._field_sizes = sum(sizes, np.zeros(len(simplices)))

    def on_open(self, pieces: Pieces, ignored: float) -> tuple[Pieces, Floats, Floats, Floats]:
        """The pieces where it may exceed `ignored`. On each: a bound, an excess that is certain or 0, and a sample."""
        lower, upper, _ = pieces.ranges(self._enclosed)
        least_sizes = np.maximum(np.maximum(lower[:2], -upper[:2]), 0).sum(axis=0)
        allowed = np.maximum(rounding.AGREEMENT * (least_sizes + self._field_sizes[pieces.owners]), ignored)
        bound = upper[2:].min(axis=0)
        is_open = ~(bound <= allowed)
        pieces, bound, allowed = pieces[is_open], bound[is_open], allowed[is_open]

        # An excess must fill a speck, since a point may lie just where two conditions switch.
        (sampled,), _, (noise,) = pieces.speck_at(self.centre).ranges([self._function])
        seen = np.where(sampled - noise > allowed, sampled - noise, 0.0)
        if not self.sampled_only:
            bound = np.minimum(bound, _by_mean_value(self._geometry, pieces, self.centre, self._function))
        is_open = ~(bound <= allowed) | (seen > 0)
        return pieces[is_open], bound[is_open], seen[is_open], sampled[is_open]


def _sampled_size(simplices: Simplices, expression: Expr) -> float:
    values = np.abs(simplices.sample([expression], rule(simplices.dimension, 2)[0]))
    return largest(simplices.comm, values[np.isfinite(values)], 0.0)


def _by_mean_value(geometry: Geometry, pieces: Pieces, centre: Floats, function: Expr) -> Floats:
    """A bound on the function, from its value at one point and its gradient. Infinite where it may jump."""
    centres = pieces.at(centre)
    _, (value,), (noise,) = centres.ranges([function])
    lower, upper, _ = pieces.ranges([*geometry.gradient(function), *conditions(function)])
    axes, offsets = geometry.dimension, pieces.vertices - centres.vertices
    with np.errstate(invalid="ignore", over="ignore"):
        rises = np.maximum(offsets * lower[:axes].T[:, None], offsets * upper[:axes].T[:, None]).sum(axis=2).max(axis=1)
        bound = value + noise + rises + rounding.AGREEMENT * np.abs(rises)
    return np.where(np.isfinite(bound) & np.all(lower[axes:] == upper[axes:], axis=0), bound, np.inf)


def _most_promising(pieces: Pieces, values: Floats, count: int) -> Mask:
    """Half of them have the largest values, which climbs smooth peaks. Half are drawn, which finds islands."""
    comm = pieces.simplices.comm
    depths = np.nan_to_num(largest(comm, values) - values, nan=np.inf).astype(np.float64).view(np.int64)
    (threshold,) = weighted_quantiles(comm, depths, np.ones(len(depths)), np.array([count / 4]))
    return (depths < threshold) | pieces.drawn(count // 4)
