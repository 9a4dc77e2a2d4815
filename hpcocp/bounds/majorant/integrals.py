"""The norms of a residual's parts, which the majorant adds up. All collective.

A tolerance only decides how hard the integrator tries. Whatever error is left enters the Bound. On a curved simplex
with the Jacobian j, ‖g‖² is the straight integral of (jg)²/j. There jg is a polynomial wherever the data are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import by_measure, magnitude
from hpcocp.discretisation.geometry import LOADED, Measure
from hpcocp.expressions.expression import Expr, Op, Vector, dot, operations
from hpcocp.parallel.collective import total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.integrator import Integral, Purpose, integrate, relative
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

MAJORANT_ACCURACY = 5e-3  # relative to the majorant's square
NEGLIGIBLE = 1e-12  # a residual's share of the majorant's square that needs no further accuracy
POLYNOMIAL = {Op.CONSTANT, Op.POLYNOMIAL, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.SQUARE}  # the operations of one


@dataclass(frozen=True, eq=False)
class Squares:
    """The squared norms of a function r on each simplex, where its mean is r̄."""

    whole: Bound  # ‖r‖²
    mean: Bound  # ‖r̄‖²
    oscillation: Bound  # ‖r − r̄‖²


def residual_squares(
    discrete: DiscreteProblem, misfit: Vector, balance: Integrand, split: bool
) -> tuple[Bound, dict[Measure, Squares]]:
    """Bound ‖τ − F‖²_{A⁻¹} on each cell, and the squares of each r, where `misfit` is τ − F and `balance` holds the r.

    `split` says for which form of the majorant they must be accurate.
    """
    form, simplices, cells = discrete.form, discrete.geometry.simplices, discrete.geometry.cells
    weights = {
        measure: _Weights(discrete.local_weights(simplices[measure]), discrete.mean_constants[measure], split)
        for measure in LOADED
    }

    # The components of τ − F are integrated for their rounding errors alone.
    misfit, in_cells = tuple(map(cells.with_jacobian, misfit)), weights.pop(Measure.CELLS)
    square = dot(misfit, form.resisted(misfit)) * cells.over_jacobian
    roots = [component * cells.over_jacobian**0.5 for component in misfit]
    if operations(square) <= POLYNOMIAL:  # which needs none of the cuts at r's kinks, and tells how exact r must be
        aim, degree = relative(MAJORANT_ACCURACY), discrete.highest_degree
        integral, *components = integrate(
            cells, [square, *roots], aim, degree, purpose=Purpose.SQUARES, straight_measure=True
        )
        r, _ = _squares(discrete, cells, balance[Measure.CELLS], in_cells, total(discrete.comm, integral.values))
    else:
        r, (integral, *components) = _squares(discrete, cells, balance[Measure.CELLS], in_cells, 0.0, [square], roots)
    noise = np.sqrt(form.least_conductivity.largest_resistivity) * sum(component.noise for component in components)
    misfit_square = _square(cells, integral, noise)

    known = total(discrete.comm, misfit_square.computed + in_cells.local * r.oscillation.computed)
    residuals = {Measure.CELLS: r}
    for measure, on_facets in weights.items():
        residuals[measure], _ = _squares(discrete, simplices[measure], balance[measure], on_facets, known)
    return misfit_square.widened(form.resistivity_error), residuals


@dataclass(frozen=True, eq=False)
class _Weights:
    """The weights with which a residual will enter the majorant."""

    local: Floats  # of its oscillation
    constant: float  # c, of its mean
    split: bool  # if not, c weighs all of it

    @property
    def of_square(self) -> Floats:
        return self.local if self.split else np.full(len(self.local), self.constant**2)

    def tolerances(self, known: float, own: float, others: list[float]) -> list[float]:
        """Return those of r's mean, of its weighted square, which is about `own`, and of `others` of the squares."""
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
    """Integrate r, and the last two arguments in the same pass. `known` is the part of M² that is found so far."""
    weight, load = weights.of_square, simplices.with_jacobian(r)
    root = load * simplices.over_jacobian**0.5
    for_its_noise = [] if root is load else [root]

    def tolerance(sizes: Floats) -> list[float]:
        _, own, *others = sizes[: 2 + len(other_squares)].tolist()
        return weights.tolerances(known, own, others) + [np.inf] * (len(roughly) + len(for_its_noise))

    integrands = [
        load,
        simplices.constants(weight, discrete.mesh) * (load**2 * simplices.over_jacobian),
        *other_squares,
        *roughly,
        *for_its_noise,
    ]
    plain, weighted, *rest = integrate(
        simplices,
        integrands,
        tolerance,
        discrete.highest_degree,
        as_density=[True] + [False] * (len(integrands) - 1),
        purpose=Purpose.SQUARES,
        effort=discrete.effort,
        straight_measure=True,
    )

    whole = _square(simplices, weighted, (rest.pop() if for_its_noise else plain).noise, weight)
    mean = (magnitude(plain) ** 2 / simplices.least_measures).widened(rounding.measure(simplices.conditioning))

    def less_the_mean(square: Floats, allowance: Floats | float) -> Floats:
        """Return ‖r − r̄‖² = ‖r‖² − ‖r̄‖², with the least that the mean can be."""
        return np.maximum(square - np.maximum(np.abs(plain.values) - allowance, 0) ** 2 / simplices.most_measures, 0)

    oscillation = Bound(
        less_the_mean(whole.computed, 0.0),
        less_the_mean(whole.rounded, plain.rounding),
        less_the_mean(whole.upper, plain.allowance),
    )
    return Squares(whole, mean, oscillation), rest


def _square(simplices: Simplices, integral: Integral, noise: Floats | float, weight: Floats | float = 1.0) -> Bound:
    """Bound ‖g‖², from the `integral` of weight × g², and the root mean square of g's own rounding errors.

    The rounding allowance of g² itself would multiply those with an interval for g, which is far wider than g.
    """
    square, error, blur = (each / weight for each in (np.abs(integral.values), integral.error, integral.blur))

    def widened(value: Floats | float) -> Floats:
        return (np.sqrt(value) + noise * np.sqrt(simplices.measures)) ** 2

    return Bound(square, widened(square + blur), widened(square + blur + error)).widened(
        rounding.square(simplices.conditioning)
    )


def net_load(discrete: DiscreteProblem, load: Integrand, allowed: float) -> Bound:
    """Bound |∫ r₀ + ∫ s₀|, which is |ρ(1)|, to about the error `allowed`."""
    net, noise = Interval(0.0, 0.0), 0.0
    for simplices, parts in by_measure(discrete.geometry, [Integrand({each: load[each] for each in LOADED})]):
        (integral,) = integrate(simplices, parts, lambda _: [allowed], discrete.degree, effort=discrete.effort)
        net += Interval.of_sum(discrete.comm, integral.values, integral.allowance)
        noise += total(discrete.comm, integral.rounding)
    computed = abs(net.lower + net.upper) / 2
    return Bound(computed, computed + noise, max(-net.lower, net.upper))
