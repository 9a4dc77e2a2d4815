"""The judge must be right about bad candidates too."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import REFERENCES, assert_encloses, level_of, load, system_of
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.cost import judge
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import dot, plus
from hpcocp.fields.parser import parse
from hpcocp.parallel.collective import total
from hpcocp.parallel.krylov import Krylov
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.proposal import inside_ball, propose_by_newton, propose_for_fields

CASES = ["paper", "box-and-ball", "neumann", "heater", "layers", "flux", "free-target", "l2-box", "l2-observed"]
sizes = st.sampled_from([0, 1e-5, 1e-3, 1e-1, 10])


@settings(max_examples=60)
@given(st.sampled_from(CASES), st.integers(1, 3), sizes, sizes, sizes, st.booleans(), st.integers(0, 1000))
def test_spoiled_candidates_still_enclose(case, degree, state_noise, flux_noise, control_noise, split, seed):
    random, known = np.random.default_rng(seed), REFERENCES[case]
    with level_of(
        load(case, MPI.COMM_SELF, solver__degree=degree, **({"mesh__cells": 6} if case == "paper" else {}))
    ) as level:
        system = system_of(level)
        best = propose_by_newton(system, {})
        x = system.start(best.fields.start)
        fields = system.fields(x + state_noise * np.abs(x).max() * random.normal(size=len(x)))
        wanted = best.candidate.control + control_noise * parse(f"sin({seed % 7}*x + y)", 2)

        def control(shrinkage):
            return level.support.clipped(wanted / (1 + shrinkage))

        candidate = propose_for_fields(system, fields, control(inside_ball(level, control, 0.0, 1.0)))

        def spoiled(flux):
            shape = (level.mesh.local_cells, len(level.fluxes.basis))
            noise = level.fluxes.function(flux_noise * 0.01 * random.normal(size=shape))
            return flux and Flux(plus(flux.field, noise.field), flux.divergence + noise.divergence)

        multiplier = best.candidate.multiplier * random.uniform(0, 2)
        candidate = replace(
            candidate, flux=spoiled(candidate.flux), adjoint_flux=spoiled(candidate.adjoint_flux), multiplier=multiplier
        )
        verdict = judge(level, candidate, split=split)
    assert (
        verdict.optimal_cost.lower - known["uncertainty"]
        <= known["optimal_cost"]
        <= verdict.optimal_cost.upper + known["uncertainty"]
    )


@pytest.mark.parametrize("case", CASES)
def test_loosely_solved_systems_only_widen(comm, case, monkeypatch):
    problem, solve = load(case, comm), Krylov.solve
    sharp = hpcocp.solve(problem).optimal_cost
    monkeypatch.setattr("hpcocp.solvers.newton.MAX_STEPS", 1)
    monkeypatch.setattr(Krylov, "solve", lambda self, load, tolerance: solve(self, load, 0.5) / 2)
    loose = hpcocp.solve(problem)
    assert_encloses(loose.summary, REFERENCES[case]["optimal_cost"], REFERENCES[case]["uncertainty"])
    assert loose.optimal_cost.width > 2 * sharp.width


def test_a_control_outside_the_ball_is_not_certified(comm):
    with level_of(load("ball", comm)) as level:
        candidate = propose_by_newton(system_of(level), {}).candidate
        with pytest.raises(hpcocp.SolverError, match="inside the ball"):
            judge(level, replace(candidate, control=1.0001 * candidate.control))


def test_plain_quadrature_would_miss(comm):
    """With a fixed rule of degree 2k + 4 for Λ, the same interval no longer holds J*."""
    exact = REFERENCES["paper"]["optimal_cost"]
    with level_of(load("paper", comm, solver__degree=3)) as level:
        candidate = propose_by_newton(system_of(level), {}).candidate
        interval = judge(level, candidate).optimal_cost
        p, v, cells = candidate.adjoint, candidate.control, level.geometry.cells
        slope, state_slope = map(level.geometry.gradient, (p, candidate.state))
        density = dot(slope, slope) + 2 * ((level.source + v) * p - dot(state_slope, slope)) + 0.05 * v**2
        points, weights = rule(2, 10)
        plain = total(comm, cells.measures * (cells.sample([density], points)[0] @ weights))
    assert exact in interval
    assert 100 * interval.width < abs(plain - exact) < 1e-4
