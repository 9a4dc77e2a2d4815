"""The bound by duality without regularity: against dense eigenproblems, and errors that are known exactly."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import assembly_of, integral, system_of
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.admit import admit
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate
from hpcocp.bounds.cost.lower_bound import ControlComparison
from hpcocp.bounds.cost.remainder import Deficit
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.bounds.l2_error import constant_cache, weighted_norm
from hpcocp.bounds.l2_error import duality_constant as constant_module
from hpcocp.bounds.l2_error.aubin_nitsche import AubinNitsche
from hpcocp.bounds.l2_error.duality_constant import LEAK, duality_constant
from hpcocp.bounds.l2_error.far_errors import seen_share
from hpcocp.bounds.l2_error.saddle_point import Parameters, SaddlePoint
from hpcocp.bounds.majorant.majorant import majorant
from hpcocp.expressions.expression import ONE, ZERO
from hpcocp.expressions.parser import parse
from hpcocp.linalg.factorisation import Factorisation
from hpcocp.mesh.refinement import refine
from hpcocp.presentation.wording import verdict
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.solvers.optimisation.outer_loops import exact_load
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver
from hpcocp.solvers.pde.observation import Observation
from hpcocp.solvers.proposal import certificate_for

JUMP = {"east": 200, "default": 1}
ROBIN = {"conductivity": JUMP, "robin": {"coefficient": 0.5}, "dirichlet": {"left": 0}}
# The shape, the state equation, and the term.
KINDS = {
    "a corner": ("lshape", {}, {}),
    "a good conductor on a stem": ("lshape", {"conductivity": JUMP, "dirichlet": {"left": 0}}, {"on": "east"}),
    "Robin walls": ("lshape", ROBIN, {}),
    "a surface, partly Dirichlet": ("lshape", ROBIN, {"on": "all"}),
    "floating": ("lshape", {"conductivity": JUMP, "robin": {"coefficient": 1e-4}}, {"on": "top", "weight": "2 + x"}),
    "a huge h": ("lshape", {"robin": {"coefficient": "1e6*(2 + x)"}}, {}),
    "a reaction and a weight": ("lshape", {"reaction": "3*(1 + x*x)", "dirichlet": {}}, {"weight": "exp(3*x)"}),
    "a graded, sheared A": ("lshape", {"conductivity": [["2 + x", "0.5*y"], ["0.5*y", "3 - x*y"]]}, {}),
    "a jump within cells": ("lshape", {"conductivity": "where(x + 0.3*y > 0.1, 30, 1)"}, {}),
    "Fichera's corner": ("fichera", ROBIN, {"on": "east"}),
    "a surface in 3D": ("fichera", ROBIN, {"on": "top"}),
}


def problem_of(comm, kind, cells=None, degree=None):
    shape, state, term = KINDS[kind]
    flat = shape == "lshape"
    case = {
        "mesh": {"shape": shape, "cells": cells or (8 if flat else 4)},
        "regions": {"east": "x > 0"},
        "boundaries": {"left": "x < -1 + 1e-9", "top": "y > 1 - 1e-9"},
        "state": state,
        "cost": {"tracking": "l2", "target": 0, "alpha": 1} | term,
        "solver": {"degree": degree or (3 if flat else 2)},
    }
    return hpcocp.build_problem(case, comm=comm)


def norm_of(assembly):
    return weighted_norm.norm_of_term(assembly.problem, assembly.problem.cost[0])


def dense(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


class Conforming:
    """The solvers' matrices of the state's space, with the true A, c, h and w. The constants use none of them."""

    def __init__(self, assembly):
        assembler, norm = assembly.space.assembler, norm_of(assembly)
        self.stiffness, self.hats = dense(assembly.stiffness), dense(assembly.prolongation)
        self.mass = dense(
            assembly.own(assembler.matrix(assembler.entries(Observation(assembly, ZERO).terms(assembly.space))))
        )
        total = integral(norm.simplices(assembly.geometry), norm.weight.on(assembly.mesh))
        self.mean = assembly.load_vector(assembly.load(norm.integrand(assembly.mesh, ONE), 1e-6)) / math.sqrt(total)
        self.integrals = self.hats.T @ assembly.load_vector(assembly.load(assembly.controls.integrand(ONE)))

    def most(self, norm, energy, constraints):
        """The largest ratio of two forms where some functionals vanish, and its function."""
        basis = (
            scipy.linalg.null_space(np.reshape(constraints, (-1, len(norm)))) if len(constraints) else np.eye(len(norm))
        )
        last = [basis.shape[1] - 1] * 2
        (value,), vectors = scipy.linalg.eigh(basis.T @ norm @ basis, basis.T @ energy @ basis, subset_by_index=last)
        return value, basis @ vectors[:, 0]

    def worst_orthogonal(self, centred):
        norm = self.mass - np.outer(self.mean, self.mean) * centred
        functionals = self.hats.T @ self.stiffness
        return self.most(norm, self.stiffness, functionals / np.abs(functionals).max(axis=1, keepdims=True))


@pytest.mark.parametrize("kind", KINDS)
def test_the_constants_lie_above_conforming_values_and_near_them(kind):
    with assembly_of(problem_of(MPI.COMM_SELF, kind)) as assembly:
        found, conforming = duality_constant(assembly.form, norm_of(assembly)), Conforming(assembly)
    centred = found.total_weight is not None
    below, _ = conforming.worst_orthogonal(centred)
    assert below < found.on_energy < (25 if kind == "a jump within cells" else 10) * below

    # The whole inequality, for functions that are not orthogonal.
    tested = conforming.hats.T @ conforming.stiffness
    form = found.on_energy * conforming.stiffness + found.on_residual * tested.T @ (
        tested / conforming.integrals[:, None]
    )
    ratio, _ = conforming.most(conforming.mass, form, [conforming.mean] * centred)
    assert 0.04 < ratio < (1 - LEAK * centred) ** -2


def test_the_mean_is_split_off_where_it_is_the_weakest_mode(comm):
    with assembly_of(problem_of(comm, "a good conductor on a stem")) as assembly:
        found = duality_constant(assembly.form, norm_of(assembly))
        assert found.total_weight == pytest.approx(integral(norm_of(assembly).simplices(assembly.geometry), ONE))
        assert found.on_energy < 1e-3 * assembly.friedrichs**2


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["Robin walls", "floating", "a surface in 3D"])
def test_the_constants_do_not_depend_on_the_ranks(comm, kind):
    found = []
    for each in (comm, MPI.COMM_SELF):
        with assembly_of(problem_of(each, kind)) as assembly:
            found.append(duality_constant(assembly.form, norm_of(assembly)).on_energy)
    assert found[0] == pytest.approx(found[1], rel=0.03)


@pytest.mark.parametrize("kind", ["a corner", "a good conductor on a stem", "floating"])
def test_a_guess_that_is_too_good_is_not_confirmed(comm, monkeypatch, kind):
    monkeypatch.setattr(constant_module, "SHARES", (4.0,))
    with assembly_of(problem_of(comm, kind)) as assembly:
        assert duality_constant(assembly.form, norm_of(assembly)) is None


def test_a_guess_from_wrong_factors_gives_way_to_a_larger_constant(monkeypatch):
    solve = Factorisation.solve
    with assembly_of(problem_of(MPI.COMM_SELF, "a corner")) as assembly:
        right = duality_constant(assembly.form, norm_of(assembly))
        monkeypatch.setattr(Factorisation, "solve", lambda self, load: 0.15 * solve(self, load))
        assert right.on_energy < duality_constant(assembly.form, norm_of(assembly)).on_energy < 2 * right.on_energy


@pytest.mark.parametrize("kind", ["Robin walls", "floating", "a huge h", "a reaction and a weight", "a surface in 3D"])
def test_the_proof_holds_up_to_the_eigenvalue_and_no_further(kind):
    with assembly_of(problem_of(MPI.COMM_SELF, kind, cells=4 if "3D" in kind else 10, degree=1)) as assembly:
        form, norm = assembly.form, norm_of(assembly)
        simplices = norm.simplices(form.geometry)
        saddle = SaddlePoint(
            form, CrouzeixRaviart(form, form.metric), simplices, norm.largest_weights(form.geometry, simplices)
        )
        numbers, count = saddle.facets.numbers, saddle.facets.size
        numbers = np.hstack([numbers, np.where(saddle.linear.numbers < 0, -1, saddle.linear.numbers + count)])

        def assembled(sigma):
            matrix = np.zeros((count + saddle.linear.size + 1,) * 2)
            blocks, _ = saddle._element_matrices(Parameters(sigma, 0.1, 1e-2))
            np.add.at(matrix, (numbers[:, :, None], numbers[:, None, :]), blocks)
            return matrix[:-1, :-1]

        whole = assembled(0.0)
        mass, moments = (whole - assembled(1.0))[:count, :count], np.pad(saddle.moments, (0, len(whole) - count))
        for mean_weight in (0.0, 50.0):
            # A block of the inverse, since the Schur complement itself loses a small eigenvalue to rounding.
            inverse = np.linalg.inv(whole + mean_weight * np.outer(moments, moments))[:count, :count]
            least = 1 / np.linalg.eigvals(inverse @ mass).real.max()
            assert saddle.is_proved(Parameters(0.98 * least, 0.1, 1e-2), mean_weight)
            assert not saddle.is_proved(Parameters(1.001 * least, 0.1, 1e-2), mean_weight)


def errors(assembly, state, spoil=lambda auxiliary: auxiliary):
    """All data are zero, so e = −q. Returns ‖e‖_S, its bound, and the plain bound."""
    system, discrete, norm = system_of(assembly), assembly.discrete, norm_of(assembly)
    certificate = certificate_for(system, system.solution(np.concatenate([state, 0 * state])), exact_load(system, ZERO))
    candidate = admit(discrete, replace(certificate, control=lambda *_: ZERO))
    residual = candidate.state_residual(discrete)
    m = majorant(discrete, residual, candidate.flux, for_l2=True)
    true = integral(norm.simplices(assembly.geometry), norm.weight.on(assembly.mesh) * candidate.state**2)
    plain = math.sqrt(norm.maximum) * (assembly.trace if norm.subset.on_facets else assembly.friedrichs) * m.value.upper
    return (
        math.sqrt(true),
        AubinNitsche(discrete, residual, m, spoil(certificate.auxiliary), candidate.flux).on(norm).value.upper,
        plain,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_worst_orthogonal_error_nearly_attains_the_bound(kind):
    with assembly_of(problem_of(MPI.COMM_SELF, kind)) as assembly:
        true, bound, plain = errors(assembly, Conforming(assembly).worst_orthogonal(centred=False)[1])
    assert true < bound < (8 if kind == "a jump within cells" else 3.5) * true
    assert bound < plain or kind == "a jump within cells"


@pytest.mark.parametrize("kind", ["a good conductor on a stem", "Fichera's corner"])
@pytest.mark.parametrize(("rough", "smooth", "most"), [(1, 0, 0.75), (1, 1, 1), (0.01, 1, 1)])
def test_far_from_the_set_only_the_cell_means_of_a_gradient_count(kind, rough, smooth, most):
    with assembly_of(problem_of(MPI.COMM_SELF, kind, degree=4)) as assembly:
        discrete, cells, space = assembly.discrete, assembly.geometry.cells, assembly.space
        inside = space.assemble(np.ones(space.dofs.shape)) == 1  # bubbles have no mean gradient
        state = interpolated(assembly, "(x + 1)*max(-x - 0.1, 0)") * (smooth + rough * inside)
        system = system_of(assembly)
        solution = system.solution(np.concatenate([state, 0 * state]))
        certificate = certificate_for(system, solution, exact_load(system, ZERO))
        candidate = admit(discrete, replace(certificate, control=lambda *_: ZERO))
        residual, constants = candidate.state_residual(discrete), duality_constant(assembly.form, norm_of(assembly))
        m = majorant(discrete, residual, candidate.flux, for_l2=True)
        share = seen_share(discrete, constants, residual, candidate.flux, m)
        flows = integrate(cells, list(assembly.geometry.gradient(candidate.state)), relative(1e-9), 4)
    of_the_means = sum(np.sum(each.values**2 / cells.measures) for each in flows)  # A is 1 where the state is not 0
    assert of_the_means < share * m.value.upper**2
    assert share <= most


def interpolated(assembly, text):
    return assembly.space.free_values(assembly.space.interpolate(parse(text, assembly.dimension)))


@pytest.mark.parametrize("kind", ["a corner", "a good conductor on a stem", "Robin walls", "floating"])
def test_a_smooth_error_is_not_orthogonal_and_is_bounded_sharply(comm, kind):
    with assembly_of(problem_of(comm, kind, cells=16)) as assembly:
        true, bound, _ = errors(
            assembly,
            assembly.poisson.solve(assembly.load_vector(assembly.load(assembly.controls.integrand(ONE))), 1e-9),
        )
    assert true < bound < 1.5 * true


class Spoiled:
    def __init__(self, auxiliary, factors):
        self._auxiliary, self._factors = auxiliary, factors

    def response(self, load):
        return tuple(factor * part for factor, part in zip(self._factors, self._auxiliary.response(load), strict=False))

    def projection(self, residuals):
        return self._factors[2] * self._auxiliary.projection(residuals)


factors = st.sampled_from([1, 1, 0, 0.9, -1, 30])


@settings(max_examples=50)
@given(st.sampled_from(list(KINDS)), st.sampled_from([0, 1e-3, 1]), st.sampled_from([0, 1]), st.tuples(*[factors] * 3))
def test_spoiled_states_and_spoiled_helpers_are_still_bounded(kind, noise, constant, spoiling):
    with assembly_of(problem_of(MPI.COMM_SELF, kind, degree=2)) as assembly:
        state = interpolated(assembly, f"{constant} + (x + 1)*cos(2*y)")
        state += noise * np.random.default_rng(0).normal(size=len(state))
        true, bound, _ = errors(assembly, state, lambda auxiliary: Spoiled(auxiliary, spoiling))
    assert true < bound


def test_a_coarse_meshs_constants_serve_its_refinements(monkeypatch):
    problem = problem_of(MPI.COMM_SELF, "Robin walls", cells=4, degree=2)
    monkeypatch.setattr(constant_cache, "CHEAP", {2: 0})
    with assembly_of(problem) as first:
        fine = refine(problem.mesh, problem.mesh.vertices[:, 0, 0] < 0.4).fine
        discrete = DiscreteProblem(problem, fine, domain_constants(problem, first.watch), first.watch)
    with Assembly(discrete) as assembly:
        true, bound, _ = errors(assembly, Conforming(assembly).worst_orthogonal(centred=False)[1])
        assert discrete.dualities.known["cost"].cells == problem.mesh.global_cells
    assert true < bound


def corner_case(comm, cells):
    case = {"mesh": {"shape": "lshape", "cells": cells}, "cost": {"tracking": "l2", "target": 1, "alpha": 1e-7}}
    return hpcocp.solve(hpcocp.build_problem(case, comm=comm))


@pytest.mark.ranks
def test_a_mesh_that_is_too_large_takes_a_coarser_one_or_says_so(comm, monkeypatch):
    own = corner_case(comm, 24)
    for name in ("CHEAP", "AFFORDABLE"):
        monkeypatch.setattr(constant_cache, name, {2: 300})
    monkeypatch.setattr(constant_cache, "SERIAL", {2: 300})
    nested = corner_case(comm, 24)
    monkeypatch.setattr(constant_cache, "SERIAL", {2: 1})
    fitting = corner_case(comm, 24)  # any number of cells, if a plane cuts few
    assert fitting.optimal_cost.upper == pytest.approx(own.optimal_cost.upper, rel=1e-12)
    monkeypatch.setattr(constant_cache, "LARGEST_SEPARATOR", 10)
    plain = corner_case(comm, 24)
    assert own.optimal_cost.upper < nested.optimal_cost.upper < plain.optimal_cost.upper
    assert [result.summary["plain_constants"] for result in (own, nested, plain)] == [None, None, "size"]
    assert any("coarser first mesh" in line for line in verdict(plain.summary))


@pytest.mark.parametrize("distance", [0, 1e-3, 50])
@pytest.mark.parametrize("alpha", [1e-9, 1e-3])
def test_the_gain_is_at_least_the_most_that_its_inequalities_allow(alpha, distance):
    """That is the most of 2m((δ + d)x)^½ − αδ² − wx² over ‖δ‖ and x = ‖e‖, with M_y = 0 and a huge N*."""
    m, weight = 1e-3, 7.0
    case = {"mesh": {"shape": "rectangle", "size": [1e4, 1e4], "cells": 2}}
    case["cost"] = {"tracking": "l2", "target": 1, "alpha": alpha, "weight": weight}
    with assembly_of(hpcocp.build_problem(case, comm=MPI.COMM_SELF)) as assembly:
        nothing, adjoint, huge = (Estimate(Bound.exact(value), np.ones(1)) for value in (0.0, m, 1e9))
        comparison = ControlComparison(assembly.discrete, Deficit(NOTHING, adjoint, nothing), huge, alpha)
        found = comparison.gain(Bound.exact(1e30), Bound.exact(float(distance))).value.upper

    def loss(logarithms):
        delta, x = np.exp(logarithms)
        return (alpha * delta**2 + weight * x**2 - 2 * m * math.sqrt((delta + distance) * x)) / found

    most = -scipy.optimize.differential_evolution(loss, [(-20, 20)] * 2, seed=0, tol=1e-9).fun
    assert 0.3 < most <= 1


@pytest.mark.ranks
def test_a_helper_that_fails_leaves_the_plain_bound_and_a_warning(comm, monkeypatch):
    sharp = corner_case(comm, 8)
    monkeypatch.setattr(AuxiliarySolver, "response", lambda self, load: (np.array([np.nan]), None))
    plain = corner_case(comm, 8)
    assert sharp.optimal_cost.upper < plain.optimal_cost.upper
    assert "sharp L² bound failed" in plain.summary["warnings"][0]


def test_constants_that_cannot_be_confirmed_are_named_and_not_sought_on_every_level(comm, monkeypatch):
    tries = []
    monkeypatch.setattr(constant_cache, "SMALLER", 0.1)
    monkeypatch.setattr(constant_cache, "duality_constant", lambda form, norm: tries.append(norm.name))
    case = {"mesh": {"shape": "lshape", "cells": 8}, "cost": {"tracking": "l2", "target": 1, "alpha": 1e-3}}
    case["solver"] = {"degree": 3, "tolerance": 1e-9, "max_dofs": 3000}
    summary = hpcocp.solve(hpcocp.build_problem(case, comm=comm)).summary
    assert 0 < len(tries) < len(summary["levels"])
    assert any("could not be confirmed" in line for line in verdict(summary))
