"""fields.xdmf: tells ParaView where the samples lie in the result file."""

from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from hpcocp.arrays import Array
from hpcocp.parallel.collective import Comm
from hpcocp.storage.folder import RESULT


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
        "cells",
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
