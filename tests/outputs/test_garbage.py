"""Whatever a solver hands over, the outputs' intervals, the verdict on the limits and the error bars are true."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assembly_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from known_outputs import FUNCTIONS, built, least_source, most_power, readings
from scipy.optimize import minimize

import hpcocp
from hpcocp.adaptivity.regularisation import first_regularisation
from hpcocp.bounds.amplitudes.directions import Direction
from hpcocp.bounds.amplitudes.narrowing import SumOfSquares, narrowed
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.certificate import Conflict, Lift
from hpcocp.bounds.judge import judge, judge_conflict
from hpcocp.expressions.expression import constant
from hpcocp.parallel.collective import largest
from hpcocp.problem.amplitudes import Enclosed
from hpcocp.solvers.amplitudes.optimum import AmplitudeSolver
from hpcocp.solvers.kkt.select_system import optimality_system
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.optimisation.output_coupling import OutputCoupling
from hpcocp.solvers.proposal import propose_by_newton
from hpcocp.solvers.warm_start import WarmStart

REFERENCE_ERROR = hpcocp.Interval(-1e-12, 1e-12)
garbage = st.tuples(st.integers(0, 1000), st.tuples(*[st.sampled_from([0, 1e-4, 1e-2, 3])] * 5))


class Spoiler:
    """It adds noise, which differs from rank to rank and from call to call, and stands in for the auxiliary solver."""

    def __init__(self, comm, certificate, seed, noises):
        self.comm, self.best, self.noises = comm, certificate, noises
        self.random = np.random.default_rng([seed, comm.rank])
        self.response, self.projection = certificate.auxiliary.response, certificate.auxiliary.projection

    def spoiled(self, values, kind):
        size = largest(self.comm, np.abs(values), 0) or 1
        return values + self.noises[kind] * size * self.random.normal(size=np.shape(values))

    def dual(self, slopes):
        return tuple(self.spoiled(each, 2) for each in self.best.auxiliary.dual(slopes))

    def certificate(self, **changes):
        best = self.best
        state, adjoint, slopes = (
            self.spoiled(best.state, 0),
            self.spoiled(best.adjoint, 1),
            self.spoiled(best.slopes, 3),
        )
        return replace(best, state=state, adjoint=adjoint, slopes=slopes, auxiliary=self, **changes)


def best_function(assembly, margin):
    if not assembly.problem.control.smallest_alpha:
        assembly.regularisation = first_regularisation(assembly)
    points, margins = ControlCoupling(assembly), np.full((2, len(assembly.problem.outputs)), margin)
    if assembly.problem.outputs:
        points = OutputCoupling(points, assembly.discrete.liftings[Lift.BOUNDARY], margins)
    return propose_by_newton(optimality_system(points), WarmStart()).certificate


@pytest.mark.ranks
@pytest.mark.parametrize("known", [most_power, readings])
def test_amplitudes(comm, known):
    case, cost, optimum, rows = known()
    problem, verdicts = built(case, comm, cells=6, degree=3), []

    @settings(max_examples=8)
    @given(garbage, st.sampled_from([-0.01, 0.003, 0.05]))
    @example((0, (0,) * 5), 0.003)
    @example((0, (0,) * 5), -1e-6)
    @example((1, (0, 0, 0, 1e-2, 1e-2)), 0.05)
    def check(noise, margin):
        with assembly_of(problem) as assembly:  # the judge keeps a mesh's dual solutions
            solver = AmplitudeSolver(assembly)
            best = solver.with_adjoint(solver.of_state(solver.best(np.full((2, len(rows)), margin))))
            spoiler = Spoiler(comm, best, *noise)
            certificate = spoiler.certificate(
                amplitudes=spoiler.spoiled(best.amplitudes, 4),
                response=lambda index: tuple(spoiler.spoiled(each, 2) for each in best.response(index)),
            )
            verdict = judge(assembly.discrete, certificate)
            conflict = Conflict(spoiler.random.normal(size=len(rows)), np.zeros(0))
            assert not judge_conflict(assembly.discrete, verdict, conflict).out_of_reach
        values, true = verdict.candidate.control.amplitudes, rows @ verdict.candidate.control.amplitudes
        assert all(value in each + REFERENCE_ERROR for value, each in zip(true, verdict.outputs.true, strict=True))
        is_kept = all(output.keeps(value, value) for output, value in zip(problem.outputs, true, strict=True))
        assert is_kept or (not verdict.outputs.feasible and verdict.optimal_cost.upper == np.inf)
        misfits = [
            each.weight * (value - (each.target or 0)) ** 2 for each, value in zip(problem.outputs, true, strict=True)
        ]
        assert sum(misfits) + problem.control.prices @ values in verdict.control_cost + REFERENCE_ERROR
        assert cost in verdict.optimal_cost
        assert all(value in each for value, each in zip(optimum, verdict.optimal_amplitudes, strict=True))
        verdicts.append((verdict.outputs.feasible, verdict.optimal_amplitudes[0].width < optimum[0]))

    check()
    assert (True, True) in verdicts
    assert not all(narrow for _, narrow in verdicts)


@pytest.mark.ranks
@pytest.mark.parametrize("known", FUNCTIONS)
def test_functions(comm, known):
    case, cost = known()
    problem, widths = built(case, comm, cells=4, degree=2), []

    @settings(max_examples=5)
    @given(garbage, st.sampled_from([-0.02, 0.02]), st.sampled_from([-1, 0.01, 1, 1e3]))
    @example((0, (0,) * 5), 0.02, 1)
    @example((0, (0, 0, 0, 1e-2, 0)), 0.02, 1e3)
    def check(noise, margin, factor):
        with assembly_of(problem) as assembly:
            best = best_function(assembly, margin)
            spoiler = Spoiler(comm, best, *noise)
            verdict = judge(assembly.discrete, spoiler.certificate(regularisation=factor * best.regularisation))
            conflict = Conflict(spoiler.random.normal(size=len(problem.outputs)), np.zeros(0))
            assert not judge_conflict(assembly.discrete, verdict, conflict).out_of_reach
        assert cost in verdict.optimal_cost + REFERENCE_ERROR
        widths.append(verdict.optimal_cost.width)

    check()
    assert min(widths) < 0.3 * abs(cost)


@pytest.mark.parametrize("source", [3.2, 2.4])
def test_a_control_is_not_called_feasible_for_the_sake_of_another_state(source):
    """The state is that of the optimum, but a constant source v sends only (2v − 2)/3 to the left."""
    with assembly_of(built(least_source()[0], degree=3)) as assembly:
        certificate = replace(best_function(assembly, 0.1), control=lambda *_: constant(source))
        verdict = judge(assembly.discrete, certificate)
    assert (2 * source - 2) / 3 in verdict.outputs.true[0]
    assert verdict.outputs.feasible == (source > 2.5)


@given(st.integers(0, 10_000), st.integers(1, 4), st.sampled_from([0, 1e-3, 0.1]), st.booleans())
@settings(max_examples=60)
def test_the_narrowed_rooms_hold_the_minimum_of_a_quadratic(seed, count, doubt, is_concave):
    """Of the function 2g·δ + Σ d_i δ_i² + ‖Bδ + b‖², only rough numbers are known. Some d_i may be negative."""
    random = np.random.default_rng(seed)
    rows, offsets = random.normal(size=(random.integers(1, 6), count)), 0.1 * random.normal(size=5)
    slopes, rooms = random.normal(size=count) * 10 ** random.uniform(-2, 0), 10 ** random.uniform(-1, 2, (count, 2))
    convexities = random.random(count) * random.integers(2, size=count) - 0.1 * is_concave
    offsets = offsets[: len(rows)]

    def function(change):
        return 2 * slopes @ change + convexities @ change**2 + np.sum((rows @ change + offsets) ** 2)

    box = rooms * [-1, 1]
    starts = [np.zeros(count), *random.uniform(*box.T, (4, count))]
    best = min((minimize(function, start, bounds=box) for start in starts), key=lambda found: found.fun)
    seen = slopes + doubt * random.uniform(-1, 1, count)
    directions = [
        Direction(tuple(room), hpcocp.Interval(slope, slope), Bound.exact(doubt), convexity, np.zeros(1))
        for room, slope, convexity in zip(rooms, seen, convexities, strict=True)
    ]
    rough = Enclosed(rows + doubt * random.uniform(-1, 1, rows.shape), np.full(rows.shape, doubt))
    squares = SumOfSquares.of_rows(np.ones(len(rows)), rough, np.abs(offsets))
    found = narrowed(directions, function(np.zeros(count)), squares, SumOfSquares.none(count))
    assert best.fun >= -found.gain
    assert all(-fall <= change <= rise for change, (fall, rise) in zip(best.x, found.rooms, strict=True))
