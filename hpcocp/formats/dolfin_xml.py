"""Legacy DOLFIN's XML meshes, with their markers. Not collective.

meshio drops the markers in the file, and takes those of facets beside it for those of cells.
"""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpcocp.arrays import Array, Integers
from hpcocp.errors import InputError
from hpcocp.formats.piece import marked
from hpcocp.formats.serial import assembled, unpacked
from hpcocp.mesh.elements import Block, Kind, RawMesh
from hpcocp.mesh.mesh import facet_corners
from hpcocp.parallel.exchange import row_numbers

_KINDS: dict[int, Kind] = {2: "line", 3: "triangle", 4: "tetrahedron"}  # by their corners
_BESIDE = ("_physical_region.xml", "_facet_region.xml")  # the files that dolfin-convert writes beside a mesh


class _UnknownNumbering(InputError):
    pass


def read_dolfin_xml(path: Path, facet_path: Path | None) -> RawMesh:
    root = _root(path)
    mesh = root.find("mesh")
    if mesh is None or (kind := mesh.get("celltype")) not in ("triangle", "tetrahedron"):
        raise InputError("this is no DOLFIN mesh of triangles or tetrahedra")
    points = _by_index(mesh.iter("vertex"), "xyz"[: int(mesh.attrib["dim"])])
    # DOLFIN sorts each cell's corners, and its markers count facets in that order.
    cells = np.sort(_by_index(mesh.iter(kind), ["v0", "v1", "v2", "v3"][: 3 + (kind != "triangle")]).astype(np.int64))
    raw = assembled(points, [Block(_KINDS[cells.shape[1]], cells)], [])

    stem, packed = path.name[: path.name.lower().rindex(".xml")], ".gz" * (path.suffix.lower() == ".gz")
    beside = [path.with_name(stem + ending + packed) for ending in _BESIDE[: 1 if facet_path else 2]]
    tagged, warnings = _markers(root, cells, []), []
    for other in [each for each in beside if each.is_file()] + [facet_path] * (facet_path is not None):
        assert other is not None
        try:
            tagged += _markers(_root(other), cells, tagged)
        except _UnknownNumbering as error:
            if other == facet_path:
                raise InputError(f"{other.name}: {error}") from None
            warnings.append(f"{other.name} is not used: {error}")
    return replace(raw, tagged=tagged, warnings=warnings)


def _root(path: Path) -> Element:
    with unpacked(path) as plain:
        return ElementTree.parse(plain).getroot()


def _table(elements: Iterable[Element], keys: Iterable[str]) -> Array:
    keys = list(keys)
    return np.array([[element.attrib[key] for key in keys] for element in elements], dtype=float).reshape(-1, len(keys))


def _by_index(elements: Iterable[Element], keys: Iterable[str]) -> Array:
    rows = _table(elements, ["index", *keys])
    order = np.argsort(rows[:, 0])
    if not np.array_equal(rows[order, 0], np.arange(len(rows))):
        raise InputError("its entries are not numbered from 0 without a gap")
    return rows[order, 1:]


def _markers(root: Element, cells: Integers, known: list[Block]) -> list[Block]:
    """Those of cells and of facets. `known` are the ones read so far."""
    top, found = cells.shape[1] - 1, []
    for holder in (*root.iter("mesh_value_collection"), *root.iter("mesh_function")):
        dimension = int(holder.get("dim", -1))
        if holder.get("type") == "double" or dimension < top - 1:
            continue
        if holder.tag == "mesh_value_collection":
            rows = _table(holder.iter("value"), ["cell_index", "local_entity", "value"])
            owners, local, values = rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2]
            nodes = cells[owners] if dimension == top else cells[owners[:, None], facet_corners(top)[local]]
        else:
            values = _by_index(holder.iter("entity"), ["value"])[:, 0]
            nodes = cells if dimension == top else _numbered_facets(cells, values, known)
        if len(values) == len(nodes) and (kept := marked(values)) is not None:
            found.append(Block(_KINDS[dimension + 1], nodes[kept], values[kept].astype(np.int64)))
    return found


def _numbered_facets(cells: Integers, values: Array, known: list[Block]) -> Integers:
    """The facets in the order of their `values`, which no file states.

    Some releases number them as they first occur, and some by their corners. Under the right one, all facets inside a
    region are unmarked, and so have one value.
    """
    facets = cells[:, facet_corners(cells.shape[1] - 1)].reshape(-1, cells.shape[1] - 1)
    distinct, first, numbers, uses = np.unique(facets, True, True, True, axis=0)
    regions = np.zeros(len(cells))
    for block in (each for each in known if each.nodes.shape[1] == cells.shape[1]):
        same = row_numbers(np.concatenate([cells, block.nodes]))
        regions += np.bincount(same[len(cells) :], block.groups, len(same))[same[: len(cells)]]
    behind = np.repeat(regions, cells.shape[1])
    inside = (uses == 2) & (np.bincount(numbers.ravel(), behind) == 2 * behind[first])
    orders = [np.arange(len(distinct)), np.argsort(first)] if len(values) == len(distinct) else []
    fitting = [order for order in orders if len(np.unique(values[inside[order]])) <= 1]
    if not fitting or not np.array_equal(*(values[np.argsort(fitting[end])] for end in (0, -1))):
        raise _UnknownNumbering("it does not say which facets it marks; save them as a MeshValueCollection, or as XDMF")
    return distinct[fitting[0]]
