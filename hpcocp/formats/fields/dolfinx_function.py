"""A finite element field from a dolfinx Function."""

import math
from typing import Any

import numpy as np

from hpcocp.arrays import Array, Floats
from hpcocp.errors import InputError
from hpcocp.formats.fields.on_simplices import Cleaning, as_one, degree_with, in_the_space, on_block, on_curved_block
from hpcocp.mesh.dolfinx_mesh import node_order, places_of_nodes
from hpcocp.mesh.element_maps import ElementMaps
from hpcocp.mesh.elements import Block
from hpcocp.mesh.mesh import bounding_box
from hpcocp.mesh.shape_functions import CORNERS, ShapeFunctions, combined, lattice, shape_functions_of
from hpcocp.parallel.collective import Comm, anywhere, collectively
from hpcocp.sampling.cells import CellField


def field_from_function(
    comm: Comm, function: Any, dimension: int, cleaned: Cleaning = np.asarray, curved: bool = True
) -> CellField:
    """Return a scalar dolfinx Function, on cells or on a boundary, as polynomials. Collective.

    Unless it is `curved`, its cells are taken by their vertices.
    """
    space = function.function_space
    grid, element, top = space.mesh, space.ufl_element(), space.mesh.topology.dim
    kind = {"interval": "line"}.get(grid.topology.cell_type.name, grid.topology.cell_type.name)
    if element.reference_value_shape != () or np.iscomplexobj(function.x.array):
        raise InputError("the function must be scalar and real")
    if not dimension - 1 <= top <= dimension <= grid.geometry.dim:
        raise InputError(f"the function must live on the cells or the boundary of a mesh in {dimension}D")
    if grid.comm.size not in (1, comm.size):
        raise InputError("the function must live on the ranks of the problem, or whole on each of them")
    function.x.scatter_forward()
    x = grid.geometry.x.astype(float)
    low, high = bounding_box(comm, x)
    in_the_space(np.array([low, high]) - low, dimension)
    order = element.embedded_superdegree
    degree_with(top, math.comb(order + top, top))
    count = grid.topology.index_map(top).size_local if grid.comm.size > 1 or comm.rank == 0 else 0
    points, nodes = x[:, :dimension], grid.geometry.dofmaps[0][:count]
    block = Block(kind, nodes[:, node_order(kind, nodes.shape[1])], places=places_of_nodes(grid, kind))
    maps = ElementMaps(comm, block, points[block.nodes])
    is_curved = curved and anywhere(comm, maps.is_bent)
    with collectively(comm):
        places = lattice(kind, order) if order or block.is_simplex else CORNERS[kind][:1]
        values = _at(function, _as_in_basix(kind, places), count, cleaned)
        if is_curved:
            field = on_curved_block(points, maps, values, shape_functions_of(kind, places) if order else None)
        elif block.is_simplex:
            field = CellField(points[block.corners], values)
        else:
            field = on_block(
                points, Block(kind, block.corners), values, ShapeFunctions(kind, places) if order else None
            )
    # With the other ranks' outlines it takes their degree, and has `wholes` if any of them has.
    return as_one([field, *comm.allgather(field.first(0))])


def _as_in_basix(kind: str, places: Floats) -> Floats:
    if kind != "pyramid":
        return places
    return np.column_stack([places[:, :2] * places[:, 2:], 1 - places[:, 2]])


def _at(function: Any, reference_points: Floats, cells: int, cleaned: Cleaning) -> Array:
    """Return the function's values [cell, point] in the first so many cells."""
    space = function.function_space
    element = space.ufl_element().basix_element
    if not element.dof_transformations_are_permutations and not element.dof_transformations_are_identity:
        raise InputError("the function's element is not understood; interpolate it into a Lagrange space")
    basis = element.tabulate(0, reference_points.astype(element.dtype))[0, :, :, 0].astype(float)
    # A node's own value then comes through exactly, and a missing one stays at its node.
    exact = np.abs(basis - np.rint(basis)) < 100 * np.finfo(element.dtype).eps
    given = cleaned(function.x.array.astype(float))[space.dofmap.list[:cells]]
    return combined(np.where(exact, np.rint(basis), basis), given)
