"""The integrals that the formulas need, as Bounds. Here are their tolerances and allowances. All collective.

A tolerance only decides how hard the integrator tries. Whatever error is left enters the Bound.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO, Expr, Vector, dot
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.functional import Integrand
from hpcocp.quadrature.integrator import Integral, Purpose, integrate
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

MAJORANT_ACCURACY = 5e-3  # relative to the majorant's square
COST_ACCURACY = 0.02  # relative to the gap
UNNOTICED = 1e-5  # of the user's tolerance: where the gap is far below that, Λ needs no more
NEGLIGIBLE = 1e-12  # a residual's share of the majorant's square that needs no further accuracy


def magnitude(integral: Integral) -> Bound:
    """Its absolute value on each simplex."""
    value = np.abs(integral.values)
    return Bound(value, value + integral.rounding, value + integral.allowance).widened(rounding.ROUNDOFF)


def size_of(interval: Interval) -> Bound:
    """Of a number in it. Its width counts as quadrature."""
    middle = abs(interval.lower + interval.upper) / 2
    return Bound(middle, middle, max(-interval.lower, interval.upper))


@dataclass(frozen=True, eq=False)
class Squares:
    """Of a function r on each simplex, where its mean is r̄."""

    whole: Bound  # ‖r‖²
    mean: Bound  # ‖r̄‖²
    oscillation: Bound  # ‖r − r̄‖²


@dataclass(frozen=True, eq=False)
class ResidualSquares:
    misfit: Bound  # ‖τ − F‖²_{A⁻¹} on each cell
    cells: Squares  # of r
    facets: Squares  # of s


def residual_squares(discrete: DiscreteProblem, misfit: Vector, balance: Integrand, split: bool) -> ResidualSquares:
    """`misfit` is τ − F, and `balance` is (r, s). `split` says which form of the majorant they must be accurate for."""
    form, cells, facets = discrete.form, discrete.geometry.cells, discrete.geometry.neumann
    in_cells = _Weights(discrete.local_weights(cells), discrete.mean_weights[0], split)
    on_facets = _Weights(discrete.local_weights(facets), discrete.mean_weights[1], split)

    # One pass over the cells serves r and τ − F. The components are integrated for their rounding errors alone.
    square = dot(misfit, form.resisted(misfit))
    r, (square_integral, *components) = _squares(
        discrete, cells, balance[Measure.CELLS], in_cells, 0.0, [square], misfit
    )
    noise = np.sqrt(form.metric.largest_resistivity) * sum(component.noise for component in components)
    misfit_square = _square(cells, square_integral, noise)

    known = total(discrete.comm, misfit_square.computed + in_cells.local * r.oscillation.computed)
    s, _ = _squares(discrete, facets, balance[Measure.NEUMANN], on_facets, known)
    return ResidualSquares(misfit_square.widened(form.resistivity_error), r, s)


@dataclass(frozen=True, eq=False)
class _Weights:
    """With which a residual will enter the majorant."""

    local: Floats  # of its oscillation
    constant: float  # c, of its mean
    split: bool  # if not, c weighs all of it

    @property
    def of_square(self) -> Floats:
        return self.local if self.split else np.full(len(self.local), self.constant**2)

    def tolerances(self, known: float, own: float, others: list[float]) -> list[float]:
        """For r's mean, for its weighted square, which is about `own`, and for `others` of the majorant's squares."""
        whole = known + own + sum(others)
        if self.split:
            wanted = [math.sqrt(whole) / self.constant, whole, *[whole] * len(others)]
        else:  # the paper's bound exceeds the cost by about M c‖r‖, which is far less than M²
            own += NEGLIGIBLE * whole
            wanted = [np.inf, own, *[math.sqrt(own * whole)] * len(others)]
        return [MAJORANT_ACCURACY * value for value in wanted]


def _squares(
    discrete: DiscreteProblem,
    simplices: Simplices,
    r: Expr,
    weights: _Weights,
    known: float,
    other_squares: Sequence[Expr] = (),
    roughly: Sequence[Expr] = (),
) -> tuple[Squares, list[Integral]]:
    """`known` is the part of the majorant's square found so far. The same pass integrates the last two arguments."""
    weight = weights.of_square

    def tolerance(sizes: Floats) -> list[float]:
        _, own, *others = sizes[: len(sizes) - len(roughly)].tolist()
        return weights.tolerances(known, own, others) + [np.inf] * len(roughly)

    integrands = [r, simplices.constants(weight, discrete.mesh) * r**2, *other_squares, *roughly]
    densities = [True] + [False] * (len(integrands) - 1)
    plain, weighted, *rest = integrate(
        simplices, integrands, tolerance, discrete.highest_degree, as_density=densities, purpose=Purpose.SQUARES
    )

    whole = _square(simplices, weighted, plain.noise, weight)
    mean = (magnitude(plain) ** 2 / simplices.measures).widened(rounding.measure(simplices.conditioning))

    def less_the_mean(square: Floats, allowance: Floats | float) -> Floats:
        """‖r − r̄‖² = ‖r‖² − ‖r̄‖², so this takes the least that the mean can be."""
        return np.maximum(square - np.maximum(np.abs(plain.values) - allowance, 0) ** 2 / simplices.measures, 0)

    oscillation = Bound(
        less_the_mean(whole.computed, 0.0),
        less_the_mean(whole.rounded, plain.rounding),
        less_the_mean(whole.upper, plain.allowance),
    )
    return Squares(whole, mean, oscillation), rest


def _square(simplices: Simplices, integral: Integral, noise: Floats | float, weight: Floats | float = 1.0) -> Bound:
    """‖g‖², from the `integral` of weight × g², and the root mean square of g's own rounding errors.

    The rounding allowance of g² itself would multiply those with an interval for g, which is far wider than g.
    """
    square, error, blur = (each / weight for each in (np.abs(integral.values), integral.error, integral.blur))

    def widened(value: Floats | float) -> Floats:
        return (np.sqrt(value) + noise * np.sqrt(simplices.measures)) ** 2

    return Bound(square, widened(square + blur), widened(square + blur + error)).widened(
        rounding.square(simplices.conditioning)
    )


def net_load(discrete: DiscreteProblem, load: Integrand, allowed: float) -> Bound:
    """|∫ r₀ + ∫ s₀|, which is |ρ(1)|, to about the error `allowed`."""
    net, noise = Interval(0.0, 0.0), 0.0
    for simplices, integrand in (
        (discrete.geometry.cells, load[Measure.CELLS]),
        (discrete.geometry.neumann, load[Measure.NEUMANN]),
    ):
        (integral,) = integrate(simplices, [integrand], lambda _: [allowed], discrete.degree)
        net += Interval.of_sum(discrete.comm, integral.values, integral.allowance)
        noise += total(discrete.comm, integral.rounding)
    computed = abs(net.lower + net.upper) / 2
    return Bound(computed, computed + noise, max(-net.lower, net.upper))


def enclosed(
    discrete: DiscreteProblem, densities: Sequence[Integrand], accuracy: float, allowed: float
) -> list[Interval]:
    """Their integrals. The integrator aims at a relative `accuracy`, plus the error `allowed`."""
    found = [Interval(0.0, 0.0)] * len(densities)
    for simplices, integrands in _parts(discrete, densities):
        integrals = integrate(simplices, integrands, lambda sizes: accuracy * sizes + allowed, discrete.highest_degree)
        found = [
            known + Interval.of_sum(discrete.comm, each.values, each.allowance)
            for known, each in zip(found, integrals, strict=True)
        ]
    return found


def _parts(discrete: DiscreteProblem, densities: Sequence[Integrand]) -> list[tuple[Simplices, list[Expr]]]:
    """The cells, Γ_N and Γ_D, each with its integrands, unless all of those are zero."""
    parts = [
        (discrete.geometry.cells, [density[Measure.CELLS] for density in densities]),
        (discrete.geometry.neumann, [density[Measure.NEUMANN] for density in densities]),
        (discrete.geometry.dirichlet, [density[Measure.DIRICHLET] for density in densities]),
    ]
    return [(simplices, integrands) for simplices, integrands in parts if set(integrands) != {ZERO}]


@dataclass(frozen=True, eq=False)
class Tally:
    """An integral that is only reported."""

    interval: Interval
    by_label: Mapping[bool, Floats]  # its values on each label: of the cells for False, and of the facets for True

    @property
    def value(self) -> float:
        return float(sum(np.sum(values) for values in self.by_label.values()))


@dataclass(frozen=True, eq=False)
class CostIntegrals:
    value: Interval  # holds Λ(v)
    allowance: Bound  # half its width
    bracket: Bound
    indicators: Floats  # [cell]: what these add to the gap, as far as refinement can remove it
    tallies: dict[Integrand, Tally]


def cost_integrals(
    discrete: DiscreteProblem, value: Integrand, bracket: Integrand, known_gap: float, reported: Sequence[Integrand]
) -> CostIntegrals:
    """`known_gap` is the part of the gap found so far. The `reported` densities share the pass, and ask for no work."""
    mesh, comm, reported = discrete.mesh, discrete.comm, list(dict.fromkeys(reported))
    enclosure, bracket_size, indicators = Interval(0.0, 0.0), NOTHING, np.zeros(mesh.local_cells)
    quadrature_error, labelled = 0.0, {False: mesh.regions, True: mesh.boundaries}
    intervals = dict.fromkeys(reported, Interval(0.0, 0.0))
    by_label = {density: {kind: np.zeros(parts.count) for kind, parts in labelled.items()} for density in reported}

    def tolerance(sizes: Floats) -> list[float]:
        unnoticed = UNNOTICED * (discrete.problem.settings.tolerance or 0.0) * sizes[0]
        return [max(COST_ACCURACY * (known_gap + sizes[1]), unnoticed)] * 2 + [np.inf] * (len(sizes) - 2)

    for simplices, (in_value, in_bracket, *integrands) in _parts(discrete, [value, bracket, *reported]):
        present = {density: each for density, each in zip(reported, integrands, strict=True) if each is not ZERO}
        of_value, of_bracket, *others = integrate(
            simplices, [in_value, in_bracket, *present.values()], tolerance, discrete.degree
        )
        enclosure += Interval.of_sum(comm, of_value.values, of_value.allowance)
        quadrature_error += total(comm, of_value.error)
        bracket_size += magnitude(of_bracket).total(comm)
        removable = np.abs(of_bracket.values) + of_bracket.error + 2 * of_value.error
        indicators += simplices.per_cell(removable, len(indicators))
        on_facets = simplices.facets is not None
        labels, count = simplices.pick(labelled[on_facets].labels), labelled[on_facets].count
        for density, integral in zip(present, others, strict=True):
            intervals[density] += Interval.of_sum(comm, integral.values, integral.allowance)
            by_label[density][on_facets] += reduced(comm, np.bincount(labels, integral.values, count).astype(float))
    radius = enclosure.width / 2
    allowance = Bound(0.0, max(radius - quadrature_error, 0.0), radius)
    tallies = {density: Tally(intervals[density], by_label[density]) for density in reported}
    return CostIntegrals(enclosure, allowance, bracket_size, indicators, tallies)
