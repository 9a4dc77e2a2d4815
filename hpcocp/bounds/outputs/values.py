"""Intervals that hold the outputs of a control's true state. All collective."""

import math
from dataclasses import dataclass

import numpy as np

from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.cell_shares import Estimate
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.outputs.errors import OutputErrors
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.outputs import Output
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval

# Solves go to the outputs or to the amplitudes, whichever are fewer. The others get theirs too if they are at most so
# many, or so many times those.
FEW, MULTIPLE = 40, 2
SLIGHT, SAFETY = 0.2, 4  # the share of a width that integrals may take; and by how much they are then made finer still
ROUNDED = 1e-12  # of an output's size: no finer integral helps


def affordable_solves(others: int) -> int:
    """Return how many outputs may each have a solve beside so many amplitudes, or the reverse."""
    return max(FEW, MULTIPLE * others)


@dataclass(frozen=True, eq=False)
class OutputValues:
    """What is known of the outputs of one control."""

    outputs: tuple[Output, ...]
    computed: list[Interval]  # hold the O_k of the computed state
    true: list[Interval]  # hold those of y(v)
    errors: OutputErrors | None  # None if there are no outputs

    @property
    def intervals(self) -> dict[Output, Interval]:
        return dict(zip(self.outputs, self.true, strict=True))

    @property
    def feasible(self) -> bool:
        """Whether the control is proved to keep the hard limits."""
        return all(output.keeps(each.lower, each.upper) for output, each in self.intervals.items())

    def centre(self, k: int) -> Interval:
        """Return an interval within whose `errors.radius` the output lies."""
        assert self.errors
        return self.computed[k] + self.errors.correction(k)


def output_values(
    discrete: DiscreteProblem, candidate: Candidate, energy: Estimate, norms: ErrorNorms | None
) -> OutputValues:
    """Enclose the outputs, where the state's error has |||e||| ≤ `energy`, and maybe these `norms`."""
    problem, outputs = discrete.problem, discrete.problem.outputs
    if not outputs:
        return OutputValues((), [], [], None)
    load = discrete.data.load + candidate.control.load
    computed = discrete.outputs.of(candidate.state, load)
    errors = OutputErrors(discrete, candidate.state_residual(discrete), energy, norms, candidate.auxiliary)
    errors.sharpen(k for k, output in enumerate(outputs) if _always_has_a_dual(problem, output))
    rough = [value + errors.interval(k) for k, value in enumerate(computed)]
    errors.sharpen(k for k, output in enumerate(outputs) if _is_too_wide(problem, output, rough[k]))
    if (finer := _lack_of_accuracy(problem, candidate, computed, errors)) > 1:
        again = discrete.finer_outputs(SAFETY * finer).of(candidate.state, load)
        computed = [min(pair, key=lambda each: each.width) for pair in zip(computed, again, strict=True)]
    return OutputValues(outputs, computed, [value + errors.interval(k) for k, value in enumerate(computed)], errors)


def _lack_of_accuracy(problem: Problem, candidate: Candidate, computed: list[Interval], errors: OutputErrors) -> float:
    """Return how many times too rough the outputs' integrals are, as where the computed state is nearly exact."""
    slopes, lack = np.abs(candidate.slopes), 0.0
    cost = 0.0  # about the outputs' share of it
    for output, value, slope in zip(problem.outputs, computed, slopes, strict=True):
        cost += output.weight * (value.middle - (output.target or 0)) ** 2 if output.weight else 2 * slope * value.size
    for k, (output, value) in enumerate(zip(problem.outputs, computed, strict=True)):
        widths = [problem.allowed_width(output, value)]
        if slopes[k] and (of_the_cost := problem.settings.allowed_width(cost)) is not None:
            widths.append(of_the_cost / (2 * slopes.sum()))
        allowed = min((width for width in widths if width is not None), default=math.inf)
        enough = max(SLIGHT * max(allowed, errors.interval(k).width), ROUNDED * value.size)
        lack = max(lack, value.width / enough if enough else 0.0)
    return lack


def _always_has_a_dual(problem: Problem, output: Output) -> bool:
    if isinstance(problem.control, Amplitudes):
        return len(problem.outputs) <= affordable_solves(len(problem.control.members))
    return output.shapes_the_optimum or len(problem.outputs) <= FEW


def _is_too_wide(problem: Problem, output: Output, interval: Interval) -> bool:
    """Tell whether the interval misses the output's tolerance, or leaves a limit in doubt."""
    allowed = problem.allowed_width(output, interval)
    is_decided = output.keeps(interval.lower, interval.upper) or output.breaks(interval.lower, interval.upper)
    return not is_decided or (allowed is not None and interval.width > allowed)
