"""Choosing the reader of a mesh file. Collective."""

import codecs
from collections.abc import Callable
from pathlib import Path

from hpcocp.errors import InputError
from hpcocp.formats import med, medit, tetgen
from hpcocp.formats.abaqus.reader import read_abaqus
from hpcocp.formats.common.files import opened, plain_path, read_on_root
from hpcocp.formats.dolfin_xml import read_dolfin_xml
from hpcocp.formats.exodus import netcdf
from hpcocp.formats.exodus import reader as exodus
from hpcocp.formats.gmsh.reader import read_gmsh
from hpcocp.formats.nastran import reader as nastran
from hpcocp.formats.netgen import read_netgen
from hpcocp.formats.su2 import read_su2
from hpcocp.formats.vtk import reader as vtk
from hpcocp.formats.xdmf import grids as xdmf
from hpcocp.formats.xdmf.mesh import read_xdmf_mesh
from hpcocp.mesh.elements import RawMesh
from hpcocp.parallel.collective import Comm

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys(vtk.SUFFIXES, vtk.read_mesh),
    **dict.fromkeys(medit.SUFFIXES, medit.read_medit),
    **dict.fromkeys(med.SUFFIXES, med.read_med),
    ".vol": read_netgen,
    ".su2": read_su2,
}
_HEAD_BYTES = 256
_BY_GMSH = "Open it in Gmsh, and save it as .msh"
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as .vtu"
_BY_MESHIO = "Convert it by `meshio convert FILE mesh.vtu`"
_BY_EXPORT = "Export the mesh in Abaqus's or Nastran's format"
_OF_A_SURFACE = "Mesh the solid within it in Gmsh, or convert a plane one by `meshio convert FILE mesh.vtu`"
# The formats that are known and not read, each with a way to convert it.
_UNREAD = {
    ".cas": ("Ansys Fluent", _BY_PARAVIEW),
    ".cdb": ("Ansys Mechanical", _BY_EXPORT),
    ".cgns": ("CGNS", _BY_GMSH),
    ".unv": ("I-DEAS universal", _BY_GMSH),
    **dict.fromkeys((".dat", ".tec", ".plt"), ("Tecplot", _BY_PARAVIEW)),
    **dict.fromkeys((".post", ".dato"), ("PERMAS", _BY_MESHIO)),
    ".avs": ("AVS UCD", _BY_MESHIO),
    ".f3grid": ("FLAC3D", _BY_MESHIO),
    ".h5m": ("MOAB H5M", _BY_MESHIO),
    ".mdpa": ("Kratos MDPA", _BY_MESHIO),
    **{f".{name.lower()}": (name, _BY_MESHIO) for name in ("HMF", "UGRID", "WKT")},
    **{f".{name.lower()}": (name, _OF_A_SURFACE) for name in ("OBJ", "OFF", "PLY", "STL")},
}


def read_mesh(comm: Comm, path: Path, facet_path: Path | None) -> RawMesh:
    """Read a mesh in any known format, with the tags of its facets from a second file if one is given."""
    if path.suffix.lower() in xdmf.SUFFIXES:
        return read_xdmf_mesh(comm, path, facet_path)
    if plain_path(path).suffix.lower() == ".xml":
        return read_on_root(comm, path, lambda: read_dolfin_xml(path, facet_path))
    if facet_path is not None:
        raise InputError("mesh.facets goes with an XDMF or a DOLFIN XML file only")
    return read_on_root(comm, path, lambda: _reader(path)(path))


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    suffix = plain_path(path).suffix.lower()
    with opened(path) as file:
        head = file.read(_HEAD_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
    if suffix == ".inp":
        return read_abaqus
    if suffix in nastran.SUFFIXES or (suffix == ".dat" and nastran.is_nastran(path)):
        return nastran.read_nastran
    if suffix in tetgen.SUFFIXES:
        return tetgen.read_tetgen
    if head.startswith(b"$MeshFormat"):  # whatever its name
        return read_gmsh
    if head.startswith(netcdf.CLASSIC) or exodus.NAME.fullmatch(plain_path(path).name):
        return exodus.read_exodus
    if suffix in _READERS:
        return _READERS[suffix]
    if suffix in _UNREAD or head.startswith(b"("):  # Fluent's meshes end in .msh too
        title, way = _UNREAD.get(suffix, _UNREAD[".cas"])
        raise InputError(
            f"hpcocp does not read {title} files. {way}; then see with `hpcocp check` that the mesh is whole and has "
            "its sets"
        )
    return read_gmsh
