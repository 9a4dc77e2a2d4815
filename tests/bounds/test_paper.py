"""The paper's identities, minimisers and algorithms."""

from dataclasses import replace
from math import pi

import numpy as np
import pytest
import scipy.optimize
from helpers import REFERENCES, assembly_of, assert_reference, best_proposal, integral, load, solve, system_of
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.admit import admit
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.bounds.cost.lower_bound import against_the_best
from hpcocp.bounds.judge import judge, judge_control
from hpcocp.bounds.majorant.majorant import majorant
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.expressions.expression import ZERO, constant, dot, minus, plus
from hpcocp.expressions.parser import parse
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.kkt.select_system import optimality_system
from hpcocp.solvers.optimisation.line_search import golden_section
from hpcocp.solvers.optimisation.outer_loops import exact_load
from hpcocp.solvers.paper.alternation import (
    best_control,
    best_weights,
    paper_certificate,
    reaction_diffusion_certificate,
)
from hpcocp.solvers.pde.flux_equilibration import FluxSolver
from hpcocp.solvers.proposal import propose_for_control
from hpcocp.solvers.warm_start import WarmStart

WAVE = "sin(pi*x)*sin(pi*y)"


def energy(assembly, function):
    slope = assembly.geometry.gradient(function)
    return integral(assembly.geometry.cells, dot(slope, slope))


def test_mikhlins_identity(comm):
    """J(v) = L(v, q) + |||y(v) − q|||², where the judge's lower bound on J(v) is L."""
    with assembly_of(
        load("lshape", comm, mesh__shape="rectangle", state__source=0, cost__target="x*(1 - x)*y*(1 - y)")
    ) as assembly:
        state, control = parse(WAVE, 2), parse(f"2*pi^2*{WAVE}", 2)
        certificate = replace(propose_for_control(system_of(assembly), control).certificate, control=lambda *_: control)
        cost = energy(assembly, state - assembly.problem.cost[0].target.on(assembly.mesh)) + 0.1 * pi**4
        verdict = judge_control(assembly.discrete, certificate)
        error = energy(assembly, state - verdict.candidate.state)
    assert cost - verdict.control_cost.lower == pytest.approx(error, rel=0.02)
    assert error < verdict.majorant.value.upper**2 < 2 * error


def test_the_error_measure_has_three_terms(comm):
    """|||y(v) − y(u)|||² + α‖v − u‖² + ⟨J′(u), v − u⟩ = J(v) − J*. Here u = 1 is at its bound, and y(u) = 0."""
    case = {"state__source": -1, "control__upper": 1, "cost__control_target": 3, "cost__alpha": 0.25}
    problem = load("lshape", comm, mesh__shape="rectangle", **case, solver__degree=4)
    found = hpcocp.certify(problem, f"1 - {WAVE}").control_error_squared
    terms = 1 / (8 * pi**2), 0.25 / 4, 2 * 0.25 * (1 - 3) * -4 / pi**2
    assert sum(terms) in found
    assert found.width < 1e-9


def test_the_printed_neumann_majorant_is_no_bound(comm):
    """y = 3x − x² has the energy 13/3. With τ = 0 the residuals are r = 2 and s = 1 on one side."""
    case = {"state__dirichlet": {"left": 0}, "state__source": 2, "state__neumann": {"right": 1}}
    with assembly_of(load("lshape", comm, mesh__shape="rectangle", **case)) as assembly:
        found = majorant(assembly.discrete, assembly.discrete.data, Flux((ZERO, ZERO), ZERO), split=False)
    printed = (1 + 1 / 100) * (found.parts[1] ** 2 + found.parts[2] ** 2)
    assert printed < 13 / 3 < found.value.upper**2


@pytest.mark.parametrize("case", ["moving-box", "box-and-ball"])
def test_the_projection_minimises_the_lower_bound(case):
    """At each point, v̂ is what a numerical search finds, and the bracket is what v costs more than that."""
    with assembly_of(load(case, MPI.COMM_SELF, mesh__cells=3)) as assembly:
        controls, random = assembly.controls, np.random.default_rng(0)
        multipliers = [0.04] * len(controls.constraints)
        given = {"multipliers": multipliers, "control": lambda *_: parse("1.5*sin(3*x + y)", 2)}
        candidate = admit(
            assembly.discrete, Certificate(Lift.BOUNDARY, random.normal(0, 0.5, assembly.space.size), None, **given)
        )
        found = [
            controls.minimiser(candidate.adjoint, multipliers),
            against_the_best(controls, candidate.control.function, candidate.adjoint, candidate.multipliers).bracket[
                Measure.CELLS
            ],
        ]
        data = [candidate.adjoint, candidate.control.function, controls.alpha, controls.target]
        rows = controls.simplices.sample([*found, *data, controls.lower, controls.upper], rule(2, 3)[0])

    kinds = set()
    for best, excess, p, v, alpha, target, lower, upper in rows.reshape(len(rows), -1).T:

        def cost(w, p=p, alpha=alpha, target=target):
            return 2 * p * w + alpha * (w - target) ** 2 + sum(multipliers) * w**2

        numerical = scipy.optimize.minimize_scalar(cost, bounds=(lower, upper), options={"xatol": 1e-10})
        assert best == pytest.approx(numerical.x, abs=1e-6)
        assert excess == pytest.approx(cost(v) - numerical.fun, abs=1e-6)
        kinds.add("lower" if best == lower else "upper" if best == upper else "free")
    assert kinds == {"lower", "free", "upper"}


@pytest.mark.parametrize("case", ["moving-box", "box-and-ball"])
def test_newtons_projection_minimises_the_discrete_lower_bound(case):
    with assembly_of(load(case, MPI.COMM_SELF, mesh__cells=1, solver__degree=1)) as assembly:
        points = system_of(assembly).points
        adjoint = np.random.default_rng(0).normal(0, 0.3, (2, len(points.weights)))
        radius, shape = assembly.problem.case["control"].get("radius"), adjoint.shape
        closed = points.projected(points.parabola(adjoint), points.limits)[0]

        def cost(v):
            return points.integral(
                2 * adjoint * v.reshape(shape) + points.alpha * (v.reshape(shape) - points.target) ** 2
            )

        box = scipy.optimize.Bounds(*((bound + 0 * adjoint).ravel() for bound in (points.lower, points.upper)))
        ball = [{"type": "ineq", "fun": lambda v: radius**2 - points.integral(v.reshape(shape) ** 2)}] if radius else []
        numerical = scipy.optimize.minimize(
            cost, 0 * closed.ravel(), bounds=box, constraints=ball, tol=1e-14, options={"maxiter": 2000}
        )
    assert cost(closed) == pytest.approx(numerical.fun, rel=1e-7)


def test_the_best_beta():
    flux_term, residual_term = 0.7, 0.02
    numerical = scipy.optimize.minimize_scalar(
        lambda b: (1 + b) * flux_term**2 + (1 + 1 / b) * residual_term**2, bounds=(1e-6, 10)
    )
    weights = best_weights(np.array([flux_term, residual_term, 0]))
    assert weights[1] / weights[0] == pytest.approx(numerical.x, abs=1e-4)


@pytest.mark.parametrize("case", [pytest.param("paper", marks=pytest.mark.slow), "ball", "neumann"])
def test_the_best_flux_and_control_of_the_upper_bound(comm, case):
    """A numerical search along a random direction finds no better τ, and none along a segment a better v."""
    weights = np.array([0.6, 0.3, 0.1])
    with assembly_of(load(case, comm, mesh__cells=4, solver__bound_steps=1)) as assembly:
        system, geometry, support = system_of(assembly), assembly.geometry, assembly.controls
        given = admit(
            assembly.discrete, Certificate(Lift.BOUNDARY, None, None, control=lambda *_: constant(0.5))
        ).control
        candidate = admit(assembly.discrete, paper_certificate(system, given, False), given)
        system, fluxes = optimality_system(system.points, Lift.TARGET), assembly.discrete.fluxes

        def upper(control, flux):
            residual = assembly.form.residual(
                candidate.lifting.data + support.integrand(control), candidate.discrete_state
            )
            misfit = minus(flux.field, residual.gradient)
            inside = (
                dot(misfit, misfit) / weights[0]
                + (assembly.friedrichs * (residual.load[Measure.CELLS] + flux.divergence)) ** 2 / weights[1]
            )
            outside = (
                assembly.trace * (residual.load[Measure.NEUMANN] - dot(flux.field, geometry.normal))
            ) ** 2 / weights[2]
            penalty = integral(support.simplices, support.alpha * (control - support.target) ** 2, 1e-7)
            return integral(geometry.cells, inside, 1e-7) + integral(geometry.neumann, outside) + penalty

        solver = FluxSolver(
            assembly,
            weights[1] / weights[0] / assembly.friedrichs**2,
            assembly.trace and weights[2] / weights[0] / assembly.trace**2,
        )
        coefficients, _ = solver.solve(exact_load(system, given.function), ZERO, system.lifting_moments, 1e-9)
        solver.close()
        flux = fluxes.function(coefficients)
        noise = fluxes.function(np.random.default_rng(comm.rank).normal(size=coefficients.shape))

        def moved(t):
            return Flux(plus(flux.field, tuple(t * c for c in noise.field)), flux.divergence + t * noise.divergence)

        assert golden_section(lambda t: upper(given.function, moved(t - 0.01)), 0.02, 20) == pytest.approx(
            0.01, abs=1e-5
        )
        recipe = best_control(system, system.solution(system.start(WarmStart())), coefficients, weights)
        best = support.clipped(recipe(candidate.adjoint, flux))
        for other in (given.function, support.clipped(parse("1 - 2*x", 2))):
            assert golden_section(lambda t, w=other: upper(best + t * (w - best), flux), 1.0, 15) < 1e-3


def test_the_reaction_diffusion_majorant(comm):
    """The gap is the paper's majorant with ν, minimised numerically over ν and β."""
    with assembly_of(
        load("unconstrained", comm, solver__bound="reaction-diffusion", solver__bound_tolerance=1e-9)
    ) as assembly:
        verdict = judge(assembly.discrete, reaction_diffusion_certificate(best_proposal(assembly)))
        candidate, cells, source = (
            verdict.candidate,
            assembly.geometry.cells,
            assembly.discrete.data.load[Measure.CELLS],
        )
        misfit = minus(candidate.flux.field, assembly.geometry.gradient(candidate.state))
        flux_term = integral(cells, dot(misfit, misfit))
        residual = integral(
            cells, (candidate.flux.divergence + source + assembly.controls.minimiser(candidate.adjoint, ())) ** 2
        )

    def printed(parameters):
        beta, nu = np.exp(parameters)
        return (1 + beta) * flux_term + (
            (1 + 1 / beta) * (assembly.friedrichs * nu) ** 2 + 0.02 * (1 - nu) ** 2
        ) * residual

    least = scipy.optimize.minimize(lambda p: np.log(printed(p)), [0, -1], method="Nelder-Mead")
    assert verdict.optimal_cost.width - verdict.gap.allowance == pytest.approx(printed(least.x), rel=0.01)
    assert REFERENCES["unconstrained"]["optimal_cost"] in verdict.optimal_cost


@pytest.mark.parametrize(("degree", "excess"), [(1, 0.13), pytest.param(2, 1.5e-3, marks=pytest.mark.slow)])
def test_algorithm_1(comm, degree, excess):
    result = solve("paper", comm, solver__degree=degree, solver__bound="paper")
    assert_reference(result.summary, "paper")
    assert result.optimal_cost.upper - REFERENCES["paper"]["optimal_cost"] == pytest.approx(excess, rel=0.05)


@pytest.mark.parametrize(
    "case",
    [
        "moving-box",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("box-and-ball", "neumann", "flux", "cube-neumann")),
    ],
)
def test_algorithm_1_may_also_minimise_over_the_control(comm, case):
    small = {"mesh__cells": 2 if "cube" in case else 6, "solver__bound": "paper", "solver__bound_steps": 6}
    fixed, free = (solve(case, comm, **small, solver__minimise_control=flag) for flag in (False, True))
    assert_reference(fixed.summary, case)
    assert_reference(free.summary, case)
    assert free.optimal_cost.upper < 1.01 * fixed.optimal_cost.upper


@pytest.mark.parametrize(
    "case", ["moving-box", pytest.param("box-and-ball", marks=pytest.mark.slow), "neumann", "l2-box"]
)
def test_algorithm_2(comm, case):
    summary = solve(case, comm, solver__method="projected-gradient", solver__gradient_steps=8).summary
    first, *_, last = summary["iterates"]
    exact = REFERENCES[case]["optimal_cost"]
    assert all(row["optimal_lower"] <= exact <= row["control_upper"] for row in summary["iterates"])
    assert first["error_squared_lower"] > 10 * last["error_squared_upper"]
    assert last["control_upper"] < 1.01 * exact


def test_algorithm_2_under_adaptivity(comm):
    result = solve(
        "neumann", comm, solver__method="projected-gradient", solver__tolerance=5e-5, solver__gradient_steps=6
    )
    assert_reference(result.summary, "neumann")
    assert result.status == "done"
    assert len(result.summary["levels"]) > 1
