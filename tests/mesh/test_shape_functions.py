"""Nodal fields on cells that are no simplices keep what their shape functions say."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from hpcocp.expressions import bernstein
from hpcocp.formats.fields.dolfinx_function import field_from_function
from hpcocp.formats.fields.on_simplices import as_one, on_block
from hpcocp.mesh.elements import Block
from hpcocp.mesh.shape_functions import CORNERS, ShapeFunctions, lattice

KINDS = ["quadrilateral", "hexahedron", "prism", "pyramid"]


def nodes_of(field):
    """[simplex, node, axis]"""
    return bernstein.nodes(field.dimension, field.degree) @ field.corners


def quadratic(x):
    return 1 + x[..., 0] * x[..., 1] - 2 * x[..., -1] ** 2 + x[..., 0]


def distorted(kind, seed, size=0.1):
    """The corners of a cell."""
    corners = CORNERS[kind] + size * np.random.default_rng(seed).uniform(-1, 1, CORNERS[kind].shape)
    return corners * [1, 1, -1] if kind == "pyramid" else corners


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_a_quadratic_is_reproduced_on_any_cell_whatever_the_order_of_its_nodes(kind, seed):
    places, linear = lattice(kind, 2), ShapeFunctions(kind, CORNERS[kind])
    others = np.random.default_rng(seed).permutation([p for p in places if p.tolist() not in CORNERS[kind].tolist()])
    points = linear.at(np.vstack([CORNERS[kind], others])) @ distorted(kind, seed) + 1000
    field = on_block(points, Block(kind, np.arange(len(points))[None]), quadratic(points - 1000)[None])
    assert field.values == pytest.approx(quadratic(nodes_of(field) - 1000), abs=1e-8)
    assert field.wholes is not None


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_a_linear_field_stays_linear(kind, seed):
    points = distorted(kind, seed)
    field = on_block(points, Block(kind, np.arange(len(points))[None]), 3 + points.sum(axis=1)[None])
    assert (field.degree, field.wholes) == (1, None)
    assert field.values == pytest.approx(3 + field.corners.sum(axis=2))


def test_a_hexahedron_that_has_collapsed_to_a_prism():
    points, values = CORNERS["prism"], np.array([1.0, 5, 2, 7, 3, 9])
    nodes = np.array([[0, 1, 2, 2, 3, 4, 5, 5]])
    field = on_block(points, Block("hexahedron", nodes), values[nodes])
    x, y, z = np.moveaxis(nodes_of(field), 2, 0)
    assert field.values == pytest.approx((1 - z) * (1 + 4 * x + y) + z * (7 - 4 * x + 2 * y))


def test_thin_curved_cells_have_their_formats_order_of_nodes():
    places = np.array([*CORNERS["quadrilateral"], [0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]])
    radii, angles = 1 + 0.01 * places[:, 0], 0.3 * places[:, 1]
    points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    field = on_block(points, Block("quadrilateral", np.arange(8)[None]), angles[None])
    x, y = np.moveaxis(nodes_of(field), 2, 0)
    assert field.values == pytest.approx(np.arctan2(y, x), abs=1e-3)


def test_neighbours_agree_on_a_face_that_is_not_flat():
    chance = np.random.default_rng(0)
    points = np.array([(x, y, z) for z in range(3) for x, y in CORNERS["quadrilateral"]]) + chance.normal(
        0, 0.03, (12, 3)
    )
    nodes = np.array([range(8), range(4, 12)])
    field = on_block(points, Block("hexahedron", nodes), chance.normal(size=12)[nodes])
    places = nodes_of(field).reshape(-1, 3).round(9)
    assert len(np.unique(places, axis=0)) == len(np.unique(np.column_stack([places, field.values.ravel()]), axis=0))


def test_a_missing_value_spares_the_edges_that_do_not_have_it():
    field = on_block(
        CORNERS["quadrilateral"], Block("quadrilateral", np.arange(4)[None]), np.array([[1, 2, np.nan, 4]])
    )
    assert np.array_equal(np.isnan(field.values), nodes_of(field).prod(axis=2) > 0)


def test_cells_of_different_degrees():
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 0]])
    blocks = [Block("quadrilateral", np.array([[0, 1, 2, 3]])), Block("triangle", np.array([[1, 4, 2]]))]
    field = as_one([on_block(points, block, points.prod(axis=1)[block.nodes]) for block in blocks])
    x, y = np.moveaxis(nodes_of(field), 2, 0)
    assert field.values == pytest.approx(np.minimum(x, 1) * y)


def test_nodes_that_fit_no_element_are_refused():
    points = np.array([*CORNERS["quadrilateral"], [0.5, 0.5]])
    assert "quadrilateral with 5" in refusal(on_block, points, Block("quadrilateral", np.arange(5)[None]), points.T[:1])


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("quadrilateral", ("Lagrange", 1)),
        ("quadrilateral", ("DQ", 2)),
        ("quadrilateral", ("Lagrange", 3)),
        ("quadrilateral", ("Lagrange", 4)),
        ("hexahedron", ("Lagrange", 2)),
        ("prism", ("Lagrange", 2)),
        ("pyramid", ("Lagrange", 2)),
    ],
)
def test_a_function_has_the_values_that_dolfinx_finds(cell, element):
    corners = basix.geometry(basix.CellType[cell])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=corners.shape[1:]))
    grid = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(corners))[None], geometry, corners)
    function = fem.Function(fem.functionspace(grid, element))
    function.x.array[:] = np.random.default_rng(0).normal(size=len(function.x.array))
    field = field_from_function(MPI.COMM_SELF, function, corners.shape[1])
    points = nodes_of(field).reshape(-1, corners.shape[1])
    wanted = (
        function.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        @ function.x.array[function.function_space.dofmap.list[0]]
    )
    assert field.values.ravel() == pytest.approx(wanted, abs=1e-9)
    assert (field.wholes is None) == (cell != "pyramid" and element[1] < 4)


@pytest.mark.ranks
def test_all_ranks_have_one_degree_and_a_missing_value_is_not_smeared(comm):
    grid = mesh.create_unit_square(comm, 4, 1, mesh.CellType.quadrilateral)
    function = fem.Function(fem.functionspace(grid, ("Lagrange", 1)))
    function.interpolate(lambda x: np.where(x[0] + x[1] > 1.9, -9999, 5))
    field = field_from_function(comm, function, 2, lambda values: np.where(values == -9999, np.nan, values))
    assert comm.allgather(field.degree) == [2] * comm.size
    assert field.values[np.isfinite(field.values)] == pytest.approx(5)
