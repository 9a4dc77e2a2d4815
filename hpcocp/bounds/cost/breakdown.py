"""What a judgement says of the design itself: the parts of its cost, and the misfits of its true state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.cost.integrals import Tally
from hpcocp.bounds.cost.remainder import Remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.outputs.cost import OutputCost
from hpcocp.discretisation.geometry import Measure
from hpcocp.errors import SolverError
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval


@dataclass(frozen=True, eq=False)
class CostBreakdown:
    terms: dict[str, float]  # T_j(q): values, and no bounds
    misfits: dict[str, Interval | None]  # hold (T_j(y(v))/∫w)^½; None where the weight is zero
    quadratic_cost: float
    sparsity_cost: float
    prices: float  # of the amplitudes
    norm: Interval  # holds ‖v‖
    integrals: dict[str, float]  # of v, on each of its sets
    integral: float  # of v, on all of them
    source: float  # the integral of f


class CostParts:
    """The cost's parts, with the integrands of those and of the others that a judgement reports."""

    def __init__(self, discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, outputs: OutputCost) -> None:
        control, amplitudes = candidate.control, discrete.problem.control
        self._cost, self._control = discrete.problem.cost, control
        self.rest, self.outputs, self.terms = rest, outputs, rest.terms
        self.quadratic_cost = control.summed(lambda place, v: place.quadratic_cost(v))
        self.sparsity_cost = control.summed(lambda place, v: place.sparsity_cost(v))
        self.regularisation_loss = control.summed(
            lambda place, v: place.regularised(candidate.regularisation).regularisation_loss(v)
        )
        self.prices = Interval(0.0, 0.0)
        if isinstance(amplitudes, Amplitudes) and control.amplitudes is not None:
            self.prices = amplitudes.cost(control.amplitudes)
        self._square = control.summed(lambda place, v: place.integrand(v**2))
        self._load, self._source = control.load, Integrand({Measure.CELLS: discrete.data.load[Measure.CELLS]})
        own = self.quadratic_cost, self.sparsity_cost, self.regularisation_loss
        self.integrands = [*self.terms, *own, self._square, self._load, self._source]

    def all_but_the_terms(self, tallies: Mapping[Integrand, Tally]) -> Interval:
        """Enclose the true cost of the control itself, and of the outputs."""
        own = tallies[self.quadratic_cost].interval + tallies[self.sparsity_cost].interval
        return own + (self.prices + self.outputs.whole)

    def breakdown(self, tallies: Mapping[Integrand, Tally], cost_of_v: Interval) -> CostBreakdown:
        """Report on the design, from the integrals of `integrands`. `cost_of_v` holds J(v)."""
        cost, terms = self._cost, [tallies[term] for term in self.terms]
        together = cost_of_v - self.all_but_the_terms(tallies)
        true_terms = _true_terms([term.interval for term in terms], self.rest.errors, together)
        by_label = tallies[self._load].by_label
        sets = [each for place in self._control.places for each in place.control.named]
        return CostBreakdown(
            {term.label: max(tally.value, 0.0) for term, tally in zip(cost, terms, strict=True)},
            {term.label: _root_mean(true, term.weight.total) for term, true in zip(cost, true_terms, strict=True)},
            max(tallies[self.quadratic_cost].value, 0.0),
            max(tallies[self.sparsity_cost].value, 0.0),
            self.prices.middle,
            tallies[self._square].interval.non_negative().sqrt(),
            {name: float(by_label[subset.on_facets][list(subset.labels)].sum()) for name, subset in sets},
            tallies[self._load].value,
            tallies[self._source].value,
        )


def _true_terms(computed: Sequence[Interval], errors: Sequence[Bound], together: Interval) -> list[Interval]:
    """Enclose each T_j(y(v)). Its root lies within N_j of that of T_j(q), and their sum lies in `together`."""
    alone = []
    for term, error in zip(computed, errors, strict=True):
        root = (term.non_negative().sqrt() + Interval(-float(error.upper), float(error.upper))).non_negative()
        alone.append(Interval.outwards(root.lower**2, root.upper**2).non_negative())
    narrowed = []
    for j, own in enumerate(alone):
        common = own.intersection(together - sum(alone[:j] + alone[j + 1 :], Interval(0.0, 0.0)))
        if common is None:
            raise SolverError("the bounds on the cost and on its terms contradict each other, so none is reported")
        narrowed.append(common)
    return narrowed


def _root_mean(square: Interval, weight: Interval) -> Interval | None:
    if not weight.lower > 0:
        return None
    return Interval.outwards(square.lower / weight.upper, square.upper / weight.lower).sqrt()
