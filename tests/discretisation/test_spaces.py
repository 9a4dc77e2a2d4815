from contextlib import closing

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import assembly_of, integral, load

import hpcocp
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO, dot
from hpcocp.expressions.parser import parse
from hpcocp.linalg.krylov import applied, product
from hpcocp.parallel.collective import total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.pde.flux_equilibration import FluxSolver

CONDUCTIVITY = {"rectangle": [[3, 1], [1, 2]], "box": [[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]}


def mixed_level(comm, shape, degree):
    overrides = {"mesh__shape": shape, "mesh__cells": 2, "state__conductivity": CONDUCTIVITY[shape]}
    return assembly_of(load("lshape", comm, **overrides, state__dirichlet={"left": 0}, solver__degree=degree))


@pytest.mark.ranks
@pytest.mark.parametrize(("shape", "degree"), [("rectangle", 4), ("box", 3)])
def test_the_stiffness_matrix_agrees_with_ufl(comm, shape, degree):
    with mixed_level(comm, shape, degree) as assembly:
        vector = assembly.space.free_values(assembly.space.interpolate(parse("x*(1 + y^2) - x^3", 2)))
        x = ufl.SpatialCoordinate(assembly.mesh.grid)
        slope = ufl.grad(x[0] * (1 + x[1] ** 2) - x[0] ** 3)
        expected = fem.assemble_scalar(fem.form(ufl.dot(ufl.as_matrix(CONDUCTIVITY[shape]) * slope, slope) * ufl.dx))
        assert total(comm, vector @ product(comm, assembly.stiffness, vector)) == pytest.approx(
            total(comm, expected), rel=1e-12
        )


def test_element_matrices_that_are_not_symmetric_act_as_their_assembled_matrix(comm):
    with mixed_level(comm, "rectangle", 2) as assembly:
        space, random = assembly.space, np.random.default_rng(comm.rank)
        cells, nodes = space.dofs.shape
        terms = [MatrixTerm(random.normal(size=(cells, 2)), random.normal(size=(2, nodes**2)))]
        vector = random.normal(size=space.size)
        matrix = space.assembler.matrix(space.assembler.entries(terms))
        expected = product(comm, matrix, vector)
        matrix.destroy()
        assert space.assemble(space.act(terms, space.gather(vector))) == pytest.approx(expected)


@pytest.mark.ranks
@pytest.mark.parametrize(("shape", "degree"), [("rectangle", 3), ("box", 2)])
def test_a_matrix_of_upper_blocks_acts_as_its_element_matrices(comm, shape, degree):
    with mixed_level(comm, shape, degree) as assembly:
        traces, random = assembly.discrete.fluxes.traces, np.random.default_rng(comm.rank)
        cells, size = traces.dofs.shape
        matrices, vector = random.normal(size=(cells, size, size)), random.normal(size=traces.size)
        matrices += matrices.mT
        ordered, places = np.empty_like(matrices), traces.places(slice(None))
        ordered[np.arange(cells)[:, None, None], places[:, :, None], places[:, None]] = matrices
        parts = [(part, ordered[part].reshape(-1, size**2)) for part in (slice(1), slice(1, None))]
        matrix = assembly.own(traces.symmetric_matrix(traces.per_facet, parts))
        expected = traces.assemble(np.einsum("cij,cj->ci", matrices, traces.gather(vector)))
        assert product(comm, matrix, vector) == pytest.approx(expected)


@pytest.mark.ranks
@pytest.mark.parametrize(("shape", "degree"), [("rectangle", 4), ("box", 3)])
def test_the_prolongation_keeps_a_linear_function_and_comes_back_when_freed(comm, shape, degree):
    with mixed_level(comm, shape, degree) as assembly:
        space, linear = assembly.space, assembly.linear
        coarse = np.random.default_rng(comm.rank).normal(size=linear.size)
        expected = space.free_values(linear.gather(coarse) @ space.nodes.T)
        for _ in range(2):
            assert applied(assembly.prolongation.mult, coarse, np.empty(space.size), comm) == pytest.approx(expected)
            assembly.free_the_stiffness()


@pytest.mark.parametrize(("shape", "degree"), [("rectangle", 3), ("box", 2)])
def test_the_matrix_of_varying_coefficients_agrees_with_ufl(comm, shape, degree):
    d = 2 if shape == "rectangle" else 3
    state = {
        "conductivity": [row[:d] for row in [["3 + x", "x*y", 0], ["x*y", 2, "y/2"], [0, "y/2", "1 + x"]][:d]],
        "reaction": "1 + x*y",
        "robin": {"coefficient": "2 + x - y"},
    }
    case = {"mesh": {"shape": shape, "cells": 2}, "state": state}
    case["cost"] = {"tracking": "energy", "target": 0, "alpha": 1}
    with assembly_of(hpcocp.build_problem(case | {"solver": {"degree": degree}}, comm=comm)) as assembly:
        vector = assembly.space.free_values(assembly.space.interpolate(parse("1 + x*y - y^2", 2)))
        x, y, *_ = ufl.SpatialCoordinate(assembly.mesh.grid)
        z = 1 + x * y - y**2
        conducted = (3 + x) * z.dx(0) ** 2 + 2 * x * y * z.dx(0) * z.dx(1) + 2 * z.dx(1) ** 2
        energy = (conducted + (1 + x * y) * z**2) * ufl.dx + (2 + x - y) * z**2 * ufl.ds
        expected = total(comm, fem.assemble_scalar(fem.form(energy)))
        assert total(comm, vector @ product(comm, assembly.stiffness, vector)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("shape", CONDUCTIVITY)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_random_coefficients_give_conforming_functions(comm, shape, degree):
    """Integration by parts over the whole domain fails if either function jumps."""
    random = np.random.default_rng(comm.rank)
    with mixed_level(comm, shape, degree) as assembly:
        geometry, space = assembly.geometry, assembly.space
        z = space.function(random.normal(size=space.dofs.shape) * (space.numbers >= 0))
        flux = assembly.discrete.fluxes.function(
            random.normal(size=(assembly.mesh.local_cells, len(assembly.discrete.fluxes.basis)))
        )
        inside = integral(geometry.cells, dot(flux.field, geometry.gradient(z)) + flux.divergence * z)
        assert inside == pytest.approx(integral(geometry.neumann, dot(flux.field, geometry.normal) * z), abs=1e-10)


@pytest.mark.parametrize("shape", CONDUCTIVITY)
def test_the_flux_solve_finds_a_flux_that_its_space_holds(comm, shape):
    with mixed_level(comm, shape, 3) as assembly, closing(FluxSolver(assembly)) as solver:
        geometry = assembly.geometry
        slope = geometry.gradient(parse("x*(1 + y^2) - x^3", 2))
        exact = [dot(row, slope) for row in CONDUCTIVITY[shape]]
        source = -sum((geometry.gradient(component)[axis] for axis, component in enumerate(exact)), ZERO)
        load = assembly.load(Integrand({Measure.CELLS: source, Measure.NEUMANN: dot(exact, geometry.normal)}))
        flux = assembly.discrete.fluxes.function(solver.solve(load, ZERO, accuracy=1e-10).coefficients)
        assert integral(geometry.cells, sum((a - b) ** 2 for a, b in zip(flux.field, exact, strict=True))) < 1e-16
