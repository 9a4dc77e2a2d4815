"""The bound on the state's error in L², against states that are known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import assembly_of, integral, system_of
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.admit import admit
from hpcocp.bounds.l2_error.h2_regularity import error_by_regularity, is_regular
from hpcocp.bounds.majorant.majorant import majorant
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO
from hpcocp.expressions.parser import parse
from hpcocp.solvers.optimisation.outer_loops import exact_load
from hpcocp.solvers.pde.assembly import Load
from hpcocp.solvers.proposal import certificate_for

SINES = "sin(pi*x)*sin(pi*y)"
# Each exact state, with its mesh and its equation.
STATES = {
    SINES: ({"shape": "rectangle"}, {"source": f"2*pi^2*{SINES}"}),
    "sin(pi*x/3)*sin(pi*y)": (
        {"shape": "rectangle", "size": [3, 1]},
        {
            "conductivity": [[0.09, 0.012], [0.012, 0.01]],
            "source": "0.02*pi^2*sin(pi*x/3)*sin(pi*y) - 0.008*pi^2*cos(pi*x/3)*cos(pi*y)",
        },
    ),
    "sin(2*x)*exp(y)": (
        {"shape": "rectangle"},
        {
            "conductivity": [[50, 0], [0, 20]],
            "source": "180*sin(2*x)*exp(y)",
            "dirichlet": {"left": 0},
            "neumann": {"right": "100*cos(2)*exp(y)", "top": "20*sin(2*x)*exp(1)", "bottom": "-20*sin(2*x)"},
        },
    ),
    f"{SINES}*cos(pi*z)": (
        {"shape": "box"},
        {"source": f"3*pi^2*{SINES}*cos(pi*z)", "dirichlet": dict.fromkeys(["left", "right", "bottom", "top"], 0)},
    ),
}


def problem_of(comm, mesh, state, degree=2, **sections):
    case = {"mesh": mesh, "state": state, "cost": {"tracking": "l2", "target": 1, "alpha": 1}} | sections
    return hpcocp.build_problem(case | {"solver": {"degree": degree}}, comm=comm)


def errors(comm, exact, cells, degree, state_factor=1, load_factor=1, spoil=lambda means: means):
    """The true ‖e‖, its bound by duality, and c_Ω M_y."""
    mesh, state = STATES[exact]
    with assembly_of(problem_of(comm, mesh | {"cells": cells}, state, degree)) as assembly:
        system = system_of(assembly)
        data = exact_load(system, ZERO)
        solution = system.solution(state_factor * system.respond(assembly.load_vector(data)))
        factors = {Measure.CELLS: load_factor, Measure.NEUMANN: 1 / load_factor}
        data = Load({measure: factor * data[measure] for measure, factor in factors.items()})
        discrete, certificate = assembly.discrete, certificate_for(system, solution, data)
        candidate = admit(discrete, replace(certificate, control=lambda *_: ZERO))
        residual, flux = candidate.state_residual(discrete), candidate.flux
        true = math.sqrt(integral(assembly.geometry.cells, (candidate.state - parse(exact, assembly.dimension)) ** 2))
        plain = assembly.friedrichs * majorant(discrete, residual, flux).value.upper
        return true, error_by_regularity(discrete, residual, flux, spoil(certificate.error_means)).value.upper, plain


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("exact", list(STATES)[:3])
def test_the_bound_gains_a_power_of_h(comm, exact, degree):
    coarse, fine = (errors(comm, exact, cells, degree) for cells in (12, 24))
    assert coarse[0] < coarse[1] and fine[0] < fine[1] < fine[2] / 2
    assert math.log2(coarse[1] / fine[1]) > degree + 0.8


factors = st.sampled_from([1, 1, 1.001, 0.9, -1])


@settings(max_examples=40)
@given(st.sampled_from(list(STATES)), st.integers(1, 3), factors, factors, st.sampled_from([1, 1, 0, 0.9, -1, 3]))
def test_spoiled_states_fluxes_and_corrections_are_still_bounded(exact, degree, state, flux, correction):
    cells = 3 if "z" in exact else 16
    true, bound, _ = errors(MPI.COMM_SELF, exact, cells, degree, state, flux, lambda means: correction * means)
    assert true < bound


def test_the_bound_is_all_but_attained_by_the_first_eigenfunction(comm):
    """With q = 0, τ = 0 and no correction, c_Ω²‖r̄‖ is nearly ‖e‖; with the true τ, c_Ω‖m‖ is."""
    for load_factor in (1e-9, 1):
        true, bound, _ = errors(comm, SINES, 64, 2, 0, load_factor, lambda means: None)
        assert true < bound < 1.1 * true


@pytest.mark.ranks
def test_bubbles_are_continuous_and_vanish_on_the_dirichlet_boundary(comm):
    """Then Green's formula holds for every field whose normal component vanishes on Γ_N."""
    with assembly_of(problem_of(comm, {"shape": "box", "cells": 2}, STATES[f"{SINES}*cos(pi*z)"][1])) as assembly:
        traces, cells = assembly.discrete.fluxes.traces, assembly.geometry.cells
        w = traces.bubbles(np.random.default_rng(comm.rank).uniform(1, 2, traces.size // traces.per_facet))
        slope = assembly.geometry.gradient(w)
        flow = slope[0] * parse("x*x*y", 3) + slope[1] * parse("y*z", 3) + slope[2] * parse("z*(1 - z)", 3)
        assert integral(cells, flow) == pytest.approx(-integral(cells, w * parse("2*x*y + 1 - z", 3)), rel=1e-11)


@pytest.mark.parametrize(
    ("shape", "state"),
    [
        ("lshape", {}),
        ("fichera", {}),
        ("rectangle", {"conductivity": {"west": 2, "default": 1}}),
        ("rectangle", {"dirichlet": {"half": 0}}),
        ("rectangle", {"dirichlet": {"left": 0}, "conductivity": [[2, 1], [1, 2]]}),
    ],
)
def test_singular_dual_problems_are_recognised(comm, shape, state):
    sets = {"regions": {"west": "x < 0.5"}, "boundaries": {"half": "x < 0.5"}}
    with assembly_of(problem_of(comm, {"shape": shape, "cells": 4}, state, **sets)) as assembly:
        assert not is_regular(assembly.discrete)


def test_the_upper_bound_stays_sharp_at_a_small_alpha(comm):
    """Tracking 1 on the unit square: each eigenfunction has a problem of its own, so J* is a series."""
    alpha, odd = 1e-7, np.arange(1, 2000, 2)
    squares, eigenvalues = (8 / np.pi**2 / np.outer(odd, odd)) ** 2, np.pi**2 * np.add.outer(odd**2, odd**2)
    exact = 1 - np.sum(squares / (1 + alpha * eigenvalues**2))
    case = {"mesh": {"shape": "rectangle", "cells": 32}, "cost": {"tracking": "l2", "target": 1, "alpha": alpha}}
    interval = hpcocp.solve(hpcocp.build_problem(case, comm=comm)).optimal_cost
    assert exact in interval
    assert interval.width < 3 * (exact - interval.lower)
