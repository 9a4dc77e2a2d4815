"""Two amplitudes whose responses are eigenfunctions, so that J(a) is known in closed form."""

import math
import weakref
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from helpers import assembly_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from modes import Mode

import hpcocp
from hpcocp.bounds import linear_output
from hpcocp.bounds.amplitudes import comparison
from hpcocp.bounds.amplitudes.diagonal_minorant import convexities
from hpcocp.bounds.judge import judge
from hpcocp.parallel.collective import largest
from hpcocp.problem.amplitudes import Enclosed
from hpcocp.solvers.amplitudes.optimum import AmplitudeSolver

FIRST, SECOND = 2 * math.pi**2, 5 * math.pi**2  # the eigenvalues
MODES = {"s1": "sin(pi*x)*sin(pi*y)", "s2": "sin(2*pi*x)*sin(pi*y)", "s3": "sin(pi*x)*sin(2*pi*y)"}


def problem(comm, alpha=0.0, box=(-100, 100), budget=None, cells=6, **solver):
    ends = dict(zip(("lower", "upper"), box, strict=True))
    control = {"amplitudes": {"a": {"profile": "s1", **ends}, "b": {"profile": "s1 + s2", **ends}}}
    if budget:
        control["budgets"] = {"sum": {"weight": "4*s1", "upper": budget}}
    case = {"mesh": {"shape": "rectangle", "cells": cells}, "define": MODES, "control": control, "solver": solver}
    return hpcocp.build_problem(
        case | {"cost": {"tracking": "l2", "target": "s1 + 0.1*s2 + 0.3*s3", "alpha": alpha}}, comm=comm
    )


def cost_of(values, alpha):
    a, b = values
    return (((a + b) / FIRST - 1) ** 2 + (b / SECOND - 0.1) ** 2 + 0.09 + alpha * ((a + b) ** 2 + b**2)) / 4


def optimum(alpha=0.0, box=(-100, 100), budget=None):
    kept = [{"type": "ineq", "fun": lambda values: budget - sum(values)}] if budget else []
    bounds = [np.clip(box, -100, 100)] * 2
    found = scipy.optimize.minimize(
        lambda a: 1e3 * cost_of(a, alpha),
        [0, 0],
        bounds=bounds,
        constraints=kept,
        method="SLSQP",
        tol=1e-13,
        jac="3-point",
    )
    return found.x, cost_of(found.x, alpha)


KINDS = [{}, {"box": (0, 8)}, {"budget": 12}, {"box": (-1e7, 1e7)}, {"alpha": 1e-3, "box": (-math.inf, math.inf)}]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_best_amplitudes_are_found(comm, kind):
    (a, b), exact = optimum(**kind)
    result = hpcocp.solve(problem(comm, degree=3, **kind))
    assert exact in result.optimal_cost
    assert result.optimal_cost.width < 1e-3 * exact
    assert result.amplitudes == pytest.approx({"a": a, "b": b}, rel=1e-3)
    assert (result.summary["control_distance"] is None) == ("alpha" not in kind)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_garbage_gives_true_intervals(comm, kind):
    exact = optimum(**kind)[1]
    with assembly_of(problem(comm, degree=3, cells=4, **kind)) as assembly:
        best = AmplitudeSolver(assembly).optimal()

        @settings(max_examples=5)
        @given(st.integers(0, 1000), st.tuples(*[st.sampled_from([0, 1e-4, 1e-2, 10])] * 4))
        @example(0, (0, 0, 0, 0.3))
        @example(1, (0, 0.3, 0, 0))
        def check(seed, noises):
            random = np.random.default_rng([seed, comm.rank])

            def spoiled(values, noise):
                return values + noise * largest(comm, np.abs(values), 0) * random.normal(size=values.shape)

            certificate = replace(
                best,
                state=spoiled(best.state, noises[0]),
                adjoint=(1 - noises[1]) * best.adjoint,
                multipliers=spoiled(best.multipliers + 1e-3, noises[2]),
                response=lambda index: tuple(spoiled(each, noises[2]) for each in best.response(index)),
                amplitudes=best.amplitudes - np.abs(spoiled(best.amplitudes, noises[3]) - best.amplitudes),
            )
            verdict = judge(assembly.discrete, certificate)
            assert exact in verdict.optimal_cost
            assert cost_of(verdict.candidate.control.amplitudes, kind.get("alpha", 0)) in verdict.control_cost

        check()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_poor_amplitudes_with_their_own_exact_state(comm, kind):
    """Here nothing but the gain of other amplitudes keeps the lower bound below J*."""
    exact = optimum(**kind)[1]
    with assembly_of(problem(comm, degree=3, **kind)) as assembly:
        verdict = judge(assembly.discrete, AmplitudeSolver(assembly).certificate(np.array([7.0, 3.0])))
    assert verdict.control_cost.lower > 1.02 * exact
    assert exact in verdict.optimal_cost


@pytest.mark.parametrize("box", [(-math.inf, math.inf), (0, 0.02)])
@pytest.mark.parametrize(("values", "adjoint_share"), [(None, 1), ([0.0, 0.0], 1), ([0.0, 0.0], 0)])
def test_the_bound_by_alpha_holds_alone(comm, monkeypatch, box, values, adjoint_share):
    """With poor amplitudes only its brackets keep the bound true, and without an adjoint only its doubt does."""

    def by_alpha(discrete, candidate, rest, values, known_gap):
        return comparison._by_alpha(discrete, candidate, comparison.plain_n_stars(discrete, rest.m_p), math.inf)[0], []

    monkeypatch.setattr("hpcocp.bounds.cost.lower_bound.compare_amplitudes", by_alpha)
    exact = optimum(0.5, box)[1]
    with assembly_of(problem(comm, 0.5, box, degree=3)) as assembly:
        solver = AmplitudeSolver(assembly)
        certificate = solver.optimal() if values is None else solver.certificate(np.array(values))
        verdict = judge(assembly.discrete, replace(certificate, adjoint=adjoint_share * certificate.adjoint))
    assert exact in verdict.optimal_cost
    assert verdict.optimal_cost.lower > (0.9999 if values is None else 0.5) * exact
    assert (verdict.control_cost.lower > exact) == (values is not None)


@pytest.mark.parametrize("box", [(-1e100, 0), (0, 1e100)])
def test_a_vast_range_in_which_the_mesh_sees_no_gain(box):
    """Linear elements on two cells per axis miss the response to this profile, which meets the target exactly."""
    wave, sign = "sin(4*pi*x)*sin(4*pi*y)", math.copysign(1, sum(box))
    control = {"amplitudes": {"a": {"profile": wave, "lower": box[0], "upper": box[1]}}}
    case = {"mesh": {"shape": "rectangle", "cells": 2}, "control": control, "solver": {"degree": 1}}
    assert (
        0
        in hpcocp.solve(
            hpcocp.build_problem(case | {"cost": {"tracking": "l2", "target": f"{sign}*{wave}"}})
        ).optimal_cost
    )


@pytest.mark.ranks
def test_amplitudes_beyond_a_budget_are_refused(comm):
    with (
        assembly_of(problem(comm, budget=12)) as assembly,
        pytest.raises(hpcocp.SolverError, match="could not be shown to keep"),
    ):
        judge(assembly.discrete, AmplitudeSolver(assembly).certificate(np.array([6.0, 6.001])))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_without_alpha_the_gap_falls_like_h_to_twice_the_degree(degree):
    coarse, fine = (
        hpcocp.solve(problem(None, box=(0, 30), cells=n, degree=degree)).optimal_cost.width for n in (12, 24)
    )
    assert math.log2(coarse / fine) > 2 * degree - 0.4


def test_the_curvature_makes_wide_ranges_harmless(monkeypatch):
    narrow, wide = (hpcocp.solve(problem(None, box=(-end, end), degree=3)).optimal_cost.width for end in (30, 1e7))
    monkeypatch.setattr(comparison, "MOST_CURVED", 0)
    assert wide < 2 * narrow < 1e-3 * hpcocp.solve(problem(None, box=(-1e7, 1e7), degree=3)).optimal_cost.width


@pytest.mark.parametrize("cost", ["energy", "flux", "l2+energy+flux"])
def test_an_amplitude_with_each_kind_of_term(comm, cost):
    mode = Mode(2, cost, "amplitude", reaction=3 * (cost == "flux"))
    result = hpcocp.solve(mode.problem(comm, degree=3))
    assert mode.optimal_cost in result.optimal_cost
    assert result.optimal_cost.width < 1e-3 * mode.optimal_cost


def many_lamps(count, width, comm=None):
    lamps = {
        f"lamp{i}": {"on": "top", "profile": f"exp(-{width}*(x - {i / count})^2)", "lower": -9, "upper": 9}
        for i in range(count)
    }
    case = {"mesh": {"shape": "rectangle", "cells": 8}, "state": {"dirichlet": {"bottom": 0}}, "solver": {"degree": 3}}
    return hpcocp.build_problem(
        case | {"control": {"amplitudes": lamps}, "cost": {"tracking": "l2", "target": "x*y + 0.2"}}, comm=comm
    )


def test_nearly_collinear_profiles():
    """Twelve such lamps can do all that the first of each three can."""
    few, many = (hpcocp.solve(many_lamps(count, 2)).optimal_cost for count in (4, 12))
    assert many.upper <= few.upper
    assert many.width < 1e-2 * many.upper


def test_the_responses_fluxes_are_dropped_one_by_one(monkeypatch):
    admit, admitted, most_alive = linear_output.admit_response, [], []

    def watched(*arguments):
        state, flux = admit(*arguments)
        admitted.append((weakref.ref(state), weakref.ref(flux.divergence)))
        most_alive.append(sum(each() is not None for pair in admitted for each in pair))
        return state, flux

    monkeypatch.setattr(linear_output, "admit_response", watched)
    monkeypatch.setattr(comparison, "MOST_CURVED", 5)
    hpcocp.solve(many_lamps(12, 100))
    assert len(admitted) > 6
    assert max(most_alive) <= 3


@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([0, 1e-12, 1e-3]))
def test_the_convexities_lie_below_the_matrix(seed, size, doubt):
    random = np.random.default_rng(seed)
    rank, scales = random.integers(1, size + 2), 10 ** random.uniform(-6, 6, size)
    factors = random.normal(size=(size, rank)) * (random.random((size, rank)) < 0.7)
    true, noise = factors @ factors.T, doubt * random.uniform(-0.5, 0.5, (size, size))
    gram = Enclosed((true + noise + noise.T) * np.outer(scales, scales), doubt * np.outer(scales, scales))
    found = convexities(gram, random.random(size) < 0.5) / scales**2
    least = np.linalg.eigvalsh(true)[0]
    assert np.linalg.eigvalsh(true - np.diag(found))[0] >= -1e-14 * np.abs(true).max()
    assert least < 0.1 or np.all(found > 0)
