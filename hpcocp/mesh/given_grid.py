"""The caller's own dolfinx mesh, and carrying values at nodes back to its cells."""

import weakref
import zlib
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import CellData
from hpcocp.parallel.collective import Comm, anywhere
from hpcocp.parallel.exchange import Route, row_numbers


class GivenGrid:
    """A weak reference to a dolfinx mesh: a strong one would keep its communicators alive with every result."""

    def __init__(self, grid: Any) -> None:
        self._reference: weakref.ref[Any] | None = weakref.ref(grid)
        self._checksum = zlib.crc32(grid.geometry.x)

    def __getstate__(self) -> dict[str, Any]:
        """Drop the weak reference, so that a result can be pickled."""
        return vars(self) | {"_reference": None}

    @classmethod
    def of(cls, grid: Any, curved: bool) -> "GivenGrid | None":
        """Return the reference, unless hpcocp solves on other cells: split ones, or ones that are not `curved`."""
        is_simplex = grid.topology.cell_type.name in ("triangle", "tetrahedron")
        return cls(grid) if is_simplex and (curved or grid.geometry.cmaps[0].degree == 1) else None

    def if_unchanged(self, comm: Comm) -> Any:
        """Return the mesh, or None if on some rank it is gone or its points have been moved. Collective."""
        grid = None if self._reference is None else self._reference()
        return None if anywhere(comm, grid is None or zlib.crc32(grid.geometry.x) != self._checksum) else grid


def on_the_cells_of(comm: Comm, grid: Any, vertices: Floats, nodes: Floats, rows: CellData) -> CellData | None:
    """Return `rows` [cell, node] for the grid's cells, with its ghosts, or None if it has other cells. Collective.

    The rows belong to the cells with these `vertices`, at equispaced `nodes` [node, barycentric]. Cells are matched by
    their coordinates, which stay as they are however a mesh is dealt out, packed or stored.
    """
    dimension = vertices.shape[2]
    if comm.allreduce(len(vertices)) != grid.topology.index_map(dimension).size_global:
        return None
    corners = grid.geometry.x[grid.geometry.dofmaps[0][:, : dimension + 1], :dimension].astype(float)
    (own_keys, own_orders), (wanted_keys, wanted_orders) = _keys(vertices), _keys(corners)
    telling, asking = Route(comm, _homes(comm, own_keys)), Route(comm, _homes(comm, wanted_keys))
    told = telling.send(own_keys)
    numbers = row_numbers(np.concatenate([told, asking.send(wanted_keys)]))
    of_told, of_asked = numbers[: len(told)], numbers[len(told) :]
    if anywhere(comm, np.bincount(of_told, minlength=len(numbers))[of_asked] != 1):
        return None
    holders = np.zeros(len(numbers), dtype=np.int64)
    holders[of_told] = np.arange(len(told))

    own_places, wanted_places = _node_places(nodes, own_orders), _node_places(nodes, wanted_orders)
    moved = {}
    for name, values in rows.items():
        in_common_order = np.empty_like(values)
        np.put_along_axis(in_common_order, own_places, values, axis=1)
        answers = asking.reply(telling.send(in_common_order)[holders[of_asked]])
        moved[name] = np.take_along_axis(answers, wanted_places, axis=1)
    return moved


def _keys(corners: Floats) -> tuple[Integers, Integers]:
    """Return the bits [cell, entry] of each cell's sorted corners, and the order [cell, corner] that sorts them."""
    orders = np.lexsort(corners.transpose(2, 0, 1), axis=1)
    ordered = np.take_along_axis(corners, orders[:, :, None], axis=1) + 0.0  # the sum makes −0 into 0
    return ordered.reshape(len(corners), corners.shape[1] * corners.shape[2]).view(np.int64), orders


def _homes(comm: Comm, keys: Integers) -> Integers:
    """Return the rank on which each cell meets its twin. Round coordinates differ in few bits, so they are hashed."""
    return np.array([zlib.crc32(key) % comm.size for key in np.ascontiguousarray(keys)], dtype=np.int64)


def _node_places(nodes: Floats, orders: Integers) -> Integers:
    """Return the place [cell, node] of each node in the lattice of its cell with sorted corners."""
    dimension = nodes.shape[1] - 1
    degree = bernstein.degree_of(dimension, nodes.T)
    indices = np.rint(nodes * degree).astype(int)
    distinct, which = np.unique(orders, axis=0, return_inverse=True)
    places = [bernstein.positions(dimension, degree, indices[:, order]) for order in distinct]
    return np.array(places, dtype=np.int64).reshape(len(distinct), len(nodes))[which.ravel()]
