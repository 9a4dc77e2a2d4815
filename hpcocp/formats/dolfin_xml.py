"""Legacy DOLFIN's XML meshes, with their markers. Not collective."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpcocp.arrays import Array, Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import assembled, unknown
from hpcocp.formats.common.files import is_gzipped, plain_path, read_bytes, reading
from hpcocp.formats.common.records import whole
from hpcocp.formats.common.tags import marked
from hpcocp.mesh.elements import KINDS, Block, RawMesh
from hpcocp.mesh.mesh import facet_corners
from hpcocp.parallel.exchange import row_numbers

_BESIDE = ("_physical_region.xml", "_facet_region.xml")  # the files that dolfin-convert writes beside a mesh


class _Misfit(InputError):
    """Markers that cannot be put on the mesh."""


def read_dolfin_xml(path: Path, facet_path: Path | None) -> RawMesh:
    """Read the mesh, with the markers in its file, beside it, and in `facet_path`."""
    root = _root(path)
    mesh = root.find("mesh")
    if mesh is None or (kind := mesh.get("celltype")) not in ("triangle", "tetrahedron"):
        raise InputError("this is no DOLFIN mesh of triangles or tetrahedra")
    points = _by_index(_entries(mesh.find("vertices"), "vertex"), "xyz"[: int(mesh.attrib["dim"])])
    corners = ["v0", "v1", "v2"] if kind == "triangle" else ["v0", "v1", "v2", "v3"]
    # DOLFIN sorts each cell's corners, and its markers count facets in that order.
    cells = np.sort(whole(_by_index(_entries(mesh.find("cells"), kind), corners)))
    raw = assembled(points, [Block(KINDS[len(corners) - 1, len(corners)], cells)], [])
    for part in _unknown_parts(mesh):
        raw = raw.with_unsupported(unknown("DOLFIN's", part))

    tagged, misfits = _markers(root, cells, []), []
    for other in _companions(path, facet_path):
        try:
            with reading(other):
                found = _markers(_root(other), cells, tagged)
                if not found:
                    raise _Misfit("it marks neither cells nor facets")
            tagged += found
        except _Misfit as error:
            if other == facet_path:
                raise
            misfits.append(str(error))
    if misfits:
        raw = raw.with_unsupported({"markers": f"markers beside the mesh cannot be used ({'; '.join(misfits)})"})
    regions, boundaries = (_disputed(tagged, dimension) for dimension in (raw.dimension, raw.dimension - 1))
    return replace(raw, tagged=tagged, unusable_regions=regions, unusable_boundaries=boundaries)


def _root(path: Path) -> Element:
    return ElementTree.fromstring(read_bytes(path))


def _companions(path: Path, facet_path: Path | None) -> list[Path]:
    """Return the files of markers. Each may be gzipped, whether the mesh is or not."""
    stem, found = plain_path(path).stem, []
    packings = (".gz", "") if is_gzipped(path) else ("", ".gz")
    for ending in _BESIDE[:1] if facet_path else _BESIDE:
        found += [other for packing in packings if (other := path.with_name(stem + ending + packing)).is_file()][:1]
    return [*found, facet_path] if facet_path else found


def _unknown_parts(mesh: Element) -> list[str]:
    """Return the names of what is not read, but for a submesh's notes on where its entities came from."""
    parts = [each.tag for each in mesh if each.tag not in ("vertices", "cells", "domains", "data")]
    data = [each.get("name", each.tag) for each in mesh.iterfind("data/*") if not _holders(each)]
    return parts + [name for name in data if not name.startswith("parent_")]


def _holders(root: Element) -> list[Element]:
    """Return the elements that hold markers. Some only wrap another, and have no dimension."""
    tags = ("mesh_value_collection", "mesh_function", "meshfunction")
    return [each for tag in tags for each in root.iter(tag) if "dim" in each.attrib and each.find(tags[0]) is None]


def _entries(holder: Element | None, tag: str) -> list[Element]:
    entries = [] if holder is None else holder.findall(tag)
    if holder is None or not len(entries) == len(holder) == int(holder.get("size", len(entries))):
        raise _Misfit(f"its entries <{tag}> are missing, mixed with others, or not as many as it announces")
    return entries


def _table(elements: Iterable[Element], keys: Iterable[str]) -> Array:
    keys, truth = list(keys), {"true": "1", "false": "0"}
    rows = [[truth.get(text := element.attrib[key], text) for key in keys] for element in elements]
    return np.array(rows, dtype=float).reshape(-1, len(keys))


def _by_index(elements: Iterable[Element], keys: Iterable[str]) -> Array:
    rows = _table(elements, ["index", *keys])
    order = np.argsort(rows[:, 0])
    if not np.array_equal(rows[order, 0], np.arange(len(rows))):
        raise _Misfit("its entries are not numbered from 0 without a gap")
    return rows[order, 1:]


def _markers(root: Element, cells: Integers, known: list[Block]) -> list[Block]:
    """Return the markers of cells and of facets. `known` are the ones read so far."""
    top, found = cells.shape[1] - 1, list[Block]()
    for holder in _holders(root):
        dimension = int(holder.attrib["dim"])
        if dimension > top:
            raise _Misfit(f"it marks cells of dimension {dimension}, and the mesh has none")
        if dimension < top - 1:
            continue
        if holder.tag == "mesh_value_collection":
            rows = _table(_entries(holder, "value"), ["cell_index", "local_entity", "value"])
            owners, local, values = whole(rows[:, 0]), whole(rows[:, 1]), rows[:, 2]
            if np.any((owners < 0) | (owners >= len(cells)) | (local < 0) | (local > top)):
                raise _Misfit("it marks cells or facets that the mesh does not have")
            nodes = cells[owners] if dimension == top else cells[owners[:, None], facet_corners(top)[local]]
        else:
            values = _by_index(_entries(holder, "entity"), ["value"])[:, 0]
            nodes = cells if dimension == top else _numbered_facets(cells, values, known + found)
        if len(values) != len(nodes):
            raise _Misfit(f"it marks {len(values):,} cells, and the mesh has {len(nodes):,}")
        if (kept := marked(values)) is None:
            raise _Misfit("its values are no whole numbers, and so no ids")
        found.append(Block(KINDS[dimension, dimension + 1], nodes[kept], values[kept].astype(np.int64)))
    return found


def _disputed(tagged: list[Block], dimension: int) -> dict[str, str]:
    """Return the reason against each id that several lists of markers give to different entities."""
    lists = [(block.nodes, block.groups) for block in tagged if block.dimension == dimension]
    disputed = set[int]()
    for (nodes, groups), (other_nodes, other_groups) in itertools.combinations(lists, 2):
        for group in np.intersect1d(groups, other_groups).tolist():
            first, second = nodes[groups == group], other_nodes[other_groups == group]
            if not np.array_equal(np.unique(first, axis=0), np.unique(second, axis=0)):
                disputed.add(group)
    reason = "two lists of markers, in the mesh file or beside it, give that id to different sets; remove one of them"
    return dict.fromkeys(map(str, sorted(disputed)), reason)


def _numbered_facets(cells: Integers, values: Array, known: list[Block]) -> Integers:
    """Return the facets in the order of their `values`, which no file states.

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
    if len(values) != len(distinct):
        raise _Misfit(f"it marks {len(values):,} facets, and the mesh has {len(distinct):,}")
    orders = [np.arange(len(distinct)), np.argsort(first)]
    fitting = [order for order in orders if len(np.unique(values[inside[order]])) <= 1]
    if not fitting or not np.array_equal(*(values[np.argsort(fitting[end])] for end in (0, -1))):
        raise _Misfit("it does not say which facets it marks; save them as a MeshValueCollection, or as XDMF")
    return distinct[fitting[0]]
