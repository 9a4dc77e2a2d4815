from dataclasses import replace
from math import pi, tan

import numpy as np
import pytest
from helpers import REFERENCES, integral, load
from scipy.optimize import brentq

import hpcocp
from hpcocp.bounds.eigenvalues import friedrichs as constants_module
from hpcocp.bounds.eigenvalues.coarse_mesh import coarse_domain
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.bounds.eigenvalues.inertia import Pencil
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions.parser import parse
from hpcocp.linalg.krylov import default_options
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.interval import Interval


def constants(comm, case, distributed=False, **overrides):
    problem = load(case, comm, **overrides)
    if distributed:  # as for a mesh from a file
        problem = replace(problem, shape=None)
    return domain_constants(problem, Watch(comm))


@pytest.mark.ranks
@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("case", ["lshape", "layers", "anisotropic", "heater", "neumann"])
def test_enclosures_hold_the_references(comm, case, distributed):
    found, known = constants(comm, case, distributed), REFERENCES[case]
    assert found.friedrichs.lower < known["friedrichs"] < found.friedrichs.upper < 1.05 * known["friedrichs"]
    if "trace" in known:
        assert found.trace.lower < known["trace"] < found.trace.upper < 1.25 * known["trace"]
    else:
        assert found.trace is None


def test_the_conforming_constant_is_too_small(comm):
    found = constants(comm, "lshape", mesh__shape="rectangle", state__dirichlet={"left": 0})
    assert found.friedrichs.lower < 2 / pi < found.friedrichs.upper
    assert found.trace.lower < 1.341937 < found.trace.upper


def test_meshes_whose_enclosures_contradict_each_other_give_no_constant(comm, monkeypatch):
    honest, meshes = constants_module.enclose, []

    def too_small_after_the_first_mesh(form, simplices, goal):
        enclosure = honest(form, simplices, goal)
        meshes.append(form.geometry.mesh)
        return enclosure if len(meshes) == 1 else replace(enclosure, interval=Interval(0.01, 0.02))

    monkeypatch.setattr(constants_module, "enclose", too_small_after_the_first_mesh)
    with pytest.raises(hpcocp.SolverError, match="constants contradict"):
        constants(comm, "lshape", distributed=True, mesh__cells=2)


def test_a_thin_box(comm):
    found = constants(comm, "lshape", mesh__shape="box", mesh__size=[1e-3, 1e-3, 4e-4], mesh__cells=2)
    assert 1 / (pi * (2e6 + 4e-4**-2) ** 0.5) in found.friedrichs


def two_layers(comm, contrast, distributed=False):
    """A bar of length 2 that is held at one end. Its far half conducts `contrast` times better."""
    mesh = {"mesh__shape": "rectangle", "mesh__size": [2, 1], "mesh__cells": [8, 4], "regions__far": "x > 1"}
    state = {"state__conductivity": {"far": contrast, "default": 1}, "state__dirichlet": {"left": 0}}
    return constants(comm, "lshape", distributed, **mesh, **state)


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("contrast", [1e3, 1e9, 1e11, 2.4e12, 1e14, 1e30])
def test_a_good_conductor_away_from_the_wall(comm, contrast, distributed):
    """The mode is sin kx and then cos(k(2 − x)/√a). Their fluxes meet where cot k = √a tan(k/√a)."""
    k = brentq(lambda k: 1 / tan(k) - contrast**0.5 * tan(k / contrast**0.5), 0.1, 1.5, xtol=1e-14)
    found = two_layers(comm, contrast, distributed).friedrichs
    assert found.lower < 1 / k < found.upper < 1.05 / k


@pytest.mark.parametrize("length", [1e3, 1e5, 1e6, 1e7, 1e8])
def test_a_long_rod_is_enclosed_or_refused(comm, length):
    rod = {"mesh__shape": "rectangle", "mesh__size": [length, 1], "mesh__cells": [200, 1]}
    try:
        found = constants(comm, "lshape", True, **rod, state__dirichlet={"left": 0})
    except hpcocp.SolverError as error:
        assert "slender" in str(error)
        assert length > 1e3
    else:
        assert 2 * length / pi in found.friedrichs


@pytest.mark.parametrize("shape", ["rectangle", "box"])
def test_the_pivots_tell_a_shift_below_the_eigenvalue_from_one_above(comm, shape):
    problem = load("lshape", comm, mesh__shape=shape, mesh__cells=4)
    geometry = problem.state.geometry(problem.mesh, Watch(comm))
    form = problem.state.operator.on(geometry)
    pencil = Pencil(CrouzeixRaviart(form, form.metric), Lagrange(geometry, 1), geometry.cells)
    computed = pencil.lowest_eigenvalue().computed
    assert computed == pytest.approx(problem.mesh.dimension * pi**2, rel=0.1)
    with default_options("inertia_", {"mat_mumps_cntl_4": 10}):  # static pivoting would hide a negative pivot
        below = [pencil._is_below(share * computed, 1) for share in (0.999, 1.001, 1.5, 1e3)]
    assert below == [True, False, False, False]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [{"eps_type": "nonsense"}, {"st_ksp_type": "cg", "st_pc_type": "none", "st_ksp_max_it": 1}, {"eps_tol": 1e-300}],
)
def test_a_failed_eigenvalue_solve_is_one_error(comm, options):
    with default_options("constants_", options | {"eps_max_it": 1}), pytest.raises(hpcocp.SolverError, match="found"):
        constants(comm, "lshape")


def measures_and_moments(mesh, problem):
    """Of Γ_D and of the poorest conductor: the integrals of 1, x, y, z and their products."""
    geometry, conductivities = (
        problem.state.geometry(mesh, Watch(mesh.comm)),
        problem.state.operator.conductivity.constants,
    )
    poorest = conductivities[mesh.regions.labels, 0, 0] == conductivities[:, 0, 0].min()
    axes = ["1", *"xyz"[: mesh.dimension]]
    products = [parse(f"{a}*{b}", mesh.dimension) for a in axes for b in axes]
    sets = geometry.dirichlet, geometry.cells.subset(np.flatnonzero(poorest))
    return [integral(simplices, product) for simplices in sets for product in products]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("shape", "cells", "wall", "region"),
    [
        ("rectangle", 30, "x == 0", "x < 2"),
        ("rectangle", 30, "x == 0 and y < 0.5", "x < 2"),
        ("rectangle", [30, 60], "y == 1 and x > 0.2", "y < 0.1"),
        ("rectangle", 30, "x == 0", "x > y"),
        ("rectangle", [1, 40_000], "x == 0 and 0.000025 < y < 0.500025", "x < 2"),
        ("lshape", 12, "y == 0 or x == -1 and y > 0", "x < 0"),
        ("box", 6, "z == 1 and x > y", "z < 0.5"),
        ("fichera", 8, "x == 0", "y < z"),
    ],
)
def test_the_coarse_mesh_has_the_same_walls_and_materials_in_the_same_places(comm, shape, cells, wall, region):
    sets = {"boundaries__wall": wall, "regions__poor": region, "state__conductivity": {"poor": 1, "default": 5}}
    problem = load("lshape", comm, mesh__shape=shape, mesh__cells=cells, **sets, state__dirichlet={"wall": 0})
    coarse, wanted = coarse_domain(problem), measures_and_moments(problem.mesh, problem)
    if comm.rank > 0 or cells == [1, 40_000]:  # that wall is one facet off any coarser mesh
        assert coarse is None
    else:
        assert coarse.global_cells <= 400
        assert measures_and_moments(coarse, problem) == pytest.approx(wanted, abs=1e-12)
