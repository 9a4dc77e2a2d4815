"""The one route by which data enters a bound: integrals with their own error estimate.

The kernel cuts simplices at kinks and jumps, finds unresolved data by interval arithmetic, and
subdivides. This module decides, over all ranks, where more work is needed.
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
from hpcocp.fields import bernstein
from hpcocp.fields.expression import Expr, Op, operations
from hpcocp.parallel.collective import Comm, anywhere, collectively, largest, reduced
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.rules import rule_pairs
from hpcocp.quadrature.simplices import Simplices

BUDGETS = (1, 16, 256, 4096, 65536, 65536)  # pieces per simplex in successive rounds
PIECES_PER_ROUND = {1: 400_000, 2: 100_000, 3: 20_000}  # besides two for each simplex
SMALL = {1: 2000, 2: 1000, 3: 0}  # up to this many simplices start with the strong rules
CALLABLE_COST = 10  # of a piece on which a Python function is sampled, in plain pieces
CHUNK = 100_000  # pieces between two looks for a request to stop
BATCH = 32  # integrands that callers pass at a time, since memory grows with their number
_ERROR, _ROUNDING, _MAGNITUDE = -3, -2, -1

# Gives the error allowed for each integrand, from the current size of each.
Tolerance = Callable[[Floats], Any]


class UndefinedIntegral(InputError):
    """An expression is undefined somewhere, or its integral is not finite."""


class Singularity(IntEnum):
    """Where intervals give no bound on the integrands."""

    NONE, ISOLATED, EXTENDED = range(3)


@dataclass(frozen=True, eq=False)
class Integral:
    """The integrals of one expression over each simplex."""

    moments: Floats  # [simplex, function]: against the Bernstein basis
    error: Floats  # estimated
    rounding: Floats
    converged: bool  # whether the tolerance was met
    singularity: Singularity

    @property
    def values(self) -> Floats:
        return self.moments[:, 0] if self.moments.shape[1] == 1 else self.moments.sum(axis=1)

    @property
    def allowance(self) -> Floats:
        return self.error + self.rounding

    def __add__(self, other: "Integral") -> "Integral":
        values = self.values + other.values
        noise = self.rounding + other.rounding + rounding.ROUNDOFF * np.abs(values)
        singularity = max(self.singularity, other.singularity)
        return Integral(
            values[:, None], self.error + other.error, noise, self.converged and other.converged, singularity
        )

    def per_cell(self, simplices: Simplices, cell_count: int) -> "Integral":
        """The sums over each cell's simplices, of which it has up to four."""
        noise: Floats = self.rounding + 3 * rounding.ROUNDOFF * np.abs(self.values)
        values, error, noise = (simplices.per_cell(each, cell_count) for each in (self.values, self.error, noise))
        return Integral(values[:, None], error, noise, self.converged, self.singularity)


def relative(accuracy: float) -> Tolerance:
    return lambda sizes: accuracy * np.maximum(sizes, 1e-300)


def integrate(
    simplices: Simplices,
    integrands: Sequence[Expr],
    tolerance: Tolerance,
    degree: int,
    *,
    moments: int = 0,
    as_density: Sequence[bool] | bool = False,
    strict: bool = False,
    effort: float = 1.0,
) -> list[Integral]:
    """Integrate expressions that resemble products of two polynomials of `degree`. Collective.

    Sizes and errors are sums over the simplices or, for integrands marked `as_density`, L² norms of
    their means. `strict` searches for places where an integrand is undefined. An `effort` below 1 gives up sooner.
    """
    if simplices.global_count == 0:
        nothing = np.zeros((0, len(bernstein.lattice(simplices.dimension, moments))))
        return [Integral(nothing, nothing[:, 0], nothing[:, 0], True, Singularity.NONE) for _ in integrands]
    work = _Work(simplices, integrands, degree, moments, strict)
    powers = np.where(np.broadcast_to(as_density, len(integrands)), 2, 1)
    measures = simplices.measures

    def norms(means: Floats) -> Floats:
        local = [measures @ column**power for column, power in zip(means.T, powers, strict=True)]
        return reduced(simplices.comm, local) ** (1 / powers)

    strong = simplices.global_count <= SMALL[simplices.dimension]
    records = work.run(np.arange(len(simplices)), strong, 1)
    spent = int(strong)
    before: Floats = np.zeros(len(integrands))
    for budget in (*BUDGETS[spent:], 0):
        sizes = norms(records[..., _MAGNITUDE])
        allowed = np.maximum(np.asarray(tolerance(sizes), dtype=float), 1e-150)
        errors = np.where(records[..., _ERROR] > records[..., _ROUNDING], records[..., _ERROR], 0)
        now = norms(errors)
        met = now <= allowed
        if met.all() or not budget:
            break
        # Until a narrow peak is found, the sizes are far too small. So each round has a modest aim.
        aim = np.maximum(allowed, 1e-7 * now)
        shares = np.where(met, 0, measures[:, None] * (errors / aim) ** powers)
        offending = np.column_stack([_offenders(simplices.comm, column) for column in shares.T])
        each = np.where(met, np.inf, 0.5 / np.maximum(reduced(simplices.comm, offending.sum(axis=0)), 1))
        hopeless = (work.singularities == Singularity.EXTENDED) & (spent > 16)
        redo = np.flatnonzero(np.any(offending & (shares > each), axis=1) & ~hopeless)
        affordable = effort * PIECES_PER_ROUND[simplices.dimension] / work.cost + 2 * simplices.global_count
        budget = min(budget, int(affordable) // max(simplices.comm.allreduce(len(redo)), 1))
        if budget < 1 or (budget <= 2 * spent and not np.any(~met & (now < 1e-3 * before))):
            break
        # Subdivision that only has to corner a kink is cheaper with the weak rules.
        strong = budget == 1 or bool(np.any(~met & (aim < 1e-6 * sizes)))
        again = work.run(redo, strong, budget, aim * (each / measures[redo, None]) ** (1 / powers))
        better = again[..., _ERROR] <= records[redo, :, _ERROR]
        # Where more effort was aimed, it is believed even if it finds a larger error.
        records[redo] = np.where((better | ((shares[redo] > each) & (budget > spent)))[..., None], again, records[redo])
        spent, before = budget, now

    records[..., _ROUNDING] += rounding.measure(simplices.conditioning[:, None]) * records[..., _MAGNITUDE]
    records *= measures[:, None, None]
    singular = Singularity(int(largest(simplices.comm, work.singularities, 0)))
    return [
        Integral(record[:, :_ERROR], record[:, _ERROR], record[:, _ROUNDING], bool(converged), singular)
        for record, converged in zip(records.transpose(1, 0, 2), met, strict=True)
    ]


def enclose_integral(simplices: Simplices, integrand: Expr, accuracy: float, degree: int) -> Interval:
    """Over all ranks' simplices, aiming at a relative `accuracy`. Collective."""
    (integral,) = integrate(simplices, [integrand], relative(accuracy), degree)
    return Interval.of_sum(simplices.comm, integral.values, integral.allowance)


def _offenders(comm: Comm, shares: Floats) -> Mask:
    """The few simplices with the largest shares of the tolerance; the others together use at most half of it."""
    octaves = np.frexp(np.clip(shares, 2.0**-60, 1))[1] + 60
    below = np.cumsum(reduced(comm, np.bincount(octaves, shares, 62).astype(float)))
    return below[octaves] > 0.5


class _Work:
    """Calls of the kernel for one list of integrands."""

    def __init__(
        self, simplices: Simplices, integrands: Sequence[Expr], degree: int, moments: int, strict: bool
    ) -> None:
        self._simplices, self._degree, self._moments, self._strict = simplices, degree, moments, strict
        self._tape = simplices.bind(integrands)
        self._has_callable = Op.EXTERNAL in operations(*integrands)
        self.cost = CALLABLE_COST if self._has_callable else 1
        self._shape = (len(integrands), len(bernstein.lattice(simplices.dimension, moments)) + 3)
        self.singularities = np.zeros(len(simplices), dtype=np.uint8)

    def run(self, chosen: Integers, strong: bool, budget: int, limits: Floats | None = None) -> Floats:
        """Means [simplex, integrand, entry] over the chosen simplices."""
        simplices = self._simplices
        rules = rule_pairs(simplices.dimension, self._degree, strong)
        records, singular = np.empty((len(chosen), *self._shape)), np.zeros(len(chosen), dtype=np.uint8)
        limits = np.zeros((len(chosen), 0)) if limits is None else limits
        effort = self.cost * budget * (10 if strong else 1) * (5 if simplices.dimension == 3 else 1)
        chunks = max(1, math.ceil(largest(simplices.comm, len(chosen)) / max(CHUNK // effort, 1)))
        for i in range(chunks):
            # Ranks work through their chunks apart, and meet only now and then.
            part = slice(len(chosen) * i // chunks, len(chosen) * (i + 1) // chunks)
            with collectively(simplices.comm):
                kernels.integrate(
                    self._tape, rules, chosen[part], self._moments, limits[part], budget, self._strict,
                    records[part], singular[part],
                )  # fmt: skip
            simplices.watch.poll()
        self.singularities[chosen] = singular
        if anywhere(simplices.comm, not np.isfinite(records.sum())):
            faults = np.zeros(len(simplices))
            faults[chosen] = ~np.isfinite(records).all(axis=(1, 2)) * 1 + np.isnan(records[..., 0]).any(axis=1)
            cause = (
                "is undefined"
                if anywhere(simplices.comm, faults > 1)
                else "overflows, or its integral cannot be shown to converge,"
            )
            kind = InputError if self._has_callable else UndefinedIntegral  # no check has seen all of a callable
            raise kind(f"the expression {cause} near {simplices.place_of_largest(faults)}")
        return records
