"""The squares and the slacks by which the cost rises when the amplitudes change. All collective.

With q_i near the response y_i, each is a known affine function of δ, plus the errors of q and of the q_i.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.amplitudes.narrowing import SumOfSquares
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cost.remainder import Remainder
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.linear_output import DualSolution
from hpcocp.bounds.outputs.cost import Parabolic
from hpcocp.bounds.outputs.errors import OutputErrors
from hpcocp.bounds.outputs.values import OutputValues
from hpcocp.expressions.expression import Expr
from hpcocp.problem.amplitudes import Amplitudes, Enclosed
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.interval import Interval

MOST_PAIRS = 200  # of an output and an amplitude, up to which each takes an integral with the output's dual solution
SLIGHT_LOSS = 0.2  # the share of ‖δ‖_H that the responses' errors may take before they are sharpened


class Sharpness(Enum):
    """How the responses' errors are bounded in the terms."""

    PLAIN = auto()  # by c_Ω and c_Γ
    SHARP = auto()  # by duality, which takes several integrals for each
    HOPED_FOR = auto()  # as the state's is, relative to its majorant. That is no bound


@dataclass(frozen=True, eq=False)
class _Column:
    """What one response does to the outputs."""

    centres: Enclosed  # of ∂O_k/∂a_i
    errors: list[float]  # the norm of the true ones' distances from those, with each kind of weights


class Curvature:
    """It takes the responses in their order, and keeps them only if a term needs their products."""

    def __init__(self, discrete: DiscreteProblem, candidate: Candidate, rest: Remainder, values: OutputValues) -> None:
        self._discrete, self._candidate, self._rest, self._values = discrete, candidate, rest, values
        self._has_terms = any(term.has_target for term in discrete.problem.cost)
        self._responses: list[tuple[Expr, ErrorNorms]] = []
        self._columns: list[_Column] = []
        # Within its limits, D(O) − min D = w(O − lowest)² + a slack, which is |D′(lowest)||O − lowest|.
        self._lowest, self._weights = [], np.zeros((2, len(values.outputs)))
        for k, (output, slope) in enumerate(zip(values.outputs, candidate.slopes, strict=True)):
            rest_of_the_cost = Parabolic.of(output, slope)
            lowest = rest_of_the_cost.lowest_at(output.lower, output.upper)
            self._lowest.append(Interval.enclosing(lowest))
            self._weights[:, k] = output.weight, Interval.enclosing(rest_of_the_cost.derivative(lowest) ** 2).lower

    def add(self, profile: Integrand, response: DualSolution) -> None:
        """Take the next amplitude's response."""
        discrete, auxiliary = self._discrete, self._candidate.auxiliary
        norms = ErrorNorms(discrete, response.residual, response.majorant, auxiliary)
        if self._has_terms:
            self._responses.append((response.function, norms))
        if not self._weights.any():
            return
        assert self._values.errors and discrete.profiles
        errors = OutputErrors(discrete, response.residual, response.majorant, norms, auxiliary)
        sharp = [k for k in np.flatnonzero(self._weights.any(axis=0)).tolist() if self._values.errors.is_sharp(k)]
        if len(sharp) * len(discrete.profiles.members) <= MOST_PAIRS:
            errors.sharpen(sharp)
        computed = discrete.outputs.of(response.function, profile)
        centres = Enclosed.of([value + errors.correction(k) for k, value in enumerate(computed)])
        self._columns.append(_Column(centres, [_root(errors, weights) for weights in self._weights]))

    def squares(self, sharpness: Sharpness) -> SumOfSquares:
        """Return ‖Ce_δ‖² + Σ w_k (O_k − lowest_k)²."""
        return self._of_terms(sharpness) + self._of_outputs(0)

    def slacks(self) -> SumOfSquares:
        """Return the sum of the squares of the hard limits' slacks, and of the budgets' μ_j (L_j − G_j)."""
        amplitudes, candidate = self._discrete.problem.control, self._candidate
        assert isinstance(amplitudes, Amplitudes)
        pairs = zip(amplitudes.constraints, candidate.control.usages, strict=True)
        rooms = np.array([(constraint.limit - usage.interval).size for constraint, usage in pairs])
        weights = candidate.multipliers**2 / rounding.upwards(2)
        return self._of_outputs(1) + SumOfSquares.of_rows(weights, amplitudes.unit_usages, rooms)

    def _none(self) -> SumOfSquares:
        assert self._discrete.profiles
        return SumOfSquares.none(len(self._discrete.profiles.members))

    def _of_outputs(self, kind: int) -> SumOfSquares:
        weights, values = self._weights[kind], self._values
        if not weights.any():
            return self._none()
        assert values.errors
        rows = Enclosed(*np.transpose([each.centres for each in self._columns], (1, 2, 0)))
        offsets = np.array([(values.centre(k) - lowest).size for k, lowest in enumerate(self._lowest)])
        losses = np.array([each.errors[kind] for each in self._columns])
        return SumOfSquares.of_rows(weights, rows, offsets).blurred(_root(values.errors, weights), losses)

    def _of_terms(self, sharpness: Sharpness) -> SumOfSquares:
        """Return ‖Ce_δ‖², whose root is at least ‖C Σ δ_i q_i‖ − N − Σ N_qi |δ_i|."""
        if not self._has_terms:
            return self._none()
        offset, losses = self._in_the_targets(self._rest.errors), []
        slight = self._discrete.comm.bcast(_slight_squares(self._gram.centre))
        for (_, norms), negligible in zip(self._responses, slight, strict=True):
            found = norms.in_the_terms(negligible if sharpness is Sharpness.SHARP else math.inf)
            losses.append(self._in_the_targets([error.value for error in found]))
            if sharpness is Sharpness.HOPED_FOR:
                losses[-1] = min(losses[-1], offset * norms.energy.upper / (self._rest.energy.value.upper or 1))
        return SumOfSquares(self._gram, offset, np.array(losses))

    @cached_property
    def _gram(self) -> Enclosed:
        """The products (Cq_i, Cq_j)."""
        discrete, count = self._discrete, len(self._responses)
        gram = Enclosed(*np.zeros((2, count, count)))
        for i, (first, _) in enumerate(self._responses):
            products = [
                sum((term.product(discrete.form, first, second) for term in discrete.problem.cost), Integrand())
                for second, _ in self._responses[: i + 1]
            ]
            for matrix, row in zip(
                gram, Enclosed.of(enclosed(discrete, products, discrete.usage_accuracy)), strict=True
            ):
                matrix[i, : i + 1] = matrix[: i + 1, i] = row
        return gram

    def _in_the_targets(self, errors: Sequence[Bound]) -> float:
        """Turn a bound in each term's norm into one in the norm ‖C·‖ of the terms that have a target."""
        pairs = zip(self._discrete.problem.cost, errors, strict=True)
        return float(sum((error**2 for term, error in pairs if term.has_target), NOTHING).sqrt().upper)


def _root(errors: OutputErrors, weights: Floats) -> float:
    return float(errors.together(weights).value.sqrt().upper)


def _slight_squares(gram: Floats) -> Floats:
    """Return for each response the N_qi² that does little harm."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    spreads = np.diag(np.linalg.pinv(gram / sizes / sizes[:, None], hermitian=True))
    return (SLIGHT_LOSS / len(gram) * sizes) ** 2 / np.maximum(spreads, 1)
