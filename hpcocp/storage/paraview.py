"""fields.xdmf: tells ParaView where the samples lie in the result file."""

from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hpcocp.arrays import Array, Integers
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import Comm
from hpcocp.storage.folder import RESULT

ORIENTED_CELLS = "oriented_cells"  # the array `cells` keeps the order of corners to which the polynomials refer


def oriented_cells(mesh: Mesh) -> Integers:
    """[cell, corner], each with a positive volume. ParaView integrates over signed ones."""
    cells = mesh.corner_numbers()
    u, v, *w = (mesh.vertices[:, corner] - mesh.vertices[:, 0] for corner in range(1, mesh.dimension + 1))
    volumes = np.einsum("ca,ca->c", np.cross(u, v), *w) if w else u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    fits = mesh.grid.geometry.index_map().size_global <= np.iinfo(np.int32).max
    return cells.astype(np.int32) if fits else cells


def describe_fields(comm: Comm, arrays: Mapping[str, Array]) -> str:
    """`arrays` are this rank's rows of what the result file holds. Collective."""

    def item(parent: Element, name: str) -> None:
        rows = arrays[name]
        shape = " ".join(map(str, (comm.allreduce(len(rows)), *rows.shape[1:])))
        kind = "Float" if rows.dtype.kind == "f" else "Int"
        SubElement(
            parent, "DataItem", Dimensions=shape, DataType=kind, Precision=str(rows.itemsize), Format="HDF"
        ).text = f"{RESULT}:/{name}"

    planar = arrays["points"].shape[1] == 2
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="hpcocp", GridType="Uniform")
    item(SubElement(grid, "Geometry", GeometryType="XY" if planar else "XYZ"), "points")
    count = str(comm.allreduce(len(arrays["cells"])))
    item(
        SubElement(grid, "Topology", TopologyType="Triangle" if planar else "Tetrahedron", NumberOfElements=count),
        ORIENTED_CELLS,
    )
    for name, rows in arrays.items():
        group, _, field = name.partition("/")
        if centre := {"point_data": "Node", "cell_data": "Cell"}.get(group):
            item(
                SubElement(
                    grid, "Attribute", Name=field, AttributeType="Scalar" if rows.ndim == 1 else "Vector", Center=centre
                ),
                name,
            )
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
