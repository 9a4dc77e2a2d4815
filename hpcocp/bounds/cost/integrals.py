"""The integral of Λ, and those that share its pass over the mesh. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import by_measure, magnitude, size_of
from hpcocp.expressions.expression import ZERO
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.interval import Interval

COST_ACCURACY = 0.02  # relative to the gap
UNNOTICED = 1e-5  # of the user's tolerance: where the gap is far below that, Λ needs no more


@dataclass(frozen=True, eq=False)
class Tally:
    """An integral of which no accuracy is asked."""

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

    def plus(self, number: Interval) -> "CostIntegrals":
        """Add to Λ a number that is enclosed already."""
        if not number.size:
            return self
        noise = 2 * rounding.ROUNDOFF * number.size
        allowance = self.allowance + Bound(0.0, min(noise, number.width / 2), number.width / 2)
        return replace(self, value=self.value + number, allowance=allowance)

    def norm(self, square: Integrand) -> Bound:
        """Bound the root of one of the tallies."""
        return size_of(self.tallies[square].interval).sqrt()


def cost_integrals(
    discrete: DiscreteProblem, value: Integrand, bracket: Integrand, known_gap: float, tallied: Sequence[Integrand]
) -> CostIntegrals:
    """Integrate Λ and the bracket to a small share of the gap, of which `known_gap` is the part found so far."""
    mesh, comm, tallied = discrete.mesh, discrete.comm, list(dict.fromkeys(tallied))
    enclosure = Interval(0.0, 0.0)
    quadrature_error = 0.0
    bracket_size = NOTHING
    indicators = np.zeros(mesh.local_cells)
    labelled = {False: mesh.regions, True: mesh.boundaries}
    intervals = dict.fromkeys(tallied, Interval(0.0, 0.0))
    by_label = {each: {kind: np.zeros(parts.count) for kind, parts in labelled.items()} for each in tallied}

    def tolerance(sizes: Floats) -> list[float]:
        unnoticed = UNNOTICED * (discrete.problem.settings.tolerance or 0.0) * sizes[0]
        return [max(COST_ACCURACY * (known_gap + sizes[1]), unnoticed)] * 2 + [np.inf] * (len(sizes) - 2)

    for simplices, (in_value, in_bracket, *parts) in by_measure(discrete.geometry, [value, bracket, *tallied]):
        present = {each: part for each, part in zip(tallied, parts, strict=True) if part is not ZERO}
        expressions = [in_value, in_bracket, *present.values()]
        of_value, of_bracket, *others = integrate(simplices, expressions, tolerance, discrete.degree)
        enclosure += Interval.of_sum(comm, of_value.values, of_value.allowance)
        quadrature_error += total(comm, of_value.error)
        bracket_size += magnitude(of_bracket).total(comm)
        removable = np.abs(of_bracket.values) + of_bracket.error + 2 * of_value.error
        indicators += simplices.per_cell(removable, len(indicators))
        on_facets = simplices.facets is not None
        labels, count = simplices.pick(labelled[on_facets].labels), labelled[on_facets].count
        for each, integral in zip(present, others, strict=True):
            intervals[each] += Interval.of_sum(comm, integral.values, integral.allowance)
            by_label[each][on_facets] += reduced(comm, np.bincount(labels, integral.values, count).astype(float))
    radius = enclosure.width / 2
    allowance = Bound(0.0, max(radius - quadrature_error, 0.0), radius)
    tallies = {each: Tally(intervals[each], by_label[each]) for each in tallied}
    return CostIntegrals(enclosure, allowance, bracket_size, indicators, tallies)
