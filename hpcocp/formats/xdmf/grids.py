"""The grids of an XDMF file, and their arrays. Not collective."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lxml.etree import _Element as Element
from mpi4py import MPI

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.common.unstructured_grid import GHOST_ARRAYS, VALID, Piece, blocks_by_type, unchained
from hpcocp.formats.xdmf.data_items import rows_of_item, shape_of, stated
from hpcocp.formats.xdmf.xpointer import children, parse
from hpcocp.mesh.elements import CELLS, Block, Kind
from hpcocp.parallel.collective import Comm

SUFFIXES = (".xdmf", ".xmf")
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
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27},
}
_POLYVERTEX, _POLYLINE, _POLYGON, _POLYHEDRON = 1, 2, 3, 16
_POLYGONS: dict[int, Kind] = {3: "triangle", 4: "quadrilateral"}
_GEOMETRIES = ("xyz", "xy", "x_y_z", "x_y")
_COMPONENTS = {"vector": 3, "tensor6": 6, "tensor": 9}


class Step(NamedTuple):
    """The place of a grid in its series, which sorts by time."""

    time: float = -math.inf  # if none is stated
    turn: int = 0  # among those of its series that have the same time


@dataclass(frozen=True, eq=False)
class UniformGrid:
    """One uniform grid, with what it refers to put in place. Each rank of a `comm` reads its own rows."""

    path: Path
    name: str
    topology: Element
    geometry: Element | None
    attributes: list[Element]
    sets: list[Element]
    borrows: bool  # whether its topology is another grid's
    series: Element | None  # the temporal collection that it is in
    step: Step

    @property
    def type_name(self) -> str:
        return stated(self.topology, "TopologyType", "Type").split("_")[0]

    @property
    def kind(self) -> Kind | None:
        """The kind of its elements, or None if the topology is mixed."""
        return _POLYGONS.get(self._width or 0) if self.type_name == "polygon" else _KINDS.get(self.type_name)

    @property
    def _width(self) -> int | None:
        """The number of each element's nodes, if the topology tells."""
        in_the_name = re.search(r"_(\d+)$", stated(self.topology, "TopologyType", "Type"))
        if count := int(self.topology.get("NodesPerElement") or (in_the_name[1] if in_the_name else 0)):
            return count
        return _columns(self.items(self.topology)[0]) if self.type_name != "mixed" else None

    @property
    def is_plain(self) -> bool:
        """Whether each row of its topology is one element, whatever the other rows are."""
        has_marks = any(each.get("Name") in GHOST_ARRAYS for each in self.attributes)
        is_chain = self.type_name == "polyline" and (self._width or 2) > 2
        return self.kind is not None and not (has_marks or is_chain or self.sets)

    def items(self, holder: Element | None) -> list[Element]:
        """Return the DataItems of a Topology, a Geometry, an Attribute or a Set."""
        if holder is None or not (found := children(holder, "DataItem")):
            if holder is not None and holder.find("Function") is not None:
                raise InputError("a grid computes its data with a Function")
            raise InputError("a grid lacks its geometry or data")
        return found

    def rows(self, item: Element, comm: Comm = MPI.COMM_SELF, width: int | None = None) -> Array:
        """Return this rank's rows [row, column] of a DataItem, with the given `width` or else the stated one."""
        return rows_of_item(self.path.parent, item, comm, width)

    def components(self, attribute: Element) -> int:
        """Return the number of an attribute's components."""
        usual = _COMPONENTS.get(stated(attribute, "AttributeType", "Type"), 1)
        items = children(attribute, "DataItem")
        shape = shape_of(items[0]) if items and items[0].get("Dimensions") and not is_checkpoint(attribute) else []
        while shape[1:] and shape[0] == 1:  # as of one step that is cut from a series
            del shape[0]
        return math.prod(shape[1:]) if shape[1:] else usual

    def values(self, attribute: Element, comm: Comm = MPI.COMM_SELF) -> Array:
        """Return this rank's share of an attribute, as [entry] or [entry, component]."""
        item, components = self.items(attribute)[0], self.components(attribute)
        rows = self.rows(item, comm, components)
        return rows[:, 0] if components == 1 else rows

    def points(self, comm: Comm = MPI.COMM_SELF) -> Array:
        """Return this rank's share [point, axis] of the geometry."""
        items = self.items(self.geometry)
        assert self.geometry is not None
        layout = stated(self.geometry, "GeometryType", "Type", default="xyz")
        if layout not in _GEOMETRIES:
            raise InputError(f"its geometry is of the type {layout.upper()}, which is not supported; list the points")
        if "_" in layout:  # an array for each axis
            points = np.hstack([self.rows(item, comm, 1) for item in items])
        else:
            points = self.rows(items[0], comm, _columns(items[0]) or len(layout))
        if points.shape[1] not in (2, 3) or ("_" in layout and len(items) != len(layout.split("_"))):
            raise InputError("its geometry must have one row of two or three coordinates per point")
        origin = [float(word) for word in self.geometry.get("Origin", "").split()]
        return points.astype(float) + [*origin, 0, 0, 0][: points.shape[1]] if any(origin) else points.astype(float)

    def block(self, comm: Comm = MPI.COMM_SELF) -> Block:
        """Return this rank's share of a topology that is not mixed."""
        assert self.kind is not None
        item, width = self.items(self.topology)[0], self._width or CELLS[self.kind].corners
        nodes = self.rows(item, comm, _columns(item) or width).astype(np.int64)
        if nodes.shape[1] != width or not _may_have(self.kind, width):
            raise InputError(
                f"its topology must have one row per cell, but a {self.kind} has not {nodes.shape[1]} nodes"
            )
        self._require_count(math.prod(shape_of(item)) // width)
        if list(map(int, self.topology.get("Order", "").split())) not in ([], list(range(width))):
            raise InputError("its topology states an `Order` of the nodes, which is not supported")
        return Block(self.kind, nodes - self._offset, numbers=np.arange(len(nodes)))

    @property
    def _offset(self) -> int:
        return int(stated(self.topology, "BaseOffset", default="0"))

    def _require_count(self, count: int) -> None:
        words = stated(self.topology, "NumberOfElements", "Dimensions").split()
        if len(words) == 1 and int(words[0]) != count:
            raise InputError(f"its topology states {int(words[0]):,} cells, but lists {count:,}")

    @cached_property
    def elements(self) -> tuple[list[Block], int]:
        """All its elements, numbered by their rows in an array of cell values, and the length of such an array."""
        if self.kind is None:
            return self._mixed()
        block = self.block()
        return [unchained(block) if self.type_name == "polyline" else block], len(block.nodes)

    def piece(self, attributes: Sequence[Element]) -> Piece:
        """Return the whole grid, with those attributes and the ones that mark ghosts and masked entries."""
        blocks, count = self.elements
        points = self.points()
        arrays: dict[str, dict[str, Array]] = {"point": {}, "cell": {}}
        for each in (*attributes, *(each for each in self.attributes if each.get("Name") in (*GHOST_ARRAYS, VALID))):
            values = arrays[centre(each)][each.get("Name", "")] = self.values(each)
            if len(values) != (count if centre(each) == "cell" else len(points)):
                raise InputError(f"the attribute {each.get('Name')!r} does not have one value per {centre(each)}")
        return Piece(points, blocks, nodal=arrays["point"], cellwise=arrays["cell"])

    def _mixed(self) -> tuple[list[Block], int]:
        numbers = self.rows(self.items(self.topology)[0]).astype(np.int64).ravel()
        sizes = {code: size for each in _MIXED.values() for code, size in each.items()}
        listed, at, found = numbers.tolist(), 0, []
        while at < len(listed):
            code = listed[at]
            start, size = (at + 2, listed[at + 1]) if _POLYVERTEX <= code <= _POLYGON else (at + 1, sizes.get(code, 0))
            if code == _POLYGON:
                code = {3: 4, 4: 5}.get(size, 0)
            if size < 1 or code < _POLYVERTEX:
                names = {_POLYGON: f"a polygon with {size} corners", _POLYHEDRON: "a polyhedron"}
                what = names.get(listed[at], f"a cell of type {listed[at]}")
                raise InputError(f"its mixed topology has {what}, which is not supported")
            found.append((code, start, size))
            at = start + size
        if at > len(listed) or not found:
            raise InputError("the file is truncated or damaged: its mixed topology ends within a cell")
        self._require_count(len(found))
        kinds = {code: kind for kind, each in _MIXED.items() for code in each}
        types, starts, lengths = np.array(found).T
        listing = types, starts, lengths, numbers - self._offset
        polylines = blocks_by_type(*listing, {_POLYLINE: "line"})
        return [*map(unchained, polylines), *blocks_by_type(*listing, kinds)], len(found)


def _columns(item: Element) -> int | None:
    """Return the length of a DataItem's rows, or None if it is flat."""
    shape = shape_of(item)
    return math.prod(shape[1:]) if shape[1:] else None


def _may_have(kind: Kind, nodes: int) -> bool:
    """Tell whether that is the number of nodes of some element of the kind."""
    dimension, corners, edges, _ = CELLS[kind]
    return nodes == corners or nodes >= corners + edges or dimension == 1 < nodes


def centre(attribute: Element) -> str:
    """Return where an attribute's values lie: "point", "cell", or as the file has it."""
    word = "node" if is_checkpoint(attribute) else stated(attribute, "Center", default="node")
    return "point" if word == "node" else word


def is_checkpoint(attribute: Element) -> bool:
    return attribute.get("ItemType") == "FiniteElementFunction"


def last_of(count: int, grid: UniformGrid) -> str:
    """Return the words that go before the name of what is taken from the last of so many steps."""
    at_time = f" (time {grid.step.time:g})" if math.isfinite(grid.step.time) else ""
    return f"the last of {count:,} steps{at_time} of " if count > 1 else ""


def grids(path: Path) -> list[UniformGrid]:
    """Return the grids that have cells. One that names no topology has the file's only one, as in a time series."""
    found, seen = list[UniformGrid](), set[Element]()
    for element, series, step in _uniform_grids(path, parse(path), None, Step()):
        topologies, geometries = children(element, "Topology"), children(element, "Geometry")
        name, attributes = element.get("Name", ""), children(element, "Attribute")
        if topologies:
            topology, geometry = topologies[0], next(iter(geometries), None)
        elif attributes and found:
            if len({grid.topology for grid in found if grid.type_name == found[0].type_name}) > 1:
                raise InputError(f"its grid {name!r} does not say on which of its meshes it lies")
            topology, geometry = found[0].topology, found[0].geometry
        else:
            continue
        sets, borrows = children(element, "Set"), topology in seen
        grid = UniformGrid(path, name, topology, geometry, attributes, sets, borrows=borrows, series=series, step=step)
        seen.add(topology)
        if grid.type_name == "polyvertex":
            continue
        if grid.type_name != "mixed" and grid.kind is None:
            raise InputError(f"the mesh has cells of type {grid.type_name!r}, which is not supported")
        found.append(grid)
    if not found:
        raise InputError("the file holds no mesh")
    return found


def _uniform_grids(
    path: Path, parent: Element, series: Element | None, step: Step
) -> Iterator[tuple[Element, Element | None, Step]]:
    """Yield all uniform grids below the `parent`, each with its temporal collection and its step."""
    is_series = stated(parent, "CollectionType") == "temporal"
    listed, turns = iter(_listed_times(path, parent)), Counter[float]()
    for element in (child for child in parent if child.tag in ("Domain", "Grid")):
        own, time = element.find("Time[@Value]"), next(listed, step.time)
        if own is not None and not math.isfinite(time := float(own.attrib["Value"])):
            raise InputError(f"it has a step at the time {time}")
        place = (parent, Step(time, turns[time])) if is_series else (series, step._replace(time=time))
        turns[time] += 1
        if stated(element, "GridType") == "subset":
            continue
        if element.tag == "Grid" and element.find("Grid") is None:
            yield element, *place
        else:
            yield from _uniform_grids(path, element, *place)


def _listed_times(path: Path, collection: Element) -> list[float]:
    """Return the times of a collection that states them all at once."""
    time = collection.find("Time")
    if time is None or not (items := children(time, "DataItem")):
        return []
    numbers = rows_of_item(path.parent, items[0]).ravel().tolist()
    kind = stated(time, "TimeType", "Type")
    if kind == "hyperslab":
        return [numbers[0] + numbers[1] * index for index in range(len(collection.findall("Grid")))]
    return numbers if kind == "list" else []
