"""The one route by which data enters a bound: integrals with a bound on their error.

The kernel bounds the error of each piece, cuts simplices at kinks and jumps, and subdivides. This module decides,
over all ranks, where more work is needed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from hpcocp import kernels, rounding
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ONE, Expr, Op, operations
from hpcocp.kernels import ESTIMATED, EXTENDED, ISOLATED
from hpcocp.parallel.collective import Comm, anywhere, collectively, largest, reduced
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.rules import rules_by_degree
from hpcocp.quadrature.simplices import Simplices

BUDGETS = (1, 64, 4096, 262144, 262144)  # pieces per simplex in the rounds after the first
PIECES_PER_ROUND = {1: 400_000, 2: 200_000, 3: 100_000}  # besides four for each simplex
# The most that a round aims to gain. Until a narrow peak is found, the sizes are far too small. Where too many
# simplices fall short to give each more pieces, the second aim picks the worst of them.
GAINS = (1e7, 30)
FEW = 0.1  # so small a share of the simplices is divided at once
WORTHWHILE = 4  # times the pieces of the round before, for another round
STILL_FALLING = 1e-3  # of the error of the round before: after such a gain, the same budget is spent again
SMALL = 2000  # up to this many simplices each get their own plan, so that the number of ranks changes nothing
FIRST_SHARE = 0.05  # of the tolerance, at which the first round aims on so few, where points cost little
CALLABLE_COST = 20  # of a piece on which a Python function is sampled, in plain pieces
TETRAHEDRON_COST = 5  # likewise
CHUNK = 100_000  # pieces between two looks for a request to stop
BATCH = 32  # integrands that callers pass at a time, since memory grows with their number
SLIGHT = 0.05  # of the rounding errors: a smaller error is not worth more work
OVERESTIMATE = 10  # by which the bounds typically exceed the errors, which are all that matters to a solver
MEASURE_ACCURACY = 1e-11
LEAST_TOLERANCE = 1e-140  # well above the floor of the kernel's bounds
SAMPLED = "the Python function has no peak, jump or overshoot so narrow that its samples miss it"
UNKNOWN_SINGULARITY = (
    "near the singularities of the data, whose strength could not be proved, the integrals over shrinking pieces keep "
    "falling as they did down to the smallest piece"
)
_ERROR, _ROUNDING, _MAGNITUDE, _BLUR, _NOISE = _ENTRIES = range(-5, 0)  # that follow the moments

# Gives the error allowed for each integrand, from the current size of each.
Tolerance = Callable[[Floats], Any]


class UndefinedIntegral(InputError):
    """An expression is undefined somewhere, or its integral is not finite."""


class Purpose(IntEnum):
    BOUND = 0  # where the error is only estimated, the run names that as an assumption
    NORM = 1  # the error also bounds the distance, in the mean, from a function whose square the rules integrate
    SOLVER = 2  # only the values are used
    SEARCH = 3  # for places where an integrand is undefined or unbounded
    SQUARES = 4  # as BOUND, but the caller bounds the rounding of a square by its blur and the noise of its root


class Singularity(IntEnum):
    """Where intervals give no bound on the integrands."""

    NONE, ISOLATED, EXTENDED = range(3)


@dataclass(frozen=True, eq=False)
class Integral:
    """The integrals of one expression over each simplex. The errors of its moments sum to at most `allowance`."""

    moments: Floats  # [simplex, function]: against the Bernstein basis
    error: Floats  # of the quadrature
    rounding: Floats
    converged: bool = True  # whether the tolerance was met
    singularity: Singularity = Singularity.NONE
    blur: Floats | float = np.inf  # the part of `rounding` that comes from the cuts, the rules and the sums
    noise: Floats | float = np.inf  # the root mean square of the rounding errors in the expression's values

    @property
    def values(self) -> Floats:
        return self.moments[:, 0] if self.moments.shape[1] == 1 else self.moments.sum(axis=1)

    @property
    def allowance(self) -> Floats:
        return self.error + self.rounding

    def __add__(self, other: "Integral") -> "Integral":
        values = self.values + other.values
        noise = self.rounding + other.rounding + rounding.ROUNDOFF * np.abs(values)
        converged = self.converged and other.converged
        singularity = max(self.singularity, other.singularity)
        return Integral(values[:, None], self.error + other.error, noise, converged, singularity)

    def per_cell(self, simplices: Simplices, cell_count: int) -> "Integral":
        """Sum the integrals over each cell's simplices, of which it has up to four."""
        noise: Floats = self.rounding + 3 * rounding.ROUNDOFF * np.abs(self.values)
        values, error, noise = (simplices.per_cell(each, cell_count) for each in (self.values, self.error, noise))
        return Integral(values[:, None], error, noise, self.converged, self.singularity)


def relative(accuracy: float) -> Tolerance:
    """Return the tolerance that allows each integrand this share of its size."""
    return lambda sizes: accuracy * np.maximum(sizes, 1e-300)


def integrate(
    simplices: Simplices,
    integrands: Sequence[Expr],
    tolerance: Tolerance,
    degree: int,
    *,
    moments: int = 0,
    as_density: Sequence[bool] | bool = False,
    purpose: Purpose = Purpose.BOUND,
    effort: float = 1.0,
    straight_measure: bool = False,
) -> list[Integral]:
    """Integrate expressions that resemble products of two polynomials of `degree`. Collective.

    Sizes and errors are sums over the simplices or, for integrands marked `as_density`, L² norms of
    their means. An `effort` below 1 gives up sooner. The measure is the true one, unless that of the straight
    simplices is asked for.
    """
    if simplices.global_count == 0:
        nothing = np.zeros((0, len(bernstein.lattice(simplices.dimension, moments))))
        return [Integral(nothing, nothing[:, 0], nothing[:, 0]) for _ in integrands]
    if not straight_measure:
        integrands = [simplices.with_jacobian(each) for each in integrands]
    work = _KernelCalls(simplices, integrands, degree, moments, purpose)
    powers = np.where(np.broadcast_to(as_density, len(integrands)), 2, 1)
    comm, measures = simplices.comm, simplices.measures

    def norms(means: Floats) -> Floats:
        local = [measures @ column**power for column, power in zip(means.T, powers.tolist(), strict=True)]
        return reduced(comm, local) ** (1 / powers)

    def allowed_for(sizes: Floats) -> Floats:
        slack = OVERESTIMATE if purpose is Purpose.SOLVER else 1
        return np.maximum(slack * np.asarray(tolerance(sizes), dtype=float), LEAST_TOLERANCE)

    # The first round knows no sizes. It may save points where the tolerance does not depend on them.
    evenly = allowed_for(np.zeros(len(integrands))) / reduced(comm, [measures.sum()]) ** (1 / powers)
    if simplices.global_count <= SMALL:
        evenly *= FIRST_SHARE
    records = work.run(np.arange(len(simplices)), 0, np.tile(evenly, (len(simplices), 1)))
    spent = 0
    before: Floats = np.zeros(len(integrands))
    affordable = int(effort * PIECES_PER_ROUND[simplices.dimension] / work.cost) + 4 * simplices.global_count
    budgets = iter(BUDGETS)
    while True:
        most = next(budgets, 0)
        floor = work.floor(records)
        allowed = np.maximum(allowed_for(norms(records[..., _MAGNITUDE])), SLIGHT * norms(floor))
        errors = np.where(records[..., _ERROR] > floor, records[..., _ERROR], 0)
        now = norms(errors)
        met = now <= allowed
        if met.all() or not most:
            break
        hopeless = work.is_estimated_along_a_curve & (spent > BUDGETS[1])
        for gain in GAINS:
            redo, limits = _worst(simplices, errors, np.where(met, np.inf, np.maximum(allowed, now / gain)), powers)
            redo, limits = redo[~hopeless[redo]], limits[~hopeless[redo]]
            count = comm.allreduce(len(redo))
            if most == 1 and count < FEW * simplices.global_count:  # they lie at kinks, where no higher degree helps
                most = next(budgets)
            budget = min(most, affordable // max(count, 1))
            if budget > WORTHWHILE * spent or (budget and np.any(~met & (now < STILL_FALLING * before))):
                break
        else:
            break
        again = work.run(redo, budget, limits)
        work.keep_the_better(records, redo, again, (errors[redo] > limits) & (budget > spent))
        spent, before = budget, now

    if purpose not in (Purpose.SOLVER, Purpose.SEARCH):
        work.name_assumptions()
    # The error in a measure also scales the errors.
    inexact = rounding.measure(simplices.conditioning[:, None]) + 2 * rounding.ROUNDOFF
    records[..., _BLUR] += inexact * (records[..., _ERROR] + records[..., _BLUR])
    records[..., _ROUNDING] += inexact * (records[..., _ERROR] + records[..., _ROUNDING] + records[..., _MAGNITUDE])
    records[..., :_NOISE] *= measures[:, None, None]
    singular = work.singularity()
    return [
        Integral(each[:, :_ERROR], each[:, _ERROR], each[:, _ROUNDING], converged, singular, *each[:, _BLUR:].T)
        for each, converged in zip(records.transpose(1, 0, 2), met.tolist(), strict=True)
    ]


def enclose_integral(simplices: Simplices, integrand: Expr, accuracy: float, degree: int) -> Interval:
    """Enclose the integral over all ranks' simplices, aiming at a relative `accuracy`. Collective."""
    (integral,) = integrate(simplices, [integrand], relative(accuracy), degree)
    return Interval.of_sum(simplices.comm, integral.values, integral.allowance)


def true_measures(simplices: Simplices) -> Floats:
    """Return about the measure of each simplex, curved or not. Collective."""
    measures = simplices.measures.copy()
    if simplices.curved_cells is not None:
        (curved,) = integrate(simplices.curved_part, [ONE], relative(MEASURE_ACCURACY), 1, purpose=Purpose.SOLVER)
        measures[simplices.is_curved] = curved.values
    return measures


def _worst(simplices: Simplices, errors: Floats, aims: Floats, powers: Integers) -> tuple[Integers, Floats]:
    """Return the simplices whose mean `errors` must fall for the norms to meet `aims`, and what each may keep."""
    comm, measures = simplices.comm, simplices.measures[:, None]
    shares = errors / aims
    shares[:, powers == 2] **= 2
    shares *= measures
    offending = np.column_stack([_offenders(comm, column) for column in shares.T])
    each = 0.5 / np.maximum(reduced(comm, offending.sum(axis=0)), 1)
    chosen = np.flatnonzero(np.any(offending & (shares > each), axis=1))
    return chosen, aims * (each / measures[chosen]) ** (1 / powers)


def _offenders(comm: Comm, shares: Floats) -> Mask:
    """Mark the few simplices with the largest shares of the tolerance. The others together use at most half of it."""
    octaves = np.frexp(np.clip(shares, 2.0**-60, 1))[1] + 60
    below = np.cumsum(reduced(comm, np.bincount(octaves, shares, 62).astype(float)))
    return below[octaves] > 0.5


class _KernelCalls:
    """Calls of the kernel for one list of integrands."""

    def __init__(
        self, simplices: Simplices, integrands: Sequence[Expr], degree: int, moments: int, purpose: Purpose
    ) -> None:
        self._simplices, self._degree, self._moments, self._purpose = simplices, degree, moments, purpose
        self._tapes = simplices.bind(integrands)
        self._has_callable = Op.EXTERNAL in operations(*integrands)
        self.cost = CALLABLE_COST if self._has_callable else 1
        self._shape = (len(integrands), len(bernstein.lattice(simplices.dimension, moments)) + len(_ENTRIES))
        self._singularities = np.zeros(len(simplices), dtype=np.uint8)

    @property
    def is_estimated(self) -> Mask:
        return (self._singularities & ESTIMATED > 0) | self._has_callable

    @property
    def is_estimated_along_a_curve(self) -> Mask:
        return self._singularities & (ESTIMATED | EXTENDED) == ESTIMATED | EXTENDED

    def singularity(self) -> Singularity:
        kinds = np.minimum(self._singularities & (ISOLATED | EXTENDED), Singularity.EXTENDED)
        return Singularity(int(largest(self._simplices.comm, kinds, 0)))

    def floor(self, records: Floats) -> Floats:
        """Return the rounding errors that reach the caller's bound. An error below them is not worth more work."""
        if self._purpose is Purpose.SQUARES:  # of the noise, only about its square does
            return records[..., _BLUR] + rounding.ROUNDOFF * records[..., _ROUNDING]
        return records[..., _ROUNDING]

    def keep_the_better(self, records: Floats, chosen: Integers, again: Floats, aimed: Mask) -> None:
        """Update the records from `again`, which took more effort where `aimed` [chosen, integrand] says so."""
        old = records[chosen]
        better = again[..., _ERROR] + self.floor(again) <= old[..., _ERROR] + self.floor(old)
        better |= aimed & self.is_estimated[chosen, None]  # a larger estimate has seen more
        if self._purpose is Purpose.NORM:  # the square must come from the same points
            better[:] = better[:, :1]
        records[chosen] = np.where(better[..., None], again, old)
        # One integrand's noise may be used with another's points.
        records[chosen, :, _NOISE] = np.maximum(again[..., _NOISE], old[..., _NOISE])

    def name_assumptions(self) -> None:
        if self._has_callable:
            self._simplices.watch.assume(SAMPLED)
        if anywhere(self._simplices.comm, self._singularities & ESTIMATED):
            self._simplices.watch.assume(UNKNOWN_SINGULARITY)

    def _request(self, is_first: bool) -> Any:
        highest = kernels.HIGHEST_RULE_DEGREE
        least = min(max(2 * self._degree + 1, self._moments + 1), highest)
        usual = min(least + (2 if self._purpose is Purpose.SOLVER else 4), highest)
        is_cheap = is_first and self._simplices.global_count > SMALL
        # Without a tolerance yet, only the noise keeps the rules' degree down.
        purpose = Purpose.BOUND if is_first and self._purpose is Purpose.SQUARES else self._purpose
        return kernels.Request(self._moments, least, usual if is_cheap else highest, int(purpose))

    def run(self, chosen: Integers, budget: int, limits: Floats) -> Floats:
        """Return the means [simplex, integrand, entry] over the chosen simplices. The first round's `budget` is 0."""
        simplices = self._simplices
        rules, request = rules_by_degree(simplices.dimension), self._request(is_first=budget == 0)
        budget = max(budget, 1)
        records = np.empty((len(chosen), *self._shape), order="F")  # each entry is then an array of its own
        effort = self.cost * budget * (TETRAHEDRON_COST if simplices.dimension == 3 else 1)
        chunks = max(1, math.ceil(largest(simplices.comm, len(chosen)) / max(CHUNK // effort, 1)))
        together = simplices.global_count > SMALL and budget == 1
        rows = simplices.in_clusters if together and len(chosen) == len(simplices) else np.arange(len(chosen))
        for i in range(chunks):
            # Ranks work through their chunks apart, and meet only now and then.
            part = slice(len(chosen) * i // chunks, len(chosen) * (i + 1) // chunks)
            with collectively(simplices.comm):
                for tape, numbers, share in self._tapes.shares(chosen[rows[part]]):
                    own, singular = rows[part][share], np.zeros(len(numbers), dtype=np.uint8)
                    tolerances = limits.take(own, axis=0)
                    kernels.integrate(
                        tape, rules, request, numbers, tolerances, budget, together, own, records, singular
                    )
                    self._singularities[chosen[own]] |= singular
            simplices.watch.poll()
        if anywhere(simplices.comm, not np.isfinite(records[..., :_NOISE].sum())):
            raise self._not_finite(chosen, records)
        return records

    def _not_finite(self, chosen: Integers, records: Floats) -> InputError:
        faults = np.zeros(len(self._simplices), dtype=bool)
        faults[chosen] = np.isnan(records[..., 0]).any(axis=1)
        cause = "is undefined"
        if not anywhere(self._simplices.comm, faults):
            faults[chosen] = ~np.isfinite(records[..., :_NOISE]).all(axis=(1, 2))
            cause = "overflows, or its integral cannot be shown to converge,"
        kind = InputError if self._has_callable else UndefinedIntegral  # no check has seen all of a callable
        return kind(f"the expression {cause} near {self._simplices.place_of_largest(faults)}")
