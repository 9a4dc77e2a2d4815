"""fields.xdmf: tells ParaView where the samples lie in the result file."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hpcocp.adaptivity.plot_data import CURVED_PLOT_DEGREE
from hpcocp.arrays import Array, Integers
from hpcocp.expressions import bernstein
from hpcocp.mesh.curved_grid import placed_nodes
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.placed import PlacedSimplices
from hpcocp.parallel.collective import Comm
from hpcocp.storage.folder import RESULT

ORIENTED_CELLS = "oriented_cells"  # the array `cells` keeps the order of corners to which the polynomials refer
PLOTTED_POINTS = "points_of_plots"  # of a mesh with curved cells, whose `points` are those of the straight ones
# The edges on which XDMF has the further nodes of a quadratic cell.
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]


def plotted_cells(mesh: Mesh) -> dict[str, Array]:
    """Return the arrays of the cells that ParaView shows. They are quadratic if some are curved. Collective."""
    if mesh.curved is None:
        arrays, cells, count = {}, mesh.corner_numbers(), mesh.grid.geometry.index_map().size_global
    else:
        points, cells = placed_nodes(mesh.grid, PlacedSimplices(mesh.vertices, mesh.displacements), CURVED_PLOT_DEGREE)
        arrays, count = {PLOTTED_POINTS: points}, mesh.comm.allreduce(len(points))
    cells = oriented(mesh, cells)
    return arrays | {ORIENTED_CELLS: cells.astype(np.int32) if count <= np.iinfo(np.int32).max else cells}


def oriented(mesh: Mesh, nodes: Integers) -> Integers:
    """Put nodes [cell, place in the lattice] into XDMF's order, with the positive volumes that ParaView integrates."""
    d, degree = mesh.dimension, bernstein.degree_of(mesh.dimension, nodes)
    u, v, *w = (mesh.vertices[:, corner] - mesh.vertices[:, 0] for corner in range(1, d + 1))
    volumes = np.einsum("ca,ca->c", np.cross(u, v), *w) if w else u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    units = np.eye(d + 1, dtype=int)
    indices = np.array([*degree * units, *(units[a] + units[b] for a, b in _EDGES[: nodes.shape[1] - d - 1])])
    as_it_is, mirrored = (
        bernstein.positions(d, degree, each) for each in (indices, indices[:, [1, 0, *range(2, d + 1)]])
    )
    return np.where(volumes[:, None] < 0, nodes[:, mirrored], nodes[:, as_it_is])


class ArrayFormat(NamedTuple):
    """The layout of one array in the result file."""

    shape: tuple[int, ...]
    kind: str  # Float or Int
    precision: int


def describe_fields(comm: Comm, arrays: Mapping[str, Array]) -> str:
    """Return the text of fields.xdmf, given this rank's rows of the result file's arrays. Collective."""
    layouts = {}
    for name, rows in arrays.items():
        shape = (comm.allreduce(len(rows)), *rows.shape[1:])
        layouts[name] = ArrayFormat(shape, "Float" if rows.dtype.kind == "f" else "Int", rows.itemsize)
    return _description(layouts, ORIENTED_CELLS)


def described_arrays(text: str) -> list[str] | None:
    """Return the arrays that a fields.xdmf names; or None if it is not exactly what hpcocp writes for them."""
    try:
        layouts = {
            (item.text or "").removeprefix(f"{RESULT}:/"): ArrayFormat(
                tuple(map(int, item.attrib["Dimensions"].split())),
                item.attrib["DataType"],
                int(item.attrib["Precision"]),
            )
            for item in ElementTree.fromstring(text).iter("DataItem")
        }
        cells = ORIENTED_CELLS if ORIENTED_CELLS in layouts else "cells"
        return list(layouts) if text == _description(layouts, cells) else None
    except (ElementTree.ParseError, LookupError, ValueError):
        return None


def _description(layouts: Mapping[str, ArrayFormat], cells: str) -> str:
    def item(parent: Element, name: str) -> None:
        shape, kind, precision = layouts[name]
        sizes = " ".join(map(str, shape))
        data = SubElement(parent, "DataItem", Dimensions=sizes, DataType=kind, Precision=str(precision), Format="HDF")
        data.text = f"{RESULT}:/{name}"

    points = PLOTTED_POINTS if PLOTTED_POINTS in layouts else "points"
    planar = layouts[points].shape[1] == 2
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="hpcocp", GridType="Uniform")
    item(SubElement(grid, "Geometry", GeometryType="XY" if planar else "XYZ"), points)
    simplex = "Triangle" if planar else "Tetrahedron"
    if points == PLOTTED_POINTS:
        simplex += f"_{layouts[cells].shape[1]}"
    item(SubElement(grid, "Topology", TopologyType=simplex, NumberOfElements=str(layouts[cells].shape[0])), cells)
    for name, layout in layouts.items():
        group, _, field = name.partition("/")
        if centre := {"point_data": "Node", "cell_data": "Cell"}.get(group):
            kind = "Scalar" if len(layout.shape) == 1 else "Vector"
            item(SubElement(grid, "Attribute", Name=field, AttributeType=kind, Center=centre), name)
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
