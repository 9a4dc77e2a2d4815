"""XDMF files, as dolfinx and meshio write them. Each rank reads its own rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.mesh.imported import CORNERS, DIMENSION, Block, Kind, RawMesh
from hpcocp.parallel.collective import Comm, anywhere, collectively, largest
from hpcocp.parallel.exchange import fetch, share

_KINDS: dict[str, Kind] = {
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
}


@dataclass(frozen=True)
class Grid:
    """One topology of a file, with the attributes that belong to it."""

    path: Path
    kind: Kind
    topology: Element
    geometry: Element | None
    attributes: list[Element]
    fields: list[Element]  # the attributes of other grids that refer to this one

    def rows(self, comm: Comm, holder: Element | None) -> Array:
        """This rank's share of the array in a Topology, Geometry or Attribute. Not collective."""
        item = None if holder is None else holder.find("DataItem")
        if item is None or not item.text:
            raise InputError("a grid lacks its geometry or its data")
        count = int(item.attrib["Dimensions"].split()[0])
        mine, storage = share(comm, count), item.get("Format", "XML").upper()
        if storage == "XML":
            return np.array(item.text.split(), dtype=float).reshape(count, -1)[mine]
        if storage != "HDF":
            raise InputError(f"data in the format {storage} is not supported; use HDF or XML")
        name, _, dataset = item.text.strip().rpartition(":")
        if not (self.path.parent / name).is_file():
            raise InputError(f"its data file {name} is missing")
        with h5py.File(self.path.parent / name, "r", locking=False) as file:
            if len(file[dataset]) != count:
                raise InputError(f"{name} does not match it: {dataset} has another length")
            values = file[dataset][mine]
            return values.reshape(len(values), int(np.prod(file[dataset].shape[1:])))

    def connectivity(self, comm: Comm) -> Array:
        nodes = self.rows(comm, self.topology).astype(np.int64)
        if nodes.shape[1] < CORNERS[self.kind]:
            raise InputError("its topology must have one row per cell")
        return nodes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file causes into a message that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except Exception as error:
        raise InputError(f"{path.name}: the file or its data is truncated or damaged: {error}") from None


def grids(path: Path) -> list[Grid]:
    """A grid without a topology of its own refers to the first one, as in a time series."""
    root = ElementTree.parse(path).getroot()
    found: list[Grid] = []
    fields: list[Element] = []
    for element in root.iter("Grid"):
        topology, attributes = element.find("Topology"), element.findall("Attribute")
        if topology is None:
            fields += attributes
            continue
        name = (topology.get("TopologyType") or topology.get("Type") or "").lower().split("_")[0]
        if name in _KINDS:
            found.append(Grid(path, _KINDS[name], topology, element.find("Geometry"), attributes, []))
        elif name == "mixed":
            raise InputError(
                "its topology is mixed; write the cells as one block, and facets to a second file for mesh.facets. "
                "A Gmsh file needs no conversion"
            )
        elif name != "polyvertex":
            kind = "hexahedra" if name.startswith("hex") else f"cells of type {name!r}"
            raise InputError(f"the mesh has {kind}; a grid must hold triangles, quadrilaterals or tetrahedra only")
    if not found:
        raise InputError("the file holds no mesh")
    found[0].fields.extend(fields)
    _require_one_mesh(root, found)
    return found


def _require_one_mesh(root: Element, found: list[Grid]) -> None:
    """Grids of the highest dimension may share one geometry, or be steps in time, but not be pieces in space."""

    def within(kind: str) -> set[Element]:
        collections = (grid for grid in root.iter("Grid") if grid.get("GridType") in ("Collection", "Tree"))
        return {
            t for grid in collections if grid.get("CollectionType", "Spatial") == kind for t in grid.iter("Topology")
        }

    top = max(DIMENSION[grid.kind] for grid in found)
    meshes = {g.topology: g.geometry for g in found if DIMENSION[g.kind] == top and g.geometry is not None}
    steps = within("Temporal")
    points = {(geometry.findtext("DataItem") or "").strip() for t, geometry in meshes.items() if t not in steps} - {""}
    if len(points) > 1 or len(within("Spatial") & meshes.keys()) > 1:
        raise InputError("it holds several meshes, or one in several grids; write a single grid")


def top_grid(found: list[Grid]) -> Grid:
    top = max(found, key=lambda grid: (DIMENSION[grid.kind], grid.geometry is not None))
    if DIMENSION[top.kind] < 2:
        raise InputError("the mesh has no triangles or tetrahedra")
    return top


def read_xdmf_mesh(comm: Comm, path: Path, facet_path: Path | None) -> RawMesh:
    """Collective."""
    with collectively(comm), reading(path):
        found = grids(path)
        top = top_grid(found)
        points, cells = top.rows(comm, top.geometry).astype(float), Block(top.kind, top.connectivity(comm))
        if points.shape[1] not in (2, 3):
            raise InputError("its geometry must have one row of two or three coordinates per point")
    tagged = [block for _, block in _tagged_grids(comm, found)]
    if facet_path is not None:
        with collectively(comm), reading(facet_path):
            found = grids(facet_path)
        for grid, block in _tagged_grids(comm, found):
            tagged.append(block)
            if holder := next((g for g in (grid, *found) if g.geometry is not None), None):
                _require_same_points(comm, holder, block, points)
    return RawMesh(points, [cells], tagged)


def _tagged_grids(comm: Comm, found: list[Grid]) -> list[tuple[Grid, Block]]:
    """A field, which may hold whole numbers by chance, serves only if no grid has tags of that dimension."""
    tagged = [(grid, block) for grid in found if (block := _tags(comm, grid, grid.attributes))]
    first = found[0]
    if all(DIMENSION[grid.kind] != DIMENSION[first.kind] for grid, _ in tagged):
        tagged += [(first, block)] if (block := _tags(comm, first, first.fields)) else []
    return tagged


def _tags(comm: Comm, grid: Grid, attributes: list[Element]) -> Block | None:
    """The first cell attribute that holds whole numbers; one named like physical groups goes first."""
    names = {a: a.get("Name", "").lower() for a in attributes if a.get("Center") == "Cell"}
    for attribute in sorted(names, key=lambda a: not any(w in names[a] for w in ("physical", "tag", "mark", "region"))):
        if "geometrical" in names[attribute]:
            continue
        with collectively(comm), reading(grid.path):
            values, nodes = grid.rows(comm, attribute), grid.connectivity(comm)
            if len(values) != len(nodes):
                raise InputError(f"the attribute {names[attribute]!r} does not have one value per cell")
        if values.shape[1] == 1 and not anywhere(comm, ~(np.abs(values) < 2**53) | (values != np.rint(values))):
            return Block(grid.kind, nodes, values[:, 0].astype(np.int64))
    return None


def _require_same_points(comm: Comm, grid: Grid, block: Block, points: Array) -> None:
    with collectively(comm), reading(grid.path):
        own = grid.rows(comm, grid.geometry).astype(float)
    count = min(comm.allreduce(len(own)), comm.allreduce(len(points)))
    if not anywhere(comm, (block.corners < 0) | (block.corners >= count)):
        axes = min(own.shape[1], points.shape[1])
        apart = fetch(comm, own[:, :axes], block.corners) - fetch(comm, points[:, :axes], block.corners)
        if largest(comm, np.abs(apart), 0.0) <= 1e-6 * largest(comm, np.abs(points)):
            return
    raise InputError(f"{grid.path.name} (mesh.facets): its points are numbered differently from those of the mesh")
