"""The matrix ∫ α b_i b_j of the amplitudes' profiles, and the convexity that it gives them. All collective.

An integral for each pair would take too long where many profiles overlap. The solver then gets the matrix from
samples, and the convexities come from Bessel's inequality, which needs integrals of single profiles only.
"""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask, read_only
from hpcocp.bounds.amplitudes.diagonal_minorant import convexities
from hpcocp.bounds.amplitudes.profile_integrals import ACCURACY, DEGREE, NORM_ACCURACY
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr, maximum
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, collectively, largest, on_root, reduced
from hpcocp.problem.amplitudes import Enclosed, Profiles
from hpcocp.quadrature.integrator import Integral, integrate
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices

FEW_PAIRS = 200  # up to so many are each integrated
# A curved jump takes whatever effort the integrator may spend. So many integrals share a few, down to a least one.
FULL_EFFORTS, LEAST_EFFORT = 2, 1 / 32
TOGETHER = 8  # integrands. Each is run on the pieces that any of them needs
MOST_SIMPLICES, MOST_INTEGRALS, MOST_SAMPLES = 512, 100_000, 4_000_000  # at a time
RULES = {1: (15, 63), 2: (15, 25, 41), 3: (9, 15, 23)}  # the degrees of the samples, tried in turn on each simplex
SAMPLED_ACCURACY = 1e-9  # relative to the diagonal. An entry that samples seem to miss by more is integrated
BESSEL_DEGREE = 3
SPARED = 2.0**-4  # θ in ‖a + ε‖² ≥ (1 − θ)‖a‖² − ‖ε‖²/θ
# Bessel's convexity will do if it is this share of what the samples promise, or if that is slight beside the diagonal.
ENOUGH, SLIGHT = 1 / 16, 1e-8


def gram_and_convexities(profiles: Profiles, bounded: Mask) -> tuple[Floats, Floats]:
    """Return about the matrix, for the solver, and d_i with ∫ α(Σ δ_i b_i)² ≥ Σ d_i δ_i²."""
    comm, overlaps, nothing = profiles.geometry.mesh.comm, profiles.overlaps(), np.zeros((len(bounded),) * 2)
    if all(place.alpha is ZERO for place in profiles.places):
        return nothing, np.zeros(len(bounded))

    def least(gram: Enclosed) -> Floats:
        return on_root(comm, partial(convexities, gram, bounded))

    if np.count_nonzero(np.tril(overlaps, -1)) <= FEW_PAIRS:
        gram = _integrated(profiles, overlaps, Enclosed(nothing, nothing), _diagonal(profiles))
        return gram.centre, least(gram)

    profiles = _on_enough_simplices(profiles)
    diagonal = _diagonal(profiles)
    overlaps &= (diagonal > 0) & (diagonal > 0)[:, None]
    singles, units = _Singles(profiles, np.sqrt(diagonal)), np.sqrt(np.outer(diagonal, diagonal))
    sampled, doubts, reaches = singles.survey()
    missed = overlaps & (doubts > SAMPLED_ACCURACY * units)
    estimate = _integrated(profiles, missed, Enclosed(sampled, nothing), diagonal).centre
    hoped = least(Enclosed(estimate, np.where(overlaps, np.minimum(ACCURACY * units, reaches), 0)))
    if not np.any(hoped > 0):
        return estimate, np.zeros(len(bounded))

    found = least(singles.by_bessel(np.min(hoped[hoped > 0] / diagonal[hoped > 0]), overlaps))
    is_lacking = np.where(hoped > SLIGHT * diagonal, found < ENOUGH * hoped, ~bounded & (hoped > 0) & (found <= 0))
    if not is_lacking.any():
        return estimate, found
    gram = _integrated(
        profiles, overlaps & (reaches > ACCURACY * units), Enclosed(nothing, overlaps * reaches), diagonal
    )
    return gram.centre, least(gram)


def _diagonal(profiles: Profiles) -> Floats:
    """Bound the matrix's diagonal roughly, from above."""
    squares = profiles.squared([place.alpha for place in profiles.places], NORM_ACCURACY, DEGREE)
    return np.maximum(squares.centre + squares.radius, 0.0)


def _integrated(profiles: Profiles, pairs: Mask, others: Enclosed, diagonal: Floats) -> Enclosed:
    """Replace the entries of these `pairs` by their integrals. The rough `diagonal` sets the tolerance."""
    gram = Enclosed(others.centre.copy(), others.radius.copy())
    rows = np.flatnonzero(np.tril(pairs).any(axis=1)).tolist()
    effort = max(FULL_EFFORTS / max(len(rows), FULL_EFFORTS), LEAST_EFFORT)
    for i in rows:
        weighted = [place.alpha * part for place, part in zip(profiles.places, profiles.single(i), strict=True)]
        chosen = np.flatnonzero(pairs[i, : i + 1]).tolist()
        allowed = ACCURACY * np.sqrt(diagonal[i]) * np.sqrt(diagonal[chosen])
        row = profiles.tested(weighted, chosen, 0.0, allowed, DEGREE, profiles.members[i], effort)
        for matrix, values in zip(gram, row, strict=True):
            matrix[i, chosen] = matrix[chosen, i] = values
    return gram


def _on_enough_simplices(profiles: Profiles) -> Profiles:
    """Put the profiles on a mesh with a simplex for each profile, so that polynomials can tell them apart."""
    while True:
        mesh, watch = profiles.geometry.mesh, profiles.geometry.watch
        marked = np.zeros(mesh.local_cells, dtype=bool)
        for place in profiles.places:
            count = sum(bool(each.labels(place.on_boundary)) for each in profiles.members)
            if 0 < place.simplices.global_count < count:
                marked[place.simplices.cells] = True
        if not anywhere(mesh.comm, marked):
            return profiles
        fine = refine(mesh, marked).fine
        geometry = Geometry(fine, np.zeros(fine.boundaries.labels.shape, dtype=bool), watch)
        profiles = Profiles(profiles.members, [place.control for place in profiles.places], geometry)


class _Singles:
    """What integrals of the f_i = √α b_i, one at a time, tell of their products. `norms` are roughly theirs."""

    def __init__(self, profiles: Profiles, norms: Floats) -> None:
        self._profiles, self._norms, self._comm = profiles, norms, profiles.geometry.mesh.comm
        self._size = min(MOST_SIMPLICES, MOST_INTEGRALS // len(norms))
        self._counts = [math.ceil(largest(self._comm, len(each.simplices)) / self._size) for each in profiles.places]

    def _chunks(self) -> Iterator[tuple[Simplices, list[Expr]]]:
        """Yield a few simplices of ω at a time, and the f_i there."""
        singles = [self._profiles.single(index) for index in range(len(self._norms))]
        for i, (place, count) in enumerate(zip(self._profiles.places, self._counts, strict=True)):
            root = maximum(place.alpha, 0) ** 0.5
            functions = [root * each[i] for each in singles]
            for chosen in np.array_split(place.simplices.in_clusters, count) if count else ():
                place.simplices.watch.poll()
                yield place.simplices.subset(chosen), functions

    def _integrals(
        self, chunk: Simplices, integrands: list[Expr], allowed: Floats, effort: float, moments: int = 0
    ) -> list[Integral]:
        """Integrate on a chunk. `allowed` are the errors of all chunks, as L² norms of the means on the simplices."""
        found, chunks = [], sum(self._counts)
        for start in range(0, len(integrands), TOGETHER):
            batch, share = integrands[start : start + TOGETHER], allowed[start : start + TOGETHER] / math.sqrt(chunks)
            found += integrate(
                chunk, batch, partial(_fixed, share), DEGREE, moments=moments, as_density=True, effort=effort / chunks
            )
        return found

    def survey(self) -> tuple[Floats, Floats, Floats]:
        """Return the matrix by samples, a guess at its errors, and a bound on its entries by Cauchy and Schwarz."""
        sampled, doubts, reaches = np.zeros((3, len(self._norms), len(self._norms)))
        count = sum(place.simplices.global_count for place in self._profiles.places)
        measure = reduced(self._comm, sum(place.simplices.measures.sum() for place in self._profiles.places))
        allowed = SAMPLED_ACCURACY / 2 * self._norms
        tolerances = np.column_stack([allowed, allowed * self._norms / np.sqrt(measure)]).ravel()
        for chunk, functions in self._chunks():
            both = self._integrals(chunk, [each for f in functions for each in (f, f**2)], tolerances, LEAST_EFFORT)
            plain, squares = _stacked(both[::2]), _stacked(both[1::2])
            sizes = np.sqrt(np.maximum(squares.centre + squares.radius, 0))
            with collectively(self._comm), np.errstate(all="ignore"):
                matrix, misses = _by_samples(chunk, functions, plain, squares, allowed / math.sqrt(count))
            sampled += matrix
            doubts += misses @ sizes.T
            reaches += sizes @ sizes.T
        sampled, doubts, reaches = (reduced(self._comm, each) for each in (sampled, doubts, reaches))
        return sampled, doubts + doubts.T, np.maximum(reaches, reaches.T) * rounding.upwards(self._additions(1) + 4)

    def by_bessel(self, least: float, overlaps: Mask) -> Enclosed:
        """Enclose a matrix below ∫ α b_i b_j, whose `least` eigenvalue, relative to its diagonal, is about known.

        The moments W against functions that are at most orthonormal have ‖Wδ‖² ≤ ∫ α(Σ δ_i b_i)².
        """
        count = len(self._norms)
        products, sizes, errors, most = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count), 0
        for chunk, functions in self._chunks():
            basis = _orthonormal(chunk.dimension)
            amplification, most = np.linalg.norm(basis, axis=0).max(), max(most, len(basis))
            allowed = SPARED * math.sqrt(least / count) / amplification * self._norms
            integrals = self._integrals(chunk, functions, allowed, 1.0, BESSEL_DEGREE)
            roots = np.sqrt(chunk.most_measures * (rounding.upwards(4) + rounding.measure(chunk.conditioning)))
            moments = np.array([each.moments for each in integrals])  # [i, simplex, function]
            noise = (len(basis) + 2) * rounding.ROUNDOFF * np.abs(moments).sum(axis=2)
            errors += np.sum((amplification * (_stacked(integrals).radius + noise) / roots) ** 2, axis=1)
            rows = (moments @ basis.T / roots[:, None]).reshape(count, len(chunk) * len(basis))
            products += rows @ rows.T
            sizes += np.abs(rows) @ np.abs(rows).T
        products, sizes, errors = (reduced(self._comm, each) for each in (products, sizes, errors))
        additions = self._additions(most)
        radius = (additions + 1) * rounding.ROUNDOFF * sizes + np.diag(count * errors / SPARED)
        # Profiles that overlap must stay in one group, even if their moments do not.
        return Enclosed(
            (1 - SPARED) * products, (radius + rounding.UNDERFLOW * overlaps) * rounding.upwards(2 * additions)
        )

    def _additions(self, per_simplex: int) -> int:
        """Count the most roundings that a term of a sum over ω goes through, with its product."""
        return per_simplex * self._size + sum(self._counts) + self._comm.size


def _fixed(allowed: Floats, sizes: Floats) -> Floats:
    return allowed


def _stacked(integrals: list[Integral]) -> Enclosed:
    """Stack the integrals as [i, simplex]."""
    return Enclosed(np.array([each.values for each in integrals]), np.array([each.allowance for each in integrals]))


def _by_samples(
    chunk: Simplices, functions: list[Expr], plain: Enclosed, squares: Enclosed, allowed: Floats
) -> tuple[Floats, Floats]:
    """Return the products' integrals, and [i, simplex] about the norm of what the samples miss of each f_i.

    The integrals of the f_i, and their `squares`, show what is missed. It is not collective.
    """
    matrix, misses, left = np.zeros((len(functions),) * 2), np.zeros_like(plain.centre), np.arange(len(chunk))
    for degree in RULES[chunk.dimension]:
        points, weights = rule(chunk.dimension, degree)
        step, unsettled = max(MOST_SAMPLES // (len(functions) * len(points)), 1), np.zeros(len(chunk), dtype=bool)
        for start in range(0, len(left), step):
            at = left[start : start + step]
            part = chunk.subset(at)
            values = part.sample_alone(functions, points)
            values[~np.isfinite(values)] = 0
            root_weights = np.sqrt(part.sample_alone([part.jacobian], points)[0] * weights * part.measures[:, None])
            values *= root_weights
            roots, sizes = np.sqrt(part.measures), np.sqrt(np.abs(squares.centre[:, at]) + squares.radius[:, at])
            of_plain = np.abs(np.einsum("isp,sp->is", values, root_weights) - plain.centre[:, at]) - plain.radius[:, at]
            of_square = np.abs(np.einsum("isp,isp->is", values, values) - squares.centre[:, at]) - squares.radius[:, at]
            misses[:, at] = np.fmax(np.fmax(of_plain / roots, of_square / sizes), 0)
            if degree < RULES[chunk.dimension][-1]:
                unsettled[at] = np.any(misses[:, at] > allowed[:, None], axis=0)
            rows = values[:, ~unsettled[at]].reshape(len(functions), -1)
            matrix += rows @ rows.T
        left = np.flatnonzero(unsettled)
    return matrix, misses


@cache
@read_only
def _orthonormal(dimension: int) -> Floats:
    """Return polynomials [function, Bernstein function] whose products' means form a matrix below the identity."""
    means = bernstein.mass(dimension, BESSEL_DEGREE, BESSEL_DEGREE)
    basis = (1 - SPARED / 4) * np.linalg.inv(np.linalg.cholesky(means))
    noise = (2 * len(means) + 2) * rounding.ROUNDOFF * (np.abs(basis) @ means @ np.abs(basis).T)
    assert np.max(np.sum(np.abs(basis @ means @ basis.T) + noise, axis=1)) * rounding.upwards(len(means)) < 1
    return basis
