"""The grids of an XDMF file, and their arrays. Not collective."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from mpi4py import MPI

from hpcocp.arrays import Array, Integers
from hpcocp.errors import InputError
from hpcocp.formats.piece import blocks_by_type
from hpcocp.mesh.elements import CELLS, Block, Kind
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.exchange import share

SUFFIXES = (".xdmf", ".xmf")
MOST_REFERENCES = 20  # in a chain
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("polyline", "edge"), "line"),
    **dict.fromkeys(("triangle", "tri"), "triangle"),
    **dict.fromkeys(("quadrilateral", "quad"), "quadrilateral"),
    **dict.fromkeys(("tetrahedron", "tet"), "tetrahedron"),
    **dict.fromkeys(("hexahedron", "hex"), "hexahedron"),
    "pyramid": "pyramid",
    "wedge": "prism",
}
# In a mixed topology: the number of nodes of each type. The first three types give theirs.
_MIXED: dict[Kind, dict[int, int]] = {
    "line": {34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 35: 9, 37: 8},
    "tetrahedron": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "prism": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 50: 27},
}
_POLYVERTEX, _POLYLINE, _POLYGON = 1, 2, 3


@dataclass(frozen=True, eq=False)
class Grid:
    """One uniform grid, with what it refers to put in place. Each rank of a `comm` reads its own rows."""

    path: Path
    root: Element
    topology: Element
    geometry: Element | None
    attributes: list[Element]
    time: float | None
    borrows: bool  # whether its topology is another grid's

    @property
    def type_name(self) -> str:
        return (self.topology.get("TopologyType") or self.topology.get("Type") or "").lower().split("_")[0]

    @property
    def kind(self) -> Kind | None:
        """None if the topology is mixed."""
        return _KINDS.get(self.type_name)

    @property
    def dimension(self) -> int:
        """A mixed topology counts as the highest."""
        return CELLS[self.kind].dimension if self.kind else 3

    def items(self, holder: Element | None) -> list[Element]:
        """The data of a Topology, a Geometry or an Attribute."""
        found = [] if holder is None else _children(self.root, holder, "DataItem")
        if not found or not all(item.text and item.text.strip() for item in found):
            raise InputError("a grid lacks its geometry or its data, or computes them from other data")
        return found

    def rows(self, item: Element, comm: Comm = MPI.COMM_SELF, width: int | None = None) -> Array:
        """[row, column]. A flat array is divided into rows of the given `width`."""
        shape = [int(word) for word in item.attrib["Dimensions"].split()]
        width = math.prod(shape[1:]) if len(shape) > 1 or width is None else width
        mine, storage = share(comm, math.prod(shape) // max(width, 1)), item.get("Format", "XML").upper()
        if storage == "XML":
            return np.array(str(item.text).split(), dtype=float).reshape(math.prod(shape) // width, width)[mine]
        if storage != "HDF":
            raise InputError(f"data in the format {storage} is not supported; use HDF or XML")
        name, _, dataset = str(item.text).strip().rpartition(":")
        if not (self.path.parent / name).is_file():
            raise InputError(f"its data file {name} is missing")
        with h5py.File(self.path.parent / name, "r", locking=False) as file:
            stored = file[dataset]
            if stored.size != math.prod(shape):
                raise InputError(f"{name} does not match it: {dataset} has another length")
            if stored.ndim == 1:
                return stored[mine.start * width : mine.stop * width].reshape(-1, width)
            fits = math.prod(stored.shape[1:]) == width
            return stored[mine].reshape(-1, width) if fits else stored[:].reshape(-1, width)[mine]

    def values(self, attribute: Element, comm: Comm = MPI.COMM_SELF) -> Array:
        return self.rows(self.items(attribute)[0], comm)

    def points(self, comm: Comm = MPI.COMM_SELF) -> Array:
        items = self.items(self.geometry)
        assert self.geometry is not None
        layout = (self.geometry.get("GeometryType") or self.geometry.get("Type") or "XYZ").upper()
        if "_" in layout:  # an array for each axis
            points = np.hstack([self.rows(item, comm) for item in items])
        else:
            points = self.rows(items[0], comm, len(layout))
        if points.shape[1] not in (2, 3):
            raise InputError("its geometry must have one row of two or three coordinates per point")
        return points.astype(float)

    def block(self, comm: Comm = MPI.COMM_SELF) -> Block:
        """Of a topology that is not mixed."""
        assert self.kind is not None
        stated = self.topology.get("TopologyType") or self.topology.get("Type") or ""
        width = int(self.topology.get("NodesPerElement") or stated.partition("_")[2] or CELLS[self.kind].corners)
        nodes = self.rows(self.items(self.topology)[0], comm, width).astype(np.int64)
        if nodes.shape[1] < CELLS[self.kind].corners:
            raise InputError("its topology must have one row per cell")
        return Block(self.kind, nodes - int(self.topology.get("BaseOffset", 0)))

    def blocks(self) -> tuple[list[Block], list[Integers]]:
        """All elements, and their rows in an array of cell values."""
        if self.kind is not None:
            block = self.block()
            return [block], [np.arange(len(block.nodes))]
        numbers = self.rows(self.items(self.topology)[0]).astype(np.int64).ravel()
        sizes = {code: size for each in _MIXED.values() for code, size in each.items()}
        listed, at, found = numbers.tolist(), 0, []
        while at < len(listed):
            code, start = listed[at], at + 1 + (listed[at] <= _POLYGON)
            size = listed[at + 1] if _POLYVERTEX <= code <= _POLYGON else sizes.get(code, 0)
            if code == _POLYGON:
                code = {3: 4, 4: 5}.get(size, 0)
            if size < 1 or code < _POLYVERTEX:
                raise InputError(f"its mixed topology has a cell of type {listed[at]}, which is not supported")
            found.append((code if code != _POLYLINE or size == 2 else _POLYVERTEX, start, size))
            at = start + size
        kinds = {code: kind for kind, each in _MIXED.items() for code in each}
        types, starts, lengths = np.array(found).T
        return blocks_by_type(types, starts, lengths, numbers, kinds | {_POLYLINE: "line"})


def grids(path: Path) -> list[Grid]:
    """A grid that names no topology has the first one, as in a time series."""
    root = ElementTree.parse(path).getroot()
    listed_times = _listed_times(root)
    found: list[Grid] = []
    for element in root.iter("Grid"):
        topologies, geometries, attributes = (
            _children(root, element, tag) for tag in ("Topology", "Geometry", "Attribute")
        )
        if element.find("Grid") is not None or not (topologies or (attributes and found)):
            continue
        topology, geometry = (
            (topologies[0], next(iter(geometries), None)) if topologies else (found[0].topology, found[0].geometry)
        )
        stated = element.find("Time[@Value]")
        time = listed_times.get(element) if stated is None else float(stated.attrib["Value"])
        grid = Grid(path, root, topology, geometry, attributes, time, element.find("Topology") is not topology)
        if grid.kind is None and grid.type_name not in ("mixed", "polyvertex"):
            raise InputError(f"the mesh has cells of type {grid.type_name!r}, which is not supported")
        found += [grid] * (grid.type_name != "polyvertex")
    if not found:
        raise InputError("the file holds no mesh")
    _require_one_mesh(root, found)
    return found


def _listed_times(root: Element) -> dict[Element, float]:
    """Of the grids in collections that list all their times at once."""
    times: dict[Element, float] = {}
    for collection in root.iter("Grid"):
        item = collection.find("Time[@TimeType='List']/DataItem")
        if item is not None and item.get("Format", "XML").upper() == "XML":
            times |= zip(collection.findall("Grid"), map(float, str(item.text).split()), strict=False)
    return times


def _children(root: Element, parent: Element, tag: str) -> list[Element]:
    """Those with the tag, including the ones that are included or referred to."""
    found = []
    for child in parent:
        for each in _pointed_at(root, child.get("xpointer", "")) if child.tag.endswith("include") else [child]:
            if each.tag == tag:
                found.append(_dereferenced(root, each))
    return found


def _dereferenced(root: Element, element: Element) -> Element:
    for _ in range(MOST_REFERENCES):
        if (reference := element.get("Reference")) is None:
            return element
        path = (element.text or "").strip() if reference == "XML" else reference
        if not (targets := _select(root, path)):
            raise InputError(f"it refers to {path[:80]}, which it does not hold")
        element = targets[0]
    raise InputError("its references go round in a circle")


def _pointed_at(root: Element, pointer: str) -> list[Element]:
    if by_place := re.fullmatch(r"\s*element\(/1((?:/\d+)*)\)\s*", pointer):
        return _select(root, "/Xdmf" + re.sub(r"\d+", r"*[\g<0>]", by_place[1]))
    by_path = re.fullmatch(r"\s*xpointer\((.*)\)\s*", pointer, re.DOTALL)
    return _select(root, by_path[1]) if by_path else []


def _select(root: Element, path: str) -> list[Element]:
    """The part of XPath that writers of XDMF use. ElementTree's own has no `self::`, and counts places otherwise."""
    document = Element("document")
    document.append(root)
    found = [document]
    for slashes, tag, predicates in re.findall(r"(//?)([\w*]+)((?:\[[^\]]*\])*)", path):
        parents, found = [each for top in found for each in top.iter()] if slashes == "//" else found, []
        for parent in parents:
            matches = [child for child in parent if tag in ("*", child.tag)]
            for predicate in re.findall(r"\[\s*([^\]]*?)\s*\]", predicates):
                if predicate.isdigit():
                    matches = matches[int(predicate) - 1 : int(predicate)]
                elif stated := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", predicate):
                    matches = [each for each in matches if each.get(stated[1]) == stated[2]]
                else:
                    matches = [each for each in matches if each.tag in re.findall(r"self::(\w+)", predicate)]
            found += matches
    return found


def _require_one_mesh(root: Element, found: list[Grid]) -> None:
    """Grids of the highest dimension may share one geometry, or be steps in time, but not be pieces in space."""
    top = max(grid.dimension for grid in found)
    meshes = {g.topology: g for g in found if g.dimension == top and g.geometry is not None and not g.borrows}
    collections = [grid for grid in root.iter("Grid") if grid.get("GridType") in ("Collection", "Tree")]
    series = [each for each in collections if each.get("CollectionType") == "Temporal"]
    steps = {topology for each in series for topology in each.iter("Topology")}
    points = {str(grid.items(grid.geometry)[0].text).strip() for t, grid in meshes.items() if t not in steps}
    pieces = [meshes.keys() & each.findall("Grid/Topology") for each in collections if each not in series]
    if len(points) > 1 or any(len(each) > 1 for each in pieces):
        raise InputError("it holds several meshes, or one in several grids; write a single grid")
