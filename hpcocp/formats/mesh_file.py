"""Choosing the reader of a mesh file. Collective."""

from functools import partial
from pathlib import Path

from hpcocp.errors import InputError
from hpcocp.formats import by_meshio, nastran, vtu, xdmf
from hpcocp.formats.abaqus import read_abaqus
from hpcocp.formats.dolfin_xml import read_dolfin_xml
from hpcocp.formats.gmsh import read_gmsh
from hpcocp.formats.serial import plain_suffix, read_on_root, require_small_enough, unpacked
from hpcocp.formats.xdmf_mesh import read_xdmf_mesh
from hpcocp.mesh.elements import RawMesh
from hpcocp.parallel.collective import Comm


def read_mesh(comm: Comm, path: Path, facet_path: Path | None) -> RawMesh:
    if path.suffix.lower() in xdmf.SUFFIXES:
        return read_xdmf_mesh(comm, path, facet_path)
    if facet_path is not None and plain_suffix(path) != ".xml":
        raise InputError("mesh.facets goes with an XDMF or a DOLFIN XML file only")
    return read_on_root(comm, path, partial(_read_serial, facet_path=facet_path))


def _read_serial(path: Path, facet_path: Path | None) -> RawMesh:
    require_small_enough(path)
    suffix = plain_suffix(path)
    if suffix == ".inp":
        return read_abaqus(path)
    if suffix in nastran.SUFFIXES or (suffix == ".dat" and nastran.is_nastran(path)):
        return nastran.read_nastran(path)
    if suffix == ".xml":
        return read_dolfin_xml(path, facet_path)
    with unpacked(path) as plain:
        with plain.open("rb") as file:
            head = file.read(256).lstrip()
        if head.startswith(b"$MeshFormat"):  # whatever its name
            return by_meshio.read_mesh(plain, "gmsh") if head.split()[1:2] in ([b"4"], [b"4.0"]) else read_gmsh(plain)
        if suffix in vtu.SUFFIXES:
            return vtu.read_mesh(plain)
        if suffix in by_meshio.FORMATS:
            return by_meshio.read_mesh(plain, by_meshio.FORMATS[suffix])
        return by_meshio.read_mesh(plain, "ansys") if head.startswith(b"(") else read_gmsh(plain)
