"""The judge must be right about any numbers that it is handed, or refuse them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import REFERENCES, assembly_of, assert_encloses, assert_reference, best_proposal, integral, load
from hypothesis import example, given, settings
from hypothesis import strategies as st
from modes import SETS, Mode

import hpcocp
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.bounds.cost.conclusions import Conclusion, cost_between
from hpcocp.bounds.judge import judge, judge_control
from hpcocp.discretisation.dofmap import Assembler
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO, Expr, Op, apply, coordinate, dot, external, polynomial, where
from hpcocp.expressions.parser import parse
from hpcocp.linalg.krylov import Krylov
from hpcocp.parallel.collective import largest, total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver

ARRAYS = ("state", "adjoint", "flux", "adjoint_flux", "error_means")
# Small errors leave the interval narrow, so that a missing term shows.
sizes = st.sampled_from([0, 1e-5, 1e-3, 1e-1, 10, 1e6])
garbage = st.tuples(st.integers(0, 1000), st.tuples(*[sizes] * 6))
ALL_GARBAGE, SLIGHT_GARBAGE = (0, (10,) * 6), (1, (1e-3,) * 6)


def spoiled(assembly, certificate, seed, noises):
    """With noise in every array and multiplier, which differs from rank to rank. Arrays that were absent are filled."""
    random, changes = np.random.default_rng([seed, assembly.comm.rank]), {}
    for name, noise in zip(ARRAYS, noises, strict=False):
        values = getattr(certificate, name)
        if values is None:
            values = 0 * (certificate.state if name == "adjoint" else certificate.flux)
        changes[name] = values + noise * (largest(assembly.comm, np.abs(values), 0) or 1) * random.normal(
            size=values.shape
        )
    count = len(assembly.controls.constraints)
    multipliers = certificate.multipliers + noises[-1] * random.normal(size=count)
    return replace(certificate, **changes, multipliers=multipliers, auxiliary=assembly.shared(AuxiliarySolver))


def random_control(assembly, seed, size):
    values = np.random.default_rng([seed, assembly.comm.rank]).normal(
        size=(assembly.mesh.local_cells, assembly.dimension + 1)
    )
    return polynomial(size * values, 1)


@pytest.mark.parametrize("admissible", SETS)
@pytest.mark.parametrize("cost", ["energy", "flux", "l2", "l2+energy+flux"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_garbage_gives_true_intervals_for_the_optimum_and_the_control(comm, dimension, cost, admissible):
    assert_true_for_garbage(comm, Mode(dimension, cost, admissible))


@pytest.mark.parametrize(
    "mode",
    [
        *(Mode(2, cost, "box", reaction=c) for cost in ("energy", "flux", "l2+energy+flux") for c in (3, 1e6)),
        *(Mode(2, cost, "free", biot=h) for cost in ("energy", "l2") for h in (1e-6, 1e-2, 1e8)),
        Mode(2, "l2+energy", "ball", reaction=1e-3, biot=1e-3),
        Mode(3, "l2", "box", biot=1e-3),
        Mode(3, "flux", "free", reaction=300),
    ],
    ids=str,
)
def test_garbage_with_a_reaction_or_robin_walls(comm, mode):
    assert_true_for_garbage(comm, mode)


@pytest.mark.parametrize(
    "mode",
    [
        Mode(2, "energy", "box and ball", is_bent=True),
        Mode(2, "flux", "budget", reaction=3, is_bent=True),
        Mode(2, "l2", "free", biot=1e-3, is_bent=True),
        pytest.param(Mode(3, "l2+energy", "free", biot=1, is_bent=True), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_garbage_on_curved_cells(comm, mode):
    assert_true_for_garbage(comm, mode)


@pytest.mark.ranks
@pytest.mark.parametrize("cost", ["energy", "l2"])
@pytest.mark.parametrize("name", ["state", "adjoint"])
@pytest.mark.parametrize("shift", [-1, 1e-2])
def test_a_constant_error_on_a_floating_domain(comm, cost, name, shift):
    """It has nearly no energy, and no gradient, so only ρ(1) shows it."""
    mode = Mode(2, cost, "free", biot=1e-3)
    with assembly_of(mode.problem(comm)) as assembly:
        assert assembly.discrete.floating
        best = best_proposal(assembly).certificate
        shifted = replace(best, **{name: (best.state if cost == "energy" else getattr(best, name)) + shift})
        assert mode.optimal_cost in judge(assembly.discrete, shifted).optimal_cost
        verdict = judge(assembly.discrete, replace(shifted, control=lambda *_: mode.control(-1.99)))
    assert mode.optimal_cost in verdict.optimal_cost
    assert mode.cost_of(-1.99) in verdict.control_cost


def assert_true_for_garbage(comm, mode):
    dimension, cost, admissible = mode.dimension, mode.cost, mode.admissible
    with assembly_of(replace(mode, cost=cost.split("+")[0]).problem(comm, degree=4 - dimension)) as assembly:
        best = best_proposal(assembly).certificate
    low, high = SETS[admissible]

    with assembly_of(mode.problem(comm, degree=4 - dimension)) as assembly:
        lifts = [lift for lift in Lift if assembly.discrete.liftings.offer(lift)]

        @settings(max_examples=8 if dimension == 2 else 2)
        @given(garbage, st.sampled_from([-0.5, 1.1, -7, 1e4]), st.sampled_from(lifts), st.booleans())
        @example(ALL_GARBAGE, 1e4, lifts[-1], False)
        @example(SLIGHT_GARBAGE, 1.1, Lift.BOUNDARY, True)
        def check(spoiling, c, lift, split):
            certificate = replace(
                spoiled(assembly, best, *spoiling), lift=lift, control=lambda *_: mode.control(c), split=split
            )
            clipped = min(max(c, -1), 2) if "box" in admissible else c
            if not low <= clipped <= high:
                with pytest.raises(hpcocp.SolverError, match="could not be shown to keep"):
                    judge(assembly.discrete, certificate)
                return
            verdict = judge(assembly.discrete, certificate)
            assert mode.optimal_cost in verdict.optimal_cost
            assert mode.cost_of(clipped) in verdict.control_cost
            assert mode.cost_of(clipped) in judge_control(assembly.discrete, certificate).control_cost

        check()


CASES = ["paper", "box-and-ball", "neumann", "heater", "layers", "flux", "free-target", "l2-box", "l2-observed"]


@pytest.mark.ranks
@pytest.mark.parametrize("case", [*CASES, "cube-neumann"])
def test_garbage_in_the_control_too(comm, case):
    known, cells = REFERENCES[case], {"paper": {"mesh__cells": 6}, "cube-neumann": {"mesh__cells": 2}}
    with assembly_of(load(case, comm, **cells.get(case, {}))) as assembly:
        best = best_proposal(assembly).certificate

        @settings(max_examples=8)
        @given(garbage, sizes, st.booleans())
        @example(SLIGHT_GARBAGE, 1e-3, True)
        def check(spoiling, size, split):
            def control(adjoint, flux):
                near = assembly.controls.unclipped_minimiser(adjoint, best.multipliers)
                return 0.99 * near + random_control(assembly, spoiling[0], size)

            try:
                verdict = judge(
                    assembly.discrete, replace(spoiled(assembly, best, *spoiling), control=control, split=split)
                )
            except hpcocp.SolverError as error:
                assert "control.radius" in str(error)
                assert spoiling != SLIGHT_GARBAGE or size > 1e-3
                return
            assert verdict.optimal_cost.lower - known["uncertainty"] <= known["optimal_cost"]
            assert known["optimal_cost"] <= verdict.control_cost.upper + known["uncertainty"]

        check()


@pytest.mark.ranks
@pytest.mark.parametrize("name", [*ARRAYS, "multipliers", "control"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, "shape"])
def test_numbers_that_are_none_are_refused_on_all_ranks(comm, name, fault):
    with assembly_of(Mode(2, "l2", "ball").problem(comm)) as assembly:
        best = best_proposal(assembly).certificate
        if name == "control":
            broken = random_control(assembly, 0, 1e3 if fault == "shape" else fault if comm.rank == 0 else 1)
            certificate = replace(best, control=lambda *_: broken)
        else:
            values = getattr(best, name)
            broken = np.concatenate([values, values]) if fault == "shape" else values + fault
            certificate = replace(best, **{name: broken}) if comm.rank == 0 else best
        with pytest.raises(hpcocp.SolverError):
            judge(assembly.discrete, certificate)


def with_faulty_systems(monkeypatch, spoil):
    make = OptimalitySystem.__init__
    monkeypatch.setattr(OptimalitySystem, "__init__", lambda self, points, lifting: make(self, points, spoil(lifting)))


def test_a_solver_that_forgets_the_dirichlet_data(comm, monkeypatch):
    """The state is 1, and so is J*."""
    case = {"mesh": {"shape": "rectangle", "cells": 4}, "state": {"dirichlet": {"all": 1}}}
    case |= {"control": {"lower": 0, "upper": 0}, "cost": {"tracking": "l2", "target": 0, "alpha": 1}}
    problem = hpcocp.build_problem(case, comm=comm)
    with_faulty_systems(monkeypatch, lambda lifting: replace(lifting, boundary_values=None))
    cost = hpcocp.solve(problem).optimal_cost
    assert 1 in cost
    assert cost.width > 0.1


def test_a_solver_that_halves_the_liftings_source(comm, monkeypatch):
    def halved(lifting):
        return replace(lifting, data=lifting.data + Integrand({Measure.CELLS: -0.5 * lifting.data.load[Measure.CELLS]}))

    with_faulty_systems(monkeypatch, halved)
    result = hpcocp.solve(load("paper", comm, mesh__cells=8))
    assert_reference(result.summary, "paper")
    assert result.optimal_cost.width > 0.1


def test_a_solver_that_leaves_the_control_unclipped(comm):
    with assembly_of(load("moving-box", comm)) as assembly:
        best, controls = best_proposal(assembly).certificate, assembly.controls
        verdict = judge(assembly.discrete, replace(best, control=lambda p, _: controls.unclipped_minimiser(p, ())))
        functions = [verdict.candidate.control.function, controls.lower, controls.upper]
        control, lower, upper = controls.simplices.sample(functions, rule(2, 4)[0])
    assert REFERENCES["moving-box"]["optimal_cost"] in verdict.optimal_cost
    assert np.all((lower <= control) & (control <= upper))


def reachable_arrays(value, seen):
    """All but those of the assemblers, which only solvers use."""
    if id(value) in seen or isinstance(value, Assembler):
        return []
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return [value]
    parts = list(value) if isinstance(value, list | tuple) else list(value.values()) if isinstance(value, dict) else []
    if isinstance(value, Expr):
        parts = [value.data, *value.arguments]
    elif type(value).__module__.startswith("hpcocp"):
        parts += getattr(value, "__dict__", {}).values()
    return [array for part in parts for array in reachable_arrays(part, seen)]


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_solver_cannot_write_to_what_the_judge_reads(comm, dimension):
    handed = []
    outputs = {"mean": {}, "flow": {"flow": "all"}, "probe": {"at": [0.5] * dimension, "radius": 0.3}}
    case = Mode(dimension, "l2", "box").problem(comm).case | {"outputs": outputs}
    with assembly_of(hpcocp.build_problem(case, comm=comm)) as assembly:
        best = best_proposal(assembly).certificate
        judge(assembly.discrete, replace(best, control=lambda *functions: handed.extend(functions) or ZERO))
        assert assembly.discrete.outputs.means.norms[0] >= 1
        arrays = reachable_arrays([assembly.discrete, handed], set())
    assert len(arrays) > 40
    assert not [array.shape for array in arrays if array.flags.writeable]


def test_the_judge_keeps_its_own_copy_of_the_control(comm):
    with assembly_of(Mode(2, "l2", "free").problem(comm)) as assembly:
        buffer, cells = np.full((assembly.mesh.local_cells, 1), 3.0), assembly.geometry.cells
        verdict = judge(
            assembly.discrete, Certificate(Lift.BOUNDARY, None, None, control=lambda *_: polynomial(buffer[:], 0))
        )
        buffer[:] = 1
        assert integral(cells, verdict.candidate.control.function) == pytest.approx(3)


@pytest.mark.ranks
def test_a_recipe_that_is_not_what_it_claims_to_be(comm):
    mode, disc = Mode(2, "energy", "free"), parse("x*x + y > 0.613", 2)
    with assembly_of(mode.problem(comm)) as assembly:
        best = best_proposal(assembly).certificate

        def cost(control):
            return judge(assembly.discrete, replace(best, control=lambda *_: control)).control_cost

        assert cost(apply(Op.MIN, 5, 0, disc)) == cost(where(disc, 5, 0))
        for broken in (where(coordinate(0), 1, 2), parse("1/x", 2), parse("sqrt(x - 2)", 2), external(np.sum)):
            with pytest.raises(hpcocp.SolverError, match="proposed control"):
                cost(broken)


def test_a_control_that_was_admitted_for_another_problem_is_refused(comm):
    with assembly_of(Mode(2, "l2", "free").problem(comm)) as assembly:
        best = best_proposal(assembly).certificate
        control = judge(assembly.discrete, best).candidate.control
    with (
        assembly_of(Mode(2, "l2", "box").problem(comm)) as assembly,
        pytest.raises(hpcocp.SolverError, match="another"),
    ):
        judge_control(assembly.discrete, best, control)


@pytest.mark.parametrize(("control", "multiplier"), [("s", 1.0), ("3*s", 0.5), ("3*s", 2.0)])
def test_a_faulty_search_cannot_change_a_given_control(comm, monkeypatch, control, multiplier):
    monkeypatch.setattr("hpcocp.case.given_control.find_multipliers", lambda *_, **__: np.array([multiplier]))
    with pytest.raises(hpcocp.SolverError, match="projection failed"):
        hpcocp.certify(Mode(2, "l2", "ball").problem(comm), control, project=True)


def test_a_lifting_by_a_target_that_misses_the_dirichlet_data_is_refused(comm):
    with assembly_of(load("l2-mother", comm, cost__target="1 + x")) as assembly:
        certificate = replace(best_proposal(assembly).certificate, lift=Lift.TARGET)
        with pytest.raises(hpcocp.SolverError, match="Dirichlet data"):
            judge(assembly.discrete, certificate)


@pytest.mark.parametrize("case", CASES)
def test_loosely_solved_systems_only_widen(comm, case, monkeypatch):
    problem, solve = load(case, comm), Krylov.solve
    sharp = hpcocp.solve(problem).optimal_cost
    monkeypatch.setattr("hpcocp.solvers.optimisation.semismooth_newton.MAX_STEPS", 1)
    monkeypatch.setattr(Krylov, "solve", lambda self, load, *_, **__: solve(self, load, 0.5) / 2)
    monkeypatch.setattr("hpcocp.solvers.pde.solver_choice.MOST_FACTORISED", {2: 0})
    loose = hpcocp.solve(problem)
    assert_encloses(loose.summary, REFERENCES[case]["optimal_cost"], REFERENCES[case]["uncertainty"])
    assert loose.optimal_cost.width > 2 * sharp.width


def test_a_control_just_outside_the_ball_is_not_certified(comm):
    with assembly_of(load("ball", comm)) as assembly:
        best = best_proposal(assembly).certificate
        outside = replace(best, control=lambda p, _: 1.0001 * assembly.controls.minimiser(p, best.multipliers))
        with pytest.raises(hpcocp.SolverError, match="keep control"):
            judge(assembly.discrete, outside)


@pytest.mark.parametrize(("lower", "upper"), [(2, 1), (-2, -1), (np.nan, 1), (0, np.nan), (0, np.inf)])
def test_ends_that_cross_or_overflow_are_no_result(lower, upper):
    with pytest.raises(hpcocp.SolverError):
        cost_between(lower, upper, 0.0)


@pytest.mark.ranks
def test_levels_that_contradict_each_other_end_the_run(comm, monkeypatch):
    """A fault in the judge itself shifts the second level's intervals."""
    shifts = iter([0, 1])

    def shifted(verdict):
        shift = next(shifts)
        return Conclusion(*[verdict.optimal_cost + hpcocp.Interval(shift, shift)] * 2)

    monkeypatch.setattr("hpcocp.bounds.cost.conclusions.Judgement.conclusion", property(shifted))
    with pytest.raises(hpcocp.SolverError, match="contradict"):
        hpcocp.solve(load("lshape", comm, solver__tolerance=1e-4))


def test_plain_quadrature_would_miss(comm):
    """With a fixed rule of degree 2k + 4 for Λ, the same interval no longer holds J*."""
    exact = REFERENCES["paper"]["optimal_cost"]
    with assembly_of(load("paper", comm, solver__degree=3)) as assembly:
        verdict = judge(assembly.discrete, best_proposal(assembly).certificate)
        candidate, interval, source = (
            verdict.candidate,
            verdict.optimal_cost,
            assembly.discrete.data.load[Measure.CELLS],
        )
        p, v, cells = candidate.adjoint, candidate.control.function, assembly.geometry.cells
        slope, state_slope = map(assembly.geometry.gradient, (p, candidate.state))
        density = dot(slope, slope) + 2 * ((source + v) * p - dot(state_slope, slope)) + 0.05 * v**2
        points, weights = rule(2, 10)
        plain = total(comm, cells.measures * (cells.sample([density], points)[0] @ weights))
    assert exact in interval
    assert 100 * interval.width < abs(plain - exact) < 1e-4
