"""The constants with a reaction, Robin walls and varying coefficients, by a factorisation and by the M-matrix."""

import itertools
from dataclasses import replace
from math import log, pi, sqrt, tanh

import numpy as np
import pytest
from dolfinx import mesh as meshes
from helpers import load
from hypothesis import given
from hypothesis import strategies as st
from modes import robin_wave
from mpi4py import MPI
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.sparse import csr_array

import hpcocp
from hpcocp.bounds.eigenvalues import enclosure
from hpcocp.bounds.eigenvalues import friedrichs as constants_module
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart, Eigenvalue
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.bounds.eigenvalues.inertia import Pencil
from hpcocp.bounds.eigenvalues.m_matrix import MMatrix, by_m_matrix
from hpcocp.bounds.eigenvalues.supersolutions import Supersolutions
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Interrupted, Watch


@pytest.fixture(params=["inertia", "m_matrix"])
def route(request, monkeypatch):
    """Only that route is open. Meshes stay small."""
    monkeypatch.setattr(constants_module, "TIGHT", replace(constants_module.TIGHT, most_cells=1500))
    if request.param == "inertia":
        monkeypatch.setattr(enclosure, "by_m_matrix", lambda *_: Eigenvalue())
    else:
        for limit in ("CHEAP", "AFFORDABLE"):
            monkeypatch.setattr(enclosure, limit, {2: 0, 3: 0})
    return request.param


def unit_box(comm, dimension, state, cells=None, twist=0.0):
    """A `twist` moves the inner points, which makes many cells obtuse."""
    create = meshes.create_unit_square if dimension == 2 else meshes.create_unit_cube
    grid = create(comm, *[cells or (12 if dimension == 2 else 4)] * dimension)
    x = grid.geometry.x[:, :dimension]
    x += twist * np.sin(pi * x) * np.cos(2 * pi * np.roll(x, 1, axis=1)) * (x < 1)
    case = {"boundaries": {"left": "x == 0", "right": "x == 1"}, "state": state}
    case["cost"] = {"tracking": "energy", "target": 0, "alpha": 1}
    return hpcocp.build_problem(case, mesh=grid)


def constants(problem):
    return domain_constants(problem, Watch(problem.comm))


def has_obtuse_cells(problem):
    slopes = problem.state.geometry(problem.mesh, Watch(problem.comm)).slopes
    normals = np.concatenate([slopes, -slopes.sum(axis=0, keepdims=True)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return any(anywhere(problem.comm, np.sum(a * b, axis=0) > 0.1) for a, b in itertools.combinations(normals, 2))


@pytest.mark.parametrize(("dimension", "twist", "most"), [(2, 0, 1.05), (2, 0.1, 1.15), (3, 0, 1.25), (3, 0.1, 1.7)])
@pytest.mark.parametrize(("biot", "reaction"), [(1e-6, 0), (1, 0), (30, 5), (1e8, 0)])
def test_the_robin_eigenvalue_of_a_box(comm, route, dimension, twist, most, biot, reaction):
    problem = unit_box(comm, dimension, {"robin": {"coefficient": biot}, "reaction": reaction}, twist=twist)
    assert has_obtuse_cells(problem) == bool(twist)
    exact, found = (dimension * robin_wave(biot) ** 2 + reaction) ** -0.5, constants(problem)
    assert found.friedrichs.lower <= exact <= found.friedrichs.upper < most * exact


@pytest.mark.parametrize("twist", [0, 0.1])
@pytest.mark.parametrize(("biot", "reaction"), [(0, 1e-4), (2, 1), (0, 1e6)])
def test_the_trace_constant_of_a_square(comm, route, twist, biot, reaction):
    """Its mode is cosh k(x − ½) cosh k(y − ½), with 2k² = c."""
    found = constants(unit_box(comm, 2, {"robin": {"coefficient": biot}, "reaction": reaction}, twist=twist))
    k = sqrt(reaction / 2)
    exact = (k * tanh(k / 2) + biot) ** -0.5
    assert found.trace.lower <= exact <= found.trace.upper < (2 if reaction > 1 else 1.25) * exact


@pytest.mark.parametrize("case", ["paper", "lshape", "layers", "neumann", "cube-neumann"])
def test_built_in_shapes_stay_within_five_percent(comm, route, case):
    found = constants(load(case, comm)).friedrichs
    assert found.upper < 1.05 * found.lower


@pytest.mark.ranks
def test_a_conductivity_that_varies(comm, route):
    """With A = (1 + x)², the mode is sin(π log(1 + x)/log 2)/√(1 + x)."""
    state = {"conductivity": "(1 + x)^2", "dirichlet": {"left": 0, "right": 0}}
    exact, found = (0.25 + (pi / log(2)) ** 2) ** -0.5, constants(unit_box(comm, 2, state)).friedrichs
    assert found.lower <= exact <= found.upper < 1.05 * exact


@pytest.mark.parametrize(("reaction", "width"), [(50, 0.5), (1e6, 0.5), (3, 0.37), (100, 0.01)])
def test_a_reaction_on_a_part_is_all_that_anchors(comm, route, reaction, width):
    """The mode is a cosh where x < width, and a cosine beyond. The last strip holds no whole cell."""
    state = {"reaction": f"where(x < {width}, {reaction}, 0)", "dirichlet": {}}

    def mismatch(k):
        m = sqrt(reaction - k**2)
        return m * tanh(m * width) - k * np.tan(k * (1 - width))

    exact = 1 / brentq(mismatch, 1e-3, min(pi / 2 / (1 - width), sqrt(reaction)) - 1e-9)
    found = constants(unit_box(comm, 2, state)).friedrichs
    assert found.lower <= exact <= found.upper < (1.25 if width > 0.1 else 1.5) * exact


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("state", [{"reaction": 1e-4, "dirichlet": {}}, {"robin": {"left": {"coefficient": 1e-6}}}])
def test_the_floating_constant_is_at_least_what_one_function_shows(comm, route, dimension, state):
    """For z = cos πx, the weighted mean is 0 with the reaction, and 1 with the wall."""
    found = constants(unit_box(comm, dimension, state)).floating
    least = (1 if "reaction" in state else sqrt(3)) / pi
    assert least < found.in_cells < 12 * least
    at_the_ends, on_a_side = (2, 0.5) if "reaction" in state else (4, 1.5)  # the integrals of (z − mean)²
    least_on_walls = sqrt(2 * (at_the_ends + 2 * (dimension - 1) * on_a_side)) / pi
    assert least_on_walls < found.on_facets < 12 * least_on_walls
    assert found.anchor == pytest.approx(state.get("reaction", 1e-6), rel=1e-9)


@pytest.mark.ranks
def test_a_large_mesh_is_not_factorised_and_can_be_interrupted(comm, monkeypatch):
    for limit in ("CHEAP", "AFFORDABLE"):
        monkeypatch.setattr(enclosure, limit, {2: 0, 3: 0})
    monkeypatch.setattr(enclosure, "Pencil", None)
    problem, polls = unit_box(comm, 3, {"robin": {"coefficient": 1}}, cells=8), itertools.count()
    domain_constants(problem, Watch(comm, lambda: next(polls) < 0), tight=False)
    count = next(polls)
    assert count > 10
    for after in range(1, count - 1, 3):
        polls = itertools.count()
        with pytest.raises(Interrupted):
            domain_constants(problem, Watch(comm, lambda: comm.rank == 0 and next(polls) > after), tight=False)  # noqa: B023


def small_nonconforming(dimension, twist, anisotropy):
    conductivity = (np.eye(dimension) + anisotropy * np.outer(*[np.array([1, -0.6, 0.3][:dimension])] * 2)).tolist()
    state = {"conductivity": conductivity, "dirichlet": {"left": 0}, "robin": {"right": {"coefficient": 3}}}
    problem = unit_box(MPI.COMM_SELF, dimension, state | {"reaction": "4*x"}, cells=7 - 2 * dimension + 1, twist=twist)
    form = problem.state.operator.on(problem.state.geometry(problem.mesh, Watch(MPI.COMM_SELF)))
    return CrouzeixRaviart(form, form.metric), Lagrange(form.geometry, 1)


def dense(space, entries):
    matrix = space.assembler.matrix(entries)
    starts, columns, entries = matrix.getValuesCSR()
    values = csr_array((entries, columns, starts), shape=matrix.getSize()).toarray()
    matrix.destroy()
    return values


@given(st.sampled_from([2, 3]), st.floats(0, 0.1), st.sampled_from([0, 1, 100]), st.booleans(), st.integers(0, 99))
def test_the_m_matrix_lies_below_the_stiffness_and_any_guess_gives_a_bound(dimension, twist, anisotropy, trace, seed):
    nonconforming, linear = small_nonconforming(dimension, twist, anisotropy)
    space, simplices = nonconforming.space, nonconforming.geometry.neumann if trace else nonconforming.geometry.cells
    pencil = Pencil(nonconforming, linear, simplices)
    stiffness, mass = dense(space, pencil._stiffness), dense(space, pencil._mass)
    comparison = dense(space, space.assembler.entries([MMatrix(nonconforming).term()]))
    assert np.all(comparison - np.diag(np.diag(comparison)) <= 0)
    assert eigh(comparison, stiffness, eigvals_only=True)[-1] <= 1 + 1e-12
    guess = linear.gather(np.random.default_rng(seed).normal(size=linear.size))
    exact = 1 / eigh(mass, stiffness, eigvals_only=True)[-1]
    assert 0 < by_m_matrix(nonconforming, linear, simplices, guess, 1.02).below <= exact


@pytest.mark.parametrize("spoil", [np.negative, np.sqrt, np.square, np.ones_like, lambda w: w * np.nan])
def test_the_m_matrix_trusts_no_solve(monkeypatch, spoil):
    nonconforming, linear = small_nonconforming(2, 0.05, 0)
    cells, honest = nonconforming.geometry.cells, Supersolutions.solve
    monkeypatch.setattr(Supersolutions, "solve", lambda *arguments: spoil(honest(*arguments)))
    with np.errstate(all="ignore"):
        found = by_m_matrix(nonconforming, linear, cells, np.ones(linear.dofs.shape), 1.02)
    assert 0 <= found.below <= Pencil(nonconforming, linear, cells).lowest_eigenvalue().computed
