"""The outputs' share of the cost, and their hard limits, as prices. Collective.

For any slopes γ_k, an output's cost Φ_k(O) = w(O − t)² + πO is 2γ_k O + D_k(O). The first part goes into the adjoint's
load, and into Λ. The second is at least its least value within the limits, which goes into Λ too. What is left, the
*excess* Σ (D_k(O_k) − min D_k), is not negative for a control that keeps the limits. The arithmetic is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, scaled, summed
from hpcocp.bounds.outputs.values import OutputValues
from hpcocp.errors import SolverError
from hpcocp.problem.outputs import Output
from hpcocp.quadrature.interval import Interval


@dataclass(frozen=True)
class Parabolic:
    """The function O ↦ weight × (O − target)² + price × O."""

    weight: Fraction
    target: Fraction
    price: Fraction

    @classmethod
    def of(cls, output: Output, slope: float = 0.0) -> "Parabolic":
        """Return D for this slope γ, which is Φ if that is zero."""
        return cls(Fraction(output.weight), Fraction(output.target or 0), Fraction(output.price) - 2 * Fraction(slope))

    def __call__(self, value: Fraction) -> Fraction:
        return self.weight * (value - self.target) ** 2 + self.price * value

    def derivative(self, value: Fraction) -> Fraction:
        return 2 * self.weight * (value - self.target) + self.price

    def lowest_at(self, lower: float, upper: float) -> Fraction:
        """Return where it is least between two ends. One towards which it falls for ever must be finite."""
        if not self.weight and self.price:
            return Fraction(lower if self.price > 0 else upper)
        vertex = self.target - self.price / (2 * self.weight) if self.weight else Fraction()
        if vertex < lower:
            return Fraction(lower)
        return Fraction(upper) if vertex > upper else vertex

    def range(self, interval: Interval) -> tuple[Fraction, Fraction]:
        """Return its least and its largest value on a finite interval."""
        ends = self(Fraction(interval.lower)), self(Fraction(interval.upper))
        return self(self.lowest_at(interval.lower, interval.upper)), max(ends)


@dataclass(frozen=True, eq=False)
class OutputCost:
    in_lagrangian: Interval  # holds Σ (2γ_k O_k(q) + min D_k)
    excess: Interval  # holds Σ (D_k(O_k) − min D_k), for the true state
    whole: Interval  # holds Σ Φ_k(O_k), for the true state
    # These enter no bound.
    estimate: Estimate  # the part of the excess that the outputs' errors cause
    by_output: dict[str, float]

    @property
    def most_excess(self) -> Bound:
        """A bound on the excess. What the outputs' errors do not explain counts as computed."""
        most, errors = max(self.excess.upper, 0.0), self.estimate.value
        computed = max(most - (errors.upper - errors.computed), 0.0)
        return Bound(computed, min(computed + errors.rounded - errors.computed, most), most)


def output_cost(values: OutputValues, slopes: Floats, shares: Floats) -> OutputCost:
    """Enclose the outputs' part of the cost, for admitted slopes. `shares` serve where the outputs have none."""
    nothing = Interval(0.0, 0.0)
    in_lagrangian, whole, excess, by_output = nothing, nothing, nothing, {}
    at_the_centres, estimate = nothing, Estimate(NOTHING, shares)
    for k, output in enumerate(values.outputs):
        if not output.shapes_the_optimum:
            continue
        assert values.errors
        computed, true, centre, radius = values.computed[k], values.true[k], values.centre(k), values.errors.radius(k)
        if not math.isfinite(true.width):
            raise SolverError("the bounds overflow; the data's scales may be too far apart")
        rest, slope = Parabolic.of(output, slopes[k]), Fraction(slopes[k])
        least = rest(rest.lowest_at(output.lower, output.upper))
        in_lagrangian += Interval.enclosing(
            *(2 * slope * Fraction(end) + least for end in (computed.lower, computed.upper))
        )
        whole += Interval.enclosing(*Parabolic.of(output).range(true))
        excess += (own := Interval.enclosing(*(end - least for end in rest.range(true))))
        by_output[output.key] = own.width

        # D(c + r) = D(c) + D′(c) r + w r², of which the last terms are bounded together.
        steepest = Interval.enclosing(
            max(abs(rest.derivative(Fraction(end))) for end in (centre.lower, centre.upper))
        ).upper
        estimate = summed(estimate, linear := scaled(Bound.exact(steepest), radius))
        at_the_centres += Interval.enclosing(rest.range(centre)[1] - least + Fraction(linear.value.upper))
    if values.errors and any(output.weight for output in values.outputs):
        squares = values.errors.together(np.array([output.weight for output in values.outputs]))
        estimate = summed(estimate, squares)
        most = at_the_centres + Interval(0.0, float(squares.value.upper))
        excess = Interval(excess.lower, min(excess.upper, most.upper))
    return OutputCost(in_lagrangian, excess, whole, estimate, by_output)


def binding_sides(outputs: Sequence[Output], slopes: Floats) -> Floats:
    """Return 1 for each output whose slope holds a multiplier of its upper limit, −1 of its lower one, and else 0."""
    sides = []
    for output, slope in zip(outputs, slopes, strict=True):
        rest = Parabolic.of(output, slope)
        push = -rest.derivative(rest.lowest_at(output.lower, output.upper))
        sides.append((push > 0) - (push < 0))
    return np.array(sides, dtype=float)
